"""`bv.priors`: priors on a VAR's coefficients."""

from bvarjax.models.priors.asymmetric_conjugate import AsymmetricConjugate
from bvarjax.models.priors.conjugate import Conjugate
from bvarjax.models.priors.data_based import DataBased
from bvarjax.models.priors.diffuse import Diffuse
from bvarjax.models.priors.horseshoe import Horseshoe
from bvarjax.models.priors.independent_normal_wishart import IndependentNormalWishart
from bvarjax.models.priors.minnesota import Minnesota
from bvarjax.models.priors.normal_inverse_wishart import NormalInverseWishart
from bvarjax.models.priors.ssvs import SSVS
from bvarjax.models.priors.steady_state import SteadyState
from bvarjax.models.priors.training_sample import TrainingSample
from bvarjax.models.priors.variable_selection import VariableSelection

__all__ = [
    "SSVS",
    "AsymmetricConjugate",
    "Conjugate",
    "DataBased",
    "Diffuse",
    "Horseshoe",
    "IndependentNormalWishart",
    "Minnesota",
    "NormalInverseWishart",
    "SteadyState",
    "TrainingSample",
    "VariableSelection",
]
