"""`bv.volatility`: laws for the error covariance."""

from bvarjax.volatility.cogley_sargent import CogleySargent
from bvarjax.volatility.pandemic import Pandemic
from bvarjax.volatility.primiceri import Primiceri

__all__ = ["CogleySargent", "Pandemic", "Primiceri"]
