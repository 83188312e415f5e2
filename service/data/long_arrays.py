"""Taking long arrays of numbers or records out of a JSON text, to read them a piece at a time.

One call of a parser holds the interpreter lock, and its tape takes several times the text's size.
Pieces that fit the processor's cache are quicker, and let other threads answer between them.
"""

import secrets
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import simdjson

from service.data.columns import Source, Unusable, all_exact, of_list
from service.data.long_records import FIRST_RECORD, Records
from service.data.shapes import Ready
from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked, checkpoint
from service.engine.base.limits import Limits
from service.engine.base.threads import map_threads, thread_count
from service.engine.frame.table import Numeric

LONG_BYTES = 2**16
PIECE_BYTES = 2**18
_MOST_ARRAYS = 20_000
_MOST_THREADS = 8
_OBJECT_BYTES = 200


class NotStrict(Exception):
    """The quick parser cannot vouch for this text."""


def exact_doubles(array: Any) -> FloatArray | None:
    """A flat simdjson array, if it holds only numbers that doubles keep."""
    try:
        values = np.frombuffer(array.as_buffer(of_type="d"))
    except (TypeError, ValueError):
        return None
    return values if all_exact(values) else None


class LongArrays:
    """`rest` is the text with a string in place of each array.

    Brackets inside a string are mistaken for an array. Then `rest` is not valid, or the stand-in
    is never asked for and stays in `unread`; either way the text has to be parsed whole.
    """

    def __init__(self, content: bytes, limits: Limits) -> None:
        self.content = content
        self.limits = limits
        self.unread: dict[str, tuple[int, int]] = {}
        self._records: dict[int, Records] = {}
        self._parser = simdjson.Parser()
        self._n_values = 0
        parts: list[bytes | memoryview] = []
        done = 0
        for start, end in self._spans():
            stand_in = f"array {secrets.token_hex(16)}"
            self.unread[stand_in] = (start + 1, end)
            parts += [memoryview(content)[done:start], f'"{stand_in}"'.encode()]
            done = end + 1
        self.rest = b"".join([*parts, memoryview(content)[done:]]) if parts else content

    def _spans(self) -> Iterator[tuple[int, int]]:
        content, after = self.content, 0
        for _ in range(_MOST_ARRAYS):
            end = content.find(b"]", after)
            if end < 0:
                return
            start = content.rfind(b"[", after, end) if end - after > LONG_BYTES else -1
            if start >= 0 and end - start > LONG_BYTES and self._is_plain(start, end):
                yield start, end
            after = end + 1

    def _is_plain(self, start: int, end: int) -> bool:
        if first := FIRST_RECORD.match(self.content, start):
            if records := Records.at(self.content, first.end(), end):
                self._records[start + 1] = records
            return records is not None
        return all(self.content.find(sign, start, end) < 0 for sign in b'"{')

    def read_records(self, stand_in: str) -> dict[str, Ready]:
        """The columns of an array of records."""
        records = self._records.get(self.unread[stand_in][0])
        if records is None:
            raise NotStrict
        runs: list[list[Any]] = [[] for _ in records.names]
        pieces, n_rows = records.pieces(), 0
        while some := list(islice(pieces, 2 * min(thread_count(), _MOST_THREADS))):
            for size, columns in map_threads(partial(_columns, records), some):
                n_rows += size
                for own, cells in zip(runs, columns, strict=True):
                    own.append(cells)
                    self._claim(size * (_OBJECT_BYTES // 16 if isinstance(cells, list) else 1))
        del self.unread[stand_in]
        named = zip(records.names, runs, strict=True)
        return {name: Ready(self._joined(own), n_rows) for name, own in checked(named)}

    def _joined(self, runs: list[Any]) -> Source:
        if all(isinstance(run, tuple) for run in runs):
            return Numeric(np.concatenate([values for values, _ in runs]))
        # Beside other cells, it matters whether a number was written as an integer.
        lists = (run if isinstance(run, list) else self._parse(run[1]).as_list() for run in runs)
        source = of_list(list(chain.from_iterable(lists)))
        if isinstance(source, Unusable):
            raise NotStrict
        return source

    def read(self, stand_in: str) -> Ready:
        if self.unread[stand_in][0] in self._records:
            raise NotStrict
        span = self.unread.pop(stand_in)
        parts = []
        for piece in self._pieces(*span):
            source = self._source(piece)
            if not isinstance(source, Numeric):
                return self._read_objects(span)
            parts.append(source.values)
            self._claim(len(source.values))
        values = np.concatenate(parts)
        return Ready(Numeric(values), len(values))

    def _source(self, piece: bytes) -> Source:
        array = self._parse(piece)
        values = exact_doubles(array)
        return of_list(array.as_list()) if values is None else Numeric(values)

    def _read_objects(self, span: tuple[int, int]) -> Ready:
        cells: list[Any] = []
        for piece in self._pieces(*span):
            cells += self._parse(piece).as_list()
            self.limits.require_memory(
                len(self.content) + _OBJECT_BYTES * len(cells), "Parsing this JSON"
            )
        return Ready(of_list(cells), len(cells))

    def _claim(self, n_values: int) -> None:
        self._n_values += n_values
        self.limits.require_memory(len(self.content) + 16 * self._n_values, "Parsing this JSON")

    def _pieces(self, start: int, end: int) -> Iterator[bytes]:
        while start <= end:
            checkpoint()
            cut = self.content.find(b",", start + PIECE_BYTES, end)
            cut = end if cut < 0 else cut
            yield b"".join((b"[", memoryview(self.content)[start:cut], b"]"))
            start = cut + 1

    def _parse(self, piece: bytes) -> Any:
        try:
            # There is no string here that this could change.
            array: Any = self._parser.parse(
                piece.replace(b"NaN", b"null") if b"N" in piece else piece
            )
        except (ValueError, RuntimeError):
            raise NotStrict from None
        if not len(array):
            raise NotStrict
        return array


def _columns(records: Records, piece: tuple[int, int]) -> tuple[int, list[Any]]:
    """The number of rows, and for each key a list of cells, or else doubles with their text."""
    if (found := records.arrays(piece)) is None:
        raise NotStrict
    n_rows, texts = found
    parser = simdjson.Parser()

    def cells(text: bytes) -> Any:
        try:
            array: Any = parser.parse(text)
        except (ValueError, RuntimeError):
            raise NotStrict from None
        if len(array) != n_rows:
            raise NotStrict
        values = exact_doubles(array)
        return array.as_list() if values is None else (values, text)

    return n_rows, list(map(cells, texts))
