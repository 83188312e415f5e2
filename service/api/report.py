"""The report of a stored model, or of one that is fitted for it."""

from collections.abc import Callable
from datetime import UTC, datetime

from starlette.responses import Response

from service.analyses import fit
from service.analyses.core.requests import Level, Options
from service.analyses.fit_single import FitRequest
from service.api.exchange import Exchange
from service.api.plots import fitted_source
from service.api.responses import bytes_response
from service.api.routing import Router
from service.plots.source import Source
from service.web.report import policy, report

router = Router("Charts")


class ReportQuery(Options):
    level: Level = 0.95
    """Of intervals and bands."""


@router.get(
    "/v1/models/{id}/report",
    "get_model_report",
    "Write a model's report",
    query=ReportQuery,
    produces=["text/html"],
)
async def get_model_report(exchange: Exchange) -> Response:
    """One HTML file that needs nothing else and prints well: the warnings, then the coefficients,
    the deviance table, tests of fit and charts, as far as the model has them."""
    level = exchange.query(ReportQuery).level

    def write() -> str:
        entry = exchange.library.models.get(exchange.model_id())
        source = Source.of_model(entry.id, exchange.environment, level)
        return report(source, entry.id, entry.created_at, exchange.settings.max_direct_seconds)

    return await _answer(exchange, write)


@router.post(
    "/v1/report",
    "write_report",
    "Fit a model and write its report",
    body=FitRequest,
    example=fit.ANALYSIS.example,
    produces=["text/html"],
)
async def write_report(exchange: Exchange) -> Response:
    """The same report from the body of `fit`, with nothing stored."""
    body = await exchange.body()

    def write() -> str:
        source = fitted_source(exchange, exchange.parse(FitRequest, body))
        now = datetime.now(UTC).isoformat()
        return report(source, None, now, exchange.settings.max_direct_seconds)

    return await _answer(exchange, write)


async def _answer(exchange: Exchange, write: Callable[[], str]) -> Response:
    content = await exchange.compute(lambda: write().encode())
    headers = {"Content-Security-Policy": f"{policy()}; frame-ancestors 'none'"}
    return bytes_response(content, "text/html", headers=headers)
