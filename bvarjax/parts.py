"""`bv.parts`: the base classes and helpers for a prior or a volatility of your own."""

from bvarjax.core.hyper import Hyper
from bvarjax.core.spec import hyper
from bvarjax.numerics.distributions import Normal, autoregression
from bvarjax.numerics.either_library import namespace
from bvarjax.numerics.niw import diagonal as normal_inverse_wishart
from bvarjax.priors.base import ClosedFormPrior, DriftPrior, NIWPrior
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior
from bvarjax.volatility.base import Volatility

__all__ = [
    "ClosedFormPrior",
    "ConditionallyNormalPrior",
    "DriftPrior",
    "Hyper",
    "NIWPrior",
    "Normal",
    "Volatility",
    "autoregression",
    "hyper",
    "namespace",
    "normal_inverse_wishart",
]
