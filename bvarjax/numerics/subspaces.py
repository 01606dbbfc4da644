"""The uniform distribution on the subspaces of a given dimension, each held as an orthonormal basis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.on_demand import special
from bvarjax.core.shapes import Key, Params, Scalar
from bvarjax.numerics import linalg, random
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI

Basis = Float[Array, "series rank"]


def orthonormal(columns: Basis) -> Basis:
    """An orthonormal basis of the space that these columns span."""
    return linalg.solve_lower(linalg.cholesky(columns.T @ columns), columns.T).T


class UniformSubspace(NamedTuple):
    """A subspace of dimension `rank` among `size`. Its density is taken relative to this distribution, and so is one.

    A fit's draws hold the subspace as its projection matrix, under the name `projection`.
    """

    size: int
    rank: int
    projection: str

    def log_prob(self, basis: Basis) -> Scalar:
        return jnp.zeros(())

    def draw(self, key: Key) -> Basis:
        return orthonormal(random.normal(key, (self.size, self.rank)))

    def unknown(self, trace: Coordinates, name: str) -> Basis:
        """The subspace is spanned by `near + far @ slopes`, where `near` spans the draws' average subspace.

        The slopes have a matrix t distribution, under which each is Cauchy. The coordinates are their normal scores.
        """
        size, rank = self.size, self.rank
        far, near = jnp.split(linalg.eigh(trace.centre(self.projection, (size, size)))[1], [size - rank], axis=1)

        def read(record: Params) -> Array:
            seen = record[self.projection] @ near
            slopes = far.T @ seen @ linalg.inverse(near.T @ seen)
            return jax.scipy.special.erfinv(2 / math.pi * jnp.arctan(slopes)) * math.sqrt(2)

        scores = trace.free(name, read)
        slopes = jnp.tan(math.pi / 2 * jax.scipy.special.erf(scores / math.sqrt(2)))
        trace.add(jnp.log(math.pi * (1 + slopes**2)) - scores**2 / 2 - LOG_ROOT_TWO_PI)
        constant = special.multigammaln(size / 2, rank) - special.multigammaln(rank / 2, rank)
        root = linalg.cholesky(jnp.eye(rank) + slopes.T @ slopes)
        trace.add(constant - slopes.size * math.log(math.pi) / 2 - size * jnp.log(jnp.diag(root)).sum())
        return linalg.solve_lower(root, (near + far @ slopes).T).T
