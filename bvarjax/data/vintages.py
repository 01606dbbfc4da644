"""Real-time data: each series as it was published at each date."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data import transforms
from bvarjax.data.dates import parse_date
from bvarjax.data.frequencies import at_own_frequency, lower_frequencies, rows_in
from bvarjax.data.observations import paired
from bvarjax.data.reading import read

Vintages = Mapping[Any, pd.DataFrame | pd.Series] | Sequence[Mapping[Any, pd.DataFrame | pd.Series]]
"""Tables by the date of their publication, or several such mappings for different series."""

_BY_PERIOD = re.compile(r"(?P<name>.*?)[_ ]?(?P<year>(?:19|20)?\d\d):?(?P<unit>[QM])(?P<number>\d{1,2})", re.IGNORECASE)
_BY_DAY = re.compile(r"(?P<name>.*?)[_ ]?(?P<year>\d{4})-?(?P<month>\d\d)(?:-?(?P<day>\d\d))?")


def read_vintages(
    path: str | os.PathLike[str], *, name: str | None = None, transform: Any = None, **options: Any
) -> dict[pd.Period, pd.DataFrame]:
    """Read a file with a column for each vintage, as the Philadelphia Fed and ALFRED publish them.

    A column's name ends in its vintage: ROUTPUT65Q4, EMPLOY99M12, GDPC1_20240125 or 2024-01.

    Args:
        path: The file.
        name: What to call the series; by default what stands before the vintage.
        transform: As in `bv.transform`, applied within each vintage. Growth rates remove changes of base year.
        **options: Other arguments of `bv.read`.

    Returns:
        The table of each vintage, by the period of its publication and oldest first, for `bv.backtest`.

    Raises:
        DataError: If the file cannot be read, or a column names no vintage.

    References:
        Croushore and Stark (2001), A real-time data set for macroeconomists.

    Examples:
        >>> data[["tbill"]].assign(RATE09Q3=data["tbill"][:-1], RATE09Q4=data["tbill"]).iloc[:, 1:].to_csv("rates.csv")
        >>> [(str(date), len(table)) for date, table in bv.read_vintages("rates.csv", name="tbill").items()]
        [('2009Q3', 201), ('2009Q4', 202)]
    """
    frame = read(path, **options).dropna(axis=1, how="all")
    if not isinstance(frame.index, pd.PeriodIndex):
        raise DataError(f"{path}: the rows have no dates, which vintages need. Pass date_column=.")
    labels = {column: _label(str(column), frame[column].last_valid_index(), path) for column in frame}
    series = sorted({own for own, _ in labels.values()})
    if name is not None and len(series) > 1:
        raise DataError(f"{path} holds the series {', '.join(series)}, so name= cannot name it. Choose with columns=.")
    columns: dict[pd.Period, dict[str, pd.Series]] = {}
    for column, (own, date) in sorted(labels.items(), key=lambda item: item[1][1].end_time):
        columns.setdefault(date, {})[name or own or "y1"] = frame[column]
    tables = {date: pd.DataFrame(each) for date, each in columns.items()}
    tables = {date: table.loc[table.first_valid_index() : table.last_valid_index()] for date, table in tables.items()}
    return {date: transforms.transform(table, transform) for date, table in tables.items()} if transform else tables


def _label(column: str, last: pd.Period, path: object) -> tuple[str, pd.Period]:
    """The series and vintage that a column names. A two-digit year is the first that is not before its data end."""
    try:
        if match := _BY_PERIOD.fullmatch(column):
            year = int(match["year"])
            year = last.year + (year - last.year) % 100 if year < 100 else year
            text = f"{year}Q{match['number']}" if match["unit"].upper() == "Q" else f"{year}-{match['number']:0>2}"
            return match["name"], pd.Period(text, match["unit"].upper())
        if match := _BY_DAY.fullmatch(column):
            return match["name"], pd.Period("-".join(filter(None, match.group("year", "month", "day"))))
    except ValueError:
        pass
    raise DataError(
        f"{path}: column {column!r} names no vintage. End each name with one, as in GDP99Q4 or GDP_19991028, or choose "
        "with columns=."
    )


class Release(NamedTuple):
    """One series in one vintage."""

    published: Hashable  # the first row at whose end the vintage was out
    values: pd.Series  # at the series' own frequency


def releases(vintages: Vintages, rows: pd.Index | None) -> dict[str, list[Release]]:
    """Each series' vintages, oldest first. `rows` gives the frequency, by default the highest among them."""
    groups: list[Any] = list(vintages) if isinstance(vintages, list | tuple) else [vintages]
    if not groups or not all(isinstance(group, Mapping) and group for group in groups):
        raise DataError("vintages must map dates of publication to tables, as bv.read_vintages returns them.")
    tables = [(date, paired(table, None)[0]) for group in groups for date, table in group.items()]
    if rows is None:
        rows = max((t.index for _, t in tables), key=lambda index: "YQMWBD".find(getattr(index, "freqstr", "Y")[0]))
    dated = isinstance(rows, pd.PeriodIndex)
    found: dict[str, list[Release]] = {}
    for date, table in sorted(tables, key=lambda pair: parse_date(pair[0], "D", how="end") if dated else pair[0]):
        if dated != isinstance(table.index, pd.PeriodIndex):
            raise DataError(f"The vintage of {date} and the data must both have dates, or both have none.")
        if dated:
            rows_in(table.index.freqstr, rows, f"The vintage of {date}")
        published, lower = parse_date(date, rows.freq, how="end") if dated else date, lower_frequencies(table)
        table.attrs = {}
        for name, column in table.items():
            values = at_own_frequency(column, lower[name]) if name in lower else column
            found.setdefault(name, []).append(Release(published, values))
    return found
