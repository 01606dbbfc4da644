"""A move that turns the directions in which a state drifts: a TVP-VAR's coefficients, or its log volatilities.

When Q has barely more degrees of freedom than elements, a few directions carry most of the drift. Given a path
they are almost known, so alternating between the path and Q hardly turns them. This move holds the path's course
f_t along one random direction a, and redraws how every other direction loads on it:

    β_t → β_t + c (f_t - mean f),    Q → M Q M',    M = I + c a',    a'c = 0.

These shears form a group with unit determinant that leaves the density of the steps unchanged. So c may be drawn
from the posterior along them (Liu and Sabatti 2000, Biometrika 87, 353-369), and that is normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.shapes import Dated, Key, Mask, Scalar
from bvarjax.drift.covariance import Law
from bvarjax.numerics import linalg, random


class Regression(NamedTuple):
    """The data as whitener @ (y - B x) ~ N(0, I), where the rows of B, end to end, are a date of the path."""

    y: Dated
    x: Float[Array, " dates #regressors"]
    whitener: Float[Array, "dates series series"]
    mask: Mask

    def normal_equations(
        self, path: Float[Array, "dates states"], course: Float[Array, " dates"]
    ) -> tuple[Float[Array, "states states"], Float[Array, " states"]]:
        """The precision and score of c, were `course[t] * c` added to `path[t]`. A date adds Σ⁻¹ ⊗ x x'."""
        (dates, n), x = self.y.shape, course[:, None] * self.x
        precisions = jnp.broadcast_to(jnp.sum(self.whitener[..., None] * self.whitener[:, :, None], 1), (dates, n, n))
        residuals = self.y - jnp.sum(path.reshape(dates, n, -1) * self.x[:, None], axis=-1)
        products = linalg.transposed(precisions.reshape(dates, -1)) @ (x[:, :, None] * x[:, None]).reshape(dates, -1)
        products = products.reshape(n, n, x.shape[1], -1).swapaxes(1, 2)
        score = (jnp.sum(precisions * residuals[:, None], axis=-1).T @ x).ravel()
        return products.reshape(len(score), -1), score


def sheared(
    key: Key,
    law: Law,
    scale: Scalar,
    step_root: Float[Array, "states states"],
    path: Float[Array, "dates+1 states"],
    data: Regression,
    repeats: int = 2,
) -> Float[Array, "dates+1 states"]:
    """The random-walk path after the move. Q moves with it but is not returned, so it must be drawn next."""
    root, drifts = jnp.asarray(scale)[..., None] * law.scale_root, law.drifts
    start_precision = _precision(law.start_root + jnp.diag(jnp.diag(law.start_root) == 0))

    def step(carry: tuple[Array, Array], key: Key) -> tuple[tuple[Array, Array], None]:
        path, step_precision = carry
        direction, noise = random.normal(key, (2, len(root)))
        # The direction is uniform in the coordinates in which Q's prior has the identity as its scale.
        direction = drifts * direction / jnp.linalg.norm(drifts * direction)
        along = linalg.solve_upper(law.filled(root).T, direction)
        course = (path - path[0]) @ along
        course -= data.mask @ course[1:] / data.mask.sum()
        # The data, Q's prior and the start's prior are the three parts of one regression on c.
        precision, score = data.normal_equations(path[1:], course[1:])
        precision += step_precision + course[0] ** 2 * start_precision
        score += step_precision @ (root @ direction) - course[0] * start_precision @ (path[0] - law.start_mean)
        factor = linalg.cholesky(law.filled(jnp.outer(drifts, drifts) * precision))
        mean, normal = linalg.solve_lower(factor, jnp.column_stack([score, along])).T
        draw = mean + noise
        shear = drifts * linalg.solve_upper(factor.T, draw - normal * (normal @ draw) / (normal @ normal))
        # Volatilities that span dozens of orders of magnitude can defeat the factorisation. Then nothing moves.
        shear = jnp.where(jnp.isfinite(shear).all(), shear, 0.0)
        step_precision -= jnp.outer(step_precision @ shear, along)
        step_precision -= jnp.outer(along, shear @ step_precision)
        return (path + jnp.outer(course, shear), step_precision), None

    return jax.lax.scan(step, (path, _precision(law.filled(step_root))), jax.random.split(key, repeats))[0][0]


def _precision(root: Array) -> Array:
    return linalg.solve_upper(root.T, linalg.invert_lower(root))
