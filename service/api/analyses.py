"""`POST /v1/<analysis>`, for every analysis."""

from typing import Any

from starlette.responses import Response

from service.analyses.core.catalogue import analyses
from service.analyses.core.declaration import Analysis
from service.api.exchange import Exchange
from service.api.responses import json_response
from service.api.routing import Router

router = Router("Analyses")


def _declare(analysis: Analysis[Any]) -> None:
    @router.post(
        f"/v1/{analysis.name}",
        analysis.name.replace("-", "_"),
        analysis.summary,
        body=analysis.request,
        result=analysis.result,
        example=analysis.example,
    )
    async def answer(exchange: Exchange) -> Response:
        body = await exchange.body()
        return await exchange.compute(
            lambda: json_response(exchange.run_directly(exchange.call(analysis, body)))
        )


for _analysis in analyses().values():
    _declare(_analysis)
