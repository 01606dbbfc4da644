"""A fit's completed data, and the fit on newer data."""

import numpy as np
import pandas as pd

from bvarjax.analysis.selection import Selection
from bvarjax.analysis.update import updated
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names, Table
from bvarjax.data.frequencies import spacings
from bvarjax.data.revision import extended, revised
from bvarjax.results.draws import Draws
from bvarjax.results.labelled import date_positions
from bvarjax.results.labelling import by_draw, draw_count, require_room


def imputed(reduced: ReducedForm, at: Dates, variables: Names) -> Draws:
    """The body of `Fit.imputed`."""
    estimate, names = reduced.estimate, Selection(reduced, variables).names
    index = estimate.observations.series.index[-reduced.row_count :]
    dates = date_positions(index, "all" if at is None else at, "at")
    rows, series = len(index) - dates.min(), reduced.series.get_indexer(names)
    require_room(estimate, "completed data", 2.0 * rows * len(names))
    values = np.empty((draw_count(estimate), len(dates), len(names)))
    values[..., series >= 0] = reduced.imputed(rows, series[series >= 0])[:, dates - dates.min()]
    if (latent := series < 0).any():
        values[..., latent] = reduced.recent(rows)[..., reduced.variables.get_indexer(names[latent])][
            :, dates - dates.min()
        ]
    return Draws(by_draw(estimate, "imputed value", values, time=index[dates], variable=names))


def newer(reduced: ReducedForm, data: Table) -> pd.DataFrame:
    """The fit's series with `data` laid over them, checked as the fit's were."""
    series = revised(reduced.estimate.observations, data)
    spacings(series[reduced.series], getattr(reduced.estimate.model, "aggregation", None))
    return series


def update(reduced: ReducedForm, data: Table, exog: Table | None) -> Estimate:
    """The body of `Fit.update`."""
    old, series = reduced.estimate.observations, newer(reduced, data)
    return reduced.estimate if series.equals(old.series) else updated(reduced, extended(old, series, exog))
