"""Korobilis's priors for drifting coefficients, which learn their variances and need no training sample."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Columns, Design, Labels
from bvarjax.core.errors import check_choice
from bvarjax.core.estimate import Dims
from bvarjax.core.groups import check_groups
from bvarjax.core.hyper import Hyper, Sample
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import FIXED, Context
from bvarjax.core.shapes import Key, Params, Scalar, Stacked, StackedPath, StackedSquare
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Chosen, Coords, PyTree
from bvarjax.drift.covariance import Law
from bvarjax.inference.hamiltonian import Chart
from bvarjax.inference.metropolis import accepted
from bvarjax.numerics import linalg, random
from bvarjax.numerics.distributions import Custom, free_where
from bvarjax.priors.base import Calibration, DriftPrior, Whitened
from bvarjax.priors.scales import Scales, scales

_INTERCEPT_VAR = 2.0
HARD_SHAPE = 3.0
_INVERSE_GAMMA = {"noninformative": (1e-4, 1e-4), "subjective": (2.0, 1.0), "objective": (1.5, 1.5)}
_DELTA_SHAPES = 2.0, 3.0  # ρ1 for the first lag, ρ2 for the others
_DELTA_SWEEPS = 10
_BEND, _BEND_WIDTH, _LARGE_SLOPE = 0.5, 2.0, 0.2  # of `_shifted_along_bend`


class Calibrated(NamedTuple):
    """The prior of τ for these data. Each array is over (equation, regressor), or broadcasts to that."""

    unit: Float[Array, "series regressors"]  # a standardised coefficient of one, in the user's units
    learned: Bool[Array, " regressors"]  # True where τ is drawn: everywhere but at the intercepts
    lag: Float[Array, "lags regressors"]  # 1.0 where a regressor is of at least that lag
    shape: Scalar
    rate: Float[Array, " regressors"]  # before it is divided by ζ


class PriorVariances(NamedTuple):
    """log τ (n, k), and log δ (lags,), which stays zero unless the hyperprior is the objective one."""

    log_var: Float[Array, "series regressors"]
    log_delta: Float[Array, " lags"]


class VariancePrior(NamedTuple):
    """The inverse gamma prior of each τ given δ, over (equation, regressor)."""

    learned: Bool[Array, "*equations regressors"]
    shape: Float[Array, "*equations regressors"]
    rate: Float[Array, "*equations regressors"]

    @classmethod
    def of(cls, state: PriorVariances, calibrated: Calibrated) -> "VariancePrior":
        """The prior in a state."""
        parts = calibrated.learned, calibrated.shape, _rate(state, calibrated)
        return cls(*(jnp.broadcast_to(part, state.log_var.shape) for part in parts))

    def log_density(self, log_var: Float[Array, "*equations regressors"]) -> Float[Array, "*equations regressors"]:
        """The density of each log τ, up to a constant."""
        return -self.shape * log_var - self.rate * jnp.exp(-log_var)


def standard_units(design: Design, measured: Scales) -> Float[Array, "series regressors"]:
    """A coefficient of one between standardised series, in the user's units, over (equation, regressor)."""
    columns, mask = design.columns, design.mask[:, None]
    mean = design.y.sum(axis=0) / mask.sum()
    var = jnp.sum(mask * (design.y - mean) ** 2, axis=0) / mask.sum()
    unit = jnp.sqrt(var[:, None] / columns.fill(1.0, var, measured.exog_var))
    # The series are not centred, so an intercept's unit must also cover their level.
    return jnp.where(columns.fill(False, True, True), unit, jnp.sqrt(var + mean**2)[:, None])


class DataBased(DriftPrior):
    """The data-based priors of Korobilis (2014, MPRA Paper 53772).

    With every series divided by its standard deviation, β_0 ~ N(0, V) with V = diag(τ), and each coefficient's τ
    is estimated. The same V scales the drift, so a coefficient that is shrunk to zero also stops moving.

    Args:
        hyperprior: The prior of τ at lag r. "noninformative": inverse gamma (1e-4, 1e-4), a proper stand-in for
            1/τ. "subjective": inverse gamma (2, 1/r²). "objective": 1/τ = λ δ_1 ... δ_r, with λ ~ Gamma(3/2, 3/2)
            for each coefficient, δ_1 ~ Gamma(2, 1) and later δ ~ Gamma(3, 1).
        threshold: "soft": Q ~ IW(k_q V, m + 2). "hard": Q is diagonal, Q_ii ~ inverse gamma (3, k_q τ_i).
        k_q: The scale of drift. As in the paper it multiplies a variance, so it compares with the square of
            `TrainingSample`'s. Korobilis fixed it at 0.01.
        groups: Gives k_q one value per group of coefficients, as in `TrainingSample`.

    Examples:
        >>> model = bv.TVPVAR(2, bv.priors.DataBased("objective", threshold="soft"))
    """

    scale_power: ClassVar[float] = 0.5
    scales_start_and_drift: ClassVar[bool] = True

    hyperprior: str = "subjective"
    threshold: str = "hard"
    k_q: Hyper = hyper(default=lambda: Sample(dist.LogNormal(math.log(1e-3), 2.5), start=1e-3))
    groups: Chosen = None

    def check(self) -> None:
        check_choice("hyperprior", self.hyperprior, _INVERSE_GAMMA)
        check_choice("threshold", self.threshold, ("soft", "hard"))
        check_groups(self.groups)

    @property
    def independent_steps(self) -> bool:
        return self.threshold == "hard"

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        return {"prior_var": ("regressor", "equation")}, {}

    def calibrate(self, design: Design) -> Calibration:
        columns, measured = design.columns, scales(design)
        unit, learned = standard_units(design, measured), columns.fill(False, True, True)
        lags = np.arange(1, columns.lags + 1)[:, None]
        lag = columns.fill(0, lags, 1)
        shape, rate = _INVERSE_GAMMA[self.hyperprior]
        rates = rate / jnp.maximum(lag, 1) ** (2.0 * (self.hyperprior == "subjective"))
        calibrated = Calibrated(unit, learned, 1.0 * (lag >= lags), jnp.asarray(shape), rates)
        return Calibration(calibrated, Anchor(jnp.diag(measured.residual_var), jnp.ones(())))

    def init_drifting(self, key: Key, calibrated: Calibrated, context: Context) -> PriorVariances:
        log_var = jnp.where(calibrated.learned, -2 * jnp.log(calibrated.lag.sum(axis=0)), math.log(_INTERCEPT_VAR))
        return PriorVariances(jnp.broadcast_to(log_var, calibrated.unit.shape), jnp.zeros(len(calibrated.lag)))

    def law(self, state: PriorVariances, calibrated: Calibrated) -> Law:
        sd = (calibrated.unit * jnp.exp(state.log_var / 2)).ravel()
        if self.threshold == "hard":
            return Law(0 * sd, jnp.diag(sd), jnp.diag(math.sqrt(2) * sd), jnp.full(len(sd), 2 * HARD_SHAPE))
        return Law(0 * sd, jnp.diag(sd), jnp.diag(sd), jnp.asarray(len(sd) + 2.0))

    def update_drifting(
        self,
        key: Key,
        state: PriorVariances,
        calibrated: Calibrated,
        start: Stacked,
        step_root: StackedSquare,
        scale: Scalar,
        context: Context,
    ) -> PriorVariances:
        law, shape = self.law(state, calibrated), state.log_var.shape
        precision = jnp.sum(linalg.invert_lower(step_root) ** 2, axis=0)
        pull = ((scale * jnp.diag(law.scale_root)) ** 2 * precision / 2).reshape(shape) * jnp.exp(-state.log_var)
        half_df = (law.element_df.reshape(-1) * jnp.ones(len(start))).reshape(shape) / 2
        return self.update_variances(key, state, calibrated, start, pull, half_df)

    def update_variances(
        self,
        key: Key,
        state: PriorVariances,
        calibrated: Calibrated,
        start: Stacked,
        pull: Float[Array, "series regressors"],
        half_df: Float[Array, "series regressors"] | float,
    ) -> PriorVariances:
        """τ given β_0 and Q, then δ given τ. Both are generalised inverse Gaussian, because Q's prior holds τ.

        That prior is proportional to τ^half_df exp(-pull τ).
        """
        keys = jax.random.split(key)
        push = (start.reshape(state.log_var.shape) / calibrated.unit) ** 2 / 2 + _rate(state, calibrated)
        power = half_df - 0.5 - calibrated.shape
        log_var = _log_gig_steps(keys[0], state.log_var, power, pull, push)
        state = state._replace(log_var=jnp.where(calibrated.learned, log_var, state.log_var))
        return _update_delta(keys[1], state, calibrated) if self.hyperprior == "objective" else state

    def interweave(
        self,
        key: Key,
        state: PriorVariances,
        calibrated: Calibrated,
        path: StackedPath,
        step_root: StackedSquare,
        data: Whitened,
    ) -> tuple[PriorVariances, StackedPath, StackedSquare]:
        """Scale each τ together with its row of Q's root and with its coefficient's path.

        Given Q, τ hardly moves. The path is scaled about zero, which suits a coefficient near zero, and then
        about its average, which suits one that the data pin down.
        """
        shape, mask = state.log_var.shape, data.mask[:, None]
        rate, learned = (jnp.broadcast_to(a, shape).ravel() for a in (_rate(state, calibrated), calibrated.learned))

        def one(residuals: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            key, effect, log_var, start, centre, rate, learned, about_zero = inputs
            normal_key, accept_key = jax.random.split(key)
            log_factor = learned * random.normal(normal_key)

            def at(log_factor: Array) -> tuple[Array, Array]:
                moved, value = residuals - jnp.expm1(log_factor) * effect, log_var + 2 * log_factor
                square = (centre + jnp.exp(log_factor) * (start - centre)) ** 2
                prior = -(calibrated.shape + 0.5) * value - (rate + square / 2) * jnp.exp(-value)
                return moved, prior + about_zero * log_factor - jnp.sum(moved**2) / 2

            (moved, new), (_, old) = at(log_factor), at(jnp.zeros(()))
            return accepted(accept_key, new - old, (moved, log_factor), (residuals, jnp.zeros(())))[0]

        def every(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[Any, None]:
            (log_var, path, step_root), (key, about_zero) = carry, inputs
            centre = (1 - about_zero) * jnp.sum(mask * path[1:], axis=0) / mask.sum()
            residuals = data.obs - jnp.sum(data.loadings * path[1:, None], axis=-1)
            effects = (data.loadings * (path[1:] - centre)[:, None]).reshape(-1, len(centre)).T
            unit, keys = calibrated.unit.ravel(), jax.random.split(key, len(centre))
            each = keys, effects, log_var, path[0] / unit, centre / unit, rate, learned, about_zero + 0 * unit
            log_factor = jax.lax.scan(one, residuals.ravel(), each)[1]
            factor = jnp.exp(log_factor)
            return (log_var + 2 * log_factor, centre + factor * (path - centre), factor[:, None] * step_root), None

        start = state.log_var.ravel(), path, step_root
        (log_var, path, step_root), _ = jax.lax.scan(every, start, (jax.random.split(key), jnp.array([1.0, 0.0])))
        return state._replace(log_var=log_var.reshape(shape)), path, step_root

    def chart(self, state: PriorVariances, calibrated: Calibrated) -> Chart:
        """log τ and log δ. τ follows δ, so that the two are independent a priori."""
        shapes, objective = _delta_shapes(state), self.hyperprior == "objective"
        shifted = _shifted_along_bend if (self.threshold, self.hyperprior) == ("soft", "noninformative") else _shifted

        def at(shift: PriorVariances) -> tuple[PriorVariances, Array]:
            of_delta = objective * shift.log_delta
            log_var, log_slope = shifted(state.log_var, shift.log_var - of_delta @ calibrated.lag)
            moved = PriorVariances(jnp.where(calibrated.learned, log_var, state.log_var), state.log_delta + of_delta)
            prior = VariancePrior.of(moved, calibrated)
            of_var = prior.log_density(moved.log_var) + prior.shape * jnp.log(prior.rate) + log_slope
            return moved, jnp.sum(prior.learned * of_var) + jnp.sum(shapes * moved.log_delta - jnp.exp(moved.log_delta))

        return Chart(jax.tree.map(jnp.zeros_like, state), at)

    def log_prior_drifting(self, state: PriorVariances, calibrated: Calibrated) -> Scalar:
        of_var = dist.InverseGamma(calibrated.shape, _rate(state, calibrated)).log_prob(jnp.exp(state.log_var))
        of_delta = dist.Gamma(_delta_shapes(state)).log_prob(jnp.exp(state.log_delta))
        return jnp.sum(of_var * calibrated.learned) + (self.hyperprior == "objective") * of_delta.sum()

    def record_drifting(self, state: PriorVariances, context: Context) -> Params:
        return {"prior_var": jnp.exp(state.log_var).T}

    def drifting_params(self, state: PriorVariances, context: Context) -> Params:
        of_delta = {"delta": jnp.exp(state.log_delta)} if self.hyperprior == "objective" else {}
        return self.record_drifting(state, context) | of_delta

    def declare_drifting(self, trace: Trace, calibrated: Calibrated) -> PriorVariances:
        """The parameters are τ, whose elements at the intercepts are fixed, and under the objective prior δ."""
        first, objective = self.init_drifting(trace.key, calibrated, FIXED), self.hyperprior == "objective"
        learned = jnp.broadcast_to(calibrated.learned, first.log_var.shape)

        def state_of(values: tuple[Array, ...]) -> PriorVariances:
            log_var = jnp.where(learned, jnp.log(values[0].T), first.log_var)
            return PriorVariances(log_var, jnp.log(values[1]) if objective else first.log_delta)

        def values_of(state: PriorVariances) -> tuple[Array, ...]:
            state = state._replace(log_var=jnp.where(learned, state.log_var, first.log_var))
            return tuple(self.drifting_params(state, FIXED).values())

        def draw(key: Key) -> tuple[Array, ...]:
            delta_key, var_key = jax.random.split(key)
            state = first._replace(log_delta=objective * jnp.log(random.gamma(delta_key, _delta_shapes(first))))
            prior = VariancePrior.of(state, calibrated)
            return values_of(state._replace(log_var=jnp.log(prior.rate) - jnp.log(random.gamma(var_key, prior.shape))))

        def unknown(trace: Coordinates, names: tuple[str, ...]) -> tuple[Array, ...]:
            log_var = free_where(trace, "prior_var", learned, lambda record: jnp.log(record["prior_var"].T))
            state = first._replace(log_var=jnp.where(learned, log_var, first.log_var))

            def read_delta(record: Params) -> Array:
                """A fit does not keep δ, so it is drawn given τ."""
                keys = jax.random.split(trace.key_of("delta"), _DELTA_SWEEPS)
                return jax.lax.scan(lambda now, key: (_update_delta(key, now, calibrated), None), state, keys)[0][1]

            state = state._replace(log_delta=trace.free("delta", read_delta)) if objective else state
            trace.add(self.log_prior_drifting(state, calibrated) + jnp.sum(learned * log_var) + state.log_delta.sum())
            return values_of(state)

        prior = Custom(lambda values: self.log_prior_drifting(state_of(values), calibrated), draw, unknown)
        return state_of(trace.sample_jointly(("prior_var", "delta")[: 1 + objective], prior))


def _shifted(log_var: Array, shift: Array) -> tuple[Array, Array]:
    return log_var + shift, jnp.zeros(())


def _shifted_along_bend(log_var: Array, shift: Array) -> tuple[Array, Array]:
    """Shift a coordinate that maps to log τ with one slope where τ is small, and a gentler one where it is large.

    Return the new log τ and the log Jacobian. Under a flat prior a small τ can vary by orders of magnitude, while the
    data measure a large one closely, so no single step size in log τ would suit both.
    """
    mean, half_gap, above = (1 + _LARGE_SLOPE) / 2, (1 - _LARGE_SLOPE) / 2, log_var - _BEND
    place = shift + (mean * above + half_gap * jnp.sqrt(above**2 + _LARGE_SLOPE * _BEND_WIDTH**2)) / _LARGE_SLOPE
    length = jnp.hypot(place, _BEND_WIDTH)
    return _BEND + mean * place - half_gap * length, jnp.log(mean - half_gap * place / length)


def _delta_shapes(state: PriorVariances) -> np.ndarray:
    return np.where(np.arange(len(state.log_delta)) == 0, *_DELTA_SHAPES)


def _rate(state: PriorVariances, calibrated: Calibrated) -> Array:
    """The rate of τ's inverse gamma prior given δ, by regressor."""
    return calibrated.rate * jnp.exp(-state.log_delta @ calibrated.lag)


def _log_gig_steps(key: Key, current: Array, power: Array, pull: Array, push: Array) -> Array:
    """Metropolis steps for independent u with density exp(power u - pull e^u - push e^-u).

    The step's length comes from the curvature at the mode, which is known, so nothing needs tuning.
    """
    length = jnp.minimum(2.4 * (power**2 + 4 * pull * push) ** -0.25, 4.0)

    def log_density(u: Array) -> Array:
        return power * u - pull * jnp.exp(u) - push * jnp.exp(-u)

    def step(u: Array, key: Key) -> tuple[Array, None]:
        normal_key, uniform_key = jax.random.split(key)
        proposal = u + length * random.normal(normal_key, u.shape)
        return accepted(uniform_key, log_density(proposal) - log_density(u), proposal, u)[0], None

    return jax.lax.scan(step, current, jax.random.split(key, 8))[0]


def _update_delta(key: Key, state: PriorVariances, calibrated: Calibrated) -> PriorVariances:
    """Each δ_l given τ, which involves the coefficients of lag l and beyond."""

    def one(state: PriorVariances, inputs: tuple[Array, Array]) -> tuple[PriorVariances, None]:
        key, position = inputs
        reached, current = calibrated.lag[position], state.log_delta[position]
        push = jnp.sum(reached * _rate(state, calibrated) * jnp.exp(current - state.log_var))
        power = jnp.where(position == 0, *_DELTA_SHAPES) - calibrated.shape * len(state.log_var) * reached.sum()
        new = _log_gig_steps(key, current, power, jnp.ones(()), push)
        return state._replace(log_delta=state.log_delta.at[position].set(new)), None

    count = len(state.log_delta)
    return jax.lax.scan(one, state, (jax.random.split(key, count), jnp.arange(count)))[0]
