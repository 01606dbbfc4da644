"""The conjugate regression under kernel weights.

`posterior` is the conjugate update on weighted rows, and every draw comes from it. The predictive objective and the
posterior means need hundreds of dates at once and none of the factors, so `Regressions` solves for just what they use,
in whichever of two equal forms is smaller: over the regressors, or over the rows that have weight.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike
from jaxtyping import Float

from bvarjax.core.design import Design
from bvarjax.core.types import AnyArray
from bvarjax.models.kernel.dated_priors import in_force, pick
from bvarjax.models.kernel.weights import local_weights
from bvarjax.numerics import niw
from bvarjax.numerics.niw import NIW


def posterior(prior: NIW, design: Design, weights: Array) -> niw.Moments:
    """The quasi-posterior: the conjugate update in which each row counts `weights` times."""
    rows = jnp.sqrt(weights)[:, None] * jnp.concatenate([design.x, design.y], axis=1)
    return niw.moments(niw.update(prior, rows, weights.sum()))


class Local(NamedTuple):
    """A local posterior, and how it predicts one row. Whatever the caller leaves unused is never computed."""

    coefs: Array  # the mean, (k, n)
    scale: Array  # S, (n, n)
    df: Array
    error: Array  # y - x @ coefs at that row, (n,)
    leverage: Array  # x K⁻¹ x' at that row


class Regressions:
    """Weighted regressions on windows of `width` rows, under any of a stack of priors. Traceable."""

    def __init__(self, priors: NIW, design: Design, width: int, proper: bool) -> None:
        self.priors, self.design, self.width = priors, design, width
        self.by_rows = proper and width < design.columns.count
        self.prior_scales = priors.scale_root.mT @ priors.scale_root
        if self.by_rows:
            self.centres = lax.map(niw.moments, priors)
            whitened = design.x @ self.centres.var_root
            self.products = whitened @ whitened.mT
            self.gains = whitened @ self.centres.var_root.mT
            self.residuals = design.y - design.x @ self.centres.mean
        else:
            # Rows are measured from the whole sample's posterior, in its standard deviations. That changes no result,
            # and leaves cross-products well conditioned even for series in levels.
            centre = self.centre = posterior(lax.stop_gradient(pick(priors, 0)), design, design.mask)
            self.rows = jnp.concatenate([design.x @ centre.var_root, design.y - design.x @ centre.mean], axis=1)
            root = priors.precision_root
            prior_rows = jnp.concatenate([root @ centre.var_root, priors.weighted_mean - root @ centre.mean], axis=-1)
            self.prior_products = prior_rows.mT @ prior_rows

    def weights(self, by_distance: Array, date: AnyArray, one_sided: bool) -> tuple[Array, Array]:
        """The first row of the window around a date, and the weights of the window's rows."""
        before = self.width - 1 if one_sided else self.width // 2
        start = jnp.clip(date - before, 0, len(self.design.y) - self.width)
        distance = date - start - jnp.arange(self.width)
        return start, local_weights(by_distance, self._window(self.design.mask, start), distance, one_sided)

    def solve(self, prior: Any, start: Array, weights: Array, row: ArrayLike) -> Local:
        """The posterior under the prior of that number, and its prediction of `row`."""
        solver = self._solve_by_rows if self.by_rows else self._solve_by_regressors
        coefs, explained, error, leverage = solver(prior, start, weights, row)
        scale, df = pick((self.prior_scales, self.priors.df), prior)
        return Local(coefs, scale + (explained + explained.T) / 2, df + weights.sum(), error, leverage)

    def _window(self, array: Array, start: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(array, start, self.width, axis)

    def _solve_by_regressors(self, prior: Any, start: Array, weights: Array, row: ArrayLike) -> tuple[Array, ...]:
        k, rows, target = self.design.columns.count, self._window(self.rows, start), self.rows[row]
        products = pick(self.prior_products, prior) + (weights[:, None] * rows).T @ rows
        solved = _solve_positive(products[:k, :k], jnp.column_stack([products[:k, k:], target[:k]]))
        change = solved[:, :-1]
        return (
            self.centre.mean + self.centre.var_root @ change,
            products[k:, k:] - products[k:, :k] @ change,
            target[k:] - target[:k] @ change,
            target[:k] @ solved[:, -1],
        )

    def _solve_by_rows(self, prior: Any, start: Array, weights: Array, row: ArrayLike) -> tuple[Array, ...]:
        """By Woodbury's identity: the rows' errors under the prior mean have covariance (D⁻¹ + X V X') ⊗ Σ."""
        mean, products, gains, residuals = pick((self.centres.mean, self.products, self.gains, self.residuals), prior)
        counted = weights > 1e-100  # The root has no derivative at zero.
        root = (counted * jnp.sqrt(jnp.where(counted, weights, 1.0)))[:, None]
        near = lax.dynamic_slice(products, (start, start), (self.width, self.width))
        right = root * jnp.column_stack([self._window(residuals, start), self._window(products[row], start)])
        solved = _solve_positive(jnp.eye(self.width) + root * near * root.T, right)
        inner = right.T @ solved
        return (
            mean + self._window(gains, start).T @ (root * solved[:, :-1]),
            inner[:-1, :-1],
            residuals[row] - inner[-1, :-1],
            products[row, row] - inner[-1, -1],
        )


def _solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system. Derivatives reuse the factor and do not differentiate it."""
    factor = lax.linalg.cholesky(lax.stop_gradient(matrix), symmetrize_input=False), True
    return lax.custom_linear_solve(lambda x: matrix @ x, right, lambda _, b: cho_solve(factor, b), symmetric=True)


class Localised(NamedTuple):
    """What defines the quasi-posterior at every date."""

    priors: NIW  # stacked in order of date
    starts: AnyArray  # the row from which each prior holds
    design: Design
    by_distance: Float[AnyArray, " dates"]  # the kernel at distances 0, 1, ...

    def prior(self, date: ArrayLike) -> NIW:
        """The prior at a row."""
        return pick(self.priors, in_force(self.starts, date))

    def weights(self, date: AnyArray, one_sided: bool) -> AnyArray:
        """The weight of every row, seen from a row."""
        positions = self.by_distance.__array_namespace__().arange(len(self.by_distance))
        return local_weights(self.by_distance, self.design.mask, date - positions, one_sided)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shape:
    """The static choices of a pass over the dates."""

    width: int
    one_sided: bool
    proper: bool


def means(sample: Localised, dates: Array, shape: Shape) -> tuple[Array, Array]:
    """The quasi-posterior means of the coefficients and the covariance at these rows."""
    regressions = Regressions(sample.priors, sample.design, shape.width, shape.proper)

    def at(date: Array) -> tuple[Array, Array]:
        start, weights = regressions.weights(sample.by_distance, date, shape.one_sided)
        local = regressions.solve(in_force(sample.starts, date), start, weights, date)
        return local.coefs, local.scale / (local.df - len(local.scale) - 1)

    return lax.map(at, dates)
