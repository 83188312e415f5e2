"""A job's success: its result and whatever it stores are written in the transaction that ends it.

So a job that is run twice, after a death or a lost lease, stores its model or dataset once.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from sqlalchemy import Connection, select

from service.analyses.core.results import to_json
from service.data import Dataset
from service.jobs.leases import Lease, LeaseLost, end
from service.store import Store, codec, parts
from service.store.datasets import description_of
from service.store.forms import Part, Segments, Shared
from service.store.library import OwnerLibrary
from service.store.new_models import NewModel, stored_json
from service.store.schema import jobs


def succeed(store: Store, lease: Lease, total: int, result: Mapping[str, Part]) -> None:
    with (
        parts.staged(store.database, result) as ready,
        _ending(store, lease, total) as (_, _, given),
    ):
        given.update(ready)


def succeed_with_model(
    store: Store, lease: Lease, total: int, new: NewModel, held: Mapping[str, Shared]
) -> None:
    own = new.parts(held.get(f"data {new.model_id or new.dataset_id}"))
    with (
        parts.staged(store.database, own) as ready,
        _ending(store, lease, total) as (connection, library, given),
    ):
        entry = library.models.enter(connection, ready, new.about(), new.name)
        given["result"] = stored_json(entry, new.result)


class NewRows(ExitStack):
    """A job's `keep_rows`. What it writes is deleted again if the block around the job raises."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store = store
        self.written: tuple[dict[str, Part], dict[str, Any]] | None = None
        """The dataset's parts, and its description."""

    def __call__(self, runs: Iterable[Dataset]) -> None:
        from service.data.written import PartWriter  # loads pyarrow

        writer = PartWriter()
        form = {"data": Segments(writer.segments(runs))}
        ready = self.enter_context(parts.staged(self._store.database, form))
        self.written = ready, description_of(writer.dataset, writer.survey)


def succeed_with_rows(
    store: Store, lease: Lease, total: int, rows: NewRows, result: Mapping[str, Any]
) -> None:
    assert rows.written is not None
    with _ending(store, lease, total) as (connection, library, given):
        entry = library.datasets.enter(connection, *rows.written, None)
        given["result"] = to_json({**result, "dataset_id": entry.id})
        given["rows"] = codec.encode({"warnings": result["warnings"]})


@contextmanager
def _ending(
    store: Store, lease: Lease, total: int
) -> Iterator[tuple[Connection, OwnerLibrary, dict[str, Part]]]:
    """The transaction, the library of the job's owner, and the parts that the job will keep."""
    database, result = store.database, dict[str, Part]()
    with database.write() as connection:
        job = connection.execute(select(jobs).where(lease.fence).with_for_update()).first()
        if job is None:
            raise LeaseLost
        library = store.library(job.owner)
        library.models.take_turn(connection)
        yield connection, library, result
        end(database, connection, lease.fence, "succeeded", None, done=total, total=total)
        parts.give(database, connection, lease.job_id, result)
        library.models.require_within(connection, job.max_stored_bytes)
