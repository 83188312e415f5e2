"""The power of the response that suits least squares best."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.requests import ModelRequest
from service.analyses.core.results import Result, TestResult, caveats
from service.analyses.goodness_of_fit import as_test
from service.engine.base.arrays import FloatArray
from service.engine.base.errors import Notice
from service.engine.diagnostics.box_cox import (
    MAX_POWER,
    WHAT,
    best_power,
    check_box_cox,
    profile_likelihood,
)
from service.engine.diagnostics.outcome import chi_square_test
from service.engine.protocol.working import WorkingRegression

DEFAULT_POWERS = [step / 10 for step in range(-20, 21)]
SEARCH_EVALUATIONS = 60
LARGEST_SHIFT = 1e150
"""Its square is still finite."""

Power = Annotated[float, Field(ge=-MAX_POWER, le=MAX_POWER)]


class BoxCoxRequest(ModelRequest):
    lambdas: Annotated[list[Power], Field(min_length=1, max_length=1000)] | None = None
    """The powers of `profile`; by default −2 to 2 in steps of 0.1. The estimate and its limits
    do not depend on them."""
    shift: Annotated[float, Field(ge=-LARGEST_SHIFT, le=LARGEST_SHIFT)] = 0.0
    """A constant that is added to the response first, to make it positive."""


BoxCoxProfile = TypedDict("BoxCoxProfile", {"lambda": FloatArray, "log_likelihood": FloatArray})
_Estimate = TypedDict("_Estimate", {"lambda": float})


class BoxCoxResult(Result, _Estimate):
    """`lambda` maximises the likelihood of the model for ((y + shift)^λ − 1)/λ."""

    shift: float
    conf_low: float
    conf_high: float
    log_likelihood: float
    """At `lambda`, on the scale of the untransformed response."""
    log_test: TestResult
    """The likelihood-ratio test of λ = 0, the logarithm."""
    identity_test: TestResult
    """That of λ = 1, no transformation."""
    profile: BoxCoxProfile


def check(request: BoxCoxRequest, context: Context) -> float:
    context.require_no_survey(WHAT, "it has no likelihood to profile")
    problem = context.problem
    check_box_cox(problem, request.shift)
    matrix = problem.require(WorkingRegression, WHAT).data.matrix
    evaluations = SEARCH_EVALUATIONS + len(request.lambdas or DEFAULT_POWERS)
    cells = matrix.n_rows * (len(matrix.parts) + 8)
    return 2 * problem.seconds() + evaluations * (1e-4 + 3e-9 * cells)


def run(request: BoxCoxRequest, context: Context) -> BoxCoxResult:
    context.ignores_clusters(
        "this likelihood takes rows as independent, so the limits and p-values may be too sharp."
    )
    _ = context.model  # the fit's warnings belong in the result
    profile = profile_likelihood(context.problem, request.shift)
    best, powers = best_power(profile, request.level), request.lambdas or DEFAULT_POWERS
    notices = []
    if math.isnan(best.low + best.high):
        what = "its maximum" if math.isnan(best.power) else "a confidence limit"
        message = (
            f"The likelihood does not reach {what} at any usable power between ±{MAX_POWER:g}: the "
            "data say little about λ, as when the response varies over a small ratio."
        )
        notices.append(Notice("boundary", message))

    def against(power: float) -> TestResult:
        return as_test(chi_square_test(2 * (best.log_likelihood - profile(power)), 1))

    return {
        "lambda": best.power,
        "shift": request.shift,
        "conf_low": best.low,
        "conf_high": best.high,
        "log_likelihood": best.log_likelihood,
        "log_test": against(0.0),
        "identity_test": against(1.0),
        "profile": {
            "lambda": np.array(powers, dtype=np.float64),
            "log_likelihood": np.array([profile(power) for power in powers]),
        },
        "warnings": caveats(notices),
    }


ANALYSIS = Analysis(
    name="box-cox",
    summary="Estimate the Box-Cox power of the response",
    request=BoxCoxRequest,
    result=BoxCoxResult,
    run=run,
    check=check,
    rehearsed=True,
    rows="profile",
    example={
        "data": {
            "y": [1.2, 1.9, 2.1, 3.6, 4.2, 7.5, 8.1, 14.0, 17.3, 29.8],
            "x": [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
        },
        "model": {"formula": "y ~ x"},
    },
)
