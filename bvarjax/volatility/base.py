"""What a model of the error covariance supplies to any Gibbs sampler."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.hyper import numbers
from bvarjax.core.sampler import Context, Errors, Precision
from bvarjax.core.spec import Spec
from bvarjax.core.types import Coords
from bvarjax.inference.hamiltonian import Chart
from bvarjax.numerics import linalg

State = TypeVar("State")


class Volatility(Spec, Generic[State]):
    """A law for the error covariance Σ_t, as one Gibbs block given the residuals."""

    namespace: ClassVar[str] = "bv.volatility"
    rebuilds_cov: ClassVar[bool] = False
    """Whether a large model may drop "cov" from the record, to have `rebuilder` make it on demand."""
    diagonal: ClassVar[bool] = False
    """Whether the whitener of `precision` is diagonal, which spares the coefficients' step the work on its zeros."""
    sweeps_per_draw: ClassVar[int] = 1
    """How many times as long as usual a constant VAR's chain runs by default."""

    def bind(self, labels: Labels) -> Self:
        """A copy with names resolved to arrays, after checking that it suits these variables."""
        return self

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        """The dimensions of what the bound volatility records, and any coordinates that only it uses."""
        raise NotImplementedError

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        """The first state, for `length` dates."""
        raise NotImplementedError

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
        """Redraw the state. Auxiliary variables are drawn and dropped inside, so it may follow any block."""
        raise NotImplementedError

    def whitener(self, state: State) -> Array:
        """Any square L_t with L_t' L_t = Σ_t⁻¹, triangular or not: (T, n, n), or (1, n, n) if it is constant."""
        raise NotImplementedError

    def precision(self, state: State) -> Precision:
        """The law of the errors given the state: all that the coefficients see.

        Override it to shift their mean by latent variables, which `whitener` integrates out and `update` draws first.
        """
        return Precision(self.whitener(state))

    def covariance(self, state: State) -> Array:
        """The inverse of `precision`, in the shape of its whitener."""
        whitener = self.precision(state).whitener
        root = linalg.invert_lower(linalg.cholesky(whitener.mT @ whitener))
        return root.mT @ root

    def chart(self, state: State, anchor: Anchor, mask: Array) -> Chart:
        """Optional coordinates for the state, for moves that see only `covariance`. They must not shift the mean."""
        return Chart.fixed(state)

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        """The normalised log density of the state at the observed dates, given the hyperparameters."""
        raise NotImplementedError

    def record(self, state: State, context: Context) -> dict[str, Array]:
        """What the fit keeps: "cov", and anything else."""
        raise NotImplementedError

    def rebuilder(self, estimate: Estimate) -> Callable[[int], np.ndarray]:
        """If `rebuilds_cov`, the draws of Σ at a position in the sample, from the rest of the record."""
        raise NotImplementedError

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """Draws of Σ at each date after the sample, (draw, n, n), without end."""
        raise NotImplementedError


def bound_numbers(name: str, value: object, labels: Labels, above: float = -np.inf) -> np.ndarray | None:
    """An argument that is None, a number, a sequence or a mapping by variable, as None or one number per variable."""
    if value is None:
        return None
    each = labels.by_variable(name, numbers(value, name) if isinstance(value, str) else value)
    if not np.all(np.isfinite(each) & (each > above)):
        raise ModelError(f"{name} must be finite{f' and above {above:g}' * (above > -np.inf)}; got {value}.")
    return each
