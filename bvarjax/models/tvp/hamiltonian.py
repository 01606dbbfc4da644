"""A Hamiltonian move of all a TVP-VAR's variances at once, with the path of the coefficients integrated out.

Gibbs steps mix slowly in these variances, because each is nearly determined by what it is drawn from: the volatility by
the residuals, Q by the path, and τ and k_q by Q. That holds even where the data say little about any of them, since
drift and errors can explain the same movements.

Each part gives a `Chart`, which is a set of coordinates for its slowest directions. One trajectory on the Kalman-filter
likelihood moves all of them together. It costs as much as several sweeps, so it is made only in some.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from bvarjax.core.sampler import Block
from bvarjax.core.shapes import Key, StackedSquare
from bvarjax.core.types import PyTree
from bvarjax.drift.charts import step_cov_chart
from bvarjax.inference.hamiltonian import Chart, Tuning, trajectory
from bvarjax.inference.metropolis import either
from bvarjax.models.tvp.sampler import DriftingSteps
from bvarjax.models.var.slots import Data, State
from bvarjax.numerics import drifting_var, linalg

FEWEST_COEFS = 20  # A smaller model is spared the time to compile the move.
STEPS = 16
# Under a fixed k_q the factors of a full Q have modes, which long trajectories cross. With k_q sampled they do not pay.
_LONG_STEPS, _MOST_COEFS = 48, 100


class Schedule(NamedTuple):
    """The sweeps since the last trajectory, and its tuning."""

    waited: Int[Array, ""]
    tuning: Tuning


class _Point(NamedTuple):
    """A state, with the two covariances of its coefficients in place of its `step_root`."""

    state: State
    start_cov: StackedSquare
    step_cov: StackedSquare


@dataclasses.dataclass(frozen=True)
class HamiltonianSteps(DriftingSteps):
    """For an unrestricted random walk."""

    every: ClassVar[int] = 8
    """The sweeps from one trajectory to the next."""

    def blocks(self, errors: Block) -> list[Block]:
        return [self.all_variances, *super().blocks(errors)]

    def init(self, key: Key, data: Data) -> State:
        state = super().init(key, data)
        return state if state.coefs.path.shape[1] < FEWEST_COEFS else self.scheduled(key, state, data)

    def scheduled(self, key: Key, state: State, data: Data) -> State:
        """The state with the move switched on."""
        origin = jax.eval_shape(lambda: self._chart(key, state, data).origin)
        return _with_schedule(state, Schedule(jnp.zeros((), int), Tuning.start(origin)))

    def all_variances(self, key: Key, state: State, data: Data) -> State:
        """Make the move if it is due.

        The test is a loop that runs once or not at all, because under `vmap` a conditional would run the move in every
        sweep.
        """
        if not (schedule := state.coefs.schedule):
            return state
        move_key, path_key = jax.random.split(key)
        return jax.lax.while_loop(
            lambda state: state.coefs.schedule.waited >= self.every,
            lambda state: self.after_move(path_key, self._moved(move_key, state, data), data),
            _with_schedule(state, schedule._replace(waited=schedule.waited + 1)),
        )

    def after_move(self, key: Key, state: State, data: Data) -> State:
        """Replace the path, which the move integrated out. By default the next step, `coefs`, does that anyway."""
        return state

    def _chart(self, key: Key, state: State, data: Data) -> Chart:
        own, (calibrated, anchor), scaler = state.coefs, data.calibration, self.scaler
        law, scale = self.prior.law(own.prior, calibrated), scaler.spread(own.scale.value)
        start_cov, start_sd = law.start_root @ law.start_root.T, jnp.diag(law.filled(law.start_root))
        parts = Chart.together(
            self.prior.chart(own.prior, calibrated),
            scaler.chart(own.scale),
            step_cov_chart(key, law, scale, own.step_root),
            self.errors.slow_directions(state.errors, anchor, data.design.mask),
        )

        def at(shifts: PyTree) -> tuple[_Point, Array]:
            (prior, k_q, step_cov, errors), density = parts.at(shifts)
            growth = jnp.diag(law.filled(self.prior.law(prior, calibrated).start_root)) / start_sd
            step_growth = growth * scaler.spread(k_q.value) / scale
            covs = start_cov * jnp.outer(growth, growth), step_cov * jnp.outer(step_growth, step_growth)
            return _Point(state._replace(coefs=own._replace(prior=prior, scale=k_q), errors=errors), *covs), density

        return Chart(parts.origin, at)

    def _moved(self, key: Key, state: State, data: Data) -> State:
        chart_key, move_key = jax.random.split(key)
        chart, law = self._chart(chart_key, state, data), self.prior.law(state.coefs.prior, data.calibration.coefs)
        design = self.errors.law(state.errors).precision().centred(data.design)

        def log_density(shifts: PyTree) -> Array:
            point, density = chart.at(shifts)
            seen = drifting_var.Observed(design.y, design.x, design.mask, self.errors.error_cov(point.state.errors))
            return density + drifting_var.log_likelihood(seen, law.start_mean, point.start_cov, point.step_cov)

        (waited, tuning), adapting = state.coefs.schedule, self.context.gain > 0
        short = law.diagonal or "k_q" in self.context.hyperpriors or len(law.start_mean) > _MOST_COEFS
        steps = STEPS if short else _LONG_STEPS
        end, taken, tuning = trajectory(move_key, log_density, chart.origin, tuning, steps, adapting)
        point = chart.at(end)[0]
        step_root = law.drifts[:, None] * linalg.cholesky(law.filled(point.step_cov))
        there = point.state._replace(coefs=point.state.coefs._replace(step_root=step_root))
        return _with_schedule(either(taken & jnp.isfinite(step_root).all(), there, state), Schedule(0 * waited, tuning))


def _with_schedule(state: State, schedule: Schedule) -> State:
    return state._replace(coefs=state.coefs._replace(schedule=schedule))
