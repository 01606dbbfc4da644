"""Any VAR on incomplete data (Schorfheide and Song 2015): its own sweep, then a draw of what is not observed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core.errors import DataError, check_choice
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Allowance, Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Sampler
from bvarjax.core.trace import Trace
from bvarjax.core.types import PyTree, Values
from bvarjax.data.frequencies import Aggregation, check_aggregation, spacings
from bvarjax.data.observations import observe
from bvarjax.data.readings import Readings
from bvarjax.data.regression import check_rows
from bvarjax.models.bvar.closed_form import without_closed_forms
from bvarjax.models.missing.block import Gaps, Initial
from bvarjax.models.missing.integrand import incomplete
from bvarjax.models.missing.reduced import CELL, DRAWS, Completed, CompletedForm, cell_names
from bvarjax.models.missing.stand_in import own_lags, placeholders, stand_ins
from bvarjax.numerics import random

_DEFAULTS = Settings(num_samples=2500, num_warmup=1000)  # for a VAR whose own draws would be independent
_DEFAULT_NUMBERS = 2.5e7  # The most cells that a chain keeps by default.
_SPACED_SWEEPS, _SPACED_WORK = 20_000, 1e10  # The most sweeps for mixed frequencies, and products in all of them.


def check_missing(missing: object, aggregation: object) -> None:
    """Check the two arguments by which a VAR takes incomplete data."""
    check_choice("missing", missing, ("trim", "estimate"))
    check_aggregation(aggregation)


class Data(NamedTuple):
    """The incomplete table, and what the VAR took from it."""

    var: PyTree  # the VAR's own data, on the first stand-in
    stand_ins: PyTree  # the same on each stand-in, stacked; None if nothing is optimised
    gaps: Gaps
    start: Values  # (C,)


class State(NamedTuple):
    """Everything that the sampler draws."""

    var: PyTree
    values: Array  # (C,)


class _Incomplete(Model):
    """`var` on data that may be incomplete. Where they turn out complete, it is `var` itself."""

    var: Model
    lags: int
    intercept: bool
    aggregation: Aggregation = None

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        return self.prepare_within(observations, padding, Allowance())

    def prepare_within(self, observations: Observations, padding: int, allowance: Allowance) -> Problem:
        series, exog = observations.series, observations.exog
        readings = Readings.of(series, spaced := spacings(series, self.aggregation))
        if not readings.unknown.any():
            return self.var.prepare(_complete(observations, readings.values), padding)
        check_rows(len(series), self.lags)
        autoregressions = own_lags(series, spaced, self.lags)
        whole = Gaps.of(readings, exog.to_numpy(), self.lags, padding, Initial.of(readings))

        def problem(cells: np.ndarray) -> Problem:
            tables = Completed(readings.direct, cells).table(len(series))
            return self._problem(observations, padding, readings, autoregressions, tables, bool(spaced))

        if allowance.check is not None:  # The shapes do not wait for the pilot.
            allowance.check(problem(placeholders(whole)))
        return problem(stand_ins(whole, autoregressions, self.lags, allowance.deadline))

    def _problem(
        self,
        observations: Observations,
        padding: int,
        readings: Readings,
        autoregressions: np.ndarray,
        tables: np.ndarray,
        spaced: bool,
    ) -> Problem:
        """The VAR bound to the first of the completed `tables`, with the block that completes the data."""
        series, exog = observations.series, observations.exog

        def bound(table: np.ndarray) -> Problem:
            complete = dataclasses.replace(_complete(observations, table), own_lags=autoregressions)
            return self.var.prepare(complete, padding)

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
        return Problem(
            _Completing(var.model, self.lags, bool(self.intercept)),
            Data(var.data, stacked, gaps, np.pad(start, (0, len(gaps.cells.date) - len(start)))),
            var.dims | {DRAWS: (CELL,)},
            var.coords | {CELL: cell_names(readings.unknown, series)},
            _defaults(var, len(start), spaced),
            constants=var.constants,
        )

    def finish(self, estimate: Estimate) -> Estimate:
        return self.var.finish(without_closed_forms(estimate) if DRAWS in estimate.draws else estimate)

    def reduce(self, estimate: Estimate) -> ReducedForm:
        var, series = self.var.reduce(estimate), estimate.observations.series
        if DRAWS not in estimate.draws:
            return var
        known = Readings.of(series, spacings(series, self.aggregation)).direct[-var.row_count :]
        return CompletedForm(estimate, var, Completed(known, estimate.pooled(DRAWS)))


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


class _Completing(Model):
    """A bound VAR, and the block that completes its data."""

    var: Model
    lags: int
    intercept: bool

    @property
    def starts_at_mode(self) -> bool:
        return self.var.starts_at_mode

    def objective(self, data: Data) -> Array:
        """The VAR's own, averaged over the stand-ins: one Monte Carlo EM step towards the observed data's optimum."""
        return jnp.mean(jax.lax.map(self.var.objective, data.stand_ins))

    def constants(self, data: Data) -> dict[str, Array]:
        return self.var.constants(data.var)

    def integrand(self, data: Data, trace: Trace) -> None:
        incomplete(self.var, data.var, data.gaps, jnp.asarray(data.start), self.lags, self.intercept, trace)

    def sampler(self, context: Context) -> Sampler:
        var = self.var.sampler(context._replace(changing_data=True))
        assert var is not None

        def var_data(state: State, data: Data) -> PyTree:
            return self.var.with_design(data.var, data.gaps.design(state.values, self.lags, self.intercept))

        def init(key: Array, data: Data) -> State:
            return State(var.init(key, data.var), jnp.asarray(data.start))

        def current(state: State, data: Data, dates: int) -> CurrentVAR:
            return var.current(state.var, var_data(state, data), dates)

        def complete(key: Array, state: State, data: Data) -> State:
            now, noise = current(state, data, len(data.gaps.table) - self.lags), random.normal(key, state.values.shape)
            return state._replace(values=data.gaps.from_noise(noise, now, self.lags, self.intercept))

        def record(state: State, data: Data) -> dict[str, Array]:
            return var.record(state.var, var_data(state, data)) | {DRAWS: state.values}

        def log_prior(state: State, data: Data) -> Array:
            return var.log_prior(state.var, var_data(state, data)) + data.gaps.log_initial(state.values, self.lags)

        def log_likelihood(state: State, data: Data) -> Array:
            """That of the completed data."""
            return var.log_likelihood(state.var, var_data(state, data))

        return Sampler(init, [var.nested("var", var_data), complete], record, current, log_prior, log_likelihood)
