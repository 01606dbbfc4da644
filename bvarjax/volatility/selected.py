"""A constant error covariance whose factor has a spike-and-slab prior, which `SSVS(covariance=True)` stands for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.late import dist
from bvarjax.core.sampler import Context
from bvarjax.core.types import Coords
from bvarjax.numerics import linalg, random
from bvarjax.volatility.base import Errors, Volatility


class State(NamedTuple):
    """L = Ψ', and which of its elements below the diagonal are in the slab."""

    whitener: Array
    included: Array


class _Selected(Volatility[State]):
    """The prior of George, Sun and Ni (2008) on Σ⁻¹ = L'L, for errors in the anchor's standard deviations.

    L_jj² ~ Gamma(shape, rate), and each element below the diagonal is N(0, spike²) or N(0, slab²) with equal chance.
    """

    spike: float
    slab: float
    shape: float = 0.01
    rate: float = 0.01

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        return dict.fromkeys(("cov", "cov_inclusion"), ("variable", "variable2")), {}

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        return State(jnp.diag(jnp.diag(anchor.cov) ** -0.5), jnp.tri(len(anchor.cov), k=-1, dtype=bool))

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
        """Row j has the density l_j^(T + 2 shape - 1) exp(-l' R R' l / 2), so R' l has independent elements."""
        normal_key, gamma_key, uniform_key = jax.random.split(key, 3)
        unit = jnp.sqrt(jnp.diag(errors.anchor.cov))
        size, residuals = len(unit), errors.residuals / unit
        precision = jnp.where(np.eye(size), 2 * self.rate, jnp.where(state.included, self.slab, self.spike) ** -2.0)
        roots = linalg.cholesky(residuals.T @ residuals + precision[:, None] * jnp.eye(size))
        last = jnp.sqrt(2 * random.gamma(gamma_key, jnp.full(size, self.shape + errors.mask.sum() / 2)))
        rows = linalg.solve_upper(roots.mT, jnp.tril(random.normal(normal_key, (size, size)), -1) + jnp.diag(last))
        log_odds = np.log(self.spike / self.slab) + rows**2 * (self.spike**-2 - self.slab**-2) / 2
        included = random.uniform(uniform_key, (size, size)) < jax.nn.sigmoid(log_odds)
        return State(rows / unit, jnp.tril(included, -1))

    def whitener(self, state: State) -> Array:
        return state.whitener[None]

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        """The density of the indicators, of each L_jj², and of the other elements of L, in the anchor's units."""
        rows = state.whitener * jnp.sqrt(jnp.diag(anchor.cov))
        below = dist.Normal(0.0, jnp.where(state.included, self.slab, self.spike)).log_prob(rows) - np.log(2)
        return jnp.tril(below, -1).sum() + dist.Gamma(self.shape, self.rate).log_prob(jnp.diag(rows) ** 2).sum()

    def record(self, state: State, context: Context) -> dict[str, Array]:
        root = linalg.invert_lower(state.whitener)
        return {"cov": root @ root.T, "cov_inclusion": (state.included | state.included.T) + jnp.eye(len(root))}
