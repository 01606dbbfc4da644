"""A model's chain, run again with the score of each state: the slope of its log density in each hyperparameter.

The derivative of a posterior mean is the posterior covariance with that score. Given Q, a drift scale k is nearly
known and its score nearly all noise. So Q and the path stretch with k, which leaves their prior as it is: the score is
then the likelihood's, and the draw has a derivative of its own. Where the model can integrate the path out, the
score is that of the Kalman filter's likelihood, and the path moves as a draw with the same random numbers would.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from bvarjax.core.estimate import Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.core.types import PyTree
from bvarjax.inference.chains import Chains
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import random

SCORE, MOVED = "_score", {"coefs": "_moved_coefs", "cov": "_moved_cov"}
"""Draws over the elements of the hyperparameters that are not sampled, in the order of their names."""

_ADDED, _ABSENT = {SCORE, *MOVED.values()}, 1e300


def plain_run(problem: Problem, model: Model, settings: Settings) -> dict[str, np.ndarray]:
    """The draws of a bound model, with no goal, progress bar or checkpoint."""
    chains = Chains(problem, model, settings)
    return chains.run(chains.begin(settings), settings.sweeps, lambda _: None).draws


def scored_draws(problem: Problem, model: Model, settings: Settings) -> dict[str, np.ndarray]:
    """The draws of `model`, with `SCORE`, and the derivatives of the last date's parameters under `MOVED`."""
    draws = plain_run(problem, _Scored(model), settings)
    return draws | {name: np.where(draws[name] == _ABSENT, np.nan, draws[name]) for name in draws.keys() & _ADDED}


class _State(NamedTuple):
    var: PyTree
    words: Array  # of the key that draws what `Model.collapsed` integrates out


class _Scored(Model):
    """`var`, with more in its record."""

    var: Model

    def sampler(self, context: Context) -> Sampler:
        given = hyperparameters(self.var).items()
        start, unravel = ravel_pytree({name: value for name, (value, _) in given if name not in context.hyperpriors})
        own = cast(Sampler, self.var.sampler(context))

        def collapsed_at(values: dict[str, Array]) -> Sampler:
            return with_values(self.var, values).collapsed(context)

        def init(key: Array, data: PyTree) -> _State:
            return _State(own.init(key, data), jax.random.key_data(key))

        def sweep(key: Array, state: _State, data: PyTree) -> _State:
            return _State(own.sweep(key, state.var, data), jax.random.key_data(jax.random.fold_in(key, 0)))

        def record(scored: _State, data: PyTree) -> dict[str, Array]:
            state, key = scored.var, random.from_key_data(scored.words)

            def at(point: Array) -> dict[str, Array]:
                values = unravel(point)
                scales = {name: values.pop(name) for name in _stretching(state) if name in values}
                sampler = collapsed_at(values)
                held = _rebound(state, sampler.init(random.key(0), data))
                moved = _stretched(held, collapsed_at(scales).init(random.key(0), data))
                draws = sampler.record(sampler.sweep(key, moved, data), data)
                last = {MOVED[name]: draws[name][-1] for name in MOVED if name in draws and draws[name].ndim == 3}
                return {SCORE: sampler.log_prior(held, data) + sampler.log_likelihood(moved, data)} | last

            # One direction at a time: jacfwd would batch the LAPACK calls.
            slopes = jax.lax.map(lambda direction: jax.jvp(at, (start,), (direction,))[1], jnp.eye(len(start)))
            # The runner refuses a record that is not finite, so a derivative that does not exist gets a flag.
            flagged = {name: jnp.where(jnp.isfinite(each), each, _ABSENT) for name, each in slopes.items()}
            return own.record(collapsed_at({}).sweep(key, state, data), data) | flagged

        return Sampler(init, [sweep], record)


def _is_walk(node: object) -> bool:
    return {"path", "step_root", "scale"} <= set(getattr(node, "_fields", ()))


def _each(state: PyTree, fresh: PyTree, wanted: Callable[[Any], bool], change: Callable[[Any, Any], Any]) -> PyTree:
    return jax.tree.map(lambda own, new: change(own, new) if wanted(own) else own, state, fresh, is_leaf=wanted)


def _stretching(state: PyTree) -> list[str]:
    """The scales of plain random walks. A law of motion with a state of its own may not be one."""
    walks = [node for node in jax.tree.leaves(state, _is_walk) if _is_walk(node)]
    return ["k_s", "k_w", *["k_q"] * (not any(jax.tree.leaves(getattr(node, "drift", ())) for node in walks))]


def _rebound(state: PyTree, fresh: PyTree) -> PyTree:
    """A state holds copies of some fixed hyperparameters. They get the derivatives of those in a first state."""

    def change(own: HyperState, new: HyperState) -> HyperState:
        return own._replace(value=own.value + (new.value - jax.lax.stop_gradient(new.value)))

    return _each(state, fresh, lambda node: isinstance(node, HyperState), change)


def _stretched(state: PyTree, fresh: PyTree) -> PyTree:
    """Each walk stretched about its start, as its steps are in a first state."""

    def change(own: Any, new: Any) -> Any:
        sd = jnp.diagonal(new.step_root, axis1=-2, axis2=-1)
        growth = (sd - jax.lax.stop_gradient(sd)) / jnp.where(sd > 0, sd, 1.0)
        own = type(own)(*(_stretched(part, other) for part, other in zip(own, new, strict=True)))
        path = own.path + growth[..., None, :] * (own.path - own.path[..., :1, :])
        return own._replace(path=path, step_root=own.step_root + growth[..., None] * own.step_root)

    return _each(state, fresh, _is_walk, change)
