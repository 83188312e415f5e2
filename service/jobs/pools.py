"""Where chunks run when they are spread, and this machine's pools: of threads, and of processes."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import takewhile
from typing import Any, Protocol

from service.engine.base.chunks import Chunk, Threadable
from service.jobs import payloads
from service.jobs.lifeline import die_with_parent

Work = Callable[[Any, int], Chunk]
Stream = Iterator[tuple[int, Chunk | None]]

# What it takes to start, roughly: importing the numerical libraries, or Dask's client.
COLD_SECONDS = 1.0
_WARM_SECONDS = 0.1
_IDLE_SECONDS = 30
# More would queue for the interpreter's lock.
_MOST_THREADS = 4


class PoolFailed(Exception):
    """The pool cannot go on. The chunks that it has yielded are good."""


class WorkerDied(BaseException):
    """It ends the job process too, so that the supervisor counts a try."""


class Pool(Protocol):
    def pays(self, count: int, pace: float) -> bool:
        """Whether `count` chunks of `pace` seconds each would be done sooner here."""

    def stream(self, work: Work, payload: object, indices: Sequence[int], pace: float) -> Stream:
        """Some or all of these chunks as they finish; None for one whose work raised an error."""


class ThreadPool:
    """Threads start at once and share the job's memory, so they go first where they suit."""

    def __init__(self, cores: Callable[[], int]) -> None:
        self._cores = cores

    def suits(self, payload: object) -> bool:
        few = self._cores() <= _MOST_THREADS
        return few and isinstance(payload, Threadable) and payload.suits_threads

    def pays(self, count: int, pace: float) -> bool:
        return self._cores() > 1

    def stream(self, work: Work, payload: object, indices: Sequence[int], pace: float) -> Stream:
        """In order, so an error is the one that a direct call would raise."""
        cores = self._cores()
        begun: deque[tuple[int, Future[Chunk]]] = deque()
        with ThreadPoolExecutor(cores, thread_name_prefix="glm-chunk") as threads:
            for index in takewhile(lambda _: self._cores() == cores, indices):
                begun.append((index, threads.submit(copy_context().run, work, payload, index)))
                if len(begun) > 2 * cores:
                    first, task = begun.popleft()
                    yield first, task.result()
            yield from ((index, task.result()) for index, task in begun)


def _tasks(label: payloads.Label, packed: object, indices: Iterable[int]) -> Iterator[Any]:
    return ((payloads.of_file, (label, packed, index), {}) for index in indices)


class LocalPool:
    def __init__(self, cores: Callable[[], int]) -> None:
        self._cores = cores
        self._warm_until = 0.0

    def pays(self, count: int, pace: float) -> bool:
        saving = count * pace * (1 - 1 / min(self._cores(), count))
        return saving > (_WARM_SECONDS if time.monotonic() < self._warm_until else COLD_SECONDS)

    def stream(self, work: Work, payload: object, indices: Sequence[int], pace: float) -> Stream:
        from joblib import Parallel, parallel_config

        # When another job starts or ends, the stream ends too, and the next has the new size.
        cores = self._cores()
        allowed = takewhile(lambda _: self._cores() == cores, indices)
        options = {"initializer": die_with_parent, "initargs": (os.getpid(),)}
        try:
            with parallel_config(
                "loky", inner_max_num_threads=1, idle_worker_timeout=_IDLE_SECONDS, **options
            ):
                parallel = Parallel(
                    cores, return_as="generator_unordered", max_nbytes=0, mmap_mode="c"
                )
            yield from parallel(_tasks(*payloads.pack(work, payload), allowed))
        except Exception as error:
            # A pool also breaks on a message that cannot be read, and then it gives the cause.
            if isinstance(error, BrokenExecutor) and error.__cause__ is None:
                raise WorkerDied from None
            raise PoolFailed from error
        self._warm_until = time.monotonic() + _IDLE_SECONDS
