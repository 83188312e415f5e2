"""Where a large file's columns wait on disk, so that reading it holds one of them at a time."""

import os
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from service.data.columns import Held, LazySources, Source
from service.data.content import MOST_PARSING_FACTOR, Content
from service.data.dataset import require_size
from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.frame.table import Numeric

WHOLE_BYTES = 2**23
"""A text up to this size is read in memory, which is quicker."""
SPARE_DISK_BYTES = 2**28
"""Left free for the store."""
_RUN_ROWS = 2**17
_COLUMN_COPIES = 4
"""Of the column in hand: as it is read, as it is typed, and on its way to the disk."""
_DISTINCT_CELL_BYTES = 250
"""A distinct cell as a Python string, with its place in the indexes that type it."""


class NoRoom(Exception):
    """The disk is too full to read the file."""


@dataclass(frozen=True)
class Spill:
    """A file that is only added to. Whoever opened it closes it."""

    descriptor: int
    limits: Limits
    _adding: threading.Lock = field(default_factory=threading.Lock)

    def add(self, content: Any) -> Content:
        """Any bytes-like object, from any thread."""
        left, disk = memoryview(content).cast("B"), os.fstatvfs(self.descriptor)
        if disk.f_bavail * disk.f_frsize > len(left) + SPARE_DISK_BYTES:
            with self._adding, suppress(OSError):
                start = at = os.fstat(self.descriptor).st_size
                while left:
                    written = os.pwrite(self.descriptor, left, at)
                    left, at = left[written:], at + written
                return Content(self.descriptor, start, at)
        raise NoRoom

    def gather(self, pieces: Iterable[bytes]) -> Content:
        """The pieces as one, which stays in memory if it is small."""
        first, size, pieces = [], 0, iter(pieces)
        for piece in pieces:
            first.append(piece)
            if (size := size + len(piece)) > WHOLE_BYTES:
                added = [self.add(one) for one in chain(first, pieces)]
                return replace(added[0], stop=added[-1].stop)
        return Content.of(b"".join(first))

    def keep(self, source: Source, n_rows: int) -> "KeptColumn":
        from service.data.stored import write_column  # loads pyarrow

        if isinstance(source, Numeric) and len(source.values):
            return KeptColumn([self.add(np.ascontiguousarray(source.values))], numbers=True)
        return KeptColumn([self.add(write_column(source, n_rows))], numbers=False)

    def require_size(self, n_rows: int, n_columns: int) -> None:
        """`require_size`, for a table that is never whole in memory."""
        require_size(0, n_columns, self.limits)
        require_size(n_rows, _COLUMN_COPIES, self.limits)
        most = max(MOST_PARSING_FACTOR * self.limits.body_bytes, self.limits.memory_bytes)
        if 8 * n_rows * n_columns > most:
            detail = (
                f"The file expands to more than {most:,} bytes, which is the most that one upload "
                "may store (see GLM_MAX_BODY_BYTES). Send it in several, and combine them."
            )
            raise InputError("body_too_large", detail)

    def require_distinct(self, n_cells: int, n_characters: int) -> None:
        size = _DISTINCT_CELL_BYTES * n_cells + _COLUMN_COPIES * n_characters
        self.limits.require_memory(size, "A column of text with so many different cells")


@dataclass(frozen=True)
class KeptColumn:
    """Call it for the column. Of numbers, a slice can be read too."""

    pieces: Sequence[Content]
    """Runs of doubles, or else the one stored form."""
    numbers: bool
    known_missing: int | None = None

    def __call__(self) -> Source:
        from service.data.stored import read_column

        return Numeric(self[:]) if self.numbers else read_column(self.pieces[0].read())

    def count_missing(self) -> int:
        """Of numbers."""
        if self.known_missing is not None:
            return self.known_missing
        runs = (self[at : at + _RUN_ROWS] for at in range(0, self._starts[-1], _RUN_ROWS))
        return sum(int(np.count_nonzero(np.isnan(run))) for run in runs)

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(len(piece) // 8 for piece in self.pieces)]

    def __getitem__(self, rows: slice) -> FloatArray:
        start, stop, _ = rows.indices(self._starts[-1])
        values = np.empty(max(stop - start, 0))
        for at in range(bisect_right(self._starts, start) - 1, bisect_left(self._starts, stop)):
            first = max(self._starts[at], start)
            own = values[first - start : self._starts[at + 1] - start]
            self.pieces[at].cut(8 * (first - self._starts[at])).read_into(own.data.cast("B"))
        return values


def kept_numbers(sources: Mapping[str, Source], name: str) -> KeptColumn | None:
    """The column, if it is one of numbers that can be read a slice at a time."""
    loader = sources.loaders[name] if isinstance(sources, LazySources) else None
    return loader if isinstance(loader, KeptColumn) and loader.numbers else None


def held(source: Source, n_rows: int, spill: Spill | None) -> Held:
    return source if spill is None else spill.keep(source, n_rows)


def size_check(limits: Limits, spill: Spill | None) -> Callable[[int, int], None]:
    """Of the numbers of rows and columns."""
    if spill is not None:
        return spill.require_size
    return lambda n_rows, n_columns: require_size(n_rows, n_columns, limits)
