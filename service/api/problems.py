"""The one place where exceptions become responses: RFC 9457 problem details."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import NotRequired

import orjson
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from typing_extensions import TypedDict

from service import logs
from service.engine.base.errors import InputError
from service.store import NotFound, StoreUnavailable

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"

# Every other `InputError` is a 422.
_STATUS_OF_CODE = {
    "invalid_json": 400,
    "not_found": 404,
    "body_too_large": 413,
    "storage_limit": 403,
    "model_has_alias": 409,
    "alias_moved": 409,
    "source_changed": 409,
    "source_unavailable": 503,
}


class ProblemDetails(TypedDict):
    """Why a request was not answered (RFC 9457)."""

    type: str
    title: str
    status: int
    code: str
    """Stable, for programs."""
    detail: str
    """The cause, and what to do about it."""
    field: NotRequired[str]
    """The dotted path of the request field at fault, such as `model.formula`."""
    request_id: NotRequired[str]
    """Finds the request in the service's logs."""


class HttpError(Exception):
    """A refusal whose cause is not in the request's content, or that has a status of its own."""

    def __init__(
        self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(status, code, detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.headers = headers


def try_later(status: int, code: str, detail: str, seconds: int = 2) -> HttpError:
    return HttpError(status, code, detail, {"Retry-After": str(seconds)})


def shutting_down() -> HttpError:
    return try_later(503, "shutting_down", "The service is shutting down. Try again shortly.")


def problem_details(
    status: int, code: str, detail: str, field: str | None = None
) -> ProblemDetails:
    title = HTTPStatus(status).phrase
    problem = ProblemDetails(
        type="about:blank", title=title, status=status, code=code, detail=_encodable(detail)
    )
    if field:
        problem["field"] = _encodable(field)
    if (request_id := logs.request_id.get()) is not None:
        problem["request_id"] = request_id
    return problem


def _encodable(text: str) -> str:
    """A message may quote half of a surrogate pair, which UTF-8 cannot hold."""
    return text.encode(errors="replace").decode()


class ProblemResponse(Response):
    media_type = MEDIA_TYPE

    def __init__(self, problem: ProblemDetails, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(orjson.dumps(problem), problem["status"], headers)
        self.code = problem["code"]


def problem_response(error: Exception) -> ProblemResponse:
    if isinstance(error, InputError):
        status = 404 if isinstance(error, NotFound) else _STATUS_OF_CODE.get(error.code, 422)
        headers = {"Retry-After": "5"} if status == 503 else None
        return ProblemResponse(
            problem_details(status, error.code, error.detail, error.field), headers
        )
    known = error if isinstance(error, HttpError) else _as_http_error(error)
    return ProblemResponse(problem_details(known.status, known.code, known.detail), known.headers)


def is_internal(error: Exception) -> bool:
    """Whether `problem_response` would answer 500."""
    foreseen = (InputError, HttpError, ClientDisconnect, StoreUnavailable, MemoryError)
    return not isinstance(error, foreseen)


def _as_http_error(error: Exception) -> HttpError:
    if isinstance(error, ClientDisconnect):
        return HttpError(400, "disconnected", "The caller went away before the answer was ready.")
    if isinstance(error, StoreUnavailable):
        log.warning("store unavailable", exc_info=error)
        return try_later(503, error.code, error.detail, 5)
    if isinstance(error, MemoryError):
        log.warning("out of memory", exc_info=error)
        detail = "The service ran out of memory. Try again later, or use fewer rows or terms."
        return try_later(503, "out_of_memory", detail, 10)
    log.error("request failed", exc_info=error)
    detail = "The service failed; the fault is not in the request. Its log has this request_id."
    return HttpError(500, "internal_error", detail)
