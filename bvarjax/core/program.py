"""One compiled program: read from the disk, or traced now and compiled in the background beside others."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from bvarjax.core import cache, provenance
from bvarjax.core.machine import cores

_compilers = ThreadPoolExecutor(cores(), "bvarjax-compile")


class Program:
    """Call it as the function, which waits for the compiler. `out_info`, the shapes of its results, never waits.

    Args:
        brief: Whether it runs so briefly, outside LAPACK, that optimising it would cost more than it saves.
    """

    def __init__(self, function: Callable[..., Any], structure: Any, shapes: tuple[Any, ...], brief: bool) -> None:
        args, title, options = jax.tree.unflatten(structure, shapes), getattr(function, "__name__", ""), _options(brief)

        @functools.cache
        def lowered() -> Lowered:
            return jax.jit(function, keep_unused=True).lower(*args)

        if (name := provenance.name(function, structure, shapes)) is not None:
            entry = cache.Entry.of(title, lambda: f"{options}{name}")
        else:
            results, tree = jax.tree.flatten(lowered().out_info)
            entry = cache.Entry.of(title, lambda: f"{options}{shapes}{results}{lowered().as_text()}", tree)
        self._executable = Future[Compiled]()
        if entry is not None and (stored := entry.load(args)) is not None:
            _start_lapack()
            self.out_info = stored.out_info
            self._executable.set_result(stored)
        else:
            self.out_info = lowered().out_info
            self._executable = _compilers.submit(_compile, lowered(), options, entry)

    @property
    def failed(self) -> bool:
        """Whether compiling has ended in an error."""
        return self._executable.done() and self._executable.exception() is not None

    def __call__(self, *args: Any) -> Any:
        return self._executable.result()(*args)


def _options(brief: bool) -> dict[str, Any]:
    """Those that halve the CPU's compile time and leave a sweep no slower, unless the user has chosen others."""
    if cache.device().platform != "cpu":
        return {}
    level, threads = "xla_backend_optimization_level", "xla_cpu_parallel_codegen_split_count"
    usual = {
        "xla_cpu_use_fusion_emitters": False,
        # XLA's kernel library is for matrix products only: given a sum of products, it would store every term.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        level: 1,
        threads: cores(),
    }
    left = {name: value for name, value in usual.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return left | ({level: 0, threads: 1} if brief else {})


def _compile(lowered: Lowered, options: dict[str, Any], entry: cache.Entry | None) -> Compiled:
    try:
        executable = lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # Another XLA may not know an option or its value. Any other fault recurs.
        executable = lowered.compile()
    if entry is not None:
        entry.store(executable)
    _return_freed_memory()
    return executable


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A program from the disk would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _return_freed_memory() -> None:
    """Compiling a sampler frees about half a gigabyte, which glibc would otherwise hold on top of the draws."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
