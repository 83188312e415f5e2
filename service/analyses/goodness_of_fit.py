"""Tests of whether a model fits its data, and pseudo R²."""

from typing import Annotated

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import ModelRequest
from service.analyses.core.results import Result, TestResult, caveats, count
from service.engine.base.errors import InputError
from service.engine.diagnostics.calibration import Binning, RiskGroups
from service.engine.diagnostics.goodness import Goodness
from service.engine.diagnostics.outcome import Outcome
from service.engine.diagnostics.overdispersion import overdispersion_tests
from service.engine.diagnostics.pseudo_r2 import pseudo_r2
from service.engine.diagnostics.residuals import Residuals
from service.engine.protocol.baselines import NullModel, PoissonLimit
from service.engine.protocol.capability import Lack
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import refusal

WHAT = "Goodness of fit"


class GoodnessOfFitRequest(ModelRequest):
    groups: Annotated[int, Field(ge=3, le=1000)] = 10
    """How many groups the Hosmer-Lemeshow test starts from. Ties may leave fewer."""
    binning: Binning = "quantile"
    """Groups of equal size, or of equal width in probability."""
    by_pattern: bool = False
    """Pool the rows with equal predictors first, for `deviance`, `pearson`, `min_chi_square` and
    `lack_of_fit`."""


class RiskGroup(TypedDict):
    low: float
    high: float
    """The group holds probabilities above `low` and up to `high`; the first also holds `low`."""
    trials: float
    events: float
    expected_events: float
    non_events: float
    expected_non_events: float


class HosmerLemeshowTest(TestResult):
    table: list[RiskGroup]


class CameronTrivediTest(TestResult):
    dispersion: float
    """The estimated ratio of the variance to the mean."""


class QuadraticCameronTrivediTest(TestResult):
    alpha: float
    """The estimate in the variance μ + αμ²."""


class LackOfFitTest(TestResult):
    df_residual: float
    """Of the pure error."""


class NegativeBinomialTest(TestResult):
    theta: float
    """Null when the Poisson fit is the better one, and for NB1."""


class PseudoRSquared(TypedDict):
    mcfadden: float
    cox_snell: float
    nagelkerke: float


class GoodnessOfFitResult(Result):
    """A test is null where it does not apply, and its `df` is null if it is a normal statistic."""

    deviance: TestResult | None
    pearson: TestResult | None
    min_chi_square: TestResult | None
    """The statistic that the estimator `min_chi_square` minimises."""
    lack_of_fit: LackOfFitTest | None
    """With `by_pattern` and an estimated dispersion: F against the variation within patterns."""
    hosmer_lemeshow: HosmerLemeshowTest | None
    osius_rojek: TestResult | None
    stukel: TestResult | None
    overdispersion: CameronTrivediTest | None
    """Cameron and Trivedi's one-sided test of the Poisson variance."""
    overdispersion_quadratic: QuadraticCameronTrivediTest | None
    """The same against a variance that grows with the square of the mean."""
    overdispersion_lr: NegativeBinomialTest | None
    """The likelihood-ratio test of the Poisson against the negative binomial."""
    pseudo_r2: PseudoRSquared | None
    deviance_explained: float
    """1 − deviance / null deviance."""


def as_test(outcome: Outcome) -> TestResult:
    return TestResult(statistic=outcome.statistic, df=count(outcome.df), p_value=outcome.p_value)


def optional_test(outcome: Outcome | None) -> TestResult | None:
    return None if outcome is None else as_test(outcome)


def check(request: GoodnessOfFitRequest, context: Context) -> float:
    context.require_no_survey(WHAT, "its tests need a simple random sample")
    problem = context.problem
    problem.require(NullModel, WHAT)
    distribution = problem.require(Distribution, WHAT)
    if request.by_pattern and not distribution.pools:
        reason = "the total of rows with equal predictors does not hold all that they say about it"
        raise refusal("'by_pattern'", problem.spec, Lack(reason, "by_pattern"))
    for name, value in (("groups", request.groups), ("binning", request.binning)):
        changed = value != GoodnessOfFitRequest.model_fields[name].default
        if changed and not distribution.binomial:
            detail = f"'{name}' is for the Hosmer-Lemeshow test, which needs the binomial family."
            raise InputError("conflicting_fields", detail, name)
    context.limits.require_memory(200.0 * problem.sample.n_rows, WHAT)
    return problem.seconds() * (4 if problem.find(PoissonLimit) is None else 8)


def run(request: GoodnessOfFitRequest, context: Context) -> GoodnessOfFitResult:
    context.ignores_clusters(
        "these tests take rows as independent, so the clusters alone can make them reject."
    )
    with np.errstate(all="ignore"):
        return _tests(request, context.residuals)


def _tests(request: GoodnessOfFitRequest, fit: Residuals) -> GoodnessOfFitResult:
    tests = Goodness(fit, request.by_pattern)
    null = fit.problem.require(NullModel, WHAT).compare(fit.model)
    result = GoodnessOfFitResult(
        deviance=optional_test(tests.deviance()),
        pearson=optional_test(tests.pearson()),
        min_chi_square=optional_test(tests.min_chi_square()),
        lack_of_fit=None,
        hosmer_lemeshow=None,
        osius_rojek=optional_test(tests.osius_rojek()),
        stukel=optional_test(tests.stukel()),
        overdispersion=None,
        overdispersion_quadratic=None,
        overdispersion_lr=None,
        pseudo_r2=None,
        deviance_explained=null.deviance_explained,
        warnings=caveats(tests.notices()),
    )
    if grouped := tests.hosmer_lemeshow(request.groups, request.binning):
        outcome, groups = grouped
        result["hosmer_lemeshow"] = {**as_test(outcome), "table": _table(groups)}
    if pure := tests.lack_of_fit():
        result["lack_of_fit"] = {**as_test(pure.outcome), "df_residual": count(pure.df_residual)}
    linear, quadratic, ratio = overdispersion_tests(fit.problem, fit.model)
    if linear and quadratic:
        result["overdispersion"] = {**as_test(linear.outcome), "dispersion": 1 + linear.estimate}
        result["overdispersion_quadratic"] = {
            **as_test(quadratic.outcome),
            "alpha": quadratic.estimate,
        }
    if ratio:
        result["overdispersion_lr"] = {**as_test(ratio.outcome), "theta": ratio.estimate}
    if shares := pseudo_r2(null):
        result["pseudo_r2"] = PseudoRSquared(
            mcfadden=shares.mcfadden, cox_snell=shares.cox_snell, nagelkerke=shares.nagelkerke
        )
    return result


def _table(groups: RiskGroups) -> list[RiskGroup]:
    return [
        RiskGroup(
            low=float(groups.low[at]),
            high=float(groups.high[at]),
            trials=count(trials),
            events=count(float(groups.events[at])),
            expected_events=float(groups.expected_events[at]),
            non_events=count(float(groups.others[at])),
            expected_non_events=float(groups.expected_others[at]),
        )
        for at, trials in enumerate(groups.trials.tolist())
    ]


ANALYSIS = Analysis(
    name="goodness-of-fit",
    summary="Tests of fit and of overdispersion, and pseudo R²",
    request=GoodnessOfFitRequest,
    result=GoodnessOfFitResult,
    run=run,
    check=check,
    example=CHALLENGER_FIT,
)
