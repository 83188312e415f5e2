"""The bulk of what is stored: blobs that never change, in pieces, shared by those who hold them.

A dataset, model or job holds each of its blobs under a role, such as `data` or `result`. A blob
goes when its last holder does, which is how a model keeps its data when the dataset is deleted.
A blob can be a holder too: that of a combination holds those of its datasets.
"""

import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from io import BytesIO

from sqlalchemy import (
    ColumnElement,
    Connection,
    bindparam,
    delete,
    exists,
    func,
    insert,
    select,
    union_all,
    update,
)

from service.memory import claims
from service.store.database import Database
from service.store.entries import new_id
from service.store.errors import StoreUnavailable
from service.store.forms import Gone, Part, Segments, Shared
from service.store.schema import blobs, datasets, jobs, models, parts, pieces

PIECE_BYTES = 2**23
_ABANDONED_SECONDS = 3600
_PIECE = select(pieces.c.content).where(
    pieces.c.blob == bindparam("blob"), pieces.c.start == bindparam("start")
)
_UNHELD = ~exists().where(parts.c.blob == blobs.c.id)


@contextmanager
def attach(database: Database, holder: str, new: Mapping[str, Part]) -> Iterator[Connection]:
    """A transaction that, unless its block raises, ends by giving `holder` these parts."""
    with staged(database, new) as ready, database.write() as connection:
        yield connection
        give(database, connection, holder, ready)


@contextmanager
def staged(database: Database, new: Mapping[str, Part]) -> Iterator[dict[str, Part]]:
    """These parts, ready to `give`. Large ones have been written, a piece a transaction, so that
    no lock is held for long; they are deleted again if the block raises."""
    if size := sum(len(part) for part in new.values() if isinstance(part, bytes | memoryview)):
        database.require_room(size, min(size, PIECE_BYTES))
    written: dict[str, str] = {}
    try:
        for role, part in new.items():
            if isinstance(part, bytes | memoryview) and len(part) > PIECE_BYTES:
                part = Segments([part])
            if isinstance(part, Segments):
                written[role] = new_id()
                _stage(database, written[role], part)
        yield {**new, **{role: Shared(blob) for role, blob in written.items()}}
    except BaseException:
        if written:
            with suppress(StoreUnavailable), database.write() as connection:
                _drop_unheld(connection, list(written.values()))
        raise


def give(database: Database, connection: Connection, holder: str, new: Mapping[str, Part]) -> None:
    shared = [part.blob for part in new.values() if isinstance(part, Shared)]
    for blob in sorted(shared):  # Locks in one order cannot deadlock.
        _keep(connection, blob)
    for role, part in new.items():
        assert not isinstance(part, Segments), "Segments are staged first."
        blob = part.blob if isinstance(part, Shared) else new_id()
        if not isinstance(part, Shared):
            _append(database, connection, blob, 0, list(_pieces([part])))
        connection.execute(insert(parts), {"holder": holder, "role": role, "blob": blob})


def _pieces(segments: Iterable[bytes | memoryview]) -> Iterator[memoryview]:
    for segment in segments:
        for start in range(0, max(len(segment), 1), PIECE_BYTES):
            yield memoryview(segment)[start : start + PIECE_BYTES]


def _batches(segments: Iterable[bytes | memoryview]) -> Iterator[tuple[list[memoryview], int]]:
    """The pieces of each transaction, and their bytes."""
    batch, size = list[memoryview](), 0
    for piece in _pieces(segments):
        if size + len(piece) > PIECE_BYTES:
            yield batch, size
            batch, size = [], 0
        batch.append(piece)
        size += len(piece)
    yield batch, size


def _stage(database: Database, blob: str, segments: Segments) -> None:
    """Each batch is made while the one before it is written."""

    def write(start: int, batch: list[memoryview], size: int) -> None:
        database.require_room(size, size)
        with database.write() as connection:
            _append(database, connection, blob, start, batch)
            if start == 0:
                give(database, connection, blob, {one: Shared(one) for one in segments.holds})
        time.sleep(0.002)  # SQLite's waiting writers poll, and have to find the lock free.

    batches = _batches(segments.content)
    start, upcoming = 0, next(batches, None)
    with ThreadPoolExecutor(1, "glm-store") as writer:
        while upcoming:
            writing = writer.submit(write, start, *upcoming)
            start, upcoming = start + upcoming[1], next(batches, None)
            writing.result()


def _append(
    database: Database, connection: Connection, blob: str, start: int, batch: list[memoryview]
) -> None:
    # The time is renewed, so that the sweep spares a blob that is still growing.
    now = {"size": start + sum(map(len, batch)), "created_at": database.now()}
    row = update(blobs).where(blobs.c.id == blob) if start else insert(blobs).values(id=blob)
    connection.execute(row.values(now))
    for piece in batch:
        connection.execute(insert(pieces), {"blob": blob, "start": start, "content": bytes(piece)})
        start += len(piece)


def _keep(connection: Connection, blob: str) -> None:
    """Stop the blob from being deleted before this transaction ends."""
    if not connection.scalar(select(blobs.c.id).where(blobs.c.id == blob).with_for_update()):
        raise Gone


def held(connection: Connection, holder: str) -> dict[str, Shared]:
    rows = connection.execute(select(parts.c.role, parts.c.blob).where(parts.c.holder == holder))
    return {role: Shared(blob) for role, blob in rows}


def read(database: Database, part: Shared) -> bytes:
    """The whole blob, or `Gone`; never some of it."""
    with database.read() as connection:
        size = connection.scalar(select(blobs.c.size).where(blobs.c.id == part.blob))
    if size is None:
        raise Gone
    claims.load(size)  # which may wait, and so must hold no connection
    return read_range(database, part.blob, 0, size)


def read_range(database: Database, blob: str, start: int, stop: int) -> bytes:
    """Whole segments of a blob, or `Gone`."""
    content = BytesIO()
    with database.read() as connection:
        while (at := start + content.tell()) < stop:
            piece: bytes | None = connection.scalar(_PIECE, {"blob": blob, "start": at})
            if piece is None:
                raise Gone
            if len(piece) == stop - start:
                return piece
            content.write(piece)
    return content.getvalue()


def last_piece(database: Database, blob: str) -> tuple[int, bytes]:
    """Where it starts, and its content."""
    query = select(pieces.c.start, pieces.c.content).where(pieces.c.blob == blob)
    last = select(func.max(pieces.c.start)).where(pieces.c.blob == blob).correlate(None)
    with database.read() as connection:
        row = connection.execute(query.where(pieces.c.start == last.scalar_subquery())).first()
    if row is None:
        raise Gone
    return row.start, row.content


def release(connection: Connection, holder: str, keep: tuple[str, ...] = ()) -> list[str]:
    """Take its parts from `holder`, except the roles in `keep`. Returns the blobs that went."""
    which = delete(parts).where(parts.c.holder == holder, parts.c.role.not_in(keep))
    return _drop_unheld(connection, list(connection.scalars(which.returning(parts.c.blob))))


def _drop_unheld(connection: Connection, candidates: list[str]) -> list[str]:
    inner = set(connection.scalars(select(parts.c.blob).where(parts.c.holder.in_(candidates))))
    # With the locks taken first, later statements see every holder that came or went.
    for blob in sorted(inner.union(candidates)):
        with suppress(Gone):
            _keep(connection, blob)
    dropped: list[str] = []
    for blob in (*set(candidates).difference(inner), *inner):
        if connection.execute(delete(blobs).where(blobs.c.id == blob, _UNHELD)).rowcount:
            dropped.append(blob)
            if inner:
                connection.execute(delete(parts).where(parts.c.holder == blob))
    return dropped


def stored_bytes(connection: Connection, owner: str) -> int:
    """Of all that an owner holds. What a dataset shares with models and jobs counts once."""
    holders = union_all(
        *(select(table.c.id).where(table.c.owner == owner) for table in (datasets, models, jobs))
    )
    own = select(parts.c.blob).where(parts.c.holder.in_(holders))
    inner = select(parts.c.blob).where(parts.c.holder.in_(own))
    total = select(func.sum(blobs.c.size)).where(blobs.c.id.in_(union_all(own, inner)))
    return int(connection.scalar(total) or 0)


def sweep(database: Database) -> None:
    """Delete what was left half written by a process that died."""
    old: ColumnElement[bool] = blobs.c.created_at < database.now() - _ABANDONED_SECONDS
    with database.read() as connection:
        abandoned = list(connection.scalars(select(blobs.c.id).where(old, _UNHELD)))
    for blob in abandoned:
        with database.write() as connection:
            _drop_unheld(connection, [blob])
