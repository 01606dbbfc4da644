"""How the package uses the machine: precision, threads, compilation and memory."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

from bvarjax.core.errors import ModelError
from bvarjax.core.flags import request_fused_loops
from bvarjax.core.machine import available_memory, cores
from bvarjax.core.program import Program

__all__ = [
    "available_memory",
    "call",
    "compiled",
    "computing",
    "cores",
    "explaining_memory",
    "request_fused_loops",
    "require_memory",
    "require_x64",
]

_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.IGNORECASE)
_compile_lock = threading.RLock()


def require_x64() -> None:
    """Refuse to trace in single precision."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ModelError(
            "This function needs float64. Call jax.config.update('jax_enable_x64', True) first, "
            "or put the outermost call (jit or grad included) inside `with jax.enable_x64():`."
        )


def _in_a_passing_thread(change: Callable[[], Any]) -> Any:
    """While the thread that last changed OpenBLAS's limit lives, threadpoolctl (3.8) silently ignores all others."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(change).result()


class _OneBlasThread:
    """Holds BLAS to one thread while any caller is inside: its threads would fight XLA's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    @functools.cached_property
    def _controller(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = _in_a_passing_thread(lambda: self._controller.limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                _in_a_passing_thread(self._limit.restore_original_limits)


_one_blas_thread = _OneBlasThread()


class OutOfMemoryError(ModelError, MemoryError):
    """An allocation failed, though the estimate of the memory needed had let it pass."""


@contextlib.contextmanager
def explaining_memory() -> Iterator[None]:
    """Give a failed allocation its remedy."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        failed = isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))
        if not failed or isinstance(error, OutOfMemoryError):
            raise
        cause = str(error).partition("\n")[0][:200] or "an allocation failed"
        raise OutOfMemoryError(
            f"The memory ran out ({cause}). Lower num_samples, num_chains or lags, use fewer series, "
            "or raise the limit on this process's memory."
        ) from error


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """The context of every verb and worker thread: float64, and one BLAS thread."""
    with explaining_memory(), jax.enable_x64(True), _one_blas_thread:
        yield


def compiled(function: Callable[..., Any], *args: Any, brief: bool = False) -> Program:
    """The program of `function` for arguments shaped like `args`, compiled once however many threads ask.

    It returns as soon as the function is traced, so ask for all that a job needs before calling any.
    """
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    key = function, structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays), brief
    with _compile_lock:
        program = _compile(*key)
        if program.failed:  # Perhaps for want of memory, which may since have been freed.
            _compile.cache_clear()
            program = _compile(*key)
        return program


def call(function: Callable[..., Any], *args: Any, brief: bool = False) -> Any:
    """Run `function` compiled, and return its result as NumPy arrays."""
    return jax.tree.map(np.asarray, compiled(function, *args, brief=brief)(*args))


_compile = functools.lru_cache(maxsize=128)(Program)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to build `numbers` floats when they would take most of the free memory."""
    needed = 8.0 * numbers
    if needed > 1e8 and needed > 0.7 * (available := available_memory()):
        raise ModelError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free. {remedy}"
        )
