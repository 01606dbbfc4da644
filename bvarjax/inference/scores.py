"""A model's chain, run again with the score of each state: the slope of its log density in each hyperparameter.

The derivative of a posterior mean is the posterior covariance with that score, plus the mean derivative of the draws
themselves. A draw has a derivative of its own where its parameters are held in non-centred form, or drawn again from
the same random numbers.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from bvarjax.core.estimate import Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.shapes import Key, Params
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.core.types import ModelData, SamplerState
from bvarjax.inference.chains import plain_run
from bvarjax.numerics import random

SCORE, MOVED = "_score", {"coefs": "_moved_coefs", "cov": "_moved_cov"}
"""Draws over the elements of the hyperparameters that are not sampled, in the order of their names."""

_ADDED, _ABSENT = {SCORE, *MOVED.values()}, 1e300


def scored_draws(problem: Problem, model: Model, settings: Settings) -> dict[str, np.ndarray]:
    """The draws of `model`, with `SCORE`, and the derivatives of the last date's parameters under `MOVED`."""
    draws = plain_run(problem, _Scored(model), settings)
    return draws | {name: np.where(draws[name] == _ABSENT, np.nan, draws[name]) for name in draws.keys() & _ADDED}


class _ScoredState(NamedTuple):
    var: SamplerState
    words: Array  # of the key that draws what `Model.log_joint` integrates out


class _Scored(Model):
    """`var`, with more in its record."""

    var: Model

    def sampler(self, context: Context) -> Sampler:
        given = hyperparameters(self.var).items()
        start, unravel = ravel_pytree({name: value for name, (value, _) in given if name not in context.hyperpriors})
        own = cast(Sampler, self.var.sampler(context))

        def init(key: Key, data: ModelData) -> _ScoredState:
            return _ScoredState(own.init(key, data), jax.random.key_data(key))

        def sweep(key: Key, state: _ScoredState, data: ModelData) -> _ScoredState:
            return _ScoredState(own.sweep(key, state.var, data), jax.random.key_data(jax.random.fold_in(key, 0)))

        def record(state: _ScoredState, data: ModelData) -> Params:
            def joint(point: Array) -> tuple[Array, Params]:
                model = with_values(self.var, unravel(point))
                return model.log_joint(context, random.from_key_data(state.words), state.var, data)

            def at(point: Array) -> Params:
                density, moved = joint(point)
                return {SCORE: density} | {
                    MOVED[name]: each[-1] if each.ndim == 3 else each for name, each in moved.items()
                }

            # One direction at a time: jacfwd would batch the LAPACK calls.
            slopes = jax.lax.map(lambda direction: jax.jvp(at, (start,), (direction,))[1], jnp.eye(len(start)))
            # The runner refuses a record that is not finite, so a derivative that does not exist gets a flag.
            flagged = {name: jnp.where(jnp.isfinite(each), each, _ABSENT) for name, each in slopes.items()}
            redrawn = {name: each for name, each in joint(start)[1].items() if name == "coefs"}
            return own.record(state.var, data) | redrawn | flagged

        return Sampler(init, [sweep], record)
