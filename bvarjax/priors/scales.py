"""What Minnesota-type priors read from the data, so that they mean the same in any units."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Columns, Design, Labels
from bvarjax.core.errors import ModelError

T = TypeVar("T")

PERSISTENT = 0.8
"""The AR(1) coefficient above which `own_lag_mean="auto"` centres a series on a random walk."""

STATIONARY = 0.9
"""What it gives such a series where the VAR must revert to a mean, which a random walk does not."""

_CONSTANT, _DEPENDENT = 1e-26, 1e-14  # Shares of a sum of squares that are only rounding.


class Scales(NamedTuple):
    """Summaries of each series on the estimation sample."""

    residual_var: Array  # s², the mean squared residual of an AR(lags) with intercept and exogenous regressors, (n,)
    persistent: Array  # 1.0 where the AR(1) coefficient, given those regressors, exceeds PERSISTENT, (n,)
    initial_mean: Array  # the mean of the rows that the first date conditions on, (n,)
    exog_var: Array  # the variance of each exogenous regressor, or its square if it is constant
    initial_exog: Array  # the exogenous regressors at the first date


def scales(design: Design) -> Scales:
    """Measure the scales. Traceable."""
    if design.own_lags is not None:
        return _observed_scales(design)
    columns, mask = design.columns, design.mask[:, None]
    count = mask.sum()
    x, y = ((a - a.sum(axis=0) / count) * mask for a in (design.x, design.y))
    own_lags, fitted = x[:, columns.lagged], jnp.zeros(())
    if columns.exog:
        basis = exog_basis(design, intercept=True)
        # Regressors that would leave the autoregression too few dates say nothing of the errors' size.
        basis = basis * (count - jnp.sum(basis**2) > columns.lags + 2.5)
        own_lags, y = (a - basis @ (basis.T @ a) for a in (own_lags, y))
        fitted = jnp.sum(basis**2)  # Their rank. Each takes a date's worth of residual: an impulse dummy, that date's.
    own_lags = own_lags.reshape(-1, columns.lags, columns.variables)

    def project_out(lag: Array, rows: Array) -> Array:
        """One Gram-Schmidt step, for all series at once."""
        pivot = rows[:, lag, None]
        norm = jnp.sum(pivot**2, axis=0)
        return rows - pivot * jnp.sum(pivot * rows, axis=0) / jnp.where(norm > 0, norm, 1.0)

    residuals = jax.lax.fori_loop(0, columns.lags, project_out, jnp.concatenate([own_lags, y[:, None]], 1))[:, -1]
    first = own_lags[:, 0]
    return Scales(
        residual_var=jnp.sum(residuals**2, axis=0) / (count - fitted),
        persistent=(jnp.sum(first * y, axis=0) > PERSISTENT * jnp.sum(first**2, axis=0)).astype(y.dtype),
        initial_mean=design.x[0, columns.lagged].reshape(columns.lags, -1).mean(axis=0),
        exog_var=_exog_var(design.x[:, columns.lagged.stop :], x[:, columns.lagged.stop :]) / count,
        initial_exog=design.x[0, columns.lagged.stop :],
    )


def stationary(calibration: T) -> T:
    """A prior's calibration, in which `own_lag_mean="auto"` stands for `STATIONARY` and not for one."""

    def damped(node: Any) -> Any:
        return node._replace(persistent=STATIONARY * node.persistent) if isinstance(node, Scales) else node

    return jax.tree.map(damped, calibration, is_leaf=lambda node: isinstance(node, Scales))


def _observed_scales(design: Design) -> Scales:
    """The scales of incomplete data, in which each series has its own autoregression on its own dates."""
    exog = design.x[:, design.columns.lagged.stop :]

    def of_series(rows: Array) -> Scales:
        mask = rows[:, 0] * design.mask
        y, x = jnp.split(jnp.hstack([rows[:, 1:], exog]) * mask[:, None], [1], axis=1)
        return scales(Design(y, x, mask, Columns(1, rows.shape[1] - 2, False, exog.shape[1])))

    own, completed = jax.vmap(of_series, 2)(design.own_lags), scales(dataclasses.replace(design, own_lags=None))
    # A series that is not observed in this stretch of the sample, such as before a pandemic, has only its stand-in.
    enough = design.mask @ design.own_lags[:, 0] > jnp.sum(jnp.any(design.own_lags[:, 1:] != 0, axis=0), axis=0)
    return completed._replace(
        residual_var=jnp.where(enough, own.residual_var[:, 0], completed.residual_var),
        persistent=jnp.where(enough, own.persistent[:, 0], completed.persistent),
    )


def _exog_var(raw: Array, centred: Array) -> Array:
    """Sums of squares about the mean, or about zero for a regressor that stands in for the intercept."""
    about_mean, about_zero = jnp.sum(centred**2, axis=0), jnp.sum(raw**2, axis=0)
    return jnp.where(about_mean > _CONSTANT * about_zero, about_mean, about_zero)


def exog_basis(design: Design, intercept: bool) -> Array:
    """Orthonormal columns that span what the exogenous regressors add to the intercept, (T, regressors). Traceable.

    A regressor that adds nothing to those before it has a column of zeros.
    """
    raw = jnp.asarray(design.x[:, design.columns.lagged.stop :])
    exog = (raw - intercept * raw.sum(axis=0) / design.mask.sum()) * design.mask[:, None]
    least = jnp.maximum(_DEPENDENT * jnp.sum(exog**2, axis=0), _CONSTANT * jnp.sum(raw**2, axis=0))

    def add(place: Array, basis: Array) -> Array:
        column = exog[:, place]
        for _ in range(2):  # One pass of Gram-Schmidt leaves nearly collinear columns short of orthogonal.
            column = column - basis @ (column @ basis)
        new = column @ column > least[place]
        return basis.at[:, place].set(new * column / jnp.sqrt(jnp.where(new, column @ column, 1.0)))

    return jax.lax.fori_loop(0, design.columns.exog, add, jnp.zeros_like(exog))


def check_own_lag_mean(value: object) -> None:
    """Check a prior's `own_lag_mean` argument."""
    if isinstance(value, str) and value != "auto":
        raise ModelError(f"own_lag_mean must be 'auto', a number or a mapping by variable; got {value!r}.")


def bind_own_lag_mean(value: object, labels: Labels) -> Any:
    """`own_lag_mean` as one number per variable, NaN where it is to be automatic."""
    return labels.by_variable("own_lag_mean", jnp.nan if isinstance(value, str) else value, default=jnp.nan)


def own_lag_mean(bound: Any, measured: Scales) -> Array:
    """The prior mean of each variable's own first lag, with the automatic ones filled in."""
    return jnp.where(jnp.isnan(bound), measured.persistent, bound)
