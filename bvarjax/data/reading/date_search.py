"""Find the column of dates in a grid, and the rows that it dates."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bvarjax.core.errors import DataError
from bvarjax.data.date_labels import MONTHS, ROMAN_QUARTERS, fold, recognise
from bvarjax.data.dates import is_year_then_quarter, parse_dates
from bvarjax.data.reading.grid import Grid, Options, is_blank, text_of
from bvarjax.data.reading.names import CALENDAR, role
from bvarjax.data.reading.numbers import is_number, is_text, readings

HEADER_ROWS = 200  # how far down a header may be
_DAYS_TO_1904 = 1462


@dataclasses.dataclass(frozen=True)
class Dates:
    """Date labels by row, the columns they came from, and other columns that hold dates."""

    labels: dict[int, Any]
    columns: list[int]
    others: dict[int, dict[int, Any]] = dataclasses.field(default_factory=dict)

    @property
    def distinct(self) -> int:
        return len(set(self.labels.values()))


def find_dates(grid: Grid, options: Options) -> Dates | None:
    """The dates that run down the grid: those of the column with the most distinct ones."""
    if options.date_column == []:
        return None
    if options.date_column:
        column, *parts = (_column_called(name, grid) for name in options.date_column)
        labels = _labels_in(grid.cells[:, column], grid.from_1904)
        if not labels:
            raise DataError(f"Column {options.date_column[0]!r} holds no dates. Write them like 1974Q1.")
        chosen = _trim(_join_parts(Dates(labels, [column]), grid, parts), grid)
        restated = [dates for dates in _candidates(grid) if dates.columns[0] not in chosen.columns and _numeric(dates)]
        return dataclasses.replace(chosen, others={dates.columns[0]: dates.labels for dates in restated})
    if not (candidates := _candidates(grid)):
        return None
    # A name such as "time", or "Quarter" among the metadata, may stand above a series whose values could be dates.
    likely = [dates for dates in candidates if not _numeric(dates) or _could_date_rows(dates)]
    likely = likely if any(dates.distinct > 1 for dates in likely) else candidates
    best = max(likely, key=lambda dates: (dates.distinct, not _numeric(dates)))
    others = {dates.columns[0]: dates.labels for dates in likely if dates is not best}
    return _trim(dataclasses.replace(best, others=others), grid)


def _candidates(grid: Grid) -> list[Dates]:
    """Each column of dates. Those in the metadata above a table that its first column dates do not count."""
    filled = [column for column, cells in enumerate(grid.cells.T) if not all(map(is_blank, cells))]
    found, start = [], 0
    for column in filled:
        if labels := dates_in(grid.cells[:, column], grid, leading=column == filled[0], start=start):
            found.append(_join_parts(Dates(labels, [column]), grid, []))
            if column == filled[0]:
                start = next((row for row in labels if any(map(is_number, grid.cells[row, column + 1 :]))), 0)
        elif not found and (one_year := _parts_of_one_year(grid, column)):
            found.append(one_year)
    return found


def _parts_of_one_year(grid: Grid, column: int) -> Dates | None:
    """The dates of a column that holds a single year, which is a date only beside its months or quarters."""
    labels = {row: cell for row, cell in enumerate(grid.cells[:, column]) if is_number(cell)}
    if len({text_of(cell) for cell in labels.values()}) != 1 or not recognise(next(iter(labels.values()))):
        return None
    filled = [row for row in range(min(labels), len(grid.cells)) if any(map(is_number, grid.cells[row]))]
    joined = _join_parts(Dates(dict.fromkeys(filled, labels[min(labels)]), [column]), grid, [])
    return joined if len(joined.columns) > 1 else None


def _numeric(dates: Dates) -> bool:
    return all(map(is_number, dates.labels.values()))


def _could_date_rows(dates: Dates) -> bool:
    """Whether numbers are evenly spaced dates, or at least run one way in time."""
    values = [readings(cell)[0] or readings(cell)[1] or 0.0 for cell in dates.labels.values()]
    steps = np.diff(values)
    in_order = dates.columns[0] == 0 and bool(np.all(steps >= 0) or np.all(steps <= 0))
    return in_order or _evenly_spaced(list(dates.labels.values()))


def dates_in(cells: np.ndarray, grid: Grid, *, leading: bool, start: int = 0) -> dict[int, Any]:
    """The dates in one of the grid's columns or rows by position, from `start`, or nothing if it holds something else.

    Numbers count as dates only under a name such as "year", or if they lead the table and are evenly spaced.
    """
    filled = [cell for cell in cells[start:] if not is_blank(cell)]
    sample = filled[:: len(filled) // 30 + 1] + filled[-3:]
    if not any(map(recognise, sample)):
        return {}
    labels = _labels_in(cells, grid.from_1904, start)
    first = min(labels)
    named = any(role(cell) in CALENDAR for cell in cells[max(first - 5, 0) : first])
    written = {position: cell for position, cell in labels.items() if not is_number(cell)}
    numbers = sum(map(is_number, cells[first:]))
    if written and (named or len(written) > numbers):
        return labels
    if len(labels) > numbers / 2 and (named or (leading and _evenly_spaced(list(labels.values())))):
        return labels
    return {}


def _labels_in(cells: np.ndarray, from_1904: bool, start: int = 0) -> dict[int, Any]:
    """The cells that could be dates, with a workbook's day numbers counted from 1900."""
    labels = {position: cell for position, cell in enumerate(cells[start:], start) if recognise(cell)}
    if from_1904:
        read = {position: recognise(cell) for position, cell in labels.items()}
        numbers = {position: float(label.text) for position, label in read.items() if label and label.kind == "number"}
        days = np.array(list(numbers.values()))
        if numbers and days.max() >= 10000 and not is_year_then_quarter(days):
            labels |= {position: number + _DAYS_TO_1904 for position, number in numbers.items()}
    return labels


def _evenly_spaced(numbers: list[Any]) -> bool:
    try:
        periods = parse_dates(numbers)
    except DataError:
        return False
    steps = np.diff(np.unique(periods.asi8))
    labels = [label for label in map(recognise, numbers) if label and label.kind == "number"]
    serials = np.array([float(label.text) for label in labels if float(label.text) >= 10000])
    if len(serials) and periods.freqstr[0] in "YQM" and len(set(serials % 10)) != 4:
        days = parse_dates(serials, frequency="D")
        if days.day.nunique() > 1 and days.day.min() < 26 and days.day.max() > 4:
            return False  # a series that happens to grow by about 30 or 90 a period
    return len(steps) > 0 and bool(np.mean(steps == 1) >= (0.8 if len(steps) > 1 else 1))


def _column_called(name: str, grid: Grid) -> int:
    """The column of that name. Where several have it, the one in which it stands right above a date."""
    places = [
        (row, column) for (row, column), cell in np.ndenumerate(grid.cells[:HEADER_ROWS]) if text_of(cell) == name
    ]
    if not places:
        raise DataError(f"date_column={name!r} is not among the column names.")
    above_date = [(row, column) for row, column in places if any(map(recognise, grid.cells[row + 1 : row + 2, column]))]
    return int((above_date or places)[0][1])


def part_of_year(cell: Any) -> str | None:
    """The name of a quarter or month as "Q1" or "M1", and a bare number as "1"."""
    text = fold(text_of(cell)).rstrip(".")
    if text in MONTHS:
        return f"M{MONTHS[text]}"
    if text in ROMAN_QUARTERS:
        return f"Q{ROMAN_QUARTERS[text]}"
    match = re.fullmatch(r"(q|m|)(?:tr)? ?(\d\d?)(?:\.0)?|([1-4])q", text)
    return match and (f"Q{match[3]}" if match[3] else match[1].upper() + str(int(match[2])))


def _join_parts(dates: Dates, grid: Grid, given: Sequence[int]) -> Dates:
    """Complete a column of years with the columns of quarters, or of months and days."""
    if not all(re.fullmatch(r"\d{4}(\.0+)?", text_of(label)) for label in dates.labels.values()):
        return dates
    first, [year_column] = min(dates.labels), dates.columns
    roles = {
        column: next((role(cell) for cell in cells[::-1] if role(cell) in CALENDAR), None)
        for column, cells in enumerate(grid.cells[max(first - 5, 0) : first].T)
    }
    options = [column for column in given[:1] or roles if _holds_parts(column, dates, grid, roles[column], given)]
    if not options:
        return dates
    column = max(options, key=lambda column: len(set(grid.cells[first:, column])))
    day = given[1] if len(given) > 1 else next((c for c, name in roles.items() if name == "day"), None)
    labels, year, previous = {}, "", 0
    for row in range(first, len(grid.cells)):
        part, year_cell = part_of_year(grid.cells[row, column]), grid.cells[row, year_column]
        if part is None or not (row in dates.labels or is_blank(year_cell)):
            continue
        number = int(part.lstrip("QM"))
        if is_blank(year_cell) and abs(number - previous) != 1:
            raise DataError(f"The year is missing in {grid.place(row)}. Write it in every row.")
        year, previous = text_of(year_cell)[:4] or year, number
        marker = {"quarter": "Q", "month": "M"}.get(roles[column] or "", ":") if part.isdigit() else ""
        labels[row] = year + marker + part
        if day is not None:
            labels[row] = f"{year}-{number}-{text_of(grid.cells[row, day]).removesuffix('.0')}"
    return Dates(labels, [year_column, column] + ([] if day is None else [day]))


def _holds_parts(column: int, years: Dates, grid: Grid, name: str | None, given: Sequence[int]) -> bool:
    if column in years.columns or name == "day":
        return False
    rows = range(min(years.labels), max(years.labels) + 1)
    if not given and rows.start and role(grid.cells[rows.start - 1, column]) == "value":
        return False
    if name is None and not given and abs(column - years.columns[0]) > 1:
        return False
    parts = [part_of_year(cell) for cell in grid.cells[rows, column] if not is_blank(cell)]
    known = [part for part in parts if part]
    if len(known) <= len(parts) / 2:
        return False
    if given or name in ("quarter", "month") or (name and not known[0].isdigit()):
        return True
    if all(part[0] == "Q" for part in known) or all(text_of(c).isalpha() for c in grid.cells[rows, column]):
        return years.distinct < len(known)
    numbers = {int(part.lstrip("QM")) for part in known}  # M1 to M3 could be money, and 1 to 3 anything
    return years.distinct < len(known) and numbers in (set(range(1, 5)), set(range(1, 13)))


def _trim(dates: Dates, grid: Grid) -> Dates:
    """Leave out dates in titles and footers: those that have no values and stand apart from the table."""

    def has_values(row: int) -> bool:
        cells = np.delete(grid.cells[row], dates.columns)
        return any(not is_blank(cell) and not is_text(cell) for cell in cells)

    rows = list(dates.labels)
    first = next((row for row in rows if has_values(row)), rows[0])
    last = next((row for row in reversed(rows) if has_values(row)), rows[-1])
    while first - 1 in dates.labels:
        first -= 1
    while last + 1 in dates.labels:
        last += 1
    return dataclasses.replace(dates, labels={row: dates.labels[row] for row in rows if first <= row <= last})
