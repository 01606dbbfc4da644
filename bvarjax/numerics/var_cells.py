"""A VAR as a density of the values in its table: what `banded` needs to draw those that are unknown."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def band_of_columns(places: Values, slopes: Array, whitener: Array, active: Values, prior: Array) -> Array:
    """The same for constant coefficients and a table in which most values are cells, where whole blocks are cheaper.

    A column's block is its precision with each column up to p dates earlier, (p + 1, columns, L).

    Args:
        places: From `places_in_blocks`.
        slopes: The effects of the table's columns on a date's errors, (p + 1, columns, n).
        whitener: Of the errors, (T or 1, n, n).
        active: (L,), one over the run of dates that have equations.
        prior: What to add to each column's block for its own date and the one before, (columns, 2, columns, L).
    """
    lags, rows = len(slopes) - 1, len(active)
    in_use = jnp.pad(active, (0, lags))
    if len(whitener) == 1:
        effects = (slopes @ whitener[0].T)[..., None]
    else:  # (p + 1, columns, shocks, dates), with the dates as the fast axis
        effects = jnp.tensordot(slopes, jnp.pad(whitener, ((lags, lags), (0, 0), (0, 0))).T, 1)

    def block(column: tuple[Array, Array]) -> Array:
        own, total = column[0], jnp.pad(column[1], ((0, lags - 1), (0, 0), (0, 0)))
        for lag in range(lags + 1):
            dates = slice(None) if len(whitener) == 1 else slice(lag, lag + rows)
            products = jnp.sum(own[lag, :, dates] * effects[lag:, ..., dates], axis=2) * in_use[lag : lag + rows]
            total += jnp.pad(products, ((0, lag), (0, 0), (0, 0)))
        return total

    # The loop makes XLA store the blocks. It would otherwise work out each element as it is read, without vectors.
    blocks = jnp.append(lax.map(block, (effects.swapaxes(0, 1), prior)), 0.0)
    return blocks.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def places_in_blocks(cells: Cells, columns: range, lags: int, rows: int) -> np.ndarray:
    """Where each element of the cells' band lies in the blocks of these columns, or else just beyond their end."""
    shape = len(columns), lags + 1, len(columns), rows
    others = np.arange(len(cells.date))[:, None] - np.arange(cells.ties.shape[1] + 1)
    date, column = cells.date[:, None], cells.series[:, None] - columns.start
    apart = date - cells.date[np.maximum(others, 0)]
    places = np.ravel_multi_index((column, apart, column[np.maximum(others, 0), 0], date), shape, mode="clip")
    return np.where((others >= 0) & (apart <= lags) & (date < rows), places, math.prod(shape))
