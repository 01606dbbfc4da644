"""Stochastic volatility in a few factors of the errors, and in what they leave."""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import numbers
from bvarjax.core.marks import require_scalars
from bvarjax.core.sampler import FIXED, Context, Errors, Precision
from bvarjax.core.shapes import BySeries, Covariances, DatedSquare, Key, Now, Params
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords, Numbers
from bvarjax.numerics import linalg, random
from bvarjax.numerics.distributions import Normal
from bvarjax.numerics.either_library import namespace
from bvarjax.volatility import ridges
from bvarjax.volatility.base import bound_numbers
from bvarjax.volatility.cogley_sargent import shock_covariance
from bvarjax.volatility.factor_levels import move_levels
from bvarjax.volatility.independent import LEVEL_SD, IndependentVolatilities, LogVolatilities
from bvarjax.volatility.stationary import HYPERPARAMETERS, _Stationary, sampled_parameters, units_of

_START_SD = 0.3  # Of the loadings.
_BY_COMPONENT = "log_vol", "log_vol_mean", *HYPERPARAMETERS


class FactorState(NamedTuple):
    """Everything is for errors in their units."""

    loadings: Float[Array, "series factors"]  # Λ
    factors: Float[Array, "dates factors"]
    units: BySeries  # which never change
    log_vol: LogVolatilities  # of each variable's own error, then of each factor
    log_step: Float[Array, " factors"]  # of the moves of the factors' sizes


class Factor(_Stationary[FactorState]):
    """The factor volatility of Kastner and Huber (2020), Sparse Bayesian vector autoregressions in huge dimensions.

    e_t / units = Λ f_t + η_t. Each factor and each element of η is independent, with its own AR(1) log volatility;
    the factors' have mean zero. Given the factors the equations are independent, which suits many series. The
    results do not depend on the order of the variables.

    The posterior has `error_loadings`, and `log_vol` over the `component`s: the variables' own errors, then the
    factors. Factors are reported largest first, each with its largest loading positive.

    Args:
        factors: The number of factors.
        loading_var: The variance of each loading's normal prior.
        level_sd: The prior standard deviation of the mean of a log volatility, about zero.
        units: As in `OrderInvariant`.
        triangular: Whether Λ is unit lower triangular, with the factors' means estimated too. That identifies the
            factors, and makes the results depend on the order of the variables.
        vol_sd: The standard deviation of a step in a log volatility. A sampled one is drawn for each component.
        vol_persistence: The AR(1) coefficient, given like `vol_sd`.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Horseshoe(), bv.volatility.Factor())
    """

    diagonal: ClassVar[bool] = True
    dims: ClassVar = {
        "log_vol": ("time", "component"),
        "error_loadings": ("variable", "error_factor"),
        "log_vol_mean": ("component",),
    }

    factors: int = 1
    loading_var: Numbers = hyper(default=1.0, tunable=False)
    level_sd: Numbers = hyper(default=LEVEL_SD, tunable=False)
    units: Numbers = hyper(default=None, tunable=False)
    triangular: bool = False

    def check(self) -> None:
        super().check()
        check_integer("factors", self.factors)
        check_choice("triangular", self.triangular, (True, False))
        for name in ("loading_var", "level_sd"):
            numbers(getattr(self, name), name)
            require_scalars(self, name)

    def bind(self, labels: Labels) -> Self:
        if self.factors > (size := len(labels.variables)):
            raise ModelError(f"factors={self.factors} is more than the {size} variables of the VAR. Lower it.")
        return with_values(self, {"units": bound_numbers("units", self.units, labels, above=0)})

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        names = pd.Index([f"error factor {number + 1}" for number in range(self.factors)])
        dims = super().layout(labels)[0] | dict.fromkeys(self.sampled(), ("component",))
        return dims, {"error_factor": names, "component": labels.variables.append(names)}

    def components(self, size: int, context: Context) -> IndependentVolatilities:
        """The law of the log volatilities of `size` variables' own errors, and then of the factors."""
        has_mean = np.repeat([True, self.triangular], [size, self.factors])
        return self.process(len(has_mean), context, self.level_sd * has_mean)

    def loading_prior(self, size: int) -> tuple[np.ndarray, Float[Array, "series factors"]]:
        """The means and standard deviations, (n, r)."""
        shape = size, self.factors
        free = np.tri(*shape, k=-1) if self.triangular else np.ones(shape)
        return np.eye(*shape) * self.triangular, jnp.sqrt(self.loading_var) * free

    def resolved(self, trace: Trace, series: int) -> Self:
        return trace.resolved(self, (series + self.factors,))

    def _in_data_units(self, units: BySeries) -> IndependentVolatilities:
        return self.components(len(units), FIXED)._replace(level=jnp.pad(jnp.log(units), (0, self.factors)))

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        """The factors are integrated out, and the rest is in the data's units."""
        units = units_of(self.units, anchor)
        trace.sample("error_loadings", Normal(*(units[:, None] * each for each in self.loading_prior(len(units)))))
        self._in_data_units(units).declare(trace, "log_vol", dates)

    def covariance(self, now: Now) -> Covariances:
        loadings, log_vol = now["error_loadings"], now["log_vol"]
        xp, size = namespace(log_vol), loadings.shape[1]
        return shock_covariance(loadings, log_vol[:, size:]) + xp.exp(2 * log_vol[:, :size, None]) * xp.eye(size)

    def whitening(self, params: Params) -> Precision:
        """Each factor is a change of rank one: (I + w w')^(-1/2) = I - w w' / (q + q²), where q² = 1 + w'w."""
        own, of_factors = jnp.split(params["log_vol"], [len(params["error_loadings"])], axis=1)
        whitener, log_det = jnp.eye(own.shape[1]) * jnp.exp(-own)[:, None], -own.sum(axis=1)
        for loadings, sd in zip(params["error_loadings"].T, jnp.exp(of_factors).T, strict=True):
            w = sd[:, None] * (whitener @ loadings)
            q = jnp.sqrt(1 + jnp.sum(w**2, axis=1, keepdims=True))
            whitener -= (w / (q + q**2))[:, :, None] * jnp.sum(w[:, :, None] * whitener, axis=1, keepdims=True)
            log_det -= jnp.log(q[:, 0])
        return Precision(whitener, None, log_det)

    def report(self, params: Params, anchor: Anchor) -> Params:
        if self.triangular:
            return super().report(params, anchor)
        loadings = params["error_loadings"] / units_of(self.units, anchor)[:, None]
        ranks = jnp.argsort(-jnp.sum(loadings**2, axis=0))
        signed = params["error_loadings"] * jnp.where(loadings.max(axis=0) > -loadings.min(axis=0), 1, -1)
        order = jnp.concatenate([jnp.arange(len(loadings)), len(loadings) + ranks])
        found = {name: params[name][..., order] for name in _BY_COMPONENT if name in params}
        return super().report(found | {"error_loadings": signed[:, ranks]}, anchor)

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        units = units_of(self.units, anchor)
        level = None if self.triangular else self._fix_loadings(trace, units)
        self.resolved(trace, len(units))._in_data_units(units).fix_mean(trace, dates)
        super().coordinates(trace, anchor, dates)
        if level is not None:
            ridges.tie(trace, trace.params["log_vol"][:, len(units) :] - level)

    def _fix_loadings(self, trace: Coordinates, units: BySeries) -> Array:
        """The unknowns are the loadings times each factor's typical volatility. Return the logarithm of that."""
        size, count = len(units), self.factors
        ridges.check_labels(self, count)

        def typical(record: Params) -> Array:
            return record["log_vol"][:, size:].mean(axis=0)

        trace.revise(lambda r: {"rows": r["error_loadings"].T / units * jnp.exp(typical(r))[:, None]})
        centre = ridges.unit_rows(trace.centre("rows", (count, size)))
        trace.revise(lambda r: ridges.relabelled(r, ridges.unit_rows(r["rows"]) @ centre.T, _BY_COMPONENT, size))
        level = ridges.levels(trace, lambda record: record["log_vol"][:, size:])
        rows = trace.free("rows", lambda record: record["rows"] * jnp.exp(level - typical(record))[:, None])
        trace.fixed["error_loadings"] = units[:, None] * rows.T * jnp.exp(-level)
        trace.offsets["log_vol"] = jnp.pad(level, (size, 0))
        trace.add(count * jnp.log(units).sum() - size * level.sum())
        labels = count * np.log(2) + math.lgamma(count + 1)  # Every order and sign of the factors has one prior.
        trace.add(labels + ridges.log_share(ridges.unit_rows(rows) @ centre.T))
        return level

    # The Gibbs block.

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> FactorState:
        (loading_key, log_vol_key), units = jax.random.split(key), units_of(self.units, anchor)
        mean, sd = self.loading_prior(len(units))
        loadings = mean + _START_SD * (sd > 0) * random.normal(loading_key, mean.shape)
        log_vol = self.components(len(units), context).init(log_vol_key, length)
        return FactorState(loadings, jnp.zeros((length, self.factors)), units, log_vol, jnp.full(self.factors, -1.0))

    def update(self, key: Key, state: FactorState, errors: Errors, context: Context) -> FactorState:
        factor_key, loading_key, log_vol_key, size_key = jax.random.split(key, 4)
        residuals, mask, size = errors.residuals / state.units, errors.mask[:, None], len(state.units)
        if self.triangular:
            given = self.components(size, context), state.log_vol, state.loadings, residuals, errors.mask
            state = state._replace(log_vol=move_levels(size_key, *given))
        own_log_vol, factor_log_vol = jnp.split(state.log_vol.path[1:], [size], axis=1)
        weights, process = mask * jnp.exp(-2 * own_log_vol), self.components(size, context)

        # The factors come first, so the block may follow one that integrated them out.
        factors = mask * _regressions(factor_key, residuals, weights, state.loadings, jnp.exp(factor_log_vol))
        mean, sd = self.loading_prior(size)
        loadings = mean + _regressions(loading_key, (residuals - factors @ mean.T).T, weights.T, factors, sd)
        shocks = jnp.hstack([residuals - factors @ loadings.T, factors])
        log_vol = process.update(log_vol_key, state.log_vol, shocks, mask, context.gain)

        state = FactorState(loadings, factors, state.units, log_vol, state.log_step)
        return state if self.triangular else self._resize(size_key, state, errors.mask, context)

    def _resize(self, key: Key, state: FactorState, mask: Array, context: Context) -> FactorState:
        """Grow a factor and its volatility while its loadings shrink, which leaves the likelihood as it is."""
        size = len(state.units)

        def log_density(shift: Array, loadings: Array) -> Array:
            return -size * shift - jnp.exp(-2 * shift) * jnp.sum(loadings**2) / (2 * self.loading_var)

        path, sampled = state.log_vol
        own = LogVolatilities(path[:, size:], jax.tree.map(lambda leaf: leaf[size:], sampled))
        own, log_step, shift = self.components(0, context).shifted(
            key, own, state.log_step, mask, log_density, state.loadings.T, context.gain
        )
        log_vol = LogVolatilities(path.at[:, size:].set(own.path), sampled)
        return FactorState(
            state.loadings * jnp.exp(-shift), state.factors * jnp.exp(shift), state.units, log_vol, log_step
        )

    def precision(self, state: FactorState) -> Precision:
        """Given the factors."""
        own_sd = state.units * jnp.exp(state.log_vol.path[1:, : len(state.units)])
        return Precision(jnp.eye(len(state.units)) / own_sd[:, None], state.units * (state.factors @ state.loadings.T))

    def whitener(self, state: FactorState) -> DatedSquare:
        return self.whitening(self._in_units(state)).whitener

    def _in_units(self, state: FactorState) -> Params:
        log_units = jnp.pad(jnp.log(state.units), (0, self.factors))
        return {"error_loadings": state.units[:, None] * state.loadings, "log_vol": state.log_vol.path[1:] + log_units}

    def params(self, state: FactorState, context: Context) -> Params:
        process = self.components(len(state.units), context)
        mean = process.walks(state.log_vol).mean + jnp.pad(jnp.log(state.units), (0, self.factors))
        return self._in_units(state) | {"log_vol_mean": mean} | sampled_parameters(process, state.log_vol, context)


def _regressions(key: Key, values: Array, weights: Array, regressors: Array, sd: Array) -> Array:
    """Draw the N(0, sd²) coefficients, (m, r), of each row of `values` (m, L) on the same `regressors` (L, r)."""
    gram = jnp.tensordot(weights, regressors[:, :, None] * regressors[:, None], 1)
    root = linalg.cholesky(sd[:, :, None] * gram * sd[:, None] + jnp.eye(sd.shape[1]))
    mean = linalg.solve_lower(root, sd * ((weights * values) @ regressors))
    return sd * linalg.solve_upper(root.mT, mean + random.normal(key, sd.shape))
