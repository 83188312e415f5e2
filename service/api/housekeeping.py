"""A server process's watch over memory: it gives back what is free, and makes room when short."""

import threading
import time

from service.api.budgets import WorkBudget
from service.memory.ledger import REQUESTS_STOP_SHARE, Ledger
from service.memory.usage import give_back, reuse_freed_memory
from service.plots.render import stop_if_idle
from service.store.cache import Cache

_BUSY_SECONDS, _IDLE_SECONDS = 0.1, 0.25
_REST_SECONDS = 1
"""Freed memory is kept this long after large work, for the next request of a series."""


def keep_house(ledger: Ledger, budget: WorkBudget, cache: Cache, stopping: threading.Event) -> None:
    reuse_freed_memory()
    tidied = 0.0
    while not stopping.wait(_BUSY_SECONDS if budget.newest else _IDLE_SECONDS):
        now, newest = time.monotonic(), budget.newest
        if not ledger.is_short():
            if newest is None and tidied < budget.last_worked + _REST_SECONDS < now:
                give_back()
                tidied = now
        elif now - tidied > _REST_SECONDS:
            cache.shed()
            stop_if_idle()
            give_back()
            tidied = now
        # What is private only: the kernel drops the pages of libraries before it kills.
        elif newest and ledger.measure().private > REQUESTS_STOP_SHARE * ledger.total:
            newest.stop(MemoryError())
