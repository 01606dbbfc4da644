"""Unknowns that several parts have, in coordinates where their posterior is close to normal."""

import itertools
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core.errors import ModelError
from bvarjax.core.late import dist
from bvarjax.core.trace import Markov, Read, Record, Trace
from bvarjax.drift.covariance import Law
from bvarjax.numerics import linalg, random
from bvarjax.volatility.independent import IndependentVolatilities

MOST_LABELS = 12
_BEND = 5.0
_SHARPNESS = 8.0  # How strongly a labelling that resembles the draws' own is preferred.


def refuse(subject: object, reason: str) -> NoReturn:
    """Raise the ModelError of a part whose marginal likelihood is not computed."""
    raise ModelError(f"The marginal likelihood is not available with {subject}: {reason}")


def some(trace: Trace, name: str, active: Array, read: Read) -> Array:
    """Free unknowns where `active`, whose density the caller adds. The others are standard normals that do nothing."""
    value = trace.free(
        name, lambda record: jnp.where(active, read(record), random.normal(trace.key_of(name), active.shape))
    )
    trace.add(jnp.where(active, 0.0, dist.Normal().log_prob(value)))
    return value


def normals(trace: Trace, name: str, mean: ArrayLike, sd: Array, read: Read) -> Array:
    """Independent N(mean, sd²) unknowns. A standard deviation of zero fixes one."""
    value, active = some(trace, name, sd > 0, read), sd > 0
    trace.add(active * dist.Normal(mean, jnp.where(active, sd, 1.0)).log_prob(value))
    return jnp.where(active, value, mean)


def cov_root(trace: Trace, name: str, size: int, read: Read, log_factor: ArrayLike = 0.0) -> Array:
    """The Cholesky factor of a covariance, with the Jacobian for a density of the covariance itself.

    The coordinates are those of the factor times exp(`log_factor`).
    """
    below = np.tril_indices(size, -1)

    def coordinates(record: Record) -> Array:
        root = linalg.cholesky(read(record))
        return jnp.concatenate([jnp.log(jnp.diag(root)) + log_factor, (root / jnp.diag(root))[below]])

    log_sd, slopes = jnp.split(trace.free(name, coordinates), [size])
    log_sd -= log_factor
    trace.add(np.log(2) + 2 * np.arange(size, 0, -1) * log_sd)
    return jnp.eye(size).at[below].set(slopes) * jnp.exp(log_sd)


def base_cov_root(trace: Trace, size: int, level: Array) -> Array:
    """The root of Σ before any scale, whose logarithm is about `level` on average."""
    return cov_root(trace, "cov", size, lambda record: record["base_cov" if "base_cov" in record else "cov"], level)


def step_root(trace: Trace, name: str, law: Law, scale: Array, read: Read) -> Array:
    """The root of one Q, as K Ψ^½ B⁻¹. Bartlett's factor B has a prior that does not depend on K or Ψ."""
    size, drifts = len(law.start_mean), law.drifts
    root = law.filled(jnp.asarray(scale)[..., None] * law.scale_root)
    below = np.tril_indices(0 if law.diagonal else size, -1)
    active = jnp.concatenate([drifts, drifts[below[0]] & drifts[below[1]]])

    def coordinates(record: Record) -> Array:
        bartlett = linalg.solve_lower(linalg.cholesky(law.filled(read(record))), root)
        return jnp.concatenate([unbent(jnp.diag(bartlett) ** (2 / 3)), bartlett[below]])

    # The cube root of a χ² is nearly normal.
    cube_roots, slopes = jnp.split(some(trace, name, active, coordinates), [size])
    df = law.df if law.diagonal else law.df - drifts.sum() + drifts.cumsum()
    squares, log_jacobian = positive_cube(cube_roots)
    trace.add(drifts * (dist.Chi2(jnp.where(drifts, df, 1.0)).log_prob(squares) + log_jacobian))
    trace.add(active[size:] * dist.Normal().log_prob(slopes))
    diagonal = jnp.where(drifts, jnp.sqrt(squares), 1.0)
    if law.diagonal:
        return drifts * root / diagonal
    bartlett = jnp.diag(diagonal).at[below].set(active[size:] * slopes)
    return drifts[:, None] * linalg.solve_upper(bartlett.T, root.T).T


def positive_cube(free: Array) -> tuple[Array, Array]:
    """About free³, bent near zero so that it stays positive, and its log derivative."""
    root = jax.nn.softplus(_BEND * free) / _BEND
    return root**3, jnp.log(3 * root**2) + jax.nn.log_sigmoid(_BEND * free)


def unbent(cube_root: Array) -> Array:
    """The inverse of `positive_cube`, from the cube root of its value."""
    return cube_root + jnp.log(-jnp.expm1(-_BEND * cube_root)) / _BEND


def log_vols(trace: Trace, process: IndependentVolatilities, dates: int, offset: ArrayLike = 0.0) -> Array:
    """Log volatilities less `offset`, (T, N)."""
    level, step_sd = process.level, process.step_sd
    if process.persistence is None:
        law = Markov.scalars(level - offset, jnp.hypot(process.level_sd, step_sd), step_sd, 1.0)
    else:
        mean = level if process.level_sd is None else _log_vol_mean(trace, process, dates)
        law = Markov.scalars(
            mean - offset, step_sd / jnp.sqrt(1 - process.persistence**2), step_sd, process.persistence
        )
    return trace.path("log_vol", law, lambda record: record["log_vol"] - offset)[..., 0]


def _log_vol_mean(trace: Trace, process: IndependentVolatilities, dates: int) -> Array:
    """Near a unit root the path says nothing of its mean, so that is measured from its law given a typical path."""
    gaps = trace.centre("log_vol", (dates, len(process.level))) - process.level
    rho, level_sd = process.persistence, process.level_sd * jnp.ones_like(process.level)
    step_var = process.step_sd**2 + (1 - rho) ** 2 / 2  # The path itself is seen with noise.
    precision = 1 + level_sd**2 * ((1 - rho**2) + (dates - 1) * (1 - rho) ** 2) / step_var
    score = level_sd * ((1 - rho**2) * gaps[0] + (1 - rho) * jnp.sum(gaps[1:] - rho * gaps[:-1], axis=0)) / step_var
    mean, sd, active = score / precision, precision**-0.5, level_sd > 0
    free = some(
        trace, "log_vol_mean", active, lambda record: ((record["log_vol_mean"] - process.level) / level_sd - mean) / sd
    )
    trace.add(active * (dist.Normal().log_prob(mean + sd * free) + jnp.log(sd)))
    return process.level + level_sd * (mean + sd * free)


def levels(trace: Trace, read: Read, series: int = 1) -> Array:
    """About the average of each path, as an unknown of its own, where the data only see it times another parameter.

    The path is then drawn about it, and `tie` must follow.
    """

    def noisy(record: Record) -> Array:
        paths = read(record)
        return paths.mean(axis=0) + _slack(paths, series) * random.normal(trace.key_of("levels"), paths.shape[1:])

    return trace.free("levels", noisy)


def _slack(paths: Array, series: int) -> float:
    """How closely the data would fix the average of a path that scales so many series."""
    return (2.0 * series * len(paths)) ** -0.5


def tie(trace: Trace, gaps: Array, series: int = 1) -> None:
    """Give `levels` a proper density given the paths, whose `gaps` from them each scale so many series."""
    trace.add(dist.Normal(0.0, _slack(gaps, series)).log_prob(gaps.mean(axis=0)))


def permanent(matrix: Array) -> Array:
    """The sum over permutations of products of a positive matrix's elements, built up over sets of columns."""
    size = len(matrix)
    sums = jnp.ones(1)
    places: dict[tuple[int, ...], int] = {(): 0}
    for row in range(size):
        sets = list(itertools.combinations(range(size), row + 1))
        without = np.array([[places[own[:i] + own[i + 1 :]] for i in range(row + 1)] for own in sets])
        sums = jnp.sum(sums[without] * matrix[row][np.array(sets)], axis=1)
        places = {own: place for place, own in enumerate(sets)}
    return sums[0]


def log_signed_sum(gains: Array) -> Array:
    """The log of the sum of exp(trace), over every order and sign of the rows of `gains`."""
    terms = jnp.logaddexp(gains, -gains)
    largest = jax.lax.stop_gradient(terms.max(axis=1, keepdims=True))
    return jnp.log(permanent(jnp.exp(terms - largest))) + largest.sum()


def log_share(cosines: Array) -> Array:
    """The log of a weight that sums to one over every order and sign of the rows, and favours the identity.

    With it, one mode stands for all that differ from it by label, however much they overlap.
    """
    return _SHARPNESS * jnp.trace(cosines) - log_signed_sum(_SHARPNESS * cosines)
