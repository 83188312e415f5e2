"""Every analysis as a background job."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Any, TypeVar, Union

from starlette.responses import Response, StreamingResponse
from typing_extensions import TypedDict

from service.analyses.core.catalogue import analyses
from service.analyses.core.declaration import Analysis
from service.analyses.core.results import to_json
from service.analyses.core.row_results import StoredRows
from service.api.exchange import Exchange, PageQuery
from service.api.models import StoredModel
from service.api.problems import HttpError, try_later
from service.api.responses import bytes_response, json_response
from service.api.results import (
    JSON,
    ROW_HEADERS,
    TABLE_MEDIA_TYPES,
    result_media_type,
    result_response,
)
from service.api.routing import Router
from service.engine.base.errors import InputError
from service.jobs import Queue
from service.jobs.kinds import job_analyses
from service.jobs.records import UNFINISHED, Job, NoResult, QueueFull, Status

if TYPE_CHECKING:
    from service.jobs.owner_jobs import OwnerJobs

T = TypeVar("T")

router = Router("Jobs")

_KEY_LENGTH = 255
_KEEP_ALIVE_SECONDS = 15
# Any other code is an `InputError`'s.
_STATUS_OF_FAILURE = {
    "internal_error": 500,
    "worker_died": 500,
    "out_of_memory": 503,
    "store_too_new": 503,
}
_KEY_PARAMETER = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": False,
    "description": "Repeating a request with the same key returns the first job.",
    "schema": {"type": "string", "minLength": 1, "maxLength": _KEY_LENGTH},
}


class JobQuery(PageQuery):
    status: Status | None = None
    """Only jobs that have this status."""


class JobPage(TypedDict):
    items: list[Job]
    """Newest first."""
    total: int
    limit: int
    offset: int


_EXAMPLE = Job(
    id="7c1d5e9a0b3f4a28916e5d4c3b2a1f07",
    analysis="bootstrap",
    status="queued",
    progress={"done": 0, "total": 1},
    error=None,
    created_at="2026-01-28T16:38:00.000Z",
    started_at=None,
    finished_at=None,
    expires_at=None,
)
_RESULT_EXAMPLE = {
    "predictions": {
        "row": [0],
        "fit": [0.43049],
        "std_error": [0.14554],
        "conf_low": [0.19103],
        "conf_high": [0.70757],
    },
    "warnings": [],
}


def owner_jobs(exchange: Exchange) -> "OwnerJobs":
    """The caller's jobs. It can block, so use it inside `io` or `compute`."""
    return Queue(exchange.store, exchange.settings.jobs).of(exchange.owner)


async def _ask(exchange: Exchange, question: Callable[["OwnerJobs", str], T]) -> T:
    """Something about the job that the path names."""
    return await exchange.io(lambda: question(owner_jobs(exchange), exchange.path("id")))


def _idempotency_key(exchange: Exchange) -> str | None:
    key = exchange.request.headers.get("idempotency-key")
    if key is not None and not 0 < len(key) <= _KEY_LENGTH:
        detail = f"An Idempotency-Key has 1 to {_KEY_LENGTH} characters; a UUID is a good one."
        raise InputError("invalid_idempotency_key", detail)
    return key


def _declare(analysis: Analysis[Any]) -> None:
    @router.post(
        f"/v1/jobs/{analysis.name}",
        f"submit_{analysis.name.replace('-', '_')}",
        f"Run /v1/{analysis.name} as a job",
        status=202,
        body=analysis.request,
        example=analysis.example,
        parameters=[_KEY_PARAMETER],
        result=Job,
        result_example={**_EXAMPLE, "analysis": analysis.name},
        response_headers={"Location": "The job's address."},
    )
    async def submit(exchange: Exchange) -> Response:
        """The body is that of the direct call, and is checked before it is accepted."""
        key, body = _idempotency_key(exchange), await exchange.body()
        try:
            job = await exchange.transfer(
                lambda: owner_jobs(exchange).submit(analysis, body, exchange.limits, key)
            )
        except QueueFull as full:
            detail = f"{full}. Try again later, or cancel some."
            raise try_later(429, "queue_full", detail, 5) from None
        return json_response(job, 202, {"Location": exchange.url(f"/v1/jobs/{job['id']}")})


for _analysis in job_analyses().values():
    _declare(_analysis)


@router.get(
    "/v1/jobs",
    "list_jobs",
    "List jobs",
    query=JobQuery,
    result=JobPage,
    result_example=JobPage(items=[_EXAMPLE], total=1, limit=100, offset=0),
)
async def list_jobs(exchange: Exchange) -> JobPage:
    query = exchange.query(JobQuery)
    items, total = await exchange.io(
        lambda: owner_jobs(exchange).page(query.limit, query.offset, query.status)
    )
    return JobPage(items=items, total=total, limit=query.limit, offset=query.offset)


@router.get("/v1/jobs/{id}", "get_job", "Read a job's status", result=Job, result_example=_EXAMPLE)
async def get_job(exchange: Exchange) -> Job:
    return await _ask(exchange, lambda jobs, job_id: jobs.get(job_id))


@router.delete("/v1/jobs/{id}", "delete_job", "Delete a job")
async def delete_job(exchange: Exchange) -> None:
    """One that has not ended is stopped."""
    await _ask(exchange, lambda jobs, job_id: jobs.delete(job_id))


@router.post(
    "/v1/jobs/{id}/cancel",
    "cancel_job",
    "Stop a job",
    result=Job,
    result_example={**_EXAMPLE, "status": "cancelled"},
)
async def cancel_job(exchange: Exchange) -> Job:
    """A job that has already ended is returned as it is."""
    return await _ask(exchange, lambda jobs, job_id: jobs.cancel(job_id))


def refusal(job: Job) -> Exception:
    """What to raise when the result of a job that has not succeeded is asked for."""
    error = job["error"]
    if error is not None and error["code"] in _STATUS_OF_FAILURE:
        return HttpError(_STATUS_OF_FAILURE[error["code"]], error["code"], error["detail"])
    if error is not None:
        return InputError(error["code"], error["detail"], error.get("field"))
    if job["status"] == "cancelled":
        return HttpError(409, "job_cancelled", "The job was cancelled, so it has no result.")
    detail = f"The job is {job['status']}. Ask again when its status is 'succeeded'."
    return try_later(409, "job_not_finished", detail, 1)


@router.get(
    "/v1/jobs/{id}/result",
    "get_job_result",
    "Read a job's result",
    result=Union[*(analysis.result for analysis in analyses().values()), StoredModel, StoredRows],
    result_example=_RESULT_EXAMPLE,
    produces=TABLE_MEDIA_TYPES,
    response_headers=ROW_HEADERS,
    errors={409: "The job has not ended, or was cancelled.", 500: "The job's process failed."},
)
async def get_job_result(exchange: Exchange) -> Response:
    """What the direct call would have returned, be that a result or a problem."""

    def read(jobs: "OwnerJobs", job_id: str) -> Response:
        analysis = job_analyses()[jobs.succeeded(job_id)["analysis"]]
        media_type = result_media_type(exchange, analysis)
        if media_type == JSON:
            return bytes_response(jobs.result(job_id), JSON)
        return result_response(analysis, jobs.row_table(job_id), media_type)

    try:
        return await exchange.transfer(lambda: read(owner_jobs(exchange), exchange.path("id")))
    except NoResult as missing:
        raise refusal(missing.job) from None


@router.get(
    "/v1/jobs/{id}/events", "get_job_events", "Follow a job", produces=["text/event-stream"]
)
async def get_job_events(exchange: Exchange) -> Response:
    """Server-sent events whose data is the job: `progress` at each change, then `succeeded`,
    `failed` or `cancelled`. A stream that ends without one of those can be opened again."""
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    events = _events(exchange, await get_job(exchange))
    return StreamingResponse(events, headers=headers, media_type="text/event-stream")


async def _events(exchange: Exchange, first: Job) -> AsyncIterator[bytes]:
    with exchange.state.job_watch.following(first) as follower:
        while (job := follower.job) is not None:
            follower.changed.clear()
            ended = job["status"] not in UNFINISHED
            name = job["status"] if ended else "progress"
            yield b"event: %s\ndata: %s\n\n" % (name.encode(), to_json(job))
            if ended or exchange.request.method == "HEAD":
                return
            while not follower.changed.is_set():
                try:
                    await asyncio.wait_for(follower.changed.wait(), _KEEP_ALIVE_SECONDS)
                except TimeoutError:
                    yield b": waiting\n\n"
