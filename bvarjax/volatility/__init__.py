"""`bv.volatility`: laws for the error covariance."""

from bvarjax.volatility.cogley_sargent import CogleySargent
from bvarjax.volatility.common import Common
from bvarjax.volatility.factor import Factor
from bvarjax.volatility.order_invariant import OrderInvariant
from bvarjax.volatility.pandemic import Pandemic
from bvarjax.volatility.primiceri import Primiceri

__all__ = ["CogleySargent", "Common", "Factor", "OrderInvariant", "Pandemic", "Primiceri"]
