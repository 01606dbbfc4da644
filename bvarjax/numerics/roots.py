"""Square roots of covariances in which some elements do not vary."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.numerics.linalg import cholesky


def filled_root(rows: Float[Array, "n columns"]) -> Float[Array, "n n"]:
    """The Cholesky factor of ``rows @ rows.T``, with one on the diagonal for each row of zeros."""
    return cholesky(rows @ rows.T + jnp.diag(~rows.any(axis=1)))


def lower_root(rows: Float[Array, "n columns"]) -> Float[Array, "n n"]:
    """A lower triangular root of ``rows @ rows.T``, with a zero row and column for each row of zeros."""
    return rows.any(axis=1, keepdims=True) * filled_root(rows)
