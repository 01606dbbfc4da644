"""Which of the TVP-VAR's samplers serves a combination of parts, and what follows from that."""

from typing import NamedTuple

from bvarjax.core.design import Design
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.drift.base import Drift
from bvarjax.drift.random_walk import RandomWalk
from bvarjax.models.tvp.diagonal import DiagonalBlocks
from bvarjax.models.tvp.gliding import GlidingBlocks
from bvarjax.models.tvp.sampler import Blocks
from bvarjax.models.tvp.shrunk import ShrunkBlocks
from bvarjax.priors.base import DriftPrior
from bvarjax.priors.data_based import DataBased
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.triple_gamma import TripleGamma


class Choice(NamedTuple):
    """A prior and a law of motion."""

    prior: DriftPrior
    drift: Drift

    @property
    def has_drift_cov(self) -> bool:
        """Whether the prior is one for a covariance Q with a scale k_q."""
        return not isinstance(self.prior, TripleGamma)

    def check(self, stable: bool | str) -> None:
        """Raise a ModelError if no sampler serves."""
        if not self.has_drift_cov and (stable or not isinstance(self.drift, RandomWalk)):
            raise ModelError(
                "bv.priors.TripleGamma() needs drift=bv.drift.RandomWalk() and stable=False. "
                "bv.priors.DataBased() works with the others."
            )

    def blocks(self) -> type[Blocks]:
        """The sampler without a restriction to stability."""
        if not self.has_drift_cov:
            return ShrunkBlocks
        if not (self.drift.shears and isinstance(self.prior, DataBased | Minnesota)):
            return Blocks
        return DiagonalBlocks if isinstance(self.prior, DataBased) and self.prior.threshold == "hard" else GlidingBlocks

    def dims(self) -> Dims:
        """The dimensions of the coefficients and of Q."""
        of_steps: Dims = {"drift_cov": ("coef", "coef2")} if self.has_drift_cov else {}
        return {"coefs": ("time", "regressor", "equation"), **of_steps}

    def workspace(self, size: int, design: Design) -> int:
        """About how many numbers a sweep holds, with `size` coefficients."""
        if self.has_drift_cov:
            return self.drift.workspace(size, design)
        return 8 * len(design.y) * size + 20 * design.columns.count**2
