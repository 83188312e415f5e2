"""The method `stepwise` of `select`."""

import math
from typing import Any

from service.analyses.core.context import Context
from service.analyses.core.results import caveats, count
from service.analyses.resampled import refuse_given
from service.analyses.select.path import is_penalised
from service.analyses.select.request import P_VALUE_OPTIONS, SelectRequest
from service.analyses.select.result import SelectionStep, SelectResult, as_request
from service.engine.base.errors import InputError, Notice
from service.engine.inference.robust import with_sandwich
from service.engine.protocol.model import Model, ModelSpec, Problem
from service.engine.protocol.responses import FamilyResponse
from service.engine.selection.p_values import PValueSearch, choose_test
from service.engine.selection.scope import Scope
from service.engine.selection.stepwise import CriterionSearch, Search, Step, no_likelihood
from service.engine.selection.trials import trials_for

DEFAULT_MAX_STEPS = 1000
DEFAULT_P_VALUE = 0.05
_TOO_MANY = "takes rows as independent, and so tends to keep too many terms."


def _search(request: SelectRequest, context: Context) -> Search:
    if is_penalised(context.spec):
        detail = "A penalised model chooses its terms with the method 'path', not 'stepwise'."
        raise InputError("conflicting_fields", detail, "method")
    problem, direction = context.problem, request.direction or "both"
    scope = Scope(problem, context.limits, request.all_terms)
    keep = scope.named(request.keep or (), "keep")
    start = scope.whole
    if request.start is not None or direction == "forward":
        start = keep | scope.named(request.start or (), "start")
    steps = request.max_steps or DEFAULT_MAX_STEPS
    shared: dict[str, Any] = {
        "scope": scope,
        "direction": direction,
        "start": start,
        "keep": keep,
        "max_steps": steps,
    }
    if request.criterion == "p_value":
        to_enter, to_remove = _p_limits(request)
        shared |= {"to_enter": to_enter, "to_remove": to_remove}
        if context.dependence.ties_rows and request.test in (None, "wald"):

            def sandwich(problem: Problem, model: Model) -> Model:
                if not context.dependence.is_sandwich:  # the model's own covariance allows for them
                    return model
                ties = context.ties(problem)
                return with_sandwich(problem, model, context.dependence, ties, context.limits)

            return PValueSearch(**shared, test=choose_test(problem, "wald"), sandwich=sandwich)
        context.require_no_survey("This 'test'", "it has no likelihood. Use the 'test' 'wald'")
        context.ignores_clusters(f"this test {_TOO_MANY} Use the 'test' 'wald'.")
        return PValueSearch(**shared, test=choose_test(problem, request.test))
    context.require_no_survey("AIC or BIC", "it has no likelihood. Use the 'criterion' 'p_value'")
    context.ignores_clusters(f"this criterion {_TOO_MANY} Use the 'criterion' 'p_value'.")
    refuse_given(request, P_VALUE_OPTIONS, "applies only to the 'criterion' 'p_value'")
    family = problem.find(FamilyResponse)
    if family is not None and (name := family.observations().family.name).startswith("quasi"):
        raise no_likelihood(f"the {name} family", "model.family")
    return CriterionSearch(**shared, trials=trials_for(scope), criterion=request.criterion or "aic")


def _p_limits(request: SelectRequest) -> tuple[float, float]:
    unused = {"backward": ("p_to_enter",), "forward": ("p_to_remove",)}.get(request.direction or "")
    refuse_given(request, unused or (), f"does not apply to the direction '{request.direction}'")
    to_remove = request.p_to_remove or max(DEFAULT_P_VALUE, request.p_to_enter or 0)
    to_enter = request.p_to_enter or min(DEFAULT_P_VALUE, to_remove)
    if to_enter > to_remove:
        detail = "'p_to_enter' is above 'p_to_remove', so a term could enter and leave for ever."
        raise InputError("conflicting_fields", detail, "p_to_enter")
    return to_enter, to_remove


def check(request: SelectRequest, context: Context) -> float:
    search = _search(request, context)
    context.limits.require_replicates(search.n_fits, "max_steps")
    return 3 * context.problem.seconds() + search.n_fits * search.seconds()


def _row(search: Search, step: Step, before: Step | None) -> SelectionStep:
    trial, df, change = step.trial, math.nan, math.nan
    if before is not None:
        df = count(abs(trial.n_parameters - before.trial.n_parameters))
        change = abs(trial.deviance - before.trial.deviance)
    row = SelectionStep(
        action=step.action,
        term=None if step.term is None else search.scope.terms[step.term].label,
        df=df,
        deviance=change,
        df_residual=count(trial.df_residual),
        residual_deviance=trial.deviance,
        aic=search.score(trial, "aic"),
        bic=search.score(trial, "bic"),
    )
    if search.scope.problem.sample.sampled:
        row["aic"] = row["bic"] = math.nan
    if isinstance(search, PValueSearch):
        row["statistic"] = math.nan if step.test is None else step.test.statistic
        row["p_value"] = math.nan if step.test is None else step.test.p_value
    return row


def _row_notices(spec: ModelSpec, context: Context) -> list[Notice]:
    """The chosen model may not need the columns that rows were left out for."""
    sample = context.problem.sample
    if not len(sample.dropped):
        return []
    regained = len(sample.dropped) - len(spec.select(context.table, context.limits)[1].dropped)
    message = (
        f"Every step used the same {sample.n_rows:,} rows. The chosen model can use {regained:,} "
        "more, so a new fit of it will have other numbers."
    )
    return [Notice("more_rows", message)] if regained else []


def run(request: SelectRequest, context: Context) -> SelectResult:
    search = _search(request, context)
    steps, notices = search.run()
    scope, chosen = search.scope, steps[-1].chosen
    spec = scope.spec(chosen)
    result = SelectResult(
        method="stepwise",
        formula=spec.formula,
        terms=scope.labels(chosen),
        model=as_request(spec),
        direction=search.direction,
        criterion=request.criterion or "aic",
        steps=[_row(search, *pair) for pair in zip(steps, [None, *steps], strict=False)],
        dropped_rows=context.problem.sample.dropped,
        warnings=caveats([*notices, *_row_notices(spec, context)]),
    )
    if isinstance(search, PValueSearch):
        result["test"] = search.test
        if search.direction != "backward":
            result["p_to_enter"] = search.to_enter
        if search.direction != "forward":
            result["p_to_remove"] = search.to_remove
    return result
