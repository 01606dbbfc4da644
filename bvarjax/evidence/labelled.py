"""The unknowns of the volatilities whose shocks have no order or sign of their own.

The likelihood is the same in each of 2ⁿ n! modes, and an importance density covers one. So the prior is summed over
them all, and `log_share` divides the space among them.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor
from bvarjax.core.late import dist
from bvarjax.core.trace import Record, Trace
from bvarjax.evidence import unknowns
from bvarjax.evidence.errors import FIXED, Whitening, whitening
from bvarjax.numerics import linalg
from bvarjax.volatility.factor import Factor
from bvarjax.volatility.order_invariant import OrderInvariant, _owners
from bvarjax.volatility.stationary import HYPERPARAMETERS, units_of


def _unit_rows(rows: Array) -> Array:
    return rows / jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True) + 1e-300)


def _matched(record: Record, cosines: Array, before: int) -> Record:
    """The draw with its "rows" in the order and signs of the centre's. They belong to the paths after `before`."""
    order = _owners(cosines)
    signs = jnp.where(jnp.diag(cosines[order]) < 0, -1.0, 1.0)
    every = jnp.concatenate([jnp.arange(before), before + order])
    names = [name for name in ("log_vol", "log_vol_mean", *HYPERPARAMETERS) if name in record]
    return {"rows": signs[:, None] * record["rows"][order]} | {name: record[name][..., every] for name in names}


def _check_count(part: object, count: int) -> None:
    if count > unknowns.MOST_LABELS:
        reason = f"the sum over the labels of {count} shocks is too long. It is limited to {unknowns.MOST_LABELS}."
        unknowns.refuse(f"bv.volatility.{type(part).__name__}()", reason)


@whitening.register
def order_invariant(volatility: OrderInvariant, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    """The unknown rows are those of B divided by each shock's typical volatility."""
    units, size = units_of(volatility.units, anchor), len(anchor.cov)
    _check_count(volatility, size)

    def unlabelled(record: Record) -> Record:
        rows = record["relations"] * units * jnp.exp(-record["log_vol"].mean(axis=0))[:, None]
        return {"rows": rows, "log_vol": record["log_vol"] - record["log_vol_mean"]}

    def cosines(rows: Array) -> Array:
        return _unit_rows(rows @ jnp.linalg.inv(jnp.where(jnp.any(centre), centre, jnp.eye(size))))

    trace.revise(unlabelled)
    centre = trace.centre("rows", (size, size))
    trace.revise(lambda record: _matched(record, cosines(record["rows"]), 0))
    level = unknowns.levels(trace, lambda record: record["log_vol"])
    rows = trace.free("rows", lambda r: r["rows"] * jnp.exp(r["log_vol"].mean(axis=0) - level)[:, None])
    process = trace.resolved(volatility).process(size, FIXED)
    gaps = unknowns.log_vols(trace, process, dates, level)
    unknowns.tie(trace, gaps)

    actual, var = rows * jnp.exp(level)[:, None], volatility.relation_var
    trace.add(
        dist.Normal(0.0, jnp.sqrt(var)).log_prob(actual).sum()
        - size / (2 * var)
        + unknowns.log_signed_sum(actual / var)
    )
    trace.add(size * level.sum() + unknowns.log_share(cosines(rows)))
    log_det = dates * (jnp.linalg.slogdet(rows)[1] - jnp.log(units).sum()) - gaps.sum()
    return Whitening(jnp.exp(-gaps)[:, :, None] * (rows / units), log_det)


@whitening.register
def factor(volatility: Factor, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    """The factors are integrated out."""
    units, size, count = units_of(volatility.units, anchor), len(anchor.cov), volatility.factors
    log_units = jnp.pad(jnp.log(units), (0, count))
    trace.revise(lambda record: {name: record[name] - log_units for name in ("log_vol", "log_vol_mean")})
    trace.revise(lambda record: {"rows": record["error_loadings"].T / units})
    if volatility.triangular:
        mean, sd = volatility.loading_prior(size)
        loadings, level = unknowns.normals(trace, "loadings", mean, sd, lambda r: r["rows"].T), jnp.zeros(count)
    else:
        loadings, level = _free_loadings(volatility, trace, size)
    process = trace.resolved(volatility).components(size, FIXED)
    offset = jnp.pad(level, (size, 0))
    log_vol = unknowns.log_vols(trace, process, dates, offset)
    if not volatility.triangular:
        unknowns.tie(trace, log_vol[:, size:])

    state = volatility.init(trace.key, anchor, dates, FIXED)
    path = state.log_vol._replace(path=jnp.pad(log_vol, ((1, 0), (0, 0))))
    weighted = loadings * jnp.exp(log_vol[:, None, size:] - log_vol[:, :size, None])
    root = linalg.cholesky(jnp.eye(count) + jnp.sum(weighted[..., None] * weighted[:, :, None], axis=1))
    log_det = -jnp.sum(log_vol[:, :size] + jnp.log(units)) - jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum()
    return Whitening(volatility.whitener(state._replace(loadings=loadings, log_vol=path)), log_det)


def _free_loadings(volatility: Factor, trace: Trace, size: int) -> tuple[Array, Array]:
    """The loadings times each factor's typical volatility, and the logarithm of that. Every mode has one prior."""
    count = volatility.factors
    _check_count(volatility, count)
    trace.revise(lambda r: {"rows": r["rows"] * jnp.exp(r["log_vol"][:, size:].mean(axis=0))[:, None]})
    centre = _unit_rows(trace.centre("rows", (count, size)))
    trace.revise(lambda record: _matched(record, _unit_rows(record["rows"]) @ centre.T, size))
    level = unknowns.levels(trace, lambda record: record["log_vol"][:, size:])
    rows = trace.free("rows", lambda r: r["rows"] * jnp.exp(level - r["log_vol"][:, size:].mean(axis=0))[:, None])
    trace.add(dist.Normal(0.0, jnp.sqrt(volatility.loading_var) * jnp.exp(level)[:, None]).log_prob(rows))
    trace.add(count * np.log(2) + math.lgamma(count + 1) + unknowns.log_share(_unit_rows(rows) @ centre.T))
    return rows.T, level
