"""Admission control: what may run at once, so that overload is a refusal and never a crash.

Three things are rationed: the bytes of bodies that are being received or waiting, the threads that
compute, and the memory that running work has said it needs. A request that finds one used up waits
its turn for a while, and is then told to come back.
"""

import asyncio
import contextvars
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect

from service.api.budgets import Claim, WorkBudget
from service.api.cores import Cores
from service.api.problems import shutting_down
from service.api.spool import Spools
from service.api.turns import SLOW, STUCK_SECONDS, Lane, Turn, queue_full, stage_for
from service.data.content import LEAST_PARSING_FACTOR, MOST_PARSING_FACTOR
from service.engine.base.deadline import Stopped, watched
from service.engine.base.limits import Limits
from service.memory.claims import ClaimedLimits, claimant
from service.settings import Settings

T = TypeVar("T")

_IO_THREADS = 12
# How often the event loop looks at a computation's caller and deadline.
_REVIEW_SECONDS = 0.2


_turn: contextvars.ContextVar[Turn] = contextvars.ContextVar("turn")


def expect_long() -> None:
    """Go to the slow lane now, if this is a request's computation."""
    if (turn := _turn.get(None)) is not None:
        turn.move(SLOW)


class Admission:
    def __init__(self, settings: Settings) -> None:
        memory = settings.limits.memory_bytes
        largest_body = min(settings.max_body_bytes, memory // LEAST_PARSING_FACTOR)
        self.limits: Limits = ClaimedLimits(
            **asdict(settings.limits) | {"body_bytes": largest_body}
        )
        self.bodies = Spools(memory // LEAST_PARSING_FACTOR, settings)
        self.memory = WorkBudget(memory, settings.max_wait_seconds, settings.ledger)
        places, waiting = settings.concurrent_fits, settings.max_waiting_requests
        self._quick, self._middle, self._analyses, self._transfers = (
            Lane(places, waiting, settings.max_wait_seconds) for _ in range(4)
        )
        self._cores = Cores(max(1, settings.thread_count // settings.workers))
        self._turns: set[Turn] = set()
        # For the four lanes, and as many again as one holds for those that are stuck outside them.
        self._most_threads = 5 * (places + waiting)
        self._settings = settings
        self._threads = ThreadPoolExecutor(self._most_threads, thread_name_prefix="glm-compute")
        self._io_threads = ThreadPoolExecutor(_IO_THREADS, thread_name_prefix="glm-io")

    @property
    def pending(self) -> int:
        """Computations that are running or waiting."""
        return len(self._turns)

    @property
    def takes_small_requests(self) -> bool:
        return not self._quick.is_full

    async def run(
        self,
        work: Callable[[], T],
        body_bytes: int,
        departure: Callable[[], Coroutine[Any, Any, None]],
        too_slow: Callable[[], Exception] | None,
    ) -> T:
        """`work()` on a thread, in its turn, unless `departure()` ends first: the caller has left.

        `too_slow` makes the refusal at the deadline. Without it the work is a transfer, which has
        no deadline, and which if long waits only for other transfers.
        """
        slow = self._transfers if too_slow is None else self._analyses
        if self.pending >= self._most_threads:
            raise queue_full()
        stage = stage_for(body_bytes * MOST_PARSING_FACTOR)
        turn = Turn((self._quick, self._middle, slow), self._cores, stage)
        context = contextvars.copy_context()
        task = asyncio.wrap_future(
            self._threads.submit(context.run, self._metered, work, body_bytes, turn)
        )
        self._turns.add(turn)
        task.add_done_callback(partial(self._ended, turn))
        try:
            await asyncio.wait([task], timeout=_REVIEW_SECONDS)
            if not task.done():
                await self._attend(task, turn, departure, too_slow)
            if task.done() and not isinstance(task.exception(), Stopped):
                return task.result()
            assert turn.refusal is not None
            raise copy(turn.refusal)  # the original's traceback would make a cycle with the turn
        except asyncio.CancelledError:
            turn.stop(shutting_down())
            raise
        finally:
            # By then the response has been written too.
            asyncio.get_running_loop().call_soon(self._cores.depart, turn)
            # A failed task holds its exception, whose traceback holds this frame and all the data.
            del task

    async def _attend(
        self,
        task: asyncio.Future[T],
        turn: Turn,
        departure: Callable[[], Coroutine[Any, Any, None]],
        too_slow: Callable[[], Exception] | None,
    ) -> None:
        """Wait until the task has ended, or has been told to and has had its time for that."""
        left = asyncio.create_task(departure())
        try:
            while not task.done() and turn.refusal is None:
                turn.review()
                if left.done():
                    turn.stop(ClientDisconnect())
                elif too_slow is not None and turn.seconds > self._settings.max_direct_seconds:
                    turn.stop(too_slow())
                else:
                    await asyncio.wait([task], timeout=_REVIEW_SECONDS)
        finally:
            left.cancel()
        await asyncio.wait([task], timeout=STUCK_SECONDS)
        turn.review()

    def _ended(self, turn: Turn, task: asyncio.Future[Any]) -> None:
        self._turns.discard(turn)
        if not task.cancelled():
            task.exception()  # or asyncio would log that of a task which nobody waited for

    async def wait_for(self, work: Callable[[], T]) -> T:
        """`work()` on threads of their own, so that a database that hangs holds up nothing else."""
        context = contextvars.copy_context()
        return await asyncio.wrap_future(self._io_threads.submit(context.run, work))

    def _metered(self, work: Callable[[], T], body_bytes: int, turn: Turn) -> T:
        claim = Claim(self.memory, lambda size: turn.move(stage_for(size)), turn.stop)
        claimant.set(claim)
        _turn.set(turn)
        try:
            turn.begin()
            with watched(turn.check):
                claim.expect(body_bytes * MOST_PARSING_FACTOR)
                return work()
        finally:
            self.memory.end(claim)
            turn.end()

    def close(self) -> None:
        for turn in self._turns:
            turn.stop(shutting_down())
        for threads in (self._threads, self._io_threads):
            threads.shutdown(wait=False, cancel_futures=True)
