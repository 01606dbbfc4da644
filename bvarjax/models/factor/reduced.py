"""A fitted factor model as VAR draws with measurement equations."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bvarjax.analysis.panel_past import PanelPast
from bvarjax.core.completed import Completed
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm, WrappedForm
from bvarjax.core.var import VAR, Measurement
from bvarjax.data.frequencies import Spacing
from bvarjax.data.readings import Readings
from bvarjax.models.factor.panel import Units
from bvarjax.models.missing.reduced import DRAWS


def var_estimate(estimate: Estimate, var: Model) -> Estimate:
    """The estimate as the VAR would have made it, with the factors' posterior means for data."""
    series, names = estimate.observations.series, estimate.coords["factor"]
    factors = pd.DataFrame(estimate.draws["factors"].mean(axis=(0, 1)), estimate.coords["time"], names)
    if "initial_factors" in estimate.draws:
        initial = estimate.draws["initial_factors"].mean(axis=(0, 1))
        factors = pd.concat([pd.DataFrame(initial, estimate.coords["initial_time"], names), factors])
    variables = pd.concat([factors.reindex(series.index), series[estimate.coords["equation"][len(names) :]]], axis=1)
    return dataclasses.replace(estimate, model=var, observations=Observations(variables, estimate.observations.exog))


class FactorForm(WrappedForm):
    """The VAR's own reduced form, reported for every series. An observed one loads on itself, without noise."""

    def __init__(self, estimate: Estimate, var: ReducedForm, spaced: Mapping[str, Spacing]) -> None:
        super().__init__(estimate, var)
        self._drifting, self._stochastic = ("time" in estimate.dims[name] for name in ("loadings", "noise_var"))
        self._panel = self.series.get_indexer(estimate.coords["series"])
        self._observed = self.series.get_indexer(self.variables[len(estimate.coords["factor"]) :])
        completed = None
        if spaced:
            known = Readings.of(estimate.observations.series[list(spaced)], spaced).direct[-self.row_count :]
            completed = Completed(known, estimate.pooled(DRAWS))
        self._past = PanelPast(self, pd.Index(list(spaced)), completed)

    @property
    def time_varying(self) -> bool:
        return self.var.time_varying or self._drifting or self._stochastic

    def at(self, date: int) -> VAR:
        measurement = self._measurement(date) if self._drifting or self._stochastic else self._last
        return self.var.at(date)._replace(measurement=measurement)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        """Besides what moves in the VAR, loadings and idiosyncratic volatilities go on drifting."""
        estimate, now = self.estimate, self._last
        units = Units(*(estimate.constants[name] for name in Units._fields))
        shape = len(now.loadings), len(self._panel)
        for var in self.var.future(generator):
            if self._drifting:
                steps = estimate.pooled("k_loadings")[:, None] * generator.standard_normal((*shape, var.size + 1))
                slopes, offset = map(self._spread, units.restore(steps))
                now = now._replace(loadings=now.loadings + slopes, offset=now.offset + offset)
            if self._stochastic:
                steps = estimate.pooled("k_noise") * generator.standard_normal(shape)
                now = now._replace(noise_var=now.noise_var * np.exp(2 * self._spread(steps)))
            yield var._replace(measurement=now)

    def history(self) -> np.ndarray:
        return self._history

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        return self._past.imputed(rows, series)

    def last_noise(self) -> np.ndarray | None:
        return self._past.last_noise()

    @property
    def _initial(self) -> np.ndarray:
        if "initial_factors" in self.estimate.draws:
            return self.estimate.pooled("initial_factors")
        return self.estimate.pooled("factors")[:, :0]

    @functools.cached_property
    def _history(self) -> np.ndarray:
        """Static factors have no initial rows, and zeros stand in for them."""
        factors = np.concatenate([self._initial, self.estimate.pooled("factors")], axis=1)
        observed = self.estimate.observations.series.to_numpy()[-factors.shape[1] :, self._observed]
        both = np.concatenate([factors, np.broadcast_to(observed, (len(factors), *observed.shape))], axis=-1)
        return np.pad(both, ((0, 0), (self.lags - self._initial.shape[1], 0), (0, 0)))

    @functools.cached_property
    def _last(self) -> Measurement:
        return self._measurement(-1)

    def _measurement(self, date: int) -> Measurement:
        loadings, offset, variance = (self._spread(self._stored(n, date)) for n in ("loadings", "offset", "noise_var"))
        loadings[:, self._observed, len(self.variables) - len(self._observed) :] = np.eye(len(self._observed))
        autoregressive = "noise_coefs" in self.estimate.draws
        coefs = self._spread(self.estimate.pooled("noise_coefs").mT).mT if autoregressive else None
        return Measurement(loadings, offset, variance, coefs)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Values (draw, panel series, ...) in the order of the data, with zeros for the observed series."""
        spread = np.zeros((len(values), len(self.series), *values.shape[2:]))
        spread[:, self._panel] = values
        return spread
