"""`bv.volatility`: laws for the error covariance."""

from bvarjax.models.volatility.cogley_sargent import CogleySargent
from bvarjax.models.volatility.pandemic import Pandemic
from bvarjax.models.volatility.primiceri import Primiceri

__all__ = ["CogleySargent", "Pandemic", "Primiceri"]
