"""Bring a file of vintages to one layout: dates down the rows, and a column for each series and vintage."""

import bisect
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, suggest
from bvarjax.data.date_labels import recognise
from bvarjax.data.dates import parse_dates
from bvarjax.data.reading.date_search import HEADER_ROWS
from bvarjax.data.reading.grid import Grid, Options, is_blank, text_of
from bvarjax.data.reading.names import role
from bvarjax.data.reading.numbers import is_number, is_text


def by_column(grid: Grid, options: Options) -> tuple[Grid, Options, bool]:
    """The grid with vintages across its columns, the options that read it, and whether it was a long table."""
    rebuilt = dataclasses.replace(options, header=1, date_column=["date"], name_column=None)
    for row, cells in enumerate(grid.cells[:HEADER_ROWS]):
        roles = [role(cell) for cell in cells]
        labels = [place for place, cell in enumerate(cells) if place and recognise(cell)]
        if len(labels) > 1 and len(labels) == sum(not is_blank(cell) for cell in cells[1:]) and _heads_dates(grid, row):
            return _on(grid, _triangle(grid, row, labels, options)), rebuilt, False
        if "vintage" in roles and len(grid.cells) > row + 1 and recognise(grid.cells[row + 1, roles.index("vintage")]):
            return _on(grid, _long(grid, row, roles, options)), dataclasses.replace(rebuilt, columns=None), True
    return grid, options, False


def _on(grid: Grid, rows: list[list[Any]]) -> Grid:
    return Grid.from_rows(
        rows, row_word="the rearranged table's row", separator=grid.separator, from_1904=grid.from_1904
    )


def _heads_dates(grid: Grid, row: int) -> bool:
    """Whether this row is the first of a table with dates down its first column."""
    return not recognise(grid.cells[row, 0]) and len(grid.cells) > row + 1 and bool(recognise(grid.cells[row + 1, 0]))


def _publication_dates(cells: list[Any], options: Options) -> list[pd.Period]:
    """A day stays a day, whatever the spacing of the vintages."""
    days = any(getattr(recognise(cell), "kind", "") in ("D", "swappable") for cell in cells)
    distinct = list(dict.fromkeys(cells))
    dates = dict(
        zip(distinct, parse_dates(distinct, frequency="D" if days else None, dayfirst=options.dayfirst), strict=True)
    )
    return [dates[cell] for cell in cells]


def _triangle(grid: Grid, header: int, columns: list[int], options: Options) -> list[list[Any]]:
    """A table with dates along both sides. The vintages are those that never precede their values."""
    rows = [row for row in range(header + 1, len(grid.cells)) if recognise(grid.cells[row, 0])]
    across, down, cells = (
        list(grid.cells[header, columns]),
        list(grid.cells[rows, 0]),
        grid.cells[np.ix_(rows, columns)],
    )
    present = np.array([[is_number(cell) for cell in line] for line in cells])

    def fits(vintages: list[Any], dates: list[Any], present: np.ndarray) -> bool:
        ends = pd.PeriodIndex(_publication_dates(vintages, options)).end_time.to_numpy()
        starts = pd.PeriodIndex(_publication_dates(dates, options)).start_time.to_numpy()
        return not (present & (starts[:, None] > ends)).any()

    if role(grid.cells[header, 0]) == "vintage" or not fits(across, down, present) and fits(down, across, present.T):
        across, down, cells = down, across, cells.T
    names = [f"_{date}" for date in _publication_dates(across, options)]
    return [["date", *names], *([date, *line] for date, line in zip(down, cells, strict=True))]


def _long(grid: Grid, header: int, roles: list[str | None], options: Options) -> list[list[Any]]:
    """A row for each value, with the day from which it held, and perhaps the last on which it did."""
    names, start = [text_of(cell) for cell in grid.cells[header]], roles.index("vintage")
    body = grid.cells[header + 1 :]
    body = body[
        [bool(recognise(cell)) or any(map(is_number, row)) for cell, row in zip(body[:, start], body, strict=True)]
    ]
    end = roles.index("expiry") if "expiry" in roles else None
    rest = [place for place, name in enumerate(names) if name and place not in (start, end) and roles[place] != "flag"]

    def called(wanted: list[str], argument: str) -> list[int]:
        for name in set(wanted) - set(names):
            raise DataError(f"{argument}={name!r} is not among the column names. {suggest(name, names)}")
        return [names.index(name) for name in wanted]

    dated = [place for place in rest if all(map(recognise, body[:, place]))]
    dated = [place for place in dated if roles[place]] or [place for place in dated if is_text(body[0, place])]
    if len(dated := called(options.date_column or [], "date_column") or dated) != 1:
        raise DataError("Beside the vintages there must be one column of dates. Name it as date_column=.")
    values = [place for place in rest if place not in dated and any(map(is_number, body[:, place]))]
    values = [place for place in values if roles[place] == "value"] or values
    texts = [place for place in rest if place not in dated + values and all(map(is_text, body[:, place]))]
    keys = called(options.name_column or [], "name_column") or _telling(texts, body)
    published = _publication_dates(list(body[:, start]), options)
    # A value that still holds has no last day, or one in the year 9999.
    ends = [] if end is None else [cell for cell in body[:, end] if recognise(cell)]
    expiry = dict(zip(ends, _publication_dates([*ends, *body[:, start]], options), strict=False))
    last = [None if end is None else expiry.get(row[end]) for row in body]

    found: dict[str, list[tuple[pd.Period, Any, Any, pd.Period | None]]] = {}
    for row, since, until in zip(body, published, last, strict=True):
        for place in (place for place in values if place not in keys):
            parts = [*(text_of(row[key]) for key in keys), *[names[place]] * (len(values) > 1 or not keys)]
            found.setdefault("_".join(parts), []).append((since, row[dated[0]], row[place], until))
    for name in set(options.columns or ()) - found.keys():
        raise DataError(f"There is no series {name!r}. {suggest(name, found)}")
    columns: dict[str, dict[Any, Any]] = {}
    for name in options.columns or found:
        columns |= _columns(name, found[name], spans=end is not None)
    dates = list(dict.fromkeys(date for column in columns.values() for date in column))
    return [["date", *columns], *([date, *(column.get(date, "") for column in columns.values())] for date in dates)]


def _telling(texts: list[int], body: np.ndarray) -> list[int]:
    """The columns of text that name the series: the first that tell them apart, or the first of all."""
    kept: list[int] = []
    for place in texts:
        if len({*map(tuple, body[:, [*kept, place]])}) > len({*map(tuple, body[:, kept])}):
            kept.append(place)
    return kept or texts[:1]


def _columns(name: str, rows: list[tuple[pd.Period, Any, Any, pd.Period | None]], spans: bool) -> dict[str, dict]:
    """One series' cells by vintage and date. With `spans`, a value stands in each vintage until it expires."""
    vintages = sorted({since for since, _, _, _ in rows})
    columns: dict[pd.Period, dict[Any, Any]] = {vintage: {} for vintage in vintages}
    for since, date, cell, until in sorted(rows, key=lambda row: row[0]):
        if not spans and date in columns[since]:
            raise DataError(f"{name!r} has two values for {text_of(date)} in the vintage of {since}. Keep one.")
        first = bisect.bisect_left(vintages, since)
        stop = len(vintages) if until is None else bisect.bisect_right(vintages, until.asfreq(since.freq))
        for vintage in vintages[first : stop if spans else first + 1]:
            columns[vintage][date] = cell
    return {f"{name}_{vintage}": cells for vintage, cells in columns.items()}
