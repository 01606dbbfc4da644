"""The Gibbs sampler of the TVP-VAR: Primiceri (2005), in the corrected order of Del Negro and Primiceri (2015).

    Step                                         Where
    1. The coefficients B given A, Σ and Q       `Blocks.coefs`
    2. Their steps' covariance Q given B         `Blocks.drift_cov`
    3. The relations A, then S given A           `_update_relations`, in `volatility/primiceri.py`
    4. The mixture indicators s                  `_update_log_vol`, in the same file
    5. The volatilities Σ given s, then W        `_update_log_vol`

`Blocks.errors` runs steps 3 to 5, or those of any other volatility. The remaining blocks belong to priors and laws
of motion with parameters of their own, and do nothing in Primiceri's model.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.sampler import Block, Context, CurrentVAR, Precision, Sampler
from bvarjax.core.types import PyTree
from bvarjax.drift.base import Drift, Given
from bvarjax.drift.constant import completed, restricted, update_drifting_block
from bvarjax.drift.covariance import Law, Scaler
from bvarjax.drift.random_walk import RandomWalk
from bvarjax.drift.shear import Regression, sheared
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import drifting_var
from bvarjax.numerics.smoother import Filtered, draw_path, filter_walk
from bvarjax.priors.base import Calibration, DriftPrior, Whitened
from bvarjax.volatility.base import Errors, Volatility

_FEW_COEFS = 24
_FEWEST_SHARED = 57  # The coefficients from which `drifting_var` is faster than `smoother`.


class Data(NamedTuple):
    """The estimation sample, what the prior took from the data, and each coefficient's position in k_q."""

    design: Design
    calibration: Calibration
    groups: Any


class State(NamedTuple):
    """Everything that the sampler draws."""

    path: Array  # the coefficients at dates 0..T, stacked equation by equation, (T + 1, m)
    step_root: Array  # of Q
    scale: HyperState  # k_q
    prior: Any
    volatility: PyTree
    drift: PyTree = ()
    restriction: PyTree = ()  # what the moves under `stable` keep
    schedule: PyTree = ()  # of the Hamiltonian move, if there is one


def whitened(design: Design, precision: Precision) -> tuple[Array, Array]:
    """The VAR as observations (T, n) with unit errors, and their loadings (T, n, m) on the stacked coefficients."""
    design, whitener = precision.centred(design), precision.whitener
    by_equation = [column[:, :, None] * design.x[:, None] for column in jnp.unstack(whitener, axis=-1)]
    return jnp.sum(whitener * design.y[:, None], axis=-1), jnp.concatenate(by_equation, axis=-1)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks for one prior, volatility and law of motion."""

    by_equation: ClassVar[bool] = False
    """Whether a sweep draws the path one equation at a time, and so never filters all the coefficients together."""

    prior: DriftPrior
    k_q: Array
    volatility: Volatility
    drift: Drift
    context: Context

    def sampler(self) -> Sampler:
        """The blocks in order."""
        blocks = [*self.path_blocks(), self.drift_state, self.drift_cov, self.prior_state, self.errors]
        return Sampler(self.init, blocks, self.record, self.current, self.log_prior, self.log_likelihood)

    def path_blocks(self) -> list[Block]:
        """The blocks that move the path."""
        return [self.coefs, *[self.prior_and_path] * self.drift.stretches]

    def scaler(self, data: Data) -> Scaler:
        """The moves of k_q."""
        return Scaler(self.context.hyperpriors.get("k_q"), self.context.gain, data.groups, self.prior.scale_power)

    def _law(self, prior_state: PyTree, data: Data) -> Law:
        return restricted(self.prior.law(prior_state, data.calibration.coefs), self.drift.constant)

    def given(self, state: State, data: Data) -> Given:
        """What the steps of the path and of its law of motion condition on."""
        design, precision, var = data.design, self.volatility.precision(state.volatility), None
        if type(self.drift) is RandomWalk and state.path.shape[1] >= _FEWEST_SHARED:
            error_cov = self.volatility.covariance(state.volatility)
            var = drifting_var.Observed(precision.centred(design).y, design.x, design.mask, error_cov)
        law = self._law(state.prior, data)
        return Given(law, state.step_root, *whitened(design, precision), design.mask, self.context, var)

    def path_likelihood(self, path: Array, given: Given, data: Data) -> Array:
        """The log density of the data given a path, up to a constant."""
        return -jnp.sum((given.obs - jnp.sum(given.loadings * path[1:, None], axis=-1)) ** 2) / 2

    def with_new_path(self, key: Array, state: State, given: Given, filtered: Filtered) -> State:
        """Draw the path, given the filter's output at this state."""
        system = self.drift.system(state.drift, given._replace(step_root=state.step_root))
        if given.var is None:
            states = draw_path(key, *system, filtered)
        else:
            states = drifting_var.draw_path(key, system.walk, given.var, filtered)
        path, own = self.drift.to_path(state.drift, given.law, states)
        return state._replace(path=path, drift=own)

    def filtered(self, own: PyTree, given: Given) -> Filtered:
        """The filter's output. Its likelihood may be off by a term in the errors' covariances alone."""
        system = self.drift.system(own, given)
        return filter_walk(*system) if given.var is None else drifting_var.filter_walk(system.walk, given.var)

    def path(self, key: Array, state: State, data: Data) -> State:
        """Draw the whole path, and nothing else."""
        given = self.given(state, data)
        return self.with_new_path(key, state, given, self.filtered(state.drift, given))

    def init(self, key: Array, data: Data) -> State:
        """Constant coefficients and volatilities at their prior means."""
        keys = jax.random.split(key, 4)
        scaler = self.scaler(data)
        length = len(data.design.y)
        prior = self.prior.init_drifting(keys[0], data.calibration.coefs, self.context)
        law = self._law(prior, data)
        scale = scaler.init(keys[1], self.k_q)
        volatility = self.volatility.init(keys[2], data.calibration.anchor, length, self.context)
        own = self.drift.init(keys[3], law, data.design.mask, self.context)
        path = jnp.tile(law.start_mean, (length + 1, 1))
        return State(path, law.typical_step_root(scaler.spread(scale.value)), scale, prior, volatility, own)

    def coefs(self, key: Array, state: State, data: Data) -> State:
        """Step 1. Move the law of motion's parameters and (k_q, Q) with the path integrated out, then draw the path."""
        given = self.given(state, data)
        scale_key, path_key, own_key = jax.random.split(key, 3)
        own = self.drift.collapsed(own_key, state.drift, given)

        def run_filter(step_root: Array) -> Filtered:
            return self.filtered(own, given._replace(step_root=step_root))

        scale, step_root, filtered = self.scaler(data).collapsed(scale_key, state.scale, state.step_root, run_filter)
        state = state._replace(step_root=step_root, scale=scale, drift=own)
        return self.with_new_path(path_key, state, given, filtered)

    def prior_and_path(self, key: Array, state: State, data: Data) -> State:
        """Move the prior's own parameters together with Q and the path."""
        given = self.given(state, data)
        evidence = Whitened(given.obs, given.loadings, given.mask)
        prior, path, step_root = self.prior.interweave(
            key, state.prior, data.calibration.coefs, state.path, state.step_root, evidence
        )
        return state._replace(prior=prior, path=path, step_root=step_root)

    def drift_state(self, key: Array, state: State, data: Data) -> State:
        """Move the law of motion's parameters given the path."""
        given = self.given(state, data)
        own, path = self.drift.update(
            key, state.drift, state.path, given, lambda path: self.path_likelihood(path, given, data)
        )
        return state._replace(path=path, drift=own)

    def shears(self, law: Law) -> bool:
        """Whether the path is sheared before Q is drawn, which needs an unrestricted random walk with a full Q.

        A small model with a fixed k_q, such as Primiceri's own, is spared the cost.
        """
        possible = self.drift.shears and not law.diagonal
        return possible and (len(law.start_mean) > _FEW_COEFS or "k_q" in self.context.hyperpriors)

    def drift_cov(self, key: Array, state: State, data: Data) -> State:
        """Step 2. Draw Q given the path, and k_q given Q."""
        given = self.given(state, data)
        shock_key, cov_key, shear_key = jax.random.split(key, 3)
        if self.shears(given.law):
            each = self.scaler(data).spread(state.scale.value)
            precision = self.volatility.precision(state.volatility)
            seen = Regression(precision.centred(data.design).y, data.design.x, precision.whitener, given.mask)
            state = state._replace(path=sheared(shear_key, given.law, each, state.step_root, state.path, seen))
        shocks, mask = self.drift.shocks(shock_key, state.drift, state.path, given)
        scale, step_root = update_drifting_block(cov_key, given.law, self.scaler(data), state.scale, shocks, mask)
        return state._replace(step_root=step_root, scale=scale)

    def prior_state(self, key: Array, state: State, data: Data) -> State:
        """Draw the prior's own parameters."""
        scale = self.scaler(data).spread(state.scale.value)
        calibrated = data.calibration.coefs
        law = self.prior.law(state.prior, calibrated)
        fill_key, prior_key = jax.random.split(key)
        step_root = completed(fill_key, law, self.drift.constant, scale, state.step_root)
        prior = self.prior.update_drifting(
            prior_key, state.prior, calibrated, state.path[0], step_root, scale, self.context
        )
        return state._replace(prior=prior)

    def errors(self, key: Array, state: State, data: Data) -> State:
        """Steps 3 to 5. Draw the error covariances given the residuals."""
        design = data.design
        residuals = design.y - jnp.sum(state.path[1:].reshape(*design.y.shape, -1) * design.x[:, None], axis=-1)
        errors = Errors(residuals, design.mask, data.calibration.anchor)
        return state._replace(volatility=self.volatility.update(key, state.volatility, errors, self.context))

    def current(self, state: State, data: Data, dates: int) -> CurrentVAR:
        """The VAR at each date."""
        coefs = state.path[1:].reshape(*data.design.y.shape, -1).mT
        return CurrentVAR(coefs, self.volatility.precision(state.volatility))

    def log_likelihood(self, state: State, data: Data) -> Array:
        """The log density of the data given the state."""
        return self.current(state, data, len(data.design.y)).log_likelihood(data.design)

    def log_prior(self, state: State, data: Data) -> Array:
        """The log density of the state given the hyperparameters."""
        given = self.given(state, data)
        return (
            self.prior.log_prior_drifting(state.prior, data.calibration.coefs)
            + given.law.log_density(self.scaler(data).spread(state.scale.value), state.step_root)
            + self.drift.log_prior(state.drift, state.path, given)
            + self.volatility.log_prior(state.volatility, data.calibration.anchor, given.mask, self.context)
        )

    def record(self, state: State, data: Data) -> dict[str, Array]:
        """The draws that the fit keeps."""
        return {
            "coefs": self.current(state, data, len(data.design.y)).coefs,
            "drift_cov": state.step_root @ state.step_root.T,
            **({"k_q": state.scale.value} if "k_q" in self.context.hyperpriors else {}),
            **self.drift.record(state.drift, self._law(state.prior, data), state.path, data.design, self.context),
            **self.prior.record_drifting(state.prior, self.context),
            **self.volatility.record(state.volatility, self.context),
        }
