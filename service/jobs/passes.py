"""A job's passes over data in parts: counted as progress, made on Dask if there is one, and saved
where the engine asks for that."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from service.engine.base.chunks import Chunk
from service.engine.base.deadline import checked
from service.engine.streaming.parts import InThreads
from service.jobs.checkpoints import Checkpoints
from service.jobs.cluster import Cluster
from service.jobs.pools import PoolFailed

P = TypeVar("P")
R = TypeVar("R")

_SETBACKS = 3
"""After so many in a row the job goes on without the cluster. Each is a lost connection, or a part
that a worker failed on and this process did not."""
_CHECKED_PARTS = 16
"""A submission waits for a pass over so many: a second or two."""


class LeftToTheJob(Exception):
    """The rest of a request's check needs a long pass."""


def short_pass(work: Callable[[P], R], parts: Sequence[P]) -> Iterator[R]:
    """The `PartMap` of a submission."""
    if len(parts) > _CHECKED_PARTS:
        raise LeftToTheJob
    return map(work, checked(parts))


class JobPasses:
    """A `PartMap` and a `Keeper`."""

    def __init__(self, checkpoints: Checkpoints, cluster: Cluster | None) -> None:
        self._checkpoints = checkpoints
        self._cluster = cluster
        self._setbacks = 0
        self.lost_pools: list[str] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """A chunk that runs elsewhere reads its parts there."""
        return InThreads, (1,)

    def __call__(self, work: Callable[[P], R], parts: Sequence[P]) -> Iterator[R]:
        self._checkpoints.count_parts(0, len(parts))
        for result in self._results(work, parts):
            self._checkpoints.count_parts(1, 0)
            yield result

    def kept(self, key: str, n_parts: int, make: Callable[[], Chunk]) -> Chunk:
        return self._checkpoints.kept(key, n_parts, make)

    def _results(self, work: Callable[[P], R], parts: Sequence[P]) -> Iterator[R]:
        done = 0
        while self._cluster is not None and len(parts) - done > 1:
            try:
                for pickled in self._cluster.in_order(work, parts[done:]):
                    if pickled is None:
                        # Here it raises the very error that a direct call would, if any.
                        yield work(parts[done])
                        self._set_back("a part that its workers cannot read")
                    else:
                        yield pickle.loads(pickled)
                        self._setbacks = 0
                    done += 1
                    if self._cluster is None:
                        break
            except PoolFailed as failure:
                self._set_back(type(failure.__cause__).__name__)
        yield from map(work, checked(parts[done:]))

    def _set_back(self, cause: str) -> None:
        self._setbacks += 1
        if self._setbacks == _SETBACKS:
            self._cluster = None
            self.lost_pools.append(f"Cluster ({cause})")
