"""`bv.identify`: the ways to turn a VAR's errors into structural shocks."""

from bvarjax.analysis.identification.exact import Cholesky, Generalized, LongRun
from bvarjax.analysis.identification.proxy import Proxy
from bvarjax.analysis.identification.signs import Signs

__all__ = ["Cholesky", "Generalized", "LongRun", "Proxy", "Signs"]
