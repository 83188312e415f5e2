"""How well a model predicts rows that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Annotated

import numpy as np
from pydantic import Field

from service.analyses import cross_validation_results as results
from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import AnyModel, ModelRequest, Seeded
from service.analyses.core.results import caveats
from service.analyses.resampled import blaming, keeping_clusters, label_codes, refuse_given
from service.analyses.streamed_resampling import check_streamable, group_names, units_of
from service.engine.base.arrays import CodeArray, IntArray
from service.engine.base.errors import InputError, Notice
from service.engine.base.threads import single_threaded_blas
from service.engine.protocol.model import Problem
from service.engine.protocol.review import reviewed
from service.engine.resampling.cross_validation import (
    Verdict,
    correct_optimism,
    different_response,
    require_same_response,
    validate_on,
)
from service.engine.resampling.population import shared_code
from service.engine.resampling.training import Trainer
from service.engine.resampling.validation_plan import (
    ValidationMethod,
    ValidationPlan,
    require_folds,
)
from service.engine.streaming.cross_validation import Folds, validate_folds
from service.engine.streaming.problem import StreamedGlm

DEFAULT_FOLDS = 10
_RANDOM = ("stratified", "strata")
_OPTIONS = {
    "k_fold": ("folds", "repeats", "fold_column", *_RANDOM),
    "leave_one_out": (),
    "holdout": ("test_fraction", "repeats", *_RANDOM),
    "bootstrap": ("replicates", *_RANDOM),
}
NO_PREDICTIONS = Notice(
    "no_predictions",
    "The rows do not fit in memory, so 'predictions' is empty. The metrics use all.",
)


class CrossValidationRequest(Seeded, ModelRequest):
    models: Annotated[list[AnyModel], Field(min_length=1, max_length=50)] | None = None
    """In place of `model`: several models of one response, to compare on the same folds."""
    method: ValidationMethod = "k_fold"
    """`bootstrap` corrects the fit's metrics on its own rows for their optimism."""
    folds: Annotated[int, Field(ge=2, le=10**9)] | None = None
    """10 by default, or as many as there are observations or groups."""
    repeats: Annotated[int, Field(ge=1, le=10**9)] | None = None
    """How often the folds, or the holdout set, are drawn anew; once by default."""
    fold_column: str | None = None
    """A column that gives each row's fold."""
    group: str | None = None
    """A column whose groups of rows are held out, or drawn, whole. Default: the fit's `cluster`."""
    stratified: bool = False
    """Share out the response's classes, or its quintiles, evenly."""
    strata: str | None = None
    """A column whose groups of rows are shared out evenly."""
    test_fraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    """For `holdout`: the share that is held out; 0.25 by default."""
    replicates: Annotated[int, Field(ge=2, le=10**9)] | None = None
    """For `bootstrap`: 200 by default."""


def _check_options(request: CrossValidationRequest) -> None:
    own = _OPTIONS[request.method]
    others = tuple(name for names in _OPTIONS.values() for name in names if name not in own)
    refuse_given(request, others, f"does not apply to the method '{request.method}'")
    if request.fold_column is not None:
        reason = "does not apply when 'fold_column' gives the folds"
        refuse_given(request, ("folds", "repeats", "group", *_RANDOM), reason)
    if request.stratified:
        refuse_given(request, ("strata",), "does not go with 'stratified', which uses the response")


def _problems(request: CrossValidationRequest, context: Context) -> list[Problem]:
    """Several models are all prepared on the rows that each of them can use."""
    if request.models is None:
        return [context.problem]
    problems = []
    for index, spec in enumerate(request.models):
        with blaming(f"models.{index}"):
            problems.append(spec.prepare(context.table_for(spec), context.limits))
    common = reduce(np.intersect1d, (problem.sample.table.row_numbers for problem in problems))
    for index, problem in enumerate(problems):
        context.note(problem.sample.notices)
        if problem.sample.n_rows > len(common):
            with blaming(f"models.{index}"):
                table = context.table_for(problem.spec).take(common)
                problems[index] = problem.spec.prepare(table, context.limits)
    responses = [p.spec.parse(p.sample.table.names, context.limits).response for p in problems]
    for index, problem in enumerate(problems):
        same_counts = np.array_equal(problem.sample.copies, problems[0].sample.copies)
        if not (same_counts and set(responses[index].columns) & set(responses[0].columns)):
            raise different_response(index)
    return problems


def _plan(
    request: CrossValidationRequest, context: Context, problems: Sequence[Problem]
) -> ValidationPlan:
    def checked(groups: CodeArray | None) -> ValidationPlan:
        plan = _grouped(
            request, context, problems, None if request.given("fold_column") else groups
        )
        plan.check(list(problems), context.limits)
        return plan

    field = "fold_column" if request.given("fold_column") else "group"
    own = label_codes(context, getattr(request, field), field, problems[0])
    return keeping_clusters(context, problems[0], own, checked)


def _grouped(
    request: CrossValidationRequest,
    context: Context,
    problems: Sequence[Problem],
    groups: CodeArray | None,
) -> ValidationPlan:
    first = problems[0]
    for problem in problems:
        if problem.units is not None and request.fold_column is None:
            groups = problem.units if groups is None else groups
            shared_code(problem, problem.units, groups, "group of the model", "group")
    if request.stratified and groups is not None and request.method == "bootstrap":
        detail = "Groups that are drawn whole cannot be 'stratified' by their rows' responses."
        raise InputError("conflicting_fields", detail, "stratified")
    plan = ValidationPlan(
        problem=first,
        method=request.method,
        folds=request.folds or DEFAULT_FOLDS,
        repeats=request.repeats or 1,
        test_fraction=request.test_fraction or 0.25,
        replicates=request.replicates or 200,
        given=label_codes(context, request.fold_column, "fold_column", first),
        groups=groups,
        strata=label_codes(context, request.strata, "strata", first),
        stratified=request.stratified,
    )
    return plan if request.folds else replace(plan, folds=int(min(DEFAULT_FOLDS, plan.size)))


def check(request: CrossValidationRequest, context: Context) -> float:
    _check_options(request)
    for spec in request.models or [context.spec]:
        reason = "its folds and errors need a simple random sample. Use 'validate' on other rows"
        context.require_no_survey("Cross-validation", reason, spec)
    if request.models is None and context.streamed is not None:
        return _check_streamed(request, context)
    problems = _problems(request, context)
    return _plan(request, context, problems).check(problems, context.limits)


def _check_streamed(request: CrossValidationRequest, context: Context) -> float:
    unstreamed = {
        "method": request.method != "k_fold" and request.method,
        "stratified": request.stratified,
        "strata": request.strata is not None,
    }
    check_streamable(context, unstreamed, group=request.group, fold_column=request.fold_column)
    refits = (request.folds or DEFAULT_FOLDS) * (request.repeats or 1)
    context.limits.require_replicates(refits, "repeats" if request.repeats else "folds")
    return context.problem.seconds() * (3 + refits / 5)


def _run_streamed(
    request: CrossValidationRequest, context: Context, problem: StreamedGlm
) -> results.CrossValidationResult:
    model, given = context.model, request.fold_column is not None
    field = "fold_column" if given else "group"
    units = units_of(context, getattr(request, field), field)[0]
    size = units.n_groups or problem.survey.n_rows
    count = size if given else request.folds or min(DEFAULT_FOLDS, size)
    require_folds(size, count, units.keys is not None, given)
    context.limits.require_replicates(count, field)
    if given:
        folds = Folds(count, 1, 0, [np.arange(count, dtype=np.int32)])
    else:
        repeats = request.repeats or 1
        context.limits.require_memory(4.0 * units.n_groups * repeats, "The groups' folds")
        folds = Folds.dealt(units, count, repeats, context.seed)
    with single_threaded_blas():
        verdict, splits = validate_folds(problem, model, units, folds)
    labels = group_names(units) if given else ()
    return results.CrossValidationResult(
        **results.held_out_summary(verdict, splits, model.n_obs, labels),  # type: ignore[typeddict-item]
        method="k_fold",
        seed=None if given else context.seed,
        predictions=results.no_predictions(),
        dropped_rows=problem.dropped,
        warnings=caveats((*verdict.notices, NO_PREDICTIONS)),
    )


def _trainers(
    request: CrossValidationRequest, context: Context, problems: Sequence[Problem]
) -> list[Trainer]:
    if request.models is None:
        return [Trainer(context.problem, context.model, context.limits)]
    trainers = []
    for index, problem in enumerate(problems):
        with blaming(f"models.{index}"):
            trainers.append(Trainer(problem, reviewed(problem, problem.fit()), context.limits))
        context.note(_of_model(index, trainers[-1].model.notices))
    require_same_response(trainers)
    return trainers


def _of_model(index: int, notices: Sequence[Notice]) -> list[Notice]:
    return [replace(notice, message=f"models.{index}: {notice.message}") for notice in notices]


def _labels(
    request: CrossValidationRequest, context: Context, plan: ValidationPlan
) -> Sequence[str]:
    by_group, problem = request.method == "leave_one_out", plan.problem
    field, name = ("group", request.group) if by_group else ("fold_column", request.fold_column)
    if by_group and name is None and plan.groups is not None and plan.groups is not problem.units:
        ways = zip(context.dependence.clusters, context.ties(problem).ways, strict=True)
        name = next((name for name, codes in ways if np.array_equal(codes, plan.groups)), None)
    if name is None:
        return ()
    return context.sample_column(name, field, problem).categorical().compact().levels


def _dropped(request: CrossValidationRequest, context: Context) -> IntArray:
    if request.models is None:
        return context.problem.sample.dropped
    samples = (spec.select(context.table_for(spec), context.limits)[1] for spec in request.models)
    return reduce(np.union1d, (sample.dropped for sample in samples))


def run(request: CrossValidationRequest, context: Context) -> results.CrossValidationResult:
    if request.models is None and context.streamed is not None:
        return _run_streamed(request, context, context.streamed)
    problems, several = _problems(request, context), request.models is not None
    plan, trainers = _plan(request, context, problems), _trainers(request, context, problems)
    verdicts: Sequence[Verdict]
    with single_threaded_blas():
        if plan.method == "bootstrap":
            population = plan.population(trainers[0].apparent)
            verdicts = corrected = correct_optimism(
                trainers, population, context.seed, plan.replicates, context.runner
            )
            summaries = [results.corrected_summary(verdict) for verdict in corrected]
            predictions = results.no_predictions()
        else:
            splits = plan.splits(trainers[0].apparent, context.seed)
            verdicts = held_out = validate_on(trainers, splits, context.runner)
            labels, n_obs = _labels(request, context, plan), plan.problem.sample.n_obs
            summaries = [results.held_out_summary(v, splits, n_obs, labels) for v in held_out]
            predictions = results.held_out_predictions(trainers, held_out, splits, several)
    notices = [
        notice
        for index, verdict in enumerate(verdicts)
        for notice in (_of_model(index, verdict.notices) if several else verdict.notices)
    ]
    result = results.CrossValidationResult(
        **summaries[0],  # type: ignore[typeddict-item]
        method=plan.method,
        seed=context.seed if plan.is_random else None,
        predictions=predictions,
        dropped_rows=_dropped(request, context),
        warnings=caveats(notices),
    )
    if several:
        result["models"] = list(map(results.validated_model, trainers, verdicts, summaries))
    return result


ANALYSIS = Analysis(
    name="cross-validation",
    summary="Cross-validate a model, or compare several",
    request=CrossValidationRequest,
    result=results.CrossValidationResult,
    run=run,
    check=check,
    streams=lambda request, _context: request.models is None,
    rows="predictions",
    example={**CHALLENGER_FIT, "folds": 5, "stratified": True, "seed": 1},
)
