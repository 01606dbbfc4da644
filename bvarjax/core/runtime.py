"""How the package uses the machine: precision, threads, compilation and memory."""

import contextlib
import ctypes
import functools
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

from bvarjax.core import cache
from bvarjax.core.errors import ModelError
from bvarjax.core.machine import available_memory, cores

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

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=200000"
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.IGNORECASE)
_compile_lock = threading.RLock()


def request_fused_loops() -> None:
    """Ask XLA to compile small CPU loops as single kernels, which halves a sweep's time.

    XLA reads the option from the environment when its back end starts, hence at import. The user's own
    flags are kept, and their own `xla_backend_extra_options` wins. Results do not depend on it.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    from_file = flags.strip() and not flags.lstrip().startswith("--")
    if not from_file and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={_LOOP_OPTION}".strip()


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


def compiled(function: Callable[..., Any], *args: Any) -> Any:
    """The executable of `function` for arguments shaped like `args`, compiled once however many threads ask."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    with _compile_lock:
        return _compile(function, structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Run `function` compiled, and return its result as NumPy arrays."""
    return jax.tree.map(np.asarray, compiled(function, *args)(*args))


@functools.lru_cache(maxsize=128)
def _compile(function: Callable[..., Any], structure: Any, shapes: tuple[Any, ...]) -> Any:
    lowered = jax.jit(function, keep_unused=True).lower(*jax.tree.unflatten(structure, shapes))
    executable = cache.executable(lowered, getattr(function, "__name__", "program"))
    _return_freed_memory()
    return executable


def _return_freed_memory() -> None:
    """Compiling a sampler frees about half a gigabyte, which glibc would otherwise hold on top of the draws."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to build `numbers` floats when they would take most of the free memory."""
    needed = 8.0 * numbers
    if needed > 1e8 and needed > 0.7 * (available := available_memory()):
        raise ModelError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free. {remedy}"
        )
