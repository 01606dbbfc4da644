"""Reading and checking the `Optimize` and `Sample` marks of a specification."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior, Optimize, Sample
from bvarjax.core.spec import Spec, hyperparameters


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
