"""A Dask cluster, for a job's chunks and for its passes over data in parts."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from itertools import chain, islice, takewhile
from typing import Any

from service.jobs import credentials, payloads
from service.jobs.pools import COLD_SECONDS, PoolFailed, Stream, Work

_SILENT_SECONDS = 60
_TASK_SECONDS = 300
"""The longest wait for a task of a pass, on a cluster that other jobs use too."""
_NO_WORKER_SECONDS = 10
_TASKS_PER_THREAD = 4
"""Enough to hide the trip through Dask's scheduler, and few enough that jobs take turns."""
_PARTS_PER_TASK = 8
"""A task costs the scheduler and the job about a fifth of what a part costs a worker."""
_GATHERED = 4
"""So many tasks' results are fetched at once. The others wait on their workers."""
_KEPT_PAYLOADS = 4
_FAILURES = (Exception, asyncio.CancelledError)


class Cluster:
    """Dask's own client: joblib's backend for it would leave a cluster of one thread unused."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Any = None

    def close(self) -> None:
        """This also drops the tasks that have not started."""
        client, self._client = self._client, None
        if client is not None:
            with suppress(*_FAILURES):
                client.close()

    def pays(self, count: int, pace: float) -> bool:
        return count * pace > COLD_SECONDS

    def stream(self, work: Work, payload: object, indices: Sequence[int], pace: float) -> Stream:
        with self._sent(work, payload) as (client, shared, ahead):
            submit = client.get_executor(pure=False).submit
            tasks = (submit(payloads.compute, *shared, i, keep=_KEPT_PAYLOADS) for i in indices)
            yield from _as_finished(tasks, ahead, _SILENT_SECONDS + 20 * pace)

    def in_order(self, work: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[bytes | None]:
        """The pickle of each part's result; None for one whose work raised an error."""
        with self._sent(work, parts) as (client, shared, ahead):
            options = {"keep": _KEPT_PAYLOADS, "pure": False}
            runs = _runs(len(parts), ahead)
            tasks = (client.submit(payloads.of_parts, *shared, run, **options) for run in runs)
            running = deque(islice(tasks, ahead))
            while running:
                first = running.popleft()
                first.exception(_TASK_SECONDS)  # waits, and fetches nothing
                rest = list(islice(takewhile(lambda task: task.done(), running), _GATHERED - 1))
                done = [first, *(running.popleft() for _ in rest)]
                running.extend(islice(tasks, len(done)))
                yield from chain.from_iterable(client.gather(done))

    @contextmanager
    def _sent(self, work: Callable[..., Any], payload: object) -> Iterator[tuple[Any, Any, int]]:
        """The client, the first arguments of each task, and how many tasks to keep under way."""
        try:
            from distributed import Client

            label, packed = payloads.pack(work, payload, credentials.reduce_without)
            client = self._client = self._client or Client(self._address, set_as_default=False)
            client.wait_for_workers(1, timeout=_NO_WORKER_SECONDS)
            (shared,) = client.scatter([packed], broadcast=True)
            threads = max(1, sum(client.nthreads().values()))
            yield client, (label, shared), _TASKS_PER_THREAD * threads
            client.run(payloads.forget, label.token, on_error="ignore")
        except _FAILURES as error:
            self.close()
            raise PoolFailed from error


def _runs(count: int, ahead: int) -> Iterator[range]:
    """The parts of each task. Runs shorten towards the end, so that workers finish together."""
    start = 0
    while start < count:
        size = min(math.ceil(2 * (count - start) / ahead), _PARTS_PER_TASK)
        yield range(start, start + size)
        start += size


def _as_finished(tasks: Iterator[Future[Any]], ahead: int, patience: float) -> Stream:
    """The results of tasks that start as they are drawn, of which `ahead` are under way."""
    running = set(islice(tasks, ahead))
    try:
        while running:
            done, running = wait(running, patience, FIRST_COMPLETED)
            if not done:
                raise TimeoutError
            running.update(islice(tasks, len(done)))
            yield from (task.result() for task in done)
    finally:
        for task in running:
            task.cancel()
