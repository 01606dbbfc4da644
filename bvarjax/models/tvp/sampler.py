"""The Gibbs sampler of the TVP-VAR: Primiceri (2005), in the corrected order of Del Negro and Primiceri (2015).

    Step                                         Where
    1. The coefficients B given A, Σ and Q       `DriftingSteps.coefs`
    2. Their steps' covariance Q given B         `DriftingSteps.drift_cov`
    3. The relations A, then S given A           `_update_relations`, in `volatility/primiceri.py`
    4. The mixture indicators s                  `_update_log_vol`, in the same file
    5. The volatilities Σ given s, then W        `_update_log_vol`

The errors' slot runs steps 3 to 5, or those of any other volatility. The remaining steps belong to priors and laws
of motion with parameters of their own, and do nothing in Primiceri's model.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.design import Design
from bvarjax.core.sampler import Block, Context, Precision
from bvarjax.core.shapes import Dated, DatedCoefs, DatedSquare, Key, Params, Scalar, StackedPath, StackedSquare
from bvarjax.core.types import Latent, PyTree
from bvarjax.drift.base import Drift, Given
from bvarjax.drift.constant import completed, restricted, update_drifting_block
from bvarjax.drift.covariance import Law, Scaler
from bvarjax.drift.paths import unstacked
from bvarjax.drift.shear import Regression, sheared
from bvarjax.inference.metropolis import HyperState
from bvarjax.models.var.errors import ErrorState, _ErrorModel
from bvarjax.models.var.slots import Data, State, Steps
from bvarjax.numerics import drifting_var
from bvarjax.numerics.smoother import Filtered, draw_path, filter_walk
from bvarjax.priors.base import Calibration, DriftPrior, Whitened

_FEW_COEFS = 24
_FEWEST_SHARED = 57  # The coefficients from which `drifting_var` is faster than `smoother`.


class Seen(NamedTuple):
    """What the steps of the coefficients condition on."""

    design: Design
    calibration: Calibration
    precision: Precision
    error_cov: Callable[[], DatedSquare]  # its inverse, for the steps that want it


class DriftingState(NamedTuple):
    """The coefficients' part of the state."""

    path: StackedPath
    step_root: StackedSquare  # of Q
    scale: HyperState  # k_q
    prior: Latent
    drift: PyTree = ()
    restriction: PyTree = ()  # what the moves under `stable` keep
    schedule: PyTree = ()  # of the Hamiltonian move, if there is one


Step = Callable[[Key, DriftingState, Seen], DriftingState]


def whitened(design: Design, precision: Precision) -> tuple[Dated, Float[Array, "dates series coefs"]]:
    """The VAR as observations (T, n) with unit errors, and their loadings (T, n, m) on the stacked coefficients."""
    design, whitener = precision.centred(design), precision.whitener
    by_equation = [column[:, :, None] * design.x[:, None] for column in jnp.unstack(whitener, axis=-1)]
    return jnp.sum(whitener * design.y[:, None], axis=-1), jnp.concatenate(by_equation, axis=-1)


@dataclasses.dataclass(frozen=True)
class DriftingSteps(Steps):
    """The steps for one prior and law of motion."""

    by_equation: ClassVar[bool] = False
    """Whether a sweep draws the path one equation at a time, and so never filters all the coefficients together."""

    prior: DriftPrior
    drift: Drift
    scaler: Scaler  # the moves of k_q
    errors: _ErrorModel
    context: Context

    def blocks(self, errors: Block) -> list[Block]:
        return [*map(self.block, self.steps()), errors]

    def steps(self) -> list[Step]:
        """The coefficients' steps in order."""
        return [*self.path_steps(), self.drift_state, self.drift_cov, self.prior_state]

    def path_steps(self) -> list[Step]:
        """The steps that move the path."""
        return [self.coefs, *[self.prior_and_path] * self.drift.stretches]

    def seen(self, errors: ErrorState, data: Data) -> Seen:
        """The data, with the law of the errors in this state."""
        return Seen(
            data.design, data.calibration, self.errors.law(errors).precision(), lambda: self.errors.error_cov(errors)
        )

    def block(self, step: Step) -> Block:
        """A step as a block of the whole sampler."""
        return lambda key, state, data: state._replace(coefs=step(key, state.coefs, self.seen(state.errors, data)))

    def _law(self, prior_state: Latent, data: Seen | Data) -> Law:
        return restricted(self.prior.law(prior_state, data.calibration.coefs), self.drift.constant)

    def given(self, state: DriftingState, data: Seen) -> Given:
        """What the steps of the path and of its law of motion condition on."""
        design, precision, var = data.design, data.precision, None
        if self.drift.is_random_walk and state.path.shape[1] >= _FEWEST_SHARED:
            var = drifting_var.Observed(precision.centred(design).y, design.x, design.mask, data.error_cov())
        law = self._law(state.prior, data)
        return Given(law, state.step_root, *whitened(design, precision), design.mask, self.context, var)

    def path_likelihood(self, path: StackedPath, given: Given, data: Seen) -> Scalar:
        """The log density of the data given a path, up to a constant."""
        return -jnp.sum((given.obs - jnp.sum(given.loadings * path[1:, None], axis=-1)) ** 2) / 2

    def with_new_path(self, key: Key, state: DriftingState, given: Given, filtered: Filtered) -> DriftingState:
        """Draw the path, given the filter's output at this state."""
        system = self.drift.system(state.drift, given._replace(step_root=state.step_root))
        if given.var is None:
            states = draw_path(key, *system, filtered)
        else:
            states = drifting_var.draw_path(key, system.walk, given.var, filtered)
        path, own = self.drift.to_path(state.drift, given.law, states)
        return state._replace(path=path, drift=own)

    def filtered(self, own: PyTree, given: Given) -> Filtered:
        """Run the Kalman filter. Its log likelihood may omit a term that depends only on the errors' covariances."""
        system = self.drift.system(own, given)
        return filter_walk(*system) if given.var is None else drifting_var.filter_walk(system.walk, given.var)

    def path(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Draw the whole path, and nothing else."""
        given = self.given(state, data)
        return self.with_new_path(key, state, given, self.filtered(state.drift, given))

    def init(self, key: Key, data: Data) -> State:
        """Constant coefficients and volatilities at their prior means."""
        keys = jax.random.split(key, 4)
        scaler, length = self.scaler, len(data.design.y)
        prior = self.prior.init_drifting(keys[0], data.calibration.coefs, self.context)
        law = self._law(prior, data)
        scale = scaler.init(keys[1], self.prior.k_q)
        errors = self.errors.init(keys[2], data.calibration.anchor, length, self.context)
        own = self.drift.init(keys[3], law, data.design.mask, self.context)
        path = jnp.tile(law.start_mean, (length + 1, 1))
        return State(DriftingState(path, law.typical_step_root(scaler.spread(scale.value)), scale, prior, own), errors)

    def coefs(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 1. Move the law of motion's parameters and (k_q, Q) with the path integrated out, then draw the path."""
        given = self.given(state, data)
        scale_key, path_key, own_key = jax.random.split(key, 3)
        own = self.drift.collapsed(own_key, state.drift, given)

        def run_filter(step_root: Array) -> Filtered:
            return self.filtered(own, given._replace(step_root=step_root))

        scale, step_root, filtered = self.scaler.collapsed(scale_key, state.scale, state.step_root, run_filter)
        state = state._replace(step_root=step_root, scale=scale, drift=own)
        return self.with_new_path(path_key, state, given, filtered)

    def prior_and_path(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Move the prior's own parameters together with Q and the path."""
        given = self.given(state, data)
        seen = Whitened(given.obs, given.loadings, given.mask)
        prior, path, step_root = self.prior.interweave(
            key, state.prior, data.calibration.coefs, state.path, state.step_root, seen
        )
        return state._replace(prior=prior, path=path, step_root=step_root)

    def drift_state(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Move the law of motion's parameters given the path."""
        given = self.given(state, data)
        own, path = self.drift.update(
            key, state.drift, state.path, given, lambda path: self.path_likelihood(path, given, data)
        )
        return state._replace(path=path, drift=own)

    def shears(self, law: Law) -> bool:
        """Whether the move of `drift/shear.py` precedes the draw of Q.

        It needs an unrestricted random walk with a full Q. A small model with a fixed k_q, such as Primiceri's own,
        mixes well without it.
        """
        possible = self.drift.shears and not law.diagonal
        return possible and (len(law.start_mean) > _FEW_COEFS or "k_q" in self.context.hyperpriors)

    def drift_cov(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 2. Draw Q given the path, and k_q given Q."""
        given = self.given(state, data)
        shock_key, cov_key, shear_key = jax.random.split(key, 3)
        if self.shears(given.law):
            each = self.scaler.spread(state.scale.value)
            precision = data.precision
            seen = Regression(precision.centred(data.design).y, data.design.x, precision.whitener, given.mask)
            state = state._replace(path=sheared(shear_key, given.law, each, state.step_root, state.path, seen))
        shocks, mask = self.drift.shocks(shock_key, state.drift, state.path, given)
        scale, step_root = update_drifting_block(cov_key, given.law, self.scaler, state.scale, shocks, mask)
        return state._replace(step_root=step_root, scale=scale)

    def prior_state(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Draw the prior's own parameters."""
        scale = self.scaler.spread(state.scale.value)
        calibrated = data.calibration.coefs
        law = self.prior.law(state.prior, calibrated)
        fill_key, prior_key = jax.random.split(key)
        step_root = completed(fill_key, law, self.drift.constant, scale, state.step_root)
        prior = self.prior.update_drifting(
            prior_key, state.prior, calibrated, state.path[0], step_root, scale, self.context
        )
        return state._replace(prior=prior)

    def current(self, own: DriftingState, data: Data, dates: int) -> tuple[DatedCoefs, None]:
        return unstacked(own.path[1:], data.design.columns.variables), None

    def _shared(self, own: DriftingState, data: Data) -> Params:
        """What the parameters and the record both hold."""
        sampled = {"k_q": own.scale.value} if "k_q" in self.context.hyperpriors else {}
        return sampled | {"coefs": self.current(own, data, 0)[0], "drift_cov": self.step_cov(own)}

    def step_cov(self, own: DriftingState) -> StackedSquare:
        """Q."""
        return own.step_root @ own.step_root.T

    def params(self, own: DriftingState, data: Data) -> Params:
        found = self._shared(own, data) | {"coefs_start": unstacked(own.path[0], data.design.columns.variables)}
        return found | self.drift.params(own.drift, self.context) | self.prior.drifting_params(own.prior, self.context)

    def record(self, own: DriftingState, data: Data) -> Params:
        of_drift = self.drift.record(own.drift, self._law(own.prior, data), own.path, data.design, self.context)
        return self._shared(own, data) | of_drift | self.prior.record_drifting(own.prior, self.context)
