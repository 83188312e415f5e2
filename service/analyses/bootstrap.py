"""Bootstrap intervals, and a bootstrap test of nested models."""

import math
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from service.analyses.bootstrap_results import (
    BootstrapHistogram,
    BootstrapInterval,
    BootstrapResult,
    BootstrapTest,
)
from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.new_rows import (
    new_table,
    with_new_weights,
)
from service.analyses.core.requests import AnyModel, Data, ModelRequest, Seeded, WithNewData
from service.analyses.core.results import caveats, count
from service.analyses.core.ties import read_ties
from service.analyses.effects import EffectOptions
from service.analyses.resampled import (
    blaming,
    keeping_clusters,
    label_codes,
    refuse_given,
    replicate_counts,
)
from service.analyses.streamed_resampling import check_streamable, units_of
from service.engine.base.errors import InputError, Notice, RowError, quoted
from service.engine.diagnostics.scores import model_scores
from service.engine.frame.table import Table
from service.engine.inference.nesting import Fitted, require_same_data
from service.engine.numerics.survey import SurveyDesign
from service.engine.protocol.model import ModelSpec, PredictOptions, Problem
from service.engine.protocol.prediction import predict_rows
from service.engine.protocol.responses import NewRows
from service.engine.resampling import cost, statistics
from service.engine.resampling.approximate import abc_refits
from service.engine.resampling.bootstrap import bootstrap, no_std_errors
from service.engine.resampling.choices import Choices, Method, SchemeName, StatisticName
from service.engine.resampling.nested import check_test, nested_test, require_nested
from service.engine.resampling.plan import DEFAULT_REPLICATES, Plan, make_plan
from service.engine.resampling.population import RowUnit
from service.engine.resampling.schemes import Draw
from service.engine.streaming.bootstrap import StreamedPlan
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.refits import Units

QUICK_FIT_SECONDS = 0.5
"""A fit this quick is made when the request is checked, since some refusals depend on it."""
PROBED_SECONDS = 5
"""If plain refits would take longer than this, the check sees how many will be needed."""
STREAMED_REFIT = 0.2
"""Of the time of a streamed fit, which also has to read its rows."""


class BootstrapRequest(Seeded, ModelRequest, WithNewData):
    replicates: Annotated[int, Field(ge=2, le=10**9)] | None = None
    """2,000 by default."""
    scheme: SchemeName | None = None
    """How a replicate's data is made: `cases` by default, and `parametric` for a model whose rows
    depend on each other, or to test any model but a GLM. `wild` gives each row's or cluster's
    score a random sign. `poisson` gives each a random weight, and is the scheme for data that does
    not fit in memory."""
    method: Method | None = None
    """The kind of interval: `bca` by default, and where that does not apply `percentile`, or
    `basic` for subsamples; `studentized` for the scheme `wild`."""
    statistic: StatisticName = "coefficients"
    unit: RowUnit | None = None
    """What is drawn from binomial counts and frequency-weighted rows: each of the `trials` (the
    default), each copy of a row with all its trials (`repeated_rows`, the default for
    quasi-binomial counts), or the `rows` as sent."""
    strata: str | None = None
    """A column within whose groups the draws are made, so that each keeps its size."""
    cluster: str | None = None
    """A column whose groups of rows are drawn whole; by default the fit's own `cluster`."""
    bandwidth: Annotated[float, Field(gt=0, le=10)] | None = None
    """For `smooth`: the noise's spread over the residuals'; 1.06 n^(-1/5) by default."""
    subsample_size: Annotated[int, Field(ge=1, lt=2**53)] | None = None
    """For `subsample`: how many units a replicate has; half by default."""
    new_data: Data | None = None
    """For `predictions`: the rows to predict. The default is the fitted rows."""
    interval: Literal["confidence", "prediction"] | None = None
    """For `predictions`: limits for the mean (the default), or for a new observation."""
    effects: EffectOptions | None = None
    """For `effects`: which ones, as in that analysis; marginal effects by default."""
    null_model: AnyModel | None = None
    """A special case of the model, to test against it."""
    include_replicates: bool = False
    """Return each replicate's values too."""


def _check_options(request: BootstrapRequest) -> None:
    if request.statistic != "predictions":
        refuse_given(
            request, ("new_data", "interval"), "applies only to the 'statistic' 'predictions'"
        )
    if request.statistic != "effects":
        refuse_given(request, ("effects",), "applies only to the 'statistic' 'effects'")
    if request.method == "abc":
        refuse_given(
            request, ("include_replicates",), "does not apply to 'abc', which has no replicates"
        )


def _choices(request: BootstrapRequest) -> Choices:
    return Choices(
        scheme=request.scheme,
        method=request.method,
        statistic=request.statistic,
        replicates=request.replicates,
        unit=request.unit,
        bandwidth=request.bandwidth,
        subsample_size=request.subsample_size,
        tests=request.null_model is not None,
        new_observations=request.interval == "prediction",
    )


def _plan(request: BootstrapRequest, context: Context) -> Plan:
    problem = context.problem
    if request.statistic == "effects":
        (request.effects or EffectOptions()).query().check(problem)
    if context.streamed is not None:
        return _streamed_plan(request, context, context.streamed)
    strata = label_codes(context, request.strata, "strata", problem)
    choices = replace(_choices(request), strata=strata)
    if context.is_survey:
        design = _design(request, context)
        return make_plan(problem, replace(choices, strata=None, design=design), context.limits)
    return keeping_clusters(
        context,
        problem,
        label_codes(context, request.cluster, "cluster", problem),
        lambda cluster: make_plan(problem, replace(choices, cluster=cluster), context.limits),
    )


def _check_streamed(request: BootstrapRequest, context: Context) -> float:
    marginal = (request.effects or EffectOptions()).kind == "marginal"
    on_rows = {"auc": True, "effects": marginal, "predictions": request.new_data is None}
    unstreamed = {
        "scheme": request.scheme != "poisson" and request.scheme,
        "method": request.method in ("bca", "abc", "studentized") and request.method,
        "statistic": on_rows.get(request.statistic) and request.statistic,
        "unit": request.unit == "trials" and request.unit,
        "interval": request.interval == "prediction" and request.interval,
        "strata": request.strata is not None,
        "null_model": request.null_model is not None,
    }
    check_streamable(context, unstreamed, cluster=request.cluster)
    refuse_given(request, ("bandwidth", "subsample_size"), "does not apply to the scheme 'poisson'")
    if request.cluster is not None:
        refuse_given(request, ("unit",), "does not apply where whole clusters are resampled")
    refits = request.replicates or DEFAULT_REPLICATES
    context.limits.require_replicates(refits)
    return context.problem.seconds() * (1 + refits * STREAMED_REFIT)


def _streamed_plan(request: BootstrapRequest, context: Context, problem: StreamedGlm) -> Plan:
    units, column = Units(), None
    if request.unit is None:
        units, column = units_of(context, request.cluster, "cluster")
    else:
        context.ignores_clusters("with a 'unit' this result takes rows as independent.")
    if units.n_groups == 1:
        raise InputError("too_few_rows", "Resampling needs at least two clusters.", "cluster")
    stand_in, method = problem.stand_in, request.method or "percentile"
    return StreamedPlan(
        stand_in, _choices(request), "poisson", method, None, problem, units, column
    )


def _design(request: BootstrapRequest, context: Context) -> SurveyDesign | None:
    """The fit's, where the request's own `cluster` and `strata` do not replace them."""
    refuse_given(request, ("unit", "null_model"), "does not apply to a survey's bootstrap")
    own = context.dependence
    clusters = own.clusters if request.cluster is None else (request.cluster,)
    own = replace(own, clusters=clusters, strata=request.strata or own.strata)
    return read_ties(context.read, own, context.problem.sample.table).design


def _statistic(request: BootstrapRequest, context: Context) -> statistics.Statistic:
    model = context.model
    if request.statistic == "auc":
        model_scores(model, context.problem.sample.table)  # refuses a model without two classes
        return statistics.Auc()
    if request.method == "studentized" and model.covariance_root is None:
        raise no_std_errors()
    if request.statistic == "predictions":
        return _predictions(request, context)
    if request.statistic == "effects":
        query = (request.effects or EffectOptions()).query()
        effects = statistics.Effects(Draw(context.problem.stand_in), model, query)
        context.note(effects.notices)
        return effects
    if not model.names:
        detail = f"This '{model.spec.type}' model has no coefficients. Bootstrap its 'predictions'."
        raise InputError("unsupported", detail, "statistic")
    return statistics.Coefficients(model.names)


def _predictions(request: BootstrapRequest, context: Context) -> statistics.Statistic:
    problem, model = context.problem.stand_in, context.model
    table = problem.sample.table
    if request.new_data is not None:
        table = new_table(context, request.new_data)
        context.note(predict_rows(model, table, PredictOptions()).notices)
    context.note(model.expected_notices)
    if request.interval != "prediction":
        means = statistics.Predictions.of(problem, model, table)
        if request.scheme == "wild" and not means.vary_by_coefficients(Draw(problem), model):
            detail = (
                "The scheme 'wild' moves only the coefficients, and these predictions also rest on "
                "other estimates, such as the groups' effects. Use another 'scheme'."
            )
            raise InputError("unsupported", detail, "scheme")
        return means
    source = problem.require(NewRows, "A prediction interval")
    if request.new_data is not None:
        table = _with_weights(table, request.new_data, context)
    means = statistics.Predictions.of(problem, model, table)
    statistic = statistics.NewObservations(means, source, context.seed)
    statistic.values(Draw(problem, replicate=0), model)  # refuses a fit with nothing to draw
    return statistic


def _with_weights(table: Table, data: Data, context: Context) -> Table:
    name, own = context.spec.weights, with_new_weights(context, table, data)
    if name is None or name not in own.columns:
        return own
    valid = (own.numbers(name) > 0) & (own.numbers(name) < math.inf)
    if not valid.all():
        detail = f"The weight {quoted(name)} of a new observation is not positive in row {{row}}."
        raise RowError("invalid_weight", detail, own.row_number(valid.argmin()), "new_data")
    return own


def _null_problem(spec: ModelSpec, plan: Plan, context: Context) -> Problem:
    with blaming("null_model"):
        null = context.prepare(spec)
    try:
        require_same_data(context.problem, null, 1, "null_model")
    except InputError as error:
        detail = error.detail.replace("Models 0 and 1", "'model' and 'null_model'")
        raise InputError(error.code, detail, "null_model") from None
    check_test(plan, null)
    return null


def _nested_fits(null: Problem, context: Context) -> tuple[Fitted, Fitted]:
    with blaming("null_model"):
        fit = null.fit()
    fits = Fitted(context.problem, context.model, context.model), Fitted(null, fit, fit)
    require_nested(*fits)
    return fits


def _test(spec: ModelSpec, plan: Plan, context: Context) -> BootstrapTest:
    fits = _nested_fits(_null_problem(spec, plan, context), context)
    found = nested_test(plan, *fits, context.seed, context.runner)
    context.note(found.notices)
    return BootstrapTest(
        test=found.name,
        statistic=found.statistic,
        df=count(found.df),
        p_value=found.p_value,
        p_value_std_error=found.std_error,
        replicates=replicate_counts(found.tally),
    )


def _term_count(request: BootstrapRequest, context: Context) -> int:
    """Exact if the fit is quick, which also settles whether it has the statistic at all."""
    problem = context.problem
    if context.saved is not None or problem.seconds() <= QUICK_FIT_SECONDS:
        return len(_statistic(request, context).terms)
    if request.statistic == "predictions":
        return (request.new_data or problem.sample).n_rows
    return sum(matrix.n_columns for matrix in problem.predictors)


def check(request: BootstrapRequest, context: Context) -> float:
    _check_options(request)
    if context.streamed is not None:
        return _check_streamed(request, context)
    plan, limits, problem = _plan(request, context), context.limits, context.problem
    refits = plan.replicates
    if plan.method != "abc":
        limits.require_replicates(refits)
    n_terms = _term_count(request, context)
    if plan.method == "abc":
        assert plan.population is not None
        refits = abc_refits(plan.population, n_terms)
        limits.require_replicates(refits, "method")
    limits.require_memory(64.0 * refits * n_terms, "Keeping the statistic of every replicate")
    quick = cost.replicate_seconds(plan) + problem.seconds() <= QUICK_FIT_SECONDS
    if quick and plan.scheme != "cases" and context.model.trustworthy:
        plan.build(plan.start(context.model), 0).draw(0)  # refuses a fit with nothing to draw
    if request.null_model is not None:
        null = _null_problem(request.null_model, plan, context)
        if quick:
            _nested_fits(null, context)
        refits *= 3
    seconds = cost.total_seconds(plan, refits, n_terms)
    if quick and refits * problem.seconds() > PROBED_SECONDS and context.model.trustworthy:
        seconds += refits * cost.unsettled_seconds(plan, context.model)
    return seconds


def run(request: BootstrapRequest, context: Context) -> BootstrapResult:
    plan, statistic = _plan(request, context), _statistic(request, context)
    if isinstance(plan, StreamedPlan):
        cells = plan.replicates * (len(statistic.terms) + len(context.model.names))
        context.limits.require_memory(64.0 * cells, "Keeping the statistic of every replicate")
    test = None if request.null_model is None else _test(request.null_model, plan, context)
    found = bootstrap(plan, context.model, statistic, context.seed, request.level, context.runner)
    if plan.method == "abc" and request.replicates is not None:
        context.note([Notice("no_replicates", "ABC draws no replicates; 'replicates' is unused.")])
    columns = (found.estimate, found.bias, found.std_error, *found.limits.T)
    result = BootstrapResult(
        intervals=[
            BootstrapInterval(
                term=term, estimate=value, bias=bias, std_error=error, conf_low=low, conf_high=high
            )
            for term, value, bias, error, low, high in zip(
                statistic.terms, *(column.tolist() for column in columns), strict=True
            )
        ],
        scheme=plan.scheme,
        method=plan.method,
        statistic=request.statistic,
        level=request.level,
        unit="residuals" if plan.scheme == "residual" else "responses",
        seed=None if plan.method == "abc" else context.seed,
        replicates=replicate_counts(found.tally),
        histograms=[
            BootstrapHistogram(term=term, edges=edges, counts=counts, below=below, above=above)
            for term, (edges, counts, below, above) in found.histograms.items()
        ],
        warnings=caveats(found.notices),
    )
    if test is not None:
        result["test"] = test
    if plan.population is not None:
        result["unit"] = plan.population.unit
    if isinstance(plan, StreamedPlan):
        result["unit"] = plan.unit
        result["warnings"] += caveats(plan.cluster_notices(context.model))
    if plan.scheme == "smooth":
        result["bandwidth"] = plan.bandwidth
    if plan.scheme == "subsample":
        result["subsample_size"] = plan.subsample_size
    if request.include_replicates:
        result["replicate_values"] = dict(zip(statistic.terms, found.values, strict=True))
    return result


ANALYSIS = Analysis(
    name="bootstrap",
    summary="Bootstrap intervals, bias and standard errors",
    request=BootstrapRequest,
    result=BootstrapResult,
    run=run,
    check=check,
    streams=lambda _request, _context: True,
    example={**CHALLENGER_FIT, "replicates": 999, "seed": 1, "method": "percentile"},
)
