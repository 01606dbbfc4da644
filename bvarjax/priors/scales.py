"""What Minnesota-type priors read from the data, so that they mean the same in any units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError

PERSISTENT = 0.8
"""The AR(1) coefficient above which `own_lag_mean="auto"` centres a series on a random walk."""


class Scales(NamedTuple):
    """Summaries of each series on the estimation sample."""

    residual_var: Array  # s², the mean squared residual of an AR(lags) with intercept, (n,)
    persistent: Array  # 1.0 where the AR(1) coefficient exceeds PERSISTENT, (n,)
    initial_mean: Array  # the mean of the rows that the first date conditions on, (n,)
    exog_var: Array  # the variance of each exogenous regressor
    initial_exog: Array  # the exogenous regressors at the first date


def scales(design: Design) -> Scales:
    """Measure the scales. Traceable."""
    columns, mask = design.columns, design.mask[:, None]
    count = mask.sum()
    x, y = ((a - a.sum(axis=0) / count) * mask for a in (design.x, design.y))
    own_lags = x[:, columns.lagged].reshape(-1, columns.lags, columns.variables)

    def project_out(lag: Array, rows: Array) -> Array:
        """One Gram-Schmidt step, for all series at once."""
        pivot = rows[:, lag, None]
        norm = jnp.sum(pivot**2, axis=0)
        return rows - pivot * jnp.sum(pivot * rows, axis=0) / jnp.where(norm > 0, norm, 1.0)

    residuals = jax.lax.fori_loop(0, columns.lags, project_out, jnp.concatenate([own_lags, y[:, None]], 1))[:, -1]
    first = own_lags[:, 0]
    return Scales(
        residual_var=jnp.sum(residuals**2, axis=0) / count,
        persistent=(jnp.sum(first * y, axis=0) > PERSISTENT * jnp.sum(first**2, axis=0)).astype(y.dtype),
        initial_mean=design.x[0, columns.lagged].reshape(columns.lags, -1).mean(axis=0),
        exog_var=jnp.sum(x[:, columns.lagged.stop :] ** 2, axis=0) / count,
        initial_exog=design.x[0, columns.lagged.stop :],
    )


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
