"""What one date label says by itself. What needs its neighbours is settled in `dates`."""

import datetime
import functools
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

FIRST_YEAR, LAST_YEAR = 1200, 2300
FIRST_SERIAL, LAST_SERIAL = 1200, 80000  # Excel's day numbers, 1903 to 2119


class Label(NamedTuple):
    """A date label taken apart. A year below 100 has no century yet.

    ============  ==================================  =========================
    kind          first, second                       example
    ============  ==================================  =========================
    ``Y``                                             1974
    ``Q``         quarter                             1974Q1
    ``M``         month                               1974M01
    ``W``         ISO week                            1974-W01
    ``D``         month, day                          1974-01-31
    ``numbered``  quarter or month                    1974:1
    ``swappable`` month and day, in either order      3/1/1959
    ``number``    (only the text is known)            1974.25, 197401, 27030
    ============  ==================================  =========================
    """

    text: str
    kind: str
    year: int = 0
    first: int = 1
    second: int = 1


# English, German, French, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTH_WORDS = (
    "jan january januar janner janv janvier ene enero gen gennaio januari janeiro",
    "feb february februar fev fevr fevrier febrero febbraio februari fevereiro",
    "mar march marz maerz mrz mars marzo mrt maart marco",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio mei maio",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august aout ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember decembre dic diciembre dicembre dezembro",
)
MONTHS = {word: month for month, words in enumerate(_MONTH_WORDS, 1) for word in words.split()}
ROMAN_QUARTERS = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_MARKERS = {
    **dict.fromkeys(["q", "qtr", "quarter", "quartal", "vj", "t", "trim", "trimestre", "k"], "q"),
    "m": "m",
    "w": "w",
}
_FILLER = re.compile(r"st|nd|rd|th|er|of|de|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?")
_TIME_OF_DAY = re.compile(r"(?<=\d)[ t]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_FOOTNOTE = re.compile(r"\s*(\*+|[(\[][a-z]{1,2}[)\]]|\[yr\d{4}\]| [pre])$")
_YEAR_MARK = re.compile(r"(?<=^\d{4})[ -]?(y|a1?)$")  # 1974y, 1974A1
_PUNCTUATED = re.compile(r"[a-z0-9][a-z0-9 \-/.:,_']*")

# Tokens: y four digits, n one or two, b a month's name, r a Roman numeral, and the markers q, m and w.
# Each shape gives the kind, then the places of the year and of the other fields among the tokens.
_SHAPES: dict[str, tuple[Any, ...]] = {
    "y": ("Y", 0),
    "yqn": ("Q", 0, 2),
    "ynq": ("Q", 0, 1),
    "qny": ("Q", 2, 1),
    "nqy": ("Q", 2, 0),
    "qnn": ("Q", 2, 1),
    "nqn": ("Q", 0, 2),
    "yr": ("Q", 0, 1),
    "ry": ("Q", 1, 0),
    "yqr": ("Q", 0, 2),
    "ymn": ("M", 0, 2),
    "mny": ("M", 2, 1),
    "yb": ("M", 0, 1),
    "by": ("M", 1, 0),
    "bn": ("M", 1, 0),
    "ywn": ("W", 0, 2),
    "ynn": ("D", 0, 1, 2),
    "ybn": ("D", 0, 1, 2),
    "nby": ("D", 2, 1, 0),
    "nbn": ("D", 2, 1, 0),
    "bny": ("D", 2, 0, 1),
    "bnn": ("D", 2, 0, 1),
    "yn": ("numbered", 0, 1),
    "ny": ("numbered", 1, 0),
    "nny": ("swappable", 2, 0, 1),
    "nnn": ("swappable", 2, 0, 1),
}
_LARGEST_FIRST = {"Y": 1, "Q": 4, "M": 12, "W": 53, "D": 12, "numbered": 12, "swappable": 99}


def fold(text: str) -> str:
    """Lower case, without accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower()))


def recognise(value: object) -> Label | None:
    """The label that `value` is, or None if it cannot be a date."""
    if isinstance(value, str):
        return _recognise_text(value) if len(value) < 50 else None
    if not pd.api.types.is_scalar(value) or pd.isna(value):
        return None
    if isinstance(value, pd.Period):
        return Label(str(value), "D", value.year, value.month, value.day)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.date):
        return Label(str(value).removesuffix(" 00:00:00"), "D", value.year, value.month, value.day)
    return recognise(str(value))


@functools.lru_cache(maxsize=1 << 16)
def _recognise_text(original: str) -> Label | None:
    original = original.strip()
    text = re.sub("[\u2010-\u2015\u2212]", "-", fold(original)).lstrip("'")
    if re.fullmatch(r"[0-9]{4,8}([.,][0-9]+)?", text):
        return _recognise_number(text.replace(",", "."))
    text = re.sub(r"^\d{4}-\d\d-\d\d/(?=\d{4}-)", "", text)  # pandas writes a week as first/last day
    text = _YEAR_MARK.sub("", _FOOTNOTE.sub("", _TIME_OF_DAY.sub("", text)))
    if not _PUNCTUATED.fullmatch(text):
        return None
    words = [word for word in re.findall(r"[0-9]+|[a-z]+", text) if not _FILLER.fullmatch(word)]
    shape = "".join(map(_token, words))
    if shape not in _SHAPES or (set(shape) <= {"y", "n"} and "," in text):
        return None
    kind, *places = _SHAPES[shape]
    if shape == "nqn" and len(words[0]) == 1:  # 1Q74, not 74Q1
        places = places[::-1]
    numbers = [MONTHS.get(word) or ROMAN_QUARTERS.get(word) or word for word in words]
    label = Label(original, kind, *(int(numbers[place]) for place in places))
    digits = len(words[places[0]])
    year_is_valid = digits == 2 or FIRST_YEAR <= label.year <= LAST_YEAR
    return label if year_is_valid and 1 <= label.first <= _LARGEST_FIRST[label.kind] else None


def _token(word: str) -> str:
    if word.isdigit():
        return {1: "n", 2: "n", 4: "y"}.get(len(word), "?")
    return "b" if word in MONTHS else "r" if word in ROMAN_QUARTERS else _MARKERS.get(word, "?")


def _recognise_number(text: str) -> Label | None:
    whole, _, fraction = text.partition(".")
    if len(whole) <= 5:
        return Label(text, "number") if FIRST_SERIAL <= int(whole) <= LAST_SERIAL else None
    year, month = int(whole[:4]), int(whole[4:6])
    if fraction.strip("0") or not (FIRST_YEAR <= year <= LAST_YEAR and 1 <= month <= 12):
        return None
    if len(whole) == 8:
        return Label(whole, "D", year, month, int(whole[6:]))
    return Label(whole, "numbered", year, month) if len(whole) == 6 else None
