"""Datasets that are read where they lie."""

from typing import Annotated

from pydantic import Field
from starlette.responses import Response
from typing_extensions import TypedDict

from service.analyses.core.requests import Options
from service.api.datasets import _EXAMPLE, StoredDataset, _created
from service.api.exchange import Exchange
from service.api.results import JSON
from service.api.routing import Router
from service.store.names import Description, Name

router = Router("Datasets")


class LinkRequest(Options):
    source: Annotated[str, Field(max_length=64)]
    """One of the names that `GET /v1/sources` lists."""
    path: Annotated[str, Field(max_length=1024)] = ""
    """A Parquet file or a folder inside the source. By default, all of it."""
    name: Name | None = None
    """To find it by in the list."""
    description: Description | None = None
    """Your own words about it."""


class SourceList(TypedDict):
    sources: list[str]


@router.get(
    "/v1/sources",
    "list_sources",
    "List sources",
    result=SourceList,
    result_example=SourceList(sources=["lake", "archive"]),
)
async def list_sources(exchange: Exchange) -> SourceList:
    """The names of the places from which you may link data. The operator sets them."""
    return SourceList(sources=list(exchange.store.sources.granted(exchange.owner)))


@router.post(
    "/v1/datasets/link",
    "link_dataset",
    "Link Parquet files",
    status=201,
    body=LinkRequest,
    example={"source": "lake", "path": "claims"},
    result=StoredDataset,
    result_example=_EXAMPLE,
    response_headers={"Location": "The dataset's address."},
)
async def link_dataset(exchange: Exchange) -> Response:
    """A dataset of the files that are there now, which copies none. Folders named `key=value`
    become columns. Reading a file that has since changed or gone is refused with 409."""
    exchange.accepted(JSON)
    body = await exchange.body()

    def link() -> Response:
        request, datasets = exchange.parse(LinkRequest, body), exchange.library.datasets
        about = {"description": request.description}
        return _created(exchange, datasets.link(request.source, request.path, about, request.name))

    return await exchange.transfer(link)
