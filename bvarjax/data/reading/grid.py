"""A file's cells, the reader's options, and the limits on size."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from bvarjax.core.errors import DataError

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 10_000_000


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read` that say how to understand a grid."""

    columns: list[str] | None
    frequency: str | None
    dayfirst: bool | None
    decimal: str | None
    missing: list[Any]
    zero: list[str]
    header: int | None
    date_column: list[str] | None  # empty for a file without dates
    name_column: list[str] | None
    unit_column: str | None = None


@dataclasses.dataclass(frozen=True)
class Grid:
    """Cells as stripped text, floats or periods. A cell is "" if empty, and None beyond its line's end."""

    cells: np.ndarray
    numbering: Sequence[int]  # each row's line, counted from 1
    row_word: str = "row"
    separator: str | None = None
    guessed_encoding: bool = False
    from_1904: bool = False  # whether a workbook counts days from 1904, and not from 1900
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)  # what pandas saved with a Parquet file

    @classmethod
    def from_rows(cls, rows: list[list[Any]], numbering: Sequence[int] | None = None, **details: Any) -> "Grid":
        width = max(map(len, rows), default=0)
        check_cells(len(rows) * width)
        cells = np.full((len(rows), width), None, dtype=object)
        for position, row in enumerate(rows):
            cells[position, : len(row)] = row
        return cls(cells, numbering or range(1, len(rows) + 1), **details)

    def place(self, row: int) -> str:
        """Where the user finds this row."""
        return f"{self.row_word} {self.numbering[row]}"


def is_blank(cell: Any) -> bool:
    return cell is None or cell == ""


def text_of(cell: Any) -> str:
    """A cell as a name or label, on one line."""
    if isinstance(cell, float):
        return str(cell).removesuffix(".0")
    return "" if cell is None else " ".join(str(cell).split())


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise DataError(f"The table has more than {MAX_CELLS:,} cells. Export only the series you need.")
