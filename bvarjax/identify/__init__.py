"""`bv.identify`: the ways to turn a VAR's errors into structural shocks."""

from bvarjax.identify.exact import Cholesky, Generalized, LongRun
from bvarjax.identify.heteroskedasticity import Heteroskedasticity
from bvarjax.identify.max_share import MaxShare
from bvarjax.identify.narrative import Event
from bvarjax.identify.proxy import Proxy
from bvarjax.identify.ratio import Ratio
from bvarjax.identify.signs import Signs

__all__ = ["Cholesky", "Event", "Generalized", "Heteroskedasticity", "LongRun", "MaxShare", "Proxy", "Ratio", "Signs"]
