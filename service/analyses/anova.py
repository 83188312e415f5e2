"""Deviance tables: a test for each term of a model."""

import math
from typing import NotRequired

import numpy as np
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import WaldRequest
from service.analyses.core.results import Result, caveats, count
from service.engine.inference.anova import TermRow, term_table
from service.engine.inference.methods import SANDWICH_TESTS
from service.engine.inference.terms import TableType
from service.engine.protocol.restriction import Restriction, TestName
from service.engine.protocol.terms import model_terms


class AnovaRequest(WaldRequest):
    type: TableType = "I"
    """`I` adds the terms in order. `II` tests each after all that do not contain it, and `III`
    after all others."""
    test: TestName | None = None
    """The default is `f` where the dispersion is estimated, `wald` with a sandwich covariance,
    without a likelihood or for a GAM, and otherwise `lr`."""


class AnovaRow(TypedDict):
    term: str
    df: float
    statistic: float
    """F if the result has `df_denominator`; otherwise χ², already divided by the dispersion."""
    p_value: float
    df_denominator: NotRequired[float]
    """The term's own, where it is less than the result's: for HC2 with a `cluster`."""
    deviance: NotRequired[float]
    """Type I: what the term takes off the deviance."""
    df_residual: NotRequired[float]
    residual_deviance: NotRequired[float]


class AnovaResult(Result):
    table: list[AnovaRow]
    type: TableType
    test: TestName
    dispersion: NotRequired[float]
    """What the changes in deviance, or the scores, were divided by."""
    df_denominator: NotRequired[float]
    """Of the F tests."""


def check(request: AnovaRequest, context: Context) -> float:
    problem = context.problem
    if context.asks_for_sandwich:
        SANDWICH_TESTS.pick(request.test)
    if context.streamed is not None:  # its terms are known only after a pass
        return problem.seconds() * (1 + len(context.types))
    restriction = problem.find(Restriction)
    each = 0.0 if restriction is None else restriction.fits_per_submodel
    refits = len(model_terms(problem.term_parts)) * (2 if request.type == "II" else 1)
    return problem.seconds() * (1 + max(each * refits, 1))


def run(request: AnovaRequest, context: Context) -> AnovaResult:
    fitted = context.problem, context.model, context.wald_model
    with np.errstate(all="ignore"):
        table = term_table(*fitted, request.type, request.test)
    result = AnovaResult(
        table=[_row(row, request.type) for row in table.rows],
        type=request.type,
        test=table.test,
        warnings=caveats(table.notices),
    )
    if table.test != "wald":
        context.note(context.mended_notices)
        result["dispersion"] = table.scale.dispersion
    if table.test == "f" or (table.test == "wald" and math.isfinite(table.scale.df)):
        result["df_denominator"] = count(table.scale.df)
    for shown, row in zip(result["table"], table.rows, strict=True):
        if table.test == "wald" and row.test.df_denominator < table.scale.df:
            shown["df_denominator"] = count(row.test.df_denominator)
    return result


def _row(row: TermRow, kind: TableType) -> AnovaRow:
    test = row.test
    shown = AnovaRow(
        term=row.term, df=count(test.df), statistic=test.statistic, p_value=test.p_value
    )
    if kind == "I":
        shown["deviance"] = row.deviance
        shown["df_residual"] = count(row.df_residual)
        shown["residual_deviance"] = row.residual_deviance
    return shown


ANALYSIS = Analysis(
    name="anova",
    summary="Test each term of a model",
    request=AnovaRequest,
    result=AnovaResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    example=CHALLENGER_FIT,
)
