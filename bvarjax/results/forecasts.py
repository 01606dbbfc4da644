"""Labelled forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.forecast import Start, parameter_path, simulate
from bvarjax.analysis.selection import Selection, cumulated
from bvarjax.data.observations import future_dates, future_exog
from bvarjax.models.reduced import ReducedForm
from bvarjax.results.draws import Draws
from bvarjax.results.labelling import MAX_HORIZON, by_draw, require_finite, require_room
from bvarjax.spec import check_choice, check_integer


def forecast(reduced: ReducedForm, horizon: int, exog: Any, drift: bool, variables: Any, cumulate: Any) -> Draws:
    """The body of `Fit.forecast`."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    check_choice("drift", drift, (True, False))
    estimate, selection = reduced.estimate, Selection(reduced, variables)
    exog, sums = future_exog(estimate.observations, exog, horizon), selection.sums(cumulate)
    dates, future = future_dates(reduced.dates, horizon), parameter_path(reduced, horizon, drift)
    require_room(estimate, "forecast", horizon * len(selection) * (1 + 2 * sums.any()))
    with np.errstate(all="ignore"):
        paths = simulate(future, Start.of(reduced), exog, selection, estimate.generator("forecast"))
        require_finite("forecast", cumulated(paths, sums))
    return Draws(by_draw(estimate, "forecast", paths, time=dates, variable=selection.names), _past(selection, sums))


def _past(selection: Selection, sums: np.ndarray) -> pd.DataFrame:
    """The data, cumulated like the forecast: each running sum is zero at the last date."""
    observed = selection.observed()
    values = observed.to_numpy(copy=True)
    for done in range(sums.max()):
        later = np.cumsum(values[:0:-1, sums > done], axis=0)[::-1]
        values[:-1, sums > done], values[-1, sums > done] = -later, 0.0
    return pd.DataFrame(values, observed.index, observed.columns)
