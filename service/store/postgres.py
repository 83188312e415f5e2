"""PostgreSQL, shared by replicas and workers on any number of machines."""

import zlib
from typing import Any

from sqlalchemy import (
    URL,
    ColumnElement,
    Connection,
    Double,
    cast,
    create_engine,
    exc,
    extract,
    func,
    make_url,
    select,
)

from service.store.database import Database
from service.store.errors import StoreUnavailable

# A server that stops answering has to become an error within seconds. The URL can set others.
_TIMEOUTS = {
    "connect_timeout": "3",
    "tcp_user_timeout": "10000",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
}


def _parse(address: str) -> URL:
    try:
        url = make_url(address)
    except (exc.ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgres", "postgresql"):
        detail = "GLM_DATABASE_URL has to look like postgresql://user:password@host/database."
        raise StoreUnavailable("store_misconfigured", detail)
    return url.set(drivername="postgresql+psycopg", query={**_TIMEOUTS, **url.query})


class Postgres(Database):
    placeholder = "%s"

    def __init__(self, address: str) -> None:
        try:
            engine = create_engine(
                _parse(address),
                # Taking turns relies on seeing what the transaction before has committed.
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
                pool_timeout=10,
                hide_parameters=True,
            )
        except ImportError:
            detail = "GLM_DATABASE_URL needs a driver: pip install 'glm-service[postgres]'."
            raise StoreUnavailable("store_misconfigured", detail) from None
        super().__init__(engine)

    def now(self) -> ColumnElement[float]:
        return cast(extract("epoch", func.statement_timestamp()), Double)

    def take_turns(self, connection: Connection, purpose: str) -> None:
        key = zlib.crc32(f"glm-service {purpose}".encode())
        connection.execute(select(func.pg_advisory_xact_lock(key)))

    def shrink(self) -> bool:
        """Left to autovacuum."""
        return False

    def require_room(self, n_bytes: int, at_once: int) -> None:
        """Only the server can see its disk."""

    def _reach(self) -> None:
        """The pool tests a connection before it lends it."""

    def _begin_writing(self, connection: Connection) -> None:
        # A replica that freezes or drops off the network must not keep its locks.
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '30s'")

    def _raw_connection(self) -> Any:
        arguments, options = self._engine.dialect.create_connect_args(self._engine.url)
        return self._engine.dialect.connect(*arguments, **options, autocommit=True)
