"""Reading and checking the `Optimize` and `Sample` marks of a specification."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from bvarjax.core.errors import ModelError, suggest
from bvarjax.core.hyper import Hyperprior, Optimize, Sample
from bvarjax.core.spec import S, Spec, code, hyperparameters, with_values


def marked(spec: Spec, kind: type[Optimize] | type[Sample]) -> dict[str, Hyperprior]:
    """The hyperpriors of the hyperparameters that carry this kind of mark."""
    found = hyperparameters(spec).items()
    return {name: Hyperprior.of(value, bounds) for name, (value, bounds) in found if isinstance(value, kind)}


def exactly_optimised(spec: Spec) -> dict[str, Hyperprior]:
    """The hyperpriors of the hyperparameters marked `Optimize` with `exact`."""
    given = hyperparameters(spec)
    return {name: prior for name, prior in marked(spec, Optimize).items() if given[name][0].exact}


def refuse_marks(spec: Spec, kind: type[Optimize] | type[Sample], remedy: str) -> None:
    """Raise a ModelError if any hyperparameter of `spec` carries this kind of mark, and needs a stand-in for it."""
    hint = " A model that has fit.evidence() also takes bv.Optimize(..., exact=True)." * (kind is Optimize)
    for name in marked(spec, kind):
        if name not in exactly_optimised(spec):
            raise ModelError(f"{name}=bv.{kind.__name__}(...) is not available in this model. {remedy}{hint}")


def start_of(value: object) -> Any:
    """A hyperparameter's number, or its starting value."""
    return value.start if isinstance(value, Optimize | Sample) else value


def expanded(name: str, value: object, count: int) -> Any:
    """A hyperparameter with `count` elements, from one that has one or that many."""
    start = start_of(value)
    if np.shape(start) not in ((), (count,)):
        raise ModelError(f"{name} needs one value or {count}; got {np.size(start)}.")
    start = start * np.ones(count)
    return dataclasses.replace(value, start=start) if isinstance(value, Optimize | Sample) else start


def require_scalars(spec: Spec, *names: str) -> None:
    """Raise a ModelError if one of these hyperparameters has several elements."""
    for name in names:
        if np.ndim(start_of(getattr(spec, name))):
            raise ModelError(f"{name} must be a single number.")


def require_numbers(spec: Spec, *names: str) -> None:
    """Raise a ModelError if one of these fields holds text or a mapping."""
    for name in names:
        if isinstance(value := getattr(spec, name), str | Mapping):
            raise ModelError(f"{name} must be a number or an array of numbers; got {value!r}.")


def normalised(spec: Spec) -> dict[str, Hyperprior]:
    """The hyperpriors of what is sampled, each with its mass within the bounds where the sampler keeps it."""
    found = marked(spec, Sample)
    for name, prior in found.items():
        mark = hyperparameters(spec)[name][0]
        whole = Hyperprior.of(mark, (-np.inf, np.inf))
        try:
            if type(mark.prior).__name__ == "ImproperUniform":
                raise NotImplementedError
            below = mark.prior.cdf(prior.lower) if np.any(prior.lower > whole.lower) else 0.0
            mass = (mark.prior.cdf(prior.upper) if np.any(prior.upper < whole.upper) else 1.0) - below
        except NotImplementedError:
            raise ModelError(
                f"The hyperprior of {name}, {code(mark.prior)}, has no known mass within the bounds of {name}. "
                "Choose a proper one whose support lies within them."
            ) from None
        found[name] = prior._replace(log_mass=np.log(np.asarray(mass, float)))
    return found


def with_axes(spec: S, sizes: Mapping[str, int]) -> S:
    """A copy in which each hyperparameter that names its axis has an element for each place on it."""
    values = {}
    for name, axis in axes(spec).items():
        if axis not in sizes:
            raise ModelError(f"{name} has the axis {axis!r}. {suggest(axis, sizes)}")
        values[name] = expanded(name, getattr(spec, name), sizes[axis])
    return with_values(spec, values)


def axes(spec: Spec) -> dict[str, str]:
    """The axis of each of a part's own hyperparameters that names one, and is in use."""
    fields = (field for field in dataclasses.fields(spec) if getattr(spec, field.name) is not None)
    return {field.name: field.metadata["axis"] for field in fields if field.metadata.get("axis")}
