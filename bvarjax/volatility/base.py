"""What a model of the error covariance supplies."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import numbers
from bvarjax.core.marks import axes, with_axes
from bvarjax.core.sampler import Context, Errors, Precision
from bvarjax.core.shapes import Covariances, Dated, DatedSquare, Key, Mask, Now, Params, Scalar
from bvarjax.core.spec import Spec, hyperparameters
from bvarjax.core.trace import Drawing, Scoring, Trace
from bvarjax.core.types import Coords
from bvarjax.inference.hamiltonian import Chart
from bvarjax.numerics import linalg
from bvarjax.numerics.either_library import Noise

State = TypeVar("State")
SQUARE = "variable", "variable2"


class Volatility(Spec):
    """The base of the laws for the error covariance Σ_t.

    A subclass lists its parameters in `dims`, states their prior in `declare`, and says in `covariance` how they make
    Σ at one date. If some of them move over time, `transition` takes them one date on. All else follows from those:
    prior draws, densities, the marginal likelihood, forecasts, and a Hamiltonian sampler.

    Examples:
        >>> issubclass(bv.volatility.CogleySargent, bv.parts.Volatility)
        True
    """

    namespace: ClassVar[str] = "bv.volatility"
    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The dimensions of each array that the posterior keeps. One that moves over time has "time" first."""
    rebuilds_cov: ClassVar[bool] = False
    """Whether a large model may leave "cov" out of the posterior, and make it from the rest on demand."""
    sweeps_per_draw: ClassVar[int] = 1
    """How many times as long as usual a constant VAR's chain runs by default."""

    # The statement.

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        """State the prior, with one call of `trace.sample` for each parameter.

        `anchor.cov` is a first guess at Σ, which gives the prior its units. A sampled hyperparameter is simply a
        number here.
        """
        raise NotImplementedError

    def covariance(self, now: Now) -> Covariances:
        """Σ, (draws, n, n), from the parameters at one date and the hyperparameters.

        The arrays may be NumPy's or JAX's, so take the functions from their `namespace`.
        """
        raise NotImplementedError

    def transition(self, now: Now, noise: Noise) -> Now:
        """The parameters that move, one date later."""
        if self.dated:
            raise ModelError(f"{type(self).__name__} moves over time, so forecasts need its `transition` method.")
        return {}

    def origin(self, last: Now) -> Now:
        """Anything more that `transition` and `covariance` need, found once from the posterior's last date."""
        return {}

    # What follows from it. A subclass overrides these only for speed.

    @property
    def dated(self) -> list[str]:
        """The names of the arrays that move over time."""
        return [name for name, dims in self.dims.items() if dims[:1] == ("time",)]

    def bind(self, labels: Labels) -> Self:
        """A copy with names resolved to arrays, after checking that it suits these variables."""
        return with_axes(self, {"variable": len(labels.variables)})

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        """The dimensions of what the bound volatility reports, and any coordinates that only it uses."""
        of_cov = {"cov": ("time", *SQUARE) if self.dated else SQUARE}
        return of_cov | dict(self.dims) | {name: (axis,) for name, axis in axes(self).items()}, {}

    def resolved(self, trace: Trace, series: int) -> Self:
        """The part with a parameter in place of each sampled hyperparameter."""
        return trace.resolved(self)

    def log_prior(self, params: Params, anchor: Anchor, dates: int) -> Scalar:
        """The normalised log density of the parameters, given the hyperparameters."""
        self.declare(trace := Scoring({}, params), anchor, dates)
        return trace.total

    def draw_prior(self, key: Key, anchor: Anchor, dates: int) -> Params:
        """One draw of the parameters, given the hyperparameters."""
        self.declare(trace := Drawing({}, key), anchor, dates)
        return trace.params

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        """Declare the parameters for the marginal likelihood. Override it to choose better coordinates first."""
        self.resolved(trace, len(anchor.cov)).declare(trace, anchor, dates)

    def dated_covariances(self, params: Params) -> DatedSquare:
        """`covariance` at every date, with the dates in the place of the draws."""
        given = {name: value for name, (value, _) in hyperparameters(self).items()} | params
        now = {name: jnp.asarray(value)[... if name in self.dated else None] for name, value in given.items()}
        now = {name: value[:, None] if value.ndim == 1 else value for name, value in now.items()}
        return self.covariance(now | self.origin(now))

    def whitening(self, params: Params) -> Precision:
        """The law of the errors, with its determinant."""
        return Precision.triangular(linalg.invert_lower(linalg.cholesky(self.dated_covariances(params))))

    def report(self, params: Params, anchor: Anchor) -> Params:
        """What the posterior keeps of the parameters and the sampled hyperparameters: "cov", and anything else."""
        cov = self.dated_covariances(params)
        return params | {"cov": cov if self.dated else cov[0]}

    def overrides(self, *names: str, below: type) -> bool:
        """Whether the part's class defines one of these methods again, in a subclass of `below`."""
        classes = type(self).__mro__
        return any(name in vars(cls) for cls in classes[: classes.index(below)] for name in names)

    def gibbs_block(self) -> "GibbsVolatility | None":
        """The part itself if it has a Gibbs block that is right for it."""
        return None

    def scale_only(self) -> "Volatility | None":
        """If Σ_t is a scalar times a constant Σ, the law of that scalar. A closed-form prior then supplies Σ."""
        return None


class GibbsVolatility(Volatility, Generic[State]):
    """A volatility with a Gibbs block of its own, given the residuals.

    The block is written for one statement. A subclass that changes the statement, and not the block, is sampled by the
    general Hamiltonian block instead.
    """

    diagonal: ClassVar[bool] = False
    """Whether the whitener of `precision` is diagonal, which spares the coefficients' step the work on its zeros."""

    def gibbs_block(self) -> "GibbsVolatility | None":
        author = next(cls for cls in type(self).__mro__ if "update" in vars(cls))
        return None if self.overrides("declare", "log_prior", "covariance", "whitening", below=author) else self

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> State:
        """The first state, for `length` dates."""
        raise NotImplementedError

    def update(self, key: Key, state: State, errors: Errors, context: Context) -> State:
        """Redraw the state. Auxiliary variables are drawn and dropped inside, so it may follow any block."""
        raise NotImplementedError

    def params(self, state: State, context: Context) -> Params:
        """The parameters in a state, as `declare` names them, and the sampled hyperparameters."""
        raise NotImplementedError

    def whitener(self, state: State) -> DatedSquare:
        """Any square L_t with L_t' L_t = Σ_t⁻¹, triangular or not."""
        raise NotImplementedError

    def precision(self, state: State) -> Precision:
        """The law of the errors given the state: all that the coefficients see.

        Override it to shift their mean by latent variables, which `whitener` integrates out and `update` draws first.
        """
        return Precision(self.whitener(state))

    def error_cov(self, state: State) -> DatedSquare:
        """The inverse of `precision`."""
        whitener = self.precision(state).whitener
        root = linalg.invert_lower(linalg.cholesky(whitener.mT @ whitener))
        return root.mT @ root

    def slow_directions(self, state: State, anchor: Anchor, mask: Mask) -> Chart:
        """Coordinates for what should move together with a TVP-VAR's drift. They must not shift the errors' mean."""
        return Chart.fixed(state)

    def raising(self, state: State, mask: Mask, context: Context) -> Callable[[Dated], tuple[State, Scalar]] | None:
        """If each series has a shock of its own, a way to add to those shocks' log volatilities, date by date.

        It gives the new state and its log prior density, up to a constant. A floor moves its shadow values with it.
        """
        return None

    def record(self, state: State, anchor: Anchor, context: Context) -> Params:
        """What the fit keeps of a state."""
        return self.report(self.params(state, context), anchor)


def bound_numbers(name: str, value: object, labels: Labels, above: float = -np.inf) -> np.ndarray | None:
    """An argument that is None, a number, a sequence or a mapping by variable, as None or one number per variable."""
    if value is None:
        return None
    each = labels.by_variable(name, numbers(value, name) if isinstance(value, str) else value)
    if not np.all(np.isfinite(each) & (each > above)):
        raise ModelError(f"{name} must be finite{f' and above {above:g}' * (above > -np.inf)}; got {value}.")
    return each
