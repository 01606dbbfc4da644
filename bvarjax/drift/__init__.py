"""`bv.drift`: laws of motion for a TVP-VAR's coefficients."""

from bvarjax.drift.hierarchical import Hierarchical
from bvarjax.drift.mean_reverting import MeanReverting
from bvarjax.drift.mixture_innovation import MixtureInnovation
from bvarjax.drift.random_walk import RandomWalk

__all__ = ["Hierarchical", "MeanReverting", "MixtureInnovation", "RandomWalk"]
