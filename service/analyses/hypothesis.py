"""The Wald test of linear restrictions on the coefficients."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, NotRequired

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import WaldRequest
from service.analyses.core.results import Result, caveats, count, rows_of
from service.engine.base.errors import InputError, listing
from service.engine.inference.equations import Restrictions, labelled, parse_restrictions
from service.engine.inference.hypothesis import wald_test
from service.engine.inference.wald import Undetermined, require_covariance
from service.engine.numerics.distributions import wald_columns
from service.engine.protocol.restriction import Restriction

MOST_RESTRICTIONS = 1000
MOST_CHARACTERS = 100_000

Several = Field(min_length=1, max_length=MOST_RESTRICTIONS)
Weight = Annotated[float, Field(ge=-1e100, le=1e100)]


class HypothesisRequest(WaldRequest):
    hypotheses: Annotated[list[Annotated[str, Field(max_length=10_000)]], Several] | None = None
    """Linear equations over the coefficients' names, such as `x1 = 2 * x2`, tested jointly."""
    matrix: Annotated[list[list[Weight]], Several] | None = None
    """In place of `hypotheses`, C of Cβ = γ: a row for each restriction, and a column for each
    coefficient, aliased ones included."""
    rhs: Annotated[list[Weight], Several] | None = None
    """γ; zeros by default."""


class RestrictionRow(TypedDict):
    term: str
    """The combination of coefficients, as it was understood."""
    rhs: float
    """What the hypothesis says that it equals."""
    estimate: float
    std_error: float
    statistic: float
    """z or t for this restriction alone."""
    df: float
    """The degrees of freedom of t; null for z."""
    p_value: float
    conf_low: float
    conf_high: float


class HypothesisResult(Result):
    statistic: float
    df: float
    p_value: float
    distribution: Literal["chi_square", "f"]
    df_denominator: NotRequired[float]
    restrictions: list[RestrictionRow]


def check(request: HypothesisRequest, context: Context) -> float:
    if request.hypotheses is None and request.matrix is None:
        raise InputError("missing_field", "Send 'hypotheses', or a 'matrix'.", "hypotheses")
    for name in request.given("matrix", "rhs") if request.hypotheses else ():
        detail = f"Send either 'hypotheses' or '{name}', not both."
        raise InputError("conflicting_fields", detail, name)
    if sum(map(len, request.hypotheses or ())) > MOST_CHARACTERS:
        detail = f"'hypotheses' is longer than {MOST_CHARACTERS:,} characters. Use 'matrix'."
        raise InputError("invalid_field", detail, "hypotheses")
    restriction = context.problem.find(Restriction)
    if restriction is not None and restriction.names is not None:
        _restrictions(request, restriction.names)
    fitted = context.saved is not None and context.streamed is not None
    return 0.0 if fitted and not request.asked() else context.problem.seconds()


def _restrictions(request: HypothesisRequest, names: Sequence[str]) -> Restrictions:
    if request.matrix is None:
        return parse_restrictions(request.hypotheses or (), names, MOST_RESTRICTIONS)
    for number, row in enumerate(request.matrix):
        if len(row) != len(names):
            detail = (
                f"Row {number} of 'matrix' has {len(row)} numbers, but the model has {len(names)} "
                f"coefficients: {listing(names)}."
            )
            raise InputError("invalid_field", detail, f"matrix.{number}")
    rhs = request.rhs or [0.0] * len(request.matrix)
    if len(rhs) != len(request.matrix):
        detail = f"'rhs' has {len(rhs)} numbers, but 'matrix' has {len(request.matrix)} rows."
        raise InputError("invalid_field", detail, "rhs")
    return labelled(np.array(request.matrix), np.array(rhs), names)


def run(request: HypothesisRequest, context: Context) -> HypothesisResult:
    model, field = context.wald_model, "hypotheses" if request.hypotheses else "matrix"
    require_covariance(model, "A hypothesis test")
    restrictions = _restrictions(request, model.names)
    with np.errstate(all="ignore"):
        found = wald_test(model, Undetermined.of(context.problem, model), restrictions, field)
    rhs = restrictions.rhs
    df = np.array([model.joint_df(row[None]) for row in restrictions.matrix])
    columns = wald_columns(found.estimates, found.std_errors, request.level, df, rhs)
    result = HypothesisResult(
        statistic=found.test.statistic,
        df=count(found.test.df),
        p_value=found.test.p_value,
        distribution="f" if math.isfinite(model.wald_df) else "chi_square",
        restrictions=rows_of(restrictions.labels, {"rhs": rhs} | columns | {"df": df}),
        warnings=caveats(found.notices),
    )
    if math.isfinite(model.wald_df):
        result["df_denominator"] = count(model.joint_df(restrictions.matrix))
    return result


ANALYSIS = Analysis(
    name="hypothesis",
    summary="Test linear restrictions on the coefficients",
    request=HypothesisRequest,
    result=HypothesisResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    example={**CHALLENGER_FIT, "hypotheses": ["(Intercept) + 60 * temperature = 0"]},
)
