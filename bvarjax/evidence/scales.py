"""The unknowns of random scales on the errors: a common volatility, and tails."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.late import dist
from bvarjax.core.sampler import Context
from bvarjax.core.trace import Markov, Record, Trace
from bvarjax.evidence import unknowns
from bvarjax.tails.outliers import Outliers
from bvarjax.tails.random_scale import Tails
from bvarjax.tails.student_t import StudentT
from bvarjax.volatility.common import Common


def common_scale(volatility: Common, trace: Trace, dates: int, series: int) -> tuple[Array, Array]:
    """σ_t, (T, 1), and about the average of its logarithm."""
    level = unknowns.levels(trace, lambda record: record["log_vol"][:, None], series)
    gaps = unknowns.log_vols(trace, trace.resolved(volatility).process(1, Context({})), dates, level)
    unknowns.tie(trace, gaps, series)
    return jnp.exp(gaps + level), level[0]


@functools.singledispatch
def tail_scales(tails: Tails, trace: Trace, series: int) -> Array:
    """Declare the scales, (T, n) or (T, 1)."""
    unknowns.refuse(repr(type(tails).__name__), "its unknowns are not declared. Use a member of bv.tails.")


@tail_scales.register
def _outliers(tails: Outliers, trace: Trace, series: int) -> Array:
    tails, sizes, columns = trace.resolved(tails), np.array([1.0, *tails.sizes]), 1 if tails.shared else series

    def read(record: Record) -> Array:
        return jnp.argmin(jnp.abs(record["outlier_scale"][:, :columns, None] - sizes), axis=-1)

    scale = jnp.asarray(sizes)[trace.choice("outlier_scale", len(sizes), read)]
    trace.add(tails.log_density(tails.probability, scale))
    return scale


@tail_scales.register
def _student(tails: StudentT, trace: Trace, series: int) -> Array:
    """The cube root of a scale's reciprocal square is nearly normal. The true density replaces that one."""
    tails, columns = trace.resolved(tails), 1 if tails.shared else series
    var = 2 / (9 * tails.df) * jnp.ones(columns)
    mean, sd = 1 - var, jnp.sqrt(var)

    def read(record: Record) -> Array:
        return unknowns.unbent(record["outlier_scale"][:, :columns] ** (-2 / 3))

    free = trace.path("outlier_scale", Markov.scalars(mean, sd, sd, 0.0), read)[..., 0]
    precision, log_jacobian = unknowns.positive_cube(free)
    scale = precision**-0.5
    trace.add(
        tails.log_density(tails.df, scale) + jnp.log(scale**3 / 2) + log_jacobian - dist.Normal(mean, sd).log_prob(free)
    )
    return scale
