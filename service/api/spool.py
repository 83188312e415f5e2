"""Where a body is kept while it arrives, so that a slow caller holds up nobody else.

A body stays in memory while there is room, and goes to a file when there is not. It waits for its
share of the memory for whole bodies only once it is whole, so no two can wait for each other.
"""

import asyncio
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

import psutil

from service.api.budgets import FREE_BODY_BYTES, BodyBudget
from service.api.turns import overloaded
from service.data.content import Content
from service.data.spill import SPARE_DISK_BYTES, WHOLE_BYTES
from service.settings import Settings

STEP = 2**20
"""The most that is inflated or copied between two turns of the event loop."""
_BODIES_ON_DISK = 8
"""So many of the largest bodies may be in files at once."""


class Spools:
    """The room for the bodies of one server process."""

    def __init__(self, total: int, settings: Settings) -> None:
        self.arriving, self.whole, self.on_disk = (
            BodyBudget(size, settings.max_waiting_requests, settings.max_wait_seconds)
            for size in (total // 2, total, max(total * _BODIES_ON_DISK, settings.max_body_bytes))
        )
        self._data_dir = settings.data_dir

    @property
    def used(self) -> int:
        """Bytes in memory."""
        return self.arriving.used + self.whole.used

    def open_file(self, size: int) -> IO[bytes] | None:
        """A file without a name, on a disk that has room."""
        for find in (lambda: self._data_dir, tempfile.gettempdir):
            with suppress(OSError):
                folder = Path(find())
                if shutil.disk_usage(folder).free > size + SPARE_DISK_BYTES and _is_disk(folder):
                    return tempfile.TemporaryFile(dir=folder)
        return None


@cache
def _is_disk(folder: Path) -> bool:
    """A file on a tmpfs is memory too."""
    mounts = {Path(item.mountpoint): item.fstype for item in psutil.disk_partitions(all=True)}
    real = Path(os.path.realpath(folder))
    kind = next((mounts[path] for path in (real, *real.parents) if path in mounts), None)
    return kind not in ("tmpfs", "ramfs")


class Spool:
    """One body. It holds its room until `release`."""

    def __init__(self, spools: Spools) -> None:
        self.size = 0
        self._spools = spools
        self._held: dict[BodyBudget, int] = {}
        self._pieces: list[bytes] = []
        self._file: IO[bytes] | None = None
        self._written = 0

    async def add(self, piece: bytes, declared: int) -> None:
        self.size += len(piece)
        self._pieces.append(piece)
        spools, largest = self._spools, max(declared, self.size)
        if self.size <= FREE_BODY_BYTES:
            return
        if self._file is not None:
            if self.size - self._written >= STEP:
                await self._write(self._file)
        elif spools.whole in self._held:
            self._require(spools.whole)
        # Half of the room is kept for short bodies.
        elif not self._grow(spools.arriving, 1 if largest <= STEP else 0.5):
            self._file = await asyncio.to_thread(spools.open_file, largest)
            await (self._count_as_whole() if self._file is None else self._write(self._file))

    async def content(self) -> bytes:
        if self._file is not None:
            await self._write(self._file)
            await self._count_as_whole()
            content = await asyncio.to_thread(_read_and_close, self._file)
            self._give_back(self._spools.on_disk)
            return content
        pieces, self._pieces = self._pieces, []
        if self.size <= STEP:
            return b"".join(pieces)
        if self._spools.whole not in self._held:
            await self._count_as_whole()
        return await asyncio.to_thread(b"".join, pieces)  # which lets go of the interpreter lock

    async def keep_on_disk(self, declared: int) -> bool:
        """From here on, if there is a disk with room."""
        if self._file is None and self._spools.whole not in self._held:
            self._file = await asyncio.to_thread(self._spools.open_file, max(declared, self.size))
            if self._file is not None:
                await self._write(self._file)
        return self._file is not None

    async def in_place(self) -> Content:
        """The body, without reading it back if it is large. It lasts until `release`."""
        if self._file is None or self.size <= min(WHOLE_BYTES, self._spools.whole.total):
            return Content.of(await self.content())
        await self._write(self._file)
        return Content(self._file.fileno(), 0, self.size)

    def release(self) -> None:
        for budget in list(self._held):
            self._give_back(budget)
        self._pieces = []
        if self._file is not None:
            with suppress(OSError):
                self._file.close()

    def _grow(self, budget: BodyBudget, share: float = 1) -> bool:
        if found := budget.take_now(self.size - self._held.get(budget, 0), share):
            self._held[budget] = self.size
        return found

    def _require(self, budget: BodyBudget) -> None:
        if not self._grow(budget):
            raise overloaded("room for request bodies")

    def _give_back(self, budget: BodyBudget) -> None:
        budget.give_back(self._held.pop(budget, 0))

    async def _count_as_whole(self) -> None:
        await self._spools.whole.take(self.size)
        self._held[self._spools.whole] = self.size
        self._give_back(self._spools.arriving)

    async def _write(self, file: IO[bytes]) -> None:
        self._require(self._spools.on_disk)
        pieces, self._pieces, self._written = self._pieces, [], self.size
        try:
            await asyncio.to_thread(_append, file, pieces)
        except OSError:
            raise overloaded("disk for request bodies") from None
        self._give_back(self._spools.arriving)


def _append(file: IO[bytes], pieces: list[bytes]) -> None:
    file.writelines(pieces)
    file.flush()


def _read_and_close(file: IO[bytes]) -> bytes:
    with file:
        file.seek(0)
        return file.read()
