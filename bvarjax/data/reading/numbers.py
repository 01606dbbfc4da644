"""From cells to numbers: missing-value marks, flags, signs and the decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from bvarjax.core.errors import DataError

# A cell's value if the decimal mark is a point, and if it is a comma. None where it is then no number.
Readings = tuple[float | None, float | None]

_MISSING = re.compile(
    r"|\.+|-+|:( ?@?[a-z]{1,3})?|x|\[[a-z]\]|\(?(n[./]? ?[ad]\.?)\)?|-?nan|null|none|<na>|nat|missing"
    r"|#(n/a( n/a)?|na|nv|div/0!|value!|wert!|ref!|num!|null!|name\?)"
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf}
_PLAIN = re.compile(r"-?[0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?")
# Eurostat's one-letter flags, without m and n, which would pass "3 m" and "3 bn" as 3.
_FLAG = re.compile(r"( [bcdefprsuz]{1,3}|[epr]| ?[(\[][A-Za-z]{1,2}[)\]]| ?\*+)$")
_UNIT = re.compile(r"^[$€£¥] ?| ?[%$€£¥]$")


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{grouping} '’][0-9]{{3}})+"
    return re.compile(rf"(({whole})([{decimal}][0-9]*)?|[{decimal}][0-9]+)(e[+-]?[0-9]+)?")


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")


def readings(cell: Any) -> Readings:
    """The cell's value under each decimal mark: NaN for a missing-value mark, None for text."""
    if isinstance(cell, float):
        return cell, cell
    if not isinstance(cell, str):
        return (math.nan, math.nan) if cell is None else (None, None)
    if _PLAIN.fullmatch(cell):
        return float(cell), None if "." in cell else float(cell)
    if len(cell) > 60 or re.search("[²³¹⁰-⁹]", cell):  # normalising would turn a footnote into a digit
        return None, None
    text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", cell))
    if _MISSING.fullmatch(text.lower()):
        return math.nan, math.nan
    if text.lower() in _WORDS:
        return _WORDS[text.lower()], _WORDS[text.lower()]
    text, sign = _UNIT.sub("", _FLAG.sub("", text.lstrip("'"))).lower(), 1
    if negative := re.fullmatch(r"-(.+)|(.+)-|\((.+)\)", text):
        text, sign = negative[negative.lastindex or 0], -1
    else:
        text = text.removeprefix("+")
    if text in ("inf", "infinity"):
        return sign * math.inf, sign * math.inf
    text = _UNIT.sub("", text)
    return (
        sign * float(re.sub("[, '’]", "", text)) if _WITH_POINT.fullmatch(text) else None,
        sign * float(re.sub("[. '’]", "", text).replace(",", ".")) if _WITH_COMMA.fullmatch(text) else None,
    )


def is_number(cell: Any) -> bool:
    return any(value is not None and not math.isnan(value) for value in readings(cell))


def is_counter(texts: Sequence[str]) -> bool:
    """Whether these could number rows: distinct whole numbers, of which most follow another."""
    numbers = {int(text) for text in texts if text.isdecimal()}
    return len(numbers) == len(texts) and 2 * sum(number - 1 in numbers for number in numbers) >= len(numbers) - 1


def is_text(cell: Any) -> bool:
    """Whether the cell is neither a number nor a missing-value mark."""
    return readings(cell) == (None, None)


def decimal_mark(cells: Iterable[tuple[Any, Readings]], separator: str | None) -> str:
    """The mark that most cells need. 1,234 alone does not tell, nor does 1.234 between semicolons."""
    votes = {".": 0, ",": 0}
    either: dict[str, list[str]] = {".": [], ",": []}  # cells valid both ways, by the mark in them
    for cell, (point, comma) in cells:
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point is not None and point != comma and not math.isnan(point):
            either["," if "," in cell else "."].append(cell)
    mark, grouping = (",", ".") if votes[","] > votes["."] else (".", ",")
    doubtful = either[grouping] or (either["."] if separator == ";" and not any(votes.values()) else [])
    if votes[mark] < min(len(doubtful), 3):  # one mistyped cell must not turn the rest into thousands
        raise DataError(f'{doubtful[0]!r} could have a decimal or a thousands mark. Pass decimal="." or ",".')
    return mark
