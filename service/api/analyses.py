"""`POST /v1/<analysis>`, for every analysis."""

import inspect
from typing import Any

from starlette.responses import Response

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.declaration import Analysis
from service.api.exchange import Exchange
from service.api.results import (
    JSON,
    ROW_HEADERS,
    result_media_type,
    result_response,
    row_media_types,
)
from service.api.routing import Router

router = Router("Analyses")

_TINY_BYTES = 2048
_INSTANT_PRODUCTS = 10**6
_INSTANT_FIELDS = {"model_id", "new_data", "scale", "level"}


def _declare(analysis: Analysis[Any]) -> None:
    @router.post(
        f"/v1/{analysis.name}",
        analysis.name.replace("-", "_"),
        analysis.summary,
        body=analysis.request,
        result=analysis.result,
        example=analysis.example,
        produces=row_media_types(analysis),
        response_headers=ROW_HEADERS if analysis.rows else {},
        description=inspect.cleandoc(analysis.request.__doc__ or ""),
    )
    async def answer(exchange: Exchange) -> Response:
        media_type = result_media_type(exchange, analysis)
        body = await exchange.body()

        def respond(call: Call) -> Response:
            return result_response(analysis, exchange.run_directly(call), media_type)

        if analysis.name == "predict" and len(body) <= _TINY_BYTES:
            call = exchange.call(analysis, body)
            if media_type == JSON and _is_instant(call, exchange):
                return respond(call)
            return await exchange.compute(respond, call)
        return await exchange.compute(lambda: respond(exchange.call(analysis, body)))


def _is_instant(call: Call, exchange: Exchange) -> bool:
    """Whether a prediction is less work than handing it to a thread: a few new rows, from a GLM
    that is in memory, with no option that would read its data."""
    model_id, rows = call.request.option("model_id"), call.request.option("new_data")
    return (
        model_id is not None
        and rows is not None
        and call.request.model_fields_set <= _INSTANT_FIELDS
        and exchange.store.library(exchange.owner).at_hand(model_id)
        and call.context.spec.type == "glm"
        and rows.n_rows * len(call.context.model.coefficients) ** 2 <= _INSTANT_PRODUCTS
    )


for _analysis in analyses().values():
    _declare(_analysis)
