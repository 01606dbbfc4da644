"""A constant error covariance, which `volatility=None` stands for in a Gibbs sampler."""

import jax.numpy as jnp

from bvarjax.core.design import Anchor
from bvarjax.core.sampler import Context, Errors
from bvarjax.core.shapes import Covariances, DatedSquare, Key, Mask, Now, Params, Square
from bvarjax.core.trace import Trace
from bvarjax.drift.charts import cov_chart
from bvarjax.inference.hamiltonian import Chart
from bvarjax.numerics import linalg, random
from bvarjax.numerics.distributions import InverseWishart
from bvarjax.volatility.base import GibbsVolatility


class _Constant(GibbsVolatility[Square]):
    """Σ ~ IW(anchor, n + extra_df), whose mean is the anchor by default. The state is Σ's Cholesky factor."""

    extra_df: float = 2.0

    def prior(self, anchor: Anchor) -> InverseWishart:
        """The distribution of Σ."""
        return InverseWishart(linalg.cholesky(anchor.cov), len(anchor.cov) + self.extra_df)

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        trace.sample("cov", self.prior(anchor))

    def covariance(self, now: Now) -> Covariances:
        return now["cov"]

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> Square:
        return linalg.cholesky(anchor.cov)

    def update(self, key: Key, state: Square, errors: Errors, context: Context) -> Square:
        scale = errors.anchor.cov + errors.residuals.T @ errors.residuals
        df = len(scale) + self.extra_df + errors.mask.sum()
        return random.inverse_wishart_root(key, linalg.cholesky(scale), df)

    def params(self, state: Square, context: Context) -> Params:
        return {"cov": jnp.matmul(state, state.T)}

    def whitener(self, state: Square) -> DatedSquare:
        return linalg.invert_lower(state)[None]

    def slow_directions(self, state: Square, anchor: Anchor, mask: Mask) -> Chart:
        return cov_chart(*self.prior(anchor), state)
