"""The observation slot for missing values and mixed frequencies (Schorfheide and Song 2015)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.completed import Completed
from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design
from bvarjax.core.errors import DataError, check_choice
from bvarjax.core.estimate import Estimate, Settings, without_closed_forms
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Allowance, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import CurrentVAR
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.types import PyTree, Values
from bvarjax.data.frequencies import Aggregation, check_aggregation, spacings
from bvarjax.data.observations import observe
from bvarjax.data.readings import Readings
from bvarjax.data.regression import check_rows
from bvarjax.models.missing.block import Gaps, Initial
from bvarjax.models.missing.integrand import incomplete, log_observed
from bvarjax.models.missing.reduced import CELL, DRAWS, CompletedForm, cell_names
from bvarjax.models.missing.stand_in import occasional, own_lags, placeholders, stand_ins
from bvarjax.models.var.slots import Data, Prepare, _Observation
from bvarjax.numerics import random

Cellwise = Float[Array, " cells"]

_DEFAULTS = Settings(num_samples=2500, num_warmup=1000)  # for a VAR whose own draws would be independent
_DEFAULT_NUMBERS = 2.5e7  # The most cells that a chain keeps by default.
_SPACED_SWEEPS, _SPACED_WORK = 20_000, 1e10  # The most sweeps for mixed frequencies, and products in all of them.


def check_missing(missing: object, aggregation: object) -> None:
    """Check the two arguments by which a VAR takes incomplete data."""
    check_choice("missing", missing, ("trim", "estimate"))
    check_aggregation(aggregation)


class Table(NamedTuple):
    """The incomplete table, and the completions that the prior took its scales from."""

    gaps: Gaps
    start: Values  # the first value of each cell
    stand_ins: Data | None  # the VAR's data on each completion, stacked; None if nothing is optimised
    bounds: PyTree = None  # what a floor adds


class _Incomplete(_Observation):
    """The state is the value of each unknown cell.

    Attributes:
        surveys: Whether a series that never has values in consecutive rows is read as occasional readings of a series
            at the rows' frequency. Otherwise it is refused, since its rule of aggregation was probably forgotten.
    """

    lags: int
    intercept: bool
    aggregation: Aggregation = None
    surveys: bool = False

    def bind(
        self, var: Prepare, observations: Observations, padding: int, allowance: Allowance
    ) -> tuple[Problem, _Observation | None]:
        series, exog = self.known(observations.series), observations.exog
        readings = Readings.of(series, spaced := spacings(series, self.aggregation))
        if not readings.unknown.any():
            return var(_complete(observations, readings.values)), None
        check_rows(len(series), self.lags)
        autoregressions = own_lags(series, (occasional(series) if self.surveys else {}) | spaced, self.lags)
        whole = Gaps.of(readings, exog.to_numpy(), self.lags, padding, Initial.of(readings))

        def bound(table: np.ndarray) -> Problem:
            return var(dataclasses.replace(_complete(observations, table), own_lags=autoregressions))

        def problem(cells: np.ndarray) -> Problem:
            tables = self.admissible(Completed(readings.direct, cells).table(len(series)), observations.series)
            return self._problem(bound, observations, padding, readings, tables, bool(spaced))

        if allowance.check is not None:  # The shapes do not wait for the pilot.
            allowance.check(problem(placeholders(whole)))
        return problem(stand_ins(whole, autoregressions, self.lags, allowance.deadline)), self.unnamed()

    def known(self, series: pd.DataFrame) -> pd.DataFrame:
        """The data, with a gap wherever they do not show the VAR's own value."""
        return series

    def admissible(self, tables: np.ndarray, series: pd.DataFrame) -> np.ndarray:
        """Completions of the data, moved within any bounds that those imply."""
        return tables

    def bounds(self, readings: Readings, series: pd.DataFrame, padding: int) -> PyTree:
        """Those bounds, for the sampler."""
        return None

    def unnamed(self) -> Self:
        """A copy without the series' names, which compiled code does not need."""
        return dataclasses.replace(self, aggregation=None)

    def _problem(
        self,
        bound: Callable[[np.ndarray], Problem],
        observations: Observations,
        padding: int,
        readings: Readings,
        tables: np.ndarray,
        spaced: bool,
    ) -> Problem:
        """The VAR bound to the first of the completed `tables`, with what the draw of the cells needs."""
        series, exog = observations.series, observations.exog
        var = bound(tables[0])
        whole_rows = np.convolve(readings.unknown.any(axis=1), np.ones(self.lags + 1), "valid") == 0
        if whole_rows.sum() <= len(var.coords["regressor"]) + series.shape[1]:  # Enough of them make any prior proper.
            var.model.check_changing_data()
        stacked = None
        if marked(var.model, Optimize) or (var.model.starts_at_mode and marked(var.model, Sample)):
            stacked = jax.tree.map(lambda *each: np.stack(each), var.data, *(bound(table).data for table in tables[1:]))

        first = len(series) - self.lags - len(var.coords["time"])  # after any training sample
        readings = readings.since(first)
        if (few := np.sum(~np.isnan(readings.values), axis=0) < 2).any():
            raise DataError(f"Column {series.columns[few][0]!r} ends within the training sample. Drop it.")
        gaps = Gaps.of(readings, exog.to_numpy()[first:], self.lags, padding, Initial.of(readings))
        start = tables[0, first:][readings.unknown]
        table = Table(
            gaps, np.pad(start, (0, len(gaps.cells.date) - len(start))), stacked, self.bounds(readings, series, padding)
        )
        dims, coords = var.dims | {DRAWS: (CELL,)}, var.coords | {CELL: cell_names(readings.unknown, series)}
        defaults = _defaults(var, len(start), spaced)
        return Problem(var.model, var.data._replace(observation=table), dims, coords, defaults, constants=var.constants)

    def average(self, objective: Callable[[Data], Scalar], data: Data) -> Scalar:
        """This is one Monte Carlo EM step towards the optimum of the observed data."""
        return jnp.mean(jax.lax.map(objective, data.observation.stand_ins))

    def init(self, data: Data) -> Cellwise:
        return jnp.asarray(data.observation.start)

    def design(self, own: Cellwise, data: Data) -> Design:
        return data.observation.gaps.design(own, self.lags, self.intercept)

    def normal_gaps(self, own: Cellwise, data: Data) -> Gaps | None:
        return data.observation.gaps

    def integrated_gaps(self, data: Data) -> Gaps:
        return data.observation.gaps

    def read(self, table: Dated, data: Data) -> Cellwise:
        return data.observation.gaps.cells.read(table)

    def update(self, key: Key, own: Cellwise, var: CurrentVAR, data: Data) -> Cellwise:
        gaps = self.normal_gaps(own, data)
        return own if gaps is None else self.read(self._drawn(gaps, var, key), data)

    def _drawn(self, gaps: Gaps, var: CurrentVAR, key: Key | None) -> Dated:
        noise = jnp.zeros(len(gaps.cells.date)) if key is None else random.normal(key, gaps.cells.date.shape)
        return gaps.cells.write(gaps.table, gaps.from_noise(noise, var, self.lags, self.intercept))

    def record(self, own: Cellwise) -> Params:
        return {DRAWS: own}

    def with_series(self, data: Data, series: Dated) -> Data:
        gaps = data.observation.gaps
        seen = gaps.cells.write(jnp.ones(gaps.table.shape), 1.0 * gaps.cells.tied) > 0
        table = jnp.where(seen, series[-len(seen) :], 0.0)
        return data._replace(observation=data.observation._replace(gaps=gaps._replace(table=table)))

    def log_likelihood(self, var: CurrentVAR, data: Data) -> Scalar:
        return log_observed(var, self.integrated_gaps(data), self.lags, self.intercept)

    def completed(self, var: CurrentVAR, data: Data, key: Key | None) -> Dated:
        return self._drawn(self.integrated_gaps(data), var, key)

    def observed(self, complete: Dated, data: Data) -> Dated:
        return data.observation.gaps.observed(complete)

    def integrand(self, var: Any, data: Data, trace: Coordinates) -> None:
        incomplete(var, data, self.integrated_gaps(data), self.init(data), trace)

    def finish(self, estimate: Estimate) -> Estimate:
        return without_closed_forms(estimate) if DRAWS in estimate.draws else estimate

    def reduced(self, var: ReducedForm) -> ReducedForm:
        estimate, series = var.estimate, self.known(var.estimate.series)
        if DRAWS not in estimate.draws:
            return var
        known = Readings.of(series, spacings(series, self.aggregation)).direct[-var.row_count :]
        return CompletedForm(var, Completed(known, estimate.pooled(DRAWS)))


def _complete(observations: Observations, table: np.ndarray) -> Observations:
    """The observations with a complete table for their series, which then passes the checks of complete data."""
    series, exog = observations.series, observations.exog
    checked = observe(pd.DataFrame(table, series.index, series.columns), exog if exog.shape[1] else None)
    return dataclasses.replace(observations, series=checked.series)


def _defaults(var: Problem, cells: int, spaced: bool) -> Settings:
    """A series of lower frequency says little about its movement from row to row, so cheap chains run longer."""
    own = _DEFAULTS if var.defaults.num_warmup < _DEFAULTS.num_warmup else var.defaults
    sweeps, size = own.num_samples * own.thin, {dim: len(labels) for dim, labels in var.coords.items()}
    if spaced and "time" not in var.dims["coefs"]:
        work = size["time"] * size["regressor"] ** 2 * (size["equation"] if "time" in var.dims["cov"] else 1)
        sweeps = max(sweeps, min(_SPACED_SWEEPS, int(_SPACED_WORK / work)))
    draws = Settings.draws_within(_DEFAULT_NUMBERS, max(cells, 1), own.num_samples)
    return Settings.keeping(draws, sweeps, own.num_warmup)
