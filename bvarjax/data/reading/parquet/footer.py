"""What a Parquet file says about itself, which arro3 does not expose: its size is checked before it is unpacked.

The footer is the struct FileMetaData of the format's parquet.thrift, in Thrift's compact protocol.
"""

import io
from typing import Any, NamedTuple

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _, _STRUCT = range(1, 13)


class Footer(NamedTuple):
    """The size of the table, and what its writer noted by key."""

    rows: int
    columns: int
    unpacked_bytes: int
    notes: dict[bytes, bytes]

    @classmethod
    def of(cls, content: bytes) -> "Footer":
        """Raises a ValueError if the file has no whole footer."""
        length = int.from_bytes(content[-8:-4], "little")
        if not content.endswith(b"PAR1") or length > len(content) - 12:
            raise ValueError("it does not end in a Parquet footer")
        fields = _Thrift(content[-8 - length : -8]).struct()
        schema, rows, row_groups, notes = fields[2], fields[3], fields[4], fields.get(5, [])
        columns = sum(not element.get(5) for element in schema[1:])  # Those without children hold the values.
        return cls(rows, columns, sum(group[2] for group in row_groups), {note[1]: note.get(2, b"") for note in notes})


class _Thrift:
    """Decodes values in the order in which they were written."""

    def __init__(self, content: bytes) -> None:
        self.stream = io.BytesIO(content)

    def struct(self) -> dict[int, Any]:
        """The fields by their numbers."""
        fields, number = {}, 0
        while header := self.take(1)[0]:
            step, kind = divmod(header, 16)
            number = number + step if step else self.value(_I16)
            fields[number] = kind == _TRUE if kind in (_TRUE, _FALSE) else self.value(kind)
        return fields

    def value(self, kind: int) -> Any:
        if kind in (_I16, _I32, _I64):
            half, negative = divmod(self.unsigned(), 2)
            return ~half if negative else half
        if kind in (_LIST, _SET):
            count, of_items = divmod(self.take(1)[0], 16)
            return [self.value(of_items) for _ in range(count if count < 15 else self.unsigned())]
        if kind == _STRUCT:
            return self.struct()
        if kind == _BINARY:
            return self.take(self.unsigned())
        if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
            return self.take(8 if kind == _DOUBLE else 1)
        raise ValueError("its footer holds a value of no known kind")

    def unsigned(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            more, bits = divmod(self.take(1)[0], 128)
            number |= bits << shift
            if not more:
                return number
        raise ValueError("its footer holds a number without end")

    def take(self, count: int) -> bytes:
        taken = self.stream.read(count)
        if len(taken) < count:
            raise ValueError("its footer is cut short")
        return taken
