"""The change in one forecast, by release."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bvarjax.analysis.news import expected_tables, impacts
from bvarjax.analysis.selection import positions
from bvarjax.analysis.update import Change, spaced_series
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names, Table
from bvarjax.data import record
from bvarjax.data.date_labels import recognise
from bvarjax.data.dates import boundary, period_frequency
from bvarjax.data.observations import future_dates
from bvarjax.data.revision import extended
from bvarjax.data.units import Conversion
from bvarjax.results.conditions import Units, named_units
from bvarjax.results.labelling import MAX_HORIZON
from bvarjax.results.nowcasts import newer
from bvarjax.results.reporting import Reporting, rows_in_year, slopes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NODES = 5  # of the quadrature that averages slopes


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
            revision), the `actual` value, its `weight` in the forecast, and its `impact`. With `groups`, it
            also has each series' `group`.

        Examples:
            >>> bv.fit(bv.BVAR(2), data[:-1]).news(data, "tbill", "2010Q1").to_frame().shape
            (3, 5)
        """
        return self._table.copy()

    def by_group(self) -> pd.DataFrame:
        """The impacts summed over each group of series. A series in no group stands for itself.

        Returns:
            A DataFrame with a row for each group, and the impact of its `releases`, its `revisions` and both.

        Examples:
            >>> groups = {"real": ["unemployment"], "nominal": ["inflation", "tbill"]}
            >>> list(bv.fit(bv.BVAR(2), data[:-1]).news(data, "tbill", "2010Q1", groups=groups).by_group())
            ['releases', 'revisions', 'impact']
        """
        table = self._table.reset_index()
        parts = {f"{kind}s": table["impact"].where(table["kind"] == kind, 0.0) for kind in ("release", "revision")}
        groups = table.get("group", table["variable"]).rename("group")
        return pd.DataFrame(parts | {"impact": table["impact"]}).groupby(groups, sort=False).sum()

    def plot(self, *, figsize: tuple[float, float] | None = None, title: str | None = None) -> "Figure":
        """A waterfall from the old forecast to the new one, with a bar for each group's releases and one for revisions.

        Args:
            figsize: The width and height in inches.
            title: A heading in place of the target.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = bv.fit(bv.BVAR(2), data[:-1]).news(data, "tbill", "2010Q1").plot()
        """
        from bvarjax.results.plots.waterfall import largest, waterfall

        groups = self.by_group()
        bars = largest(groups["releases"][groups["releases"] != 0])
        if (self._table["kind"] == "revision").any():
            bars = pd.concat([pd.Series({"revisions": groups["revisions"].sum()}), bars])
        return waterfall(bars, self.before, self.after, self.target if title is None else title, figsize)

    def __repr__(self) -> str:
        heading = f"News for {self.target}: from {self.before:.4g} to {self.after:.4g}"
        return f"{heading}\n{self._table!r}" if len(self._table) else f"{heading}; no value is new"


def news(
    reduced: ReducedForm,
    data: Table,
    variable: str,
    date: Dates,
    frequency: str | None,
    exog: Table | None,
    units: Units,
    groups: Mapping[str, Names] | None,
) -> News:
    """The body of `Fit.news`."""
    if reduced.floor is not None:
        raise ModelError("news splits a linear revision, and a floor makes it nonlinear. Use bv.revision.")
    [name] = reduced.series[positions(reduced.series, [variable], "variable")]
    observations, series = reduced.estimate.observations, newer(reduced, data)
    _refuse_withdrawn(observations.series, series)
    own_units, members = named_units(units, reduced.series).get(name), _members(groups, observations.series.columns)
    label, frequency, row = _target(series.index, date, frequency)
    if row >= len(series):
        series = series.reindex(series.index.append(future_dates(series.index, row + 1 - len(series))))
    weights = Reporting(reduced, 1).conversion(name, frequency, None).linear_weights()
    if row + 1 - len(weights) < len(observations.series) - reduced.row_count:
        raise ModelError(f"date={date!r} needs values from before the sample, which starts at {reduced.dates[0]}.")
    change = Change.of(reduced, series, row + 1 - len(weights))
    target = np.zeros(change.new.values.shape)
    column, regressors = change.layout.names.get_loc(name), extended(observations, series, exog).exog.to_numpy()
    if own_units is None:
        target[row - np.arange(len(weights)), column], value = weights, None
    else:
        window = [table[:, column] for table in expected_tables(change, regressors)]
        target[change.smoother.first :, column], value = _in_units(reduced, series, name, label, own_units, *window)
    found, draws = impacts(change, regressors, target)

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
    if groups is not None:
        table["group"] = np.array([members.get(each, each) for each in change.layout.names[columns]], object)
    after, what = float(found.forecast if value is None else value), name + f" ({own_units})" * bool(own_units)
    return News(f"{what} in {label}", after - float(table["impact"].sum()), after, draws, pd.DataFrame(table, index))


def _members(groups: Mapping[str, Names] | None, series: pd.Index) -> dict[str, str]:
    """The group of each series that has one."""
    if groups is not None and not isinstance(groups, Mapping):
        raise ModelError(f'groups must map names to lists of series, as in {{"prices": ["cpi"]}}; got {groups!r}.')
    found: dict[str, str] = {}
    for group, names in (groups or {}).items():
        for name in series[positions(series, names, f"groups[{group!r}]")]:
            if found.setdefault(name, str(group)) != str(group):
                raise ModelError(f"{name!r} is in the groups {found[name]!r} and {group!r}. Put it in one.")
    return found


def _in_units(
    reduced: ReducedForm, series: pd.DataFrame, name: str, period: object, units: str, old: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weight of each of a series' last rows in its converted value, and that value on the `new` mean path.

    The weights are the slopes averaged along the line from the `old` mean path, so the impacts add up to the change.
    """
    start, first = len(reduced.estimate.observations.series) - reduced.row_count, len(series) - len(new)
    past = reduced.imputed(reduced.row_count, reduced.series.get_indexer([name]))[:, : first - start, 0].mean(axis=0)
    # From the first changed value on, the level must follow from the path and not from the record. A year anchors it.
    settled, before = series.copy(), reduced.estimate.series[name].reindex(series.index)
    changed = np.flatnonzero(series[name].notna() & (series[name] != before))
    anchored = start + int(series[name].notna().iloc[start:].argmax()) + rows_in_year(series.index)
    settled.iloc[max(changed.min(initial=len(series)), anchored) :] = np.nan
    entry, spacing = record.trusted(settled, [name])[name], spaced_series(reduced.estimate).get(name)
    conversion = Conversion(settled[name].iloc[start:], entry, spacing, getattr(period, "freqstr", None), units)
    place, (nodes, shares) = conversion.periods.get_loc(period), np.polynomial.legendre.leggauss(_NODES)
    with np.errstate(all="ignore"):
        along = [slopes(conversion, np.r_[past, old + (1 + node) / 2 * (new - old)], len(past)) for node in nodes]
        weights = shares @ np.array(along)[..., place] / 2
        value = conversion.of_paths(np.r_[past, new][None])[0, place]
    if not np.isfinite([value, *weights]).all():
        raise DataError(f"{name!r} cannot be given as {units!r} in {period}: it needs a positive level and its past.")
    return weights, float(value)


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
