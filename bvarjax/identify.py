"""`bv.identify`: the ways to turn a VAR's errors into structural shocks."""

from bvarjax.analysis.identification.exact import Cholesky, Generalized, LongRun

__all__ = ["Cholesky", "Generalized", "LongRun"]
