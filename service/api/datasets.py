"""Stored datasets."""

from functools import partial
from typing import Annotated, Any

from pydantic import Field
from starlette.responses import Response
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.examples import CHALLENGER
from service.analyses.core.requests import Options, Request, Seed
from service.analyses.core.results import Caveat
from service.api.exchange import Exchange, NamedPageQuery
from service.api.responses import json_response
from service.api.results import JSON, TABLE_MEDIA_TYPES, table_response
from service.api.routing import Router
from service.api.uploads import UPLOADS, content_and_options, merged_options
from service.data import FileOptions
from service.data.content import Content
from service.data.dataset import WRITTEN_CELL_BYTES, Cell, ColumnDescription
from service.data.files import read_content
from service.data.sampling import random_rows
from service.data.spill import Spill
from service.engine.base.limits import Limits
from service.engine.design import ordered_levels
from service.engine.frame.table import Needs
from service.store.entries import Entry
from service.store.names import Description, Name

router = Router("Datasets")

_JSON_PAGE = 10_000
_MOST_LEVELS = 1000


class DatasetEntry(TypedDict):
    id: str
    """What any analysis takes as `dataset_id`."""
    created_at: str
    name: str | None
    description: str | None
    n_rows: int
    n_columns: int


class StoredDataset(DatasetEntry):
    columns: list[ColumnDescription]
    read_as: dict[str, str | int]
    """The format and the options that the file was read with, whether stated or detected."""
    warnings: list[Caveat]
    """Doubts about how the file was read."""


class DatasetPage(TypedDict):
    items: list[DatasetEntry]
    """Newest first."""
    total: int
    limit: int
    offset: int


class UploadOptions(FileOptions):
    name: Name | None = None
    """To find it by in the list. Several datasets may have the same."""
    description: Description | None = None
    """Your own words about it."""


class CombineRequest(Options):
    dataset_ids: Annotated[list[str], Field(min_length=1, max_length=10_000)]
    """Their rows follow each other in this order."""
    name: Name | None = None
    """To find it by in the list."""
    description: Description | None = None
    """Your own words about it."""


class SampleRequest(Options):
    dataset_id: str
    rows: Annotated[int, Field(ge=1, lt=2**53)]
    """How many to draw."""
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    """Those to keep; by default all."""
    seed: Seed = 0
    """The same seed draws the same rows."""
    name: Name | None = None
    description: Description | None = None


class RowsQuery(Options):
    limit: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    """The most rows to return. By default 10,000 as JSON, and all in any other format."""
    offset: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """How many rows to skip."""


class RowsPage(TypedDict):
    data: dict[str, list[Cell]]
    """Columns, in the form that an analysis takes as `data`."""
    total: int
    """The number of rows in the dataset."""
    limit: int
    offset: int


_ENTRY_EXAMPLE = DatasetEntry(
    id="7b1d4e9a2c6f48d3a05e8c7b6a594f21",
    created_at="2026-01-28T16:38:00.000Z",
    name="launches",
    description=None,
    n_rows=23,
    n_columns=2,
)
_EXAMPLE = StoredDataset(
    **_ENTRY_EXAMPLE,
    columns=[
        ColumnDescription(name=name, type="number", missing=0, n_levels=None, notes=[])
        for name in CHALLENGER
    ],
    read_as={"format": "csv", "encoding": "utf-8", "delimiter": ",", "header_row": 1},
    warnings=[],
)


def _created(exchange: Exchange, entry: Entry) -> Response:
    location = {"Location": exchange.url(f"/v1/datasets/{entry.id}")}
    return json_response(entry.view(), 201, location)


@router.post(
    "/v1/datasets",
    "create_dataset",
    "Upload a dataset",
    status=201,
    query=UploadOptions,
    uploads=UPLOADS,
    result=StoredDataset,
    result_example=_EXAMPLE,
    response_headers={"Location": "The dataset's address."},
)
async def create_dataset(exchange: Exchange) -> Response:
    """The body is the file itself, or a multipart form with the file in `file`: CSV, TSV, JSON,
    JSON Lines, Parquet, Arrow, Excel, Stata, SPSS or SAS, compressed or not. Its content tells the
    format, whatever the Content-Type. Options are needed only where a file is ambiguous; a form may
    hold them too."""
    exchange.accepted(JSON)
    exchange.query(UploadOptions)
    request, received = exchange.request, await exchange.upload()

    def read_and_store() -> Response:
        with exchange.on_disk(received) as (body, spill):
            return store(body, spill, spill.limits if spill else exchange.limits)

    def store(body: Content, spill: Spill | None, limits: Limits) -> Response:
        content, form = content_and_options(body, request.headers.get("content-type", ""), limits)
        options = merged_options(UploadOptions, dict(request.query_params), form)
        reading = FileOptions(
            **options.model_dump(exclude={"name", "description"}, exclude_unset=True)
        )
        dataset = read_content(content, reading, limits, spill=spill)
        about = {"description": options.description}
        return _created(exchange, exchange.library.datasets.add(dataset, about, options.name))

    return await exchange.transfer(read_and_store)


@router.post(
    "/v1/datasets/combine",
    "combine_datasets",
    "Combine datasets",
    status=201,
    body=CombineRequest,
    example={"dataset_ids": [_ENTRY_EXAMPLE["id"], "c3f0a8d15e7b4692b1d6f4a09e2c7358"]},
    result=StoredDataset,
    result_example=_EXAMPLE,
    response_headers={"Location": "The dataset's address."},
)
async def combine_datasets(exchange: Exchange) -> Response:
    """A dataset of all their rows, which copies none. They must have the same columns, of the same
    types. It stays whole when they are deleted."""
    exchange.accepted(JSON)
    body = await exchange.body()

    def combine() -> Response:
        request, datasets = exchange.parse(CombineRequest, body), exchange.library.datasets
        about = {"description": request.description}
        return _created(exchange, datasets.combine(request.dataset_ids, about, request.name))

    return await exchange.transfer(combine)


@router.post(
    "/v1/datasets/sample",
    "sample_dataset",
    "Take a random sample of a dataset",
    status=201,
    body=SampleRequest,
    example={"dataset_id": _ENTRY_EXAMPLE["id"], "rows": 10},
    result=StoredDataset,
    result_example=_EXAMPLE,
    response_headers={"Location": "The dataset's address."},
)
async def sample_dataset(exchange: Exchange) -> Response:
    """A new dataset of so many rows, drawn without replacement and kept in their order. It serves
    the analyses that need all of their rows in memory."""
    exchange.accepted(JSON)
    body = await exchange.body()

    def sample() -> Response:
        request, library = exchange.parse(SampleRequest, body), exchange.library
        whole = library.dataset(request.dataset_id)
        drawn = random_rows(whole, request.columns, request.rows, request.seed, exchange.limits)
        about = {"description": request.description}
        return _created(exchange, library.datasets.add(drawn, about, request.name))

    return await exchange.transfer(sample)


@router.get(
    "/v1/datasets",
    "list_datasets",
    "List datasets",
    query=NamedPageQuery,
    result=DatasetPage,
    result_example=DatasetPage(items=[_ENTRY_EXAMPLE], total=1, limit=100, offset=0),
)
async def list_datasets(exchange: Exchange) -> dict[str, Any]:
    page, library = exchange.query(NamedPageQuery), exchange.library
    entries, total = await exchange.io(
        lambda: library.datasets.page(page.limit, page.offset, page.name)
    )
    views = (entry.view() for entry in entries)
    items = [{name: view[name] for name in DatasetEntry.__annotations__} for view in views]
    return {"items": items, "total": total, "limit": page.limit, "offset": page.offset}


@router.get(
    "/v1/datasets/{id}",
    "get_dataset",
    "Describe a dataset",
    result=StoredDataset,
    result_example=_EXAMPLE,
)
async def get_dataset(exchange: Exchange) -> dict[str, Any]:
    library = exchange.library
    return await exchange.io(lambda: library.datasets.get(exchange.path("id")).view())


@router.get(
    "/v1/datasets/{id}/rows",
    "get_dataset_rows",
    "Read a dataset's rows",
    query=RowsQuery,
    result=RowsPage,
    result_example=RowsPage(
        data={"temperature": [66, 70], "failure": [0, 1]}, total=23, limit=2, offset=0
    ),
    produces=TABLE_MEDIA_TYPES,
)
async def get_dataset_rows(exchange: Exchange) -> Response:
    """The data as it was understood, in columns. Accept can ask for CSV, Arrow or Parquet."""
    page, media_type = exchange.query(RowsQuery), exchange.accepted(JSON, *TABLE_MEDIA_TYPES)

    def read() -> Response:
        dataset = exchange.library.dataset(exchange.path("id"))
        limit = page.limit or (_JSON_PAGE if media_type == JSON else dataset.n_rows)
        what = "A page of so many rows (see 'limit')"
        require = partial(exchange.limits.require_memory, what=what)
        require(WRITTEN_CELL_BYTES * min(limit, dataset.n_rows - page.offset) * len(dataset.names))
        require(dataset.written_bytes(page.offset, limit))  # which reads the text
        if media_type != JSON:
            return table_response(dataset.arrays(page.offset, limit), media_type)
        data = dataset.rows(page.offset, limit)
        return json_response(
            RowsPage(data=data, total=dataset.n_rows, limit=limit, offset=page.offset)
        )

    return await exchange.transfer(read)


class LevelsQuery(Options):
    column: str
    """It is read as a category."""


class ColumnLevels(TypedDict):
    levels: list[str]
    """The first 1,000, in the order that a model gives them unless it has `levels`."""
    total: int


@router.get(
    "/v1/datasets/{id}/levels",
    "get_dataset_levels",
    "List a column's levels",
    query=LevelsQuery,
    result=ColumnLevels,
    result_example=ColumnLevels(levels=["0", "1"], total=2),
)
async def get_dataset_levels(exchange: Exchange) -> ColumnLevels:
    """The values that occur in a column. The first is a model's reference level."""
    name = exchange.query(LevelsQuery).column

    def read() -> ColumnLevels:
        request = Request(dataset_id=exchange.path("id"), types={name: "category"})
        context = Context(request, exchange.environment)
        context.dataset.require(name, "column")
        levels = ordered_levels(context.read(Needs((name,))).column(name), name, {}).levels
        return ColumnLevels(levels=list(levels[:_MOST_LEVELS]), total=len(levels))

    return await exchange.compute(read)


@router.delete("/v1/datasets/{id}", "delete_dataset", "Delete a dataset")
async def delete_dataset(exchange: Exchange) -> None:
    """Models that were fitted to it keep their own data, and go on working."""
    library = exchange.library
    await exchange.io(lambda: library.datasets.delete(exchange.path("id")))
