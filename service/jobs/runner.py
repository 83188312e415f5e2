"""The `Runner` of a job: it skips saved chunks, and spreads the rest once that pays."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from service.engine.base.chunks import Chunk
from service.jobs.checkpoints import Checkpoints
from service.jobs.pools import Pool, PoolFailed, ThreadPool

# A first chunk is often slow for reasons that do not recur, such as an import.
_TIMED_SECONDS = 0.1
# A guess at the work's time counts for this little, until a chunk has been timed.
_TRUST_IN_GUESS = 0.25


class JobRunner:
    def __init__(
        self, checkpoints: Checkpoints, pools: Sequence[Pool], threads: ThreadPool | None
    ) -> None:
        self._threads = threads
        self._checkpoints = checkpoints
        self._pools = list(pools)
        """In order of preference. One that fails is dropped for the rest of the job."""
        self._guess = 0.0
        self.lost_pools: list[str] = []

    def expect(self, seconds: float) -> None:
        self._guess = seconds * _TRUST_IN_GUESS

    def __call__(self, work: Callable[[Any, int], Chunk], payload: Any, count: int) -> list[Chunk]:
        chunks = self._checkpoints.begin(f"{work.__module__}.{work.__qualname__}", count)
        pace, self._guess = self._guess / max(count, 1), 0.0
        spent, timed = 0.0, 0
        for index in range(count):
            while index not in chunks and (pool := self._pool(payload, count - len(chunks), pace)):
                self._spread(pool, work, payload, count, chunks, pace)
            if index not in chunks:
                started = time.monotonic()
                chunks[index] = work(payload, index)
                spent, timed = spent + time.monotonic() - started, timed + 1
                if spent > _TIMED_SECONDS:
                    pace = spent / timed
                self._checkpoints.add(index, chunks[index])
        return [chunks[index] for index in range(count)]

    def _pool(self, payload: object, left: int, pace: float) -> Pool | None:
        """The one that it pays to spread the chunks over, if any."""
        pool: Pool | None = next(iter(self._pools), None)
        if self._threads is not None and self._threads.suits(payload):
            pool = self._threads
        return pool if left > 1 and pool is not None and pool.pays(left, pace) else None

    def _spread(
        self,
        pool: Pool,
        work: Callable[[Any, int], Chunk],
        payload: Any,
        count: int,
        chunks: dict[int, Chunk],
        pace: float,
    ) -> None:
        left = [index for index in range(count) if index not in chunks]
        try:
            for index, chunk in pool.stream(work, payload, left, pace):
                if chunk is None:
                    # Going on here, in order, raises the very error that a direct call would.
                    self._pools.clear()
                    return
                chunks[index] = chunk
                self._checkpoints.add(index, chunk)
        except PoolFailed as failure:
            if len(left) == count - len(chunks):
                self._pools.remove(pool)
                cause = failure.__cause__
                self.lost_pools.append(f"{type(pool).__name__} ({type(cause).__name__})")
