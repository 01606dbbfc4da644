"""Maximising a model's objective over any subset of its hyperparameters, in one compiled loop."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from bvarjax.core.errors import ModelError, warn
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.model import Model
from bvarjax.core.on_demand import optax
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.core.types import ModelData
from bvarjax.inference.metropolis import either

MAX_STEPS = 5000
_STOP_SLOPE = 1e-5  # on the real line that each hyperparameter is mapped to, usually its logarithm
_CONVERGED_SLOPE = 1e-2
_FLAT_LOSS = 1e-3  # an optimum is loose if the objective falls by less than this, _PROBE further on
_PROBE = 2.0


class Optimum(NamedTuple):
    """The hyperparameters reached, and the evidence on whether to trust each."""

    values: dict[str, Array]
    slope: dict[str, Array]
    loose: dict[str, Array]
    objective: Array
    steps: Array


class _Search(NamedTuple):
    free: Array
    loss: Array
    gradient: Array
    state: optax.OptState
    steps: Array
    stalled: Array


@functools.lru_cache(maxsize=16)
def maximiser(optimizer: optax.GradientTransformation | None) -> Callable[..., Optimum]:
    """`maximise` with an optax optimiser, as one function for each, so that it is compiled once."""
    return maximise if optimizer is None else functools.partial(maximise, optimizer=optimizer)


def maximise(
    model: Model,
    data: ModelData,
    hyperpriors: dict[str, Hyperprior],
    optimizer: optax.GradientTransformation | None = None,
) -> Optimum:
    """Move the hyperparameters named in `hyperpriors` from the model's values, by default with L-BFGS. Pure."""
    values = hyperparameters(model)
    start, unravel = ravel_pytree({name: p.unconstrain(values[name][0]) for name, p in hyperpriors.items()})

    def constrain(free: Array) -> dict[str, Array]:
        return {name: hyperpriors[name].constrain(part) for name, part in unravel(free).items()}

    @jax.jit
    def loss(free: Array) -> Array:
        values = constrain(free)
        log_prior = sum(hyperpriors[name].log_density(value).sum() for name, value in values.items())
        return -(with_values(model, values).objective(data) + log_prior)

    end = _descend(optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer), loss, start)
    onward = end.free + jnp.diag(jnp.where(end.free < start, -_PROBE, _PROBE))
    loose = jax.lax.map(loss, onward) - end.loss < _FLAT_LOSS
    return Optimum(constrain(end.free), unravel(end.gradient), unravel(1.0 * loose), -end.loss, end.steps)


def _descend(solver: optax.GradientTransformationExtraArgs, loss: Callable[[Array], Array], start: Array) -> _Search:
    def step(search: _Search) -> _Search:
        updates, state = solver.update(
            search.gradient, search.state, search.free, value=search.loss, grad=search.gradient, value_fn=loss
        )
        free = search.free + updates
        # A line search has already evaluated the point that it chose.
        value, gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
        if value is None or gradient is None:
            value, gradient = jax.value_and_grad(loss)(free)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        stalled = jnp.where(jnp.abs(value - search.loss) <= 1e-14 * jnp.abs(value), search.stalled + 1, 0)
        moved = _Search(free, value, gradient, state, search.steps + 1, stalled)
        stopped = search._replace(stalled=jnp.asarray(MAX_STEPS))
        return either(finite, moved, stopped)

    def unfinished(search: _Search) -> Array:
        return (jnp.abs(search.gradient).max() > _STOP_SLOPE) & (search.steps < MAX_STEPS) & (search.stalled < 3)

    value, gradient = jax.value_and_grad(loss)(start)
    zero = jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, step, _Search(start, value, gradient, solver.init(start), zero, zero))


def judge(optimum: Optimum) -> dict[str, Any]:
    """The optimiser's status, with a warning for each doubt and an error if it could not start."""
    if not all(np.isfinite(part).all() for part in (optimum.objective, *optimum.slope.values())):
        start = ", ".join(f"{name}={np.round(value, 6)}" for name, value in optimum.values.items())
        raise ModelError(f"The objective or its gradient is not finite at the start, {start}. Start elsewhere.")
    steep = [name for name, slope in optimum.slope.items() if np.abs(slope).max() > _CONVERGED_SLOPE]
    loose = [name for name, flag in optimum.loose.items() if flag.any() and name not in steep]
    doubts = []
    if steep:
        doubts.append(f"did not converge in {', '.join(steep)}")
    if loose:
        doubts.append(f"ran to a boundary or a flat region in {', '.join(loose)}")
    for doubt in doubts:
        remedy = "Fix its value, start elsewhere, or give a hyperprior with bv.Optimize(start, prior=...)."
        warn(f"The optimiser {doubt}. {remedy}")
    return {"optimiser": "; ".join(doubts) or "converged", "optimiser steps": int(optimum.steps)}
