"""From the bytes of a text file to cells: the encoding and the separator."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from bvarjax.core.errors import DataError
from bvarjax.data.date_labels import recognise
from bvarjax.data.reading.grid import Grid, check_cells
from bvarjax.data.reading.numbers import is_number

_MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|,"
_STRAY = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")


def text_grid(content: bytes, encoding: str | None, separator: str | None) -> Grid:
    """The cells of a delimited or space-aligned text file."""
    text, guessed = _decode(content, encoding)
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\r\n", "\n").replace("\r", "\n")
    if 0 < text.count("\0") < len(text) / 20 and not guessed:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"Line {line} holds a NUL character, which is not text. Remove it, or export the file again.")
    if "\0" in text or re.match(r"\s*(<[!?]|<html|<table|\[?\s*\{|%PDF)", text[:1000], re.IGNORECASE):
        raise DataError("This is not a table in CSV, TSV, Excel, Stata or Parquet format. Export it as one.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    check_cells(text.count("\n"))
    separator = separator or _find_separator(text)
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    else:
        check_cells(text.count(separator))
    rows, numbering, count = [], [1], 0
    lines = _split(io.StringIO(text), separator)
    try:
        for row in lines:
            if lines.line_num > numbering[-1] and _swallowed_data(row, separator):
                raise csv.Error
            rows.append([cell.strip() for cell in row])
            numbering.append(lines.line_num + 1)
            count += len(row)
            check_cells(count)
    except csv.Error:
        raise DataError(f"Line {numbering[-1]} opens a quote that it does not close, or is too long.") from None
    return Grid.from_rows(rows, numbering, row_word="line", separator=separator, guessed_encoding=guessed)


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and content[:200].count(0) > len(content[:200]) / 4:
        marked = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    name = encoding or marked or "utf-8"
    try:
        return content.decode(name), False
    except LookupError:
        raise DataError(f'encoding={encoding!r} is not known. Examples are "utf-8" and "cp1250".') from None
    except UnicodeError:
        if encoding or marked:
            raise DataError(f"The file is not {name} text. Pass its encoding=, or export it again.") from None
    # Where UTF-8 explains most of the accents, only the stray bytes are from a code page.
    mixed = content.decode("utf-8", errors="surrogateescape")
    if 2 * len(_STRAY.findall(mixed)) < len(re.findall("[^\0-\x7f]", mixed)):
        return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), mixed), True
    return content.decode("cp1252", errors="replace"), True


def _split(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _swallowed_data(row: list[str], separator: str) -> bool:
    """Whether a cell that spans lines holds rows of the table, as after a stray quote."""
    later_lines = [line for cell in row for line in cell.split("\n")[1:] if separator in line]
    return separator != " " and any(_is_data(line.split(separator)[0]) for line in later_lines)


def _is_data(cell: str) -> bool:
    return is_number(cell.strip()) or recognise(cell.strip()) is not None


def _find_separator(text: str) -> str:
    """The separator that puts most of the text into cells that are numbers or dates."""
    lines = [line[:1000] for line in text.split("\n") if line.strip()]
    sample = lines[:: len(lines) // 40 + 1]

    def score(separator: str) -> float:
        split = [line.replace("\t", " ") if separator == " " else line for line in sample]
        rows = [next(_split([line], separator)) for line in split]
        return sum(len(cell) + 1 for row in rows if len(row) > 1 for cell in row if _is_data(cell))

    scores = {separator: score(separator) for separator in _SEPARATORS} | {" ": score(" ") / 1.5}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","
