"""Square roots of covariances in which some elements do not vary."""

import jax.numpy as jnp
from jax import Array

from bvarjax.numerics.linalg import cholesky


def filled_root(rows: Array) -> Array:
    """The Cholesky factor of ``rows @ rows.T``, with one on the diagonal for each row of zeros."""
    return cholesky(rows @ rows.T + jnp.diag(~rows.any(axis=1)))


def lower_root(rows: Array) -> Array:
    """A lower triangular root of ``rows @ rows.T``, with a zero row and column for each row of zeros."""
    return rows.any(axis=1, keepdims=True) * filled_root(rows)
