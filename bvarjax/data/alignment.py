"""The one rule by which exogenous rows, instruments, conditions and future paths meet the data.

Rows meet by label when both sides have labels, and otherwise by position in the order given. Where that leaves two
readings, the pair is refused. Dates and integer years are labels. So are row numbers on both sides, unless they are
only the 0, 1, 2, ... that pandas gives by default and do not hold the other side's.
"""

import contextlib

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.data.date_labels import FIRST_YEAR, LAST_YEAR, recognise
from bvarjax.data.dates import boundary, own_period, parse_dates, quiet_business_days

ROW_ORDER = "row_order"
"""The key in the data's `attrs` that says how their rows were given, if not oldest first."""

_NEWEST_FIRST, _UNSORTED = "newest first", "unsorted"


def row_order(rows: pd.Index) -> str | None:
    """How the rows were given; None for oldest first."""
    if rows.is_monotonic_increasing:
        return None
    return _NEWEST_FIRST if rows.is_monotonic_decreasing else _UNSORTED


def on_data(table: pd.DataFrame, rows: pd.Index, argument: str, *, bare: bool = False) -> pd.DataFrame:
    """The table at the data's rows, NaN where it has none.

    Args:
        table: In the order given.
        rows: The data's, in the order given.
        argument: What the user calls the table.
        bare: Whether either side was an array, whose row numbers are ours and say nothing.
    """
    if bare and len(table) == len(rows) and _is_numbered(table.index):
        return table.set_axis(rows)
    labels = _labels(table.index, rows, argument)
    if labels is None or (_is_default(labels) and len(labels) < len(rows)):
        if len(table) != len(rows):
            raise DataError(f"{argument} has {len(table)} rows and the data {len(rows)}. Give both dates.")
        if not _is_numbered(table.index) and row_order(parse_dates(table.index)):
            raise DataError(f"{argument} is not oldest first, and the data have no dates. Give both dates.")
        return table.set_axis(rows)
    if bare and _is_default(labels):
        warn(
            f"{argument} has {len(table)} rows and the data {len(rows)}, without dates; its rows {rows.min()} to "
            f"{rows.max()} are used. Give both dates, or one row of {argument} for each row of the data.",
            DataWarning,
        )
    return table.set_axis(labels).reindex(rows)


def on_sample(values: pd.Series, data: pd.DataFrame, dates: pd.Index, argument: str, *, bare: bool) -> np.ndarray:
    """A series at `dates`, the rows of a fit's data that follow its initial conditions. It may cover only some.

    Without labels it has one value for each row of the data, or for each of `dates`, in the order of the data as given.
    """
    labels = None if bare else _labels(values.index, data.index, argument)
    if labels is not None:
        if _is_default(labels) and len(labels) == len(dates) < len(data):
            raise DataError(
                f"{argument} is numbered from 0 and has {len(dates)} values, so it could start at row 0 or at row "
                f"{dates[0]}, after the lags. Give it the data's row numbers."
            )
        return values.set_axis(labels).reindex(dates).to_numpy()
    if len(values) not in (len(data), len(dates)):
        raise DataError(f"{argument} has {len(values)} values and the data {len(data)} rows. Give it dates.")
    order = data.attrs.get(ROW_ORDER)
    if order == _UNSORTED:
        raise DataError(f"{argument} has no dates, and the data's rows were not in order of time. Give it dates.")
    rows = data.index[-len(values) :]
    found = on_data(values.to_frame(), rows[::-1] if order else rows, argument, bare=bare)
    return found.reindex(dates).to_numpy()[:, 0]


def on_future(table: pd.DataFrame, past: pd.DataFrame, dates: pd.Index, argument: str) -> pd.DataFrame:
    """The table at the `dates` after the sample, NaN where it has none. `past` holds its columns over the sample.

    Without labels it starts at the first of `dates`, or else holds the sample's values too and goes on from them.
    """
    if (
        not _is_default(table.index)
        and (labels := _future_labels(table.index, past.index, dates, argument)) is not None
    ):
        return table.set_axis(labels).reindex(dates)
    start = 0
    if len(table) > len(dates) and len(table) >= len(past):
        start = _end_of_history(table, past, argument)
    elif past.attrs.get(ROW_ORDER) and not np.array_equal(table, table[::-1]):
        message = f"{argument} has no dates and is read oldest first, though the data were not given so. Give it dates."
        warn(message, DataWarning)
    return table.set_axis(pd.RangeIndex(-start, len(table) - start)).reindex(range(len(dates))).set_axis(dates)


def places_ahead(index: pd.Index, dates: pd.Index, argument: str, rows: pd.Index | None = None) -> np.ndarray:
    """Where rows that need not be consecutive stand among a forecast's dates, or -1.

    Only rows numbered 0, 1, 2, ... count by position, since the positions of scattered rows say nothing. `rows` are
    the data's, if their frequency is higher than that of the dates.
    """
    if _is_default(index) or index.empty:
        return np.arange(len(index))
    if isinstance(dates, pd.PeriodIndex):
        return dates.get_indexer(
            _whole_periods(index, dates.freqstr, (dates if rows is None else rows).freqstr, argument)
        )
    index = _with_numbers(index)
    return dates.get_indexer(_years(index, argument) if _are_years(dates) and not _is_numbered(index) else index)


def check_same_order(first: pd.Index, second: pd.Index, argument: str) -> None:
    """Refuse rows that are to meet by position, if their numbers would pair them otherwise."""
    numbered = _is_numbered(first) and _is_numbered(second) and len(first) == len(second)
    if numbered and not first.equals(second) and first.sort_values().equals(second.sort_values()):
        raise DataError(
            f"{argument} has the data's row numbers in another order, so rows could meet by number or by position. "
            "Give both dates, or put both in one order with the same index."
        )


def _labels(index: pd.Index, rows: pd.Index, argument: str) -> pd.Index | None:
    """The table's rows in the terms of the data's, or None if they meet by position."""
    index = _with_numbers(index)
    labels: pd.Index | None
    if isinstance(rows, pd.PeriodIndex):
        dated = not _is_numbered(index) or _numbers_are_dates(index, rows)
        labels = _periods(index, rows.freqstr, argument) if dated else None
    elif not _is_numbered(index):
        labels = _years(index, argument) if _are_years(rows) else None
    else:
        labels = index if _share_numbers(index, rows, argument) else None
    if labels is not None and not labels.is_unique:
        raise DataError(
            f"{argument} has several values in {labels[labels.duplicated()][0]}. Convert it to the data's frequency."
        )
    return labels


def _share_numbers(index: pd.Index, rows: pd.Index, argument: str) -> bool:
    """Whether two sets of row numbers count the same rows."""
    if not (_is_default(index) or _is_default(rows)):
        return _are_years(index) == _are_years(rows) or bool(rows.isin(index).any())
    check_same_order(index, rows, argument)
    if _is_default(index):
        return bool(rows.isin(index).all() or (_is_default(rows) and len(index) < len(rows)))
    return len(index) != len(rows) and bool(rows.isin(index).any())


def _future_labels(index: pd.Index, past: pd.Index, dates: pd.Index, argument: str) -> pd.Index | None:
    """Like `_labels`, for a table that should reach `dates`."""
    if _is_numbered(index) and _is_numbered(dates) and dates.isin(index).any():
        return index
    steps = index.equals(pd.RangeIndex(1, len(index) + 1))
    unrelated = _is_numbered(index) and _is_numbered(past) and not _are_years(past)
    labels = None if steps or unrelated else _labels(index, past.append(dates), argument)
    if labels is None and not index.is_monotonic_increasing:
        raise DataError(f"The rows of {argument} are not in rising order, and cannot be matched by date. Sort them.")
    return labels


def _end_of_history(table: pd.DataFrame, past: pd.DataFrame, argument: str) -> int:
    """The position that follows the sample's values, in an undated table that is long enough to hold them."""
    for start in (int(past.index[0]), 0) if _is_numbered(past.index) else (0,):
        rows = table.to_numpy()[start : start + len(past)]
        if rows.shape == past.shape and np.allclose(rows, past, rtol=1e-6, atol=0):
            return start + len(past)
    raise DataError(
        f"{argument} has no dates and {len(table)} rows, so it could hold the sample too, but its first rows are not "
        "the sample's. Give it dates, or only the rows of the forecast."
    )


@quiet_business_days()
def _periods(index: pd.Index, freq: str, argument: str) -> pd.PeriodIndex:
    """The period that holds each label. One that spans several periods is refused."""
    try:
        try:
            periods = parse_dates(index, frequency=freq)
        except DataError:  # Typed labels may differ in form from one to the next.
            periods = pd.PeriodIndex([parse_dates([label], frequency=freq)[0] for label in index])
    except DataError as error:
        raise DataError(f"The rows of {argument} do not match the data's dates. {error}") from None
    if isinstance(index, pd.PeriodIndex) and (index.start_time < periods.start_time).any():
        raise DataError(f"{argument} has frequency {index.freqstr} and the data {freq}. Convert one.")
    return periods


def _whole_periods(index: pd.Index, freq: str, of_rows: str, argument: str) -> pd.PeriodIndex:
    """The period that each label names, which must be all of it. Labels may be stamps, as those of the data may."""
    periods = _periods(index, freq, argument)
    if len(index) > 1 and freq == of_rows and np.all(np.abs(np.diff(periods.asi8)) == 1):
        with contextlib.suppress(DataError):
            if parse_dates(index).freqstr == freq:
                return periods
    named = []
    for label, period in zip(index, periods, strict=True):
        if freq != of_rows and _is_day(label):  # It is a stamp of one of the data's rows, unless it bounds the period.
            edge = own_period(label, "D") in (period.asfreq("D", "start"), period.asfreq("D", "end"))
            label = period if edge else own_period(label, of_rows)
        boundary(label, freq, "end", argument)
        named.append(boundary(label, freq, "start", argument))
    return pd.PeriodIndex(named)


def _years(index: pd.Index, argument: str) -> pd.Index:
    return pd.Index(_periods(index, "Y", argument).year)


def _numbers_are_dates(index: pd.Index, rows: pd.PeriodIndex) -> bool:
    """Whether whole numbers such as 1974 or 197401 are dates, and not what is left of a long table's row numbers."""
    try:
        periods = parse_dates(index)
    except DataError:
        return False
    return periods.freqstr[0] == rows.freqstr[0] or bool(periods.year.isin(rows.year).any())


def _with_numbers(index: pd.Index) -> pd.Index:
    """Whole numbers for their text, which is all that a config's keys can be."""
    digits = all(isinstance(label, str | int) and str(label).isdecimal() for label in index)
    return index.map(int) if digits and not _is_numbered(index) else index


def _is_day(label: object) -> bool:
    return not isinstance(label, pd.Period) and getattr(recognise(label), "kind", "") in ("D", "swappable")


def _is_numbered(index: pd.Index) -> bool:
    return bool(pd.api.types.is_integer_dtype(index.dtype))


def _is_default(index: pd.Index) -> bool:
    return _is_numbered(index) and index.equals(pd.RangeIndex(len(index)))


def _are_years(index: pd.Index) -> bool:
    return _is_numbered(index) and bool(index.min() >= FIRST_YEAR and index.max() <= LAST_YEAR)
