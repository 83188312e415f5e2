"""The bytes of a file, which may be in memory or on disk."""

import io
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.limits import Limits
from service.memory import claims

STEP_BYTES = 2**22
# Parsing takes a multiple of a text's size: a padded copy, the parser's tape, and the arrays.
# It is least for long decimals and most for single digits.
LEAST_PARSING_FACTOR = 4
MOST_PARSING_FACTOR = 16


@dataclass(frozen=True)
class Content:
    held: bytes | int
    """The bytes, or the descriptor of a file that someone else keeps open."""
    start: int
    stop: int

    @classmethod
    def of(cls, content: bytes) -> "Content":
        return cls(content, 0, len(content))

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def on_disk(self) -> bool:
        return isinstance(self.held, int)

    def cut(self, start: int, stop: int | None = None) -> "Content":
        stop = self.stop if stop is None else min(self.start + stop, self.stop)
        return replace(self, start=min(self.start + start, stop), stop=stop)

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        own = self.cut(start, stop)
        if isinstance(self.held, bytes):
            return self.held[own.start : own.stop]
        first = os.pread(self.held, len(own), own.start)
        return first + own.read(len(first)) if 0 < len(first) < len(own) else first

    def read_into(self, buffer: memoryview) -> None:
        """Fills it from the start of a content that is on disk."""
        assert isinstance(self.held, int)
        done = 0
        while done < len(buffer):
            if not (size := os.preadv(self.held, [buffer[done:]], self.start + done)):
                raise EOFError
            done += size

    @cached_property
    def head(self) -> bytes:
        """Enough to tell the format and the layout by: all of it, if it is in memory."""
        return self.read(0, max(STEP_BYTES, 2**21) if self.on_disk else None)

    def whole(self, limits: Limits) -> bytes:
        """For a reader that needs all of it at once."""
        if not self.on_disk:
            return self.head
        what = "Unlike a table in CSV, JSON Lines, Parquet or Arrow, this file is read whole, which"
        limits.require_memory(LEAST_PARSING_FACTOR * len(self), what)
        claims.expect(MOST_PARSING_FACTOR * len(self))
        return self.read()

    def steps(self, overlap: int = 0) -> Iterator[bytes]:
        """All of it, each step with the first bytes of the next. In memory it is one step."""
        if not self.on_disk:
            yield self.head
            return
        for start in checked(range(0, len(self), STEP_BYTES)):
            yield self.read(start, start + STEP_BYTES + overlap)

    def has(self, text: bytes) -> bool:
        return any(text in step for step in self.steps(len(text) - 1))

    def last_line_end(self) -> int:
        """Its place, or -1."""
        for start in (max(len(self) - 2**12, 0), 0):
            tail = self.read(start)
            if (end := max(tail.rfind(b"\n"), tail.rfind(b"\r"))) >= 0:
                return start + end
        return -1

    def places(self, text: bytes) -> Iterator[int]:
        for number, step in enumerate(self.steps(len(text) - 1)):
            at = -1
            while (at := step.find(text, at + 1)) >= 0:
                yield number * STEP_BYTES + at

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_File(self), 2**16) if self.on_disk else io.BytesIO(self.head)


class _File(io.RawIOBase):
    def __init__(self, content: Content) -> None:
        self._content, self._at = content, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, len(self._content))[whence], 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        piece = self._content.read(self._at, self._at + len(buffer))
        buffer[: len(piece)] = piece
        self._at += len(piece)
        return len(piece)
