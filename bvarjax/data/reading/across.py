"""Turn tables whose dates run across the columns, so that the dates run down."""

import dataclasses
import re
from collections import Counter

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, suggest, warn
from bvarjax.data.reading.date_search import HEADER_ROWS, Dates, dates_in, part_of_year
from bvarjax.data.reading.grid import Grid, Options, is_blank, text_of
from bvarjax.data.reading.long_format import series_names
from bvarjax.data.reading.names import describes_series, sums_year
from bvarjax.data.reading.numbers import is_counter, is_number, is_text


def turn(grid: Grid, down: Dates | None, options: Options) -> Grid | None:
    """The turned grid, or None if the dates already run down."""
    if down is not None and (stacked := _stack_years(grid, down)):
        return stacked
    if down is not None and down.columns[0] == 0 and (down.distinct > 2 or _dates_two_rows(grid, down)):
        return None
    if down is not None and down.distinct == 1:
        down = None  # a date of release, unless there are no others
    for row, cells in enumerate(grid.cells[: HEADER_ROWS if down is None else min(down.labels) + 1]):
        if options.header is not None and grid.numbering[row] < options.header:
            continue
        labels = dates_in(cells, grid, leading=True)
        if len(set(labels.values())) > (1 if down is None else down.distinct):
            return _transpose(grid, row, min(labels), max(labels), options.name_column)
        if down is None and (parts := _parts_of_one_year(grid, row)):
            return _transpose(grid, row, parts[0], parts[-1], options.name_column)
        if down is None and sum(map(is_number, cells)) > max(2, len(cells) / 2):
            break  # the numbers have begun
    return None


def _parts_of_one_year(grid: Grid, row: int) -> list[int]:
    """The columns of the quarters or months that stand below a year in this row."""
    below = grid.cells[row + 1 : row + 2].ravel()
    parts = [column for column, cell in enumerate(below) if is_text(cell) and part_of_year(cell)]
    return parts if len(parts) > 1 and re.fullmatch(r"[12]\d{3}", text_of(grid.cells[row, parts[0]])) else []


def _dates_two_rows(grid: Grid, down: Dates) -> bool:
    """Whether written dates stand in successive rows with numbers beside them, as those of a title do not."""
    rows = [row for row, cell in down.labels.items() if not is_number(cell) and any(map(is_number, grid.cells[row]))]
    return any(row + 1 in rows for row in rows)


def _transpose(grid: Grid, date_row: int, first: int, last: int, name_column: list[str] | None) -> Grid:
    below = grid.cells[date_row + 1 : date_row + 2, first : last + 1].ravel()
    years_over_parts = below.size > 0 and all(is_text(cell) and part_of_year(cell) for cell in below)
    dating = {"year": date_row, "period": date_row + 1} if years_over_parts else {"date": date_row}
    rows = [
        row
        for row in range(date_row + len(dating), len(grid.cells))
        if any(not is_blank(cell) and not is_text(cell) for cell in grid.cells[row, first : last + 1])
    ]
    if not rows:
        raise DataError(f"There are no numbers below the dates in {grid.place(date_row)}.")
    titles = [text_of(cell) for cell in grid.cells[date_row]]
    for name in name_column or []:
        if name not in titles:
            raise DataError(f"name_column={name!r} is not a column. {suggest(name, titles[:first])}")
    after = [column for column in range(last + 1, len(titles)) if all(map(is_text, grid.cells[rows, column]))]
    keys: list[tuple[str, ...]] = []
    for column in map(titles.index, name_column) if name_column else range(first) or after:
        parts = [text_of(cell) for cell in grid.cells[rows, column]]
        commas = titles[column].count(",")  # several keys in one cell
        packed = commas and all(part.count(",") == commas for part in parts)
        keys += list(zip(*(part.split(",") for part in parts), strict=True)) if packed else [tuple(parts)]
    # Words name a series better than a line number does.
    worded = [key for key in keys if not all(map(is_number, key))] or keys
    names = series_names(pd.DataFrame(worded).T) if keys else [f"y{n + 1}" for n in range(len(rows))]
    lines = next((key for key in keys if is_counter(key)), [str(grid.numbering[row]) for row in rows])
    counts = Counter(names)
    names = [name if counts[name] == 1 else f"{name}_{line}" for name, line in zip(names, lines, strict=True)]
    for column in range(first):
        texts = tuple(text_of(cell) for cell in grid.cells[rows, column])
        numbers = any(map(is_number, texts)) and not any(map(is_text, texts))
        if numbers and texts not in worded and not is_counter(texts):
            _left_out(titles[column], column, "date")
    body = grid.cells[[*dating.values(), *rows], first:].T
    cells = np.vstack([np.array([*dating, *names], dtype=object), body])
    numbering = range(first, grid.cells.shape[1] + 1)
    return dataclasses.replace(grid, cells=cells, numbering=numbering, row_word="column")


def _stack_years(grid: Grid, years: Dates) -> Grid | None:
    """One series from a table with a row for each year and a column for each month or quarter."""
    header = min(years.labels) - 1
    if header < 0 or not all(len(text_of(year)) == 4 for year in years.labels.values()):
        return None
    parts = {part_of_year(cell): column for column, cell in enumerate(grid.cells[header])}
    for wanted in ([f"M{n}" for n in range(1, 13)], [f"Q{n}" for n in range(1, 5)]):
        if set(wanted) <= set(parts) and years.distinct == len(years.labels):
            rows, numbering = [["date", "value"]], [grid.numbering[header]]
            for row, year in years.labels.items():
                rows += [[text_of(year) + part, grid.cells[row, parts[part]]] for part in wanted]
                numbering += [grid.numbering[row]] * len(wanted)
            for column, title in enumerate(grid.cells[header]):
                unused = column not in years.columns and part_of_year(title) not in wanted and not sums_year(title)
                if unused and any(map(is_number, grid.cells[list(years.labels), column])):
                    _left_out(text_of(title), column, "month or quarter")
            return dataclasses.replace(grid, cells=np.array(rows, dtype=object), numbering=numbering)
    return None


def _left_out(title: str, column: int, lacking: str) -> None:
    if not describes_series(title):
        warn(f"Left out column {title or column + 1!r}, which has numbers but no {lacking} above it.", DataWarning)
