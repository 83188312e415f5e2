"""The charts of a stored model, of a finished job, or of a model that is fitted for the chart."""

from collections.abc import Callable
from typing import NotRequired

from starlette.responses import Response
from typing_extensions import TypedDict

from service.analyses import fit
from service.analyses.core.catalogue import Call
from service.analyses.core.results import to_json
from service.analyses.fit_single import FitRequest
from service.api.exchange import Exchange
from service.api.jobs import owner_jobs, refusal
from service.api.responses import bytes_response
from service.api.results import JSON
from service.api.routing import Router
from service.engine.base.errors import InputError
from service.jobs.records import NoResult
from service.plots import catalogue
from service.plots.declaration import Chart, ChartOptions
from service.plots.render import render
from service.plots.source import ONE_GROUP, Source

router = Router("Charts")

_FORMATS = {"svg": "image/svg+xml", "png": "image/png", "json": JSON}
_MOST_CHOICES = 200
_JOB_ERRORS = {409: "The job has not ended, or was cancelled.", 500: "The job's process failed."}
_PATH_PARAMETERS = [
    {"name": name, "in": "path", "required": True, "schema": {"type": "string", "enum": [*values]}}
    for name, values in (("name", catalogue.CHARTS), ("format", _FORMATS))
]


class ChartEntry(TypedDict):
    name: str
    title: str
    description: str
    """How to read it."""
    options: list[str]
    """The query parameters that it takes."""
    choices: dict[str, list[str]]
    """For an option that names a column or a term, the first 200 values that it may have."""
    seconds: float
    """A rough guess at the time that its numbers take."""
    url: str
    """Of the SVG. The PNG and the Vega-Lite specification end in `.png` and `.json` instead."""


class MissingChart(TypedDict):
    name: str
    reason: str


class Ratios(TypedDict):
    name: str
    """Such as `Odds ratio`."""
    terms: list[str]
    """The coefficients that are such ratios when exponentiated."""


class ChartList(TypedDict):
    plots: list[ChartEntry]
    unavailable: list[MissingChart]
    ratios: NotRequired[Ratios]
    """For a model whose link gives `exponentiate` a meaning."""


_EXAMPLE = ChartList(
    plots=[
        ChartEntry(
            name="roc",
            title=catalogue.CHARTS["roc"].title,
            description=catalogue.CHARTS["roc"].description,
            options=["theme", "width", "height", "level"],
            choices={},
            seconds=0.01,
            url="/v1/models/3f9c2b1e8a7d4c60b5e4d3c2b1a09f8e/plots/roc.svg",
        )
    ],
    unavailable=[MissingChart(name="coefficients", reason="This model has no coefficients.")],
)


def _model_source(exchange: Exchange, level: float | None) -> Source:
    return Source.of_model(exchange.model_id(), exchange.environment, level or 0.95)


def fitted_source(exchange: Exchange, request: FitRequest, level: float | None = None) -> Source:
    """The model of a body of `fit`, fitted for this request alone."""
    if request.group_by:
        raise InputError("unsupported", ONE_GROUP, "group_by")
    call = Call(fit.ANALYSIS, request.model_copy(update={"include": []}), exchange.environment)
    exchange.run_directly(call)
    return Source.of_context(call.context, level or request.level)


def _job_source(exchange: Exchange, _level: float | None) -> Source:
    try:
        job = owner_jobs(exchange).finished(exchange.path("id"), exchange.limits)
    except NoResult as missing:
        raise refusal(missing.job) from None
    return Source.of_job(job, exchange.environment)


def _listing(source: Source, address: str, most_seconds: float) -> ChartList:
    found = ChartList(plots=[], unavailable=[])
    for chart, outcome in catalogue.survey(source):
        if isinstance(outcome, InputError) or outcome > most_seconds:
            slow = "It would take longer than a direct call may (GLM_MAX_DIRECT_SECONDS)."
            reason = str(outcome) if isinstance(outcome, InputError) else slow
            found["unavailable"].append(MissingChart(name=chart.name, reason=reason))
            continue
        entry = ChartEntry(
            name=chart.name,
            title=chart.title,
            description=chart.description,
            options=catalogue.options_of(chart, source),
            choices={key: [*names[:_MOST_CHOICES]] for key, names in chart.choices(source).items()},
            seconds=round(outcome, 2),
            url=f"{address}/{chart.name}.svg",
        )
        found["plots"].append(entry)
    if source.job is None and source.ratio_name:
        slopes = [*filter(source.is_slope, source.context.model.names)]
        found["ratios"] = Ratios(name=source.ratio_name, terms=slopes)
    return found


async def _answer(
    exchange: Exchange, prepare: Callable[[Chart, ChartOptions], tuple[Source, ChartOptions]]
) -> Response:
    """The chart that the path names. `prepare` may take time, and may add to the options."""
    chart, form = catalogue.named(exchange.path("name")), exchange.path("format")
    if form not in _FORMATS:
        raise InputError("not_found", "A chart's name ends in .svg, .png or .json.")
    options = exchange.query(ChartOptions)

    def draw() -> bytes:
        spec = catalogue.draw(chart, *prepare(chart, options), exchange.settings.max_direct_seconds)
        return to_json(spec) if form == "json" else render(spec, "svg" if form == "svg" else "png")

    return bytes_response(await exchange.compute(draw), _FORMATS[form])


@router.post(
    "/v1/plots",
    "list_plots",
    "Fit a model and list its charts",
    body=FitRequest,
    example=fit.ANALYSIS.example,
    result=ChartList,
    result_example=_EXAMPLE,
)
async def list_fitted_plots(exchange: Exchange) -> ChartList:
    """From the body of `fit`, with nothing stored. Post the same body to a chart's `url`."""
    body = await exchange.body()

    def listing() -> ChartList:
        source = fitted_source(exchange, exchange.parse(FitRequest, body))
        return _listing(source, exchange.url("/v1/plots"), exchange.settings.max_direct_seconds)

    return await exchange.compute(listing)


@router.post(
    "/v1/plots/{name}.{format}",
    "draw_plot",
    "Fit a model and draw a chart",
    body=FitRequest,
    example=fit.ANALYSIS.example,
    query=ChartOptions,
    parameters=_PATH_PARAMETERS,
    produces=[*_FORMATS.values()],
)
async def draw_plot(exchange: Exchange) -> Response:
    """Any chart of a model, from the body of `fit`, with nothing stored. The body's `level` and
    `exponentiate` hold unless the query has its own. `include` and `trace` are not used."""
    body = await exchange.body()

    def prepare(chart: Chart, options: ChartOptions) -> tuple[Source, ChartOptions]:
        request = exchange.parse(FitRequest, body)
        source = fitted_source(exchange, request, options.level)
        if request.exponentiate and "exponentiate" in {*chart.options} - options.model_fields_set:
            options = options.model_copy(update={"exponentiate": True})
        return source, options

    return await _answer(exchange, prepare)


def _declare(
    kind: str, source_of: Callable[[Exchange, float | None], Source], errors: dict[int, str]
) -> None:
    @router.get(
        f"/v1/{kind}s/{{id}}/plots",
        f"list_{kind}_plots",
        f"List a {kind}'s charts",
        result=ChartList,
        result_example=_EXAMPLE,
        errors=errors,
    )
    async def list_plots(exchange: Exchange) -> ChartList:
        """The charts that it has, and why it does not have the others."""
        address = exchange.url(f"/v1/{kind}s/{exchange.path('id')}/plots")
        most_seconds = exchange.settings.max_direct_seconds
        return await exchange.compute(
            lambda: _listing(source_of(exchange, None), address, most_seconds)
        )

    @router.get(
        f"/v1/{kind}s/{{id}}/plots/{{name}}.{{format}}",
        f"get_{kind}_plot",
        f"Draw a {kind}'s chart",
        query=ChartOptions,
        parameters=_PATH_PARAMETERS,
        produces=[*_FORMATS.values()],
        errors=errors,
    )
    async def get_plot(exchange: Exchange) -> Response:
        """As an image, or as a Vega-Lite specification that holds its data."""
        return await _answer(
            exchange, lambda _, options: (source_of(exchange, options.level), options)
        )


_declare("model", _model_source, {})
_declare("job", _job_source, _JOB_ERRORS)
