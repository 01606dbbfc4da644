"""The sampler of a TVP-VAR under `TripleGamma`, in the non-centred form of Bitto and Frühwirth-Schnatter (2019).

    Step                                                                  Where
    1. For each equation: swap drift between coefficients, path out       `ShrunkSteps.equations`
       then draw the standardised steps; then (τ², ξ², √θ) given those
    2. The global scales and the shapes                                   `ShrunkSteps.shrinkage`
    3. The error covariances                                              The errors' slot

The level β and the walk's start are integrated out together, as a start with variance τ² + θ. The paper's draw of
each variance given its coefficient would leave one that is near zero there for long; here the coefficients of the
whole equation are integrated out first. Moving θ with the path out does the work of the paper's interweaving.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key, Params
from bvarjax.models.tvp.equations import Variances, each_equation, exchange_drift, window
from bvarjax.models.tvp.sampler import DriftingState, DriftingSteps, Seen, Step
from bvarjax.models.var.slots import Data, State
from bvarjax.numerics import random
from bvarjax.numerics.drifting_regression import Candidates, Equation, Standardised, picked
from bvarjax.priors import triple_gamma
from bvarjax.priors.triple_gamma import TripleGamma, Units

EXCHANGES = 2
_LEVELS, _DRIFTS = 6, 8  # Every pair of these candidates is weighed.
_SPACINGS = 0.5, 5.0
_VISIBLE = math.log(0.5**2)  # The standardised log θ above which a coefficient counts as drifting.


class _Row(NamedTuple):
    """One equation's variances and units."""

    own: triple_gamma.TripleVariances
    units: Units

    def step_var(self, log_step: Float[Array, "*candidates regressors"]) -> Float[Array, "*candidates regressors"]:
        """θ, (..., k), in the units of the levels."""
        return (self.units.step / self.units.level) ** 2 * jnp.exp(log_step)

    def shifted(self, shift: Float[Array, " regressors"]) -> "_Row":
        """With ξ² and θ moved together."""
        drift = self.own.drift._replace(log_var=self.own.drift.log_var + shift)
        return self._replace(own=self.own._replace(drift=drift, log_step=self.own.log_step + shift))

    def variances(self) -> Variances:
        step = self.step_var(self.own.log_step)
        return Variances(jnp.exp(self.own.level.log_var) + step, step, self.own.drift.log_density())


def _update_equation(
    key: Key, data: Equation, row: _Row
) -> tuple[Array, tuple[triple_gamma.TripleVariances, Standardised]]:
    keys, count = jax.random.split(key, 6), len(row.units.level)
    data = data._replace(x=data.x * row.units.level)
    row = row.shifted(exchange_drift(keys[0], data, lambda shift: row.shifted(shift).variances(), EXCHANGES))
    shocks = data.draw(keys[1], *row.variances()[:2])
    course, (level, drift, log_step) = shocks.course(), row.own

    # Candidates for τ² and ξ² lie on grids. Each ξ² but the present one has its own √θ from the prior.
    levels = level.log_var[:, None] + window(keys[2], count, _LEVELS, _SPACINGS)
    drifts = drift.log_var[:, None] + window(keys[3], count, _DRIFTS, _SPACINGS)
    normal = random.normal(keys[4], drifts.shape)
    log_steps, signs = (drifts + jnp.log(normal**2)).at[:, 0].set(log_step), jnp.sign(normal).at[:, 0].set(1.0)
    step_var = row.step_var(log_steps.T).T

    def pairs(of_levels: Array, of_drifts: Array) -> Array:
        return (of_levels[:, :, None] + of_drifts[:, None]).reshape(count, -1)

    candidates = Candidates(
        start_var=pairs(jnp.exp(levels), step_var),
        step_sd=pairs(jnp.zeros(levels.shape), signs * jnp.sqrt(step_var)),
        log_weight=pairs(level.log_local(levels), drift.log_local(drifts)),
    )
    chosen, start = data.choose(keys[5], course, candidates)

    of_level, of_drift = jnp.divmod(chosen, _DRIFTS)
    level, drift = level._replace(log_var=picked(levels, of_level)), drift._replace(log_var=picked(drifts, of_drift))
    own = triple_gamma.TripleVariances(level, drift, picked(log_steps, of_drift))
    path = jnp.sqrt(picked(candidates.start_var, chosen)) * start
    path = path + picked(candidates.step_sd, chosen) * jnp.pad(course, ((1, 0), (0, 0)))
    return row.units.level * path, (own, Standardised(start, picked(signs, of_drift) * shocks.steps))


@dataclasses.dataclass(frozen=True)
class ShrunkSteps(DriftingSteps):
    """The state has no Q or k_q. Its `drift` holds the path's standard normal shocks, by equation."""

    by_equation: ClassVar[bool] = True

    prior: TripleGamma

    def steps(self) -> list[Step]:
        return [self.equations, self.shrinkage]

    def _units(self, data: Seen | Data) -> Units:
        return data.calibration.coefs.holding(self.drift.constant)

    def init(self, key: Key, data: Data) -> State:
        """Coefficients of zero, and volatilities at their prior means."""
        prior_key, errors_key = jax.random.split(key)
        (length, size), count = data.design.y.shape, data.design.x.shape[1]
        prior = self.prior.init_drifting(prior_key, data.calibration.coefs, self.context)
        shocks = Standardised(jnp.zeros((size, count)), jnp.zeros((size, length, count)))
        own = DriftingState(jnp.zeros((length + 1, size * count)), None, None, prior, shocks)  # type: ignore[arg-type]
        return State(own, self.errors.init(errors_key, data.calibration.anchor, length, self.context))

    def equations(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 1."""
        precision, rows = data.precision, _Row(state.prior, self._units(data))
        path, (prior, shocks) = each_equation(key, data.design, precision, state.path, rows, _update_equation)
        return state._replace(path=path, prior=prior, drift=shocks)

    def shrinkage(self, key: Key, state: DriftingState, data: Seen) -> DriftingState:
        """Step 2."""
        level_key, drift_key = jax.random.split(key)
        level = state.prior.level.updated(level_key, self.context.hyperpriors, "level")
        drift = state.prior.drift.updated(drift_key, self.context.hyperpriors, "drift")
        return state._replace(prior=state.prior._replace(level=level, drift=drift))

    def params(self, own: DriftingState, data: Data) -> Params:
        shocks = {"start_shocks": own.drift.start, "drift_shocks": own.drift.steps.swapaxes(0, 1)}
        return shocks | self.prior.drifting_params(own.prior, self.context)

    def record(self, own: DriftingState, data: Data) -> Params:
        step, log_step = self._units(data).step, own.prior.log_step
        return {
            "coefs": self.current(own, data, 0)[0],
            "drift_sd": (step * jnp.exp(log_step / 2)).T,
            "drifting": ((step > 0) & (log_step > _VISIBLE)).T,
            **self.prior.record_drifting(own.prior, self.context),
        }
