"""`bv.drift`: laws of motion for a TVP-VAR's coefficients."""

from bvarjax.models.drift.hierarchical import Hierarchical
from bvarjax.models.drift.mean_reverting import MeanReverting
from bvarjax.models.drift.mixture_innovation import MixtureInnovation
from bvarjax.models.drift.random_walk import RandomWalk

__all__ = ["Hierarchical", "MeanReverting", "MixtureInnovation", "RandomWalk"]
