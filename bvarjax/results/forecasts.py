"""Labelled forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.explosive import warn_if_explosive
from bvarjax.analysis.forecast import Start, parameter_path, simulate
from bvarjax.analysis.selection import Selection, cumulated
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names, Table
from bvarjax.data.observations import future_dates, future_exog
from bvarjax.results.conditions import on_values, targets
from bvarjax.results.direct import direct_forecast
from bvarjax.results.draws import Draws
from bvarjax.results.labelling import MAX_HORIZON, by_draw, noting_sums, require_finite, require_room
from bvarjax.results.scenarios import Scenario, conditional_paths


def row_by_row(
    reduced: ReducedForm,
    horizon: int,
    exog: Table,
    scenario: Scenario,
    drift: bool,
    method: str,
    variables: Names,
    cumulate: Names,
) -> Draws:
    """A forecast at the frequency of the data's rows and in their units."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    check_choice("drift", drift, (True, False))
    check_choice("method", method, ("iterated", "direct"))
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
        elif scenario.conditions is not None and (wanted := targets(scenario.conditions, dates, dates)):
            names, conditions = on_values(wanted, dates)
            paths, diagnostics, _ = conditional_paths(reduced, exog, names, conditions, scenario, drift, selection)
            _unconditional(reduced, exog, drift, selection)  # The conditions only correct such paths.
        else:
            paths = _unconditional(reduced, exog, drift, selection)
        require_finite("forecast", cumulated(paths, sums))
    draws = by_draw(estimate, "forecast", paths, time=dates, variable=selection.names)
    return noting_sums(Draws(draws, _past(selection, sums), diagnostics), sums)


def _unconditional(reduced: ReducedForm, exog: np.ndarray, drift: bool, selection: Selection) -> np.ndarray:
    """A path for each draw, with a warning if the explosive ones dominate."""
    future = parameter_path(reduced, len(exog), drift)
    paths = simulate(future, Start.of(reduced), exog, selection, reduced.estimate.generator("forecast"))
    warn_if_explosive(reduced, len(exog), drift, paths[:, -1])
    return paths


def _past(selection: Selection, sums: np.ndarray) -> pd.DataFrame:
    """The data, cumulated like the forecast: each running sum is zero at the last date."""
    observed = selection.observed()
    values = observed.to_numpy(copy=True)
    for done in range(sums.max()):
        later = np.cumsum(values[:0:-1, sums > done], axis=0)[::-1]
        values[:-1, sums > done], values[-1, sums > done] = -later, 0.0
    return pd.DataFrame(values, observed.index, observed.columns)
