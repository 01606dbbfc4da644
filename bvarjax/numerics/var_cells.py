"""A VAR as a density of the values in its table: what `banded` needs to draw those that are unknown."""

import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Columns, Design, lagged
from bvarjax.core.sampler import CurrentVAR
from bvarjax.core.types import Values
from bvarjax.numerics import banded
from bvarjax.numerics.banded import Cells


def design_of(table: Array, exog: Values, active: Values, lags: int, intercept: bool) -> Design:
    """The design of a complete table, with empty rows where there are no equations."""
    design, mask = lagged(table, lags, intercept, exog), active[lags:]
    return Design(design.y * mask[:, None], design.x * mask[:, None], mask, design.columns)


def table_of(design: Design) -> Array:
    """The series of a design, after the rows that it conditions on."""
    first = design.x[0, design.columns.lagged].reshape(design.columns.lags, -1)
    return jnp.concatenate([first[::-1], design.y])


def error_slopes(coefs: Array, columns: Columns) -> Array:
    """The effect of each variable, now and at each lag, on a date's errors: (T or 1, p + 1, n, n)."""
    size = columns.variables
    on_lags = coefs[:, columns.lagged].reshape(len(coefs), columns.lags, size, size)
    return jnp.concatenate([jnp.broadcast_to(jnp.eye(size), (len(coefs), 1, size, size)), -on_lags], axis=1)


def band_of_var(cells: Cells, var: CurrentVAR, columns: Columns, active: Values) -> Array:
    """The precision that a VAR's equations give the cells."""
    slopes, whitener, lags = error_slopes(var.coefs, columns), jnp.asarray(var.precision.whitener), columns.lags
    if len(slopes) == len(whitener) == 1:
        whitened = slopes[0] @ whitener[0].T
        return banded.band_of_products(cells, jnp.tensordot(whitened, whitened, (2, 2))[None], active)
    lag = jnp.arange(lags + 1)
    date = cells.date[:, None] + lag - lags
    own = slopes[jnp.clip(date, 0, len(slopes) - 1), lag, cells.series[:, None]]
    effects = jnp.sum(whitener[jnp.clip(date, 0, len(whitener) - 1)] * own[:, :, None], axis=-1)
    return banded.band_of_effects(cells, effects * cells.in_use(active, lags)[:, :, None])


def band_of_columns(cells: Cells, slopes: Array, whitener: Array, active: Values) -> Array:
    """The same for constant coefficients and a table in which most values are cells, where whole blocks are cheaper.

    `slopes` are the effects of the table's columns on a date's errors, (p + 1, columns, n).
    """
    lags, rows = len(slopes) - 1, len(active)
    if len(whitener) == 1:
        whitened = slopes @ whitener[0].T
        return banded.band_of_products(cells, jnp.tensordot(whitened, whitened, (2, 2))[None], active)
    dated = jnp.pad(whitener * active[lags:, None, None], ((lags, lags), (0, 0), (0, 0)))
    effects = jnp.tensordot(slopes, dated.T, 1)  # (p + 1, columns, shocks, dates), with the dates as the fast axis
    blocks = jnp.zeros(())
    for lag in range(lags + 1):
        later = effects[lag:, ..., lag : lag + rows]
        products = jnp.sum(later[0, :, None] * later[:, None], axis=3)
        blocks += jnp.pad(products, ((0, lag), (0, 0), (0, 0), (0, 0)))
    (others, apart), series = cells.neighbours(), jnp.asarray(cells.series)
    return blocks.at[apart, series[:, None], series[others], cells.date[:, None]].get(mode="fill", fill_value=0.0)
