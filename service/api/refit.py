"""Retraining: a stored model's specification, fitted to new data."""

from typing import Any

from pydantic import Field
from starlette.responses import Response

from service.analyses.core.catalogue import Call
from service.analyses.core.context import Context
from service.analyses.core.examples import CHALLENGER
from service.analyses.core.requests import DEFAULT_LEVEL, Data, Level, ModelRequest, Options
from service.analyses.core.unrecorded import UNKNOWN_CLUSTERS
from service.api.exchange import Exchange
from service.api.models import LOCATION, StoredModel, fit_and_store
from service.api.results import JSON
from service.api.routing import Router
from service.engine.frame.table import DeclaredType
from service.store.names import Description, Name
from service.store.new_models import STORE_MODEL

router = Router("Models")


class RefitRequest(Options):
    data: Data | None = None
    """The new table."""
    dataset_id: str | None = None
    """A stored dataset, in place of `data`."""
    types: dict[str, DeclaredType] = Field(default_factory=dict)
    """For columns that are not to be read as in the earlier version."""
    name: Name | None = None
    """By default that of the earlier version."""
    description: Description | None = None
    """Your own words about this version."""
    keep_data: bool | None = None
    """By default as for the earlier version."""
    level: Level = DEFAULT_LEVEL
    """The confidence level of intervals."""
    exponentiate: bool = False
    """Report exp of estimates and limits."""


def _call(exchange: Exchange, request: RefitRequest) -> Call:
    earlier = Context(ModelRequest(model_id=exchange.path("id")), exchange.environment)
    saved, dependence = earlier.saved, earlier.dependence
    assert saved is not None
    assert saved.version is not None
    body: dict[str, Any] = dict(request) | {
        "model": saved.model.spec,
        "types": {**saved.types, **request.types},
        "name": request.name or saved.version["name"],
        "keep_data": saved.has_data if request.keep_data is None else request.keep_data,
    }
    body |= dependence.as_fields()
    call = Call(STORE_MODEL, body, exchange.environment)
    call.context.known_date_orders = saved.date_orders
    call.context.note([notice for notice in earlier.notices if notice is UNKNOWN_CLUSTERS])
    return call


@router.post(
    "/v1/models/{id}/refit",
    "refit_model",
    "Fit a model's next version",
    status=201,
    body=RefitRequest,
    example={"data": CHALLENGER},
    result=StoredModel,
    response_headers=LOCATION,
)
async def refit_model(exchange: Exchange) -> Response:
    """The same specification, column types and covariance, on new data. No alias moves."""
    exchange.accepted(JSON)
    body = await exchange.body()

    def refit() -> Response:
        call = _call(exchange, exchange.parse(RefitRequest, body))
        return fit_and_store(exchange, call)

    return await exchange.compute(refit)
