"""The objective of a kernel VAR's hyperparameters: one-step-ahead log densities that use past rows only.

The local marginal likelihood will not do: each bandwidth weights the data differently, so its values cannot be
compared. With equal weights the sum here is the constant VAR's log marginal likelihood, whichever part varies.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from bvarjax.core.design import Columns
from bvarjax.models.kernel.dated_priors import in_force, pick
from bvarjax.models.kernel.local import Local, Localised, Regressions, Shape
from bvarjax.models.kernel.mixed import cov_prior
from bvarjax.models.kernel.weights import local_weights

_REMEMBERED_NUMBERS = 4e6  # Beyond this many, the gradient recomputes each date instead of storing it.


def unscored(columns: Columns, varying: str, proper: bool) -> tuple[int, int]:
    """How many leading rows have no prediction, and how many no density. An improper prior must learn first."""
    if proper:
        return 0, 0
    learning = 2 * (columns.count + columns.variables + 2)
    return learning, learning + (varying != "both") * 2 * (columns.variables + 2)


def log_predictive(sample: Localised, varying: str, shape: Shape) -> Array:
    """The sum over t of log p(y_t | rows before t), each from the one-sided quasi-posterior at t - 1.

    When only one part varies, the errors come from the coefficients of the past (weighted, if they vary), and Σ from
    the past's standardised errors (weighted, if it varies). That stands in for a density without a closed form.
    """
    design = sample.design
    length, size = design.y.shape
    predicted, scored = unscored(design.columns, varying, shape.proper)
    last = design.mask.sum().astype(int) - 1
    rows, equal = jnp.arange(length), jnp.ones(length)
    regressions = Regressions(sample.priors, design, length if varying == "cov" else shape.width, shape.proper)
    work = length * (regressions.width + size) * (min(regressions.width, design.columns.count) + size)

    def over_dates(function: Callable[[Array], Any], first: int) -> tuple[Any, Array]:
        """The function at each row, and which rows count. The others repeat one that does, to stay finite."""
        function = jax.checkpoint(function, prevent_cse=False) if work > _REMEMBERED_NUMBERS else function
        return lax.map(function, jnp.clip(rows, first, last)), design.mask * (rows >= first)

    def predict(row: Array) -> Local:
        start, weights = regressions.weights(equal if varying == "cov" else sample.by_distance, row - 1, True)
        return regressions.solve(0 if varying == "cov" else in_force(sample.starts, row), start, weights, row)

    def joint_density(row: Array) -> Array:
        local = predict(row)
        return _log_student(*_standardised(local), local.scale, local.df)

    if varying == "both":
        densities, counted = over_dates(joint_density, scored)
        return densities @ counted

    (errors, spreads), known = over_dates(lambda row: _standardised(predict(row)), predicted)

    def density(row: Array) -> Array:
        scale, df = cov_prior(sample.prior(row) if varying == "cov" else pick(sample.priors, 0))
        weights = local_weights(sample.by_distance if varying == "cov" else equal, known, row - 1 - rows, True)
        return _log_student(errors[row], spreads[row], scale + (weights * errors.T) @ errors, df + weights.sum())

    densities, counted = over_dates(density, scored)
    return densities @ counted


def _standardised(local: Local) -> tuple[Array, Array]:
    """The prediction error scaled to have covariance Σ, and the factor by which its own exceeds Σ."""
    spread = 1 + local.leverage
    return local.error * lax.rsqrt(spread), spread


def _log_student(standardised: Array, spread: Array, scale: Array, df: Array) -> Array:
    """The log density of an error that is N(0, spread · Σ), with Σ ~ IW(scale, df) integrated out."""
    size, root = len(scale), jnp.linalg.cholesky(scale)
    distance = jnp.sum(solve_triangular(root, standardised, lower=True) ** 2)
    constant = gammaln((df + 1) / 2) - gammaln((df + 1 - size) / 2) - size / 2 * jnp.log(jnp.pi * spread)
    density = constant - jnp.log(jnp.diag(root)).sum() - (df + 1) / 2 * jnp.log1p(distance)
    return jnp.where(df > size - 1, density, jnp.nan)
