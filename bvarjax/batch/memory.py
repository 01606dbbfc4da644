"""Whether a chunk of a batch fits in a device's memory, as the compiled program itself reports."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jax.stages import Compiled

from bvarjax.core import runtime
from bvarjax.core.program import Program

_USABLE = 0.7  # The rest is for the results of the call before, and for gaps between allocations.


class TooWide(runtime.OutOfMemoryError):
    """A program needs more memory than its devices have. It was not run."""

    def __init__(self, needed: float, usable: float) -> None:
        super().__init__(needed, usable)
        self.needed, self.usable = needed, usable

    def __str__(self) -> str:
        return (
            f"This needs {self.needed / 1e9:,.3g} GB on a device that can spare {self.usable / 1e9:,.3g} GB. "
            "Lower num_chains or lags, use fewer series, or fit on the CPU."
        )


def needed(program: Compiled) -> int:
    """The bytes that a call takes on each device: arguments, results and workspace. Zero if XLA does not say."""
    if (sizes := program.memory_analysis()) is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return int(held + sizes.temp_size_in_bytes)


def usable(mesh: Mesh) -> float:
    """The bytes that a call may take on the smallest device. Devices without memory of their own share the host's."""
    shared = runtime.available_memory() / mesh.size
    return _USABLE * min((device.memory_stats() or {}).get("bytes_limit", shared) for device in mesh.devices.flat)


class Checked:
    """A jitted function that raises `TooWide` in place of a call that would not fit on the devices of `mesh`.

    It has one `Program` for each shape of the arguments, so a later batch like this one compiles nothing.
    """

    def __init__(self, jitted: Any, mesh: Mesh) -> None:
        self._jitted, self._mesh = jitted, mesh
        self._fitting: dict[Any, Program] = {}
        self.eval_shape: Callable[..., Any] = jitted.eval_shape
        self.lower: Callable[..., Any] = jitted.lower

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(map(_shape, leaves))
        if (structure, shapes) not in self._fitting:
            program = Program(self._jitted, structure, shapes, False, list(self._mesh.devices.flat))
            if (compiled := program.compiled()) and (size := needed(compiled)) > (room := usable(self._mesh)):
                raise TooWide(size, room)
            self._fitting[structure, shapes] = program
        return self._fitting[structure, shapes](*args)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=getattr(leaf, "sharding", None))


def narrower(width: int, devices: int, error: BaseException | None) -> int | None:
    """The width to try after a chunk has ended with `error`, or None if a narrower one would not help.

    Memory is in proportion to the width. If an allocation failed all the same, the width is halved.
    """
    each = width // devices
    if each > 1 and isinstance(error, TooWide):
        return max(int(each * error.usable / error.needed), 1) * devices
    return each // 2 * devices if each > 1 and "RESOURCE_EXHAUSTED" in str(error) else None
