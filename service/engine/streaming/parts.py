"""Data as a sequence of tables, and the one pass over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from service.engine.base.chunks import Chunk
from service.engine.base.threads import map_threads, thread_count
from service.engine.frame.table import Table

P = TypeVar("P")
R = TypeVar("R")

_PARTS_PER_THREAD = 4
"""In a batch, at whose end the threads wait for each other."""


class Part(Protocol):
    """Reads some consecutive rows, numbered as in the whole. It can be pickled, and holds no data.
    A column has the same type and the same levels in every part."""

    @property
    def n_rows(self) -> int: ...

    def __call__(self) -> Table: ...


class PartMap(Protocol):
    """Yields `work` of each part, in the parts' order, holding only a few results at a time.

    `work` can be pickled, and its result depends on the part alone.
    """

    def __call__(self, work: Callable[[P], R], parts: Sequence[P]) -> Iterator[R]: ...


@runtime_checkable
class Keeper(Protocol):
    """A `PartMap` that saves the sums of passes, so that work which is interrupted can resume."""

    def kept(self, key: str, n_parts: int, make: Callable[[], Chunk]) -> Chunk:
        """What the pass `make` gives, or gave an earlier try at the same point with this key."""


@dataclass(frozen=True)
class InThreads:
    at_once: int
    """How many parts the memory holds."""

    def __call__(self, work: Callable[[P], R], parts: Sequence[P]) -> Iterator[R]:
        threads = thread_count()
        size = self.at_once if self.at_once < threads else _PARTS_PER_THREAD * threads
        for at in range(0, len(parts), size):
            yield from map_threads(work, parts[at : at + size])


@dataclass(frozen=True)
class Parts:
    parts: Sequence[Part]
    n_rows: int
    map: PartMap
    empty: Table
    """The columns, with no rows."""

    def each(self, work: Callable[[Table], R | None]) -> Iterator[R]:
        """One pass: `work` of each part's table, in order, but for those that give None."""
        found = self.map(partial(_read_and, work), self.parts)
        return (one for one in found if one is not None)


def _read_and(work: Callable[[Table], R], part: Part) -> R:
    with np.errstate(all="ignore"):
        return work(part())


def added(one: Any, other: Any) -> Any:
    """The sum of two results. Plain tuples are added item by item, and None stays None."""
    if type(one) is tuple:
        return tuple(map(added, one, other))
    return None if one is None else one + other
