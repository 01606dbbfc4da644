"""A Parquet file's stored columns, as plain values.

On some damaged files arro3 aborts the interpreter, so this module runs as a script in a process of its own. It imports
nothing of the package, and starts in a few hundredths of a second.
"""

import base64
import decimal
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from arro3.core import ChunkedArray, DataType, Field
from arro3.io import read_ipc_stream, read_parquet

SCHEMA_KEY = b"ARROW:schema"


class Column(NamedTuple):
    """A column's values, and what its type says of their meaning."""

    name: str
    values: Any  # a list, with None where missing
    kind: str  # "timestamp" or "duration", whose values count units; an extension type's name; or ""
    details: dict[str, Any]


def columns(content: bytes, schema: bytes) -> list[Column]:
    """`schema` is the footer's note under `SCHEMA_KEY`, or empty. Raises a ValueError for a damaged file."""
    request = b"".join(schema.split()) + b"\n" + content
    if Path(sys.executable or "").name.lower().startswith("python"):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        done = subprocess.run([sys.executable, "-P", __file__], input=request, capture_output=True, env=environment)
        if done.returncode:
            raise ValueError(done.stdout.decode() or "its columns cannot be decoded")
        answer = done.stdout.decode()
    else:  # Python is embedded in another program.
        answer = _answer(request)
    return [Column(*column) for column in json.loads(answer)]


def _answer(request: bytes) -> str:
    """The columns in JSON.

    The reader is not shown the types that the writer noted: it fails on categories of decimals, and forgets the time
    zone of a column that was stored in finer units.
    """
    schema, _, content = request.partition(b"\n")
    table = read_parquet(io.BytesIO(SCHEMA_KEY.lower().join(content.rsplit(SCHEMA_KEY, 1)))).read_all()
    written = read_ipc_stream(io.BytesIO(base64.b64decode(schema))).schema if schema else table.schema
    types = written if written.names == table.column_names else table.schema
    decoded = [_column(column, types.field(position)) for position, column in enumerate(table.columns)]
    return json.dumps(decoded, default=lambda value: float(value) if isinstance(value, decimal.Decimal) else str(value))


def _column(column: ChunkedArray, field: Field) -> Column:
    if DataType.is_timestamp(column.type):
        details = {"unit": column.type.time_unit, "zone": field.type.tz}
        return Column(field.name, column.cast(DataType.int64()).to_pylist(), "timestamp", details)
    if DataType.is_duration(field.type):
        return Column(field.name, column.to_pylist(), "duration", {"unit": field.type.time_unit})
    kind = field.metadata.get(b"ARROW:extension:name", b"").decode()
    details = json.loads(field.metadata[b"ARROW:extension:metadata"]) if kind.startswith("pandas.") else {}
    values = column.to_pylist()
    return Column(
        field.name, [value and value.hex() for value in values] if kind == "arrow.uuid" else values, kind, details
    )


if __name__ == "__main__":
    try:
        sys.stdout.write(_answer(sys.stdin.buffer.read()))
    except Exception as error:
        sys.stdout.write(ascii(str(error))[1:-1])
        sys.exit(1)
