"""A backtest on a panel. Every unit is scored as a VAR of its own, and its series are called "unit:series"."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.backtesting.benchmarks import OLS, Benchmark
from bvarjax.backtesting.record import Judged, Target
from bvarjax.backtesting.result import Backtest, gather
from bvarjax.backtesting.sequences import linked
from bvarjax.batch.job import Job, Outcome
from bvarjax.batch.plan import Plan
from bvarjax.batch.runner import paddings
from bvarjax.core import runtime
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.observations import Observations
from bvarjax.data.collinearity import independent
from bvarjax.data.panels import joined, naming, separated, wide_names
from bvarjax.results import units as extracts
from bvarjax.results.summary import hyperparameter_table

Record = dict[str, Any]


def refuse_for_panels(models: Mapping[str, Any], horizons: list[int], **arguments: object) -> None:
    """Raise a ModelError for what only a backtest on one table takes."""
    given = [name for name, value in arguments.items() if value is not None]
    given += ["horizon 0"] * (not horizons[0])
    given += [f"bv.{type(model).__name__}" for model in models.values() if not isinstance(model, Model | Benchmark)]
    if given:
        raise ModelError(f"A backtest on a panel does not take {given[0]}. Leave it out, or backtest one unit's table.")


@dataclasses.dataclass(frozen=True, eq=False)
class PanelTarget:
    """What is forecast from one origin, for each unit that goes on after it. `units` are all of the panel's."""

    targets: dict[str, Target]
    units: list[str]

    def score(self, estimate: Estimate) -> Record:
        """The record of a fitted panel."""
        samples, records = separated(estimate.observations), {}
        for unit, target in self.targets.items():
            own = extracts.of_unit(estimate, unit, samples[unit])
            with naming(unit):
                records[unit] = target.score_benchmark(own.model.reduce(own))  # type: ignore[attr-defined]
        hyperparameters = hyperparameter_table(extracts.shared(estimate))["value"].to_dict()
        return side_by_side(records, self.units) | {"hyperparameters": hyperparameters}


def side_by_side(records: Mapping[str, Record], units: list[str]) -> Record:
    """One record from those of some units. The units' errors are independent, so their joint log scores are added."""
    longest = max(records.values(), key=lambda record: len(record["forecast"]))
    merged: Record = {"hyperparameters": {}}
    for name in longest.keys() - merged.keys():
        values = np.full((len(units), *np.shape(longest[name])), np.nan)
        for unit, record in records.items():
            values[units.index(unit), : len(record[name])] = record[name]
        if values.ndim > 2:
            merged[name] = np.concatenate(values, axis=1).tolist()
        elif name.endswith("_error"):
            merged[name] = np.sqrt(np.nansum(values**2, axis=0)).tolist()
        else:
            merged[name] = np.nansum(values, axis=0).tolist()
    return merged


@dataclasses.dataclass(frozen=True)
class PanelBacktest:
    """The checked arguments of `bv.backtest`.

    Attributes:
        plans: By model, where it has settings of its own.
        dates: From the first origin to the last date forecast.
        scored: The series that are scored in every unit.
    """

    models: Mapping[str, Any]
    units: dict[str, Observations]
    plan: Plan
    plans: Mapping[str, Plan]
    dates: pd.Index
    horizons: list[int]
    step: int
    window: int | None
    scored: list[str]
    drift: bool

    def _windows(self, origin: Hashable) -> tuple[dict[str, Observations], dict[str, Target]]:
        """The units with enough rows for every model by the origin, and the targets of those that go on after it."""
        lags = max(getattr(model, "lags", 1) for model in self.models.values())
        one, rows = next(iter(self.units.values())), 2 * lags + 3
        if any(isinstance(model, OLS) for model in self.models.values()):
            rows = max(rows, (lags + 1) * (one.series.shape[1] + 1) + one.exog.shape[1])
        first = None if self.window is None else origin - (self.window - 1)  # type: ignore[operator]
        series = {unit: own.series.loc[first:origin] for unit, own in self.units.items()}
        series = {unit: table for unit, table in series.items() if len(table) >= rows}
        if len(series) < 2:
            raise DataError(f"Fewer than two units have {rows} rows by {origin}. Move start later.")
        exog = {unit: self.units[unit].exog.loc[first:origin] for unit in series}
        # A dummy that does not switch within one unit's window is left out of all.
        used = np.all([independent(table.to_numpy()[lags:], True) for table in exog.values()], axis=0)
        last, targets = min(origin + self.horizons[-1], self.dates[-1]), {}  # type: ignore[operator]
        for unit in series:
            later = [table.loc[origin:last].iloc[1:] for table in (self.units[unit].series, self.units[unit].exog)]
            if len(later[0]) >= self.horizons[0]:
                targets[unit] = Target(later[0][self.scored], later[1].loc[:, used], self.horizons, self.drift)
        return {unit: Observations(series[unit], exog[unit].loc[:, used]) for unit in series}, targets

    def run(self) -> Backtest:
        """A panel model is fitted once at each origin, and any other model to each unit by itself."""
        origins, names = self.dates[: len(self.dates) - self.horizons[0] : self.step], list(self.units)
        outcomes: dict[str, Outcome] = {}
        items: dict[tuple[str, Hashable], dict[str | None, str]] = {}
        jobs: dict[str, list[Job]] = {name: [] for name in self.models}
        unit_of: dict[str, str | None] = {}
        for origin in origins:
            past, targets = self._windows(origin)
            for name, model in self.models.items() if targets else ():
                whole = getattr(model, "takes_panel", False)
                for unit in [None] if whole else targets:
                    item = f"{name} at {origin}" + ("" if unit is None else f" in {unit}")
                    items.setdefault((name, origin), {})[unit], unit_of[item] = item, unit
                    if unit is not None and isinstance(model, Benchmark):
                        with outcomes.setdefault(item, Outcome()).recording(), runtime.computing():
                            outcomes[item].value = targets[unit].score_benchmark(model.reduce(past[unit]))
                    else:
                        jobs[name].append(self._job(name, item, origin, unit, past, targets))
        padded = []
        for own in filter(None, jobs.values()):
            shapes = [(*job.observations.series.shape, job.observations.exog.shape[1]) for job in own]
            by_unit = defaultdict(list)
            for job, rows in zip(own, paddings(shapes), strict=True):
                by_unit[unit_of[job.name]].append(dataclasses.replace(job, padding=rows))
            padded += [job for in_turn in by_unit.values() for job in linked(in_turn)]
            self._check_first(own[0])
        outcomes |= self.plan.complete(padded, "backtest")

        def record(name: str, origin: Hashable) -> Record | None:
            found = {unit: outcomes[item].value for unit, item in items.get((name, origin), {}).items()}
            if not found or any(each is None for each in found.values()):
                return None
            return found[None] if None in found else side_by_side(found, names)  # type: ignore[arg-type]

        records = {name: [record(name, origin) for origin in origins] for name in self.models}
        actual = joined(self.units).series.loc[self.dates, wide_names(names, self.scored)]
        return self.plan.deliver(outcomes, lambda: self._labelled(gather(records, origins, self.horizons, actual)))

    def _job(
        self,
        name: str,
        item: str,
        origin: Hashable,
        unit: str | None,
        past: dict[str, Observations],
        targets: dict[str, Target],
    ) -> Job:
        """The fit of the whole panel, or of one unit."""
        target = PanelTarget(targets, list(self.units)) if unit is None else targets[unit]
        own = targets if unit is None else {unit: targets[unit]}
        asked = joined({key: Observations(each.actual, each.exog) for key, each in own.items()})
        sample = joined(past) if unit is None else past[unit]
        settings = self.plans.get(name, self.plan).seeded(str(origin) + (unit or ""))
        options = {"horizons": self.horizons, "drift": bool(self.drift)}
        choices = {"window": self.window and int(self.window), "variables": self.scored}
        tables = asked.series, asked.exog
        forecasts = next(iter(own.values())).forecasts
        asks = Judged(target.score, forecasts), tables, options, choices, forecasts
        return Job(item, self.models[name], sample, 0, settings, self.plan.optimizer, *asks)

    def _check_first(self, job: Job) -> None:
        """Stop before any work if a model does not suit its first window."""
        trial = Outcome()
        with runtime.computing(), trial.recording():
            job.prepare()
        if self.plan.on_error == "raise" and isinstance(trial.error, DataError | ModelError):
            raise type(trial.error)(f"Model {job.name}: {trial.error}") from None

    def _labelled(self, result: Backtest | None) -> Backtest | None:
        """With each variable's `unit` and `series` as coordinates, by which to group the scores."""
        if result is None:
            return None
        units, series = np.repeat(list(self.units), len(self.scored)), np.tile(self.scored, len(self.units))
        forecasts = result._forecasts.assign_coords(unit=("variable", units), series=("variable", series))
        return dataclasses.replace(result, _forecasts=forecasts)
