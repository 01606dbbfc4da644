"""`bv.priors`: priors on a VAR's coefficients."""

from bvarjax.priors.asymmetric_conjugate import AsymmetricConjugate
from bvarjax.priors.cointegrated import Cointegrated
from bvarjax.priors.conjugate import Conjugate
from bvarjax.priors.data_based import DataBased
from bvarjax.priors.diffuse import Diffuse
from bvarjax.priors.horseshoe import Horseshoe
from bvarjax.priors.independent_normal_wishart import IndependentNormalWishart
from bvarjax.priors.minnesota import Minnesota
from bvarjax.priors.normal_inverse_wishart import NormalInverseWishart
from bvarjax.priors.ssvs import SSVS
from bvarjax.priors.steady_state import SteadyState
from bvarjax.priors.training_sample import TrainingSample
from bvarjax.priors.triple_gamma import TripleGamma
from bvarjax.priors.variable_selection import VariableSelection

__all__ = [
    "SSVS",
    "AsymmetricConjugate",
    "Cointegrated",
    "Conjugate",
    "DataBased",
    "Diffuse",
    "Horseshoe",
    "IndependentNormalWishart",
    "Minnesota",
    "NormalInverseWishart",
    "SteadyState",
    "TrainingSample",
    "TripleGamma",
    "VariableSelection",
]
