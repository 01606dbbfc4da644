"""Real-time data: each series as it was published at each date."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data import record, transforms
from bvarjax.data.dates import parse_date
from bvarjax.data.frequencies import at_own_frequency, lower_frequencies, on_rows, own_frequencies, rows_in
from bvarjax.data.observations import paired
from bvarjax.data.reading.reader import read_by_vintage
from bvarjax.data.transforms import Codes

Vintages = Mapping[Any, pd.DataFrame | pd.Series] | Sequence[Mapping[Any, pd.DataFrame | pd.Series]]
"""Tables by the date of their publication, or several such mappings for different series."""

_BY_PERIOD = re.compile(r"(?P<name>.*?)[_ ]?(?P<year>(?:19|20)?\d\d):?(?P<unit>[QM])(?P<number>\d{1,2})", re.IGNORECASE)
_BY_DAY = re.compile(r"(?P<name>.*?)[_ ]?(?P<year>\d{4})-?(?P<month>\d\d)(?:-?(?P<day>\d\d))?")
_BY_YEAR = re.compile(r"(?P<name>.*)_(?P<year>\d{4})")
_CARRIED = "carried_forward"  # The key in a table's `attrs` that lists the series which it only repeats.
_FEW_REPEATS = 0.05


def read_vintages(
    path: str | os.PathLike[str], *, name: str | None = None, transform: Codes | None = None, **options: Any
) -> dict[pd.Period, pd.DataFrame]:
    """Read a file of vintages, in any of the layouts of the Philadelphia Fed and ALFRED.

    | Layout | Known by |
    |---|---|
    | A column for each vintage | Names that end in it: ROUTPUT65Q4, EMPLOY99M12, GDPC1_20240125 or 2024-01 |
    | A row for each vintage | Dates along both sides, of which those down the rows come after the values |
    | A row for each value | A column called `vintage`, `realtime_start` or the like, and perhaps `realtime_end` |

    Where a file lists only new and revised values, the others are carried forward. All sheets of a workbook are read.

    Args:
        path: The file.
        name: What to call the series; by default as in the file.
        transform: As in `bv.transform`, applied within each vintage. Leave it out if `bv.backtest` is given one.
        **options: Other arguments of `bv.read`.

    Returns:
        The table of each vintage, by the period of its publication and oldest first, for `bv.backtest`.

    Raises:
        DataError: If the file cannot be read, a column names no vintage, or a value is dated after its publication.

    References:
        Croushore and Stark (2001), A real-time data set for macroeconomists.

    Examples:
        >>> data[["tbill"]].assign(RATE09Q3=data["tbill"][:-1], RATE09Q4=data["tbill"]).iloc[:, 1:].to_csv("rates.csv")
        >>> [(str(date), len(table)) for date, table in bv.read_vintages("rates.csv", name="tbill").items()]
        [('2009Q3', 201), ('2009Q4', 202)]
    """
    frame, long = read_by_vintage(path, **options)
    frame = frame.dropna(axis=1, how="all")
    if not isinstance(frame.index, pd.PeriodIndex):
        raise DataError(f"{path}: the rows have no dates, which vintages need. Pass date_column=.")
    labels = {column: _label(str(column), frame[column].last_valid_index(), path) for column in frame}
    series = list(dict.fromkeys(own for own, _ in labels.values()))
    if name is not None and len(series) > 1:
        raise DataError(f"{path} holds the series {', '.join(series)}, so name= cannot name it. Choose with columns=.")
    in_order = sorted(labels, key=lambda column: labels[column][1].end_time)
    triangles = {}
    for own in series:
        dates = {column: labels[column][1] for column in in_order if labels[column][0] == own}
        triangles[name or own or "y1"] = _whole(frame[list(dates)].set_axis(pd.Index(dates.values(), object), axis=1))
    tables: dict[pd.Period, pd.DataFrame] = {}
    standing: dict[str, pd.Series] = {}
    for date in dict.fromkeys(labels[column][1] for column in in_order):
        new = {own: triangle[date].rename(own) for own, triangle in triangles.items() if date in triangle}
        for column in new.values():
            _require_published(column, date, f"{path}: ")
        standing = standing | new if long else new
        tables[date] = _table([standing[own] for own in triangles if own in standing], frame.index)
        tables[date].attrs |= {_CARRIED: sorted(standing.keys() - new.keys())} if len(new) < len(standing) else {}
        if transform is not None and transform is not False:
            tables[date] = transforms.transform(tables[date], _among(transform, tables[date], triangles))
    return tables


def _among(codes: Codes, table: pd.DataFrame, known: Mapping[str, Any]) -> Codes:
    """The codes without those of series that this vintage lacks and others have."""
    if not isinstance(codes, Mapping | pd.Series):
        return codes
    return {name: code for name, code in codes.items() if name in table or name not in known}


def _label(column: str, last: pd.Period, path: object) -> tuple[str, pd.Period]:
    """The series and vintage that a column names. A two-digit year is the one near or after its data's end."""
    try:
        if match := _BY_PERIOD.fullmatch(column):
            year = int(match["year"])
            year = last.year - 10 + (year - last.year + 10) % 100 if year < 100 else year
            text = f"{year}Q{match['number']}" if match["unit"].upper() == "Q" else f"{year}-{match['number']:0>2}"
            return match["name"], pd.Period(text, match["unit"].upper())
        if match := _BY_DAY.fullmatch(column):
            return match["name"], pd.Period("-".join(filter(None, match.group("year", "month", "day"))))
        if match := _BY_YEAR.fullmatch(column):
            return match["name"], pd.Period(match["year"], "Y")
    except ValueError:
        pass
    raise DataError(
        f"{path}: column {column!r} names no vintage. End each name with one, as in GDP99Q4 or GDP_19991028, or choose "
        "with columns=."
    )


def _whole(triangle: pd.DataFrame) -> pd.DataFrame:
    """One series' dates by vintages, at its own frequency, with unchanged values filled in if they were left blank.

    That is so if most vintages lack a value that an earlier one had, and hardly any repeats one.
    """
    values, standing = triangle.to_numpy()[:, 1:], triangle.ffill(axis=1).to_numpy()[:, :-1]
    lacking = (np.isnan(values) & ~np.isnan(standing)).any(axis=0)
    if lacking.sum() > len(lacking) / 2 and np.sum(values == standing) <= _FEW_REPEATS * np.sum(~np.isnan(values)):
        triangle = triangle.ffill(axis=1)
    if own := own_frequencies(triangle.max(axis=1).to_frame("any")).get("any"):
        triangle = triangle.groupby(triangle.index.asfreq(own)).first()
    return triangle


def _table(columns: list[pd.Series], rows: pd.Index) -> pd.DataFrame:
    """One vintage, from its first value to its last. Series of several frequencies meet on the file's rows."""
    if len({column.index.dtype for column in columns}) == 1:
        table = pd.concat(columns, axis=1)
        table.attrs = {}
    else:
        rows = pd.period_range(rows[0], rows[-1].asfreq("Y").asfreq(rows.freq, "end"), name=rows.name)
        table = pd.concat([on_rows(column, rows) for column in columns], axis=1)
        table.attrs = {"frequencies": {column.name: column.index.freqstr for column in columns}}
    return table.loc[table.first_valid_index() : table.last_valid_index()]


def _require_published(column: pd.Series, date: Any, where: str = "") -> None:
    """Refuse a value whose period had not begun when its vintage came out."""
    if (last := column.last_valid_index()) is None:
        return
    dated = isinstance(last, pd.Period)
    if last.asfreq("D", "start") > parse_date(date, "D", how="end") if dated else last > date:
        raise DataError(
            f"{where}The vintage of {date} has a value of {column.name!r} for {last}, which is after its publication. "
            "Label each vintage with the date when it came out, and drop any forecasts from it."
        )


class Release(NamedTuple):
    """One series in one vintage."""

    published: Hashable  # the first row at whose end the vintage was out
    values: pd.Series  # at the series' own frequency
    entry: str | None  # in the record of transformations

    def table(self) -> pd.DataFrame:
        """The values with their record."""
        return record.with_entries(self.values.to_frame(), {self.values.name: self.entry} if self.entry else {})


def releases(
    vintages: Vintages, rows: pd.Index | None, codes: Mapping[str, str] | None = None
) -> dict[str, list[Release]]:
    """Each series' vintages, oldest first.

    Args:
        vintages: As the user gave them.
        rows: They give the frequency, by default the highest among the vintages.
        codes: The transformation to apply to the levels of each series that it names.
    """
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
        carried, entries = table.attrs.get(_CARRIED, ()), record.entries(table)
        table.attrs = {}
        for name in (name for name in table if name not in carried or name not in found):
            values = at_own_frequency(table[name], lower[name]) if name in lower else table[name]
            _require_published(values, date)
            release = Release(published, values, entries.get(name))
            found.setdefault(name, []).append(_transformed(release, (codes or {}).get(name, "level")))
    return found


def _transformed(release: Release, code: str) -> Release:
    """A vintage that already has this transformation stays as it is."""
    if code in ("level", release.entry):
        return release
    table = transforms.from_levels(release.table(), code)
    [entry], values = record.entries(table).values(), table.iloc[:, 0]
    values.attrs = {}
    return Release(release.published, values, entry)
