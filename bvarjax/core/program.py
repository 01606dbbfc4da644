"""One compiled program. It is known by its lowered module and the constants in it, and by nothing else.

A function is therefore always traced, since only tracing shows what it computes today. Its executable is then found in
memory or on disk, or is compiled in the background beside others.
"""

import ctypes
import hashlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from bvarjax.core import cache
from bvarjax.core.flags import chosen_options
from bvarjax.core.machine import cores

_MOST_EXECUTABLES = 128
_compilers = ThreadPoolExecutor(cores(), "bvarjax-compile")
_executables: dict[str, Future[Compiled]] = {}  # by key, with the one used longest ago first
_lock = threading.Lock()
programs_built = 0
"""How many executables this process has compiled or read from the disk. Tests and benchmarks count them."""


class Program:
    """Call it as the function, which waits for the compiler. `out_info`, the shapes of its results, never waits.

    Under `jax.disable_jit()` nothing is compiled, and a call runs the function itself.

    Args:
        brief: Whether it runs so briefly, outside LAPACK, that optimising it would cost more than it saves.
        devices: Those over which the function is sharded, if it is.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        structure: Any,
        shapes: tuple[Any, ...],
        brief: bool,
        devices: Sequence[jax.Device] = (),
    ) -> None:
        # JAX remembers a function's trace, so it is given a new function each time.
        def flat(*leaves: Any) -> list[jax.Array]:
            results, self._results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            return results

        flat.__name__ = getattr(function, "__name__", "program")
        self._flat, self._executable = flat, None
        with jax.disable_jit(False):
            lowered = jax.jit(flat, keep_unused=True).lower(*shapes)
        self.out_info = jax.tree.unflatten(self._results, lowered.out_info)
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            devices = list(devices) or [cache.device()]
            with _lock:
                self._executable = _executable(flat.__name__, lowered, _options(brief, devices[0]), devices)

    def compiled(self) -> Compiled | None:
        """The executable, once the compiler is through. It takes and returns flat lists of arrays."""
        return None if self._executable is None else self._executable.result()

    def __call__(self, *args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        if (compiled := self.compiled()) is None:
            return jax.tree.unflatten(self._results, self._flat(*jax.device_put(leaves)))
        return jax.tree.unflatten(self._results, compiled(*leaves))


def fingerprint(lowered: Lowered) -> str | None:
    """A digest of the module and of its constants, or None if they do not tell all that the program does.

    Some versions of JAX leave large constants out of the module, and pass them as further arguments. A callback into
    Python appears in the module only as a number.
    """
    module: Any = lowered.compiler_ir("stablehlo")
    text = module.operation.get_asm(enable_debug_info=False)  # Unlike `as_text`, this promises every element.
    main = next(operation for operation in module.body.operations if str(operation.name) == '"main"')
    constants = [np.asarray(constant) for constant in getattr(lowered._lowering, "const_args", ())]
    if "callback" in text or len(main.arguments) != len(constants) + len(jax.tree.leaves(lowered.args_info)):
        return None
    digest = hashlib.sha256(text.encode())
    for constant in constants:
        digest.update(constant.tobytes())
    return digest.hexdigest()


def _executable(title: str, lowered: Lowered, options: dict[str, Any], devices: list[jax.Device]) -> Future[Compiled]:
    global programs_built
    content = fingerprint(lowered)
    key = uuid.uuid4().hex if content is None else cache.key(f"{options}{content}", devices)
    found = _executables.pop(key, None)
    if found is None or (found.done() and found.exception()):  # It may have failed for want of memory, since freed.
        programs_built += 1
        entry = None if content is None else cache.Entry.of(title, key)
        if entry is not None and (stored := entry.load(lowered, devices)) is not None:
            found = Future()
            found.set_result(stored)
        else:
            found = _compilers.submit(_compile, lowered, options, entry)
    _executables[key] = found
    if len(_executables) > _MOST_EXECUTABLES:
        del _executables[next(iter(_executables))]
    return found


def forget() -> None:
    """Drop the executables that are held in memory."""
    _executables.clear()


def _options(brief: bool, device: jax.Device) -> dict[str, Any]:
    """Those that halve the CPU's compile time and leave a sweep no slower, unless the user has chosen others."""
    if device.platform != "cpu":
        return chosen_options()
    level, threads = "xla_backend_optimization_level", "xla_cpu_parallel_codegen_split_count"
    usual = {
        "xla_cpu_use_fusion_emitters": False,
        # XLA's kernel library is for matrix products only: given a sum of products, it would store every term.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        level: 1,
        threads: cores(),
    }
    left = {name: value for name, value in usual.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return left | ({level: 0, threads: 1} if brief else {}) | chosen_options()


def _compile(lowered: Lowered, options: dict[str, Any], entry: cache.Entry | None) -> Compiled:
    try:
        executable = lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # Another XLA may not know an option or its value, and says which. Any other fault recurs without options.
        if not options:
            raise
        known = {name: value for name, value in options.items() if name not in str(error)}
        return _compile(lowered, known if known != options else {}, entry)
    if entry is not None:
        entry.store(executable)
    _return_freed_memory()
    return executable


def _return_freed_memory() -> None:
    """Compiling a sampler frees about half a gigabyte, which glibc would otherwise hold on top of the draws."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
