"""`bv.identify`: the ways to turn a VAR's errors into structural shocks."""

from bvarjax.identify.exact import Cholesky, Generalized, LongRun
from bvarjax.identify.proxy import Proxy
from bvarjax.identify.signs import Signs

__all__ = ["Cholesky", "Generalized", "LongRun", "Proxy", "Signs"]
