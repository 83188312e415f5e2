"""Taking a stored model out of the service, and bringing one in."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field
from starlette.responses import Response

from service.analyses.core.context import SavedModel
from service.analyses.core.requests import Options
from service.api.exchange import Exchange
from service.api.models import LOCATION, StoredModel, store_model
from service.api.responses import bytes_response
from service.api.results import JSON
from service.api.routing import Router
from service.api.uploads import file_and_options
from service.engine.base.errors import InputError
from service.export.bundle import ModelBundle, read_bundle, write_bundle
from service.store.forms import FORMAT, whole_form
from service.store.names import Description, Name

router = Router("Models")

_FILES = {
    "bundle": (JSON, "json"),
    "sql": ("text/plain", "sql"),
    "onnx": ("application/octet-stream", "onnx"),
}
_OPTIONS = {"dialect": "sql", "table": "sql", "keep": "sql", "keep_data": "bundle"}
_EXAMPLE = ModelBundle(
    bundle="glm-service",
    format=FORMAT,
    description=None,
    model="…",
    result="…",
    dataset=None,
    sha256="…",
)


class ExportQuery(Options):
    format: Literal["bundle", "sql", "onnx"] = "bundle"
    dialect: Literal["duckdb", "postgresql", "sqlite"] = "duckdb"
    """Of `sql`."""
    table: Annotated[str, Field(min_length=1, max_length=255)] = "data"
    """The table or view that `sql` reads. A dot parts a schema's name from it."""
    keep: Annotated[str, Field(max_length=1000)] = ""
    """Columns that `sql` selects beside the prediction, such as keys, with commas between them."""
    keep_data: bool = True
    """Whether a `bundle` holds the training rows, if the model has them."""


class ImportQuery(Options):
    name: Name | None = None
    """The model becomes the next version of this name."""
    description: Description | None = None
    """In place of the bundle's own."""


@router.get(
    "/v1/models/{id}/export",
    "export_model",
    "Export a model",
    query=ExportQuery,
    result=ModelBundle,
    result_example=_EXAMPLE,
    produces=["text/plain", "application/octet-stream"],
    response_headers={"GLM-Warnings": "The codes of the fit's warnings."},
)
async def export_model(exchange: Exchange) -> Response:
    """A `bundle` is what `POST /v1/models/import` takes. `sql` is a query with the column
    `prediction`. `onnx` has an N × 1 input for each column, and the prediction as its output."""
    query = exchange.query(ExportQuery)
    for option, own in _OPTIONS.items():
        if option in query.model_fields_set and query.format != own:
            raise InputError("conflicting_fields", f"'{option}' needs format={own}.", option)

    def write() -> Response:
        model_id, models = exchange.model_id(), exchange.library.models
        saved = exchange.library.model(model_id)
        if query.format == "bundle":
            parts = {role: models.read(model_id, role) for role in ("model", "result")}
            if saved.has_data and query.keep_data:
                dataset = saved.dataset()  # is held as stored, in base64, and in the answer
                what = "A bundle with its rows, which keep_data=false leaves out,"
                exchange.limits.require_memory(5 * dataset.nbytes, what)
                parts["data"] = whole_form(dataset)
            content = write_bundle(parts, models.get(model_id).view()["description"])
        else:
            content = _scorer(saved, query)
        media_type, suffix = _FILES[query.format]
        headers = {"Content-Disposition": f'attachment; filename="model-{model_id}.{suffix}"'}
        if codes := {one.code: None for one in (*saved.notices, *saved.wald_model.notices)}:
            headers["GLM-Warnings"] = ", ".join(codes)
        return bytes_response(content, media_type, headers=headers)

    return await (exchange.transfer if query.format == "bundle" else exchange.compute)(write)


def _scorer(saved: SavedModel, query: ExportQuery) -> bytes:
    from service.export.models import scoring_graph

    graph = scoring_graph(saved.model, saved.types, saved.date_orders)
    if query.format == "onnx":
        from service.export.onnx_file import write_onnx

        return write_onnx(graph)
    from service.export.sql import write_sql

    keep = query.keep.split(",") if query.keep else []
    return write_sql(graph, query.dialect, query.table, keep).encode()


@router.post(
    "/v1/models/import",
    "import_model",
    "Import a model",
    status=201,
    body=ModelBundle,
    example=_EXAMPLE,
    query=ImportQuery,
    result=StoredModel,
    response_headers=LOCATION,
)
async def import_model(exchange: Exchange) -> Response:
    """The body is a bundle, as an export gave it; the example only shows its fields. The model is
    checked and tried before it is stored, and gets a new id."""
    query = exchange.query(ImportQuery)
    exchange.accepted(JSON)
    body = await exchange.body()

    def check_and_store() -> Response:
        content, _ = file_and_options(body, exchange.request.headers.get("content-type", ""))
        new = read_bundle(content, exchange.limits)
        description = new.description if query.description is None else query.description
        return store_model(exchange, replace(new, name=query.name, description=description))

    return await exchange.transfer(check_and_store)
