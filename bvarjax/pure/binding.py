"""From a model and its data to the arrays that the pure functions read."""

import dataclasses
import uuid
from collections.abc import Iterator

import jax

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Optimize, Sample, as_float64
from bvarjax.core.marks import marked, normalised
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.spec import Spec, check_kind, hyperparameters, is_ours, with_values
from bvarjax.core.types import Table
from bvarjax.data.panels import observe_for
from bvarjax.pure.bound import BoundVAR
from bvarjax.pure.layout import Layout
from bvarjax.pure.statement import Statement

_NEEDS_NUMBERS = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


def bind(model: Model, data: Table, *, exog: Table | None = None) -> BoundVAR:
    """Read the prior's scales off the data, fix them, and return the model as pure functions.

    It can be traced in the model's hyperparameters. One marked `Optimize` stands at its starting value, and one marked
    `Sample` is a parameter like any other.

    Args:
        model: For example `bv.BVAR(4)`.
        data: As in `bv.fit`. It cannot be traced; the methods take traced data as `y`.
        exog: As in `bv.fit`. Its values are fixed.

    Returns:
        A `BoundVAR`, which is a pytree.

    Examples:
        >>> var = bv.pure.bind(bv.BVAR(2), data)
        >>> var.y.shape == data.shape
        True
    """
    check_kind("model", model, Model)
    if runtime.is_traced((data, exog)):
        raise ModelError(
            "bind checks the data and fixes the prior's scales, so data and exog cannot be traced. Bind once, and "
            "pass the traced values to a method as y."
        )
    if runtime.is_traced(model):
        runtime.require_x64()
    observations = observe_for(model, data, exog, None)
    # The methods know a table by its values alone, without its transformations. A panel keeps its layout.
    observations.series.attrs = {key: value for key, value in observations.series.attrs.items() if key == "panel"}
    given = hyperparameters(model)
    fixed = with_values(model, {name: given[name][0].start for name in marked(model, Optimize)})
    try:
        with runtime.computing():
            return BoundVAR(_statement(fixed.prepare(observations), fixed.used(observations), model))
    except _NEEDS_NUMBERS as error:
        raise ModelError(
            f"This {type(model).__name__} needs the value of a traced argument while it is bound to the data. Trace "
            "only the hyperparameters that you vary, and build the model from them inside the traced function."
        ) from error


def _statement(problem: Problem, observations: Observations, model: Model) -> Statement:
    if _asks_for_stability(model) and not _asks_for_stability(problem.model):
        raise ModelError(
            "With stable=True this model's explosive draws are dropped after sampling, which no pure function of one "
            "draw can do. Set stable=False, and drop them yourself."
        )
    try:
        with jax.ensure_compile_time_eval():
            hyperpriors, unnormalised = normalised(problem.model), None
    except ModelError as error:  # The sampler needs no normalising constant.
        hyperpriors, unnormalised = marked(problem.model, Sample), str(error)
    layout = Layout.of(problem, observations, unnormalised, None if _all_ours(model) else uuid.uuid4().hex)
    arrays = observations.series.to_numpy(), observations.exog.to_numpy(float)
    return Statement(as_float64(problem.model), problem.data, hyperpriors, *arrays, layout)


def _fields(spec: Spec) -> Iterator[tuple[str, object]]:
    """The name and value of each argument, at any depth."""
    for field in dataclasses.fields(spec):
        yield field.name, (value := getattr(spec, field.name))
        yield from _fields(value) if isinstance(value, Spec) else ()


def _asks_for_stability(spec: Spec) -> bool:
    return any(name == "stable" and value for name, value in _fields(spec))


def _all_ours(spec: Spec) -> bool:
    """Whether no part, and no function among the arguments, is the user's own."""
    values = [spec, *(value for _, value in _fields(spec))]
    return all(is_ours(type(value)) if isinstance(value, Spec) else not callable(value) for value in values)
