"""The Gibbs sampler of every factor model: the blocks of its VAR, and those of the panel around them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Block, Context, Sampler
from bvarjax.core.types import AnyArray, ModelData, SamplerState
from bvarjax.inference.metropolis import HyperState
from bvarjax.models.factor import loadings, noise, paths
from bvarjax.models.factor.loading_drift import Drift, update_drift
from bvarjax.models.factor.noise import Noise
from bvarjax.models.factor.panel import Units
from bvarjax.models.factor.spaced import Spaced
from bvarjax.models.missing.reduced import DRAWS
from bvarjax.numerics import random
from bvarjax.numerics.panel_information import information
from bvarjax.numerics.var_cells import design_of
from bvarjax.volatility.independent import IndependentVolatilities, log_path

_START_SPREAD = 0.3  # Of the factors about the principal components, so that R-hat compares different starts.


class Data(NamedTuple):
    """The panel at L dates: those that the VAR conditions on, its sample, and any padding."""

    var: ModelData  # the VAR's own data, with principal components for the factors
    panel: Array  # (L, N), standardised, zero where missing
    usable: Array  # (L, N), one for each term of the likelihood
    components: Array  # (L, K)
    observed: Array  # (L, n - K), in their own units
    exog: Array  # (L, regressors)
    mask: Array  # (L,), zero at padded dates
    units: Units
    weights: AnyArray  # (N, K), the normalisation of latent factors; None holds them at `components`
    passes: AnyArray = 1  # over the blocks, in one sweep
    spaced: Spaced | None = None  # the series of lower frequency, whose columns of `panel` are only a start
    present: AnyArray = None  # (L, N), true at each value that is observed directly
    scoring: AnyArray = None  # as in `Panel`


class PanelState(NamedTuple):
    """Everything that the sampler draws."""

    var: SamplerState
    factors: Array  # (L, K)
    loadings: Array  # (N, n + 1), standardised, the constant last; averages over time if they drift
    drift: Drift | None
    noise: Noise
    cells: Array | None = None  # the standardised values of the series of lower frequency

    def tied_to_sample(self) -> tuple[str, ...]:
        """What a warm start does not carry: another sample has other gaps, and its components may differ in sign."""
        return "factors", "loadings", "cells"

    @property
    def needs_whole_warmup(self) -> bool:
        """The factors and loadings start cold, and the VAR that is carried over has yet to suit them."""
        return True


def regressors(factors: Array, data: Data) -> Array:
    """The factors, the standardised observed series and a constant, (L, n + 1)."""
    variables = jnp.concatenate([factors, data.observed], axis=1)
    standardised = (variables - data.units.variable_mean) / data.units.variable_sd
    return jnp.concatenate([standardised, jnp.ones((len(factors), 1))], axis=1)


def dated_loadings(state: PanelState) -> Array:
    """The loadings at each date, (L or 1, N, n + 1)."""
    return state.loadings[None] if state.drift is None else state.loadings + jnp.moveaxis(state.drift.deviations, 0, -1)


def completed(state: PanelState, data: Data) -> Array:
    """The panel, with the state's values for the series of lower frequency."""
    return data.panel if data.spaced is None or state.cells is None else data.spaced.completed(data.panel, state.cells)


def errors(state: PanelState, data: Data) -> Array:
    """The panel less its common component, (L, N)."""
    design = regressors(state.factors, data)
    fitted = design @ state.loadings.T
    if state.drift is not None:
        fitted += jnp.sum(state.drift.deviations * design.T[:, :, None], axis=0)
    return completed(state, data) - fitted


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks for one VAR and one kind of measurement equation."""

    var: Sampler
    with_design: Callable[[ModelData, Design], ModelData]  # the VAR's
    lags: int
    intercept: bool
    error_lags: int
    k_loadings: Array | None  # None if the loadings are constant
    k_noise: Array | None  # None if the idiosyncratic variances are
    context: Context

    def sampler(self, latent: bool) -> Sampler:
        """The blocks in order."""
        blocks: list[Block] = [self.var.nested("var", self.var_data), *[self.factors] * latent, self.loadings]
        blocks += [self.drift] * (self.k_loadings is not None) + [self.noise]

        def sweep(key: Array, state: PanelState, data: Data) -> PanelState:
            def one_pass(number: Array, state: PanelState) -> PanelState:
                own = blocks if data.spaced is None else [*blocks, self.cells]
                keys = jax.random.split(jax.random.fold_in(key, number), len(own))
                for block, block_key in zip(own, keys, strict=True):
                    state = block(block_key, state, data)
                return state

            return jax.lax.fori_loop(0, data.passes, one_pass, state)

        return Sampler(self.init, [sweep], self.record, params=self.params)

    def _volatilities(self, data: Data) -> IndependentVolatilities:
        level = jnp.full(data.panel.shape[1], noise.LEVEL)
        return IndependentVolatilities(level, self.k_noise, step_sd_prior=self.context.hyperpriors.get("k_noise"))

    def _design(self, factors: Array, data: Data) -> Design:
        table = jnp.concatenate([factors, data.observed], axis=1)
        return design_of(table, data.exog, data.mask, self.lags, self.intercept)

    def var_data(self, state: PanelState, data: Data) -> ModelData:
        """The VAR's data in this state."""
        return data.var if data.weights is None else self.with_design(data.var, self._design(state.factors, data))

    def _dynamics(self, state: PanelState, data: Data) -> paths.Dynamics:
        known = self._design(jnp.zeros_like(state.factors), data)
        return paths.dynamics(self.var.current(state.var, data.var, len(known.y)), known, state.factors.shape[1])

    def init(self, key: Array, data: Data) -> PanelState:
        """Factors near the principal components, and their loadings given white noise of one variance."""
        keys, (length, series) = jax.random.split(key, 4), data.panel.shape
        factors, size = jnp.asarray(data.components), len(data.units.variable_sd) + 1
        white = Noise(jnp.full((1, series), noise.LEVEL), jnp.zeros((self.error_lags, series)))
        if self.k_noise is not None:
            volatility = self._volatilities(data).init(keys[3], length)
            white = white._replace(log_sd=volatility.path[1:], volatility=volatility)
        weights = white.weights(data.usable)
        products = loadings.regressions(data.panel, weights, regressors(factors, data), white.polynomial[:1])
        first = loadings.Posterior.of(products).draw(random.normal(keys[0], (series, size)))
        if data.weights is not None:
            factors += _START_SPREAD * random.normal(keys[1], factors.shape)
        drift = None
        if self.k_loadings is not None:
            drift = Drift(
                jnp.zeros((size, length, series)), HyperState.start(key, self.k_loadings, None, log_step=-2.0)
            )
        cells = None if data.spaced is None else data.spaced.gaps.cells.read(data.panel[:, data.spaced.columns])
        return PanelState(self.var.init(keys[2], data.var), factors, first, drift, white, cells)

    def factors(self, key: Array, state: PanelState, data: Data) -> PanelState:
        """Draw the factors at all dates."""
        count = state.factors.shape[1]
        values = state.noise.filtered(errors(state._replace(factors=jnp.zeros_like(state.factors)), data))
        on_recent = state.noise.polynomial.T[:, :, None] * dated_loadings(state)[:, :, None, :count]
        seen = information(values, state.noise.weights(data.usable), on_recent.reshape(*on_recent.shape[:2], -1))
        shocks = random.normal(key, state.factors.shape)
        return state._replace(factors=paths.factors_from_noise(shocks, self._dynamics(state, data), seen))

    def loadings(self, key: Array, state: PanelState, data: Data) -> PanelState:
        """Draw the loadings, or their averages over time, and move constant ones together with latent factors."""
        draw_key, rotate_key = jax.random.split(key)
        design = regressors(state.factors, data)
        values = errors(state._replace(loadings=0 * state.loadings), data) if state.drift else completed(state, data)
        weights = state.noise.weights(data.usable)
        products = loadings.regressions(state.noise.filtered(values), weights, design, state.noise.polynomial)
        posterior = loadings.Posterior.of(products)
        drawn = posterior.draw(random.normal(draw_key, state.loadings.shape))
        if data.weights is None:
            return state._replace(loadings=drawn)
        drawn = loadings.normalised(drawn, posterior, data.weights)
        if state.drift is not None:
            return state._replace(loadings=drawn)
        dynamics = self._dynamics(state, data)

        def changed(change: Array) -> Array:
            return jnp.where(data.mask[:, None] > 0, design @ change.T, state.factors)

        change, rotated = loadings.rotate(
            rotate_key,
            drawn,
            posterior,
            products,
            data.weights,
            data.mask.sum(),
            lambda change: dynamics.log_density(changed(change)),
        )
        return state._replace(factors=changed(change), loadings=rotated)

    def drift(self, key: Array, state: PanelState, data: Data) -> PanelState:
        """Draw the loadings' deviations from their averages."""
        assert state.drift is not None
        drift = update_drift(
            key,
            state.drift,
            errors(state, data),
            state.noise.weights(data.usable),
            regressors(state.factors, data),
            data.mask,
            self.context.hyperpriors.get("k_loadings"),
            self.context.gain,
        )
        return state._replace(drift=drift)

    def noise(self, key: Array, state: PanelState, data: Data) -> PanelState:
        """Draw the idiosyncratic autoregressions and variances."""
        (coef_key, var_key), law, values = jax.random.split(key), state.noise, errors(state, data)
        if self.error_lags:
            law = noise.update_coefs(coef_key, law, values, data.usable)
        if law.volatility is None:
            return state._replace(noise=noise.update_variance(var_key, law, law.filtered(values), data.usable))
        step = self._volatilities(data).update
        volatility = step(var_key, law.volatility, law.filtered(values), data.usable, self.context.gain)
        return state._replace(noise=law._replace(log_sd=volatility.path[1:], volatility=volatility))

    def cells(self, key: Array, state: PanelState, data: Data) -> PanelState:
        """Draw the series of lower frequency in every row."""
        assert data.spaced is not None and state.cells is not None
        common, normals = completed(state, data) - errors(state, data), random.normal(key, state.cells.shape)
        return state._replace(cells=data.spaced.from_noise(normals, common, state.noise))

    def log_prior_terms(self, state: PanelState, data: Data) -> Array:
        """The panel's terms of the log prior that hold a fixed hyperparameter. The loadings' normalisation has none."""
        total = jnp.zeros(())
        if state.noise.volatility is not None:
            process = self._volatilities(data)
            total += log_path(process.walks(state.noise.volatility), state.noise.volatility.path, data.mask).sum()
        if state.drift is not None and self.k_loadings is not None and "k_loadings" not in self.context.hyperpriors:
            steps = dist.Normal(0.0, self.k_loadings[:, None, None]).log_prob(jnp.diff(state.drift.deviations, axis=1))
            total += jnp.sum(data.mask[1:, None] * steps)
        return total

    def record(self, state: PanelState, data: Data) -> dict[str, Array]:
        """The draws that the fit keeps."""
        return self.var.record(state.var, self.var_data(state, data)) | self._of_panel(state, data)

    def params(self, state: PanelState, data: Data) -> dict[str, Array]:
        """The VAR's parameters and the panel's."""
        return self.var.params(state.var, self.var_data(state, data)) | self._of_panel(state, data)

    def _of_panel(self, state: PanelState, data: Data) -> dict[str, Array]:
        """The factors and the measurement equations, in the units of the data."""

        def in_sample(values: Array, varies: bool) -> Array:
            return values[self.lags :] if varies else values[0]

        slopes, offset = data.units.restore(in_sample(dated_loadings(state), state.drift is not None))
        record = {
            "factors": state.factors[self.lags :],
            "loadings": slopes,
            "offset": data.units.series_mean + offset,
            "noise_var": data.units.series_sd**2 * jnp.exp(2 * in_sample(state.noise.log_sd, self.k_noise is not None)),
        }
        if self.lags:
            record["initial_factors"] = state.factors[: self.lags]
        if data.spaced is not None and state.cells is not None:
            series = jnp.asarray(data.spaced.columns)[data.spaced.gaps.cells.series]
            record[DRAWS] = data.units.series_mean[series] + data.units.series_sd[series] * state.cells
        if self.error_lags:
            record["noise_coefs"] = state.noise.coefs
        if state.drift is not None and "k_loadings" in self.context.hyperpriors:
            record["k_loadings"] = state.drift.scale.value
        if state.noise.volatility is not None and "k_noise" in self.context.hyperpriors:
            record["k_noise"] = jnp.asarray(self._volatilities(data).walks(state.noise.volatility).step_sd)
        return record
