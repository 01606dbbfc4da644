"""Specifications: frozen dataclasses that are pytrees and print as the code that builds them."""

import dataclasses
import inspect
import math
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Optimize, Sample, distribution_arguments, is_distribution, numbers
from bvarjax.core.on_demand import dist, is_imported

S = TypeVar("S", bound="Spec")

REGISTRY: dict[str, type["Spec"]] = {}
"""Every specification by the name that configs and saved fits use. See `stored_name`."""
_ALSO_HYPERPRIORS = {"StudentT"}


def hyper(
    *,
    default: Any,
    lower: float = 0.0,
    upper: float = math.inf,
    closed: bool = False,
    tunable: bool = True,
    axis: str | None = None,
) -> Any:
    """Declare a numeric field of a part, which JAX can differentiate by.

    A tunable field is a hyperparameter: it also takes `Optimize` and `Sample`, and its name must be unique within a
    model. None is allowed where it is the default. A field that is not tunable may also hold text or a mapping,
    which its class must check.

    Args:
        default: Its default value, or a function that builds that.
        lower: The value must be above this.
        upper: The value must be below this.
        closed: Whether a fixed value may equal a bound.
        tunable: Whether it is a hyperparameter.
        axis: "variable", or in a prior also "lag" or "regressor", if it has an element for each of those. A single
            number then stands for all of them, and results label the elements.

    Returns:
        The dataclass field.

    Examples:
        >>> class Own(bv.parts.NIWPrior):
        ...     lag_sd: bv.parts.Hyper = bv.parts.hyper(default=0.2, axis="lag")
    """
    metadata = {"bounds": (lower, upper), "closed": closed, "tunable": tunable, "axis": axis}
    if callable(default):
        return dataclasses.field(default_factory=default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


class FrozenMapping(dict):
    """A hashable, read-only dict."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __setitem__(self, key: Any, value: object) -> None:
        raise TypeError("A model cannot be changed in place; use dataclasses.replace.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


@dataclasses.dataclass(frozen=True)
class _Structure:
    """What a specification holds besides its leaves. Marks are left out of equality, so never recompile."""

    dynamic: tuple[str, ...]
    static: tuple[tuple[str, Any], ...]
    marks: dict[str, Optimize | Sample] = dataclasses.field(compare=False)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, hyper))
class Spec:
    """Base of models, priors, volatilities and drifts. Subclassing makes the dataclass and the pytree.

    The leaves are the numbers in `hyper` fields, with `Optimize` and `Sample` standing for their starting
    value. A leaf that JAX has transformed comes back as a plain number, so a gradient is a model of
    derivatives and the result of the user's own optimiser is a model with fixed hyperparameters.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    namespace: ClassVar[str] = "bv"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        _show_defaults(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        REGISTRY[stored_name(cls)] = cls

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            clean = _numeric(field, value) if "bounds" in field.metadata else _unmarked(field.name, _freeze(value))
            object.__setattr__(self, field.name, clean)
        self.check()
        hyperparameters(self, unset=True)

    def check(self) -> None:
        """Raise a ModelError if the arguments make no sense. Hyperparameters may be traced."""

    def _why_slow(self, slow: Collection[str]) -> list[str]:
        """The known causes, with their remedies, of slow mixing in these posterior variables. By default its parts'."""
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return [cause for part in fields if isinstance(part, Spec) for cause in part._why_slow(slow)]

    def _flatten(self) -> tuple[list[tuple[Any, Any]], _Structure]:
        children, static, marks = {}, {}, {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Optimize | Sample):
                marks[field.name], children[field.name] = value, value.start
            elif isinstance(value, Spec) or ("bounds" in field.metadata and not isinstance(value, str | Mapping)):
                children[field.name] = value
            else:
                static[field.name] = value
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
        return keyed, _Structure(tuple(children), tuple(static.items()), marks)

    @classmethod
    def _unflatten(cls, structure: _Structure, children: Iterable[Any]) -> Self:
        spec = object.__new__(cls)
        vars(spec).update(structure.static)
        for name, child in zip(structure.dynamic, children, strict=True):
            mark = structure.marks.get(name)
            vars(spec)[name] = mark if mark is not None and child is mark.start else child
        return spec

    def __repr__(self) -> str:
        arguments = []
        for field in dataclasses.fields(self):
            text = code(getattr(self, field.name))
            if text != _default_code(field):
                arguments.append(f"{field.name}={text}")
        return f"{self.namespace}.{type(self).__name__}({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))


def is_ours(cls: type) -> bool:
    """Whether the package defines the class."""
    return cls.__module__.startswith("bvarjax.")


def _register_ours() -> None:
    """The package imports all its specifications when it is first asked for one."""
    _ = sys.modules["bvarjax"].BVAR


def stored_name(cls: type) -> str:
    """The name under which a class is saved. A user's never takes the name of one of ours, nor ours a hyperprior's."""
    name = cls.__name__
    if is_ours(cls):
        return f"{cls.__module__.split('.')[1]}.{name}" if name in _ALSO_HYPERPRIORS else name
    _register_ours()
    return f"user.{name}" if is_ours(REGISTRY.get(name, object)) else name


def members(*kinds: type) -> list[type[Spec]]:
    """The package's specifications of these kinds that users can build: neither bases nor internal."""
    _register_ours()
    ours = [cls for name, cls in REGISTRY.items() if is_ours(cls) and issubclass(cls, kinds) and name[0] != "_"]
    return [cls for cls in ours if not any(map(is_ours, cls.__subclasses__()))]


@dataclasses.dataclass(frozen=True)
class _Default:
    """Stands in a signature for a default that is built on demand, and prints as its code."""

    field: dataclasses.Field

    def __repr__(self) -> str:
        return str(_default_code(self.field))


def _show_defaults(cls: type[Spec]) -> None:
    """Have `help` and `inspect.signature` show each default where they would show <factory>."""
    built = {f.name: _Default(f) for f in dataclasses.fields(cls) if f.default_factory is not dataclasses.MISSING}
    signature = inspect.signature(cls.__init__)
    shown = [p.replace(default=built.get(name, p.default)) for name, p in signature.parameters.items()]
    vars(cls.__init__)["__signature__"] = signature.replace(parameters=shown)


def code(value: object) -> str:
    """Python source that builds `value`."""
    if isinstance(value, Optimize):
        prior = "" if value.prior is None else f", prior={code(value.prior)}"
        return f"bv.Optimize({code(value.start)}{prior}{', exact=True' * value.exact})"
    if isinstance(value, Sample):
        return f"bv.Sample({code(value.prior)}, start={code(value.start)})"
    if is_distribution(value):
        arguments = ", ".join(f"{name}={code(item)}" for name, item in distribution_arguments(value).items())
        return f"{type(value).__name__}({arguments})"
    if isinstance(value, list):
        return f"[{', '.join(map(code, value))}]"
    if is_imported("numpyro") and isinstance(value, dist.transforms.Transform):
        shown = ", ".join(f"{name}={code(item)}" for name, item in vars(value).items() if not name.startswith("_"))
        return f"{type(value).__name__}({shown})"
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, jax.core.Tracer):
        return repr(np.asarray(value).tolist())
    return repr(value)


def _default_code(field: dataclasses.Field) -> str | None:
    if field.default_factory is not dataclasses.MISSING:
        return code(field.default_factory())
    return None if field.default is dataclasses.MISSING else code(field.default)


def _freeze(value: object) -> Any:
    if isinstance(value, Mapping):
        return FrozenMapping({key: _freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple | range):
        return tuple(_freeze(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def _unmarked(name: str, value: object) -> Any:
    """The value of an ordinary field, in which nothing would ever look for an `Optimize` or a `Sample`."""
    if isinstance(value, Optimize | Sample):
        raise ModelError(
            f"{name} is not a hyperparameter, so it cannot be optimised or sampled. Give it a value. In a class "
            f"of your own, declare it as `{name}: bv.parts.Hyper = bv.parts.hyper(default=...)`."
        )
    for item in value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple) else ():
        _unmarked(name, item)
    return value


def _numeric(field: dataclasses.Field, value: object) -> Any:
    """A `hyper` field's value as floats, checked against the field's bounds."""
    tunable = field.metadata["tunable"]
    if (value is None and field.default is None) or (isinstance(value, str | Mapping) and not tunable):
        return _unmarked(field.name, _freeze(value))
    if isinstance(value, Optimize | Sample):
        if not tunable:
            raise ModelError(f"{field.name} cannot be optimised or sampled; give it a value.")
        start = value.start
    else:
        start = value = numbers(value, field.name)
    lower, upper = field.metadata["bounds"]
    if isinstance(start, jax.core.Tracer):
        return value
    closed = field.metadata["closed"] and value is start
    inside = (start >= lower) & (start <= upper) if closed else (start > lower) & (start < upper)
    if not np.all(inside & np.isfinite(start)):
        limits = [f"{'at least' if closed else 'above'} {lower:g}"] * (lower > -math.inf)
        limits += [f"{'at most' if closed else 'below'} {upper:g}"] * (upper < math.inf)
        raise ModelError(f"{field.name} must be {' and '.join(['finite', *limits])}; got {code(start)}.")
    return value


def hyperparameters(spec: Spec, *, unset: bool = False) -> dict[str, tuple[Any, tuple[float, float]]]:
    """Each hyperparameter in use, by argument name: its number or mark, and its bounds.

    `unset` includes those left as None, which are unused or are resolved from the data.
    """
    found: dict[str, tuple[Any, tuple[float, float]]] = {}
    for field in dataclasses.fields(spec):
        value = getattr(spec, field.name)
        own = hyperparameters(value, unset=unset) if isinstance(value, Spec) else {}
        if field.metadata.get("tunable") and (unset or value is not None):
            own = {field.name: (value, field.metadata["bounds"])}
        if twice := sorted(found.keys() & own.keys()):
            raise ModelError(
                f"Two parts of this {type(spec).__name__} have a hyperparameter called {twice[0]!r}. "
                "Hyperparameters are known by name alone, so rename the one in your own class."
            )
        found |= own
    return found


def with_values(spec: S, values: Mapping[str, Any]) -> S:
    """A copy with the named hyperparameters replaced at any depth, or its own other numbers. Nothing is checked."""
    copy = object.__new__(type(spec))
    for field in dataclasses.fields(spec):
        value = getattr(spec, field.name)
        if isinstance(value, Spec):
            value = with_values(
                value, {name: values[name] for name in hyperparameters(value, unset=True) if name in values}
            )
        elif "bounds" in field.metadata:
            value = values.get(field.name, value)
        vars(copy)[field.name] = value
    return copy


def at_start(spec: S) -> S:
    """A copy in which every `Optimize` and `Sample` is replaced by its starting value."""
    found = hyperparameters(spec).items()
    return with_values(spec, {name: v.start for name, (v, _) in found if isinstance(v, Optimize | Sample)})


def check_kind(name: str, value: object, *kinds: type) -> None:
    """Raise a ModelError, listing what would do, unless `value` is an instance of one of `kinds`."""
    if not isinstance(value, kinds):
        valid = [f"{cls.namespace}.{cls.__name__}()" for cls in members(*kinds)]
        valid += ["None"] if type(None) in kinds else []
        shown = repr(value) if len(repr(value)) < 200 else f"a {type(value).__name__}"
        raise ModelError(f"{name} cannot be {shown} here. Choose from: {', '.join(valid)}.")
