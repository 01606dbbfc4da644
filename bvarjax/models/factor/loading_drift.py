"""Loadings that follow random walks, equation (55) of Koop and Korobilis (2010).

A loading is its average over the sample plus a deviation. The averages are drawn, and normalised, as constant
loadings are. Each deviation is a random walk conditioned to sum to zero, whose steps have a standard deviation k
that all series share, one for each regressor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvarjax.core.hyper import Hyperprior
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import random, recursions


class Drift(NamedTuple):
    """The deviations on each of m regressors, and their k."""

    deviations: Array  # (m, L, N)
    scale: HyperState  # (m,)


class Factorised(NamedTuple):
    """The tridiagonal posterior precision U'U of N unconstrained walks. Each field is (L, N)."""

    root: Array  # the diagonal of U
    slope: Array  # of a deviation on the next date's
    mean: Array  # U times the mean
    constraint: Array  # U⁻ᵀ times the mask: the sum of the deviations, in the same coordinates


def factorise(scale: Array, precision: Array, score: Array, mask: Array) -> tuple[Array, Factorised]:
    """The log likelihood of k, and the posterior, from each date's likelihood score d - precision d² / 2."""

    def date(carried: Array, now: Array) -> tuple[Array, Array]:
        total = now + carried / (1 + scale**2 * carried[0])
        return total, total

    terms = jnp.stack([precision, score, jnp.broadcast_to(mask[:, None], score.shape)], axis=1)
    if recursions.in_parallel(precision):
        information = recursions.fractional(0.0, 1 + scale**2 * precision, precision, scale**2)
        kept = 1 / (1 + scale**2 * jnp.pad(information[:-1], ((1, 0), (0, 0))))
        totals = recursions.linear(jnp.zeros_like(terms[0]), terms, kept[:, None])
    else:
        totals = lax.scan(date, jnp.zeros_like(terms[0]), terms)[1]
    information, score, constraint = totals.swapaxes(0, 1)
    before_last = (jnp.arange(len(mask)) < len(mask) - 1)[:, None]
    pivot = information + before_last / scale**2
    root = jnp.sqrt(pivot)
    mean, constraint = score / root, constraint / root
    spread = jnp.sum(constraint**2, axis=0)
    fit = jnp.sum(mean**2, axis=0) - jnp.sum(mean * constraint, axis=0) ** 2 / spread
    log_det = jnp.sum(jnp.log(pivot * jnp.where(before_last, scale**2, 1.0)), axis=0) + jnp.log(spread)
    return jnp.sum(fit - log_det) / 2, Factorised(root, before_last / (scale**2 * pivot), mean, constraint)


def deviations_from_noise(noise: Array, posterior: Factorised) -> Array:
    """Turn standard normals (L, N) into deviations that sum to zero."""
    root, slope, mean, constraint = posterior
    free = mean + noise
    free -= constraint * jnp.sum(constraint * free, axis=0) / jnp.sum(constraint**2, axis=0)
    return recursions.linear(jnp.zeros_like(free[0]), free / root, slope, reverse=True)


def update_drift(
    key: Array,
    drift: Drift,
    residuals: Array,
    weights: Array,
    regressors: Array,
    mask: Array,
    hyperprior: Hyperprior | None,
    gain: Array | float,
) -> Drift:
    """For one regressor after another, move k with its deviations integrated out, then draw them.

    Args:
        residuals: (L, N), net of the present deviations.
        weights: (L, N), their precisions; zero where missing.
        regressors: (L, m).
    """

    def column(residuals: Array, inputs: tuple[Array, Drift, Array]) -> tuple[Array, Drift]:
        key, (deviations, scale), regressor = inputs
        scale_key, path_key = jax.random.split(key)
        residuals = residuals + deviations * regressor

        def posterior_at(value: Array) -> tuple[Array, Factorised]:
            return factorise(value, weights * regressor**2, weights * regressor * residuals, mask)

        scale, posterior = scale.moved(scale_key, posterior_at, hyperprior, gain)
        deviations = deviations_from_noise(random.normal(path_key, residuals.shape), posterior)
        return residuals - deviations * regressor, Drift(deviations, scale)

    return lax.scan(column, residuals, (jax.random.split(key, len(drift.deviations)), drift, regressors.T[:, :, None]))[
        1
    ]
