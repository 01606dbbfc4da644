"""One VAR out of a larger fit, such as a unit of a panel or a regime."""

from bvarjax.core.errors import ModelError
from bvarjax.core.model import Allowance, Composite, Problem
from bvarjax.core.observations import Observations
from bvarjax.data.frequencies import Aggregation
from bvarjax.models.missing.incomplete import _Incomplete
from bvarjax.models.var.assembler import _AssembledVAR
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import _Coefficients
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Volatility


class _Extract(Composite):
    """It has constant coefficients and all that analysis needs. It has no prior of its own, so it cannot be estimated.

    Attributes:
        description: What it is, and of which model.
        incomplete: Whether its draws hold values that the data lack.
    """

    description: str
    lags: int
    intercept: bool
    volatility: Volatility | None = None
    tails: Tails | None = None
    incomplete: bool = False
    aggregation: Aggregation = None

    def __repr__(self) -> str:
        return self.description

    @property
    def allows_missing(self) -> bool:  # type: ignore[override]
        return self.incomplete

    def engine(self) -> _AssembledVAR:
        observation = _Incomplete(self.lags, self.intercept, self.aggregation) if self.incomplete else None
        errors = _ErrorModel(self.volatility, self.tails)
        return _AssembledVAR(self.lags, self.intercept, _Coefficients(), errors, observation)

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        raise ModelError(f"This is {self.description}, and has no prior of its own. Ask the fit that it came from.")

    def prepare_within(self, observations: Observations, padding: int, allowance: Allowance) -> Problem:
        return self.prepare(observations, padding)
