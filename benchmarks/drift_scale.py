"""How well k_q mixes in the default TVP-VAR, against the step of Amir-Ahmadi, Matthes and Wang alone."""

import warnings
from typing import Any
from unittest import mock

import jax
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, effective, main, report, timed
from bvarjax.core import program
from bvarjax.drift.covariance import Scaler

THIN = 5


def measure(sampler: str, data: pd.DataFrame, sweeps: int) -> tuple[float, dict[str, float]]:
    """The seconds that two chains take once compiled, and the effective draws of each scale."""
    model = bv.TVPVAR(2)
    first, _ = timed(lambda: bv.fit(model, data, num_samples=1, num_warmup=0, progress=False))
    report(f"{sampler}: first call", first, "s")
    settings = {"num_samples": sweeps // THIN, "thin": THIN, "num_warmup": sweeps // 20, "progress": False}
    seconds, fit = timed(lambda: bv.fit(model, data, **settings))
    return seconds, {name: effective(fit.posterior[name]) for name in ("k_q", "k_s", "k_w")}


def no_joint_move(self: Scaler, key: Any, scale: Any, step_root: Any, run_filter: Any) -> tuple[Any, ...]:
    """Stands in for the move of a scale and its covariance together, which leaves only the paper's step."""
    return scale, step_root, run_filter(step_root)


def run(options: Options) -> None:
    """Both samplers, for the same number of sweeps."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data, sweeps = dataset(options, "us_three_variables.csv", 215, 3), 100 if options.quick else 20_000
    seconds, sizes = measure("the default sampler", data, sweeps)
    program.forget()
    jax.clear_caches()
    with mock.patch.object(Scaler, "collapsed", no_joint_move):
        paper_seconds, paper_sizes = measure("the paper's step alone", data, sweeps)
    per_thousand = 1000 / (2 * sweeps)
    for name, size in sizes.items():
        report(f"{name}: effective draws", size * per_thousand, "/1,000", paper_sizes[name] * per_thousand, higher=True)
    report("k_q: effective draws", sizes["k_q"] / seconds, "/s", paper_sizes["k_q"] / paper_seconds, higher=True)


if __name__ == "__main__":
    main(run)
