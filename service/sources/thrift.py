"""Parquet's footers and page headers, which are in Thrift's compact protocol.

pyarrow does not show page headers, and aborts the process when it is asked about a damaged column
entry of a footer (`RowGroupMetaData.column`). The fields' numbers are those of parquet.thrift.
"""

from dataclasses import dataclass
from typing import Any

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _STRUCT = *range(1, 10), 12


@dataclass(frozen=True)
class Chunk:
    """One column of one row group."""

    start: int
    n_values: int
    nulls: int
    bounds: tuple[bytes, bytes]
    """The least and the greatest value as they are encoded; empty if the writer left them out."""


@dataclass(frozen=True)
class RowGroup:
    n_rows: int
    n_bytes: int
    """Uncompressed, but still encoded."""
    chunks: list[Chunk]


def row_groups(footer: bytes) -> list[RowGroup]:
    return [
        RowGroup(group[3], group[2], [_chunk(column[3]) for column in group[1]])
        for group in _struct(footer, 0)[0][4]
    ]


def _chunk(entry: dict[int, Any]) -> Chunk:
    data_start, dictionary_start, known = entry[9], entry.get(11, 0), entry.get(12, {})
    start = dictionary_start if 0 < dictionary_start < data_start else data_start
    return Chunk(start, entry[5], known.get(3, 0), (known.get(6, b""), known.get(5, b"")))


def page(content: bytes, at: int) -> tuple[int, int]:
    """A page's number of values, 0 unless it is a data page, and where the next one starts.

    `IndexError` says that the content ends within the header.
    """
    header, after = _struct(content, at)
    data = header.get(5) or header.get(8)
    if header[3] < 0:
        raise ValueError("a page has a negative size")
    return data[1] if data else 0, after + header[3]


def _varint(content: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        byte, at = content[at], at + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
    raise ValueError("a number has no end")


def _struct(content: bytes, at: int) -> tuple[dict[int, Any], int]:
    """Its fields by number, but for booleans, and where it ends."""
    fields: dict[int, Any] = {}
    number = 0
    while head := content[at]:
        kind, step = head & 0x0F, head >> 4
        number, at = (number + step, at + 1) if step else _value(content, at + 1, _I16)
        if kind not in (_TRUE, _FALSE):
            fields[number], at = _value(content, at, kind)
    return fields, at + 1


def _value(content: bytes, at: int, kind: int) -> tuple[Any, int]:
    if _I16 <= kind <= _I64:
        zigzag, at = _varint(content, at)
        return (zigzag >> 1) ^ -(zigzag & 1), at
    if kind == _STRUCT:
        return _struct(content, at)
    if kind == _LIST:
        count, kind = divmod(content[at], 16)
        count, at = (count, at + 1) if count < 15 else _varint(content, at + 1)
        items = []
        for _ in range(min(count, len(content))):
            item, at = _value(content, at, kind)
            items.append(item)
        return items, at
    if kind == _BINARY:
        length, at = _varint(content, at)
    elif kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        length = 8 if kind == _DOUBLE else 1
    else:
        raise ValueError("a field has an unknown type")
    return content[at : at + length], at + length
