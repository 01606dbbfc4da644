"""The roles that a prior can play. A prior may play several."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Columns, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper
from bvarjax.core.marks import axes, with_axes
from bvarjax.core.sampler import FIXED, Context
from bvarjax.core.shapes import Coefs, Dated, Key, Mask, Params, Scalar, Square, Stacked, StackedPath, StackedSquare
from bvarjax.core.spec import Spec
from bvarjax.core.trace import Trace
from bvarjax.core.types import Calibrated, Chosen, Coords, Latent, PyTree
from bvarjax.drift.covariance import Law
from bvarjax.inference.hamiltonian import Chart
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import niw
from bvarjax.numerics.distributions import Custom, covariance_coordinates
from bvarjax.priors.scales import Scales, scales


class Prior(Spec):
    """A prior on a VAR's coefficients."""

    namespace: ClassVar[str] = "bv.priors"

    def bind(self, labels: Labels, columns: Columns) -> Self:
        """A copy with names resolved to arrays, after checking that it suits a model of this size."""
        return with_axes(self, {"variable": columns.variables, "lag": columns.lags, "regressor": columns.count})

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        """The dimensions of the bound prior's own arrays, and any coordinates that only it uses."""
        dims: Dims = {name: (axis,) for name, axis in axes(self).items()}
        return dims, {"lag": pd.RangeIndex(1, columns.lags + 1)} if ("lag",) in dims.values() else {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Statistics:
    """All that a closed form needs of the data. Its size does not depend on the sample's length."""

    rows: Float[Array, "rows regressors+series"]  # any rows with the cross-products of [X Y]
    count: Scalar  # T
    scales: Scales
    columns: Columns = dataclasses.field(metadata={"static": True})


def statistics(design: Design) -> Statistics:
    """Summarise a design. Traceable."""
    whole = uncompressed(design)
    return dataclasses.replace(whole, rows=niw.compress(whole.rows))


def uncompressed(design: Design) -> Statistics:
    """`statistics` with the design's own rows. Unlike their triangular factor, these have a derivative at any rank."""
    rows = jnp.concatenate([design.x, design.y], axis=1)
    return Statistics(rows, design.mask.sum(), scales(design), design.columns)


class ClosedFormPrior(Prior):
    """A prior under which a constant VAR has a known marginal likelihood and exact draws.

    Examples:
        >>> issubclass(bv.priors.AsymmetricConjugate, bv.parts.ClosedFormPrior)
        True
    """

    proper: ClassVar[bool] = True
    """Whether the prior integrates to one, without which there is no marginal likelihood."""
    kronecker: ClassVar[bool] = False
    """Whether it is normal-inverse-Wishart, and so can be sampled with a separate scale on each series' errors."""

    def check_sample(self, design: Design, labels: Labels) -> None:
        """Raise a DataError if these data leave the posterior improper."""

    def log_marginal_likelihood(self, data: Statistics) -> Scalar:
        """The log density of the data, with coefficients and covariance integrated out."""
        raise NotImplementedError

    def log_prior(self, coefs: Coefs, cov: Square, data: Statistics) -> Scalar:
        """The normalised log density of the coefficients (k, n) and the covariance (n, n)."""
        raise ModelError(f"{self!r} does not define log_prior, its normalised density.")

    def posterior(self, data: Statistics) -> Any:
        """The posterior's parameters, in the form that `draw` takes."""
        raise NotImplementedError

    def draw(self, key: Key, posterior: PyTree) -> tuple[Coefs, Square]:
        """One draw of the coefficients (k, n) and the covariance (n, n)."""
        raise NotImplementedError

    def closed_forms(self, data: Statistics) -> Params:
        """What the fit keeps of the posterior, such as "mean_coefs" and "mean_cov"."""
        raise NotImplementedError

    def declare_jointly(self, trace: Trace, cov_name: str, data: Statistics, design: Design) -> tuple[Coefs, Square]:
        """State the prior of the coefficients and the covariance. A draw of it is one of the posterior without data."""
        if not self.proper:
            trace.improper(
                f"{self!r} is improper, so it has no draws or normalised density. Use bv.priors.Conjugate()."
            )

        def draw(key: Key) -> tuple[Coefs, Square]:
            return self.draw(key, self.posterior(dataclasses.replace(data, rows=0 * data.rows, count=0 * data.count)))

        def unknown(trace: Coordinates, names: tuple[str, str]) -> tuple[Coefs, Square]:
            return self.joint_coordinates(trace, cov_name, data, design)

        prior = Custom(lambda both: self.log_prior(*both, data), draw, unknown)  # type: ignore[call-arg]
        coefs, cov = trace.sample_jointly(("coefs", cov_name), prior)
        return coefs, cov

    def joint_coordinates(
        self, trace: Coordinates, cov_name: str, data: Statistics, design: Design
    ) -> tuple[Coefs, Square]:
        """Both as unknowns of a marginal likelihood, with their density added. `design` may guide the coordinates."""
        root = covariance_coordinates(trace, cov_name, data.columns.variables)
        coefs = trace.free("coefs", lambda record: record["coefs"])
        trace.add(self.log_prior(coefs, root @ root.T, data))
        return coefs, root @ root.T


class NIWPrior(ClosedFormPrior):
    """A normal-inverse-Wishart prior. It needs only `distribution`.

    Examples:
        >>> issubclass(bv.priors.Conjugate, bv.parts.NIWPrior)
        True
    """

    kronecker: ClassVar[bool] = True

    def distribution(self, measured: Scales, columns: Columns) -> niw.NIW:
        """The prior for data on these scales."""
        raise NotImplementedError

    def log_marginal_likelihood(self, data: Statistics) -> Scalar:
        return niw.log_marginal_likelihood(self.distribution(data.scales, data.columns), data.rows, data.count)

    def log_prior(self, coefs: Coefs, cov: Square, data: Statistics) -> Scalar:
        return niw.log_density(self.distribution(data.scales, data.columns), coefs, cov)

    def posterior(self, data: Statistics) -> niw.Moments:
        return niw.moments(niw.update(self.distribution(data.scales, data.columns), data.rows, data.count))

    def draw(self, key: Key, posterior: niw.Moments) -> tuple[Coefs, Square]:
        return niw.draw(key, posterior)

    def closed_forms(self, data: Statistics) -> Params:
        posterior = self.posterior(data)
        return {
            "mean_coefs": posterior.mean,
            "mean_cov": niw.mean_cov(posterior),
            "coef_var_root": posterior.var_root,
            "posterior_df": posterior.df,
        }


class Calibration(NamedTuple):
    """What a prior for drifting coefficients takes from the data."""

    coefs: Calibrated  # for the prior's own use
    anchor: Anchor  # for the prior on the errors


def calibrated(prior: Any, design: Design) -> Calibration:
    """A prior's `calibrate`, as a function to compile."""
    return prior.calibrate(design)


class Whitened(NamedTuple):
    """The data as obs = loadings @ coefficients + N(0, I)."""

    obs: Dated
    loadings: Float[Array, "dates series coefs"]
    mask: Mask


class DriftPrior(Prior):
    """A prior on drifting coefficients: their start, and the scale of the covariance Q of their steps.

    The coefficients are stacked equation by equation. Subclasses have the fields `k_q` and `groups`. A prior
    with parameters of its own keeps them in a state, which `update_drifting` redraws.

    Examples:
        >>> issubclass(bv.priors.TrainingSample, bv.parts.DriftPrior)
        True
    """

    scale_power: ClassVar[float] = 1.0
    """The root of Q is proportional to this power of k_q."""
    has_drift_cov: ClassVar[bool] = True
    """Whether it is a prior for a covariance Q with a scale k_q. Otherwise it states the whole path itself."""
    scales_start_and_drift: ClassVar[bool] = False
    """Whether its own parameters only scale the rows of the law's two roots, alike, as the Hamiltonian move needs."""

    @property
    def independent_steps(self) -> bool:
        """Whether Q is diagonal with the prior of `DataBased`, so that the equations can be drawn one at a time."""
        return False

    if TYPE_CHECKING:  # Not fields here, so that each subclass orders its own.

        @property
        def k_q(self) -> Hyper: ...
        @property
        def groups(self) -> Chosen: ...

    def training_rows(self, design: Design, labels: Labels) -> int:
        """How many leading dates the prior uses up, after checking that the sample has them. May be traced."""
        return 0

    def check_training(self, design: Design, labels: Labels) -> None:
        """Raise a DataError if the values in the sample cannot calibrate the prior."""

    def calibrate(self, design: Design) -> Calibration:
        """Read the prior off the whole sample, training rows included. Traceable."""
        raise NotImplementedError

    def init_drifting(self, key: Key, calibrated: Calibrated, context: Context) -> Latent:
        """The prior's first state."""
        return ()

    def law(self, state: Latent, calibrated: Calibrated) -> Law:
        """The law of the coefficients, given the prior's state."""
        raise NotImplementedError

    def update_drifting(
        self,
        key: Key,
        state: Latent,
        calibrated: Calibrated,
        start: Stacked,
        step_root: StackedSquare,
        scale: Scalar,
        context: Context,
    ) -> Latent:
        """Redraw the state given the coefficients at date 0, the root of Q, and k_q for each coefficient."""
        return state

    def interweave(
        self,
        key: Key,
        state: Latent,
        calibrated: Calibrated,
        path: StackedPath,
        step_root: StackedSquare,
        data: Whitened,
    ) -> tuple[Latent, StackedPath, StackedSquare]:
        """An optional move of the state together with a random-walk path and Q's root, for faster mixing."""
        return state, path, step_root

    def chart(self, state: Latent, calibrated: Calibrated) -> Chart:
        """Optional coordinates for the state. They may only scale the rows of the law's two roots, alike."""
        return Chart.fixed(state)

    def log_prior_drifting(self, state: Latent, calibrated: Calibrated) -> Scalar | float:
        """The normalised log density of the prior's own parameters. `law` holds that of the start and of Q."""
        return 0.0

    def record_drifting(self, state: Latent, context: Context) -> Params:
        """What to keep of the state."""
        return {}

    def drifting_params(self, state: Latent, context: Context) -> Params:
        """The parameters in the state, as `declare_drifting` names them, and any sampled hyperparameters."""
        return self.record_drifting(state, context) | ({"prior_state": state} if _holds_numbers(state) else {})

    def declare_drifting(self, trace: Trace, calibrated: Calibrated) -> Latent:
        """State the prior's own parameters, and return its state. By default all that is known is their density."""
        first = self.init_drifting(trace.key, calibrated, FIXED)
        if not _holds_numbers(first):
            return first

        def following(own: Any, new: Any) -> Any:
            """A state's copy of a fixed hyperparameter gets the derivative of that."""
            copied = isinstance(own, HyperState) and own.value.shape == new.value.shape
            return own._replace(value=own.value + new.value - jax.lax.stop_gradient(new.value)) if copied else own

        def tied(state: Latent) -> Latent:
            if len(jax.tree.leaves(state)) != len(jax.tree.leaves(first)):
                return state
            return jax.tree.map(following, state, first, is_leaf=lambda node: isinstance(node, HyperState))

        prior = Custom.without_coordinates(self, lambda state: self.log_prior_drifting(tied(state), calibrated))
        return tied(trace.sample("prior_state", prior))


def _holds_numbers(state: Latent) -> bool:
    return any(jnp.size(leaf) for leaf in jax.tree.leaves(state))
