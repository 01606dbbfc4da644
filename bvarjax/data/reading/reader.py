"""`read`: check the arguments, choose the sheet, then transform and select."""

import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.data import recipes, transforms
from bvarjax.data.combine import combine
from bvarjax.data.dates import boundary, period_frequency, quiet_business_days
from bvarjax.data.frequencies import own_frequencies, rows_in
from bvarjax.data.panels import UNIT_ATTRS
from bvarjax.data.reading.files import load
from bvarjax.data.reading.grid import Grid, Options
from bvarjax.data.reading.numbers import is_number
from bvarjax.data.reading.stacked import to_mixed_frame
from bvarjax.data.reading.table import to_frame
from bvarjax.data.reading.vintage_layouts import by_column

Table = tuple[pd.DataFrame, dict[str, str], list[str]]
"""The wanted series, the transformation codes in the file, and the names of all its series."""


def read(
    path: str | os.PathLike[str],
    *,
    transform: Any = False,
    frequency: str | None = None,
    columns: str | Iterable[str] | None = None,
    start: Any = None,
    end: Any = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    missing: Any = None,
    header: int | None = None,
    date_column: str | Iterable[str] | bool | None = None,
    name_column: str | Iterable[str] | None = None,
    zero: str | Iterable[str] | None = None,
    unit_column: str | None = None,
) -> pd.DataFrame:
    """Read time series from a CSV, TSV, Excel, Stata or Parquet file of up to 100 MB.

    The dates, names and numbers are found among titles, metadata, flags and footers. Where a file can be
    read in two ways, the error names the argument that settles it.

    Args:
        path: The file.
        transform: True applies the FRED-QD/MD codes in the file. A code, a name or a mapping by column
            applies those instead; see `transform`.
        frequency: "Y", "Q", "M", "W", "B" or "D". It picks among stacked frequencies and never aggregates.
            "mixed" takes each series at its highest, as `bv.combine` would join them, which is the default where
            every series has just one.
        columns: The series to keep, in this order.
        start: The first date to keep. Differences there use the periods before it.
        end: The last date to keep. A year includes all of that year.
        sheet: A workbook's sheet, by name or by position from 0. Needed if several visible sheets hold numbers.
        dayfirst: Whether 3/1/1959 is 3 January.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file, such as "cp1250".
        separator: The character between cells; " " stands for any run of spaces.
        missing: Further marks for a missing value, such as -999.
        header: The line that holds the names, counted from 1.
        date_column: The column of dates, or a list such as ["yr", "q"], or False if there are no dates.
        name_column: The column or columns that name the series in a long table.
        zero: Marks that stand for zero, such as "-" in some agencies' tables.
        unit_column: The column that names the units of a panel, such as "country". The result is then indexed by
            unit and date, for `bv.PanelVAR`, and each unit is transformed by itself.

    Returns:
        Floats on a PeriodIndex, oldest first, with a row of NaN for each period that the file skips.
        A file without dates gives a RangeIndex. ``attrs["transforms"]`` holds the transformations applied,
        and ``attrs["fred_codes"]`` the file's codes when none were.

    Raises:
        DataError: The file cannot be read, or is ambiguous.

    Examples:
        >>> data.to_csv("us.csv")
        >>> list(bv.read("us.csv", columns=["tbill"], start="1990Q1"))
        ['tbill']
    """
    return _read(_one_table, **locals())


def read_by_vintage(path: str | os.PathLike[str], **given: Any) -> tuple[pd.DataFrame, bool]:
    """`read`, for a file of vintages: a column for each series and vintage, and whether the file was a long table."""
    arguments, long = inspect.signature(read).bind(path, **given), []
    arguments.apply_defaults()

    def tables(grids: dict[str, Grid], options: Options, mixed: bool) -> Table:
        filled = [grid for grid in grids.values() if grid.cells.size and _holds_table(grid)]
        frames = []
        for grid in filled if len(filled) > 1 else [_choose_sheet(grids)]:
            grid, own, was_long = by_column(grid, options)
            frames.append(_one_table({"": grid}, own, mixed)[0])
            long.append(was_long)
        frame = frames[0] if len(frames) == 1 else combine(*frames)
        return frame, {}, list(frame)

    return _read(tables, **arguments.arguments), any(long)


def _one_table(grids: dict[str, Grid], options: Options, mixed: bool) -> Table:
    grid = _choose_sheet(grids)
    return to_frame(grid, options) if options.frequency or options.unit_column else to_mixed_frame(grid, options, mixed)


def _read(table: Callable[[dict[str, Grid], Options, bool], Table], **given: Any) -> pd.DataFrame:
    """Check the arguments of `read`, make a `table` of the file's grids, and transform and cut that."""
    path, frequency, dayfirst, decimal, header, separator, date_column = (
        given[name] for name in ("path", "frequency", "dayfirst", "decimal", "header", "separator", "date_column")
    )
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read needs the path of a file, not {type(path).__name__}.")
    if "://" in str(path):
        raise DataError(f"{path}: read takes files on this computer. Download it first.")
    _require(decimal in (None, ".", ","), "decimal", decimal, '"." or ","')
    _require(dayfirst in (None, True, False), "dayfirst", dayfirst, "True or False")
    _require(header is None or type(header) is int, "header", header, "a line number")
    _require(date_column is not True, "date_column", date_column, "a name or False")
    one_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    _require(separator is None or one_character, "separator", separator, "one character")
    _require(isinstance(given["unit_column"], str | None), "unit_column", given["unit_column"], "one name")
    options = Options(
        columns=_names(given["columns"], "columns"),
        frequency=None if frequency in (None, "mixed") else period_frequency(frequency),
        dayfirst=dayfirst,
        decimal=decimal,
        missing=_as_list(given["missing"]),
        zero=_names(given["zero"], "zero") or [],
        header=header,
        date_column=[] if date_column is False else _names(date_column, "date_column"),
        name_column=_names(given["name_column"], "name_column"),
        unit_column=given["unit_column"],
    )
    try:
        with quiet_business_days():
            grids = load(Path(path).expanduser(), given["sheet"], given["encoding"], separator)
            frame, codes, available = table(grids, options, frequency == "mixed")
            if options.unit_column is not None:
                return _panel(frame, available, given)
            for key, value in next(iter(grids.values())).attrs.items():
                frame.attrs.setdefault(key, value)
            names = _transformations(given["transform"], codes, frame, available)
            frame = _sample(frame, given["start"], given["end"], names)
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__
    if codes and names is None:
        frame.attrs["fred_codes"] = {name: int(codes[name]) for name in frame if codes.get(name, "").isdecimal()}
    return frame


def _panel(wide: pd.DataFrame, available: list[str], given: dict[str, Any]) -> pd.DataFrame:
    """Each unit's transformed rows within the sample, one unit below the other. A unit without any is left out."""
    first, stop = _positions(wide.index, given["start"], given["end"])
    tables = {}
    for unit in wide.columns.unique(0):
        table = wide[unit].iloc[:stop]
        if table.iloc[first:].notna().any(axis=None):
            try:
                names = _transformations(given["transform"], {}, table, available)
                table = _sample(table, table.index[first], None, names)
            except DataError as error:
                raise DataError(f"In the unit {unit!r}: {error}") from None
            tables[unit] = table.loc[table.first_valid_index() : table.last_valid_index()]
    if not tables:
        raise DataError("No unit has a value in the sample.")
    panel = pd.concat(tables, names=[given["unit_column"], wide.index.name or "date"])
    own = {unit: table.attrs for unit, table in tables.items() if table.attrs}
    panel.attrs = {UNIT_ATTRS: own} if own else {}
    return panel


def _require(condition: bool, argument: str, value: Any, expected: str) -> None:
    if not condition:
        raise DataError(f"{argument} must be {expected}, not {value!r}.")


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _names(value: Any, argument: str) -> list[str] | None:
    names = [str(name) for name in _as_list(value)]
    _require(value is None or 0 < len(names) == len(set(names)), argument, value, "one or more distinct names")
    return names or None


def _choose_sheet(grids: dict[str, Grid]) -> Grid:
    """The only sheet that holds a table, beside any that hold notes."""
    filled = {name: grid for name, grid in grids.items() if grid.cells.size}
    if not filled:
        raise DataError("The file is empty.")
    tables = [name for name, grid in filled.items() if len(filled) == 1 or _holds_table(grid)]
    if len(tables) != 1:
        raise DataError(f"The workbook has several sheets. Pass one of {tables or list(filled)} as sheet=.")
    return filled[tables[0]]


def _holds_table(grid: Grid) -> bool:
    numbers = (cell for cell in grid.cells.flat if is_number(cell))
    return len(list(itertools.islice(numbers, 3))) == 3


def _transformations(
    transform: Any, codes: dict[str, str], frame: pd.DataFrame, available: list[str]
) -> dict[str, str] | None:
    if transform is False or transform is None:
        return None
    if transform is True:
        if not codes:
            raise DataError(
                "transform=True needs a row of codes, as in FRED-QD and FRED-MD. "
                'Name the transformations instead, as in transform={"gdp": "growth"}.'
            )
        transform = {name: codes.get(name, "") for name in frame}
    elif isinstance(transform, Mapping):  # it may cover series that were not selected
        transform = {name: code for name, code in transform.items() if name in frame or name not in available}
    return recipes.names_by_column(transform, frame.columns)


def _sample(frame: pd.DataFrame, start: Any, end: Any, names: dict[str, str] | None) -> pd.DataFrame:
    """The transformed rows from `start` to `end`. Values that these do not need cannot cause an error."""
    first, stop = _positions(frame.index, start, end)
    if names is None:
        return frame.iloc[first:stop]
    frame, lower = frame.iloc[:stop].copy(), own_frequencies(frame)
    for name, transformation in names.items():
        ratio = rows_in(lower[name], frame.index, name) if name in lower else 1
        unused = max(first - ratio * recipes.periods_lost(transformation, frame.index), 0)
        frame.iloc[:unused, frame.columns.get_loc(name)] = float("nan")
    return transforms.transform(frame, names).iloc[first:]


def _positions(index: pd.Index, start: Any, end: Any) -> tuple[int, int]:
    if start is None and end is None:
        return 0, len(index)
    if not isinstance(index, pd.PeriodIndex):
        raise DataError("start= and end= need dates, and the file has none. Slice the frame instead.")
    first = index[0] if start is None else boundary(start, index.freq, "start", "start")
    last = index[-1] if end is None else boundary(end, index.freq, "end", "end")
    span = f"The data run from {index[0]} to {index[-1]}"
    if max(first, index[0]) > min(last, index[-1]):
        raise DataError(f"{span}, so nothing lies between start={start!r} and end={end!r}.")
    if first < index[0] or last > index[-1]:
        warn(f"{span}, which is less than the {first} to {last} asked for.", DataWarning)
    return index.searchsorted(first), index.searchsorted(last, side="right")
