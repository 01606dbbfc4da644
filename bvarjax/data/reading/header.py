"""The rows around the data: which one holds the names, and whether the others can be left out."""

import re

import numpy as np

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.data.date_labels import recognise
from bvarjax.data.reading.grid import Grid, is_blank, text_of
from bvarjax.data.reading.names import CALENDAR, describes_series, role
from bvarjax.data.reading.numbers import is_number, is_text, readings


def find_header(grid: Grid, first: int, date_column: int | None, numeric: list[int], given: int | None) -> int | None:
    """The row of names among the titles, metadata and units above row `first`."""
    if given is not None:
        if given not in grid.numbering[:first]:
            raise DataError(f"header={given} is not above the data, which begin in {grid.place(first)}.")
        return grid.numbering.index(given)

    def corner(row: int) -> str:
        return "" if date_column is None else text_of(grid.cells[row, date_column])

    def count(row: int) -> tuple[int, int]:
        names = [text_of(cell) for cell in grid.cells[row, numeric] if not is_blank(cell)]
        return len(names), len(set(names))

    rows = [row for row in range(first) if count(row)[0] and role(corner(row)) != "codes"]
    worded = [row for row in rows if not all(is_number(c) or is_blank(c) for c in grid.cells[row, numeric])]
    for roles in (CALENDAR, ("identifier",)):
        named = [row for row in rows if role(corner(row)) in roles and count(row)[0] > len(numeric) / 2]
        if named:
            best = [row for row in named if count(row) == max(map(count, named))]
            return best[-2] if len(best) > 1 and best[-2] == best[-1] - 1 and len(numeric) > 1 else best[-1]
    if not worded:
        return rows[0] if rows and not re.search(r"\d", corner(rows[0])) else None
    worded = [row for row in worded if not _is_metadata(corner(row), grid.cells[row, numeric])] or worded
    fullest = max(map(count, worded))
    best = [row for row in worded if count(row) == fullest]
    gaps = [row for row in range(best[-1]) if all(map(is_blank, grid.cells[row]))]
    below_gap = [row for row in best if row > max(gaps, default=-1)]
    if corner(best[0]) or len(below_gap) == 1 or not all(map(corner, below_gap)):
        best = below_gap  # otherwise they are metadata that continue below the names
    if len(numeric) == 1 and (corner(best[0]) or date_column is None):
        # With one series, "Source,FRED" looks like a header too.
        return [row for row in best if corner(row) or date_column is None][-1]
    return best[0]


def _is_metadata(label: str, cells: np.ndarray) -> bool:
    """Whether a row holds units or sources, or dates such as those of the last update."""
    return describes_series(label) or (bool(label) and all(is_blank(cell) or recognise(cell) for cell in cells))


def other_header(grid: Grid, first: int, numeric: list[int]) -> str:
    """The end of a remedy: the `header` that would give each column a name of its own, if there is one."""
    for row in reversed(range(first)):
        names = [text_of(cell) for cell in grid.cells[row, numeric]]
        if all(names) and len(set(names)) == len(names) and any(map(is_text, names)):
            return f", or pass header={grid.numbering[row]} if the names are there"
    return ""


def column_names(grid: Grid, header: int | None, first: int, dated_by: list[int], numeric: list[int]) -> list[str]:
    """A name for each column, "" where it has none."""
    names = [""] * grid.cells.shape[1]
    if header is None:
        for number, column in enumerate(numeric, 1):
            names[column] = f"y{number}"
        return names
    names = [text_of(cell) for cell in grid.cells[header]]
    last = sum(cell is not None for cell in grid.cells[first]) - 1  # A footer may be wider than the table.
    one_short = grid.cells[header, last] is None and grid.cells[first, last] != ""
    if one_short and dated_by and role(names[dated_by[0]]) not in CALENDAR and all(names[:last]):
        shifted = ["", *names[:-1]]  # R writes no name above its row names
        names = shifted if dated_by == [0] or role(shifted[dated_by[0]]) in CALENDAR else names
    if header > 0 and len({names[column] for column in numeric}) < len(numeric):
        group = ""  # names repeat under group names, as in US: gdp, cpi and UK: gdp, cpi
        for column in numeric:
            group = text_of(grid.cells[header - 1, column]) or group
            names[column] = f"{group}_{names[column]}" if group and names[column] else names[column]
    return names


def fred_codes(grid: Grid, first: int, date_column: int, names: list[str]) -> dict[str, str]:
    """The transformation codes that FRED-QD and FRED-MD give above the data."""
    for cells in grid.cells[:first]:
        if role(cells[date_column]) == "codes":
            return {name: text_of(readings(cell)[0] or cell) for name, cell in zip(names, cells, strict=True)}
    return {}


def check_undated_rows(grid: Grid, dated: list[int], header: int | None, date_column: int, numeric: list[int]) -> None:
    """Make sure that no observation is lost among the rows without a date."""
    start = 0 if header is None else header + 1
    for row in np.setdiff1d(np.arange(start, len(grid.cells)), dated):
        label, cells = text_of(grid.cells[row, date_column]), grid.cells[row, numeric]
        numbers = [text_of(cell) for cell in cells if is_number(cell)]
        inside = dated[0] < row < dated[-1]
        if not numbers:
            repeats_header = header is not None and list(cells) == list(grid.cells[header, numeric])
            if inside and any(map(is_text, cells)) and not repeats_header:
                raise DataError(f"A second table begins in {grid.place(row)}. Keep only one.")
        elif inside or re.fullmatch(r"\W*\d.{,20}|.{,10}\d{4}", label):
            problem = f"{label!r} is not a date" if label else "the date is missing"
            raise DataError(f"In {grid.place(row)}, {problem}. Correct it or remove the {grid.row_word}.")
        elif row > dated[-1] or not label or not all(_is_code(number) for number in numbers):
            named = f" ({label!r})" if label else ""
            warn(f"Left out {grid.place(row)}{named}, which has numbers but no date.", DataWarning)


def _is_code(cell: str) -> bool:
    """Whether this is a small whole number, like the codes and base years above a table."""
    return any(value is not None and value % 1 == 0 and 0 <= value < 3000 for value in readings(cell))
