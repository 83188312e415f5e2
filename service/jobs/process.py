"""The main of a job process: it runs the jobs that its supervisor sends, one at a time."""

import os
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue

from service.jobs.child import Assignment, Grant, Need, Setup
from service.jobs.lifeline import die_with_parent
from service.memory.usage import give_back


class _Inbox:
    def __init__(self, connection: Connection) -> None:
        self.cores = 1
        self.assignments: SimpleQueue[Assignment] = SimpleQueue()
        self._grants: SimpleQueue[Grant] = SimpleQueue()
        self._connection = connection
        threading.Thread(target=self._listen, args=(connection,), daemon=True).start()

    def ask(self, need: Need) -> int:
        self._connection.send(need)
        return self._grants.get().workers

    def _listen(self, connection: Connection) -> None:
        with suppress(EOFError, OSError):
            while True:
                message = connection.recv()
                if isinstance(message, Assignment):
                    self.assignments.put(message)
                elif isinstance(message, Grant):
                    self._grants.put(message)
                else:
                    self.cores = message
        os.killpg(0, signal.SIGTERM)


def _step_aside(nice: int) -> None:
    """Requests get the processor first, and a lack of memory kills a job before the server."""
    os.nice(nice)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("500")


def _fall_silent() -> None:
    """A library's warning or traceback can quote data, and the server's streams are its log."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)


def main() -> None:
    die_with_parent(int(sys.argv[1]))
    connection = Connection(os.dup(0))
    setup: Setup = connection.recv()
    inbox = _Inbox(connection)

    from service.engine.base.threads import set_thread_count
    from service.jobs.execution import Executor
    from service.store import Store

    set_thread_count(1)
    store = Store(setup.data_dir, setup.database_url, cache_bytes=0, sources=setup.sources)
    executor = Executor(store, setup.settings, setup.limits, lambda: inbox.cores, inbox.ask)
    _step_aside(setup.settings.nice)
    _fall_silent()
    try:
        while True:
            report = executor.run(inbox.assignments.get())
            give_back()
            connection.send(report)
    finally:
        os._exit(1)  # An orderly exit would wait for the pool.


if __name__ == "__main__":
    main()
