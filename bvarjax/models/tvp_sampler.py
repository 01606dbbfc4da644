"""The Gibbs sampler of the TVP-VAR, in the order of Del Negro and Primiceri (2015)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.models.base import Context, Sampler
from bvarjax.models.design import Design
from bvarjax.models.drifting import Law, Scale, Scaler, update_cov
from bvarjax.models.priors.base import Calibration, DriftPrior
from bvarjax.models.volatility.base import Errors, Volatility
from bvarjax.numerics.smoother import Walk, draw_path, filter_walk


class Data(NamedTuple):
    """The estimation sample, what the prior took from the data, and each coefficient's position in k_q."""

    design: Design
    calibration: Calibration
    groups: Any


class State(NamedTuple):
    """Everything that the sampler draws."""

    path: Array  # the coefficients at dates 0..T, stacked equation by equation, (T + 1, m)
    step_root: Array  # of Q
    scale: Scale  # k_q
    prior: Any
    volatility: Any


def whitened(design: Design, whitener: Array) -> tuple[Array, Array]:
    """The VAR as observations (T, n) with unit errors, and their loadings (T, n, m) on the stacked coefficients."""
    loadings = whitener[:, :, :, None] * design.x[:, None, None, :]
    return jnp.sum(whitener * design.y[:, None], axis=-1), loadings.reshape(*design.y.shape, -1)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks for one prior and volatility."""

    prior: DriftPrior
    k_q: Array
    volatility: Volatility
    context: Context

    def sampler(self) -> Sampler:
        """The blocks in order."""
        return Sampler(self.init, [self.coefs, self.drift_cov, self.prior_state, self.errors], self.record)

    def _scaler(self, data: Data) -> Scaler:
        return Scaler(self.context.hyperpriors.get("k_q"), self.context.gain, data.groups)

    def _law(self, state: State, data: Data) -> Law:
        return self.prior.law(state.prior, data.calibration.coefs)

    def init(self, key: Array, data: Data) -> State:
        """Constant coefficients and volatilities at their prior means."""
        keys, scaler, length = jax.random.split(key, 3), self._scaler(data), len(data.design.y)
        prior = self.prior.init_drifting(keys[0], data.calibration.coefs, self.context)
        law, scale = self.prior.law(prior, data.calibration.coefs), scaler.init(keys[1], self.k_q)
        volatility = self.volatility.init(keys[2], data.calibration.anchor, length, self.context)
        path = jnp.tile(law.start_mean, (length + 1, 1))
        return State(path, law.typical_step_root(scaler.spread(scale.value)), scale, prior, volatility)

    def coefs(self, key: Array, state: State, data: Data) -> State:
        """Move (k_q, Q) with the path integrated out, then draw the path."""
        law, (scale_key, path_key) = self._law(state, data), jax.random.split(key)
        obs, loadings = whitened(data.design, self.volatility.whitener(state.volatility))

        def walk(step_root: Array) -> Walk:
            return Walk(law.start_mean, law.start_root, step_root)

        scale, step_root, filtered = self._scaler(data).collapsed(
            scale_key, state.scale, state.step_root, lambda root: filter_walk(walk(root), obs, loadings)
        )
        path = draw_path(path_key, walk(step_root), obs, loadings, filtered)
        return state._replace(path=path, step_root=step_root, scale=scale)

    def drift_cov(self, key: Array, state: State, data: Data) -> State:
        """Draw Q given the path, and k_q given Q."""
        law, steps = self._law(state, data), jnp.diff(state.path, axis=0)
        scale, step_root = update_cov(key, law, self._scaler(data), state.scale, steps, data.design.mask)
        return state._replace(step_root=step_root, scale=scale)

    def prior_state(self, key: Array, state: State, data: Data) -> State:
        """Draw the prior's own parameters."""
        scale, calibrated = self._scaler(data).spread(state.scale.value), data.calibration.coefs
        prior = self.prior.update_drifting(
            key, state.prior, calibrated, state.path[0], state.step_root, scale, self.context
        )
        return state._replace(prior=prior)

    def errors(self, key: Array, state: State, data: Data) -> State:
        """Draw the error covariances given the residuals."""
        design = data.design
        residuals = design.y - jnp.sum(state.path[1:].reshape(*design.y.shape, -1) * design.x[:, None], axis=-1)
        errors = Errors(residuals, design.mask, data.calibration.anchor)
        return state._replace(volatility=self.volatility.update(key, state.volatility, errors, self.context))

    def record(self, state: State, data: Data) -> dict[str, Array]:
        """The draws that the fit keeps."""
        return {
            "coefs": state.path[1:].reshape(*data.design.y.shape, -1).mT,
            "drift_cov": state.step_root @ state.step_root.T,
            **({"k_q": state.scale.value} if "k_q" in self.context.hyperpriors else {}),
            **self.prior.record_drifting(state.prior, self.context),
            **self.volatility.record(state.volatility, self.context),
        }
