"""A forecast in the terms that were asked for."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bvarjax.analysis.forecast import Start, parameter_path, simulate
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.update import spaced_series
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names, Table
from bvarjax.data import record
from bvarjax.data.observations import future_exog
from bvarjax.results.conditions import Target, targets
from bvarjax.results.draws import Draws
from bvarjax.results.forecasts import row_by_row
from bvarjax.results.labelling import MAX_HORIZON, by_draw, require_room
from bvarjax.results.reporting import Reporting, Units
from bvarjax.results.scenarios import Scenario, conditional_paths


def forecast(
    reduced: ReducedForm,
    horizon: int,
    exog: Table,
    scenario: Scenario,
    drift: bool,
    method: str,
    variables: Names,
    cumulate: Names,
    frequency: str | None,
    units: Units,
) -> Draws:
    """The body of `Fit.forecast`."""

    def plain(horizon: int, scenario: Scenario) -> Draws:
        return row_by_row(reduced, horizon, exog, scenario, drift, method, variables, cumulate)

    if frequency is None and units is None:
        return _in_units(_with_history_by_row(plain(horizon, scenario), reduced), reduced, {})
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    selection, terms = Selection(reduced, variables), Reporting(reduced, horizon, frequency, units)
    if method != "iterated" or selection.sums(cumulate).any():
        raise ModelError("frequency and units need whole paths as they are drawn. Leave out method and cumulate.")
    dates, source = terms.dates(selection.names), None
    with np.errstate(all="ignore"):
        if scenario.conditions is not None and (wanted := targets(scenario.conditions, dates, reduced.dates)):
            paths, diagnostics, source = _conditional(reduced, terms, wanted, dates, exog, scenario, drift, selection)
        else:
            result = plain(terms.horizon, Scenario(None, None, None))
            paths, diagnostics = result.draws.to_numpy().reshape(-1, terms.horizon, len(selection)), result.diagnostics
        values, history = terms.converted(paths, selection.names, dates, source), terms.history(selection.names, dates)
    draws = by_draw(reduced.estimate, "forecast", values, time=dates, variable=selection.names)
    units = terms.units(selection.names)
    return _in_units(Draws(draws.assign_attrs(units=units), history, diagnostics), reduced, units)


def _in_units(result: Draws, reduced: ReducedForm, asked: Mapping[str, str]) -> Draws:
    """The forecast, with a note of each series' units, by which two forecasts are known to be comparable."""
    own, summed = record.entries(reduced.estimate.observations.series), result.draws.attrs.get("cumulated", ())
    names = result.draws.get_index("variable")
    result.draws.attrs["terms"] = {
        name: "cumulated " * (name in summed) + asked.get(name, str(own.get(name, "level"))) for name in names
    }
    return result


def _conditional(
    reduced: ReducedForm,
    terms: Reporting,
    wanted: list[Target],
    dates: pd.Index,
    exog: Table,
    scenario: Scenario,
    drift: bool,
    reported: Selection,
) -> tuple[np.ndarray, dict[str, object], np.ndarray]:
    """As `conditional_paths`, for targets in these terms."""
    check_choice("drift", drift, (True, False))
    require_room(reduced.estimate, "forecast", terms.horizon * len(reported))
    names = list(dict.fromkeys(target.name for target in wanted))
    selection, ahead = (
        Selection(reduced, names, "conditions"),
        future_exog(reduced.estimate.observations, exog, terms.horizon),
    )
    means = simulate(parameter_path(reduced, terms.horizon, drift), Start.of(reduced), ahead, selection, None)
    conditions, reach = terms.conditions(wanted, dates, selection, np.median(means, axis=0))
    return conditional_paths(reduced, ahead, names, conditions, scenario, drift, reported, reach)


def _with_history_by_row(result: Draws, reduced: ReducedForm) -> Draws:
    """A series of lower frequency is forecast row by row, so its past shows as the mean of its rows."""
    assert result.history is not None
    spaced = spaced_series(reduced.estimate)
    if not result.history.columns.isin(spaced).any():
        return result
    history = result.history.copy()
    for name in history.columns.intersection(list(spaced)):
        history[name] /= spaced[name].weights.sum()
    return dataclasses.replace(result, history=history)
