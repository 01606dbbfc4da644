"""One table from tables of several frequencies."""

import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data import record
from bvarjax.data.dates import FREQUENCY_NAMES, quiet_business_days
from bvarjax.data.frequencies import lower_frequencies, rows_in
from bvarjax.data.observations import paired


def combine(*frames: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Join tables on the rows of the highest frequency. A quarter's or a year's value stands in its last row.

    Args:
        *frames: Dated tables or series: monthly, quarterly and annual ones in any mix, or all of one frequency.

    Returns:
        A frame over all their dates, which `bv.transform` and a model with `aggregation` understand.
        ``attrs["frequencies"]`` holds each series' own frequency, and ``attrs["transforms"]`` its transformation.

    Raises:
        DataError: If a table has no dates, a name is repeated, or one frequency does not divide another.

    Examples:
        >>> years = data[["unemployment"]].groupby(data.index.asfreq("Y")).mean().loc[:"2008"]
        >>> bv.combine(data["tbill"], years).loc["2008", "unemployment"].notna().tolist()
        [False, False, False, True]
    """
    if not frames:
        raise DataError("combine needs tables, as in bv.combine(monthly, quarterly).")
    with quiet_business_days():
        tables = [_dated(frame, number) for number, frame in enumerate(frames, 1)]
        order = [*FREQUENCY_NAMES][:-1] + ["B", "D"]
        finest = max((table.index for table in tables), key=lambda index: order.index(index.freqstr[0]))
        for table in tables:
            rows_in(table.index.freqstr, finest, f"Column {table.columns[0]!r}")
        moved = [table.set_axis(table.index.asfreq(finest.freq, how="end")) for table in tables]
        dates = pd.period_range(min(table.index[0] for table in moved), max(table.index[-1] for table in moved))
        joined = pd.concat([table.reindex(dates.rename("date")) for table in moved], axis=1)
    if joined.columns.has_duplicates:
        raise DataError(f"Two tables have a column {joined.columns[joined.columns.duplicated()][0]!r}. Rename one.")
    return _with_records(joined, tables)


def _dated(frame: object, number: int) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise DataError(f"combine takes each table as an argument of its own; got a {type(frame).__name__}.")
    unnamed = isinstance(frame, pd.Series) and frame.name is None
    table, _ = paired(frame.rename(f"y{number}") if unnamed else frame, None)
    if not isinstance(table.index, pd.PeriodIndex):
        raise DataError(f"Column {table.columns[0]!r} has no dates, so it cannot be combined. Give it a PeriodIndex.")
    return table


def _with_records(joined: pd.DataFrame, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The joined table, with what the tables remember of their own columns."""
    joined.attrs = {"frequencies": {}}
    entries: dict[str, str] = {}
    for table in tables:
        joined.attrs["frequencies"] |= dict.fromkeys(table, table.index.freqstr) | lower_frequencies(table)
        entries |= {name: entry for name, entry in record.entries(table).items() if name in table}
        if "fred_codes" in table.attrs:
            own = {str(name): code for name, code in table.attrs["fred_codes"].items() if str(name) in table}
            joined.attrs["fred_codes"] = joined.attrs.get("fred_codes", {}) | own
    untouched = [name for table in tables if not record.entries(table) for name in table]
    return record.with_entries(joined, entries and entries | dict.fromkeys(untouched, "level"))
