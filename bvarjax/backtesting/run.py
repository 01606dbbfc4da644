"""Pseudo out-of-sample evaluation: every model re-estimated at every origin, from past data only."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from bvarjax.analysis.selection import listed
from bvarjax.backtesting import outside
from bvarjax.backtesting.benchmarks import OLS, Benchmark, NoChange
from bvarjax.backtesting.calendar import Calendar, Lags, latest
from bvarjax.backtesting.outside import Outside
from bvarjax.backtesting.panel import PanelBacktest, refuse_for_panels
from bvarjax.backtesting.record import Judged, Target
from bvarjax.backtesting.result import Backtest, gather
from bvarjax.backtesting.scenario import ByOrigin, ScenarioTarget, check_origins, conditions_at
from bvarjax.backtesting.sequences import linked
from bvarjax.backtesting.windows import in_real_time, split, unpublished
from bvarjax.batch.job import Job, Outcome
from bvarjax.batch.placement import Device
from bvarjax.batch.plan import Plan
from bvarjax.batch.runner import paddings
from bvarjax.core import runtime
from bvarjax.core.errors import DataError, ModelError, check_choice, check_integer, suggest
from bvarjax.core.model import Model
from bvarjax.core.observations import Observations
from bvarjax.core.on_demand import optax
from bvarjax.core.spec import check_kind
from bvarjax.core.types import Dates, Names, Table
from bvarjax.data.observations import locate, observe, paired
from bvarjax.data.panels import is_panel, joined, observe_units
from bvarjax.data.recipes import names_by_column
from bvarjax.data.regression import check_exog_over
from bvarjax.data.transforms import Codes, from_levels
from bvarjax.data.vintages import Vintages
from bvarjax.results.conditions import Units, named_units
from bvarjax.results.labelled import date_positions
from bvarjax.results.labelling import MAX_HORIZON
from bvarjax.results.monitoring import Forecasts

__all__ = ["OLS", "Backtest", "NoChange", "backtest"]


@runtime.one_call
def backtest(
    models: Mapping[str, Model | Benchmark | Outside] | Model | Benchmark,
    data: Table | None = None,
    *,
    start: Dates,
    horizons: int | Iterable[int] = 1,
    end: Dates | None = None,
    window: int | None = None,
    step: int = 1,
    variables: str | Sequence[str] | None = None,
    columns: Mapping[str, Sequence[str]] | None = None,
    exog: Table | None = None,
    drift: bool = True,
    settings: Mapping[str, Mapping[str, int]] | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    seed: int = 0,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    thin: int | None = None,
    min_ess: float | None = None,
    max_seconds: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
    vintages: Vintages | None = None,
    publication_lags: Lags = None,
    release: int | str = "data",
    transform: Codes | None = None,
    conditions: ByOrigin | None = None,
    units: Units = None,
    monitor: str = "parameters",
    warm_start: bool = False,
    device: Device = None,
) -> Backtest:
    """Re-estimate each model at each forecast origin, and score its forecasts.

    A model sees only the window that ends at the origin, so hyperparameters, scalings and factors come from past
    data. Each fit is scored where it ran and then dropped. The arguments from `executor` on are those of `fit_many`.

    Args:
        models: Models by name. `bv.OLS(lags)`, `bv.NoChange()` and `bv.Outside(table)` may be among them.
        data: As for `bv.fit`; by default the latest of the `vintages`. A panel is scored unit by unit.
        start: The first date forecast; the first origin is the date before it.
        horizons: The numbers of dates ahead. A single number h means 1 to h. In a list, 0 is the origin itself,
            whose unpublished values are nowcast.
        end: The last date forecast; by default the last in the data.
        window: The rows in a rolling window, initial lags and any training sample included. By default it expands.
        step: The dates between origins.
        variables: The series to score; by default those that all models have. Choose a few for a large panel: the
            joint score holds a covariance of all of them for each draw.
        columns: For a model that uses only some of the data's series, those series, by the model's name.
        exog: Exogenous regressors. Forecasts take their realised values as known. One that is zero throughout a
            window, or repeats the intercept or earlier regressors there, is left out of that window.
        drift: Whether drifting parameters go on drifting after the origin, or are held.
        settings: By a model's name, its own `num_samples`, `num_warmup`, `num_chains`, `thin`, `seed`, `min_ess`,
            `monitor`, `warm_start` or `max_seconds`.
        executor: As in `bv.fit_many`.
        checkpoint: As in `bv.fit_many`.
        on_error: As in `bv.fit_many`.
        seed: As in `bv.fit_many`.
        num_samples: As in `bv.fit`.
        num_warmup: As in `bv.fit`.
        num_chains: As in `bv.fit`.
        thin: As in `bv.fit`.
        min_ess: As in `bv.fit`, for each model at each origin.
        max_seconds: As in `bv.fit`, for each model at each origin.
        optimizer: As in `bv.fit`.
        progress: As in `bv.fit`.
        vintages: Tables by the date of their publication, as from `bv.read_vintages`, or a list of such mappings. An
            origin sees the last that was out by its end, in place of the same series of `data`.
        publication_lags: How many rows after its own a value comes out: one number, or a mapping by series.
        release: Which figure is the outcome of a series with vintages: that in "data", the "first" or "latest" that
            was published, or a number, 2 being the second vintage that holds the date.
        transform: As in `bv.fit`. The data and the vintages are then levels, and each vintage is transformed by itself.
        conditions: A function from an origin to its list of `bv.Condition`, or a mapping by origin. Every model but an
            `Outside` meets those that are on its series.
        units: A name of `bv.transform`, such as "yoy_pct", or a mapping by series: the units that are scored.
        monitor: As in `bv.fit`. With "forecast" it looks at the series and horizons that are scored.
        warm_start: Whether an origin's chains start where the previous origin's ended, with a shorter warm-up. Every
            16th origin starts afresh, and so does one whose new data are far out of line with the old.
        device: As in `bv.fit_many`.

    Returns:
        A `Backtest`, with every forecast and its scores.

    Raises:
        BatchError: If a fit fails. It names the model and the origin, and carries the rest of the backtest.

    Examples:
        >>> result = bv.backtest({"ols": bv.OLS(2), "no change": bv.NoChange()}, data, start="2005Q1", horizons=4)
    """
    shared = {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": num_chains, "thin": thin}
    goal = {"min_ess": min_ess, "max_seconds": max_seconds, "monitor": monitor, "warm_start": warm_start}
    plan = Plan(shared | goal | {"seed": seed}, optimizer, executor, checkpoint, on_error, progress, device)
    every, steps = _named(models), _horizons(horizons)
    named = {name: model for name, model in every.items() if not isinstance(model, Outside)}
    if not (conditions is None or callable(conditions) or isinstance(conditions, Mapping)):
        raise ModelError("conditions must be a function from an origin to a list of bv.Condition, or a dict by origin.")
    plans = {name: _own_plan(plan, name, own) for name, own in _by_model("settings", settings, named).items()}
    check_integer("step", step)
    check_choice("drift", drift, (True, False))
    if is_panel(data) or any(getattr(model, "takes_panel", False) for model in named.values()):
        tables = observe_units(data, exog, transform)
        dates = _forecast_dates({"panel": joined(tables)}, start, end, steps[-1], window)
        series = list(next(iter(tables.values())).series)
        some = [name for name, own in _by_model("columns", columns, named).items() if list(own) != series] or None
        real_time = {"vintages": vintages, "publication_lags": publication_lags}
        refuse_for_panels(every, steps, columns=some, conditions=conditions, units=units, **real_time)
        scored = series if variables is None else _chosen("variables", variables, series)
        return PanelBacktest(named, tables, plan, plans, dates, steps, step, window, scored, drift).run()
    frame, regressors = paired(latest(vintages) if data is None else data, exog)
    codes = None if transform is None else names_by_column(transform, frame.columns)
    final = frame if codes is None else from_levels(frame, codes)
    calendar = Calendar(final, named.values(), vintages, publication_lags, release, codes)
    plain = calendar.plain and steps[0] > 0
    samples = _samples(named or every, frame, None if exog is None else regressors, columns, plain, codes)
    scored = _scored(every, samples, variables)
    dates = _forecast_dates(samples, start, end, steps[-1], window)
    origins = dates[: len(dates) - steps[0] : step]
    calendar.check_origins(origins)
    asked = named_units(units, pd.Index(scored) if isinstance(units, str) else final.columns)
    actual, out_from = (each.loc[dates, scored] for each in calendar.outcomes_in(_among(asked, scored)))
    check_origins(conditions, origins)
    assumed = {origin: conditions_at(conditions, origin, final, steps[-1], asked) for origin in origins}
    frequencies = {name: spacing.frequency for name, spacing in calendar.spaced.items()}

    def to_score(origin: Hashable) -> tuple[pd.DataFrame, np.ndarray]:
        """The outcomes at each horizon that has any, and which of them the origin does not know."""
        rows = actual.iloc[[row for step in steps if (row := dates.get_loc(origin) + step) < len(dates)]]
        return rows, unpublished(calendar, calendar.known(origin), rows.index, scored)

    outcomes: dict[str, Outcome] = {}
    jobs: list[Job] = []
    for name, model in every.items():
        if isinstance(model, Outside):
            found = outside.records(model, name, origins, to_score)
            outcomes |= {_item(name, origin): Outcome(each) for origin, each in zip(origins, found, strict=True)}
            continue
        sample, windows = samples[name], []
        for origin in origins:
            item = _item(name, origin)
            with outcomes.setdefault(item, Outcome()).recording():
                target: Target | ScenarioTarget
                if plain:
                    past, future = split(model, sample, origin, window, dates[-1], steps[-1])
                    target = Target(future.series[scored], future.exog, steps, drift)
                else:
                    ahead = dates[dates.get_loc(origin) :][: steps[-1] + 1]
                    past, target = in_real_time(model, calendar, sample, ahead, window, scored, steps, drift)
                    if not target.unknown.any():
                        continue
                forecasts = target.forecasts
                if _among(asked, scored) or assumed[origin]:
                    forecasts = Forecasts(forecasts.horizons) if assumed[origin] else forecasts
                    own_exog = (
                        sample.exog[past.exog.columns].loc[past.exog.index[-1] :] if past.exog.size else past.exog
                    )
                    target = ScenarioTarget(*to_score(origin), frequencies, own_exog, assumed[origin], asked, drift)
                if isinstance(model, Benchmark):
                    with runtime.computing():
                        outcomes[item].value = target.score_benchmark(model.reduce(past))
                else:
                    windows.append((item, origin, past, target, forecasts))
        shapes = [(*past.series.shape, past.exog.shape[1]) for _, _, past, *_ in windows]
        in_turn = []
        for (item, origin, past, target, forecasts), padding in zip(windows, paddings(shapes), strict=True):
            assert isinstance(model, Model)
            options = {"horizons": steps, "drift": bool(drift), "units": asked or None}
            options["conditions"] = list(assumed[origin]) or None
            own = plans.get(name, plan).seeded(str(origin))
            choices = {
                "window": window and int(window),
                "variables": scored,
                "columns": list(past.series),
                "exog": list(past.exog),
            }
            asks = Judged(target.score, forecasts), target.tables, options, choices, forecasts
            in_turn.append(Job(item, model, past, padding, own, optimizer, *asks))
        jobs += linked(in_turn)
    if not jobs and all(outcome.value is None and outcome.error is None for outcome in outcomes.values()):
        raise ModelError("Every value asked for is published by its origin. Give publication_lags, or later horizons.")
    if on_error == "raise":
        _check_first_windows(named, origins[0], outcomes, jobs)
    outcomes |= plan.complete(jobs, "backtest")

    records = {name: [outcomes[_item(name, origin)].value for origin in origins] for name in every}
    timing, out_from = None if plain else calendar.timing(origins, scored), out_from - final.index.get_loc(dates[0])
    return plan.deliver(outcomes, lambda: gather(records, origins, steps, actual, timing, out_from))


def _among(units: Mapping[str, str], names: list[str]) -> dict[str, str]:
    return {name: units[name] for name in names if name in units}


def _item(name: str, origin: Dates) -> str:
    return f"{name} at {origin}"


def _named(models: Any) -> dict[str, Model | Benchmark | Outside]:
    if isinstance(models, Model | Benchmark | Outside):
        return {type(models).__name__: models}
    if not isinstance(models, Mapping) or not models:
        raise ModelError(f"models must be a dict of models by name, such as {{'bvar': bv.BVAR(4)}}; got {models!r}.")
    for name, model in models.items():
        if not isinstance(name, str):
            raise ModelError(f"The models' names must be text; got {name!r}.")
        check_kind(f"models[{name!r}]", model, Model, Benchmark, Outside)
    return dict(models)


def _by_model(argument: str, given: Any, models: Mapping[str, Any]) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{argument} must be a dict whose keys are names of models; got {given!r}.")
    for name in given or {}:
        check_choice(f"A key of {argument}", name, models)
    return given or {}


def _own_plan(plan: Plan, name: str, own: ArrayLike) -> Plan:
    if not isinstance(own, Mapping):
        raise ModelError(f"settings[{name!r}] must be a dict, such as {{'num_samples': 500}}; got {own!r}.")
    for key in own:
        check_choice(f"A key of settings[{name!r}]", key, plan.settings)
    return dataclasses.replace(plan, settings=plan.settings | dict(own))


def _horizons(horizons: Any) -> list[int]:
    given = listed(horizons)
    for horizon in given or [horizons]:
        check_integer("horizons", horizon, int(isinstance(horizons, Integral)), MAX_HORIZON)
    return list(range(1, int(horizons) + 1)) if isinstance(horizons, Integral) else sorted({int(h) for h in given})


def _chosen(argument: str, names: Any, valid: Sequence[str]) -> list[str]:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    chosen = list(dict.fromkeys(map(str, listed)))
    for name in chosen:
        if name not in valid:
            raise ModelError(f"{argument} cannot include {name!r}. {suggest(name, valid)}")
    if not chosen:
        raise ModelError(f"{argument} is empty. Name at least one series.")
    return chosen


def _samples(
    models: Mapping[str, Any],
    frame: pd.DataFrame,
    exog: pd.DataFrame | None,
    columns: Names,
    plain: bool,
    codes: Mapping[str, str] | None,
) -> dict[str, Observations]:
    """Each model's series over all dates. Unless the backtest is `plain`, each origin trims its own."""
    columns = _by_model("columns", columns, models)
    samples, shared = {}, {}
    for name, model in models.items():
        own = _chosen(f"columns[{name!r}]", columns.get(name, frame.columns), list(frame.columns))
        missing = getattr(model, "allows_missing", False) or not plain
        if (key := (missing, *own)) not in shared:
            rows = slice(None) if plain else slice(frame[own].first_valid_index(), frame[own].last_valid_index())
            transform = codes and {column: codes[column] for column in own}
            shared[key] = observe(frame.loc[rows, own], exog, allow_missing=missing, transform=transform)
        samples[name] = shared[key]
        check_exog_over(shared[key].exog, getattr(model, "intercept", False))
    return samples


def _scored(models: Mapping[str, Any], samples: Mapping[str, Observations], variables: Names) -> list[str]:
    anchors = {name: list(getattr(model, "anchors", ())) for name, model in models.items()}
    first, *others = (sample.series.columns.difference(anchors[name], sort=False) for name, sample in samples.items())
    if not (common := [name for name in first if all(name in other for other in others)]):
        raise ModelError("The models have no series in common, so there is nothing to score. Check columns.")
    return common if variables is None else _chosen("variables", variables, common)


def _forecast_dates(
    samples: Mapping[str, Observations], start: Dates, end: Dates, horizon: int, window: Any
) -> pd.Index:
    """From the first origin to the last date forecast."""
    indexes = [sample.series.index for sample in samples.values()]
    index = max(indexes, key=lambda dates: dates[0])
    index = index[index <= min(dates[-1] for dates in indexes)]
    if index.empty:
        raise DataError("The models' series have no dates in common. Check columns.")
    first, last = locate(index, start, "start"), len(index) - 1 if end is None else _last(index, end)
    if not first:
        raise ModelError(
            f"start={start!r} leaves no data to estimate on. It is the first date forecast; move it later."
        )
    if last < first:
        raise ModelError(f"end={end!r} is before start={start!r}.")
    if last - first + 1 < horizon:
        raise ModelError(f"Horizon {horizon} from {index[first - 1]} lies after {index[last]}. Move start earlier.")
    if window is not None:
        check_integer("window", window)
        if window > first:
            raise ModelError(f"window={window} is longer than the {first} rows before start. Move start later.")
    return index[first - 1 : last + 1]


def _last(index: pd.Index, end: Dates) -> int:
    """The position of the last date within `end`, which may be a year that the data have not finished."""
    return int(date_positions(index, [end], "end")[-1])


def _check_first_windows(names: Iterable[str], origin: Dates, outcomes: Mapping[str, Outcome], jobs: list[Job]) -> None:
    """Stop before any work if a model does not suit its first window, which is its shortest."""
    by_item = {job.name: job for job in jobs}
    for name in names:
        item = _item(name, origin)
        trial = Outcome(error=outcomes[item].error)
        if item in by_item:
            with runtime.computing(), trial.recording():
                by_item[item].prepare()
        if isinstance(trial.error, DataError | ModelError):
            raise type(trial.error)(f"Model {name!r}, on the data up to {origin}: {trial.error}") from None
