"""Open a file by its content, whatever its extension, and return its cells."""

import dataclasses
import datetime
import gzip
import io
import numbers
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, suggest
from bvarjax.data.reading import grid
from bvarjax.data.reading.grid import Grid, check_cells
from bvarjax.data.reading.text import text_grid

Sheet = str | int | None


def load(path: Path, sheet: Sheet, encoding: str | None, separator: str | None) -> dict[str, Grid]:
    """The file's grids by sheet name: all the visible sheets of a workbook, unless `sheet` picks one."""
    content = _content(path)
    try:
        if content.startswith(b"PK\x03\x04"):
            return _xlsx(content, sheet)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            return _xls(content, sheet)
        if sheet is not None:
            raise DataError("This is not an Excel workbook. Leave out sheet=.")
        if content.startswith(b"PAR1"):
            return {"": _parquet(content)}
        if content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            return {"": _frame_grid(pd.read_stata(io.BytesIO(content), convert_categoricals=False))}
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"The file is damaged or protected ({error}). Export it again.") from error
    return {"": text_grid(content, encoding, separator)}


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise DataError("This is a folder. Name a file in it." if path.is_dir() else "There is no such file.")
        _check_size(path.stat().st_size, grid.MAX_FILE_BYTES, "The file")
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from error
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(grid.MAX_FILE_BYTES + 1)
        except Exception as error:
            raise DataError(f"The compressed file is damaged ({error}). Download it again.") from error
        _check_size(len(content), grid.MAX_FILE_BYTES, "Unpacked, the file")
    return content


def _check_size(size: int, limit: int, subject: str) -> None:
    if size > limit:
        raise DataError(f"{subject} is above the limit of {limit / 1e6:g} MB. Export only the series you need.")


def _chosen(names: list[str], visible: list[str], sheet: Sheet) -> list[str]:
    if sheet is None:
        return visible
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    if str(sheet) not in names:
        raise DataError(f"There is no sheet {sheet!r}. {suggest(sheet, names)}")
    return [str(sheet)]


def _xlsx(content: bytes, sheet: Sheet) -> dict[str, Grid]:
    from openpyxl.reader.excel import ExcelReader

    class CellsOnly(ExcelReader):
        """The document's properties hold no data, and some agencies write dates there that openpyxl refuses."""

        def read_properties(self) -> None: ...
        def read_custom(self) -> None: ...

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        _check_size(unpacked, grid.MAX_UNPACKED_BYTES, "Unpacked, the file")
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise DataError("This archive is not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        reader = CellsOnly(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        reader.read()
        book = reader.wb
        names = [page.title for page in book.worksheets]
        visible = [name for name in names if book[name].sheet_state == "visible"]
        grids = {}
        for name in _chosen(names, visible, sheet):
            book[name].reset_dimensions()  # some writers state them wrongly
            grids[name] = _sheet_grid(book[name].iter_rows(values_only=True), book.epoch.year == 1904)
    return grids


def _xls(content: bytes, sheet: Sheet) -> dict[str, Grid]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    visible = [page.name for page in book.sheets() if page.visibility == 0]
    return {
        name: _sheet_grid((map(value, row) for row in book.sheet_by_name(name).get_rows()), book.datemode == 1)
        for name in _chosen(book.sheet_names(), visible, sheet)
    }


def _parquet(content: bytes) -> Grid:
    """The table as pandas restores it, with its index as the first columns unless that only counts the rows."""
    from pyarrow import parquet

    about = parquet.read_metadata(io.BytesIO(content))
    check_cells(about.num_rows * about.num_columns)
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    _check_size(unpacked, grid.MAX_UNPACKED_BYTES, "Unpacked, the file")
    frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    attrs, index = frame.attrs, frame.index
    if not isinstance(index, pd.RangeIndex) or index.name or index.start > 1:
        frame.columns = frame.columns if frame.columns.nlevels > 1 else frame.columns.astype(object)
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    return dataclasses.replace(_frame_grid(frame), attrs=attrs)


def _frame_grid(frame: pd.DataFrame) -> Grid:
    check_cells(frame.size)
    names = ["_".join(map(str, name)).strip("_") if isinstance(name, tuple) else str(name) for name in frame]
    rows = ([_cell(value) for value in row] for row in frame.itertuples(index=False, name=None))
    return Grid.from_rows([names, *rows], range(len(frame) + 1))


def _sheet_grid(rows: Iterable[Iterable[Any]], from_1904: bool) -> Grid:
    cells, count = [], 0
    for row in rows:
        values = ["" if value is None else _cell(value) for value in row]
        count += len(values)
        check_cells(count)
        while values and values[-1] == "":
            values.pop()
        cells.append(values)
    while cells and not cells[-1]:
        cells.pop()
    result = Grid.from_rows(cells, from_1904=from_1904)
    result.cells[np.equal(result.cells, None)] = ""  # type: ignore[call-overload]
    return result


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "NA"
    if isinstance(value, numbers.Number | np.bool_):
        return float(value)  # type: ignore[arg-type]
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    return value if isinstance(value, pd.Period) else str(value)
