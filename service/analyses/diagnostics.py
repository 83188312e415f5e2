"""Collinearity, outliers, and for least squares the assumptions about the errors."""

import numpy as np
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.requests import ModelRequest
from service.analyses.core.results import Result, TestResult, caveats, count
from service.analyses.goodness_of_fit import optional_test
from service.engine.base.arrays import IntArray
from service.engine.base.errors import Notice
from service.engine.diagnostics.collinearity import collinearity
from service.engine.diagnostics.error_structure import breusch_pagan, durbin_watson
from service.engine.diagnostics.normality import SHAPIRO_WILK_MOST, OrderedSample
from service.engine.diagnostics.outliers import outlier_test
from service.engine.diagnostics.residuals import Residuals, array_count, lack_of
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.predictor import LinearPredictor
from service.engine.protocol.terms import model_terms

WHAT = "The analysis 'diagnostics'"


class DiagnosticsRequest(ModelRequest):
    pass


class VarianceInflation(TypedDict):
    term: str
    df: int
    gvif: float
    """Null when all of the term's columns are aliased."""
    adjusted_gvif: float
    """GVIF^(1/(2 df)): the inflation of a standard error, comparable between terms."""


class OutlierTest(TestResult):
    """Of the most extreme row. `p_value` has Bonferroni's adjustment."""

    row: int
    unadjusted_p_value: float
    outliers: IntArray
    """Every row whose adjusted p-value is below 1 − `level`."""


class DiagnosticsResult(Result):
    """The tests of normality are for models with normal errors, and the last two for least
    squares. A test that does not apply is null."""

    vif: list[VarianceInflation]
    condition_number: float
    """Of the weighted design matrix, with its columns scaled to unit length."""
    outlier_test: OutlierTest | None
    shapiro_wilk: TestResult | None
    anderson_darling: TestResult | None
    cramer_von_mises: TestResult | None
    lilliefors: TestResult | None
    breusch_pagan: TestResult | None
    durbin_watson: TestResult | None
    """In the order of the rows. The p-value is for positive autocorrelation."""


def check(_request: DiagnosticsRequest, context: Context) -> float:
    context.require_no_survey(WHAT, "its tests need a simple random sample")
    problem = context.problem
    problem.require(Distribution, WHAT)
    terms = model_terms(problem.term_parts)
    n_rows, width = problem.sample.n_rows, sum(len(term.columns) for term in terms) + 1
    arrays = 12 + array_count(problem, [] if lack_of(problem, "studentized") else ["studentized"])
    context.limits.require_memory(8.0 * arrays * n_rows + 80.0 * width**2, WHAT)
    return 4 * problem.seconds() + 1e-6 * n_rows + 2e-10 * n_rows * width**2


def run(request: DiagnosticsRequest, context: Context) -> DiagnosticsResult:
    context.ignores_clusters(
        "these tests take rows as independent, so their p-values may be too small."
    )
    with np.errstate(all="ignore"):
        return _diagnose(context.residuals, request.level)


def _diagnose(fit: Residuals, level: float) -> DiagnosticsResult:
    errors = None if lack_of(fit.problem, "pearson") else fit.rows.normal_errors
    sample = None if errors is None else OrderedSample.of(errors, fit.problem.sample.frequency)
    linear, found = None if errors is None else fit.regression, collinearity(fit)
    notices = []
    if sample is not None and sample.size > SHAPIRO_WILK_MOST:
        message = (
            f"The Shapiro-Wilk test is calibrated for up to {SHAPIRO_WILK_MOST:,} observations, so "
            "it is left out. Use 'anderson_darling'."
        )
        notices.append(Notice("not_computed", message))
    predictor, designs = fit.problem.find(LinearPredictor), fit.problem.term_parts
    centred = predictor is not None and predictor.absorbed_columns
    if not centred and any(part.design.labels and not part.design.intercept for part in designs):
        message = "Without an intercept, variance inflation also measures distance from zero."
        notices.append(Notice("no_intercept", message))
    return DiagnosticsResult(
        vif=[
            VarianceInflation(term=term, df=df, gvif=gvif, adjusted_gvif=gvif ** (0.5 / max(df, 1)))
            for term, df, gvif in found.inflation
        ],
        condition_number=found.condition_number,
        outlier_test=_outliers(fit, level),
        shapiro_wilk=optional_test(sample.shapiro_wilk() if sample else None),
        anderson_darling=optional_test(sample.anderson_darling() if sample else None),
        cramer_von_mises=optional_test(sample.cramer_von_mises() if sample else None),
        lilliefors=optional_test(sample.lilliefors() if sample else None),
        breusch_pagan=optional_test(breusch_pagan(linear) if linear else None),
        durbin_watson=optional_test(durbin_watson(linear) if linear else None),
        warnings=caveats(notices),
    )


def _outliers(fit: Residuals, level: float) -> OutlierTest | None:
    found = outlier_test(fit, level)
    if found is None:
        return None
    return OutlierTest(
        row=found.row,
        statistic=found.statistic,
        df=count(found.df),
        p_value=found.p_value,
        unadjusted_p_value=found.unadjusted_p_value,
        outliers=found.rows,
    )


ANALYSIS = Analysis(
    name="diagnostics",
    summary="Collinearity, outliers, and tests of least squares' assumptions",
    request=DiagnosticsRequest,
    result=DiagnosticsResult,
    run=run,
    check=check,
    example={
        "data": {
            "y": [4.1, 5.3, 5.9, 8.2, 8.4, 10.9, 11.1, 13.6, 13.2, 16.4],
            "x": [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
            "z": [0.3, 0.8, 0.1, 0.9, 0.4, 0.7, 0.2, 0.9, 0.1, 0.6],
        },
        "model": {"formula": "y ~ x + z"},
    },
)
