"""Newer or revised data, laid over those of a fit."""

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, suggest, warn
from bvarjax.core.observations import Observations
from bvarjax.core.types import Table
from bvarjax.data import record
from bvarjax.data.frequencies import on_rows
from bvarjax.data.observations import future_dates, future_exog, paired
from bvarjax.data.transforms import transform

_UNCHANGED = 1e-9  # A revision below this many standard deviations is rounding, as after a change of base year.
_ODD_REVISION, _ODD_RELEASE = 6.0, 50.0  # Standard deviations that suggest other units rather than news.


def revised(old: Observations, data: Table) -> pd.DataFrame:
    """The fit's series, from its first date, with those of `data` from the first value that it has of each."""
    series, (given, _) = old.series, paired(data, None)
    for name in series.columns.difference(given.columns):
        raise DataError(f"The new data lack the fit's series {name!r}. {suggest(name, given.columns)}")
    if given.index.dtype != series.index.dtype:
        theirs, ours = (getattr(index, "freqstr", "no dates") for index in (given.index, series.index))
        raise DataError(f"The new data's rows ({theirs}) are not the fit's ({ours}). Build them as the fit's were.")
    given, end = given[series.columns], series.index[-1]
    dates = given.index[record.informative(given).any(axis=1)]
    if dates.empty or dates[-1] < end or dates[0] > end + 1:
        span = "are empty" if dates.empty else f"run from {dates[0]} to {dates[-1]}"
        raise DataError(f"The new data {span}, and the fit's end at {end}. They must reach that date or follow it.")
    later = int(np.diff(getattr(pd.Index([end, dates[-1]]), "asi8", [end, dates[-1]]))[0])
    rows = series.index.append(future_dates(series.index, later)) if later else series.index
    merged, entries = series.reindex(rows), record.entries(series)
    for name in series:
        column, entry = _as_in_fit(series, given, name)
        column, before = column.reindex(rows), merged[name]
        _warn_if_odd(series[name], column)
        column = column.mask((column - before).abs() <= _UNCHANGED * before.std(), before)
        merged[name] = column.where(column.notna().cummax(), before)
        entries |= {} if entry is None else {name: entry}
    return record.with_entries(merged, entries)


def extended(old: Observations, series: pd.DataFrame, exog: Table | None) -> Observations:
    """These series with the fit's exogenous regressors, which `exog` continues over any new rows."""
    later = len(series) - len(old.series)
    values = np.vstack([old.exog.to_numpy(), future_exog(old, exog, later)]) if later else old.exog.to_numpy()
    return Observations(series, pd.DataFrame(values, series.index, old.exog.columns))


def _as_in_fit(series: pd.DataFrame, given: pd.DataFrame, name: str) -> tuple[pd.Series, str | None]:
    """A new column in the units of the fit's, and the entry of the record that covers both; None to keep the fit's."""
    ours, theirs, column = record.of(series, name), record.of(given, name), given[name]
    if name in series.attrs.get(record.BY_FIT, ()) and theirs.name in (None, "level"):
        return _from_levels(record.until(record.entries(series)[name], series.index[-1]), column)
    if theirs.fault is not None and ours.fault is None:
        raise DataError(f"In the new data: {theirs.fault}")
    if ours.name is None or theirs.name is None:
        _check_unrecorded(series[name], column, ours)
        return column, None
    if not ours.is_like(theirs, series.index if ours.levels is None else ours.levels.index):
        raise DataError(f"{name!r} is {theirs} in the new data and {ours} in the fit's. Make it so.")
    if theirs.levels is None or ours.levels is None or ours.levels.index.dtype != theirs.levels.index.dtype:
        return column, record.entries(given)[name] if ours.levels is None else None
    own = record.at_frequency(column, getattr(theirs.levels.index, "freqstr", None))
    assert own is not None
    return column, record.linked(ours.name, ours.levels, theirs.levels, own.first_valid_index())


def _from_levels(entry: str, column: pd.Series) -> tuple[pd.Series, str]:
    """The transformation of new levels, which go on from those on record, and the entry that covers both."""
    assert isinstance(entry, record.Applied)
    if (new := record.at_frequency(column, entry.frequency)) is None:
        raise DataError(f"The new values of {column.name!r} do not stand in the last rows of their periods. Move them.")
    old, first = entry.series(), new.first_valid_index()
    levels = old if first is None else pd.concat([old[old.index < first], new.loc[first:]])
    table = transform(levels.to_frame(column.name), str(entry))
    values = table[column.name][table.index >= first] if first is not None else table[column.name][:0]
    return on_rows(values, column.index), record.entries(table)[str(column.name)]


def _check_unrecorded(old: pd.Series, new: pd.Series, ours: record.Checked) -> None:
    """Where one side has no record, only the values can tell whether the two are in the same units."""
    name, values, both = old.name, new.dropna(), pd.concat([old, new], axis=1).dropna().to_numpy().T
    transformed = ours.name not in (None, "level")
    if transformed and ours.levels is not None and len(values):
        level = ours.levels.dropna().iloc[-len(values) :].median()
        from_level, from_own = abs(values.median() - level), abs(values.median() - old.median())
        if from_level < from_own and from_own > _ODD_REVISION * old.std():
            raise DataError(
                f"The fit's {name!r} is {ours}, and the new values look like its levels. Transform them alike, or fit "
                "the levels with transform=."
            )
    sizes = np.sqrt(np.sum(both**2, axis=1))
    if both.shape[1] >= 8 and sizes.max() > 2 * sizes.min():
        raise DataError(
            f"At the dates that they share, {name!r} is {sizes[1] / sizes[0]:.3g} times as large in the new data as in "
            "the fit's. Give it in the same units."
        )
    if transformed and len(values) and not (both.size and np.median(np.abs(both[0] - both[1])) < 0.25 * old.std()):
        warn(
            f"The fit's {name!r} is {ours}. The new data do not record what theirs is, and it is taken to be the same. "
            "Make them with bv.transform, or fit the levels with transform=.",
            DataWarning,
        )


def _warn_if_odd(old: pd.Series, new: pd.Series) -> None:
    """Warn if the first new value breaks with the fit's, as it does when only the latest rows have a new base year."""
    if (date := new.first_valid_index()) is None:
        return
    is_revision = not np.isnan(old.get(date, np.nan))
    expected, limit = (old[date], _ODD_REVISION) if is_revision else (old.dropna().iloc[-1], _ODD_RELEASE)
    if abs(new[date] - expected) > limit * old.std():
        warn(
            f"The new data make {old.name!r} {new[date]:.4g} at {date}, and the fit's last knew it as {expected:.4g}. "
            "If its units or its base year have changed, give its whole history in the fit's units.",
            DataWarning,
        )
