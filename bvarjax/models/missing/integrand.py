"""The integrand of the marginal likelihood of incomplete data.

Given the missing values the coefficients integrate out, and given the coefficients the missing values do. A few
missing values are therefore unknowns beside the VAR's own. Many are integrated out, and so are any under tails,
where a value and its outlier's scale could only move together.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.sampler import CurrentVAR
from bvarjax.core.shapes import Params, Scalar
from bvarjax.models.missing.block import Gaps
from bvarjax.models.missing.reduced import DRAWS
from bvarjax.models.var.assembler import _AssembledVAR
from bvarjax.models.var.slots import Data
from bvarjax.numerics import banded
from bvarjax.numerics.distributions import free_where

FEW_CELLS = 64
_MANY = f"tails or more than {FEW_CELLS} unobserved values"


def incomplete(var: _AssembledVAR, data: Data, gaps: Gaps, start: Array, trace: Coordinates) -> None:
    """Add the density of what is observed after the first `lags` rows, given what is observed in them."""
    lags, intercept = var.lags, var.intercept
    if var.mean is not None:
        var.integrand_with_mean(data, gaps, trace)
    elif len(start) <= FEW_CELLS and var.errors.tails is None:
        values = _unknown_cells(gaps, trace)
        var.integrand(var.with_design(data, gaps.design(values, lags, intercept)), trace)
        trace.add(log_of_first_rows(gaps, values, lags))
    else:
        current = var.as_unknowns(data._replace(design=gaps.design(start, lags, intercept)), trace, _MANY)
        trace.add(log_observed(current, gaps, lags, intercept))


def log_observed(var: CurrentVAR, gaps: Gaps, lags: int, intercept: bool) -> Scalar:
    """That density given the VAR, with all the cells integrated out."""
    values, log_volume = gaps.conditionals(var, lags, intercept).peak()
    return var.log_likelihood(gaps.design(values, lags, intercept)) + log_volume + log_of_first_rows(gaps, values, lags)


def log_of_first_rows(gaps: Gaps, values: Array, lags: int) -> Scalar:
    """The rest of that density: the prior of the cells in the first rows, and the Jacobian of the sums."""
    return gaps.log_initial(values, lags) + _log_jacobian(gaps) - _log_first_sums(gaps, lags)


def _log_jacobian(gaps: Gaps) -> Array:
    """From a density of the tied cells to one of the sums that are observed."""
    own = gaps.cells.sums[:, 0]
    return -jnp.log(jnp.where(own != 0, jnp.abs(own), 1.0)).sum()


def _independent(gaps: Gaps) -> banded.Conditionals:
    """The cells' law if each had the prior of the first rows."""
    mean, sd = (jnp.asarray(each) for each in gaps.initial)
    band = jnp.pad(sd[gaps.cells.series, None] ** -2, ((0, 0), (0, gaps.cells.ties.shape[1])))
    return banded.conditionals(gaps.cells, gaps.table, band, lambda table: -jnp.sum(((table - mean) / sd) ** 2) / 2)


def _unknown_cells(gaps: Gaps, trace: Coordinates) -> Array:
    """Declare the free cells, and return them with the tied ones."""
    laws = _independent(gaps)

    def read(record: Params) -> Array:
        values = jnp.pad(record[DRAWS], (0, len(laws.sd) - len(record[DRAWS])))
        earlier = values[gaps.cells.neighbours()[0][:, 1:]]
        return values - laws.mean - jnp.sum(laws.slopes * earlier, axis=1)

    return laws._replace(sd=1.0 * (laws.sd > 0)).from_noise(free_where(trace, DRAWS, laws.sd > 0, read))


def _log_first_sums(gaps: Gaps, lags: int) -> Array:
    """The log prior density of the sums that are observed in the first rows, on which the VAR conditions."""
    cells = jax.tree.map(lambda leaf: leaf[: lags * gaps.table.shape[1]], gaps.cells)
    first = cells.date < lags
    own = cells._replace(tied=cells.tied | ~first, sums=cells.sums * first[:, None], ties=cells.ties * first[:, None])
    early = gaps._replace(cells=own, table=gaps.table[:lags])
    values, log_volume = _independent(early).peak()
    return early.log_initial(values, lags) + log_volume + _log_jacobian(early)
