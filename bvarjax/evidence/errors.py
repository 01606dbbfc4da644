"""The unknowns of each law of the errors, and the whitener that they make."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor
from bvarjax.core.late import dist
from bvarjax.core.sampler import Context
from bvarjax.core.trace import Markov, Record, Trace
from bvarjax.drift.covariance import Law
from bvarjax.evidence import unknowns
from bvarjax.evidence.scales import common_scale, tail_scales
from bvarjax.numerics import linalg
from bvarjax.volatility import primiceri
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.cogley_sargent import CogleySargent
from bvarjax.volatility.common import Common
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.selected import _Selected
from bvarjax.volatility.with_tails import _WithTails

FIXED = Context({})


class Whitening(NamedTuple):
    """L_t, (T or 1, n, n), and the sum over all T dates of log |det L_t|."""

    whitener: Array
    log_det: Array

    @classmethod
    def triangular(cls, whitener: Array, dates: int) -> "Whitening":
        """From lower triangular whiteners."""
        return cls(whitener, dates * jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2)).sum(axis=1).mean())

    def scaled(self, scale: Array) -> "Whitening":
        """That of the errors times a scale, (T, n) or (T, 1)."""
        series = self.whitener.shape[-1] / scale.shape[1]
        return Whitening(self.whitener / scale[:, None], self.log_det - series * jnp.log(scale).sum())


@functools.singledispatch
def whitening(volatility: Volatility, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    """Declare the volatility's unknowns."""
    unknowns.refuse(repr(type(volatility).__name__), "its unknowns are not declared. Use a member of bv.volatility.")


@whitening.register
def _with_tails(volatility: _WithTails, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    usual = whitening(volatility.volatility, trace, anchor, dates)
    return usual.scaled(tail_scales(volatility.tails, trace, len(anchor.cov)))


@whitening.register
def _constant(volatility: _Constant, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    root = unknowns.cov_root(trace, "cov", len(anchor.cov), lambda record: record["cov"])
    trace.add(volatility.log_prior(root, anchor, jnp.ones(dates), FIXED))
    return Whitening.triangular(volatility.whitener(root), dates)


@whitening.register
def _common(volatility: Common, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    scale, level = common_scale(volatility, trace, dates, len(anchor.cov))
    root = unknowns.base_cov_root(trace, len(anchor.cov), level)
    trace.add(_Constant().log_prior(root, anchor, jnp.ones(dates), FIXED))
    return Whitening.triangular(linalg.invert_lower(root)[None], dates).scaled(scale)


@whitening.register
def _selected(volatility: _Selected, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    """The indicators are summed out."""
    unit, below = jnp.sqrt(jnp.diag(anchor.cov)), np.tril_indices(len(anchor.cov), -1)

    def coordinates(record: Record) -> Array:
        rows = linalg.invert_lower(linalg.cholesky(record["cov"])) * unit
        return jnp.concatenate([2 * jnp.log(jnp.diag(rows)), rows[below]])

    log_squares, others = jnp.split(trace.free("cov", coordinates), [len(unit)])
    trace.add(dist.Gamma(volatility.shape, volatility.rate).log_prob(jnp.exp(log_squares)) + log_squares)
    trace.add(
        jnp.logaddexp(*(dist.Normal(0.0, sd).log_prob(others) for sd in (volatility.spike, volatility.slab)))
        - np.log(2)
    )
    return Whitening.triangular((jnp.diag(jnp.exp(log_squares / 2)).at[below].set(others) / unit)[None], dates)


@whitening.register
def _cogley_sargent(volatility: CogleySargent, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    volatility, below = trace.resolved(volatility), np.tril_indices(len(anchor.cov), -1)
    state = volatility.init(trace.key, anchor, dates, FIXED)
    free = trace.free("relations", lambda record: record["relations"][below])
    state = state._replace(relations=jnp.eye(len(anchor.cov)).at[below].set(free))
    trace.add(volatility.log_prior_relations(state, anchor))
    process = volatility.process(state.level, FIXED)
    log_vol = unknowns.log_vols(trace, process, dates)
    return Whitening(jnp.exp(-log_vol)[:, :, None] * state.relations, -log_vol.sum())


@whitening.register
def _primiceri(volatility: primiceri.Primiceri, trace: Trace, anchor: Anchor, dates: int) -> Whitening:
    """The log volatilities and each row of the relations are paths of one stack, padded to n elements."""
    volatility, size = trace.resolved(volatility), len(anchor.cov)
    law = primiceri.log_vol_law(anchor)
    laws, roots = [law], [unknowns.step_root(trace, "log_vol_cov", law, volatility.k_w, lambda r: r["log_vol_cov"])]
    for row in range(1, size):
        stack = primiceri.relation_law(anchor)
        block = row - 1, slice(row), slice(row)
        law = Law(stack.start_mean[block[:2]], stack.start_root[block], stack.scale_root[block], stack.df[row - 1])
        read = functools.partial(_relation_cov, row)
        laws.append(law)
        roots.append(unknowns.step_root(trace, f"relation_cov{row}", law, volatility.k_s, read))

    def paths(record: Record) -> Array:
        root = linalg.cholesky(record["cov"])
        sd = jnp.diagonal(root, axis1=1, axis2=2)
        return jnp.tril(sd[:, :, None] * linalg.invert_lower(root), -1).at[:, 0].set(jnp.log(sd))

    def stacked(arrays: list[Array]) -> Array:
        return jnp.stack([jnp.pad(array, (0, size - len(array))) for array in arrays])

    step_root, start_root = stacked(roots), stacked([law.start_root for law in laws])
    idle = np.eye(size) * (np.arange(size) >= np.array([size, *range(1, size)])[:, None])[:, None]
    first_root = linalg.cholesky(start_root @ start_root.mT + step_root @ step_root.mT + idle) - idle
    mean = stacked([law.start_mean for law in laws])
    states = trace.path("volatility", Markov(mean, first_root, step_root, jnp.ones((size, 1))), paths)
    log_vol = states[:, 0]
    return Whitening(jnp.exp(-log_vol)[:, :, None] * (jnp.eye(size) + jnp.tril(states, -1)), -log_vol.sum())


def _relation_cov(row: int, record: Record) -> Array:
    """The record holds the lower triangle of each row's covariance in turn."""
    before = sum(size * (size + 1) // 2 for size in range(row))
    entries = jax.lax.slice_in_dim(record["relation_cov"], before, before + row * (row + 1) // 2)
    lower = jnp.zeros((row, row)).at[np.tril_indices(row)].set(entries)
    return lower + jnp.tril(lower, -1).T
