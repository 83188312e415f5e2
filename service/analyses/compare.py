"""Several models of the same data: tests between nested ones, and AIC and BIC."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, NotRequired
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER, CHALLENGER_MODEL
from service.analyses.core.requests import AnyModel, CovarianceOptions, Request, WaldRequest
from service.analyses.core.results import ModelVersion, Result, caveats, count
from service.engine.base.errors import InputError, Notice
from service.engine.inference.compare import Comparison, comparable, compare_models
from service.engine.inference.methods import SANDWICH_TESTS
from service.engine.inference.nesting import Fitted, require_same_data
from service.engine.protocol.dependence import Dependence
from service.engine.protocol.restriction import TestName
from service.engine.streaming.refusal import too_large
from service.engine.streaming.restriction import side_by_side

Several = Field(min_length=2, max_length=50)


class CompareRequest(CovarianceOptions, Request):
    models: Annotated[list[AnyModel], Several] | None = None
    """Each is tested against the one before it, whichever is the larger."""
    model_ids: Annotated[list[str], Several] | None = None
    """Stored models, in place of `models` and the data."""
    test: TestName | None = None
    """The default is `f` where the dispersion is estimated, `wald` with a sandwich covariance or
    without a likelihood, and otherwise `lr`."""


class ComparisonRow(TypedDict):
    formula: str
    n_parameters: float
    df_residual: float
    residual_deviance: float
    log_likelihood: float
    aic: float
    bic: float
    test: TestName | None
    """Null in the first row, and where the two models are not nested."""
    df: float
    df_denominator: float
    """Null unless the statistic is an F with an estimated dispersion."""
    statistic: float
    p_value: float


class CompareResult(Result):
    table: list[ComparisonRow]
    models_used: NotRequired[list[ModelVersion]]
    """Which version each row is, if any of `model_ids` stood for a model that has a name."""


_PREPARED: WeakKeyDictionary[Context, list[Context]] = WeakKeyDictionary()
"""`check` prepares every model, and `run` goes on from there."""


def _members(request: CompareRequest, context: Context) -> list[Context]:
    """A context for each model, with its problem prepared and checked against the first."""
    if context in _PREPARED:
        return _PREPARED[context]
    field = _source(request)
    shared = {name: getattr(request, name) for name in (*CovarianceOptions.model_fields, "types")}
    members: list[Context] = []
    items: Sequence[object] = request.models or request.model_ids or ()
    for number, item in enumerate(items):
        own: dict[str, Any] = (
            {"model": item, "data": context.dataset} if field == "models" else {"model_id": item}
        )
        member = Context(WaldRequest.model_construct(**shared, **own), context.environment)
        member.streams, member.must_stream = lambda _: context.must_stream, context.must_stream
        try:
            if not context.must_stream and member.outgrows_memory:
                raise too_large(f"Model {number}")  # and so all are streamed
            problem = member.problem
        except InputError as error:
            raise _blamed(error, field, number) from error
        members.append(member)
        if context.must_stream:
            if member.streamed is None:
                raise too_large(f"Comparing with model {number}", f"{field}.{number}")
            continue
        if number:
            require_same_data(members[0].problem, problem, number, field)
        width = sum(len(matrix.parts) + 4 for one in members for matrix in one.problem.predictors)
        context.limits.require_memory(4.0 * problem.sample.n_rows * width, "These models together")
    _PREPARED[context] = members
    return members


def _source(request: CompareRequest) -> str:
    if request.model_ids is None:
        if request.models is None:
            raise InputError("missing_field", "Send 'models', or 'model_ids'.", "models")
        return "models"
    for name in request.given("models", "data", "dataset_id"):
        detail = f"Send either 'model_ids' or '{name}', not both."
        raise InputError("conflicting_fields", detail, name)
    return "model_ids"


def _blamed(error: InputError, field: str, number: int) -> InputError:
    if error.field is None or not error.field.startswith("model"):
        return error
    path = f"{field}.{number}"
    if field == "models":
        path += error.field.removeprefix("model")
    return InputError(error.code, f"In model {number}: {error.detail}", path)


def check(request: CompareRequest, context: Context) -> float:
    members = _members(request, context)
    for member in members:
        member.check_covariance()
        if member.asks_for_sandwich:
            SANDWICH_TESTS.pick(request.test)
    return 2 * sum(member.problem.seconds() for member in members)


def run(request: CompareRequest, context: Context) -> CompareResult:
    members, fits = _members(request, context), []
    problems = [member.problem for member in members]
    if streamed := [member.streamed for member in members if member.streamed is not None]:
        for number, one in enumerate(streamed):
            try:
                _ = one.stand_in
            except InputError as error:
                raise _blamed(error, _source(request), number) from error
        problems = side_by_side(streamed, _source(request))
    for number, (member, problem) in enumerate(zip(members, problems, strict=True)):
        try:
            fits.append(Fitted(problem, member.model, member.wald_model))
        except InputError as error:
            raise _blamed(error, _source(request), number) from error
    refitted: tuple[Notice, ...] = ()
    with np.errstate(all="ignore"):
        if request.test != "wald":
            fits, refitted = comparable(fits)
        comparisons = compare_models(fits, request.test)
    _note_clusters(members, comparisons)
    table = [
        ComparisonRow(
            formula=fit.model.spec.formula,
            n_parameters=count(fit.model.n_parameters),
            df_residual=count(fit.model.df_residual),
            residual_deviance=fit.model.deviance,
            log_likelihood=fit.model.log_likelihood,
            aic=fit.model.aic,
            bic=fit.model.bic,
            test=comparison.name,
            df=count(comparison.test.df),
            df_denominator=count(comparison.test.df_denominator),
            statistic=comparison.test.statistic,
            p_value=comparison.test.p_value,
        )
        for fit, comparison in zip(fits, comparisons, strict=True)
    ]
    own = dict.fromkeys(notice for comparison in comparisons for notice in comparison.notices)
    result = CompareResult(table=table, warnings=caveats([*_fit_notices(members), *refitted, *own]))
    used = [one.saved.version for one in members if one.saved and one.saved.version]
    if any(version["name"] for version in used):
        result["models_used"] = used
    return result


def _note_clusters(members: list[Context], comparisons: Sequence[Comparison]) -> None:
    """A test uses the larger model's covariance, and AIC and BIC use none."""
    untested = any(comparison.name is None for comparison in comparisons[1:])
    mixed = len({_ties(member.dependence) for member in members}) > 1
    for member in members:
        if mixed:
            member.ignores_clusters(
                "not every model is, and a test uses the larger one's covariance. Send 'cluster'."
            )
        if untested and not member.is_survey:
            member.ignores_clusters(
                "AIC and BIC take rows as independent. Use 'cross-validation' with a 'group'."
            )


def _ties(dependence: Dependence) -> Dependence:
    """What it says of the rows, whichever of HC0 to HC3 it takes."""
    return dependence if dependence.covariance == "HAC" else replace(dependence, covariance="model")


def _fit_notices(members: list[Context]) -> list[Notice]:
    """A warning that not every model has says which model it is about."""
    shared = [one for one in members[0].notices if all(one in other.notices for other in members)]
    return shared + [
        replace(notice, message=f"Model {number}: {notice.message}")
        for number, member in enumerate(members)
        for notice in member.notices
        if notice not in shared
    ]


ANALYSIS = Analysis(
    name="compare",
    summary="Compare models of the same data",
    request=CompareRequest,
    result=CompareResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    rehearsed=True,
    example={
        "data": CHALLENGER,
        "models": [{**CHALLENGER_MODEL, "formula": "failure ~ 1"}, CHALLENGER_MODEL],
    },
)
