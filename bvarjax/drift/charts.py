"""Coordinates for a random walk and for the covariance Q of its steps, in which a Hamiltonian move can change them.

Each chart covers only the directions in which Gibbs steps mix slowly. The other directions are parametrised so as to be
independent of those under the prior. The move holds them fixed, and the ordinary Gibbs steps redraw them. Q is divided
by its prior's scale, which makes it IW(I, ν).
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key, Mask, Scalar, Square, StackedSquare
from bvarjax.drift.covariance import Law
from bvarjax.inference.hamiltonian import Chart
from bvarjax.numerics import linalg, random

WAVES = 16
FACTORS = 4


def _root_chart(root: Array, df: Array, drifts: Array) -> Chart:
    """For the Cholesky factor of IW(I, df), or a stack: the logs of its diagonal, and the elements below."""
    size = root.shape[-1]
    eye, root = np.eye(size), root + np.eye(size) * ~drifts[..., None]

    def at(shift: Array) -> tuple[Array, Array]:
        shift = shift * drifts[..., None]
        moved = root * jnp.exp(eye * shift) + np.tri(size, k=-1) * shift
        # The Jacobian of these coordinates has the power m + 2 - i of diagonal element i.
        powers = jnp.asarray(df)[..., None] - 1 + drifts.cumsum(-1)
        density = -jnp.sum(powers * jnp.sum(eye * shift, axis=-1)) - jnp.sum(linalg.invert_lower(moved) ** 2) / 2
        return moved * drifts[..., None], density

    return Chart(jnp.zeros(root.shape), at)


def cov_chart(scale_root: Square, df: ArrayLike, root: Square) -> Chart:
    """For the Cholesky factor of a small covariance with an inverse Wishart prior."""
    relative = _root_chart(linalg.solve_lower(scale_root, root), jnp.asarray(df), jnp.ones(len(root), bool))
    return relative.then(lambda moved: scale_root @ moved)


def walk_chart(
    law: Law,
    scale: Scalar,
    step_root: Float[Array, "*stack states states"],
    path: Float[Array, "*stack dates+1 states"],
    mask: Mask,
) -> Chart:
    """Coordinates for Q, for the path's average, and for the lowest frequencies of its standardised steps.

    The arguments may be stacks.
    """
    drifts, count = law.drifts, mask.sum()
    scale_root = jnp.asarray(scale)[..., None] * law.scale_root
    of_root = _root_chart(linalg.solve_lower(law.filled(scale_root), step_root), law.df, drifts)

    def about_mean(path: Array) -> Array:
        return path - (mask @ path[..., 1:, :] / count)[..., None, :]

    dates, frequencies = np.arange(1, len(mask) + 1)[:, None], np.arange(1, WAVES + 1)
    waves = jnp.sqrt(2 / (count + 1)) * jnp.sin(np.pi * dates * frequencies / (count + 1))
    waves *= mask[:, None] * (frequencies <= count)
    courses = about_mean(jnp.tri(len(mask) + 1, len(mask), -1) @ waves)
    course = linalg.solve_lower(law.filled(step_root), about_mean(path).mT).mT
    amplitudes, mean = waves.T @ jnp.diff(course, axis=-2), path - about_mean(path)
    start_inverse = linalg.invert_lower(law.filled(law.start_root))

    def at(shift: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (root, density), level = of_root.at(shift[0]), jnp.sum(law.start_root * shift[1][..., None, :], axis=-1)
        root, louder = scale_root @ root, shift[2] * drifts[..., None, :] * (frequencies <= count)[:, None]
        moved = mean + level[..., None, :] + (course + courses @ louder) @ root.mT
        start = jnp.sum(start_inverse * (moved[..., 0, :] - law.start_mean)[..., None, :], axis=-1)
        return (root, moved), density - (jnp.sum(start**2) + jnp.sum((amplitudes + louder) ** 2)) / 2

    return Chart((of_root.origin, jnp.zeros(law.start_mean.shape), jnp.zeros(amplitudes.shape)), at)


def step_cov_chart(key: Key, law: Law, scale: Scalar, step_root: StackedSquare) -> Chart:
    """For a large Q, as a matrix. The key picks the directions of a full one."""
    scale_root = jnp.asarray(scale)[..., None] * law.scale_root
    if not law.diagonal:
        return _factor_chart(key, law, scale_root, step_root)
    var = jnp.diag(step_root) ** 2
    precision = jnp.diag(scale_root) ** 2 / var

    def at(shift: Array) -> tuple[Array, Array]:
        return jnp.diag(var * jnp.exp(shift)), -jnp.sum(law.df * shift + precision * jnp.exp(-shift)) / 2

    return Chart(jnp.zeros(len(var)), at)


def _factor_chart(key: Key, law: Law, scale_root: Array, step_root: Array) -> Chart:
    """Coordinates for the steps' covariance in a few random directions, and for the other directions' slopes on those.

    When Q has few degrees of freedom, a few factors carry most of the drift, and almost any directions load on them. By
    the partition of an inverse Wishart matrix, their covariance is inverse Wishart too, and the slopes are normal given
    the rest of Q.
    """
    (size, _), drifts = step_root.shape, law.drifts
    rank = min(FACTORS, size)
    directions = _orthonormal(drifts[:, None] * random.normal(key, (size, rank)))[0]
    relative = linalg.solve_lower(law.filled(scale_root), step_root)
    axes, own_root = _orthonormal(relative.T @ directions)
    slopes, rest = linalg.solve_upper(own_root.T, (relative @ axes).T).T, relative - relative @ axes @ axes.T
    # The slopes' coordinates must come from a root that the move leaves as it is, which `rest` is not.
    rest_root = linalg.cholesky(law.filled(rest @ rest.T + directions @ directions.T))
    noise, idle = linalg.solve_lower(rest_root, slopes - directions), rest_root.T @ directions
    of_root = _root_chart(own_root, law.df - drifts.sum() + rank, jnp.ones(rank, bool))
    slopes, rest, rest_root = scale_root @ slopes, scale_root @ rest, scale_root @ rest_root
    rest_cov = rest @ rest.T

    def at(shift: tuple[Array, Array]) -> tuple[Array, Array]:
        (root, density), change = of_root.at(shift[0]), drifts[:, None] * (shift[1] - idle @ (idle.T @ shift[1]))
        loadings = (slopes + rest_root @ change) @ root
        return rest_cov + loadings @ loadings.T, density - jnp.sum(change * (noise + change / 2))

    return Chart((of_root.origin, jnp.zeros((size, rank))), at)


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """U and a lower triangle L, with columns = U L' and U'U = I."""
    root = linalg.cholesky(columns.T @ columns)
    return linalg.solve_lower(root, columns.T).T, root
