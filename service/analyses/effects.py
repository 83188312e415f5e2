"""Marginal effects, odds and rate ratios, and effective doses."""

from typing import Annotated, Literal, NotRequired

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, StrictStr
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import Options, WaldRequest
from service.analyses.core.results import Result, caveats, rows_of
from service.engine.frame.table import Categorical
from service.engine.inference.effects import EffectQuery, effect_function
from service.engine.inference.effects.base import EffectKind
from service.engine.protocol.predictor import LinearPredictor, Measure

Probability = Annotated[float, Field(gt=0, lt=1)]


class EffectOptions(Options):
    kind: EffectKind = "marginal"
    """`marginal`: the change in the mean, averaged over the rows. `ratio`: the odds, rate or other
    ratio. `effective_dose`: where the event's probability reaches each of `probabilities`."""
    term: str | None = None
    """One column, in place of all. For a dose also its variable: `log(dose)` gives that scale."""
    change: float | Annotated[dict[str, float], Field(min_length=1)] | None = None
    """For `ratio`: by how many units a numeric column changes (1), or that for chosen columns."""
    at: dict[str, StrictBool | StrictFloat | StrictStr] = Field(default_factory=dict)
    """Values to hold columns at. A ratio or dose needs those that it depends on."""
    probabilities: Annotated[list[Probability], Field(min_length=1, max_length=1000)] | None = None
    """For `effective_dose`; 0.5 by default."""
    binary: Literal["slope", "change"] | None = None
    """For `marginal`: whether a number that is only 0 or 1 has its slope (the default), or its
    change from 0 to 1, as a factor has."""

    def query(self) -> EffectQuery:
        probabilities = None if self.probabilities is None else tuple(self.probabilities)
        return EffectQuery(self.kind, self.term, self.change, self.at, probabilities, self.binary)


class EffectsRequest(EffectOptions, WaldRequest):
    pass


class EffectRow(TypedDict):
    term: str
    """A numeric column, or a column and its level; after its class, quantile or part if the model
    has several, as in `high:dose` or `zero_dose`."""
    estimate: float
    std_error: float
    """By the delta method, on the scale of the estimate."""
    conf_low: float
    conf_high: float
    statistic: NotRequired[float]
    """Wald's z or t for no effect."""
    p_value: NotRequired[float]
    measure: NotRequired[Measure]
    """Which ratio it is."""
    change: NotRequired[float]
    """The units that a ratio is for; null for a level."""
    probability: NotRequired[float]
    fieller_low: NotRequired[float]
    """Null when the slope does not differ from 0, so that the limits are unbounded."""
    fieller_high: NotRequired[float]


class EffectsResult(Result):
    effects: list[EffectRow]
    kind: EffectKind


def check(request: EffectsRequest, context: Context) -> float:
    problem = context.problem
    if context.streamed is not None:  # its columns are checked after the first pass
        return 2 * problem.seconds()
    request.query().check(problem)
    if request.kind != "marginal":
        return problem.seconds()
    width = sum(matrix.n_columns for matrix in problem.predictors) or 10
    if problem.find(LinearPredictor) is not None:
        return problem.seconds() * (1 + 0.3 * width)
    columns = problem.sample.table.columns.values()
    moves = sum(len(one.levels) if isinstance(one, Categorical) else 1 for one in columns)
    return context.model_seconds() + 2 * moves * problem.sample.n_rows * problem.spec.row_seconds


def run(request: EffectsRequest, context: Context) -> EffectsResult:
    model = context.wald_model
    with np.errstate(all="ignore"):
        effects = effect_function(context.problem, model, request.query()).report(request.level)
    if request.kind != "ratio" and (predictor := context.problem.find(LinearPredictor)):
        context.note(predictor.mean_notices(model))
    rows = rows_of(effects.terms, effects.columns)
    for row, measure in zip(rows, effects.measures, strict=False):
        row["measure"] = measure
    return EffectsResult(effects=rows, kind=request.kind, warnings=caveats(effects.notices))


ANALYSIS = Analysis(
    name="effects",
    summary="Marginal effects, ratios and effective doses",
    request=EffectsRequest,
    result=EffectsResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    example={**CHALLENGER_FIT, "kind": "ratio", "change": -10},
)
