"""The sampler of `DataBased` with hard thresholding: β_0 ~ N(0, τ), and a diagonal Q with Q_ii ~ IG(3, k_q τ_i).

    Step                                                                  Where
    0. Now and then all the variances at once, with the path out          `HamiltonianSteps.all_variances`
    1. For each equation: swap drift between coefficients, path out       `DiagonalSteps.equations`
       then draw the path; then (τ_i, Q_ii) given its standardised steps
    2. k_q, with the variances and paths that the data leave free         `DiagonalSteps.stretch`
    3. Q given the path, k_q given Q, and τ given both                    `DiagonalSteps.variances`
    4. The error covariances                                              The errors' slot

Step 3 alone would crawl: a path pins down its Q, and Q its τ. The state and the posterior are those of `DriftingSteps`.
Inside, coefficients are in the prior's standardised units.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key, StackedSquare
from bvarjax.drift.covariance import COLLAPSED, GIVEN_COV
from bvarjax.models.tvp.equations import Variances, each_equation, exchange_drift, window
from bvarjax.models.tvp.hamiltonian import HamiltonianSteps
from bvarjax.models.tvp.sampler import DriftingState, Seen, Step
from bvarjax.models.var.slots import Data, State
from bvarjax.numerics import random
from bvarjax.numerics.drifting_regression import Candidates, Equation, picked
from bvarjax.priors.data_based import HARD_SHAPE, DataBased, VariancePrior

EXCHANGES = 4
_CANDIDATES = 16
_SPACINGS = 0.1, 1.0
_TO_PRIOR_VAR = 0.7  # The share of a change in log Q_ii that log τ_i takes.


class _Row(NamedTuple):
    """What belongs to each coefficient, over (equation, regressor) or for one equation."""

    unit: Float[Array, "*equations regressors"]
    log_scale: Float[Array, "*equations regressors"]  # of k_q
    log_var: Float[Array, "*equations regressors"]  # of τ
    log_step: Float[Array, "*equations regressors"]  # of Q_ii
    prior: VariancePrior

    def log_prior(self) -> Float[Array, "*equations regressors"]:
        """The density of log τ and log Q_ii, up to a constant."""
        ratio = self.log_scale + self.log_var - self.log_step
        return self.prior.log_density(self.log_var) + HARD_SHAPE * ratio - jnp.exp(ratio)

    def shifted(self, shift: Float[Array, " regressors"]) -> "_Row":
        """With log Q_ii moved, and log τ following most of the way."""
        log_var = self.log_var + _TO_PRIOR_VAR * self.prior.learned * shift
        return self._replace(log_var=log_var, log_step=self.log_step + shift)

    def variances(self) -> Variances:
        return Variances(jnp.exp(self.log_var), jnp.exp(self.log_step), self.log_prior().sum())


def _update_equation(key: Key, data: Equation, row: _Row) -> tuple[Array, _Row]:
    keys = jax.random.split(key, 5)
    data = data._replace(x=data.x * row.unit)
    row = row.shifted(exchange_drift(keys[0], data, lambda shift: row.shifted(shift).variances(), EXCHANGES))
    course = data.draw(keys[1], *row.variances()[:2]).course()

    # Candidates for τ lie on a grid. Each but the present one has its own Q_ii from the prior, and a random sign.
    log_var = row.log_var[:, None] + row.prior.learned[:, None] * window(keys[2], len(row.unit), _CANDIDATES, _SPACINGS)
    uniform = random.uniform(keys[3], (int(HARD_SHAPE) + 1, *log_var.shape))
    log_step = row.log_scale[:, None] + log_var - jnp.log(-jnp.log(jnp.prod(uniform[1:], axis=0)))
    log_step = log_step.at[:, 0].set(row.log_step)
    step_sd = jnp.where(uniform[0] < 0.5, -1.0, 1.0).at[:, 0].set(1.0) * jnp.exp(log_step / 2)
    candidates = Candidates(jnp.exp(log_var), step_sd, row.prior.log_density(log_var.T).T)
    chosen, start = data.choose(keys[4], course, candidates)

    row = row._replace(log_var=picked(log_var, chosen), log_step=picked(log_step, chosen))
    path = jnp.exp(row.log_var / 2) * start + picked(step_sd, chosen) * jnp.pad(course, ((1, 0), (0, 0)))
    return row.unit * path, row


@dataclasses.dataclass(frozen=True)
class DiagonalSteps(HamiltonianSteps):
    """For an unrestricted random walk."""

    by_equation: ClassVar[bool] = True
    every: ClassVar[int] = 16

    prior: DataBased

    def steps(self) -> list[Step]:
        return [self.equations, self.stretch, self.variances]

    def after_move(self, key: Key, state: State, data: Data) -> State:
        """Redraw the whole path after the Hamiltonian move, since step 1 conditions on the other equations' paths."""
        return self.block(self.path)(key, state, data)

    def _log_scale(self, value: Array, data: Seen) -> Array:
        unit = data.calibration.coefs.unit
        return jnp.broadcast_to(2 * jnp.log(self.scaler.spread(value)), unit.size).reshape(unit.shape)

    def _rows(self, state: DriftingState, data: Seen) -> _Row:
        calibrated = data.calibration.coefs
        log_step = 2 * jnp.log(jnp.diag(state.step_root).reshape(calibrated.unit.shape) / calibrated.unit)
        prior = VariancePrior.of(state.prior, calibrated)
        return _Row(calibrated.unit, self._log_scale(state.scale.value, data), state.prior.log_var, log_step, prior)

    def _with_rows(self, state: DriftingState, rows: _Row) -> DriftingState:
        step_root = jnp.diag((rows.unit * jnp.exp(rows.log_step / 2)).ravel())
        return state._replace(step_root=step_root, prior=state.prior._replace(log_var=rows.log_var))

    def equations(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 1."""
        precision, rows = data.precision, self._rows(state, data)
        path, rows = each_equation(key, data.design, precision, state.path, rows, _update_equation)
        return self._with_rows(state._replace(path=path), rows)

    def stretch(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 2: a Metropolis move of k_q that leaves the fit to the data nearly unchanged.

        For a coefficient whose drift the data measure well, the path and Q_ii are held, and τ_i changes to offset k_q.
        For any other, τ_i is held, and the path is rescaled about its average. Each coefficient is put in the first
        group at random, with odds equal to its drift's signal-to-noise ratio, and those probabilities enter the
        acceptance ratio.
        """
        if (hyperprior := self.context.hyperpriors.get("k_q")) is None:
            return state
        held_key, move_key = jax.random.split(key)
        rows, design, count = self._rows(state, data), data.design, data.design.mask.sum()
        precision = data.precision
        weights = jnp.broadcast_to(jnp.sum(precision.whitener**2, axis=1), design.y.shape)
        log_noise = -jnp.log(rows.unit**2 * (weights.T @ design.x**2) * count / 6)
        held = random.uniform(held_key, rows.unit.shape) < jax.nn.sigmoid(rows.log_step - log_noise)
        path = state.path.reshape(-1, *rows.unit.shape)
        course = ~held * (path - jnp.tensordot(design.mask, path[1:], 1) / count)
        errors = precision.centred(design).y - jnp.sum(path[1:] * design.x[:, None], axis=-1)
        effects = course[1:] * design.x[:, None]

        def at(value: Array) -> tuple[Array, tuple[_Row, Array]]:
            change = self._log_scale(value, data) - rows.log_scale
            log_var, log_step = rows.log_var - held * rows.prior.learned * change, rows.log_step + ~held * change
            moved = rows._replace(log_scale=rows.log_scale + change, log_var=log_var, log_step=log_step)
            growth = jnp.expm1(change / 2)
            start = (path[0] + growth * course[0]) / rows.unit
            density = moved.log_prior() - (log_var + start**2 * jnp.exp(-log_var)) / 2
            density += jnp.where(held, 0.0, jax.nn.log_sigmoid(log_noise - log_step))
            shocks = jnp.sum(precision.whitener * (errors - jnp.sum(growth * effects, axis=-1))[:, None], axis=-1)
            return density.sum() - jnp.sum(shocks**2) / 2, (moved, growth)

        scale, (rows, growth) = state.scale.moved(
            move_key, at, hyperprior, self.context.gain, move=COLLAPSED, repeats=3
        )
        path = (path + growth * course).reshape(state.path.shape)
        return self._with_rows(state._replace(path=path, scale=scale), rows)

    def variances(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 3."""
        keys, rows, mask = jax.random.split(key, 3), self._rows(state, data), data.design.mask
        squares = (mask @ jnp.diff(state.path, axis=0) ** 2).reshape(rows.unit.shape) / rows.unit**2
        gamma = random.gamma(keys[0], jnp.full(squares.shape, HARD_SHAPE + mask.sum() / 2))
        rows = rows._replace(log_step=jnp.log((jnp.exp(rows.log_scale + rows.log_var) + squares / 2) / gamma))

        def at(value: Array) -> tuple[Array, Array]:
            moved = rows._replace(log_scale=self._log_scale(value, data))
            return moved.log_prior().sum(), jnp.exp(moved.log_scale - moved.log_step)

        hyperprior = self.context.hyperpriors.get("k_q")
        scale, pull = state.scale.moved(keys[1], at, hyperprior, self.context.gain, move=GIVEN_COV, repeats=4)
        state = self._with_rows(state._replace(scale=scale), rows)
        prior = self.prior.update_variances(
            keys[2], state.prior, data.calibration.coefs, state.path[0], pull, HARD_SHAPE
        )
        return state._replace(prior=prior)

    def step_cov(self, own: DriftingState) -> StackedSquare:
        return own.step_root**2
