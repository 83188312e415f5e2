"""Measuring the memory of a tree of processes, and giving freed memory back to the system."""

import ctypes
import os
import sys
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import psutil

_TREE_SECONDS = 0.5
"""Finding the processes can take milliseconds, and a new one needs this long for its imports."""


@dataclass(frozen=True)
class Usage:
    by_holder: dict[int, int]
    """Private bytes. A process that is no holder counts for the nearest one above it."""
    shared: int
    """Libraries and mapped files, counted once."""

    @property
    def private(self) -> int:
        return sum(self.by_holder.values())

    @property
    def total(self) -> int:
        return self.private + self.shared


class Tree:
    """A process and all that descend from it."""

    def __init__(self, root: int) -> None:
        self._root = root
        self._children: dict[int, list[int]] = {}
        self._strangers: dict[int, int] = {}
        """The stamp of each process that is known not to descend from the root."""
        self._found = -float("inf")

    def measure(self, holders: Collection[int] = ()) -> Usage:
        if time.monotonic() - self._found > _TREE_SECONDS:
            self._children, self._found = self._find_children(), time.monotonic()
        by_holder: dict[int, int] = {}
        most_shared = 0
        for holder in {self._root, *holders}:
            left = [(holder, 0)]
            while left:
                pid, parents_size = left.pop()
                size, private, shared = _sizes(pid)
                # Between fork and exec a child shows its parent's memory as its own.
                if size and size != parents_size:
                    by_holder[holder] = by_holder.get(holder, 0) + private
                    most_shared = max(most_shared, shared)
                    below = self._children.get(pid, ())
                    left += [(child, size) for child in below if child not in holders]
        return Usage(by_holder, most_shared)

    def _find_children(self) -> dict[int, list[int]]:
        """An orphan goes to one of its ancestors, so a stranger stays one, and is read once."""
        children, known, strangers = defaultdict(list), self._strangers, {}
        for pid, stamp in sorted(_stamps().items()):
            if stamp is not None and known.get(pid) == stamp:
                strangers[pid] = stamp
                continue
            with suppress(psutil.Error):
                parent = psutil.Process(pid).ppid()
                children[parent].append(pid)
                if stamp is not None and pid != self._root and (not parent or parent in strangers):
                    strangers[pid] = stamp
        self._strangers = strangers
        return children


def _stamps() -> Mapping[int, int | None]:
    """Every process, with what tells it from an earlier one of its id, where that is cheap to know:
    Linux gives each process's folder a new inode."""
    if sys.platform == "linux":
        with os.scandir("/proc") as entries:
            return {int(entry.name): entry.inode() for entry in entries if entry.name.isdigit()}
    return dict.fromkeys(psutil.pids())


def _sizes(pid: int | None) -> tuple[int, int, int]:
    """Virtual, private and shared bytes; zeros once it has ended. PSS takes far longer to read."""
    try:
        info = psutil.Process(pid).memory_info()
    except psutil.Error:
        return 0, 0, 0
    shared = getattr(info, "shared", 0)
    return info.vms, info.rss - shared, shared


def own_bytes() -> int:
    return _sizes(None)[1]


def give_back() -> None:
    """Return to the system what the allocators keep for reuse."""
    if (pool := getattr(sys.modules.get("pyarrow"), "default_memory_pool", None)) is not None:
        pool().release_unused()
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


@cache
def reuse_freed_memory() -> None:
    """Spare long arrays new pages each time, under which a pass takes up to twice as long. These
    are the largest values that glibc would reach by itself, unless Dask forbids it."""
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
            ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
