"""The one model behind `FAVAR` and `DFM`."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core.errors import DataError, check_integer
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.hyper import Hyper, Sample
from bvarjax.core.marks import expanded, marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.spec import hyper
from bvarjax.core.types import AnyArray, ModelData, SamplerState, Values
from bvarjax.data.frequencies import Aggregation, spacings
from bvarjax.data.readings import Readings
from bvarjax.models.factor.panel import Panel, build_panel, check_names, factor_names, trimmed, usable
from bvarjax.models.factor.reduced import FactorForm, var_estimate
from bvarjax.models.factor.sampler import Blocks, Data
from bvarjax.models.factor.spaced import Spaced, spread
from bvarjax.models.missing.reduced import CELL, DRAWS, cell_names

MAX_FACTORS = 50
MAX_ERROR_LAGS = 12
_DEFAULT_NUMBERS = 4e7  # The most that a chain keeps by default: larger models keep fewer draws, further apart.
_LARGE = "factors", "loadings", "offset", "noise_var", DRAWS
_FEWEST_TERMS = 3
_PERSISTENT_PASSES = 3  # Persistent noise and latent factors trade slow movements, so their chains mix less well.
_SPACED_PASSES = 2  # So do the noise variance of a series of lower frequency and its latent values.


def check_sizes(factors: object, error_lags: object) -> None:
    """Check the two arguments that every factor model has."""
    check_integer("factors", factors, 1, MAX_FACTORS)
    check_integer("error_lags", error_lags, 0, MAX_ERROR_LAGS)


class _PanelVAR(Model):
    """A factor model bound to its data. `var` is bound too; a k is None where nothing drifts."""

    var: Model
    lags: int
    intercept: bool
    latent: bool
    error_lags: int = 0
    k_loadings: Hyper = hyper(default=None)
    k_noise: Hyper = hyper(default=None)
    observed: tuple[int, ...] = ()  # where the VAR's observed variables stand among the columns

    @property
    def starts_at_mode(self) -> bool:
        """Whether the VAR wants its sampled hyperparameters optimised first. The panel's have no objective."""
        return self.var.starts_at_mode and not {"k_loadings", "k_noise"} & set(marked(self, Sample))

    def objective(self, data: Data) -> Array:
        """The VAR's own objective, with principal components for the factors."""
        return self.var.objective(data.var)

    def constants(self, data: Data) -> dict[str, Array]:
        """The VAR's, except its likelihood and any closed forms that take latent factors as known."""
        constants = self.var.constants(data.var)
        if self.latent:
            return {name: value for name, value in constants.items() if name == "own_lag_mean"}
        return {name: value for name, value in constants.items() if name != "log_marginal_likelihood"}

    def sampler(self, context: Context) -> Sampler:
        return self.blocks(context).sampler(self.latent)

    def with_series(self, data: Data, series: Dated, exog: Values) -> Data:
        """The units and the weights that make the principal components stay as they were."""
        series, units = series[-len(data.panel) :], data.units
        observed, raw = series[:, list(self.observed)], jnp.delete(series, np.array(self.observed, int), axis=1)
        changes = data.present * ((raw - units.series_mean) / units.series_sd - data.panel)
        data = data._replace(
            panel=data.panel + changes,
            observed=observed,
            components=data.components + jnp.hstack([changes, observed - data.observed]) @ data.scoring,
            spaced=data.spaced and data.spaced.with_series(raw, units),
        )
        if self.latent:
            return data
        table = jnp.hstack([data.components, observed])
        return data._replace(var=self.var.with_series(data.var, table, data.exog))

    def log_joint(self, context: Context, key: Key, state: SamplerState, data: Data) -> tuple[Scalar, Params]:
        blocks = self.blocks(context)
        density, moved = self.var.log_joint(self._var_context(context), key, state.var, blocks.var_data(state, data))
        return density + blocks.log_prior_terms(state, data), moved

    def _var_context(self, context: Context) -> Context:
        own = {name: prior for name, prior in context.hyperpriors.items() if name not in ("k_loadings", "k_noise")}
        return context._replace(hyperpriors=own, changing_data=self.latent)

    def blocks(self, context: Context) -> Blocks:
        """The VAR's sampler, which sees only its own hyperparameters, and the panel's blocks."""
        var = self.var.sampler(self._var_context(context))
        assert var is not None
        options = self.lags, self.intercept, self.error_lags, self.k_loadings, self.k_noise
        return Blocks(var, self.var.with_design, *options, context)


class _FactorModel(Model):
    """The arguments of `FAVAR`, in the form that the sampler wants. A k is None where nothing drifts."""

    factors: int
    var: Any
    latent: bool
    error_lags: int
    observed: tuple[str, ...] = ()
    slow: tuple[str, ...] | None = None
    k_loadings: Hyper = hyper(default=None)
    k_noise: Hyper = hyper(default=None)
    aggregation: Aggregation = None

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        """Prepare the VAR on principal components, which calibrates its prior, and put the panel around it."""
        check_names("observed", self.observed, observations.series.columns)
        check_names("slow", self.slow or (), observations.series.columns)
        observations = trimmed(observations, self.observed, notice=True)
        series, spaced = observations.series, spacings(observations.series, self.aggregation)
        panel = build_panel(spread(series, spaced), self.factors, self.observed, self.slow, self.latent)
        var = self.var.prepare(Observations(panel.variables, observations.exog), padding)
        if self.latent:
            var.model.check_changing_data()
        lags, size = self.var.lags, panel.variables.shape[1]
        rows = slice(-lags - len(var.coords["time"]), None)
        k_loadings = None if self.k_loadings is None else expanded("k_loadings", self.k_loadings, size + 1)
        options = lags, bool(self.var.intercept), self.latent, self.error_lags, k_loadings, self.k_noise
        observed = tuple(series.columns.get_indexer(self.observed).tolist())
        present = panel.series.iloc[rows].notna() & ~panel.series.columns.isin(spaced)
        dims, coords = self._layout(panel, panel.series.index[rows][:lags])
        coords |= var.coords
        lower = None
        if spaced:
            readings = Readings.of(series[list(spaced)].iloc[rows], spaced)
            lower = Spaced.of(readings, list(spaced), panel, self.error_lags, padding)
            dims[DRAWS], coords[CELL] = (CELL,), cell_names(readings.unknown, series[list(spaced)])
            panel = panel._replace(series=panel.series.fillna(dict.fromkeys(spaced, 0.0)))
        per_draw = sum(math.prod(len(coords[dim]) for dim in dims[name]) for name in _LARGE if name in dims)
        settings, passes = self._defaults(var, per_draw, bool(spaced))
        return Problem(
            _PanelVAR(var.model, *options, observed),
            self._data(var.data, panel, observations.exog, rows, padding)._replace(
                passes=np.int64(passes), spaced=lower, present=np.pad(present, ((0, padding), (0, 0)))
            ),
            var.dims | dims,
            coords,
            settings,
            constants=var.constants | panel.units._asdict(),
        )

    def used(self, observations: Observations) -> Observations:
        return trimmed(observations, self.observed)

    def _data(self, var: ModelData, panel: Panel, exog: pd.DataFrame, rows: slice, padding: int) -> Data:
        series = panel.series.iloc[rows]
        terms = usable(series, self.error_lags)
        if (few := terms.sum(axis=0) < _FEWEST_TERMS).any():
            after = f" that follow error_lags={self.error_lags} others" if self.error_lags else ""
            raise DataError(
                f"Column {series.columns[few][0]!r} has fewer than {_FEWEST_TERMS} values{after} from "
                f"{series.index[0]} to {series.index[-1]}. Drop it{', or set error_lags=0' if after else ''}."
            )
        variables = panel.variables.to_numpy()[rows]

        def padded(array: Values) -> AnyArray:
            return np.pad(np.asarray(array, float), [(0, padding)] + [(0, 0)] * (np.ndim(array) - 1))

        return Data(
            var=var,
            panel=padded(series.fillna(0.0)),
            usable=padded(terms),
            components=padded(variables[:, : self.factors]),
            observed=padded(variables[:, self.factors :]),
            exog=padded(exog.iloc[rows]),
            mask=padded(np.ones(len(series))),
            units=panel.units,
            weights=panel.weights,
            scoring=panel.scoring,
        )

    def _layout(self, panel: Panel, initial: pd.Index) -> tuple[Dims, dict[str, pd.Index]]:
        drifting, stochastic = (() if k is None else ("time",) for k in (self.k_loadings, self.k_noise))
        dims: Dims = {
            "factors": ("time", "factor"),
            "loadings": (*drifting, "series", "variable"),
            "offset": (*drifting, "series"),
            "noise_var": (*stochastic, "series"),
            **dict.fromkeys(("series_mean", "series_sd"), ("series",)),
            **dict.fromkeys(("variable_mean", "variable_sd"), ("variable",)),
        }
        coords = {"series": panel.series.columns, "factor": factor_names(self.factors)}
        if len(initial):
            dims["initial_factors"], coords["initial_time"] = ("initial_time", "factor"), initial
        if self.error_lags:
            dims["noise_coefs"], coords["error_lag"] = ("error_lag", "series"), pd.RangeIndex(1, self.error_lags + 1)
        if isinstance(self.k_noise, Sample):
            dims["k_noise"] = ("series",)
        if drifting:
            dims["k_loadings"], coords["loading"] = ("loading",), pd.Index([*panel.variables.columns, "const"])
        return dims, coords

    def _defaults(self, var: Problem, per_draw: int, spaced: bool) -> tuple[Settings, int]:
        """The default settings, and the passes in a sweep: where few draws fit in memory, they are further apart."""
        slow = self.latent or spaced or self.k_loadings is not None or self.k_noise is not None
        own = Settings(2500, 1000) if slow else Settings(1000, 200)
        total = max(own.num_samples, var.defaults.num_samples * var.defaults.thin)
        warmup = max(own.num_warmup, var.defaults.num_warmup)
        most = var.defaults.num_samples if "time" in var.dims["cov"] + var.dims["coefs"] else total
        draws = Settings.draws_within(_DEFAULT_NUMBERS, per_draw, most)
        fewest = (_PERSISTENT_PASSES if self.latent and self.error_lags else 1) * (_SPACED_PASSES if spaced else 1)
        passes = max(math.ceil(total / draws), fewest)
        return Settings(draws, warmup // passes), passes

    def finish(self, estimate: Estimate) -> Estimate:
        """Keep the sample that was used, and let the VAR finish its own results."""
        estimate = dataclasses.replace(estimate, observations=self.used(estimate.observations))
        finished = self.var.finish(var_estimate(estimate, self.var))
        return dataclasses.replace(finished, model=estimate.model, observations=estimate.observations)

    def reduce(self, estimate: Estimate) -> ReducedForm:
        """The VAR's reduced form, with the panel's measurement equations."""
        spaced = spacings(estimate.observations.series, self.aggregation)
        return FactorForm(estimate, self.var.reduce(var_estimate(estimate, self.var)), spaced)
