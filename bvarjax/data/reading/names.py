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
    "codes": r"transform(ation)?( codes?)?|t ?codes?",
}
_PATTERN = re.compile("|".join(f"(?P<{role}>{pattern})" for role, pattern in _ROLES.items()))
CALENDAR = ("year", "quarter", "month", "day", "date")


def role(name: Any) -> str | None:
    """What a column or row with this name holds, if the name tells."""
    match = _PATTERN.fullmatch(" ".join(re.findall(r"[^\W_]+", fold(text_of(name)))))
    return match.lastgroup if match else None
