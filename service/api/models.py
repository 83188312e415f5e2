"""Stored models."""

from dataclasses import replace
from typing import Any

from starlette.responses import Response
from typing_extensions import TypedDict

from service.analyses.core.catalogue import Call
from service.analyses.fit_single import FitResult
from service.api.exchange import Exchange, NamedPageQuery
from service.api.responses import bytes_response
from service.api.results import JSON
from service.api.routing import Router
from service.store.new_models import STORE_MODEL, NewModel, NewModelRequest, stored_json

router = Router("Models")

LOCATION = {"Location": "The model's address."}


class ModelLabels(TypedDict):
    id: str
    created_at: str
    name: str | None
    version: int | None
    """Counted from 1 for each name. One that was deleted is not given again."""
    aliases: list[str]
    """Those that point to this version now."""
    description: str | None
    keep_data: bool
    """Whether it has its training rows."""
    dataset_id: str | None
    """The stored dataset that it was fitted to. The model does not need that to exist."""


class StoredModel(ModelLabels, FitResult):
    """The result of `fit`, and the id that any analysis takes as `model_id`."""


class ModelEntry(ModelLabels):
    type: str
    formula: str
    family: str | None
    """Null for a type that has none, and for a model of the stored format 1."""
    n_obs: float


class ModelPage(TypedDict):
    items: list[ModelEntry]
    """Newest first."""
    total: int
    limit: int
    offset: int


_ENTRY_EXAMPLE = ModelEntry(
    id="3f9c2b1e8a7d4c60b5e4d3c2b1a09f8e",
    created_at="2026-01-28T16:38:00.000Z",
    name="o-rings",
    version=3,
    aliases=["production"],
    description=None,
    keep_data=True,
    type="glm",
    family="binomial",
    formula="failure ~ temperature",
    n_obs=23,
    dataset_id=None,
)


def store_model(exchange: Exchange, new: NewModel) -> Response:
    """Store it, and answer 201. Use it inside `compute` or `transfer`."""
    entry = exchange.library.models.add(new)
    location = {"Location": exchange.url(f"/v1/models/{entry.id}")}
    return bytes_response(stored_json(entry, new.result), JSON, 201, location)


def fit_and_store(exchange: Exchange, call: Call) -> Response:
    new = NewModel.fitted(call, exchange.run_directly(call))
    source = new.model_id and exchange.library.resolve(new.model_id)["id"]
    return store_model(exchange, replace(new, model_id=source))


@router.post(
    "/v1/models",
    "create_model",
    "Fit a model and store it",
    status=201,
    body=NewModelRequest,
    example={**STORE_MODEL.example, "name": "o-rings"},
    result=StoredModel,
    response_headers=LOCATION,
)
async def create_model(exchange: Exchange) -> Response:
    """The body is that of `fit`, with an optional name. The model keeps all columns of its data,
    unless `keep_data` is false, and goes on working when its dataset is deleted."""
    exchange.accepted(JSON)
    body = await exchange.body()
    return await exchange.compute(lambda: fit_and_store(exchange, exchange.call(STORE_MODEL, body)))


@router.get(
    "/v1/models",
    "list_models",
    "List models",
    query=NamedPageQuery,
    result=ModelPage,
    result_example=ModelPage(items=[_ENTRY_EXAMPLE], total=1, limit=100, offset=0),
)
async def list_models(exchange: Exchange) -> dict[str, Any]:
    page, library = exchange.query(NamedPageQuery), exchange.library
    entries, total = await exchange.io(
        lambda: library.models.page(page.limit, page.offset, page.name)
    )
    items = [entry.view() for entry in entries]
    return {"items": items, "total": total, "limit": page.limit, "offset": page.offset}


@router.get("/v1/models/{id}", "get_model", "Read a model", result=StoredModel)
async def get_model(exchange: Exchange) -> Response:
    """What was returned when it was stored, with the aliases that it has now. Here and wherever a
    model's id is taken, so are `name@3`, `name@latest` and `name@ALIAS`."""

    def read() -> Response:
        model_id, models = exchange.model_id(), exchange.library.models
        return bytes_response(stored_json(models.get(model_id), models.result(model_id)), JSON)

    return await exchange.io(read)


@router.delete(
    "/v1/models/{id}", "delete_model", "Delete a model", errors={409: "An alias points to it."}
)
async def delete_model(exchange: Exchange) -> None:
    """Jobs that were submitted with it still run."""
    await exchange.io(lambda: exchange.library.models.delete(exchange.model_id()))
