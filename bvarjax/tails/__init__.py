"""`bv.tails`: random scales on the errors, for each date and series."""

from bvarjax.tails.outliers import Outliers
from bvarjax.tails.student_t import StudentT

__all__ = ["Outliers", "StudentT"]
