"""Labelled forecasts, and the conditions that users put on them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.conditional import condition
from bvarjax.analysis.forecast import Start, held_path, parameter_path, simulate
from bvarjax.analysis.selection import Selection, cumulated, positions
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import check_choice, check_integer
from bvarjax.core.types import Names, Table
from bvarjax.data.dates import parse_date
from bvarjax.data.observations import future_dates, future_exog
from bvarjax.identify import Cholesky
from bvarjax.identify.base import Identification, bound, shocks_along
from bvarjax.results.direct import direct_forecast
from bvarjax.results.draws import Draws
from bvarjax.results.labelling import MAX_HORIZON, by_draw, judged, noting_sums, require_finite, require_room


@dataclasses.dataclass(frozen=True)
class Scenario:
    """The arguments of `Fit.forecast` that condition it."""

    conditions: Table
    shocks: Any
    identification: Identification | None


def forecast(
    reduced: ReducedForm,
    horizon: int,
    exog: Table,
    scenario: Scenario,
    drift: bool,
    method: str,
    variables: Names,
    cumulate: Names,
) -> Draws:
    """The body of `Fit.forecast`."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    check_choice("drift", drift, (True, False))
    check_choice("method", method, ("iterated", "direct"))
    if scenario.conditions is None and (scenario.shocks is not None or scenario.identification is not None):
        raise ModelError("shocks and identification say how conditions are met. Give conditions= too.")
    if scenario.identification is not None and scenario.shocks is None:
        raise ModelError("identification matters only if some shocks are chosen. Name them: shocks=[...].")
    estimate, selection = reduced.estimate, Selection(reduced, variables)
    exog, sums = future_exog(estimate.observations, exog, horizon), selection.sums(cumulate)
    if method == "direct" and (scenario.conditions is not None or sums.any()):
        raise ModelError("conditions and cumulate need whole paths, which only method='iterated' draws.")
    dates = future_dates(reduced.dates, horizon)
    diagnostics: dict[str, Any] = {}
    require_room(estimate, "forecast", horizon * len(selection) * (3 if sums.any() else 1))
    with np.errstate(all="ignore"):
        if method == "direct":
            paths = selection.of_panel(direct_forecast(estimate, exog, drift))
        elif scenario.conditions is not None and not (targets := _targets(scenario.conditions, dates)).empty:
            paths, diagnostics = _conditional(reduced, exog, targets, scenario, drift, selection)
        else:
            future = parameter_path(reduced, horizon, drift)
            paths = simulate(future, Start.of(reduced), exog, selection, estimate.generator("forecast"))
        require_finite("forecast", cumulated(paths, sums))
    draws = by_draw(estimate, "forecast", paths, time=dates, variable=selection.names)
    return noting_sums(Draws(draws, _past(selection, sums), diagnostics), sums)


def _conditional(
    reduced: ReducedForm, exog: np.ndarray, targets: pd.DataFrame, scenario: Scenario, drift: bool, reported: Selection
) -> tuple[np.ndarray, dict[str, Any]]:
    """Paths of the reported series that meet the targets, and the diagnostics of the identification."""
    selection, conditioned = reported.joined(Selection(reduced, targets.columns, "conditions"))
    future, start = held_path(parameter_path(reduced, len(exog), drift), len(exog)), Start.of(reduced)
    impacts, diagnostics = None, {}
    if scenario.shocks is not None:
        identification = Cholesky() if scenario.identification is None else scenario.identification
        scheme = bound(identification, reduced, "Conditioning through chosen shocks")
        chosen = positions(scheme.names, scenario.shocks, "shocks")
        identified = list(shocks_along(scheme, reduced, future, targets.index))
        future, found = [var for var, _ in identified], [shocks for _, shocks in identified]
        impacts, start = [shocks.impact[..., chosen] for shocks in found], start.take(found[0].source)
        dates = targets.index if reduced.time_varying else None
        diagnostics = judged([shocks.facts for shocks in found], dates, len(impacts[0]))
    paths = simulate(future, start, exog, selection, reduced.estimate.generator("forecast"))
    require_finite("forecast", paths)
    wanted = np.full(paths.shape[1:], np.nan)
    wanted[:, conditioned] = targets
    condition(paths, pd.DataFrame(wanted, targets.index, selection.names), future, impacts, selection)
    return paths[..., : len(reported)], diagnostics


def _targets(conditions: Table, dates: pd.Index) -> pd.DataFrame:
    """The conditions at the forecast's dates, for the series that have any."""
    if isinstance(conditions, pd.Series) and conditions.name is not None:
        conditions = conditions.to_frame()
    if not isinstance(conditions, pd.DataFrame | Mapping):
        raise DataError("conditions must be a DataFrame of future dates by series, with NaN where a value is free.")
    targets: dict[str, np.ndarray] = {}
    for name, given in conditions.items():
        if str(name) in targets:
            raise DataError(f"conditions has two columns called {name!r}. Keep one.")
        column = pd.Series(given, dates) if np.isscalar(given) else pd.Series(given)
        targets[str(name)] = target = np.full(len(dates), np.nan)
        for place, (date, value) in zip(_places(column.index, dates), column.items(), strict=True):
            if pd.isna(value):
                continue
            if not np.isfinite(number := pd.to_numeric(value, errors="coerce")):
                raise DataError(f"conditions holds {value!r} for {name!r} at {date}. Give a number, or NaN if free.")
            if not 0 <= place < len(dates):
                raise DataError(
                    f"conditions fixes {name!r} at {date}, outside the forecast, which runs from {dates[0]} to "
                    f"{dates[-1]}. Raise horizon, or drop that row."
                )
            if not np.isnan(target[place]):
                raise DataError(f"conditions fixes {name!r} twice in {dates[place]}. Keep one row for each date.")
            target[place] = number
    return pd.DataFrame(targets, dates).dropna(axis=1, how="all")


def _places(index: pd.Index, dates: pd.Index) -> np.ndarray:
    """Where rows stand among the forecast's dates, or -1. Rows numbered from zero count from its first date."""
    if pd.api.types.is_integer_dtype(index.dtype) and index.equals(pd.RangeIndex(len(index))):
        return np.arange(len(index))
    if isinstance(dates, pd.PeriodIndex):
        return dates.get_indexer(pd.PeriodIndex([parse_date(date, dates.freq) for date in index], freq=dates.freq))
    return dates.get_indexer([int(date) if str(date).isdecimal() else date for date in index])


def _past(selection: Selection, sums: np.ndarray) -> pd.DataFrame:
    """The data, cumulated like the forecast: each running sum is zero at the last date."""
    observed = selection.observed()
    values = observed.to_numpy(copy=True)
    for done in range(sums.max()):
        later = np.cumsum(values[:0:-1, sums > done], axis=0)[::-1]
        values[:-1, sums > done], values[-1, sums > done] = -later, 0.0
    return pd.DataFrame(values, observed.index, observed.columns)
