"""Reading from the middle of a row group, where pyarrow can only start at its beginning.

A column of a row group is an optional dictionary page and then data pages, each after a header
that gives its size and its number of values. To start at a later page, pyarrow is shown the file
with the earlier data pages cut out, and decodes the rest as usual.
"""

import io
from bisect import bisect_right
from dataclasses import dataclass

from service.engine.base.deadline import checkpoint
from service.sources import thrift
from service.sources.place import OpenFile

_USUAL_HEADER_BYTES = 2**10
_WINDOW_BYTES = 2**23
"""Read at once for a long header, or where small pages would cost a request each."""


@dataclass(frozen=True)
class Pages:
    """The data pages of a column that is not nested, in one row group."""

    offsets: list[int]
    """Of each, and then of the last one's end."""
    first_rows: list[int]

    @classmethod
    def of(cls, file: OpenFile, chunk: thrift.Chunk) -> "Pages":
        if not 0 <= chunk.start < file.size:
            raise ValueError("a column lies outside the file")
        offsets, first_rows, n_rows = [], [], 0
        offset, window, window_start = chunk.start, b"", chunk.start
        sizes = [_WINDOW_BYTES] if file.remote else [_USUAL_HEADER_BYTES, _WINDOW_BYTES]
        while n_rows < chunk.n_values:
            for size in (*sizes, None):
                try:
                    n_values, after = thrift.page(window, offset - window_start)
                    break
                except IndexError:
                    if size is None:
                        raise
                    checkpoint()
                    window, window_start = file.read(offset, size), offset
            if n_values > 0:
                offsets.append(offset)
                first_rows.append(n_rows)
                n_rows += n_values
            if (offset := window_start + after) > file.size:
                raise ValueError("a page lies outside the file")
        return cls([*offsets, offset], first_rows)

    def view(self, file: OpenFile, start: int, stop: int) -> tuple["View", int]:
        """The file with just the pages of these rows, and how many rows come before them there."""
        first, last = bisect_right(self.first_rows, start) - 1, bisect_right(self.first_rows, stop)
        kept = (self.offsets[0], self.offsets[first], self.offsets[last])
        return View(file, kept), start - self.first_rows[first]


class View(io.RawIOBase):
    """A file as pyarrow takes one. With `kept`, (a, b, c), it is the bytes up to a and b to c."""

    def __init__(self, file: OpenFile, kept: tuple[int, int, int] | None = None) -> None:
        self._file = file
        self._kept = kept or (0, 0, file.size)
        self._at = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at

    def read(self, size: int = -1) -> bytes:
        start, stop = self._at, self._file.size if size < 0 else self._at + size
        a, b, c = self._kept
        ranges = ((start, min(stop, a)), (max(start + b - a, b), min(stop + b - a, c)))
        content = b"".join(self._file.read(low, high - low) for low, high in ranges if low < high)
        self._at += len(content)
        return content
