"""Bounds on a ratio of responses."""

from numbers import Real
from typing import ClassVar

import numpy as np

from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.spec import Spec


class Ratio(Spec):
    """A range for the ratio of two responses to one shock, such as an elasticity, for the `bounds` of `Signs`.

    Args:
        shock: One of the shocks that `Signs` names.
        numerator: The series whose response is divided.
        denominator: The series whose response divides it.
        low: The least value of the ratio, or None for no limit.
        high: The greatest, or None for no limit.
        horizon: The horizon of both responses.

    References:
        Kilian and Murphy (2012), Why agnostic sign restrictions are not enough.

    Examples:
        >>> slope = bv.identify.Ratio("demand", "inflation", "unemployment", low=-10.0, high=0.0)
        >>> signs = bv.identify.Signs({"demand": {"unemployment": "-", "tbill": "+"}}, bounds=[slope])
        >>> responses = fit.irf(8, signs)
    """

    namespace: ClassVar[str] = "bv.identify"

    shock: str
    numerator: str
    denominator: str
    low: float | None = None
    high: float | None = None
    horizon: int = 0

    def check(self) -> None:
        check_integer("horizon", self.horizon, 0, 1000)
        given = [end for end in (self.low, self.high) if end is not None]
        if not given or not all(isinstance(end, Real) for end in given) or not self.ends[0] < self.ends[1]:
            raise ModelError(f"{self!r} needs a number as low or high, and low must be below high.")
        if self.numerator == self.denominator:
            raise ModelError(f"{self!r} divides a response by itself. Name two series.")

    @property
    def ends(self) -> tuple[float, float]:
        """Both limits as numbers."""
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    @property
    def label(self) -> str:
        """The restriction in words."""
        return (
            f"the response of {self.numerator!r} over that of {self.denominator!r} to shock {self.shock!r} lies "
            f"between {self.ends[0]:g} and {self.ends[1]:g} at horizon {self.horizon}"
        )
