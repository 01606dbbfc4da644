"""What the assembler asks of the parts in its slots.

| Slot | Says | Filled by |
|---|---|---|
| Coefficients | Their law, and how to draw them given the errors' precision | `models/bvar/`, `models/tvp/` |
| Errors | The law of the errors | `errors.py` |
| Mean | What the series move about, if that is more than the intercept | `models/trends/` |
| Observation | How the data fall short of the series | `models/missing/` |
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import pandas as pd

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.model import Allowance, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Block, Context, CurrentVAR, Precision
from bvarjax.core.shapes import Dated, DatedCoefs, Key, Now, Params, Scalar
from bvarjax.core.spec import Spec
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords, PyTree
from bvarjax.models.var.errors import ErrorState, _ErrorModel
from bvarjax.numerics.either_library import Noise
from bvarjax.priors.base import Calibration

_DEFAULT_DRAWS = 5000  # Half as many when each holds an array for every date.
_DEFAULT_NUMBERS = 2.5e7  # The most that a chain keeps by default: larger models keep fewer draws.

Prepare = Callable[[Observations], Problem]
"""Binds the slots that lie further in to complete series."""


class Data(NamedTuple):
    """The sample, which may change between sweeps, and what the parts took from the data, which may not."""

    design: Design  # None where a closed form needs only statistics, so that all lengths share a program
    calibration: Calibration
    observation: PyTree = None
    mean: PyTree = None


class State(NamedTuple):
    """Everything that the sampler draws, by slot. An empty slot has None."""

    coefs: PyTree
    errors: ErrorState = ErrorState()
    observation: PyTree = None
    mean: PyTree = None

    def tied_to_sample(self) -> tuple[str, ...]:
        """What a warm start does not carry: another sample has other gaps."""
        return ("observation",)


class Binding(NamedTuple):
    """The coefficients' slot, bound to a sample."""

    coefs: "_Coefficients"
    errors: _ErrorModel  # not yet bound, with the law that this prior gives a model without a volatility
    data: Data
    labels: Labels  # without any training sample
    dims: Dims
    coords: Coords


class Steps:
    """The coefficients' share of a sampler. `own` is their part of the state."""

    def init(self, key: Key, data: Data) -> State:
        """The first state of the coefficients and of the errors."""
        raise NotImplementedError

    def blocks(self, errors: Block) -> list[Block]:
        """The blocks of a sweep in order, with that of the errors among them."""
        raise NotImplementedError

    def current(self, own: PyTree, data: Data, dates: int) -> tuple[DatedCoefs, Precision | None]:
        """The coefficients, and the precision of the errors before any scale if Σ belongs to this slot."""
        raise NotImplementedError

    def params(self, own: PyTree, data: Data) -> Params:
        """The parameters, as `declare` names them, and the sampled hyperparameters."""
        raise NotImplementedError

    def record(self, own: PyTree, data: Data) -> Params:
        """What the fit keeps."""
        return self.params(own, data)


class _Coefficients(Spec):
    """A prior on the coefficients, with any law of motion, and the way to sample them."""

    @property
    def starts_at_mode(self) -> bool:
        """Whether sampled hyperparameters are first optimised with the rest."""
        return False

    @property
    def closed_form(self) -> bool:
        """Whether `objective` is the marginal likelihood itself, and the draws are exact given the hyperparameters."""
        return False

    def bind(self, design: Design, labels: Labels, padding: int, errors: _ErrorModel) -> Binding:
        """Check that the prior suits the sample, and read its scales off that."""
        raise NotImplementedError

    def finished(self, problem: Problem, errors: _ErrorModel) -> Problem:
        """The problem with the default settings that suit the bound model, and any constants."""
        raise NotImplementedError

    def with_design(self, data: Data, design: Design) -> Data:
        """The data with another sample of the same shape in them."""
        return data._replace(design=design)

    def with_rows(self, data: Data) -> Data:
        """The data with a design that has the sample's likelihood, if they had none."""
        return data

    def check_changing_data(self) -> None:
        """Raise a ModelError if there is no posterior when some of the data are latent."""

    def objective(self, data: Data) -> Scalar:
        """What `Optimize` maximises."""
        raise NotImplementedError

    def constants(self, data: Data) -> Params:
        """Closed forms to store."""
        return {}

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Scalar:
        """The body of the public function."""
        raise ModelError(
            "This model needs a Gibbs sampler and has no closed-form marginal likelihood. "
            "bv.priors.Conjugate() and bv.priors.Minnesota() have one, without tails or stochastic volatility."
        )

    def declare(self, trace: Trace, data: Data) -> tuple[DatedCoefs, Precision | None]:
        """State the prior, and return what `Steps.current` does."""
        raise NotImplementedError

    def integrate(self, trace: Coordinates, data: Data, errors: _ErrorModel) -> None:
        """Declare all else, and add the data's log density with the coefficients integrated out."""
        raise NotImplementedError

    def as_unknowns(self, trace: Coordinates, data: Data, errors: _ErrorModel, subject: str) -> CurrentVAR:
        """Declare the coefficients too, so that latent data can be integrated out in their place.

        The design only guides their coordinates. `subject` says, for a refusal, what needs this.
        """
        raise NotImplementedError

    def log_joint(self, trace: Trace, data: Data, errors: _ErrorModel) -> Params:
        """Add the log density of the parameters and the data. Return any dated "coefs"."""
        coefs, base = self.declare(trace, data)
        law = errors.declare(trace, data.calibration.anchor, len(data.design.y))
        trace.add(CurrentVAR(coefs, law.precision(base)).log_likelihood(data.design))
        return {"coefs": coefs} if len(coefs) > 1 else {}

    def steps(self, errors: _ErrorModel, context: Context) -> Steps:
        """The sampler's steps."""
        raise NotImplementedError

    def origin(self, last: Now) -> Now:
        """Anything more that `transition` needs, found once from the last date."""
        return {}

    def transition(self, now: Now, noise: Noise) -> Now:
        """What moves, one date later."""
        return {}

    def finish(self, estimate: Estimate) -> Estimate:
        """A last pass over the results."""
        return estimate

    def reduced(self, fitted: Any) -> ReducedForm:
        """The fit's reduced form, given the usual one."""
        return fitted


class _Mean(Spec):
    """What the series move about. The coefficients and the errors see the series less that, and have no intercept.

    Here `var` is always the VAR of those deviations, and `data.design` is that of the series themselves. `gaps` are
    any values of the series that are unknown, and jointly normal with the mean.
    """

    def variables(self, observations: Observations) -> Observations:
        """The observations without any columns that only this slot reads."""
        raise NotImplementedError

    def bind(self, var: Prepare, complete: Observations, given: pd.DataFrame, padding: int) -> tuple[Problem, Self]:
        """The problem of `var` on a first guess at the deviations, with this slot's data in it.

        `complete` holds the VAR's variables without gaps, and `given` is the user's whole table.
        """
        raise NotImplementedError

    def check_only_series(self, data: Data) -> None:
        """Raise a ModelError if this slot reads columns of its own, which pure functions of the series cannot hold."""

    def beside(self, data: Data, gaps: PyTree) -> Data:
        """The data, ready for `update` to draw these gaps."""
        raise NotImplementedError

    def declare(self, trace: Trace, data: Data, var: CurrentVAR) -> CurrentVAR:
        """State the prior, and return the VAR of the series themselves."""
        raise NotImplementedError

    def log_integral(self, trace: Trace, var: CurrentVAR, data: Data, gaps: PyTree) -> Scalar:
        """Declare the hyperparameters, and return the data's log density with the mean and the gaps integrated out."""
        raise NotImplementedError

    def init(self, key: Key, data: Data, context: Context) -> PyTree:
        """The first state."""
        raise NotImplementedError

    def settled(self, key: Key, own: PyTree, data: Data, gaps: PyTree) -> tuple[PyTree, Dated] | None:
        """A better first state and the series completed to match it, if there is one."""
        return None

    def about(self, own: PyTree, data: Data, design: Design) -> Design:
        """The design of the deviations. Without a state, they are from the first guess."""
        raise NotImplementedError

    def shifted(self, own: PyTree, data: Data, var: CurrentVAR) -> CurrentVAR:
        """The VAR of the series themselves."""
        raise NotImplementedError

    def update(self, key: Key, own: PyTree, var: CurrentVAR, data: Data, gaps: PyTree) -> tuple[PyTree, Dated]:
        """Redraw the mean together with the gaps, and return the state and the completed series."""
        raise NotImplementedError

    def move(self, key: Key, own: PyTree, var: CurrentVAR, data: Data, context: Context) -> PyTree:
        """Move the sampled hyperparameters."""
        raise NotImplementedError

    def params(self, own: PyTree, context: Context) -> Params:
        """The parameters, as `declare` names them, which are also what the fit keeps."""
        raise NotImplementedError

    def transition(self, now: Now, noise: Noise) -> Now:
        """What moves, one date later. "shift" is what the mean adds to that date's equations."""
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> Estimate:
        """A last pass over the results."""
        return estimate

    def reduced(self, var: ReducedForm) -> ReducedForm:
        """The reduced form of the series themselves."""
        raise NotImplementedError


class _Observation(Spec):
    """Data that leave some of the series' values unknown. `var` is the model of the complete series."""

    def needed(self, series: pd.DataFrame) -> "_Observation":
        """The part to bind to these data: itself, or a simpler one if they have no use for the rest of it."""
        return self

    def bind(
        self, var: Prepare, observations: Observations, padding: int, allowance: Allowance
    ) -> tuple[Problem, "_Observation | None"]:
        """The problem of `var` on a first completion, with this slot's data in it; and None if nothing is unknown."""
        raise NotImplementedError

    def average(self, objective: Callable[[Data], Scalar], data: Data) -> Scalar:
        """The objective of complete data, averaged over some completions."""
        raise NotImplementedError

    def init(self, data: Data) -> PyTree:
        """The first state."""
        raise NotImplementedError

    def design(self, own: PyTree, data: Data) -> Design:
        """The completed sample."""
        raise NotImplementedError

    def update(self, key: Key, own: PyTree, var: CurrentVAR, data: Data) -> PyTree:
        """Redraw the unknown values that are normal given all else."""
        raise NotImplementedError

    def normal_gaps(self, own: PyTree, data: Data) -> PyTree:
        """Those values, or None, for a mean that draws them together with itself."""
        raise NotImplementedError

    def read(self, table: Dated, data: Data) -> PyTree:
        """The state that a complete table holds."""
        raise NotImplementedError

    def update_bounded(self, key: Key, own: PyTree, var: CurrentVAR, data: Data) -> PyTree:
        """Redraw the unknown values that are not normal."""
        return own

    def with_volatility(
        self, key: Key, own: PyTree, var: CurrentVAR, data: Data, log_prior: Callable[[Dated], Scalar]
    ) -> tuple[PyTree, Dated] | None:
        """Any move of those values together with their shocks' log volatilities: the state, and what to add to these.

        `log_prior` is the volatility's log density after such an addition.
        """
        return None

    def record(self, own: PyTree) -> Params:
        """What the fit keeps."""
        raise NotImplementedError

    def with_series(self, data: Data, series: Dated) -> Data:
        """The data with another table in them, which leaves the same values unknown."""
        raise NotImplementedError

    def log_likelihood(self, var: CurrentVAR, data: Data) -> Scalar:
        """The log density of what is observed, with the unknown values integrated out."""
        raise ModelError("The unknown values of this model cannot be integrated out of its likelihood.")

    def completed(self, var: CurrentVAR, data: Data, key: Key | None) -> Dated:
        """The complete series, drawn given the VAR, or at their mean without a key."""
        raise ModelError("The unknown values of this model can be drawn only by its sampler.")

    def observed(self, complete: Dated, data: Data) -> Dated:
        """What the data would show of these complete series, over the initial lags and the sample. NaN is a gap."""
        raise NotImplementedError

    def reported(self, paths: Dated, data: Data) -> Dated:
        """What a forecast shows of these paths of the complete series."""
        return paths

    def integrand(self, var: Any, data: Data, trace: Coordinates) -> None:
        """Add the density of what is observed."""
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> Estimate:
        """A last pass over the results."""
        return estimate

    def reduced(self, var: ReducedForm) -> ReducedForm:
        """The reduced form on each draw's completed data."""
        raise NotImplementedError


def default_settings(kept: list[tuple[str, ...]], coords: Coords, dated: bool) -> Settings:
    """For a constant VAR's chain, whose draws hold arrays with the dimensions `kept`, some of them `dated` or none."""
    per_draw = sum(float(math.prod(len(coords[dim]) for dim in names)) for names in kept)
    most = _DEFAULT_DRAWS // 2 if dated else _DEFAULT_DRAWS
    return Settings.keeping(Settings.draws_within(_DEFAULT_NUMBERS, per_draw, most), most, num_warmup=1000)
