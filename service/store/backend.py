"""Where things are stored, and the one connection pool and cache that a process has for it."""

import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from service.sources.setting import Sources
from service.store.cache import Cache
from service.store.errors import StoreUnavailable
from service.store.forms import Shared

if TYPE_CHECKING:
    from service.store.database import Database

FILE_NAME = "glm-service.sqlite3"
WORKER_CACHE_BYTES = 2**26
"""Enough for manifests, in a process that reads parts for another."""


@dataclass(frozen=True)
class Quota:
    """One owner's limits. None is no limit."""

    max_stored_bytes: int | None = None
    max_queued_jobs: int | None = None


class Backend:
    def __init__(
        self,
        data_dir: Path,
        database_url: str | None = None,
        cache_bytes: int = 2**29,
        quotas: Mapping[str, Quota] | None = None,
        sources: Sources | None = None,
    ) -> None:
        self.data_dir = data_dir.absolute()
        self.database_url = database_url
        self.embedded = not database_url
        self.cache = Cache(cache_bytes)
        self.sources = sources or Sources()
        self._quotas = quotas or {}
        self.has_served_model = False
        """Whether a model has been read, so that the database is open and its schema current."""
        self._database: Database | None = None
        self._opening = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the address, and opens the store once."""
        return in_this_process, (self.data_dir, self.database_url)

    def quota(self, owner: str) -> Quota:
        return self._quotas.get(owner, Quota())

    @property
    def unused(self) -> bool:
        """Whether there is no database yet, so that looking into it would only create it."""
        opened = self._database is not None
        return self.embedded and not opened and not os.access(self.data_dir / FILE_NAME, os.F_OK)

    @property
    def database(self) -> "Database":
        if self._database is None:
            with self._opening:
                self._database = self._database or self._open()
        return self._database

    def _open(self) -> "Database":
        if self.database_url:
            from service.store.postgres import Postgres

            return Postgres(self.database_url)
        from service.store.sqlite import Sqlite

        return Sqlite(self.data_dir / FILE_NAME)

    def read(self, part: Shared) -> bytes:
        from service.store import parts

        return parts.read(self.database, part)

    def check(self) -> None:
        """Raise `StoreUnavailable` unless the database answers, or could be created."""
        if not self.unused:
            with self.database.read() as connection:
                connection.exec_driver_sql("SELECT 1 FROM models LIMIT 1").all()
            return
        folders = (self.data_dir, *self.data_dir.parents)
        nearest = next(folder for folder in folders if os.access(folder, os.F_OK))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise StoreUnavailable("store_unavailable", "GLM_DATA_DIR cannot be written.")

    def close(self) -> None:
        if self._database is not None:
            self._database.close()


@cache
def in_this_process(data_dir: Path, database_url: str | None) -> Backend:
    return Backend(data_dir, database_url, WORKER_CACHE_BYTES)
