"""Names for programs that need no tracing, which would be most of a second run's wait.

A program is decided by its source, its static arguments and its shapes. That holds only while every class and function
in it is the package's or a library's, and nothing in the package has been replaced. Otherwise there is no such name.
"""

import functools
import hashlib
import importlib.metadata
import io
import pickle
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

_LIBRARIES = "numpy", "numpyro", "optax", "scipy"
_TRUSTED = {"bvarjax", "builtins", "copyreg", "functools", "jax", *_LIBRARIES}
_as_imported: list[tuple[Mapping[str, Any], dict[str, Any]]] = []


def seal() -> None:
    """Note the package as it is on disk and in memory. Call it when all its models have been imported."""
    _source()
    _as_imported[:] = [(names, dict(names)) for names in _namespaces()]


def _namespaces() -> Iterator[Mapping[str, Any]]:
    for name, module in list(sys.modules.items()):
        if name.startswith("bvarjax."):
            yield vars(module)
            yield from (vars(cls) for cls in vars(module).values() if isinstance(cls, type) and cls.__module__ == name)


def _untouched() -> bool:
    for now, then in _as_imported:
        replaced = any(now.get(name, now) is not value for name, value in then.items())
        if replaced or (len(now) > len(then) and any(callable(now[name]) for name in now.keys() - then.keys())):
            return False
    return bool(_as_imported)


@functools.cache
def _source() -> str | None:
    try:
        versions = [importlib.metadata.version(name) for name in _LIBRARIES]
        files = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    except (OSError, ImportError):
        return None
    return hashlib.sha256(repr(versions).encode() + b"\0".join(files)).hexdigest() if files else None


class _TrustedOnly(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(value, type | types.FunctionType):
            return None
        name = f"{value.__module__}.{value.__qualname__}"
        if "<" in name or name.partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError(name)
        return name


def _nested(structure: Any) -> tuple[Any, ...]:
    return structure.node_data(), structure.num_leaves, [_nested(child) for child in structure.children()]


def name(function: Callable[..., Any], structure: Any, shapes: tuple[Any, ...]) -> str | None:
    """All that decides what `function` traces to, on arguments of this structure and these shapes, if that is known."""
    if not _untouched() or _source() is None:
        return None
    pickler = _TrustedOnly(written := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whether or not they are one object.
    try:
        pickler.dump((function, _nested(structure)))
    except Exception:
        return None
    return f"{_source()}{written.getvalue().hex()}{shapes}{sorted(jax.config.values.items())}"
