"""One owner's rows of one table. Every query here names the owner."""

from collections.abc import Mapping
from typing import Any

import orjson
from sqlalchemy import ColumnElement, Connection, Row, Table, delete, false, func, insert, select

from service.analyses.core.results import to_json
from service.engine.base.errors import InputError
from service.store import parts
from service.store.backend import Backend
from service.store.entries import Entry, is_id, new_id, timestamp
from service.store.errors import NotFound, too_new
from service.store.forms import FORMAT, Gone, Part, Shared
from service.store.schema import metadata


class Rows:
    """What datasets, models and jobs all allow."""

    def __init__(self, store: Backend, kind: str, owner: str) -> None:
        self.store = store
        self.database = store.database
        self.kind = kind
        self.owner = owner
        self.table: Table = metadata.tables[f"{kind}s"]

    def named(self, entry_id: str) -> ColumnElement[bool]:
        if not is_id(entry_id):
            return false()
        return (self.table.c.id == entry_id) & (self.table.c.owner == self.owner)

    def insert(self, connection: Connection, entry_id: str, **values: object) -> Row[Any]:
        common = {"owner": self.owner, "created_at": self.database.now(), "format": FORMAT}
        row = insert(self.table).values(id=entry_id, **common, **values)
        return connection.execute(row.returning(self.table)).one()

    def row(self, entry_id: str) -> Row[Any]:
        with self.database.read() as connection:
            row = connection.execute(select(self.table).where(self.named(entry_id))).first()
        if row is None:
            raise NotFound(self.kind, entry_id)
        return row

    def rows(
        self, limit: int, offset: int, *conditions: ColumnElement[bool]
    ) -> tuple[list[Row[Any]], int]:
        """A page, newest first, and the number of rows on all pages."""
        conditions = (self.table.c.owner == self.owner, *conditions)
        query = select(self.table).where(*conditions).order_by(self.table.c.number.desc())
        with self.database.read() as connection:
            total = connection.scalar(select(func.count()).where(*conditions)) or 0
            if offset >= total:
                return [], total
            return list(connection.execute(query.limit(limit).offset(offset))), total

    def parts(self, entry_id: str) -> dict[str, Shared]:
        if self.row(entry_id).format > FORMAT:
            raise too_new(f"This {self.kind}")
        with self.database.read() as connection:
            found = parts.held(connection, entry_id)
        if not found:
            raise NotFound(self.kind, entry_id)
        return found

    def read(self, entry_id: str, role: str) -> bytes:
        try:
            return parts.read(self.database, self.parts(entry_id)[role])
        except Gone:
            raise NotFound(self.kind, entry_id) from None

    def delete(self, entry_id: str) -> None:
        with self.database.write() as connection:
            self._before_deleting(connection, entry_id)
            if not connection.execute(delete(self.table).where(self.named(entry_id))).rowcount:
                raise NotFound(self.kind, entry_id)
            dropped = parts.release(connection, entry_id)
        self.store.cache.discard(f"{self.kind} {entry_id}", *dropped)

    def _before_deleting(self, connection: Connection, entry_id: str) -> None:
        """Raises if the row has to stay."""

    def take_turn(self, connection: Connection) -> None:
        """Wait for other changes to this owner's names or stored bytes. So that none deadlocks, a
        transaction locks its job's row first, then takes this turn, and locks blobs last."""
        self.database.take_turns(connection, f"owner {self.owner}")

    def require_within(self, connection: Connection, limit: int | None) -> None:
        """Refuse a transaction that has had its turn and leaves the owner with too many bytes."""
        if limit is not None and (total := parts.stored_bytes(connection, self.owner)) > limit:
            detail = (
                f"With this you would have {total:,} bytes stored, and your limit is {limit:,} "
                "(max_stored_bytes). Delete datasets, models or jobs that you no longer need."
            )
            raise InputError("storage_limit", detail)


class Collection(Rows):
    """Datasets or models: parts, a name, and a description that is quick to list."""

    unrecorded: Mapping[str, Any] = {"description": None}
    """What the descriptions of earlier releases leave out."""

    def put(
        self, new: Mapping[str, Part], description: Mapping[str, Any], name: str | None = None
    ) -> Entry:
        with parts.staged(self.database, new) as ready, self.database.write() as connection:
            entry = self.enter(connection, ready, description, name)
            self.require_within(connection, self.store.quota(self.owner).max_stored_bytes)
        return entry

    def enter(
        self,
        connection: Connection,
        ready: Mapping[str, Part],
        description: Mapping[str, Any],
        name: str | None,
    ) -> Entry:
        """`put`, as a part of the caller's transaction."""
        self.take_turn(connection)
        text, naming = to_json(description).decode(), self._naming(connection, name)
        row = self.insert(connection, new_id(), description=text, **naming)
        parts.give(self.database, connection, row.id, ready)
        return self._entries(connection, [row])[0]

    def get(self, entry_id: str) -> Entry:
        row = self.row(entry_id)
        with self.database.read() as connection:
            return self._entries(connection, [row])[0]

    def page(self, limit: int, offset: int, name: str | None = None) -> tuple[list[Entry], int]:
        conditions = () if name is None else (self.table.c.name == name,)
        rows, total = self.rows(limit, offset, *conditions)
        with self.database.read() as connection:
            return self._entries(connection, rows), total

    def _naming(self, connection: Connection, name: str | None) -> dict[str, object]:
        """The columns that name a new row."""
        return {"name": name}

    def _labels(self, connection: Connection, rows: list[Any]) -> list[dict[str, Any]]:
        """What each row is called."""
        return [{"name": row.name} for row in rows]

    def _entries(self, connection: Connection, rows: list[Any]) -> list[Entry]:
        return [
            Entry(
                row.id,
                timestamp(row.created_at),
                {**labels, **self.unrecorded, **orjson.loads(row.description)},
            )
            for row, labels in zip(rows, self._labels(connection, rows), strict=True)
        ]
