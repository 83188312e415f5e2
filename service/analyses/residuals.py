"""Residuals, leverages and influence, for each fitted row."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated, Any, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import ModelRequest, Seed, Seeded
from service.analyses.core.results import Result
from service.analyses.core.row_results import (
    Columns,
    check_store,
    joined_rows,
    require_answer_room,
    store_rows,
)
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.diagnostics.residuals import (
    USUAL_KINDS,
    Kind,
    Residuals,
    Values,
    array_count,
    default_kinds,
    require_kinds,
)
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import Model, Problem
from service.engine.streaming.residuals import Surroundings


class ResidualsRequest(Seeded, ModelRequest):
    kinds: Annotated[list[Kind], Field(min_length=1, max_length=100)] | None = None
    """The arrays to return beside `row`. The default is those from `fitted` to `cooks_distance`
    that the model has. Every model has `fitted`, `response` and `deviance`."""
    seed: Seed | None = None
    """For `quantile` residuals. One is drawn, and reported, if it is left out."""
    store: bool = False
    """For a job: write the rows to a new dataset, and answer with its `dataset_id`."""


class ResidualColumns(TypedDict):
    """A frequency-weighted row has the values of one of its copies. Where the leverage is 1, what
    depends on leaving the row out is null."""

    row: IntArray
    fitted: NotRequired[Values]
    """The mean; for a model of classes, an array for each class, as in `response`."""
    linear_predictor: NotRequired[FloatArray]
    response: NotRequired[Values]
    working: NotRequired[FloatArray]
    pearson: NotRequired[FloatArray]
    deviance: NotRequired[FloatArray]
    standardized_pearson: NotRequired[FloatArray]
    standardized_deviance: NotRequired[FloatArray]
    studentized: NotRequired[FloatArray]
    leverage: NotRequired[FloatArray]
    cooks_distance: NotRequired[FloatArray]
    anscombe: NotRequired[FloatArray]
    standardized_anscombe: NotRequired[FloatArray]
    quantile: NotRequired[FloatArray]
    """Standard normal if the model is right; randomised for counts."""
    dffits: NotRequired[FloatArray]
    dfbeta: NotRequired[dict[str, FloatArray]]
    """By coefficient: the estimate less the estimate without the row."""
    dfbetas: NotRequired[dict[str, FloatArray]]
    partial: NotRequired[dict[str, FloatArray]]
    """By term: the working residual plus the term's centred part of the linear predictor."""


class ResidualsResult(Result):
    residuals: ResidualColumns
    dropped_rows: IntArray
    seed: NotRequired[int]
    """With `quantile` residuals."""


def _kinds(request: ResidualsRequest, context: Context) -> list[Kind]:
    kinds = request.kinds or default_kinds(context.problem.stand_in)
    return [kind for kind in dict.fromkeys(kinds) if kind != "row"]


def check(request: ResidualsRequest, context: Context) -> float:
    problem = context.problem
    if request.seed is not None and "quantile" not in (request.kinds or ()):
        detail = "Only quantile residuals are random: add 'quantile' to 'kinds', or drop 'seed'."
        raise InputError("conflicting_fields", detail, "seed")
    if request.store:
        check_store(context, context.dataset.n_rows)
    if context.streamed is not None:  # the kinds are checked after the first pass
        if not request.store:
            width = 1 + len(request.kinds or USUAL_KINDS)
            require_answer_room(context, context.dataset.n_rows, width)
        return 3 * problem.seconds()
    kinds, n_rows = _kinds(request, context), problem.sample.n_rows
    require_kinds(problem, kinds)
    cells = float(n_rows) * array_count(problem, kinds)
    context.limits.require_memory(8 * cells, "These residuals")
    tails = problem.require(Distribution, "A quantile").tail_seconds if "quantile" in kinds else 0
    return 2 * context.model_seconds() + 5e-8 * cells + tails * n_rows


def run(request: ResidualsRequest, context: Context) -> Mapping[str, Any]:
    kinds, problem, model = _kinds(request, context), context.problem, context.model
    parts: Iterable[Columns]
    if context.streamed is None:
        parts = [_columns(kinds, context.seed, context.residuals)]
    else:
        require_kinds(problem.stand_in, kinds)
        if not request.store:
            width = array_count(problem.stand_in, kinds)
            require_answer_room(context, context.streamed.survey.n_rows, width)
        around = Surroundings.of(context.streamed, model)
        parts = problem.each(partial(_of_part, kinds, context.seed, around, model))
    seed = {"seed": context.seed} if "quantile" in kinds else {}
    if request.store:
        return {**store_rows(context, parts), **seed}
    columns = joined_rows(list(parts))
    return {"residuals": columns, "dropped_rows": problem.dropped, "warnings": [], **seed}


def _columns(kinds: list[Kind], seed: int, fit: Residuals) -> Columns:
    rows = fit.problem.sample.table.row_numbers
    return {"row": rows, **{kind: fit.values(kind, seed) for kind in kinds}}


def _of_part(
    kinds: list[Kind], seed: int, around: Surroundings, model: Model, part: Problem
) -> Columns:
    return _columns(kinds, seed, around.residuals(part, model))


ANALYSIS = Analysis(
    name="residuals",
    summary="Residuals, leverage and influence of each row",
    request=ResidualsRequest,
    result=ResidualsResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rows="residuals",
    example=CHALLENGER_FIT,
)
