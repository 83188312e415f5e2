"""What a caller can ask of a bootstrap, and which of it goes together."""

from dataclasses import dataclass
from typing import Literal

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import InputError
from service.engine.families.families import Binomial
from service.engine.numerics.survey import SurveyDesign
from service.engine.protocol.capability import Capability, Lack
from service.engine.protocol.model import Problem, refusal
from service.engine.protocol.predictor import LinearPredictor
from service.engine.protocol.responses import Errors, FamilyResponse
from service.engine.protocol.scores import Scores
from service.engine.resampling.acceleration import has_scores
from service.engine.resampling.population import RowUnit

SchemeName = Literal["cases", "residual", "parametric", "smooth", "subsample", "wild", "poisson"]
Method = Literal["bca", "percentile", "basic", "normal", "studentized", "abc"]
StatisticName = Literal["coefficients", "auc", "predictions", "effects"]

DRAWS_UNITS: tuple[SchemeName, ...] = ("cases", "smooth", "subsample", "poisson")
"""The other schemes keep the rows, and make their responses or their scores anew."""
_SCHEMES_OF_OPTION = {
    "unit": DRAWS_UNITS,
    "strata": ("cases", "smooth", "subsample"),
    "cluster": ("cases", "subsample", "wild", "poisson"),
    "bandwidth": ("smooth",),
    "subsample_size": ("subsample",),
}
_USUAL: tuple[SchemeName, ...] = ("cases", "parametric", "residual")
_NEEDED: dict[SchemeName, type[Capability]] = {
    "residual": Errors,
    "smooth": FamilyResponse,
    "wild": Scores,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Choices:
    """What the caller asked for; None leaves it to the default."""

    scheme: SchemeName | None = None
    method: Method | None = None
    statistic: StatisticName = "coefficients"
    replicates: int | None = None
    unit: RowUnit | None = None
    strata: CodeArray | None = None
    cluster: CodeArray | None = None
    design: SurveyDesign | None = None
    """A survey's, in place of `strata` and `cluster`."""
    bandwidth: float | None = None
    subsample_size: int | None = None
    tests: bool = False
    """Whether there is a null model to test."""
    new_observations: bool = False
    """Whether limits of predictions are for a new response, and not for its mean."""


def is_unpenalised_family(problem: Problem) -> bool:
    family = problem.find(FamilyResponse)
    return family is not None and not family.shrinks


def choose_scheme(problem: Problem, choices: Choices) -> SchemeName:
    """Cases, unless rows depend on each other, or a test cannot move its hypothesis to them."""
    simulated = not problem.exchangeable or (choices.tests and not is_unpenalised_family(problem))
    scheme = choices.scheme or ("parametric" if simulated else "cases")
    for name, schemes in _SCHEMES_OF_OPTION.items():
        if getattr(choices, name) is not None and scheme not in schemes:
            detail = f"'{name}' applies to the scheme {' or '.join(schemes)}, not {scheme}."
            raise InputError("conflicting_fields", detail, name)
    if scheme == "wild":
        _check_wild(problem, choices)
    if scheme == "poisson" and choices.tests:
        detail = "The scheme 'poisson' has no test of a 'null_model'. Use another 'scheme'."
        raise InputError("conflicting_fields", detail, "null_model")
    if reason := _against_scheme(problem, scheme):
        usable = (f"'{one}'" for one in _USUAL if not _against_scheme(problem, one))
        lack = Lack(f"{reason}. Use the 'scheme' {' or '.join(usable)}", "scheme")
        raise refusal(f"The scheme '{scheme}'", problem.spec, lack)
    return scheme


def _check_wild(problem: Problem, choices: Choices) -> None:
    predictor = problem.find(LinearPredictor)
    absorbs = predictor is not None and bool(predictor.absorbed_columns)
    beyond = choices.statistic != "coefficients" if absorbs else choices.statistic == "auc"
    needs_responses = {
        "statistic": beyond,
        "null_model": choices.tests,
        "interval": choices.new_observations,
    }
    for name, asked in needs_responses.items():
        if asked:
            detail = (
                f"The scheme 'wild' moves the coefficients and makes no new responses, which this "
                f"'{name}' needs. Use another 'scheme'."
            )
            raise InputError("conflicting_fields", detail, name)


def _against_scheme(problem: Problem, scheme: SchemeName) -> str | None:
    if problem.sample.sampled and scheme != "cases":
        return "only draws of a survey's own clusters, within its strata, keep to its design"
    if scheme in DRAWS_UNITS and not problem.exchangeable:
        return "its rows depend on each other, so they cannot be resampled"
    if scheme == "parametric" and type(problem).simulate is Problem.simulate:
        return "it gives the response no distribution to draw from"
    found = _NEEDED[scheme].of(problem) if scheme in _NEEDED else None
    return found.reason if isinstance(found, Lack) else None


def check_statistic(problem: Problem, statistic: StatisticName, scheme: SchemeName) -> None:
    if statistic == "auc":
        family = problem.find(FamilyResponse)
        if family is None and scheme not in DRAWS_UNITS:
            lack = Lack("its rows are not independent binomial draws", "scheme")
            raise refusal("The AUC of simulated responses", problem.spec, lack)
        if family is not None and not isinstance(own := family.observations().family, Binomial):
            detail = f"The AUC needs a binomial model, not the {own.name} family."
            raise InputError("unsupported", detail, "statistic")
    elif statistic != "predictions" and not problem.keeps_terms:
        detail = (
            f"Each refit of a '{problem.spec.type}' model chooses its own terms, so its "
            f"{statistic} cannot be resampled. Bootstrap its 'predictions'."
        )
        raise InputError("unsupported", detail, "statistic")


def choose_method(problem: Problem, choices: Choices, scheme: SchemeName) -> Method:
    """BCa where it applies; with new responses only where its acceleration is exact."""
    fallback: Method = "basic" if scheme == "subsample" else "percentile"
    if choices.new_observations:
        return _for_new_observations(choices.method, scheme)
    if scheme == "wild" and choices.method is None:
        return "studentized"
    method = choices.method or "bca"
    reason = _against_method(problem, method, scheme, choices.statistic)
    if choices.method is None:
        exact = scheme in DRAWS_UNITS or is_unpenalised_family(problem)
        return "bca" if exact and not reason else fallback
    if reason:
        detail = f"The method '{method}' does not apply here: {reason}. Use '{fallback}'."
        raise InputError("conflicting_fields", detail, "method")
    return method


def _for_new_observations(method: Method | None, scheme: SchemeName) -> Method:
    if scheme == "subsample":
        detail = "Rescaling a subsample would rescale a new response's own variation too."
        raise InputError("conflicting_fields", f"{detail} Use another 'scheme'.", "scheme")
    if method not in (None, "percentile"):
        detail = f"The method '{method}' corrects an estimate's limits, not a new response's."
        raise InputError("conflicting_fields", f"{detail} Use 'percentile'.", "method")
    return "percentile"


def _against_method(
    problem: Problem, method: Method, scheme: SchemeName, statistic: StatisticName
) -> str | None:
    if problem.sample.sampled and method in ("bca", "abc", "studentized"):
        return "its corrections are those of a simple random sample, and not of a survey"
    if method == "bca" and scheme == "wild":
        return "random signs leave no skewness to correct"
    if method == "bca" and scheme == "poisson":
        return "its acceleration is worked out only for replicates of the sample's size"
    if method == "abc":
        if scheme != "cases":
            return "it approximates the scheme 'cases'"
        if statistic == "auc":
            return "it needs a smooth statistic, and the AUC moves in steps"
        if not problem.is_smooth:
            return "it needs an estimate that changes smoothly with the rows' weights"
    if method == "bca" and scheme == "subsample":
        return "its corrections assume replicates as large as the sample"
    if method == "bca" and scheme not in DRAWS_UNITS:
        if statistic == "auc":
            return "with new responses its acceleration needs a smooth statistic"
        if not (problem.exchangeable and has_scores(problem)):
            return "with new responses its acceleration needs the scores of independent rows"
    return None
