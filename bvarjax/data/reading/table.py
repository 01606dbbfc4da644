"""From a grid to a frame: sort the columns into dates, series and text, and read the series."""

import dataclasses
import math
import re
from collections import Counter

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, suggest, warn
from bvarjax.data.reading import header as headers
from bvarjax.data.reading.across import turn
from bvarjax.data.reading.date_search import find_dates
from bvarjax.data.reading.grid import Grid, Options, is_blank, text_of
from bvarjax.data.reading.long_format import key_columns, spread, spread_by_unit, unit_keys, without_attributes
from bvarjax.data.reading.names import role
from bvarjax.data.reading.numbers import Readings, decimal_mark, is_counter, is_number, is_text, readings
from bvarjax.data.reading.periods import date_rows, regular, restates_dates, without_disagreeing

_TEXT: Readings = (None, None)
_DASHES = {"-", "\u2013", "\u2014"}
_EMPTY_LINES = ([None, None], ["", None])


def to_frame(grid: Grid, options: Options) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """The wanted series, the transformation codes in the file, and the names of all its series."""
    dates = find_dates(grid, options)
    if options.date_column is None and options.unit_column is None and (turned := turn(grid, dates, options)):
        grid, options = turned, dataclasses.replace(options, header=None, name_column=None)
        dates = find_dates(grid, options)
    if dates and options.date_column:
        dates = without_disagreeing(dates, options)
    rows = list(dates.labels) if dates else _undated_rows(grid, options)
    dated_by, other_dates = (dates.columns, list(dates.others)) if dates else ([], [])
    read = {
        column: _read_column(grid.cells[rows, column], options)
        for column in range(grid.cells.shape[1])
        if column not in dated_by + other_dates
    }
    numeric = [column for column in read if _count_numbers(read[column]) >= max(read[column].count(_TEXT), 1)]
    if not numeric:
        raise DataError("There is no column of numbers beside the dates.")
    header = headers.find_header(grid, rows[0], dated_by[0] if dates else None, numeric, options.header)
    names = headers.column_names(grid, header, rows[0], dated_by, numeric)
    series, texts = _sort_columns(grid, rows, read, numeric, names, options, dated=dates is not None)
    _check_short_rows(grid, rows, [column for column in numeric if column in series])

    if dates is None:
        _require_no_labels(grid, rows, texts, names, options)
        kept, index, codes = rows, pd.RangeIndex(len(rows)), {}
    else:
        headers.check_undated_rows(grid, rows, header, dated_by[0], numeric)
        kept, index = date_rows(dates, grid, names, options)
        series = [
            column
            for column in series
            if names[column] in (options.columns or [])
            or not restates_dates(role(names[column]), list(grid.cells[kept, column]), index)
        ]
        codes = headers.fred_codes(grid, rows[0], dated_by[0], names)
    labels = pd.DataFrame({names[c]: list(map(text_of, grid.cells[kept, c])) for c in texts}, index=index)
    available = [names[column] for column in series]
    keys = key_columns(labels, available, options.name_column) if dates else []
    if options.unit_column is not None:
        keys = unit_keys(labels, available, options, dated=dates is not None)
    cells = (pair for column in series for pair in zip(grid.cells[rows, column], read[column], strict=True))
    decimal = options.decimal or decimal_mark(cells, grid.separator)
    if not keys:
        _require_distinct(index, grid, kept, options)
        series = _wanted(series, texts, names, options)
    if options.columns is None:
        _warn_of_texts(grid, rows, [column for column in texts if names[column] not in keys], names, long=bool(keys))
    _warn_of_dashes(grid, rows, series, names, options)
    values = _values(grid, rows, {column: read[column] for column in series}, names, decimal)
    frame = values.loc[kept].set_axis(index)
    if not keys and options.columns is None and labels.shape[1] > 1:  # a long table of one series
        frame = without_attributes(frame, pd.Index([""] * len(frame)))
    if options.unit_column is not None:
        frame = spread_by_unit(frame, labels[keys])
        available = list(frame.columns.unique(1))
        frame = frame.reindex(columns=select(available, options.columns), level=1)
    elif keys:
        frame = spread(frame, labels[keys])
        available = list(frame)
        frame = frame[select(available, options.columns)]
    if grid.guessed_encoding and (accented := [name for name in frame if not "".join(name).isascii()]):
        warn(
            f"The file is not UTF-8 and was read as cp1252. If {accented[0]!r} looks wrong, pass encoding=.",
            DataWarning,
        )
    return (regular(frame, options.frequency) if dates else frame), codes, available


def _read_column(cells: np.ndarray, options: Options) -> list[Readings]:
    marks = {text_of(mark): "" for mark in options.missing} | dict.fromkeys(options.zero, "0")
    read = [readings(marks.get(text_of(cell), cell) if marks else cell) for cell in cells]
    codes = {mark for mark in options.missing if isinstance(mark, int | float)}
    return [tuple(math.nan if v in codes else v for v in pair) for pair in read] if codes else read  # type: ignore[misc]


def _count_numbers(read: list[Readings]) -> int:
    return sum(pair != _TEXT and not math.isnan(pair[0] or 0) for pair in read)


def _undated_rows(grid: Grid, options: Options) -> list[int]:
    """From the first to the last row that is mostly numbers."""
    counts = [sum(not is_blank(cell) and not is_text(cell) for cell in row) for row in grid.cells]
    usual = Counter(count for count in counts if count).most_common(1)
    if not usual or not any(map(is_number, grid.cells.flat)):
        raise DataError("There are no numbers in the file.")
    full = [row for row, count in enumerate(counts) if count > usual[0][0] / 2]
    first, last = full[0], full[-1]
    while first < last and any(map(is_text, grid.cells[first])) and not any(map(is_number, grid.cells[first])):
        first += 1  # units, some of them written like missing values
    while first > 0 and counts[first - 1] and not any(map(is_text, grid.cells[first - 1])):
        first -= 1
    while last + 1 < len(counts) and counts[last + 1]:
        last += 1
    top = [text_of(cell) for cell in grid.cells[first] if not is_blank(cell)]
    numbered_names = first == 0 and len(top) > 1 and top == list(map(str, range(len(top))))
    first += numbered_names or grid.numbering[first] in (0, options.header)
    first += len(top) > 1 and set(top) <= _DASHES  # a rule, or units that are all absent
    one_column = grid.cells.shape[1] == 1  # where an empty line is a missing value
    rows = [row for row in range(first, last + 1) if one_column or list(grid.cells[row, :2]) not in _EMPTY_LINES]
    if not rows:
        raise DataError("There are no numbers below the names.")
    return rows


def _sort_columns(
    grid: Grid,
    rows: list[int],
    read: dict[int, list[Readings]],
    numeric: list[int],
    names: list[str],
    options: Options,
    dated: bool,
) -> tuple[list[int], list[int]]:
    """The columns that are series, and those that are text. Flags, row numbers and calendars are neither."""
    series, texts = [], []
    for column, name in ((column, names[column]) for column in read):
        asked = name in (options.columns or [])
        if name in [*(options.name_column or []), options.unit_column] or (
            column not in numeric and _TEXT in read[column]
        ):
            texts.append(column)
        elif not name and column in numeric:
            cells = [text_of(cell) for cell in grid.cells[rows, column]]
            if column == 0 and all(map(str.isdecimal, cells)):
                if not is_counter(cells):
                    warn("Left out column 1, which has no name, as row numbers. Name it to keep it.", DataWarning)
                continue
            row = next(row for row in rows if is_number(grid.cells[row, column]))
            raise DataError(
                f"Column {column + 1} has a number in {grid.place(row)} but no name. "
                f"Name it{headers.other_header(grid, rows[0], numeric)}. "
                "If a comma in a number split the line, quote the number."
            )
        elif asked or (name and role(name) != "flag"):
            series.append(column)
        elif column in numeric:
            if not (dated and _holds_footnotes(name, read[column])):
                series.append(column)
            elif options.columns is None:
                warn(f"Left out column {name!r} as footnotes or flags. List it in columns= to keep it.", DataWarning)
    return series, texts


def _holds_footnotes(name: str, read: list[Readings]) -> bool:
    """Whether a column is named for footnotes or flags, and has only whole numbers."""
    return bool(re.search(r"(?i)footnote|_flags$", name)) and not any(
        (pair[0] or pair[1] or 0) % 1 > 0 for pair in read
    )


def _check_short_rows(grid: Grid, rows: list[int], series: list[int]) -> None:
    """Warn of lines that end early, unless the file's writer leaves off empty cells as a habit."""
    short = [row for row in rows if series and grid.cells[row, series[-1]] is None]
    short = [row for row in short if any(map(is_number, grid.cells[row, series]))]
    if short and (len(short) < 3 or grid.separator == " "):
        warn(f"Cells are missing from {grid.place(short[0])}. They were taken to be its last ones.", DataWarning)


def _require_no_labels(grid: Grid, rows: list[int], texts: list[int], names: list[str], options: Options) -> None:
    """Text in a file without dates may be dates in an unknown form, and so may a column called "date"."""
    suspects = [column for column in texts if role(names[column]) != "flag"]
    suspects += [column for column, name in enumerate(names) if role(name) in ("date", "year")]
    if suspects and options.date_column is None:
        example = next((text_of(cell) for cell in grid.cells[rows, suspects[0]] if not is_blank(cell)), "")
        raise DataError(
            f"No dates were found, and column {names[suspects[0]] or suspects[0] + 1!r} holds {example!r}. "
            "Write dates like 1974Q1 or 1974-01-31, or pass date_column=False for a file without dates."
        )


def _require_distinct(index: pd.Index, grid: Grid, rows: list[int], options: Options) -> None:
    if index.has_duplicates:
        date = index[index.duplicated()][0]
        first, second = (grid.place(rows[position]) for position in np.flatnonzero(index == date)[:2])
        remedy = "Remove one, or if the file stacks series, pass the column that names them as name_column=."
        if options.frequency:
            remedy += " frequency= does not aggregate: leave it out and resample the frame."
        raise DataError(f"The date {date} is in both {first} and {second}. {remedy}")


def select(available: list[str], wanted: list[str] | None) -> list[str]:
    """The wanted series, by default all, after checking that they are there."""
    for name in wanted or []:
        if name not in available:
            raise DataError(f"There is no series {name!r}. {suggest(name, available)}")
    return wanted or available


def _wanted(series: list[int], texts: list[int], names: list[str], options: Options) -> list[int]:
    """The columns to return from a wide table."""
    if options.columns is None:
        return series
    series = series + [c for c in texts if names[c] in options.columns]  # reading one will name the cell at fault
    wanted = select([names[column] for column in series], options.columns)
    return [column for name in wanted for column in series if names[column] == name]


def _warn_of_texts(grid: Grid, rows: list[int], texts: list[int], names: list[str], long: bool) -> None:
    """Name each column of text that is left out though it may be meant as numbers."""
    for column in texts:
        cells = {text_of(cell) for cell in grid.cells[rows, column]}
        numbers = [cell for cell in cells if is_number(cell)]
        if role(names[column]) == "flag" or long:  # Codes and titles there often begin with a digit.
            doubtful = not all(map(str.isdecimal, numbers))
        else:
            doubtful = len(cells) > 1 and any(re.match(r"\W*\d", cell) for cell in cells)
        if doubtful and (example := min(filter(is_text, cells), default=None)):
            remedy = f" If that marks a missing value, pass missing=[{example!r}]." if numbers else ""
            name = names[column] or column + 1
            warn(f"Left out column {name!r}, which holds text such as {example!r}.{remedy}", DataWarning)


def _warn_of_dashes(grid: Grid, rows: list[int], series: list[int], names: list[str], options: Options) -> None:
    """Some agencies write a dash for zero. The signs are a plus on other values, or another mark for a missing one."""
    settled = {*map(text_of, options.missing), *options.zero}
    for column in series:
        cells = {cell for cell in grid.cells[rows, column] if isinstance(cell, str)}
        if dash := min(cells & _DASHES - settled, default=None):
            other_mark = any(cell and not is_number(cell) and not is_text(cell) for cell in cells - _DASHES)
            if other_mark or any(cell.startswith("+") for cell in cells):
                warn(
                    f"{dash!r} in {names[column]!r} was read as missing, and may stand for zero. "
                    f"Pass zero={dash!r} or missing={dash!r}.",
                    DataWarning,
                )
                return


def _values(
    grid: Grid, rows: list[int], read: dict[int, list[Readings]], names: list[str], decimal: str
) -> pd.DataFrame:
    if not read:
        raise DataError("There is no column of numbers beside the dates.")
    name, count = Counter(names[column] for column in read).most_common(1)[0]
    if count > 1:
        raise DataError(
            f"{count} series are called {name!r}. Rename them{headers.other_header(grid, rows[0], [*read])}."
        )
    values = {}
    for column, pairs in read.items():
        values[names[column]] = numbers = [pair[decimal == ","] for pair in pairs]
        if None in numbers:
            row = rows[numbers.index(None)]
            cell = grid.cells[row, column]
            marks = list(dict.fromkeys(filter(is_text, grid.cells[np.ix_(rows, list(read))].T.flat)))
            remedy = (
                f"pass missing={marks if len(marks) <= 5 else [cell]}"
                if is_text(cell)
                else f"use the decimal mark {decimal!r} throughout"
            )
            raise DataError(
                f"In {grid.place(row)}, {names[column]!r} is {cell!r}, not a number. Correct it, or {remedy}."
            )
    return pd.DataFrame(values, index=rows, dtype=float)
