"""The integrand of the marginal likelihood of incomplete data.

Given the missing values the coefficients integrate out, and given the coefficients the missing values do. A few
missing values are therefore unknowns beside the VAR's own. Many are integrated out, and so are any under tails,
where a value and its outlier's scale could only move together.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.model import Model
from bvarjax.core.trace import Record, Trace
from bvarjax.core.types import PyTree
from bvarjax.evidence import unknowns, whole_var
from bvarjax.evidence.whole_var import WholeVAR
from bvarjax.models.bvar import gibbs, given_scale
from bvarjax.models.bvar.closed_form import _ClosedFormVAR
from bvarjax.models.bvar.rows import Rows
from bvarjax.models.bvar.scaled import _ScaledVAR
from bvarjax.models.missing.block import Gaps
from bvarjax.models.missing.reduced import DRAWS
from bvarjax.numerics import banded
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.volatility.with_tails import _WithTails

FEW_CELLS = 64
_MANY = f"tails or more than {FEW_CELLS} unobserved values"


def incomplete(var: Model, data: PyTree, gaps: Gaps, start: Array, lags: int, intercept: bool, trace: Trace) -> None:
    """Add the density of what is observed after the first `lags` rows, given what is observed in them."""
    if len(start) <= FEW_CELLS and not _has_tails(var):
        values = _unknown_cells(gaps, trace)
        var.integrand(var.with_design(data, gaps.design(values, lags, intercept)), trace)
    else:
        stand_in = gaps.design(start, lags, intercept)
        whole_var.check_size(stand_in, _MANY)
        whole = _declared(var, data, stand_in, trace)
        values, log_volume = _peak(gaps.conditionals(whole.current, lags, intercept))
        trace.add(whole.log_likelihood(gaps.design(values, lags, intercept)) + log_volume)
    trace.add(gaps.log_initial(values, lags) + _log_jacobian(gaps) - _log_first_sums(gaps, lags))


def _has_tails(var: Model) -> bool:
    return getattr(var, "tails", None) is not None or isinstance(getattr(var, "volatility", None), _WithTails)


def _peak(laws: banded.Conditionals) -> tuple[Array, Array]:
    """The cells' mean, and the log of the integral of their density over its value there. The slope there is zero."""
    mean = jax.lax.stop_gradient(laws).from_noise(jnp.zeros_like(laws.sd))
    return mean, jnp.sum((laws.sd > 0) * (jnp.log(jnp.where(laws.sd > 0, laws.sd, 1.0)) + LOG_ROOT_TWO_PI))


def _log_jacobian(gaps: Gaps) -> Array:
    """From a density of the tied cells to one of the sums that are observed."""
    own = gaps.cells.sums[:, 0]
    return -jnp.log(jnp.where(own != 0, jnp.abs(own), 1.0)).sum()


def _independent(gaps: Gaps) -> banded.Conditionals:
    """The cells' law if each had the prior of the first rows."""
    mean, sd = (jnp.asarray(each) for each in gaps.initial)
    band = jnp.pad(sd[gaps.cells.series, None] ** -2, ((0, 0), (0, gaps.cells.ties.shape[1])))
    return banded.conditionals(gaps.cells, gaps.table, band, lambda table: -jnp.sum(((table - mean) / sd) ** 2) / 2)


def _unknown_cells(gaps: Gaps, trace: Trace) -> Array:
    """Declare the free cells, and return them with the tied ones."""
    laws = _independent(gaps)

    def read(record: Record) -> Array:
        values = jnp.pad(record[DRAWS], (0, len(laws.sd) - len(record[DRAWS])))
        earlier = values[gaps.cells.neighbours()[0][:, 1:]]
        return values - laws.mean - jnp.sum(laws.slopes * earlier, axis=1)

    return laws._replace(sd=1.0 * (laws.sd > 0)).from_noise(unknowns.some(trace, DRAWS, laws.sd > 0, read))


def _log_first_sums(gaps: Gaps, lags: int) -> Array:
    """The log prior density of the sums that are observed in the first rows, on which the VAR conditions."""
    cells = jax.tree.map(lambda leaf: leaf[: lags * gaps.table.shape[1]], gaps.cells)
    first = cells.date < lags
    own = cells._replace(tied=cells.tied | ~first, sums=cells.sums * first[:, None], ties=cells.ties * first[:, None])
    early = gaps._replace(cells=own, table=gaps.table[:lags])
    values, log_volume = _peak(_independent(early))
    return early.log_initial(values, lags) + log_volume + _log_jacobian(early)


@functools.singledispatch
def _declared(var: Model, data: PyTree, stand_in: Design, trace: Trace) -> WholeVAR:
    """Declare all of the VAR's parameters."""
    reason = "neither those values nor the coefficients' paths can be sampled reliably. Use bv.BVAR."
    unknowns.refuse(f"{_MANY} in an incomplete {type(var).__name__}", reason)


@_declared.register
def _gibbs(var: gibbs._GibbsVAR, data: gibbs.Data, stand_in: Design, trace: Trace) -> WholeVAR:
    return whole_var.conditionally_normal_var(var.prior, var.volatility, stand_in, data.calibration, trace)


@_declared.register
def _closed(var: _ClosedFormVAR, data: Rows, stand_in: Design, trace: Trace) -> WholeVAR:
    return _scaled(_ScaledVAR(var, None, None), given_scale.Data(stand_in, data), stand_in, trace)


@_declared.register
def _scaled(var: _ScaledVAR, data: given_scale.Data, stand_in: Design, trace: Trace) -> WholeVAR:
    closed, scale, level = var.declared(data, trace)
    whole = whole_var.closed_form_var(closed.prior, data.rows.early, stand_in, level, trace)
    return whole._replace(errors=whole.errors.scaled(scale))
