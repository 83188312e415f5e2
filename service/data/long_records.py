"""A long array of JSON records that are all written alike, read without an object for each cell.

Programs write every record with the same keys, order and spacing. The text between the values is
then checked as one string, and each key's values are gathered into an array for the JSON parser.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

_SPACE = rb"[ \t\r\n]*+"
_STRING = rb'"(?:[^"\\]|\\.)*+"'
_FIELD = re.compile(rb"%s(%s):%s(?:%s|[-+.\w]++)" % (_SPACE, _STRING, _SPACE, _STRING))
_COMMA = re.compile(_SPACE + rb",")
_NEXT_RECORD = re.compile(_SPACE.join([b"", rb"\}", b",", rb"\{"]))
_LAST_RECORD = re.compile(_SPACE.join([rb"\}", rb"\]"]))
FIRST_RECORD = re.compile(_SPACE.join([rb"\[", rb"\{"]))
PIECE_BYTES = 2**20
_MOST_KEYS = 1000
"""With more, a piece would hold too few values of each."""


@dataclass(frozen=True)
class Records:
    content: bytes
    names: Sequence[str]
    leads: Sequence[bytes]
    """What stands between each value and the one before it, up to the colon."""
    start: int
    """Of the first value."""
    stop: int
    """Of the last."""

    @classmethod
    def at(cls, content: bytes, place: int, end: int) -> "Records | None":
        """As the first record shows them. Its opening brace is just before `place`.

        The array's closing bracket is at `end`, and there is no bracket in between.
        """
        fields: list[re.Match[bytes]] = []
        while len(fields) < _MOST_KEYS and (field := _FIELD.match(content, place)):
            fields.append(field)
            if not (comma := _COMMA.match(content, field.end())):
                break
            place = comma.end()
        between = fields and _NEXT_RECORD.match(content, fields[-1].end())
        second = between and _FIELD.match(content, between.end())
        if not second or second[1] != fields[0][1]:
            return None
        try:
            names = [json.loads(field[1].decode()) for field in fields]
            "".join(names).encode()
        except ValueError:
            return None
        stop = content.rfind(b"}", second.end(), end)
        if stop < 0 or not _LAST_RECORD.match(content, stop) or len(set(names)) < len(names):
            return None
        leads = [content[a.end() : b.end(1) + 1] for a, b in pairwise([*fields, second])]
        start = fields[0].end(1) + 1
        return cls(content, names, [leads[-1], *leads[:-1]], start, stop)

    def pieces(self) -> Iterator[tuple[int, int]]:
        """Whole records, from the first value of one to the last of another."""
        start, lead = self.start, self.leads[0]
        while (cut := self.content.find(lead, start + PIECE_BYTES, self.stop)) >= 0:
            yield start, cut
            start = cut + len(lead)
        yield start, self.stop

    def arrays(self, piece: tuple[int, int]) -> tuple[int, list[bytes]] | None:
        """The number of records, and each key's values as an array; None if the records differ.

        The text is valid if each array is, and has one item, not nested, for each record. A line
        end follows each comma, so that no string can run on from one value into the next.
        """
        import pyarrow as pa

        start, stop = piece
        text = np.frombuffer(
            bytearray().join([memoryview(self.content)[start:stop], self.leads[0]]), np.uint8
        )
        colons = np.flatnonzero((text[:-1] == ord('"')) & (text[1:] == ord(":")))
        n_rows, odd = divmod(len(colons), len(self.names))
        if odd or len(text) >= 2**31:
            return None
        # Even spans are values, and odd ones the leads that follow them.
        following = [*self.leads[1:], self.leads[0]]
        bounds = np.zeros(2 * len(colons) + 1, np.int32)
        bounds[2::2] = colons + 2
        bounds[1::2] = (bounds[2::2].reshape(n_rows, -1) - list(map(len, following))).ravel()
        if (bounds[1:] <= bounds[:-1]).any():
            return None
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(text)]
        spans = pa.Array.from_buffers(pa.binary(), len(bounds) - 1, buffers)
        places = np.arange(0, len(spans), 2, dtype=np.int32)
        if _joined(spans.take(places + 1)).to_pybytes() != b"".join(following) * n_rows:
            return None
        ends = bounds[1::2].astype(np.intp)
        text[ends], text[ends + 1] = ord(","), ord("\n")
        bounds[1::2] += 2
        taken = (_joined(spans.take(own)) for own in places.reshape(n_rows, -1).T.copy())
        return n_rows, [b"".join((b"[", values[: len(values) - 2], b"]")) for values in taken]


def _joined(array: Any) -> Any:
    _, offsets, data = array.buffers()
    return data[: int(np.frombuffer(offsets, np.int32)[len(array)])]
