"""The method `path` of `select`."""

from dataclasses import replace

import numpy as np

from service.analyses.core.context import Context
from service.analyses.core.results import caveats
from service.analyses.resampled import keeping_clusters, label_codes, refuse_given
from service.analyses.select.request import SelectRequest
from service.analyses.select.result import (
    PenaltyPath,
    SelectResult,
    ShrunkenCoefficient,
    as_request,
)
from service.engine.base.arrays import CodeArray
from service.engine.base.errors import Notice
from service.engine.base.threads import single_threaded_blas
from service.engine.protocol import penalty_path
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import ModelSpec, Problem, refusal
from service.engine.protocol.penalty_path import Path, PathProblem
from service.engine.protocol.terms import model_terms
from service.engine.resampling import folds
from service.engine.resampling.validation_plan import ValidationPlan
from service.engine.selection.path import Curve, validate_path
from service.engine.selection.scope import Scope

DEFAULT_FOLDS = 10
DEFAULT_STRENGTHS = 100


def is_penalised(spec: ModelSpec) -> bool:
    found = penalty_path.PenaltyPath.of(spec)
    return not isinstance(found, Lack) and found.penalised


def _capability(spec: ModelSpec) -> penalty_path.PenaltyPath:
    found = penalty_path.PenaltyPath.of(spec)
    if isinstance(found, Lack):
        raise refusal("The method 'path'", spec, found)
    return found


def _prepare(context: Context) -> PathProblem:
    context.require_no_survey("The method 'path'", "its folds need a simple random sample")
    prepared = _capability(context.spec).prepare(context.table, context.limits)
    context.note(prepared.problem.sample.notices)
    return prepared


def _plan(request: SelectRequest, context: Context, problem: Problem) -> ValidationPlan:
    field = "fold_column" if request.given("fold_column") else "group"
    own = label_codes(context, getattr(request, field), field, problem)
    return keeping_clusters(
        context, problem, own, lambda codes: _folded(request, context, problem, codes)
    )


def _folded(
    request: SelectRequest, context: Context, problem: Problem, codes: CodeArray | None
) -> ValidationPlan:
    """`codes` are the folds if the request gives those, and otherwise the groups."""
    plan = ValidationPlan(
        problem=problem,
        method="k_fold",
        folds=request.folds or DEFAULT_FOLDS,
        repeats=1,
        test_fraction=0,
        replicates=0,
        given=None if request.fold_column is None else codes,
        groups=codes if request.fold_column is None else None,
        strata=None,
        stratified=False,
    )
    plan = plan if request.folds else replace(plan, folds=int(min(DEFAULT_FOLDS, plan.size)))
    plan.check([problem], context.limits)
    return plan


def _splits(plan: ValidationPlan, seed: int) -> folds.Splits:
    frequency = plan.problem.sample.copies
    if plan.given is not None:
        return folds.partitions([plan.given], frequency)
    return folds.k_fold(frequency, plan.folds, 1, seed, None, plan.groups)


def check(request: SelectRequest, context: Context) -> float:
    if request.lambdas is not None:
        reason = "does not apply when 'lambdas' gives the strengths"
        refuse_given(request, ("n_lambdas", "lambda_min_ratio"), reason)
    if request.fold_column is not None:
        reason = "does not apply when 'fold_column' gives the folds"
        refuse_given(request, ("folds", "group"), reason)
    prepared = _prepare(context)
    problem = prepared.problem
    plan = _plan(request, context, problem)
    count = len(request.lambdas or ()) or request.n_lambdas or DEFAULT_STRENGTHS
    cells = count * (4 * sum(matrix.n_columns for matrix in problem.predictors) + 3 * plan.n_fits)
    context.limits.require_memory(8.0 * cells, "This path")
    return (plan.n_fits + 1) * prepared.seconds(count)


def _fits(request: SelectRequest, prepared: PathProblem) -> Path:
    with np.errstate(all="ignore"), single_threaded_blas():
        if request.lambdas is not None:
            return prepared.at(sorted(set(request.lambdas), reverse=True))
        return prepared.default(request.n_lambdas or DEFAULT_STRENGTHS, request.lambda_min_ratio)


def _notices(request: SelectRequest, spec: ModelSpec, fits: Path, curve: Curve) -> list[Notice]:
    notices = []
    if request.model is not None and _capability(spec).strength is not None:
        message = "The model's own 'lambda' is replaced by the one that cross-validation chose."
        notices.append(Notice("replaced_lambda", message))
    if not (curve.converged and fits.converged):
        message = (
            "Some fits along the path, or in its folds, did not converge, so the curve cannot be "
            "trusted there. End the path earlier, with 'lambda_min_ratio' or 'lambdas'."
        )
        notices.append(Notice("not_converged", message))
    if lost := int((~np.isfinite(curve.mean)).sum()):
        message = (
            f"At {lost} of the strengths a held-out row's mean is outside its range, so they have "
            "no deviance and cannot be chosen. Use a link that keeps the mean in range."
        )
        notices.append(Notice("out_of_range", message))
    if 0 < curve.best == len(fits.strengths) - 1:
        message = (
            "The held-out deviance is least at the weakest penalty of the path, so a still weaker "
            "one, or none, may predict as well or better."
        )
        notices.append(Notice("path_end", message))
    return notices


def run(request: SelectRequest, context: Context) -> SelectResult:
    prepared = _prepare(context)
    problem, fits = prepared.problem, _fits(request, prepared)
    plan, strengths = _plan(request, context, problem), fits.strengths
    curve = validate_path(prepared, strengths, _splits(plan, context.seed), context.runner)
    choice = curve.best if request.rule == "min" else curve.simplest
    strength, coefficients = float(strengths[choice]), fits.coefficients[choice]
    scope, terms = Scope(problem, context.limits), model_terms(problem.term_parts)
    chosen = frozenset(at for at, term in enumerate(terms) if coefficients[term.columns].any())
    path: PenaltyPath = {
        "lambda": strengths,
        "n_nonzero": fits.n_nonzero,
        "deviance_explained": fits.deviance_explained,
        "cv_deviance": curve.mean,
        "cv_std_error": curve.std_error,
        "coefficients": dict(zip(fits.names, fits.coefficients.T.copy(), strict=True)),
    }
    estimates = zip(fits.names, coefficients.tolist(), strict=True)
    return {
        "method": "path",
        "formula": scope.spec(chosen).formula,
        "terms": scope.labels(chosen),
        # The whole formula: a shorter one may code its factors otherwise, or use other rows.
        "model": as_request(prepared.spec_at(strength)),
        "alpha": prepared.alpha,
        "rule": request.rule or "1se",
        "lambda": strength,
        "lambda_min": float(strengths[curve.best]),
        "lambda_1se": float(strengths[curve.simplest]),
        "coefficients": [ShrunkenCoefficient(term=term, estimate=at) for term, at in estimates],
        "path": path,
        "folds": plan.n_fits,
        "seed": context.seed if plan.is_random else None,
        "dropped_rows": problem.sample.dropped,
        "warnings": caveats([*fits.notices(choice), *_notices(request, context.spec, fits, curve)]),
    }
