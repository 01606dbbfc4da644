"""The roles that a prior can play. A prior may play several."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
from jax import Array

from bvarjax.core.design import Anchor, Columns, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.sampler import Context
from bvarjax.core.spec import Spec
from bvarjax.core.types import Coords, PyTree
from bvarjax.drift.covariance import Law
from bvarjax.inference.hamiltonian import Chart
from bvarjax.numerics import niw
from bvarjax.priors.scales import Scales, scales


class Prior(Spec):
    """A prior on a VAR's coefficients."""

    namespace: ClassVar[str] = "bv.priors"

    def bind(self, labels: Labels, columns: Columns) -> Self:
        """A copy with names resolved to arrays, after checking that it suits a model of this size."""
        return self

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        """The dimensions of the bound prior's own arrays, and any coordinates that only it uses."""
        return {}, {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Statistics:
    """All that a closed form needs of the data. Its size does not depend on the sample's length."""

    rows: Array  # any rows with the cross-products of [X Y], (rows, k + n)
    count: Array  # T
    scales: Scales
    columns: Columns = dataclasses.field(metadata={"static": True})


def statistics(design: Design) -> Statistics:
    """Summarise a design. Traceable."""
    whole = uncompressed(design)
    return dataclasses.replace(whole, rows=niw.compress(whole.rows))


def uncompressed(design: Design) -> Statistics:
    """`statistics` with the design's own rows. Unlike their triangular factor, these have a derivative at any rank."""
    rows = jax.numpy.concatenate([design.x, design.y], axis=1)
    return Statistics(rows, design.mask.sum(), scales(design), design.columns)


class ClosedFormPrior(Prior):
    """A prior under which a constant VAR has a known marginal likelihood and exact draws."""

    proper: ClassVar[bool] = True
    """Whether the prior integrates to one, without which there is no marginal likelihood."""

    def check_sample(self, design: Design, labels: Labels) -> None:
        """Raise a DataError if these data leave the posterior improper."""

    def log_marginal_likelihood(self, data: Statistics) -> Array:
        """The log density of the data, with coefficients and covariance integrated out."""
        raise NotImplementedError

    def log_prior(self, coefs: Array, cov: Array, data: Statistics) -> Array:
        """The normalised log density of the coefficients (k, n) and the covariance (n, n)."""
        raise ModelError(f"{self!r} does not define log_prior, its normalised density.")

    def posterior(self, data: Statistics) -> Any:
        """The posterior's parameters, in the form that `draw` takes."""
        raise NotImplementedError

    def draw(self, key: Array, posterior: PyTree) -> tuple[Array, Array]:
        """One draw of the coefficients (k, n) and the covariance (n, n)."""
        raise NotImplementedError

    def closed_forms(self, data: Statistics) -> dict[str, Array]:
        """What the fit keeps of the posterior, such as "mean_coefs" and "mean_cov"."""
        raise NotImplementedError


class NIWPrior(ClosedFormPrior):
    """A normal-inverse-Wishart prior. It needs only `distribution`."""

    def distribution(self, measured: Scales, columns: Columns) -> niw.NIW:
        """The prior for data on these scales."""
        raise NotImplementedError

    def log_marginal_likelihood(self, data: Statistics) -> Array:
        return niw.log_marginal_likelihood(self.distribution(data.scales, data.columns), data.rows, data.count)

    def log_prior(self, coefs: Array, cov: Array, data: Statistics) -> Array:
        return niw.log_density(self.distribution(data.scales, data.columns), coefs, cov)

    def posterior(self, data: Statistics) -> niw.Moments:
        return niw.moments(niw.update(self.distribution(data.scales, data.columns), data.rows, data.count))

    def draw(self, key: Array, posterior: niw.Moments) -> tuple[Array, Array]:
        return niw.draw(key, posterior)

    def closed_forms(self, data: Statistics) -> dict[str, Array]:
        posterior = self.posterior(data)
        return {
            "mean_coefs": posterior.mean,
            "mean_cov": niw.mean_cov(posterior),
            "coef_var_root": posterior.var_root,
            "posterior_df": posterior.df,
        }


class Calibration(NamedTuple):
    """What a prior for drifting coefficients takes from the data."""

    coefs: Any  # a pytree for the prior's own use
    anchor: Anchor  # for the prior on the errors


class Whitened(NamedTuple):
    """The data as obs = loadings @ coefficients + N(0, I)."""

    obs: Array  # (T, n)
    loadings: Array  # (T, n, m)
    mask: Array  # (T,)


class DriftPrior(Prior):
    """A prior on drifting coefficients: their start, and the scale of the covariance Q of their steps.

    The coefficients are stacked equation by equation. Subclasses have the fields `k_q` and `groups`. A prior
    with parameters of its own keeps them in a state, which `update_drifting` redraws.
    """

    scale_power: ClassVar[float] = 1.0
    """The root of Q is proportional to this power of k_q."""

    if TYPE_CHECKING:  # Not fields here, so that each subclass orders its own.

        @property
        def k_q(self) -> Any: ...
        @property
        def groups(self) -> Any: ...

    def training_rows(self, design: Design, labels: Labels) -> int:
        """How many leading dates the prior uses up, after checking that the sample has them. May be traced."""
        return 0

    def check_training(self, design: Design, labels: Labels) -> None:
        """Raise a DataError if the values in the sample cannot calibrate the prior."""

    def calibrate(self, design: Design) -> Calibration:
        """Read the prior off the whole sample, training rows included. Traceable."""
        raise NotImplementedError

    def init_drifting(self, key: Array, calibrated: PyTree, context: Context) -> Any:
        """The prior's first state."""
        return ()

    def law(self, state: PyTree, calibrated: PyTree) -> Law:
        """The law of the coefficients, given the prior's state."""
        raise NotImplementedError

    def update_drifting(
        self,
        key: Array,
        state: PyTree,
        calibrated: PyTree,
        start: Array,
        step_root: Array,
        scale: Array,
        context: Context,
    ) -> Any:
        """Redraw the state given the coefficients at date 0, the root of Q, and k_q for each coefficient."""
        return state

    def interweave(
        self, key: Array, state: PyTree, calibrated: PyTree, path: Array, step_root: Array, evidence: Whitened
    ) -> tuple[Any, Array, Array]:
        """An optional move of the state together with a random-walk path and Q's root, for faster mixing."""
        return state, path, step_root

    def chart(self, state: PyTree, calibrated: PyTree) -> Chart:
        """Optional coordinates for the state. They may only scale the rows of the law's two roots, alike."""
        return Chart.fixed(state)

    def log_prior_drifting(self, state: PyTree, calibrated: PyTree) -> Array | float:
        """The normalised log density of the prior's own parameters. `law` holds that of the start and of Q."""
        return 0.0

    def record_drifting(self, state: PyTree, context: Context) -> dict[str, Array]:
        """What to keep of the state."""
        return {}
