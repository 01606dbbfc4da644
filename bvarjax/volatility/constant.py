"""A constant error covariance, which `volatility=None` stands for in a Gibbs sampler."""

import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.sampler import Context
from bvarjax.core.types import Coords
from bvarjax.drift.charts import cov_chart
from bvarjax.inference.hamiltonian import Chart
from bvarjax.numerics import densities, linalg, random
from bvarjax.volatility.base import Errors, Volatility


class _Constant(Volatility[Array]):
    """Σ ~ IW(anchor, n + extra_df), whose mean is the anchor by default. The state is Σ's Cholesky factor."""

    extra_df: float = 2.0

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        return {"cov": ("variable", "variable2")}, {}

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> Array:
        return linalg.cholesky(anchor.cov)

    def update(self, key: Array, state: Array, errors: Errors, context: Context) -> Array:
        scale = errors.anchor.cov + errors.residuals.T @ errors.residuals
        df = len(scale) + self.extra_df + errors.mask.sum()
        return random.inverse_wishart_root(key, linalg.cholesky(scale), df)

    def whitener(self, state: Array) -> Array:
        return linalg.invert_lower(state)[None]

    def chart(self, state: Array, anchor: Anchor, mask: Array) -> Chart:
        return cov_chart(linalg.cholesky(anchor.cov), len(state) + self.extra_df, state)

    def log_prior(self, state: Array, anchor: Anchor, mask: Array, context: Context) -> Array:
        return densities.inverse_wishart(state, linalg.cholesky(anchor.cov), len(state) + self.extra_df)

    def record(self, state: Array, context: Context) -> dict[str, Array]:
        return {"cov": jnp.matmul(state, state.T)}

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        return itertools.repeat(estimate.pooled("cov"))
