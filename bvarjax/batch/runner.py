"""The batch runner: many estimations on threads, on an executor or on accelerators."""

import contextlib
import dataclasses
import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

import jax

from bvarjax.batch import devices as batch_devices
from bvarjax.batch import placement
from bvarjax.batch.job import Finished, Job, Order, Outcome, collecting_warnings
from bvarjax.batch.placement import Device
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.marks import exactly_optimised
from bvarjax.inference.estimate import estimate

_MOST_STRETCH = 4  # A sample is padded to at most this many times its length.
_ROUNDED_DATES = 16  # Lengths are rounded up, so that a sample still fits its programs after a few more dates.


def item_seed(seed: int, name: str) -> int:
    """An item's own seed, from the batch's seed and the item's name alone."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:8], "big") >> 1


def paddings(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """The dates to add to samples shaped (dates, ...), so that those alike in the rest share a program."""
    longest: dict[tuple[int, ...], int] = {}
    rows = {}
    for shape in sorted(set(shapes), reverse=True):
        if longest.setdefault(shape[1:], shape[0]) > _MOST_STRETCH * shape[0]:
            longest[shape[1:]] = shape[0]
        length = longest[shape[1:]]
        rows[shape] = length + -length % _ROUNDED_DATES - shape[0]
    return [rows[shape] for shape in shapes]


def as_executor(executor: Any) -> Executor | None:
    """The user's executor, checked. A Dask client stands for its own."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ModelError(f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ModelError(
            "This executor forks its workers, and JAX can deadlock in a forked process. "
            "Use ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


def solve(job: Job) -> Outcome:
    """Do one job, wherever this is called. Its warnings and its failure travel back as values."""
    outcome, warm = Outcome(), job.warm_start()
    with outcome.recording(), runtime.computing(placement.alone(job, job.device)):
        given = job.model, job.observations, *job.prepare()
        result = estimate(*given, optimizer=job.optimizer, store=job.store, padding=job.padding, warm=warm)
        job.finish(result, warm, outcome)
    return outcome


def placed(jobs: Sequence[Job], device: Device) -> dict[str, tuple[jax.Device, ...]]:
    """The devices of each job by name. Jobs of one model, or of models that differ in numbers alone, stay together."""
    if (chosen := placement.named(device)) is not None:
        return {job.name: tuple(chosen) for job in jobs}
    structures = {key: jax.tree.structure(model) for key, model in {id(job.model): job.model for job in jobs}.items()}
    groups, found = defaultdict(list), dict[str, tuple[jax.Device, ...]]()
    for job in jobs:
        groups[structures[id(job.model)]].append(job)
    for group in groups.values():
        together = 1 if _runs_alone(group[0]) else sum(job.follows is None for job in group)
        found |= dict.fromkeys((job.name for job in group), tuple(placement.fastest(group[0], together)))
    return found


def run_here(jobs: Sequence[Job], devices: Mapping[str, tuple[jax.Device, ...]], finished: Finished) -> None:
    """Do every job on its devices: in step under vmap where those are accelerators, and else on a thread to a core."""
    batched: dict[tuple[jax.Device, ...], list[Job]] = defaultdict(list)
    single: list[Job] = []
    for job in jobs:
        together = placement.is_accelerator(devices[job.name][0]) and not _runs_alone(job)
        (batched[devices[job.name]] if together else single).append(job)
    with collecting_warnings, _threads() as pool:
        _submit(single, lambda job: pool.submit(solve, dataclasses.replace(job, device=devices[job.name])), finished)
        for own, group in batched.items():
            batch_devices.run(group, own, pool, finished)


def run_on(jobs: Sequence[Job], executor: Executor, device: Device, finished: Finished) -> None:
    """Do every job on the user's executor. Its workers choose among their own devices."""
    if device is not None and not isinstance(device, str):  # A JAX device cannot travel, and a caller can.
        turns = itertools.cycle(placement.named(device) or ())
        callers = (job.caller._replace(device=(own.platform, own.id)) for job, own in zip(jobs, turns, strict=False))
        jobs, device = [dataclasses.replace(job, caller=own) for job, own in zip(jobs, callers, strict=True)], None
    with collecting_warnings:
        _submit(jobs, lambda job: executor.submit(solve, dataclasses.replace(job, device=device)), finished)


def _runs_alone(job: Job) -> bool:
    """Such a job is timed by its own clock, or searches for as long as it needs, so it cannot run in step."""
    return bool(exactly_optimised(job.model)) or job.settings.get("max_seconds") is not None


@contextlib.contextmanager
def _threads() -> Iterator[Executor]:
    """A thread to a core. Leaving does not wait for running fits, so Ctrl-C returns at once."""
    pool = ThreadPoolExecutor(runtime.cores())
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _submit(jobs: Sequence[Job], submit: Callable[[Job], Future], finished: Finished) -> None:
    """Call `finished` in this thread as each job ends. One that follows another is submitted when that has ended."""
    pending: dict[Future, Job] = {}
    ended: SimpleQueue[Future] = SimpleQueue()
    order = Order(jobs)

    def collect(patience: float) -> None:
        try:
            future = ended.get(timeout=patience)
        except Empty:
            return
        try:
            outcome = future.result()
        except Exception as error:  # The executor's own trouble, such as a worker that keeps dying.
            outcome = Outcome(error=error)
        order.ended(job := pending.pop(future), outcome)
        finished(job, outcome)

    try:
        while order.ready or pending:
            if order.ready:
                future = submit(job := order.ready.popleft())
                pending[future] = job
                future.add_done_callback(ended.put)
            collect(0.0 if order.ready else 0.25)
    finally:
        for future in pending:
            future.cancel()
