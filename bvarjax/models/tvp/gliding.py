"""A Hamiltonian move of all a TVP-VAR's variances at once, with the path of the coefficients integrated out.

Drift and errors compete to explain the data. Where drift wins, the residuals are little more than draws from their
own prior, yet they pin the volatility down; a path does the same to Q, and Q to τ and k_q. So Gibbs steps crawl in
all of these. Each part offers a `Chart` of its slow directions, and one trajectory on the Kalman likelihood moves
along all of them. It costs as much as several sweeps, so most sweeps go without.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.sampler import Block
from bvarjax.core.types import PyTree
from bvarjax.drift.charts import step_cov_chart
from bvarjax.inference.hamiltonian import Chart, Tuning, trajectory
from bvarjax.inference.metropolis import either
from bvarjax.models.tvp.sampler import Blocks, Data, State
from bvarjax.numerics import drifting_var, linalg

FEWEST_COEFS = 20  # A smaller model is spared the time to compile the move.
STEPS = 16
# Under a fixed k_q the factors of a full Q have modes, which long trajectories cross. With k_q sampled they do not pay.
_LONG_STEPS, _MOST_COEFS = 48, 100


class Schedule(NamedTuple):
    """The sweeps since the last trajectory, and its tuning."""

    waited: Array
    tuning: Tuning


class _Point(NamedTuple):
    """A state, with the two covariances of its coefficients in place of its `step_root`."""

    state: State
    start_cov: Array
    step_cov: Array


@dataclasses.dataclass(frozen=True)
class GlidingBlocks(Blocks):
    """For an unrestricted random walk."""

    every: ClassVar[int] = 8
    """The sweeps from one trajectory to the next."""

    def path_blocks(self) -> list[Block]:
        return [self.glide, *super().path_blocks()]

    def init(self, key: Array, data: Data) -> State:
        state = super().init(key, data)
        return state if state.path.shape[1] < FEWEST_COEFS else self.scheduled(key, state, data)

    def scheduled(self, key: Array, state: State, data: Data) -> State:
        """The state with the move switched on."""
        origin = jax.eval_shape(lambda: self._chart(key, state, data).origin)
        return state._replace(schedule=Schedule(jnp.zeros((), int), Tuning.start(origin)))

    def glide(self, key: Array, state: State, data: Data) -> State:
        """The move, if it is due. Under `vmap` a condition would always run it, and this loop does not."""
        if not state.schedule:
            return state
        move_key, path_key = jax.random.split(key)
        return jax.lax.while_loop(
            lambda state: state.schedule.waited >= self.every,
            lambda state: self.after_glide(path_key, self._moved(move_key, state, data), data),
            state._replace(schedule=state.schedule._replace(waited=state.schedule.waited + 1)),
        )

    def after_glide(self, key: Array, state: State, data: Data) -> State:
        """The move leaves a stale path. Nothing need be done if the next block draws all of it, as `coefs` does."""
        return state

    def _chart(self, key: Array, state: State, data: Data) -> Chart:
        calibrated, scaler = data.calibration.coefs, self.scaler(data)
        law, scale = self.prior.law(state.prior, calibrated), scaler.spread(state.scale.value)
        start_cov, start_sd = law.start_root @ law.start_root.T, jnp.diag(law.filled(law.start_root))
        parts = Chart.together(
            self.prior.chart(state.prior, calibrated),
            scaler.chart(state.scale),
            step_cov_chart(key, law, scale, state.step_root),
            self.volatility.chart(state.volatility, data.calibration.anchor, data.design.mask),
        )

        def at(shifts: PyTree) -> tuple[_Point, Array]:
            (prior, k_q, step_cov, volatility), density = parts.at(shifts)
            growth = jnp.diag(law.filled(self.prior.law(prior, calibrated).start_root)) / start_sd
            step_growth = growth * scaler.spread(k_q.value) / scale
            covs = start_cov * jnp.outer(growth, growth), step_cov * jnp.outer(step_growth, step_growth)
            return _Point(state._replace(prior=prior, scale=k_q, volatility=volatility), *covs), density

        return Chart(parts.origin, at)

    def _moved(self, key: Array, state: State, data: Data) -> State:
        chart_key, move_key = jax.random.split(key)
        chart, law = self._chart(chart_key, state, data), self.prior.law(state.prior, data.calibration.coefs)
        design = self.volatility.precision(state.volatility).centred(data.design)

        def log_density(shifts: PyTree) -> Array:
            point, density = chart.at(shifts)
            error_cov = self.volatility.covariance(point.state.volatility)
            seen = drifting_var.Observed(design.y, design.x, design.mask, error_cov)
            return density + drifting_var.log_likelihood(seen, law.start_mean, point.start_cov, point.step_cov)

        tuning, adapting = state.schedule.tuning, self.context.gain > 0
        short = law.diagonal or "k_q" in self.context.hyperpriors or len(law.start_mean) > _MOST_COEFS
        steps = STEPS if short else _LONG_STEPS
        end, taken, tuning = trajectory(move_key, log_density, chart.origin, tuning, steps, adapting)
        point = chart.at(end)[0]
        there = point.state._replace(step_root=law.drifts[:, None] * linalg.cholesky(law.filled(point.step_cov)))
        taken &= jnp.isfinite(there.step_root).all()
        state = either(taken, there, state)
        return state._replace(schedule=Schedule(0 * state.schedule.waited, tuning))
