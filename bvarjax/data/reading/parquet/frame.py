"""A Parquet file's table as pandas would restore it, from the notes that pandas leaves in the footer."""

import ast
import json
import re
import uuid
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.data.reading.parquet import decoding
from bvarjax.data.reading.parquet.footer import Footer


def read_frame(content: bytes, footer: Footer) -> pd.DataFrame:
    """The table, with the levels of a pandas index as its first columns, unless they only count the rows."""
    stored = decoding.columns(content, footer.notes.get(decoding.SCHEMA_KEY, b""))
    about = json.loads(footer.notes.get(b"pandas", b"{}"))
    described = {column.get("field_name", column["name"]): column for column in about.get("columns", [])}
    levels, nested = about.get("index_columns", []), len(about.get("column_indexes", [])) > 1

    def restored(column: decoding.Column) -> tuple[object, pd.Index]:
        notes = described.get(column.name, {})
        name = notes.get("name", column.name)
        if column.name in levels:
            name = re.sub(r"^__index_level_\d+__$", "", str(name or ""))
        elif nested:
            name = ast.literal_eval(name)
        return np.nan if name is None else name, _values(column, (notes.get("metadata") or {}).get("timezone"))

    named = []
    for level in levels:
        if isinstance(level, dict):
            named += _range_level(level, footer.rows)
        else:
            named += [restored(column) for column in stored if column.name == level]
    named += [restored(column) for column in stored if column.name not in levels]
    frame = pd.DataFrame({position: values for position, (_, values) in enumerate(named)})
    return frame.set_axis(pd.Index([name for name, _ in named], dtype=object, tupleize_cols=False), axis=1)


def _range_level(level: dict[str, Any], rows: int) -> list[tuple[object, pd.Index]]:
    """A range, which pandas notes and does not store. Another program may have changed the rows since."""
    values = pd.RangeIndex(level["start"], level["stop"], level["step"])
    return [(level["name"] or "", values)] if len(values) == rows and (level["name"] or values.start > 1) else []


def _values(column: decoding.Column, zone: str | None) -> pd.Index:
    """`zone` is the time zone that pandas noted, which some writers give nowhere else."""
    values, details = column.values, column.details
    match column.kind:
        case "timestamp":
            times, zone = pd.DatetimeIndex(_counts(values).view(f"M8[{details['unit']}]")), zone or details["zone"]
            return times.tz_localize("UTC").tz_convert(zone) if zone else times
        case "duration":
            return pd.TimedeltaIndex(_counts(values).view(f"m8[{details['unit']}]"))
        case "pandas.period":
            return pd.PeriodIndex.from_ordinals(_counts(values), freq=details["freq"])
        case "pandas.interval" if details["subtype"].startswith(("int", "uint", "float", "double")):
            values = [value and pd.Interval(value["left"], value["right"], details["closed"]) for value in values]
        case "arrow.uuid":
            values = [value and uuid.UUID(value) for value in values]
    return pd.Index(np.fromiter(values, object, len(values)), dtype=object)


def _counts(values: list[int | None]) -> np.ndarray:
    return np.array([pd.NaT.value if count is None else count for count in values], np.int64)
