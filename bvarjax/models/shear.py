"""A move that turns the directions in which a TVP-VAR's coefficients drift.

When Q has barely more degrees of freedom than elements, a few directions carry most of the drift. Given a path
they are almost known, so alternating between the path and Q hardly turns them. This move holds the path's course
f_t along one random direction a, and redraws how every other direction loads on it:

    β_t → β_t + c (f_t - mean f),    Q → M Q M',    M = I + c a',    a'c = 0.

These shears form a group with unit determinant that leaves the density of the steps unchanged. So c may be drawn
from the posterior along them (Liu and Sabatti 2000, Biometrika 87, 353-369), and that is normal.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.models.drifting import Law
from bvarjax.models.priors.base import Evidence
from bvarjax.numerics import linalg, random

REPEATS = 2


def sheared(key: Array, law: Law, scale: Array, step_root: Array, path: Array, evidence: Evidence) -> Array:
    """The random-walk path after the move. Q moves with it but is not returned, so it must be drawn next."""
    root = jnp.asarray(scale)[..., None] * law.scale_root
    size, mask = len(root), evidence.mask
    # Work in coordinates in which Q's prior has the identity as its scale.
    to_standard = linalg.invert_lower(law.filled(root))
    bartlett = linalg.solve_lower(law.filled(step_root), law.filled(root))
    start_root = law.start_root + jnp.diag(jnp.diag(law.start_root) == 0)
    start = linalg.solve_lower(start_root, jnp.column_stack([root, path[0] - law.start_mean]))
    start_loadings, loadings = start[:, :-1], evidence.loadings @ root

    def step(carry: tuple[Array, Array, Array], key: Array) -> tuple[tuple[Array, Array, Array], None]:
        path, bartlett, start_gap = carry
        direction, noise = random.normal(key, (2, size))
        direction = law.drifts * direction / jnp.linalg.norm(law.drifts * direction)
        course = (path - path[0]) @ (direction @ to_standard)
        course -= mask @ course[1:] / mask.sum()
        residuals = evidence.obs - jnp.sum(evidence.loadings * path[1:, None], axis=-1)
        # The data, Q's prior and the start's prior are the three parts of one regression on c.
        effects = (course[1:, None, None] * loadings).reshape(-1, size)
        rows = jnp.concatenate([effects, bartlett, course[0] * start_loadings])
        targets = jnp.concatenate([residuals.ravel(), bartlett @ direction, -start_gap])
        factor = linalg.cholesky(rows.T @ rows)
        mean, normal = linalg.solve_lower(factor, jnp.column_stack([targets @ rows, direction])).T
        draw = mean + noise
        shear = linalg.solve_upper(factor.T, draw - normal * (normal @ draw) / (normal @ normal))
        # Volatilities that span dozens of orders of magnitude can defeat the factorisation. Then nothing moves.
        shear = jnp.where(jnp.isfinite(shear).all(), shear, 0.0)
        bartlett -= jnp.outer(bartlett @ shear, direction)
        return (path + jnp.outer(course, root @ shear), bartlett, start_gap + course[0] * start_loadings @ shear), None

    return jax.lax.scan(step, (path, bartlett, start[:, -1]), jax.random.split(key, REPEATS))[0][0]
