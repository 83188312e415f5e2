"""Marginal means: each group's adjusted mean, and the difference, ratio or lift between groups."""

import math
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, StrictStr
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import WaldRequest
from service.analyses.core.results import Result, caveats, rows_of
from service.engine.base.errors import InputError
from service.engine.frame.table import Categorical
from service.engine.inference.effects.base import shares_refusal
from service.engine.inference.effects.settings import Value
from service.engine.inference.means.contrasts import Contrast, ContrastQuery, Measure, compare
from service.engine.inference.means.estimates import Means, Scale
from service.engine.inference.means.grid import MOST_CELLS, GridQuery
from service.engine.inference.multiplicity import Adjustment
from service.engine.protocol.model import refusal
from service.engine.protocol.predictor import LinearPredictor

Setting = StrictBool | StrictFloat | StrictStr
Settings = Annotated[list[Setting], Field(min_length=1, max_length=MOST_CELLS)]


class MeansRequest(WaldRequest):
    by: str | list[str] = Field(default_factory=list)
    """The columns to vary: all levels of a factor, or the values in `at`. With none, there is one
    overall mean."""
    within: str | list[str] = Field(default_factory=list)
    """Columns to compare within: each of their values has its own means and comparisons."""
    at: dict[str, Setting | Settings] = Field(default_factory=dict)
    """A column's value, or its values in order. Those of a column that is not in `by` or `within`
    are averaged over."""
    over: Literal["grid", "rows"] = "grid"
    """`grid`: other factors' levels count equally, and numbers are at their means. `rows`: the
    average prediction of all fitted rows, with `by` and `within` set to each value."""
    scale: Scale = "response"
    contrast: Contrast = "pairwise"
    """`pairwise`: each level against each earlier one. `reference`: each against the first."""
    measure: Measure = "difference"
    """`lift` is the ratio less 1."""
    adjust: Adjustment | None = None
    """For comparisons' p-values and limits: by default `tukey`, or `dunnett` for `reference`."""

    def grid(self) -> GridQuery:
        at = {name: own if isinstance(own, list) else [own] for name, own in self.at.items()}
        by, within = ([own] if isinstance(own, str) else own for own in (self.by, self.within))
        return GridQuery(tuple(by), tuple(within), at, self.over)

    def comparisons(self) -> ContrastQuery:
        usual: Adjustment = "dunnett" if self.contrast == "reference" else "tukey"
        return ContrastQuery(self.contrast, self.measure, self.adjust or usual)


class MeanRow(TypedDict):
    at: dict[str, Value]
    """The values of `by` and `within`."""
    output: NotRequired[str]
    """The class, quantile or part, if the model has several."""
    estimate: float
    std_error: float
    df: float
    """Of the t distribution; null for the normal."""
    conf_low: float
    """For this mean alone: `adjust` does not apply."""
    conf_high: float


class ContrastRow(TypedDict):
    term: str
    """`b - a`, or `b / a`."""
    at: dict[str, Value]
    """The values of `within`."""
    output: NotRequired[str]
    pair: list[int]
    """The positions of b and a in `means`."""
    estimate: float
    std_error: float
    df: float
    """Of the t distribution; null for the normal."""
    statistic: float
    """Wald's z or t for equal means; for a ratio, on the log scale."""
    p_value: float
    conf_low: float
    conf_high: float


class MeansResult(Result):
    means: list[MeanRow]
    contrasts: list[ContrastRow]
    response: str
    """What the means are of; on the `link` scale, before the link."""
    scale: Scale
    measure: Measure
    adjust: Adjustment
    level: float
    held: dict[str, list[Value]]
    """The other columns' values: one that it is held at, or several that are averaged over."""


def check(request: MeansRequest, context: Context) -> float:
    problem, query = context.problem, request.grid()
    if query.within and not query.by:
        raise InputError("missing_field", "'within' needs a 'by' to compare.", "by")
    if context.streamed is not None:  # its columns are checked after the first pass
        return 2 * problem.seconds()
    if problem.find(LinearPredictor) is None:
        raise refusal("A marginal mean", problem.spec, problem.spec.no_covariance)
    if problem.spec.predicts_shares:
        raise shares_refusal(problem, "'effects' with the kind 'ratio'")
    query.check(problem)

    def size(name: str) -> int:
        column = problem.sample.table.column(name)
        levels = len(column.levels) if isinstance(column, Categorical) else 2
        return len(query.at[name]) if name in query.at else levels

    cells = min(math.prod(map(size, query.varied)), MOST_CELLS)
    pairs = min(request.comparisons().count(cells), request.comparisons().most)
    each = problem.seconds() / 5 if query.over == "rows" else 1e-3
    test = {"tukey": 1.5e-3, "dunnett": 0.04}.get(request.comparisons().adjust, 1e-5)
    return problem.seconds() + cells * each + pairs * test


def run(request: MeansRequest, context: Context) -> MeansResult:
    request.grid().check(context.problem)
    query, model = request.comparisons(), context.wald_model
    with np.errstate(all="ignore"):
        means = Means(context.problem, model, request.grid(), request.scale)
        columns, found = means.columns(request.level), compare(means, query, request.level)
    grid = means.grid
    places: list[dict[str, Any]] = [
        {"at": {name: grid.shown(name, value) for name, value in cell.items()}} | output
        for output in [{"output": name} for name in means.outputs] or [{}]
        for cell in grid.cells
    ]
    numbers = zip(*(column.tolist() for column in columns.values()), strict=True)
    rows: list[Any] = [
        place | dict(zip(columns, own, strict=True))
        for place, own in zip(places, numbers, strict=True)
    ]
    contrasts = rows_of(found.terms, found.columns)
    for row, pair in zip(contrasts, found.pairs.tolist(), strict=True):
        row |= places[pair[0]] | {"pair": pair}
        row["at"] = {name: row["at"][name] for name in grid.query.within}
    return MeansResult(
        means=rows,
        contrasts=contrasts,
        response=means.response,
        scale=request.scale,
        measure=query.measure,
        adjust=query.adjust,
        level=request.level,
        held={name: [grid.shown(name, one) for one in own] for name, own in grid.others.items()},
        warnings=caveats([*means.notices, *found.notices]),
    )


ANALYSIS = Analysis(
    name="means",
    summary="Adjusted means of groups, and their comparisons",
    request=MeansRequest,
    result=MeansResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    example={**CHALLENGER_FIT, "by": ["temperature"], "at": {"temperature": [55, 65, 75]}},
)
