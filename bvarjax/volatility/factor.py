"""Stochastic volatility in a few factors of the errors, and in what they leave."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.hyper import numbers
from bvarjax.core.late import dist
from bvarjax.core.marks import require_scalars
from bvarjax.core.sampler import Context, Precision
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Coords
from bvarjax.numerics import linalg, random
from bvarjax.volatility.base import Errors, bound_numbers
from bvarjax.volatility.cogley_sargent import covariance, dated_covariances
from bvarjax.volatility.factor_levels import move_levels
from bvarjax.volatility.independent import LEVEL_SD, IndependentVolatilities, LogVolatilities
from bvarjax.volatility.stationary import _Stationary, sampled_parameters, units_of

_START_SD = 0.3  # Of the loadings.


class State(NamedTuple):
    """Everything is for errors in their units."""

    loadings: Array  # Λ, (n, r)
    factors: Array  # (T, r)
    units: Array  # which never change, (n,)
    log_vol: LogVolatilities  # of each variable's own error, then of each factor
    log_step: Array  # of the moves of the factors' sizes, (r,)


class Factor(_Stationary[State]):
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

    factors: int = 1
    loading_var: Any = hyper(default=1.0, tunable=False)
    level_sd: Any = hyper(default=LEVEL_SD, tunable=False)
    units: Any = hyper(default=None, tunable=False)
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
        dims: Dims = {
            "cov": ("time", "variable", "variable2"),
            "log_vol": ("time", "component"),
            "error_loadings": ("variable", "error_factor"),
        }
        dims |= dict.fromkeys(["log_vol_mean", *self.sampled()], ("component",))
        return dims, {"error_factor": names, "component": labels.variables.append(names)}

    def components(self, size: int, context: Context) -> IndependentVolatilities:
        """The law of the log volatilities of `size` variables' own errors, and then of the factors."""
        has_mean = np.repeat([True, self.triangular], [size, self.factors])
        return self.process(len(has_mean), context, self.level_sd * has_mean)

    def loading_prior(self, size: int) -> tuple[np.ndarray, Array]:
        """The means and standard deviations, (n, r)."""
        shape = size, self.factors
        free = np.tri(*shape, k=-1) if self.triangular else np.ones(shape)
        return np.eye(*shape) * self.triangular, jnp.sqrt(self.loading_var) * free

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        (loading_key, log_vol_key), units = jax.random.split(key), units_of(self.units, anchor)
        mean, sd = self.loading_prior(len(units))
        loadings = mean + _START_SD * (sd > 0) * random.normal(loading_key, mean.shape)
        log_vol = self.components(len(units), context).init(log_vol_key, length)
        return State(loadings, jnp.zeros((length, self.factors)), units, log_vol, jnp.full(self.factors, -1.0))

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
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

        state = State(loadings, factors, state.units, log_vol, state.log_step)
        return state if self.triangular else self._resize(size_key, state, errors.mask, context)

    def _resize(self, key: Array, state: State, mask: Array, context: Context) -> State:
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
        return State(state.loadings * jnp.exp(-shift), state.factors * jnp.exp(shift), state.units, log_vol, log_step)

    def precision(self, state: State) -> Precision:
        """Given the factors."""
        own_sd = state.units * jnp.exp(state.log_vol.path[1:, : len(state.units)])
        return Precision(jnp.eye(len(state.units)) / own_sd[:, None], state.units * (state.factors @ state.loadings.T))

    def whitener(self, state: State) -> Array:
        """With the factors integrated out, each by a rank-one change: (I + w w')^(-1/2) = I - w w' / (q + q²)."""
        whitener, factor_sd = self.precision(state).whitener, jnp.exp(state.log_vol.path[1:, len(state.units) :])
        for loadings, sd in zip(state.units * state.loadings.T, factor_sd.T, strict=True):
            w = sd[:, None] * (whitener @ loadings)
            q = jnp.sqrt(1 + jnp.sum(w**2, axis=1, keepdims=True))
            whitener -= (w / (q + q**2))[:, :, None] * jnp.sum(w[:, :, None] * whitener, axis=1, keepdims=True)
        return whitener

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        """The factors are part of the state, as they are of `precision`."""
        size = len(state.units)
        mean, sd = self.loading_prior(size)
        of_loadings = jnp.sum((sd > 0) * dist.Normal(mean, jnp.sqrt(self.loading_var)).log_prob(state.loadings))
        of_factors = jnp.sum(mask @ dist.Normal(0.0, jnp.exp(state.log_vol.path[1:, size:])).log_prob(state.factors))
        return of_loadings + of_factors + self.components(size, context).log_prior(state.log_vol, mask)

    def record(self, state: State, context: Context) -> dict[str, Array]:
        loadings, size = state.loadings, len(state.units)
        process, ranks = self.components(size, context), jnp.arange(self.factors)
        if not self.triangular:
            ranks = jnp.argsort(-jnp.sum(loadings**2, axis=0))
            loadings = (loadings * jnp.where(loadings.max(axis=0) > -loadings.min(axis=0), 1, -1))[:, ranks]
        order, loadings = jnp.concatenate([jnp.arange(size), size + ranks]), state.units[:, None] * loadings
        log_units = jnp.pad(jnp.log(state.units), (0, self.factors))
        log_vol = state.log_vol.path[1:, order] + log_units
        return {
            "cov": dated_covariances(jnp.hstack([jnp.eye(size), loadings]), log_vol),
            "log_vol": log_vol,
            "log_vol_mean": jnp.asarray(process.walks(state.log_vol).mean) + log_units,
            "error_loadings": loadings,
            **{name: value[order] for name, value in sampled_parameters(process, state.log_vol, context).items()},
        }

    def rebuilder(self, estimate: Estimate) -> Callable[[int], np.ndarray]:
        return lambda date: _covariance(estimate, estimate.pooled("log_vol")[:, date])

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        return (_covariance(estimate, log_vol) for log_vol in self.future_log_vol(estimate, generator))


def _covariance(estimate: Estimate, log_vol: np.ndarray) -> np.ndarray:
    loadings = estimate.pooled("error_loadings")
    size = loadings.shape[1]
    return covariance(loadings, log_vol[:, size:]) + np.exp(2 * log_vol[:, :size, None]) * np.eye(size)


def _regressions(key: Array, values: Array, weights: Array, regressors: Array, sd: Array) -> Array:
    """Draw the N(0, sd²) coefficients, (m, r), of each row of `values` (m, L) on the same `regressors` (L, r)."""
    gram = jnp.tensordot(weights, regressors[:, :, None] * regressors[:, None], 1)
    root = linalg.cholesky(sd[:, :, None] * gram * sd[:, None] + jnp.eye(sd.shape[1]))
    mean = linalg.solve_lower(root, sd * ((weights * values) @ regressors))
    return sd * linalg.solve_upper(root.mT, mean + random.normal(key, sd.shape))
