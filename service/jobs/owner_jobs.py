"""One owner's jobs: submitting, watching, stopping and fetching them."""

import hashlib
import json
import secrets
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import orjson
from sqlalchemy import Connection, Row, func, select

from service.analyses.core.catalogue import Call
from service.analyses.core.context import Environment
from service.analyses.core.declaration import Analysis
from service.data import parse_request
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.jobs.inputs import NamedInputs
from service.jobs.leases import end
from service.jobs.passes import LeftToTheJob, short_pass
from service.jobs.records import UNFINISHED, FinishedJob, Job, NoResult, QueueFull, Status
from service.jobs.settings import JobSettings
from service.store import Store, codec, parts
from service.store.collections import Rows
from service.store.entries import new_id, timestamp
from service.store.library import RequestLibrary
from service.store.schema import jobs


class _Repeated(Exception):
    """The same submission was accepted a moment ago."""

    def __init__(self, row: Row[Any]) -> None:
        self.row = row


class OwnerJobs(Rows):
    def __init__(self, store: Store, owner: str, settings: JobSettings) -> None:
        super().__init__(store, "job", owner)
        self._settings = settings

    def submit(
        self, analysis: Analysis[Any], body: bytes, limits: Limits, key: str | None = None
    ) -> Job:
        """Check a request and queue it. With a `key` that is known, return the job that has it."""
        marks = {} if key is None else _marks(key, analysis.name, body)
        try:
            with self.database.read() as connection:
                self._refuse_repeat(connection, marks)
            return self.view(self._accept(analysis, body, limits, marks))
        except _Repeated as repeated:
            return self.view(repeated.row)

    def _accept(
        self, analysis: Analysis[Any], body: bytes, limits: Limits, marks: dict[str, str]
    ) -> Row[Any]:
        seed = secrets.randbelow(2**31)
        named = NamedInputs(RequestLibrary(self.store, self.owner))
        environment = Environment(limits, named, seed=seed, keep_rows=partial(deque, maxlen=0))
        call = Call(analysis, parse_request(body, limits), environment)
        if not call.request.given("model_ids"):  # Only the whole check finds those to hold.
            call.context.environment = replace(environment, part_map=short_pass)
        with suppress(LeftToTheJob):
            call.check()
        job_id = new_id()
        start = {"status": "queued", "done": 0, "total": 1, "deaths": 0, "seconds": 0}
        quota = self.store.quota(self.owner)
        with (
            named.to_hold(call.request) as held,
            parts.staged(self.database, {"request": body, **held}) as ready,
            self.database.write() as connection,
        ):
            self.database.take_turns(connection, "submission")
            self.take_turn(connection)
            self._refuse_repeat(connection, marks)
            self._require_place(connection, quota.max_queued_jobs)
            own = {"analysis": analysis.name, "max_stored_bytes": quota.max_stored_bytes}
            row = self.insert(connection, job_id, seed=seed, **own, **start, **marks)
            parts.give(self.database, connection, job_id, ready)
            self.require_within(connection, quota.max_stored_bytes)
        return row

    def _require_place(self, connection: Connection, own_limit: int | None) -> None:
        queued = select(func.count()).where(jobs.c.status == "queued")
        own = queued.where(jobs.c.owner == self.owner)
        if own_limit is not None and (connection.scalar(own) or 0) >= own_limit:
            raise QueueFull(f"You may have {own_limit:,} jobs waiting (max_queued_jobs)")
        if (connection.scalar(queued) or 0) >= (limit := self._settings.max_queued):
            raise QueueFull(f"{limit:,} jobs are waiting already (GLM_MAX_QUEUED_JOBS)")

    def _refuse_repeat(self, connection: Connection, marks: dict[str, str]) -> None:
        if not marks:
            return
        same_key = jobs.c.owner == self.owner, jobs.c.idempotency_key == marks["idempotency_key"]
        row = connection.execute(select(jobs).where(*same_key)).first()
        if row is None:
            return
        if row.fingerprint != marks["fingerprint"]:
            raise InputError(
                "idempotency_key_reused",
                f"This Idempotency-Key belongs to job {row.id}, which has another body or "
                "analysis. Repeat that request byte for byte, or use a new key.",
            )
        raise _Repeated(row)

    def get(self, job_id: str) -> Job:
        return self.view(self.row(job_id))

    def page(self, limit: int, offset: int, status: Status | None = None) -> tuple[list[Job], int]:
        conditions = () if status is None else (jobs.c.status == status,)
        rows, total = self.rows(limit, offset, *conditions)
        return [self.view(row) for row in rows], total

    def cancel(self, job_id: str) -> Job:
        """Its supervisor sees that the lease is gone, and kills the process. A job that has
        already ended stays as it is."""
        with self.database.write() as connection:
            unfinished = self.named(job_id) & jobs.c.status.in_(UNFINISHED)
            end(self.database, connection, unfinished, "cancelled", lease=None)
        return self.get(job_id)

    def succeeded(self, job_id: str) -> Job:
        job = self.get(job_id)
        if job["status"] != "succeeded":
            raise NoResult(job)
        return job

    def result(self, job_id: str) -> bytes:
        """The JSON that the direct call would have returned."""
        self.succeeded(job_id)
        return self.read(job_id, "result")

    def row_table(self, job_id: str) -> dict[str, Any]:
        """The result's per-row table and `warnings`, with the types that JSON does not keep."""
        self.succeeded(job_id)
        table: dict[str, Any] = codec.decode(self.read(job_id, "rows"))
        return table

    def finished(self, job_id: str, limits: Limits) -> FinishedJob:
        analysis = self.succeeded(job_id)["analysis"]
        request = parse_request(self.read(job_id, "request"), limits)
        return FinishedJob(analysis, request, orjson.loads(self.read(job_id, "result")))

    def view(self, row: Row[Any]) -> Job:
        ended = row.finished_at
        return Job(
            id=row.id,
            analysis=row.analysis,
            status=row.status,
            progress={"done": row.done, "total": row.total},
            error=None if row.error is None else json.loads(row.error),
            created_at=timestamp(row.created_at),
            started_at=row.started_at and timestamp(row.started_at),
            finished_at=ended and timestamp(ended),
            expires_at=ended and timestamp(ended + self._settings.retention_seconds),
        )


def _marks(key: str, analysis: str, body: bytes) -> dict[str, str]:
    fingerprint = hashlib.sha256(f"{analysis}\n".encode())
    fingerprint.update(body)
    return {
        "idempotency_key": hashlib.sha256(key.encode()).hexdigest(),
        "fingerprint": fingerprint.hexdigest(),
    }
