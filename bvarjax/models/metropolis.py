"""The one Metropolis step for sampled hyperparameters (Amir-Ahmadi, Matthes and Wang 2016)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.hyper import Hyperprior
from bvarjax.numerics import random

TARGET_ACCEPTANCE = 0.44


class Move(NamedTuple):
    """The outcome of a step."""

    value: Array
    log_step: Array  # the log proposal scale of each element, to pass to the next step
    extra: Any  # what `log_likelihood` returned beside its value, at the point reached


def metropolis(
    key: Array,
    value: Array,
    log_step: Array,
    log_likelihood: Callable[[Array], tuple[Array, Any]],
    hyperprior: Hyperprior,
    gain: Array,
    repeats: int = 1,
) -> Move:
    """Random-walk Metropolis on the real line that `hyperprior` maps to the value, one element at a time.

    Args:
        value: The current hyperparameter, a scalar or a vector.
        log_step: Its log proposal scales, in the same shape.
        log_likelihood: Every factor of the posterior that depends on the value, except its hyperprior,
            and any by-product worth keeping.
        gain: The rate at which the scales adapt. The step leaves the posterior invariant when it is zero.
        repeats: The number of passes over the elements.
    """
    size = jnp.size(value)
    normal_key, uniform_key = jax.random.split(key)
    normals = random.normal(normal_key, (repeats * size,))
    thresholds = jnp.log(random.uniform(uniform_key, (repeats * size,)))

    def evaluate(free: Array, value: Array) -> tuple[Array, ...]:
        density, extra = log_likelihood(value)
        return free, value, density + hyperprior.log_free(free).sum(), extra

    def step(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        current, log_step = carry
        chosen = (jnp.arange(size) == i % size).reshape(jnp.shape(value))
        free = current[0] + chosen * jnp.exp(log_step) * normals[i]
        proposed = evaluate(free, hyperprior.constrain(free))
        log_ratio = jnp.nan_to_num(proposed[2] - current[2], nan=-jnp.inf)
        log_step += chosen * gain * (jnp.exp(jnp.minimum(log_ratio, 0.0)) - TARGET_ACCEPTANCE)
        return jax.tree.map(
            lambda new, old: jnp.where(log_ratio > thresholds[i], new, old), proposed, current
        ), log_step

    start = evaluate(hyperprior.unconstrain(value), value)
    (_, value, _, extra), log_step = jax.lax.fori_loop(0, repeats * size, step, (start, log_step))
    return Move(value, log_step, extra)
