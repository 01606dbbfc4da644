"""The change in one forecast, by release."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bvarjax.analysis.news import impacts
from bvarjax.analysis.selection import positions
from bvarjax.analysis.update import Change
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Table
from bvarjax.data.date_labels import recognise
from bvarjax.data.dates import boundary, period_frequency
from bvarjax.data.observations import future_dates
from bvarjax.data.revision import extended
from bvarjax.results.labelling import MAX_HORIZON
from bvarjax.results.nowcasts import newer
from bvarjax.results.reporting import Reporting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class News:
    """The result of `Fit.news`. Its figures are posterior means, at the fit's parameter draws.

    Attributes:
        target: What is forecast, such as "gdp in 2026Q1".
        before: The forecast from the fit's data.
        after: The forecast from the new data. It is `before` plus all the impacts.
        draws: How many parameter draws were averaged.

    Examples:
        >>> news = bv.fit(bv.BVAR(2), data[:-1]).news(data, "inflation", "2010Q1")
        >>> change = news.after - news.before
    """

    target: str
    before: float
    after: float
    draws: int
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each new or revised value, by `variable` and `time`.

        Returns:
            A DataFrame of its `kind` ("release" or "revision"), what was `expected` (or the figure before the
            revision), the `actual` value, its `weight` in the forecast, and its `impact`.

        Examples:
            >>> bv.fit(bv.BVAR(2), data[:-1]).news(data, "tbill", "2010Q1").to_frame().shape
            (3, 5)
        """
        return self._table.copy()

    def plot(self, *, figsize: tuple[float, float] | None = None, title: str | None = None) -> "Figure":
        """A waterfall from the old forecast to the new one, with a bar for each series' releases and one for revisions.

        Args:
            figsize: The width and height in inches.
            title: A heading in place of the target.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = bv.fit(bv.BVAR(2), data[:-1]).news(data, "tbill", "2010Q1").plot()
        """
        from bvarjax.results.plots.waterfall import waterfall

        return waterfall(self._table, self.before, self.after, self.target if title is None else title, figsize)

    def __repr__(self) -> str:
        heading = f"News for {self.target}: from {self.before:.4g} to {self.after:.4g}"
        return f"{heading}\n{self._table!r}" if len(self._table) else f"{heading}; no value is new"


def news(
    reduced: ReducedForm, data: Table, variable: str, date: Dates, frequency: str | None, exog: Table | None
) -> News:
    """The body of `Fit.news`."""
    [name] = reduced.series[positions(reduced.series, [variable], "variable")]
    observations, series = reduced.estimate.observations, newer(reduced, data)
    _refuse_withdrawn(observations.series, series)
    label, frequency, row = _target(series.index, date, frequency)
    if row >= len(series):
        series = series.reindex(series.index.append(future_dates(series.index, row + 1 - len(series))))
    weights = Reporting(reduced, 1, frequency, None).conversion(name).linear_weights()
    if row + 1 - len(weights) < len(observations.series) - reduced.row_count:
        raise ModelError(f"date={date!r} needs values from before the sample, which starts at {reduced.dates[0]}.")
    change = Change.of(reduced, series, row + 1 - len(weights))
    target = np.zeros(change.new.values.shape)
    target[row - np.arange(len(weights)), change.layout.names.get_loc(name)] = weights
    found, draws = impacts(change, extended(observations, series, exog).exog.to_numpy(), target)

    old, new = (each.values[change.smoother.first :] for each in (change.old, change.new))
    rows, columns = changed = np.nonzero(~np.isnan(new) & (old != new))
    index = pd.MultiIndex.from_arrays(
        [change.layout.names[columns], series.index[change.smoother.first + rows]], names=["variable", "time"]
    )
    table = {
        "kind": np.where(np.isnan(old[changed]), "release", "revision"),
        "expected": found.expected[changed],
        "actual": new[changed],
        "weight": found.weight[changed],
        "impact": found.impact[changed],
    }
    after = float(found.forecast)
    return News(f"{name} in {label}", after - float(table["impact"].sum()), after, draws, pd.DataFrame(table, index))


def _refuse_withdrawn(old: pd.DataFrame, new: pd.DataFrame) -> None:
    for row, column in np.argwhere(old.notna().to_numpy() & new.isna().to_numpy()[: len(old)]):
        raise DataError(
            f"The new data lack the fit's value of {old.columns[column]!r} at {old.index[row]}, and news explains only "
            "releases and revisions. Restore it, or first withdraw it with fit.update."
        )


def _target(index: pd.Index, date: Dates, frequency: str | None) -> tuple[object, str | None, int]:
    """The period forecast, its frequency, and the position of its last row. A quarter or year names its frequency."""
    if not isinstance(index, pd.PeriodIndex):
        if not isinstance(date, int | np.integer):
            raise ModelError(f"The data have no dates, so date must be the number of a row; got {date!r}.")
        label, row = date, int(date - index[0])
    else:
        named = date.freqstr if isinstance(date, pd.Period) else getattr(recognise(date), "kind", "")
        named = "Y" if named == "number" and len(str(date)) == 4 else named
        if named[:1] in ("Y", "Q") and named[0] != index.freqstr[0] and frequency is None:
            frequency = named
        label = boundary(date, index.freq if frequency is None else period_frequency(frequency), "start", "date")
        if label != boundary(date, label.freq, "end", "date"):
            raise ModelError(f"date={date!r} spans several periods of frequency={frequency!r}. Name one of them.")
        row = label.asfreq(index.freq, how="end").ordinal - index[0].ordinal
    if row > len(index) + MAX_HORIZON:
        raise ModelError(f"date={date!r} is over {MAX_HORIZON:,} rows after the data, which end at {index[-1]}.")
    return label, frequency, row
