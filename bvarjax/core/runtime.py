"""How the package uses the machine: precision, threads, compilation and memory."""

import contextlib
import contextvars
import functools
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

from bvarjax.core import forks
from bvarjax.core.cache import device
from bvarjax.core.errors import ModelError
from bvarjax.core.flags import request_fused_loops
from bvarjax.core.machine import available_memory, cores
from bvarjax.core.program import Program

__all__ = [
    "Caller",
    "analysing",
    "available_memory",
    "call",
    "compiled",
    "computing",
    "cores",
    "device",
    "explaining_memory",
    "is_traced",
    "one_call",
    "request_fused_loops",
    "require_memory",
    "require_x64",
]

P = ParamSpec("P")
R = TypeVar("R")
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.IGNORECASE)
_compile_lock = threading.RLock()


def require_x64() -> None:
    """Refuse to trace in single precision."""
    forks.refuse_if_stranded()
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


class Caller(NamedTuple):
    """One call by the user, as the threads and processes that work for it must know it.

    A function is traced once for each such call: between two of them, the user may have changed what it computes.
    """

    token: str
    device: tuple[str, int] | None  # the platform and id of `jax.default_device`, if one was chosen
    eager: bool  # whether `jax.disable_jit` is in force

    @classmethod
    def current(cls) -> "Caller":
        """The call that this thread is working for, or else a new one."""
        if (found := _caller.get()) is not None:
            return found
        config: Any = jax.config
        chosen = None if config.jax_default_device is None else (device().platform, device().id)
        return cls(uuid.uuid4().hex, chosen, config.jax_disable_jit)

    def on(self, target: jax.Device) -> "Caller":
        """The same call on this device. If it computes there anyway, it is unchanged and keeps its traces."""
        with self.adopted():
            return self if device() == target else self._replace(device=(target.platform, target.id))

    @contextlib.contextmanager
    def adopted(self) -> Iterator[None]:
        """Work for this call in this thread."""
        with contextlib.ExitStack() as stack:
            stack.callback(_caller.reset, _caller.set(self))
            if self.device is not None:
                found = [each for each in jax.local_devices(backend=self.device[0]) if each.id == self.device[1]]
                stack.enter_context(jax.default_device(found[0] if found else self.device[0]))
            if self.eager:
                stack.enter_context(jax.disable_jit())
            yield


_caller = contextvars.ContextVar[Caller | None]("caller", default=None)


@contextlib.contextmanager
def analysing(caller: Caller | None = None) -> Iterator[None]:
    """The context of every call by the user: one BLAS thread, and a remedy if the memory runs out."""
    with explaining_memory(), (caller or Caller.current()).adopted(), _one_blas_thread:
        yield


@contextlib.contextmanager
def computing(caller: Caller | None = None) -> Iterator[None]:
    """`analysing` in float64, for work that uses JAX. A worker passes the `Caller.current()` of whoever started it."""
    forks.refuse_if_stranded()
    with analysing(caller), jax.enable_x64(True):
        yield


def one_call(function: Callable[P, R]) -> Callable[P, R]:
    """Run a public function or method inside `analysing`."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with analysing():
            return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[..., Any], *args: Any, brief: bool = False) -> Program:
    """The program of `function` for arguments shaped like `args`, built once however many threads ask.

    It returns as soon as the function is traced, so ask for all that a job needs before calling any.
    """
    forks.refuse_if_stranded()
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    with _compile_lock:
        return _traced(Caller.current(), device(), function, structure, shapes, brief)


@functools.lru_cache(maxsize=128)
def _traced(caller: Caller, target: jax.Device, *program: Any) -> Program:
    return Program(*program)


def is_traced(tree: object) -> bool:
    """Whether any array in a pytree is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def call(function: Callable[..., Any], *args: Any, brief: bool = False) -> Any:
    """Run `function` compiled, and return its result as NumPy arrays. Traced arguments make it part of their trace."""
    if is_traced(args):
        return jax.jit(lambda *args: function(*args))(*args)
    return jax.tree.map(np.asarray, compiled(function, *args, brief=brief)(*args))


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to build `numbers` floats when they would take most of the free memory."""
    needed = 8.0 * numbers
    if needed > 1e8 and needed > 0.7 * (available := available_memory()):
        raise ModelError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free. {remedy}"
        )
