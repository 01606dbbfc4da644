"""Random draws that are cheap inside a compiled Gibbs sweep."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bvarjax.numerics.linalg import solve_upper


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws on the unit interval."""
    return jax.random.uniform(key, shape)


def normal(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal draws."""
    return jax.random.normal(key, shape)


def gamma(key: Array, concentration: ArrayLike) -> Array:
    """Gamma draws with unit rate, one for each element of ``concentration``."""
    return jax.random.gamma(key, concentration)


def inverse_wishart_root(key: Array, scale_root: Array, df: ArrayLike) -> Array:
    """The lower Cholesky factor of a draw from IW(scale, df), given that of ``scale``.

    Bartlett's decomposition in reverse order: with B lower triangular, standard normal below the diagonal and
    B[i, i]² ~ χ²(df - n + 1 + i), B'B is Wishart(I, df), so ``scale_root @ inv(B)`` is the factor sought.
    ``scale_root`` may be a stack ``(..., n, n)``, with ``df`` a number or one for each matrix.
    """
    size = scale_root.shape[-1]
    normal_key, gamma_key = jax.random.split(key)
    dfs = jnp.broadcast_to(jnp.asarray(df)[..., None] - size + 1 + jnp.arange(size), scale_root.shape[:-1])
    diagonal = jnp.sqrt(2 * gamma(gamma_key, dfs / 2))
    bartlett = jnp.tril(normal(normal_key, scale_root.shape), -1) + diagonal[..., None] * jnp.eye(size)
    return solve_upper(bartlett.mT, scale_root.mT).mT
