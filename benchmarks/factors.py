"""How a factor model's sweep, and its draw of the factors, grow from 100 to 1,000 series."""

from typing import Any

import jax
import numpy as np

import bvarjax as bv
from benchmarks.common import Options, fastest, main, pinned, report, simulated
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.core.sampler import Block, Context
from bvarjax.data.observations import observe
from bvarjax.numerics import random

DATES, REPEATS = 190, 100


def milliseconds(block: Block, state: Any, data: Any, repeats: int) -> float:
    """The time of one call of a block. A compiled loop would do the work on fixed parameters only once."""
    step, key = jax.jit(block), random.key(0)

    def calls() -> None:
        for _ in range(repeats):
            jax.block_until_ready(step(key, state, data))

    return 1e3 * fastest(calls, 4) / repeats


def run(options: Options) -> None:
    """Time a FAVAR with 2 latent factors, 3 observed series and 2 lags, on one core."""
    sizes, repeats = ((10, 20), 2) if options.quick else ((100, 300, 1000), REPEATS)
    model = bv.FAVAR(2, ["y1", "y2", "y3"], bv.BVAR(2), method="gibbs")
    times: dict[str, list[float]] = {"factor step": [], "whole sweep": []}
    with runtime.computing(), pinned(1):
        for series in sizes:
            problem = model.prepare(observe(simulated(DATES, series + 3)))
            blocks, data = as_float64(problem.model).blocks(Context({})), jax.device_put(problem.data)
            state = jax.jit(blocks.init)(random.key(0), data)
            for name, block in zip(times, (blocks.factors, blocks.sampler(latent=True).sweep), strict=True):
                times[name].append(milliseconds(block, state, data, repeats))
                report(f"{name}, {series:,} series", times[name][-1], "ms")
    for name, measured in times.items():
        report(f"{name}: exponent of growth (1 is linear)", np.polyfit(np.log(sizes), np.log(measured), 1)[0], "")


if __name__ == "__main__":
    main(run)
