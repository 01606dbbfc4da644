"""The batch runner: many estimations on threads, on an executor or on accelerators."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

import jax

from bvarjax.batch import devices as batch_devices
from bvarjax.batch.job import Job, Outcome, collecting_warnings
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.marks import exactly_optimised
from bvarjax.inference.estimate import STOPPED, estimate
from bvarjax.inference.lengths import OUT_OF_TIME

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


def accelerators() -> list[Any]:
    """The local GPUs or TPUs, or the one that the user chose. Never a CPU, where vmap gains nothing."""
    if runtime.device().platform == "cpu":
        return []
    return jax.local_devices() if runtime.Caller.current().device is None else [runtime.device()]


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
    outcome = Outcome()
    with outcome.recording(), runtime.computing(job.caller):
        result = estimate(
            job.model, job.observations, *job.prepare(), optimizer=job.optimizer, store=job.store, padding=job.padding
        )
        outcome.unfinished = result.status.get(STOPPED, "").startswith(OUT_OF_TIME)
        outcome.value = job.conclude(result)
    return outcome


def run(jobs: Sequence[Job], executor: Executor | None, finished: Callable[[Job, Outcome], None]) -> None:
    """Do every job, and call `finished` in this thread as each one ends."""
    with collecting_warnings:
        if executor is not None:
            _submit(jobs, executor, finished)
        elif (devices := accelerators()) and not any(map(_has_goal, jobs)):
            batch_devices.run(jobs, devices, finished)
        else:
            with _threads() as pool:
                _submit(jobs, pool, finished)


def _has_goal(job: Job) -> bool:
    """Such jobs differ in length, as do those that optimise exactly, so they cannot run in step under vmap."""
    return bool(exactly_optimised(job.model)) or any(
        job.settings.get(name) is not None for name in ("min_ess", "max_seconds")
    )


@contextlib.contextmanager
def _threads() -> Iterator[Executor]:
    """A thread to a core. Leaving does not wait for running fits, so Ctrl-C returns at once."""
    pool = ThreadPoolExecutor(runtime.cores())
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _submit(jobs: Sequence[Job], executor: Executor, finished: Callable[[Job, Outcome], None]) -> None:
    pending: dict[Future, Job] = {}
    ended: SimpleQueue[Future] = SimpleQueue()

    def collect(patience: float) -> bool:
        try:
            future = ended.get(timeout=patience)
        except Empty:
            return False
        try:
            outcome = future.result()
        except Exception as error:  # The executor's own trouble, such as a worker that keeps dying.
            outcome = Outcome(error=error)
        finished(pending.pop(future), outcome)
        return True

    try:
        for job in jobs:
            future = executor.submit(solve, job)
            pending[future] = job
            future.add_done_callback(ended.put)
            while collect(0.0):
                pass
        while pending:
            collect(0.25)
    finally:
        for future in pending:
            future.cancel()
