"""The pieces of a stochastic-volatility step.

With e = exp(log_vol) * N(0, 1), log e² = 2 log_vol + log χ²(1). Omori, Chib, Shephard and Nakajima (2007,
Journal of Econometrics 140, 425-449) approximate log χ²(1) by a mixture of ten normals; given each
observation's component, the log volatilities are the state of a normal linear model.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bvarjax.core.shapes import BySeries, Dated, DatedScale, Key
from bvarjax.numerics import recursions
from bvarjax.numerics.random import normal, uniform

OFFSET = 1e-8
"""What is added to a squared shock before its logarithm is taken, as a share of a first guess at its variance."""

MIXTURE_WEIGHTS = np.array([0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115])
MIXTURE_MEANS = np.array([1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65])
MIXTURE_SDS = np.sqrt([0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342])


def _component_log_densities(x: Array) -> Array:
    """Log of weight times density, with the components on a new first axis."""
    weights, means, sds = (c.reshape(-1, *[1] * x.ndim) for c in (MIXTURE_WEIGHTS, MIXTURE_MEANS, MIXTURE_SDS))
    return np.log(weights / sds / np.sqrt(2 * np.pi)) - (x - means) ** 2 * (0.5 / sds**2)


@jax.jit
def mixture_log_density(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The mixture's approximation to the log density of log χ²(1), elementwise."""
    return jax.nn.logsumexp(_component_log_densities(x), axis=0)


@jax.jit
def draw_mixture(key: Key, log_square: Dated, log_vol: DatedScale) -> tuple[Dated, Dated]:
    """Draw each element's component and return its mean and standard deviation.

    Given the component, ``log_square ~ 2 * log_vol + N(mean, sd²)``, with ``log_square`` log(e² + offset).
    """
    log_densities = _component_log_densities(log_square - 2 * log_vol)
    # No component exceeds the widest by more than a factor of e^25, so dividing by that one cannot overflow.
    *cumulative, total = itertools.accumulate(jnp.exp(log_densities - log_densities[-1]))
    threshold = uniform(key, total.shape) * total
    component = sum(1 * (partial < threshold) for partial in cumulative)
    return jnp.asarray(MIXTURE_MEANS)[component], jnp.asarray(MIXTURE_SDS)[component]


class ScalarWalks(NamedTuple):
    """The laws of k independent scalar states; each field is a number or has shape (k,).

    ``state[0] ~ N(start_mean, start_sd²)`` and
    ``state[t] = mean + transition * (state[t - 1] - mean) + step_sd * N(0, 1)``.
    """

    start_mean: Float[Array, "#series"] | float
    start_sd: Float[Array, "#series"] | float
    step_sd: Float[Array, "#series"] | float
    transition: Float[Array, "#series"] | float = 1.0
    mean: Float[Array, "#series"] | float = 0.0


class ScalarFiltered(NamedTuple):
    """The result of ``filter_scalar_paths``. The last axis of every field runs over the series."""

    log_likelihood: BySeries
    means: Float[Array, "dates+1 series"]  # given the observations up to each date
    variances: Float[Array, "dates+1 series"]


def _predict(walks: ScalarWalks, mean: Array, variance: Array) -> tuple[Array, Array]:
    return walks.mean + walks.transition * (mean - walks.mean), walks.transition**2 * variance + walks.step_sd**2


@jax.jit
def filter_scalar_paths(walks: ScalarWalks, obs: Dated, design: Dated) -> ScalarFiltered:
    """Filter k series at once: ``obs[t] = design[t] * state[t] + N(0, 1)`` for t = 1..T, both (T, k).

    For log volatilities, ``obs = (log_square - mean) / sd`` and ``design = 2 / sd``. A missing observation is
    a zero in both. The log likelihoods omit the constant -log(2π)/2 per observation, and are differentiable.
    """

    def date(moments: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        value, loading = inputs
        mean, variance = _predict(walks, moments[0], moments[1])
        variance = variance / (1 + loading**2 * variance)
        moments = jnp.stack([mean + variance * loading * (value - loading * mean), variance])
        return moments, moments

    ones = jnp.ones(obs.shape[1:])
    start = jnp.stack([walks.start_mean * ones, walks.start_sd**2 * ones])
    if recursions.in_parallel(design):
        later = _moments_at_once(walks, start, obs, design)
    else:
        later = lax.scan(date, start, (obs, design))[1]
    moments = jnp.concatenate([start[None], later])
    means, variances = moments[:, 0], moments[:, 1]
    mean, variance = _predict(walks, means[:-1], variances[:-1])
    error_var = 1 + design**2 * variance
    log_likelihood = -jnp.sum(jnp.log(error_var) + (obs - design * mean) ** 2 / error_var, axis=0) / 2
    return ScalarFiltered(log_likelihood, means, variances)


def _moments_at_once(walks: ScalarWalks, start: Array, obs: Array, design: Array) -> Array:
    """The filter's means and variances. Each variance is a ratio in the one before, and each mean is then linear."""
    (drift, step_var), decay = _predict(walks, jnp.zeros(()), jnp.zeros(())), walks.transition**2
    kept = 1 / (1 + design**2 * step_var)
    variances = recursions.fractional(start[1], kept * decay, kept * step_var, kept * decay * design**2)
    kept = 1 / (1 + design**2 * (decay * jnp.concatenate([start[1:], variances[:-1]]) + step_var))
    means = recursions.linear(start[0], kept * drift + variances * design * obs, kept * walks.transition)
    return jnp.stack([means, variances], axis=1)


@jax.jit
def draw_scalar_paths(
    key: Key, walks: ScalarWalks, obs: Dated, design: Dated, filtered: ScalarFiltered | None = None
) -> Float[Array, "dates+1 series"]:
    """Draw the states of dates 0..T, shape (T + 1, k), backwards from the last (Carter and Kohn 1994).

    Pass ``filtered``, from ``filter_scalar_paths`` on the same arguments, to save filtering again.
    """
    _, means, variances = filtered or filter_scalar_paths(walks, obs, design)
    noise = normal(key, means.shape)
    next_mean, next_var = _predict(walks, means[:-1], variances[:-1])
    informative = next_var > 0
    ratio = jnp.where(informative, variances[:-1] / jnp.where(informative, next_var, 1), 0)
    slopes = walks.transition * ratio
    sds = jnp.sqrt(jnp.where(informative, ratio * walks.step_sd**2, variances[:-1]))
    intercepts = means[:-1] - slopes * next_mean + sds * noise[:-1]
    last = means[-1] + jnp.sqrt(variances[-1]) * noise[-1]
    return jnp.concatenate([recursions.linear(last, intercepts, slopes, reverse=True), last[None]])
