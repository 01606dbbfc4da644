"""Models, hyperpriors, arrays and labelled tables to and from plain data, for saved fits and configs.

Plain data is what JSON holds. A dict with a `type` stands for an object, and its other keys are the arguments that
build it. Types are looked up in a fixed vocabulary, so nothing stored is ever imported or evaluated.
"""

import datetime
import functools
import importlib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any, get_args

import jax
import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError, suggest
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.on_demand import dist
from bvarjax.core.spec import REGISTRY, Spec, members, stored_name
from bvarjax.data.dates import quiet_business_days
from bvarjax.data.record import Applied

Builders = Mapping[str, Callable[..., Any]]

_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "_inv"}  # Where numpyro keeps these arguments.


def encode(value: Any) -> Any:
    """`value` as plain data, with every argument written out, defaults included. Tuples become lists.

    Raises:
        ModelError: If `value` holds something that has no plain form.
    """
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.date | np.datetime64):
        return {"type": "Timestamp", "value": pd.Timestamp(value).isoformat()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _encode_array(np.asarray(value))
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "Float", "value": str(value)}
    if isinstance(value, Applied):
        return _typed("Applied", **value.arguments())
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        if "type" in value or not all(isinstance(key, str) for key in value):
            return _typed("Mapping", items=list(value.items()))
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, Spec | Optimize | Sample):
        return _typed(stored_name(type(value)), **{f.name: getattr(value, f.name) for f in fields(value) if f.init})
    if isinstance(value, _numpyro_kinds()):
        return _encode_numpyro(value)
    with quiet_business_days():
        return _encode_pandas(value)


def decode(plain: Any, where: str = "", extra: Builders | None = None, kinds: Iterable[Any] = ()) -> Any:
    """The value that `plain` stands for.

    Args:
        plain: What `encode` returned, or a part of a config. Arguments with defaults may be left out.
        where: The dotted name of this value, for messages.
        extra: Further types, by name.
        kinds: The classes that belong here, from which to suggest one.

    Raises:
        ModelError: If a type or key is unknown, with the nearest valid one, or an argument is refused.
    """
    if isinstance(plain, list):
        return [decode(item, where, extra) for item in plain]
    if not isinstance(plain, dict):
        return plain
    builder = _builder(plain["type"], where, extra or {}, kinds) if "type" in plain else None
    given = {key: item for key, item in plain.items() if key != "type"}
    if builder is not None:
        check_keys(given, parameters(builder), f"{where} ({plain['type']})".strip())
    arguments = {
        key: decode(item, f"{where}.{key}".lstrip("."), extra, kinds_of(builder, key)) for key, item in given.items()
    }
    if builder is None:
        return arguments
    try:
        with quiet_business_days():
            return _build_numpyro(builder, arguments) if plain["type"] in _numpyro() else builder(**arguments)
    except (ValueError, TypeError, LookupError, AssertionError, AttributeError, ArithmeticError) as error:
        kind = DataError if isinstance(error, DataError) else ModelError
        cause = error if isinstance(error, DataError | ModelError) else f"{plain['type']} cannot be built: {error}"
        raise kind(f"{where}: {cause}" if where else str(cause)) from None


def parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """The arguments that `function` takes by name, and whether each is required. "**" stands for any other."""
    if isinstance(function, type) and issubclass(function, _numpyro_kinds()):
        function = inspect.getattr_static(function, "__init__")  # numpyro's metaclass hides the class's signature
        if function is object.__init__:
            return {}
    return {
        "**" if p.kind is p.VAR_KEYWORD else name: p.default is p.empty and p.kind is not p.VAR_KEYWORD
        for name, p in inspect.signature(function).parameters.items()
        if name != "self" and p.kind is not p.VAR_POSITIONAL
    }


def check_keys(given: Iterable[str], valid: Mapping[str, bool], where: str) -> None:
    """Refuse a key that is not among `valid`, and the absence of one that `valid` marks as required."""
    given = list(given)
    for key in given:
        if key not in valid and "**" not in valid:
            raise ModelError(f"{where} has no key {key!r}. {suggest(key, valid) if valid else 'It takes none.'}")
    for key, required in valid.items():
        if required and key not in given:
            raise ModelError(f"{where} needs the key {key!r}.")


def _typed(kind: str, /, **arguments: Any) -> dict[str, Any]:
    return {"type": kind} | {key: encode(item) for key, item in arguments.items()}


def _encode_array(array: np.ndarray) -> Any:
    if not array.ndim:
        return encode(array.item())
    if array.dtype.kind not in "biuf":
        return [encode(item) for item in array]
    return _typed("Array", values=array.ravel().tolist(), shape=array.shape, dtype=array.dtype.name)


def _encode_pandas(value: Any) -> Any:
    if isinstance(value, pd.Period):
        return _typed("Period", ordinal=value.ordinal, freq=value.freqstr)
    if isinstance(value, pd.PeriodIndex):
        return _typed("PeriodIndex", ordinals=value.asi8.tolist(), freq=value.freqstr, name=value.name)
    if isinstance(value, pd.RangeIndex):
        return _typed("RangeIndex", start=value.start, stop=value.stop, step=value.step, name=value.name)
    if isinstance(value, pd.MultiIndex):
        return _typed("MultiIndex", labels=list(value), names=list(value.names))
    if isinstance(value, pd.Index):
        return _typed("Index", labels=value.to_numpy(), name=value.name)
    if isinstance(value, pd.Series):
        return _typed("Series", data=value.to_numpy(), index=value.index, name=value.name)
    if isinstance(value, pd.DataFrame):
        return _typed("DataFrame", data=value.to_numpy(), index=value.index, columns=value.columns)
    raise ModelError(f"A {type(value).__name__} cannot be saved. Use numbers, text, lists, dicts, arrays or tables.")


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _array(values: Any, shape: Any = None, dtype: str = "float64") -> np.ndarray:
    if np.dtype(dtype).kind not in "biuf":
        raise ModelError(f"An array holds numbers, not {dtype}.")
    array = np.array(values, dtype)
    return array if shape is None else array.reshape(shape)


def _index(labels: Any, name: Any = None) -> pd.Index:
    return pd.Index(list(_hashable(labels)) if isinstance(labels, list) else labels, name=name, tupleize_cols=False)


_BASIC: Builders = {
    "None": lambda: None,
    "Float": lambda value: float(value),
    "Array": _array,
    "Mapping": lambda items: {_hashable(key): item for key, item in items},
    "Timestamp": lambda value: pd.Timestamp(value),
    "Period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "PeriodIndex": lambda ordinals, freq, name=None: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "RangeIndex": lambda start, stop, step=1, name=None: pd.RangeIndex(start, stop, step, name=name),
    "MultiIndex": lambda labels, names: pd.MultiIndex.from_tuples(_hashable(labels), names=names),
    "Index": _index,
    "Series": lambda data, index=None, name=None: pd.Series(data, index, name=name),
    "DataFrame": lambda data, index=None, columns=None: pd.DataFrame(data, index, columns),
    "Applied": Applied,
    "Optimize": Optimize,
    "Sample": Sample,
}


def kinds_of(builder: Callable[..., Any] | None, argument: str) -> tuple[Any, ...]:
    """The classes in the annotation of an argument."""
    parameter = inspect.signature(builder).parameters.get(argument) if builder else None
    return () if parameter is None else get_args(parameter.annotation) or (parameter.annotation,)


def _builder(name: Any, where: str, extra: Builders, kinds: Iterable[Any]) -> Callable[..., Any]:
    """A part that belongs here goes before a distribution of the same name, as `StudentT` does under `tails`."""
    expected = members(*(kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Spec)))
    known: dict[str, Any] = {**_numpyro(), **{cls.__name__: cls for cls in expected}, **REGISTRY, **_BASIC, **extra}
    if isinstance(name, str) and name in known:
        return known[name]
    public = [cls.__name__ for cls in expected] or [*_BASIC, *extra, *_numpyro(), *(c.__name__ for c in members(Spec))]
    raise ModelError(f"{where or 'The value'} has the unknown type {name!r}. {suggest(name, public)}")


@functools.cache
def _numpyro() -> Builders:
    """numpyro's distributions and transforms by name, and its constraints as "constraints.positive" and so on."""
    found: dict[str, Callable[..., Any]] = {"InverseTransform": dist.transforms._InverseTransform}
    distributions = importlib.import_module("numpyro.distributions")
    for prefix, module in (("", distributions), ("", dist.transforms), ("constraints.", dist.constraints)):
        for name, member in vars(module).items():
            if name.startswith("_"):
                continue
            if prefix and isinstance(member, dist.constraints.Constraint):
                found[prefix + name] = _constant(member)
            elif isinstance(member, type) and issubclass(member, _numpyro_kinds()):
                found[prefix + name] = member
            elif (
                module is distributions and inspect.isfunction(member) and name[0].isupper()
            ):  # such as TruncatedNormal
                found[name] = member
    return found


def _constant(value: Any) -> Callable[[], Any]:
    return lambda: value


def _encode_numpyro(value: Any) -> dict[str, Any]:
    kind = type(value)
    name = next((name for name, builder in _numpyro().items() if builder is kind), None)
    if name is None and isinstance(value, dist.constraints.Constraint):
        for key, member in vars(dist.constraints).items():
            if type(member) is kind and member == value:
                return {"type": f"constraints.{key}"}
    if name is None:
        raise ModelError(f"{kind.__name__} cannot be saved, since it is not one of numpyro's own. Use one that is.")
    arguments = {}
    for key, required in parameters(kind).items():
        attribute = key if hasattr(value, key) else _ATTRIBUTES.get(key, key)
        derived = not required and hasattr(kind, key) and key not in _stored_fields(value)  # such as precision_matrix
        if key != "validate_args" and hasattr(value, attribute) and not derived:
            arguments[key] = getattr(value, attribute)
    return _typed(name, **arguments)


def _stored_fields(value: Any) -> tuple[str, ...]:
    if isinstance(value, dist.Distribution):
        return ("batch_shape", "event_shape", *value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields())
    return ("domain", *vars(value))


def _build_numpyro(builder: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    for key, value in arguments.items():
        if isinstance(value, str | dict):
            raise ModelError(f"{key} must be a number, or a table with a type; got {value!r}.")
        if isinstance(value, list) and not any(isinstance(item, _numpyro_kinds()) for item in value):
            arguments[key] = tuple(value) if key.endswith("shape") else np.array(value, float)
    with jax.enable_x64(True):
        built = builder(**arguments)
        if isinstance(built, dist.Distribution):
            built.validate_args()
    return built


def _numpyro_kinds() -> tuple[type, ...]:
    return dist.Distribution, dist.transforms.Transform, dist.constraints.Constraint
