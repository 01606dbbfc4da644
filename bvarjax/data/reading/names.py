"""The column names that say what a column is for."""

import re
from typing import Any

from bvarjax.data.date_labels import fold
from bvarjax.data.reading.grid import text_of

_ROLES = {
    "year": r"years?|yr|yyyy|jahr|annee|ano|anno|jaar",
    "quarter": r"quarters?|qtr|quartal|trimestre|kwartaal",
    "month": r"months?|monat|mois|mes|mese|maand",
    "day": r"day|tag|jour|dia",
    "date": r"(obs|observation|sas|ref|cal)? ?(dates?|time|periode?|time ?period)|datum|fecha|zeit(raum)?"
    r"|week|datetime|timestamp|year ?(q|qtr|quarter|mon|month)|yyyy ?(q|mm|mmdd)|[qm]date",
    "identifier": r"cdid|(series )?(id|code|key)|mnemonic|ticker|variable",
    "value": r"(obs )?values?|wert|valeur|valor",
    "flag": r"(.* )?(flags?|flag codes|status|comments?|footnotes?|footnote codes|remarks?)"
    r"|notes?|obs (conf|com|pre break)",
    "vintage": r"vintages?( date)?|real ?time start( date)?|(release|publication|pub) date"
    r"|published|edition|as ?of( date)?",
    "expiry": r"real ?time end( date)?",
    "codes": r"transform(ation)?( codes?)?|t ?codes?",
}
_PATTERN = re.compile("|".join(f"(?P<{role}>{pattern})" for role, pattern in _ROLES.items()))
_ATTRIBUTES = re.compile(
    r"(units?|uom|scal(e|ar)|power ?code|reference period|base (per|period|year))( (id|code|mult|multiplier|factor))?"
    r"|decimals?|coordinate|precision|dimension|einheit|unite|sources?|quelle|notes?|freq(uency)?|seasonal adjustment"
    r"|(series|data) (type|start|end)|(last |next )?(updated?|released?)( date)?"
)
_YEAR_SUMS = re.compile(r"(annual|year(ly)?)( (average|avg|total))?|total|average|avg|mean|(half|h) ?[12]|q[1-4]")
CALENDAR = ("year", "quarter", "month", "day", "date")


def role(name: Any) -> str | None:
    """What a column or row with this name holds, if the name tells."""
    match = _PATTERN.fullmatch(_words(name))
    return match.lastgroup if match else None


def describes_series(name: Any) -> bool:
    """Whether a row or column with this name says something about a series, such as its unit."""
    return bool(_ATTRIBUTES.fullmatch(_words(name)))


def sums_year(name: Any) -> bool:
    """Whether a column with this name, beside those of months or quarters, follows from them."""
    return bool(_YEAR_SUMS.fullmatch(_words(name)))


def _words(name: Any) -> str:
    return " ".join(re.findall(r"[^\W_]+", fold(text_of(name))))
