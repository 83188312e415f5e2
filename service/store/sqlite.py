"""The embedded database: one file, shared by the processes of one machine."""

import errno
import os
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

from sqlalchemy import ColumnElement, Connection, Double, QueuePool, create_engine, literal

from service.store.database import Database
from service.store.errors import BackupFailed, disk_full

_LOCK_SECONDS = 20
_PAGE_BYTES = 2**14
"""Of a new file. Each page costs several system calls, so SQLite's 4 KiB make large writes slow."""
_SHRINK_BYTES = 2**22
_LOG_BYTES = 2**19
"""A short log fits in the reserve of even a small disk."""
_RESERVE_BYTES = 2**24
_PRAGMAS = f"""
    PRAGMA foreign_keys = ON;
    PRAGMA synchronous = FULL;
    PRAGMA journal_size_limit = {2**25};
    -- Overwriting what is deleted would need as much free disk as the deletion is meant to free.
    PRAGMA secure_delete = FAST;
"""


class Sqlite(Database):
    placeholder = "?"

    def __init__(self, path: Path) -> None:
        self._path = path
        self._inode: int | None = None
        self._opening = threading.Lock()
        engine = create_engine(
            "sqlite://",
            creator=self._raw_connection,
            poolclass=QueuePool,
            max_overflow=-1,
            hide_parameters=True,
        )
        super().__init__(engine)

    def now(self) -> ColumnElement[float]:
        return literal(time.time(), Double)

    def take_turns(self, connection: Connection, purpose: str) -> None:
        """SQLite has one writer at a time."""

    def shrink(self) -> bool:
        with self.read(), closing(self._raw_connection()) as raw:
            free: int = raw.execute("PRAGMA freelist_count").fetchone()[0]
            if free:
                # Pages are moved by way of the log, so a step has to fit in what is left.
                step = min(shutil.disk_usage(self._path.parent).free // 4, _SHRINK_BYTES)
                raw.executescript(f"PRAGMA incremental_vacuum({_pages(raw, step)})")
            # Emptying the log waits for readers and holds up writers, so it gives up soon.
            raw.executescript("PRAGMA busy_timeout = 200; PRAGMA wal_checkpoint(TRUNCATE)")
            return bool(0 < raw.execute("PRAGMA freelist_count").fetchone()[0] < free)

    def require_room(self, n_bytes: int, at_once: int) -> None:
        # Deleting needs disk too, so a store that took the last byte could not be emptied.
        while self._room() < n_bytes + at_once:
            if not self.shrink() and self._room() < n_bytes + at_once:
                raise disk_full()

    def copy_to(self, path: Path) -> None:
        # This reads one snapshot. SQLite's backup interface, when it copies in steps, starts again
        # whenever another process writes, and so never ends while a job runs.
        try:
            with closing(self._connect("rw")) as raw:
                # Python acts on a signal only while it runs code of its own.
                raw.set_progress_handler(lambda: 0, 100)
                raw.execute("VACUUM INTO ?", (str(path.absolute()),))
        except sqlite3.Error as error:
            raise BackupFailed(f"SQLite could not copy {self._path}: {error}.") from None

    def _room(self) -> int:
        """Free bytes, less a reserve and what the log has yet to put into the file."""
        with self.read():
            disk = shutil.disk_usage(self._path.parent)
            log = Path(f"{self._path}-wal")
            pending = log.stat().st_size if log.exists() else 0
        return disk.free - pending - min(_RESERVE_BYTES, disk.total // 8)

    def _reach(self) -> None:
        # Open connections would go on writing to a file that was deleted or replaced. One that
        # vanishes is not made anew: its volume may come back.
        if self._inode is None or self._path.stat().st_ino != self._inode:
            with self._opening:
                self.close()
                self._create()
                self._inode = self._path.stat().st_ino

    def _create(self) -> None:
        folder = self._path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "GLM_DATA_DIR cannot be written", str(folder))
        # Changing the journal mode fails at once, without waiting, while another process does it.
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                with closing(self._connect("rwc")) as raw:
                    if raw.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
                        raw.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
                        raw.executescript("PRAGMA auto_vacuum = 2; PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    def _begin_writing(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def _connect(self, mode: str) -> sqlite3.Connection:
        return sqlite3.connect(
            f"{self._path.as_uri()}?mode={mode}",
            uri=True,
            timeout=_LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )

    def _raw_connection(self) -> sqlite3.Connection:
        raw = self._connect("rw")
        raw.executescript(_PRAGMAS)
        raw.execute(f"PRAGMA wal_autocheckpoint = {_pages(raw, _LOG_BYTES)}")
        return raw


def _pages(raw: sqlite3.Connection, n_bytes: int) -> int:
    """At least one. A file keeps the size of page that it was made with."""
    return max(n_bytes // int(raw.execute("PRAGMA page_size").fetchone()[0]), 1)
