"""The general normal linear state-space model: likelihood, moments and draws of the states.

Observations are taken in one scalar at a time (Koopman and Durbin 2000, Journal of Time Series Analysis 21,
281-296). No matrix is inverted, so every covariance may be singular, and with ``obs_var`` the work grows
linearly with the number of series. ``bvarjax.statespace`` checks the inputs; nothing here does.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvarjax.core.types import Values
from bvarjax.numerics.random import normal

_ROUNDING = 1e-13  # A variance this small, relative to the terms that cancelled in it, is zero.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A normal linear state-space model for n series and m states (Koop and Korobilis 2010, (28)-(29)).

        y[t]         = obs_intercept + regressors @ coefs + design @ state[t] + N(0, obs_cov)
        state[t + 1] = state_intercept + transition @ state[t] + N(0, state_cov)
        state[0]     ~ N(start_mean, start_cov)

    Every array but ``start_mean``, ``start_cov`` and ``coefs`` may have a leading axis of T dates.
    Covariances may be singular.

    Args:
        design: (n, m), Z.
        obs_cov: (n, n), Σ. Give either this or ``obs_var``.
        obs_var: (n,), the variances of independent errors. Much faster with many series.
        state_cov: (m, m), Q.
        start_mean: (m,), the mean of the state at the first date, before that date is observed.
        start_cov: (m, m), its covariance.
        transition: (m, m), Π. The default is the identity: a random walk.
        obs_intercept: (n,).
        state_intercept: (m,).
        regressors: (n, k), W.
        coefs: (k,), δ, the constant coefficients of ``regressors``.

    Examples:
        >>> model = bv.statespace.Model(
        ...     design=np.ones((1, 1)), obs_var=np.ones(1), state_cov=np.eye(1),
        ...     start_mean=np.zeros(1), start_cov=np.eye(1)
        ... )
    """

    design: Any
    obs_cov: Values | None = None
    obs_var: Any = None
    state_cov: Any
    start_mean: Any
    start_cov: Any
    transition: Values | None = None
    obs_intercept: Values | None = None
    state_intercept: Values | None = None
    regressors: Any = None
    coefs: Any = None


class Moments(NamedTuple):
    """The normal distribution of the state at each date.

    Args:
        mean: (T, m).
        cov: (T, m, m).

    Examples:
        >>> model = bv.statespace.Model(
        ...     design=np.ones((1, 1)), obs_var=np.ones(1), state_cov=np.eye(1),
        ...     start_mean=np.zeros(1), start_cov=np.eye(1)
        ... )
        >>> with jax.enable_x64():
        ...     mean, cov = bv.statespace.smooth_states(model, np.array([0.3, 1.2]))
        >>> cov.shape
        (2, 1, 1)
    """

    mean: Array  # (T, m)
    cov: Array  # (T, m, m)


class _System(NamedTuple):
    """The model date by date, with independent observation errors and a blank row for each missing value."""

    obs: Array
    design: Array
    obs_var: Array
    transition: Array
    state_intercept: Array
    state_cov: Array


class _Gains(NamedTuple):
    """What the filter computes without looking at the observed values."""

    predicted_cov: Array  # (T, m, m)
    filtered_cov: Array  # (T, m, m)
    gain: Array  # (T, n, m)
    precision: Array  # (T, n), of each forecast error; zero if the past determines the observation.


def _symmetric(cov: Array) -> Array:
    return (cov + cov.mT) / 2


def _eliminate(cov: Array, right: Array) -> tuple[Array, Array, Array]:
    """L, d and inv(L) @ right for semidefinite ``cov = L diag(d) L'``, with L unit lower triangular."""
    index = jnp.arange(cov.shape[-1])

    def column(rest: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        pivot = rest[0][..., j, j]
        zero = (pivot <= _ROUNDING * cov[..., j, j]) & (pivot >= -math.sqrt(_ROUNDING) * cov[..., j, j])
        below = jnp.where((index > j) & ~zero[..., None], rest[0][..., j] / jnp.where(zero, 1, pivot)[..., None], 0)
        reduced, solved = (x - below[..., None] * x[..., j, None, :] for x in rest)
        return (reduced, solved), (below + (index == j), jnp.where(zero, 0, pivot))

    (_, solved), (columns, pivots) = lax.scan(column, (_symmetric(cov), right), index)
    return jnp.moveaxis(columns, 0, -1), jnp.moveaxis(pivots, 0, -1), solved


def _sd(variance: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def _correlate(cov: Array, noise: Array) -> Array:
    """Turn standard normal vectors into N(0, cov)."""
    lower, pivots, _ = _eliminate(cov, cov[..., :0])
    return jnp.einsum("...ij,...j->...i", lower, _sd(pivots) * noise)


def _system(model: Model, y: Array) -> _System:
    (dates, series), size = y.shape, model.start_mean.shape[0]
    seen = ~jnp.isnan(y)
    if model.obs_intercept is not None:
        y = y - model.obs_intercept
    if model.regressors is not None:
        y = y - jnp.where(seen[..., None], model.regressors, 0) @ model.coefs
    obs, design = jnp.where(seen, y, 0), jnp.where(seen[..., None], model.design, 0)
    if model.obs_cov is None:
        obs_var = jnp.where(seen, model.obs_var, 1)
    else:
        obs_cov = jnp.where(seen[:, :, None] & seen[:, None], model.obs_cov, jnp.eye(series))
        lower, obs_var, solved = _eliminate(obs_cov, jnp.concatenate([obs[..., None], design], axis=-1))
        # A series that sums others leaves a row of rounding errors, which must not pass for exact data.
        cancelled = solved**2 <= _ROUNDING * lower**2 @ solved**2
        redundant = (obs_var == 0) & cancelled[..., 1:].all(axis=-1)
        obs = jnp.where(redundant & cancelled[..., 0], 0, solved[..., 0])
        design = jnp.where(redundant[..., None], 0, solved[..., 1:])
    return _System(
        obs,
        design,
        jnp.where(obs_var < 0, jnp.nan, obs_var),
        jnp.broadcast_to(jnp.eye(size) if model.transition is None else model.transition, (dates, size, size)),
        jnp.broadcast_to(0.0 if model.state_intercept is None else model.state_intercept, (dates, size)),
        jnp.broadcast_to(model.state_cov, (dates, size, size)),
    )


def _gains(system: _System, start_cov: Array) -> _Gains:
    def date(predicted: Array, now: _System) -> tuple[Array, _Gains]:
        def observe(cov: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
            row, obs_var, negligible = inputs
            cross = cov @ row
            variance = row @ cross + obs_var
            known = (obs_var == 0) & (jnp.abs(variance) <= negligible)
            precision = jnp.where(known, 0, 1 / jnp.where(known, 1, variance))
            return cov - jnp.outer(cross, cross) * precision, (cross * precision, precision)

        negligible = _ROUNDING * now.design**2 @ jnp.abs(jnp.diag(predicted))
        filtered, (gain, precision) = lax.scan(observe, predicted, (now.design, now.obs_var, negligible))
        following = _symmetric(now.transition @ filtered @ now.transition.T + now.state_cov)
        return following, _Gains(predicted, filtered, gain, precision)

    return lax.scan(date, _symmetric(start_cov), system)[1]


def _forward(system: _System, gains: _Gains, start_mean: Array) -> tuple[Array, Array, Array]:
    """Predicted means, filtered means and forecast errors."""

    def observe(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        value, row, gain = inputs
        error = value - row @ mean
        return mean + gain * error, error

    def date(predicted: Array, inputs: tuple[_System, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        now, gain = inputs
        filtered, errors = lax.scan(observe, predicted, (now.obs, now.design, gain))
        return now.state_intercept + now.transition @ filtered, (predicted, filtered, errors)

    return lax.scan(date, start_mean, (system, gains.gain))[1]


def _smoothed_mean(system: _System, gains: _Gains, start_mean: Array) -> Array:
    predicted, _, errors = _forward(system, gains, start_mean)

    def observe(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        weighted_error, row, gain = inputs
        return score + row * (weighted_error - gain @ score), None

    def date(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        score, _ = lax.scan(observe, score @ inputs[0], inputs[1:], reverse=True)
        return score, score

    inputs = system.transition, errors * gains.precision, system.design, gains.gain
    _, scores = lax.scan(date, jnp.zeros_like(start_mean), inputs, reverse=True)
    return predicted + jnp.einsum("tij,tj->ti", gains.predicted_cov, scores)


def _smoothed_cov(system: _System, gains: _Gains) -> Array:
    def observe(information: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        precision, row, gain = inputs
        information = information - jnp.outer(information @ gain, row)
        return information + jnp.outer(row, precision * row - gain @ information), None

    def date(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, filtered = inputs[:2]
        later = transition.T @ later @ transition
        return lax.scan(observe, later, inputs[2:], reverse=True)[0], filtered - filtered @ later @ filtered

    inputs = system.transition, gains.filtered_cov, gains.precision, system.design, gains.gain
    return _symmetric(lax.scan(date, jnp.zeros_like(gains.filtered_cov[0]), inputs, reverse=True)[1])


@jax.jit
def log_likelihood(model: Model, y: Array) -> Array:
    """The log density of the values in ``y`` (T, n) that are not NaN, with the states integrated out."""
    system = _system(model, y)
    gains = _gains(system, model.start_cov)
    predicted, _, errors = _forward(system, gains, model.start_mean)
    known = gains.precision == 0
    terms = jnp.log(jnp.where(known, 1, gains.precision) / (2 * math.pi)) - errors**2 * gains.precision
    # An observation that the past determines adds nothing if it is as foreseen, and is impossible otherwise.
    magnitude = system.obs**2 + y**2 + jnp.sum((system.design * predicted[:, None]) ** 2, axis=-1)
    terms = jnp.where(known, jnp.where(errors**2 <= _ROUNDING * magnitude, 0, -jnp.inf), terms)
    return jnp.sum(jnp.where(jnp.isnan(y), 0, terms)) / 2


@jax.jit
def filter_states(model: Model, y: Array) -> Moments:
    """The moments of each date's state given the observations up to and including that date."""
    system = _system(model, y)
    gains = _gains(system, model.start_cov)
    return Moments(_forward(system, gains, model.start_mean)[1], gains.filtered_cov)


@jax.jit
def smooth_states(model: Model, y: Array) -> Moments:
    """The moments of each date's state given all observations."""
    system = _system(model, y)
    gains = _gains(system, model.start_cov)
    return Moments(_smoothed_mean(system, gains, model.start_mean), _smoothed_cov(system, gains))


@partial(jax.jit, static_argnames="shape")
def sample_states(key: Array, model: Model, y: Array, shape: tuple[int, ...] = ()) -> Array:
    """Independent draws ``(*shape, T, m)`` of the whole path given all observations."""
    draw = partial(_path_from_noise, model=model, y=y)
    for _ in shape:
        draw = jax.vmap(draw)
    return draw(normal(key, (*shape, len(y), len(model.start_mean) + y.shape[1])))


def _path_from_noise(noise: Array, model: Model, y: Array) -> Array:
    """Durbin and Koopman (2002): simulate without means, add the smoothed mean of what that leaves."""
    system, size = _system(model, y), len(model.start_mean)
    start = _correlate(model.start_cov, noise[-1, :size])  # The last date has no step that needs this row.
    steps = _correlate(model.state_cov, noise[:, :size])
    _, path = lax.scan(lambda state, x: (x[0] @ state + x[1], state), start, (system.transition, steps))
    simulated = jnp.sum(system.design * path[:, None], axis=-1) + _sd(system.obs_var) * noise[:, size:]
    gains = _gains(system, model.start_cov)
    return path + _smoothed_mean(system._replace(obs=system.obs - simulated), gains, model.start_mean)
