"""A pack as an Excel workbook. Names and periods are text, so none is read as a formula or a date."""

import functools
import io
from pathlib import Path
from typing import Any

import numpy as np
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.drawing.image import Image
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.pagebreak import Break

from bvarjax.results.pack.contents import Pack, Table, decimals

_FONT = functools.partial(Font, name="Calibri", size=11, family=2)
_HEADING, _BOLD, _QUIET = _FONT(bold=True, color="FFFFFF"), _FONT(bold=True), _FONT(color="666666")
_BLUE, _GREY = (PatternFill("solid", fgColor=colour) for colour in ("1F5A96", "EEEEEE"))
_RULE = Border(top=Side("thin", color="BBBBBB"))
_WIDEST, _PIXELS_AN_INCH, _PIXELS_A_ROW = 70, 96, 20


def write(pack: Pack, path: Path) -> None:
    """A sheet for each table, and one for the charts."""
    book = Workbook()
    book.remove(book.active)
    book.properties.title, book.properties.creator = _legal(pack.title), "bvarjax"
    for table in (*pack.forecasts, *pack.differences):
        _table(_sheet(book, table.title), table)
    charts, row = _sheet(book, "Charts"), 1
    for chart in pack.charts:
        _text(charts, row, 1, chart.title).font = _BOLD
        image = Image(io.BytesIO(chart.image))
        image.width, image.height = (round(side * _PIXELS_AN_INCH) for side in chart.inches)
        charts.add_image(image, f"A{row + 1}")
        row += image.height // _PIXELS_A_ROW + 3
        charts.row_breaks.append(Break(row - 1))
    for table in pack.about:
        _table(_sheet(book, table.title), table)
    with path.open("wb") as file:
        book.save(file)


def _sheet(book: Workbook, title: str) -> Any:
    sheet = book.create_sheet(title)
    sheet.sheet_view.showGridLines = False
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    return sheet


def _legal(text: str) -> str:
    return ILLEGAL_CHARACTERS_RE.sub("\ufffd", text).encode(errors="replace").decode()


def _text(sheet: Any, row: int, column: int, text: str) -> Any:
    cell = sheet.cell(row, column, _legal(text) or None)
    if text:
        cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", text.lstrip()[:1] in ("=", "+", "-", "@")
    return cell


def _table(sheet: Any, table: Table) -> None:
    frame, labels, previous = table.frame, table.labels, None
    for column, name in enumerate(frame.columns, 1):
        cell = _text(sheet, 1, column, name)
        cell.font, cell.fill, cell.alignment = _HEADING, _BLUE, Alignment("left" if column <= labels else "right")
        longest = max(map(len, [name, *frame[name]])) if column <= labels else 8
        sheet.column_dimensions[get_column_letter(column)].width = min(longest + 2, _WIDEST)
    for row, (values, digits) in enumerate(zip(frame.itertuples(index=False), decimals(table), strict=True), 2):
        for column, value in enumerate(values, 1):
            if column <= labels:
                cell = _text(sheet, row, column, value)
                cell.alignment = Alignment(vertical="top", wrap_text=len(value) > _WIDEST)
            else:
                cell = sheet.cell(row, column, float(value) if np.isfinite(value) else None)
                cell.number_format = "#,##0" + "." * bool(digits) + "0" * digits
                if table.observed[row - 2, column - 1]:
                    cell.fill = _GREY
            if labels < len(values):
                cell.font = _BOLD if values.statistic == "median" else _QUIET
            if values[0] != previous:
                cell.border = _RULE
        previous = values[0]
    sheet.freeze_panes = sheet.cell(2, labels + 1 if labels < frame.shape[1] else 1).coordinate
    sheet.print_title_rows = "1:1"
    if len(frame):
        sheet.auto_filter.ref = f"A1:{get_column_letter(labels)}{len(frame) + 1}"
    if note := table.note or "Shaded values are data." * bool(table.observed.any()):
        _text(sheet, len(frame) + 3, 1, note).font = _QUIET
