"""How an analysis is declared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from service.analyses.core.context import Context
from service.analyses.core.requests import Request

Q = TypeVar("Q", bound=Request)


def one_fit(_request: Request, context: Context) -> float:
    """The default check: the model suits the data, and the work is about one fit."""
    return context.problem.seconds()


@dataclass(frozen=True)
class Analysis(Generic[Q]):
    name: str
    """The last part of its route."""
    summary: str
    request: type[Q]
    result: Any
    """A TypedDict. It describes the result and never validates it, so arrays stay arrays."""
    run: Callable[[Q, Context], Mapping[str, Any]]
    example: Mapping[str, Any]
    """A request that works, for the OpenAPI document; a test posts it."""
    check: Callable[[Q, Context], float] = one_fit
    """Refuses an invalid request without doing the work, and guesses the work's seconds. It runs
    before `run`, with the same context, and again when a job is submitted."""
    rehearsed: bool = False
    """Whether a quick request is run when it is checked, to meet the refusals that depend on the
    fit. Not for an analysis that hands work to the runner."""
    rows: str | None = None
    """The key of the result's per-row table, which can also be had as a file."""
    streams: Callable[[Q, Context], bool] = lambda _request, _context: False
    """Whether this request can be answered from a problem whose rows are read a part at a time."""
