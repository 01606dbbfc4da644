"""What a law of motion for the coefficients supplies."""

from typing import ClassVar

from bvarjax.spec import Spec


class Drift(Spec):
    """How a TVP-VAR's coefficients move from one date to the next."""

    namespace: ClassVar[str] = "bv.drift"
