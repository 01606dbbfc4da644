"""The one chain runner: warm-up, thinning, chunks, threads and progress.

One compiled program serves every number of draws, thinning and seed. Python calls it for a fraction of a second
at a time, which moves the progress bar, lets Ctrl-C through, and bounds memory by the kept draws. A sweep's
random numbers depend only on its chain and its number, so the chunks never show in the results.
"""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.model import Model, Problem
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.types import PyTree, Values
from bvarjax.numerics import random

_CHUNK_SECONDS = 0.25
_CHUNK_NUMBERS = 2**18
_CHUNK_DRAWS = 250


class Chain(NamedTuple):
    """What defines one chain, as a pytree of arrays."""

    model: Model
    data: PyTree
    hyperpriors: dict[str, Hyperprior]
    seed: ArrayLike
    number: Any
    num_warmup: ArrayLike

    def sampler(self, gain: Array | float = 0.0) -> Sampler:
        """The model's sampler, adapting at this rate."""
        sampler = self.model.sampler(Context(self.hyperpriors, gain))
        assert sampler is not None
        return sampler

    def keys(self) -> Array:
        """The key of the start, and the key of the sweeps."""
        return jax.random.split(jax.random.fold_in(random.key(self.seed), self.number))


def start(chain: Chain) -> Any:
    """The chain's first state."""
    state = chain.sampler().init(chain.keys()[0], chain.data)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def advance(chain: Chain, state: PyTree, done: Array, count: Array, stride: Array) -> tuple[Any, dict[str, Array]]:
    """Continue after sweep `done`: `count` times, run `stride` sweeps and record the state.

    The records fill the first `count` rows of buffers whose fixed length is the most that `count` may be.
    """
    key, record = chain.keys()[1], chain.sampler().record
    shapes = jax.eval_shape(record, state, chain.data)
    capacity = min(max(_CHUNK_NUMBERS // sum(shape.size for shape in shapes.values()), 1), _CHUNK_DRAWS)

    def sweep(number: Array, state: PyTree) -> Any:
        gain = jnp.where(number < chain.num_warmup, (1.0 + number) ** -0.5, 0.0)
        return chain.sampler(gain).sweep(jax.random.fold_in(key, number), state, chain.data)

    def keep(row: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
        state = jax.lax.fori_loop(done + row * stride, done + (row + 1) * stride, sweep, carry[0])
        return state, jax.tree.map(lambda rows, new: rows.at[row].set(new), carry[1], record(state, chain.data))

    buffers = {name: jnp.zeros((capacity, *shape.shape), shape.dtype) for name, shape in shapes.items()}
    return jax.lax.fori_loop(0, count, keep, (state, buffers))


def unpadded(problem: Problem, name: str, array: Values, lead: int = 0) -> Any:
    """`array` cut to the lengths of its coordinates, after `lead` leading axes."""
    cuts = [slice(len(problem.coords[dim])) for dim in problem.dims.get(name, ())]
    return array[(*[slice(None)] * lead, *cuts)]


def allocate(problem: Problem, settings: Settings, buffers: dict[str, Any]) -> dict[str, np.ndarray]:
    """Room for the kept draws of records shaped like `buffers`, or a ModelError if there is none."""
    lead = settings.num_chains, settings.num_samples
    rows = {name: unpadded(problem, name, np.broadcast_to(0, b.shape[1:])) for name, b in buffers.items()}
    runtime.require_memory(
        math.prod(lead) * sum(row.size for row in rows.values()),
        f"{lead[0]} chains of {lead[1]:,} draws",
        "Lower num_samples, and raise thin to run as long.",
    )
    return {name: np.empty((*lead, *row.shape), buffers[name].dtype) for name, row in rows.items()}


def check_finite(problem: Problem, records: dict[str, np.ndarray], chain: int, sweeps: np.ndarray) -> None:
    """Raise a ModelError that says where and when a chain stopped being finite."""
    faults = [
        (np.argwhere(~np.isfinite(rows))[0], name) for name, rows in records.items() if not np.isfinite(rows).all()
    ]
    if faults:
        (row, *index), name = min(faults, key=lambda fault: fault[0][0])
        place = ", ".join(
            f"{d} {problem.coords[d][i]}" for d, i in zip(problem.dims.get(name, ()), index, strict=False)
        )
        raise ModelError(
            f"Chain {chain} became non-finite by sweep {sweeps[row]:,}, in {name}{f' at {place}' if place else ''}. "
            "Look for outliers in the data, or tighten the prior."
        )


def capacity(buffers: dict[str, Any]) -> int:
    """The most draws that one call of `advance` can keep, from the shapes of its buffers."""
    return next(iter(buffers.values())).shape[0]


class Chunk(NamedTuple):
    """What one call of `advance` recorded."""

    buffers: dict[str, np.ndarray]
    sweeps: np.ndarray  # the number of the sweep behind each filled row
    length: int  # how many sweeps the call made
    first: int | None  # the position of the first row among the kept draws; None if it is not kept

    def store(self, problem: Problem, draws: dict[str, np.ndarray], chain: int, buffers: dict[str, np.ndarray]) -> None:
        """Check one chain's `buffers`, and copy them to its draws."""
        records = {name: unpadded(problem, name, rows[: len(self.sweeps)], 1) for name, rows in buffers.items()}
        check_finite(problem, records, chain, self.sweeps)
        if self.first is not None:
            for name, rows in records.items():
                draws[name][chain, self.first : self.first + len(rows)] = rows


def drive(step: Callable[..., Any], state: PyTree, settings: Settings, most: int) -> Iterator[Chunk]:
    """Call `step(state, done, count, stride)`, for one chain or a batch of them, until all draws are kept."""
    done, kept, budget = 0, 0, 4
    while kept < settings.num_samples:
        until_kept = settings.num_warmup + (kept + 1) * settings.thin - done
        keeping = until_kept <= budget
        stride, count = min(until_kept, budget), 1
        if keeping and stride == settings.thin:
            count = min(budget // stride, most, settings.num_samples - kept)
        began = time.perf_counter()
        state, buffers = step(state, *np.array([done, count, stride], np.int64))
        buffers = jax.device_get(buffers)
        budget = max(int(count * stride * _CHUNK_SECONDS / (time.perf_counter() - began)), 1)
        yield Chunk(buffers, done + stride * np.arange(1, count + 1), count * stride, kept if keeping else None)
        kept += count * keeping
        done += count * stride


def run_chains(
    problem: Problem, model: Model, hyperpriors: dict[str, Hyperprior], settings: Settings, progress: bool
) -> dict[str, np.ndarray]:
    """Draws over (chain, draw, ...) from `model`, which is `problem.model` with numbers for hyperparameters."""
    model, data, hyperpriors = jax.device_put((model, problem.data, hyperpriors))
    chains = [
        Chain(model, data, hyperpriors, np.int64(settings.seed), np.int64(number), np.int64(settings.num_warmup))
        for number in range(settings.num_chains)
    ]
    begin = runtime.compiled(start, chains[0])
    step = runtime.compiled(advance, chains[0], begin.out_info, *np.zeros(3, np.int64))
    draws = allocate(problem, settings, step.out_info[1])
    stop = threading.Event()
    total = settings.num_chains * (settings.num_warmup + settings.num_samples * settings.thin)
    bar = tqdm(total=total, desc=type(model).__name__, unit=" sweeps", delay=1.0, disable=not progress)

    def work(chain: Chain) -> None:
        if stop.is_set():
            return
        with runtime.computing():
            for chunk in drive(functools.partial(step, chain), begin(chain), settings, capacity(step.out_info[1])):
                chunk.store(problem, draws, int(chain.number), chunk.buffers)
                with bar.get_lock():
                    bar.update(chunk.length)
                if stop.is_set():
                    return

    with bar, ThreadPoolExecutor(min(settings.num_chains, runtime.cores())) as pool:
        try:
            pending = {pool.submit(work, chain) for chain in chains}
            while pending:
                finished, pending = wait(pending, timeout=_CHUNK_SECONDS, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
        finally:
            stop.set()
    return draws
