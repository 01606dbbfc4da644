"""What a model supplies to inference."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.marks import start_of
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Sampler
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.spec import Spec, hyperparameters
from bvarjax.core.trace import Trace
from bvarjax.core.types import ModelData, SamplerState, Values


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model bound to a data set, ready for compiled code.

    Attributes:
        model: The model with names resolved to arrays. `Optimize` and `Sample` are still in place.
        data: A pytree of arrays, passed to every traced method.
        dims: The dimensions of each recorded draw, constant and hyperparameter that is not a scalar.
        coords: The labels of each dimension. Results are cut to these lengths, which removes padding.
        defaults: The settings that suit this model at this size.
        independent: Whether the sampler's draws are exact and independent.
        constants: Arrays that are already known and belong in the fit.
        brief: Whether the search and the closed forms spend their time in LAPACK, and so need no optimising compiler.
    """

    model: "Model"
    data: ModelData
    dims: Dims
    coords: dict[str, pd.Index]
    defaults: Settings
    independent: bool = False
    constants: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    brief: bool = False

    def __post_init__(self) -> None:
        """A hyperparameter with several elements whose part does not label them gets numbers for labels."""
        for name, (value, _) in hyperparameters(self.model).items():
            if (shape := np.shape(start_of(value))) and name not in self.dims:
                axes = {f"{name}_dim_{axis}": pd.RangeIndex(size) for axis, size in enumerate(shape)}
                vars(self).update(dims=self.dims | {name: tuple(axes)}, coords=self.coords | axes)


class Allowance(NamedTuple):
    """What a run allows to a model whose preparation is itself long."""

    deadline: float = math.inf  # the `time.monotonic()` at which to make do with what there is
    check: Callable[[Problem], None] | None = None  # raises a ModelError if a problem of these shapes cannot be run


class Model(Spec):
    """Base of the models. `prepare`, `finish` and `reduce` run in Python; the other methods are traced."""

    allows_missing: ClassVar[bool] = False
    quasi_posterior: ClassVar[bool] = False
    """Whether the draws have no joint density with the data, but move smoothly with the hyperparameters."""

    @property
    def starts_at_mode(self) -> bool:
        """Whether sampled hyperparameters are first optimised with the rest."""
        return False

    @property
    def closed_form(self) -> bool:
        """Whether the marginal likelihood and exact draws of one VAR are known, given the hyperparameters."""
        return False

    @property
    def declares(self) -> bool:
        """Whether `declare` gives the VAR of the observed series."""
        return type(self).declare is not Model.declare

    @property
    def exact_objective(self) -> bool:
        """Whether `objective` is the marginal likelihood itself, given the hyperparameters that are not sampled."""
        return False

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        """Check that the model suits the data and bind it to them.

        With `padding`, the problem has the shapes of a sample that many dates longer, and the same posterior.
        """
        raise NotImplementedError

    def prepare_within(self, observations: Observations, padding: int, allowance: Allowance) -> Problem:
        """`prepare`, for a run with limits. Only a model that runs a pilot needs to look at them."""
        return self.prepare(observations, padding)

    def used(self, observations: Observations) -> Observations:
        """The rows of the observations that `prepare` binds the model to."""
        return observations

    def objective(self, data: ModelData) -> Scalar:
        """What `Optimize` maximises, before hyperpriors: the log marginal likelihood, or its stand-in."""
        raise NotImplementedError

    def constants(self, data: ModelData) -> Params:
        """Closed forms to store, given the optimised hyperparameters."""
        return {}

    def sampler(self, context: Context) -> Sampler | None:
        """The chain to run, or None if the reduced form makes its own draws on demand."""
        raise NotImplementedError

    def declare(self, data: ModelData, trace: Trace) -> CurrentVAR:
        """State the prior to `trace`, parameter by parameter, and return the VAR that those make."""
        raise ModelError("Only a bv.BVAR or bv.TVPVAR has a normalised prior and a likelihood in its parameters alone.")

    def future(self) -> Any:
        """How the parameters go on after the sample: an `origin` and a `transition`, or None if they stay."""
        return None

    def integrand(self, data: ModelData, trace: Coordinates) -> None:
        """Declare the unknowns of the marginal likelihood, and add their joint density with the data."""
        raise ModelError(
            "The marginal likelihood is available only for a bv.BVAR or bv.TVPVAR. "
            "Compare other models by their forecasts, with bv.backtest."
        )

    def log_joint(self, context: Context, key: Key, state: SamplerState, data: ModelData) -> tuple[Scalar, Params]:
        """The log density of a chain's state and the data, for its derivative in the fixed hyperparameters.

        Terms without a hyperparameter may be left out. Also return "coefs" and "cov", if they move with the
        hyperparameters while the state stays as it is, or if they were integrated out and drawn again from `key`.
        """
        raise NotImplementedError

    def with_design(self, data: ModelData, design: Design) -> ModelData:
        """The data with another sample of the same shape in them. What the prior took from the first one stays."""
        return data._replace(design=design)

    def with_series(self, data: ModelData, series: Dated, exog: Values) -> ModelData:
        """The unpadded data with other values in the observed table. What the prior took from the first ones stays."""
        raise ModelError("This model's chain cannot be run on other values of its data. Use bv.fit.")

    def check_changing_data(self) -> None:
        """Raise a ModelError if the bound model has no posterior when some of its data are latent."""

    def finish(self, estimate: Estimate) -> Estimate:
        """A last pass over the results, for what cannot be compiled."""
        return estimate

    def reduce(self, estimate: Estimate) -> ReducedForm:
        """The fitted model as VAR draws, which is all that analysis sees of it."""
        raise NotImplementedError

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Scalar:
        """The body of the public, pure function. The model is not yet bound, and anything may be traced."""
        raise ModelError(f"{self!r} has no closed-form marginal likelihood. bv.BVAR's conjugate priors do.")


class Composite(Model):
    """A model that users specify, and an `engine` that it hands the work to."""

    def engine(self) -> Model:
        """The model that estimates this combination of parts."""
        raise NotImplementedError

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        return self.engine().prepare(observations, padding)

    def prepare_within(self, observations: Observations, padding: int, allowance: Allowance) -> Problem:
        return self.engine().prepare_within(observations, padding, allowance)

    def used(self, observations: Observations) -> Observations:
        return self.engine().used(observations)

    def finish(self, estimate: Estimate) -> Estimate:
        return self.engine().finish(estimate)

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return self.engine().reduce(estimate)
