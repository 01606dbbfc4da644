"""Normalised log densities in terms of Cholesky factors. An element whose factor has a zero row is left out."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.shapes import Scalar
from bvarjax.numerics import linalg

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def filled(root: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """The factor with ones on the diagonal for the elements that do not vary, which makes it invertible."""
    return root + jnp.eye(root.shape[-1]) * (jnp.diagonal(root, axis1=-2, axis2=-1) == 0)[..., None]


def _filled(root: Array) -> tuple[Array, Array, Array]:
    """Which elements vary, the `filled` factor, and its log diagonal."""
    whole = filled(root)
    return jnp.diagonal(root, axis1=-2, axis2=-1) > 0, whole, jnp.log(jnp.diagonal(whole, axis1=-2, axis2=-1))


def normal(rows: Float[Array, "count *stack n"], root: Float[Array, "*stack n n"], mask: ArrayLike = 1.0) -> Scalar:
    """Of independent N(0, root root') `rows` (..., T, m), at the dates where `mask` is one."""
    varies, filled, log_diagonal = _filled(root)
    terms = linalg.solve_lower(filled, rows.mT) ** 2 / 2 + log_diagonal[..., None] + LOG_ROOT_TWO_PI
    return -jnp.sum(terms * varies[..., None] * mask)


def inverse_wishart(
    root: Float[Array, "*stack n n"], scale_root: Float[Array, "*stack n n"], df: ArrayLike, diagonal: bool = False
) -> Scalar:
    """Of root root' under IW(scale_root scale_root', df), or of a stack of them.

    With `diagonal`, each variance is a one-dimensional inverse Wishart with its own `df`.
    """
    varies, _, log_scale = _filled(scale_root)
    _, filled, log_diagonal = _filled(root)
    size, rank = (1, 0) if diagonal else (varies.sum(-1, keepdims=True), varies.cumsum(-1) - varies)
    df = jnp.asarray(df) if diagonal else jnp.asarray(df)[..., None]
    constant = gammaln((df - rank) / 2) + df * math.log(2) / 2 + (size - 1) * math.log(math.pi) / 4
    terms = jnp.where(varies, df * log_scale - (df + size + 1) * log_diagonal - constant, 0.0)
    return terms.sum() - jnp.sum(linalg.solve_lower(filled, scale_root) ** 2) / 2
