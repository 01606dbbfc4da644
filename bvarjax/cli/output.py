"""Writing results, so that users' text stays text in file names and spreadsheets."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bvarjax.results.files import replacing
from bvarjax.results.report import Report

FORMATS = ("png", "pdf", "svg", "eps")

_LONGEST_TITLE = 80
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")


class FileNames:
    """Hands out names that are valid on every system, and distinct where case does not count."""

    def __init__(self, *reserved: str) -> None:
        self._taken = set(reserved)

    def claim(self, text: str, longest: int = 50) -> str:
        """A name like `text` that has not been given out."""
        stem = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", text)).lstrip("-")
        stem = _shortened(stem, longest) or "_"
        stem += "_" if _DEVICES.fullmatch(stem) else ""
        name, count = stem, 1
        while name.casefold() in self._taken:
            count += 1
            name = f"{stem}-{count}"
        self._taken.add(name.casefold())
        return name


def _shortened(stem: str, longest: int) -> str:
    """At most `longest` characters, ending with a whole word if it has several."""
    return stem if len(stem) <= longest else stem[: longest + 1].rpartition("_")[0] or stem[:longest]


def tables(result: Any, options: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """A result's tables by title. A lone table has no title."""
    if _offers(result, "to_frame"):
        return {"": result.to_frame(**options)}
    if isinstance(result, Report):
        return {"": pd.DataFrame({"value": result.facts}), **result.tables}
    if isinstance(result, xr.DataArray):
        result = result.to_series() if result.ndim else pd.Series([result.item()], name=result.name)
    if isinstance(result, xr.Dataset):
        result = result.to_dataframe()
    return {} if isinstance(result, Figure) else {"": pd.DataFrame(result)}


@contextlib.contextmanager
def figure(result: Any, options: Mapping[str, Any]) -> Iterator[Figure | None]:
    """The result's figure, if it has one, which is closed afterwards."""
    drawn = result.plot(**options) if _offers(result, "plot") else result if isinstance(result, Figure) else None
    try:
        yield drawn
    finally:
        if drawn is not None:
            plt.close(drawn)


def write_tables(titled: Mapping[str, pd.DataFrame], folder: Path, stem: str) -> None:
    """Write STEM.csv and STEM-TITLE.csv."""
    names = FileNames()
    for title, table in titled.items():
        write_csv(
            table, folder / (f"{stem}-{names.claim(title.lower(), _LONGEST_TITLE)}.csv" if title else f"{stem}.csv")
        )


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which no text is a formula to a spreadsheet."""
    table = table.rename(index=_inert, columns=_inert)
    table = table.apply(lambda column: column.map(_inert) if column.dtype.kind == "O" else column)
    table = table.rename_axis(index=[*map(_inert, table.index.names)], columns=[*map(_inert, table.columns.names)])
    text = table.to_csv(lineterminator="\r\n")
    write_text(text if text.isascii() else "\ufeff" + text, path)  # Excel reads UTF-8 only after this mark


def write_text(text: str, path: Path) -> None:
    """Write UTF-8 text."""
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def write_figures(result: Any, options: Mapping[str, Any], stem: Path, formats: Sequence[str]) -> None:
    """Write the result's figure, if it has one, in each format."""
    if not formats:
        return
    with figure(result, options) as drawn:
        if drawn is not None:
            for extension in formats:
                with replacing(f"{stem}.{extension}") as temporary:
                    drawn.savefig(temporary, format=extension, dpi=150)


def _offers(result: Any, method: str) -> bool:
    """Whether this is one of the package's own results, such as `Draws`, and has that method."""
    return type(result).__module__.startswith("bvarjax.") and hasattr(result, method)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
