"""Fitting a model: to all rows, or to each group of them."""

from typing import Any

from service.analyses import fit_groups, fit_single
from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.include import all_stream
from service.analyses.fit_single import FitRequest, FitResult


def check(request: FitRequest, context: Context) -> float:
    return (fit_groups.check if request.group_by else fit_single.check)(request, context)


def run(request: FitRequest, context: Context) -> dict[str, Any]:
    return (fit_groups.run if request.group_by else fit_single.run)(request, context)


ANALYSIS = Analysis(
    name="fit",
    summary="Fit a model",
    request=FitRequest,
    result=FitResult,
    run=run,
    check=check,
    streams=lambda request, context: not request.group_by and all_stream(request.include, context),
    example=CHALLENGER_FIT,
)
