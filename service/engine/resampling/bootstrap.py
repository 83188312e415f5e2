"""The bootstrap of one statistic: its replicates, bias, standard error and limits."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.chunks import Runner
from service.engine.base.errors import InputError, Notice
from service.engine.base.threads import single_threaded_blas
from service.engine.inference.few_clusters import LEAST_DF, Support
from service.engine.numerics.tolerances import TINY
from service.engine.protocol.model import Model
from service.engine.protocol.scores import Scores
from service.engine.resampling import intervals
from service.engine.resampling.acceleration import acceleration
from service.engine.resampling.approximate import abc_limits
from service.engine.resampling.plan import Plan
from service.engine.resampling.replicates import Replicates, Replication, Tally
from service.engine.resampling.response_schemes import Residuals
from service.engine.resampling.schemes import Draw, Subsamples
from service.engine.resampling.statistics import Statistic
from service.engine.resampling.wild import Wild

FEW_CLUSTERS = 20
"""Limits from replicates have no t to widen them, so they need more clusters than a sandwich."""
FEW_ROWS = 30
"""For the same reason: the mean of 20 skewed values is covered about 91% of the time."""
FEW_CLIPPED = 0.001
"""A smaller share of clipped responses moves no limit visibly, and gets no warning."""
MOST_HISTOGRAMS = 24


@dataclass(frozen=True, eq=False)
class Bootstrap:
    estimate: FloatArray
    bias: FloatArray
    std_error: FloatArray
    limits: FloatArray
    values: FloatArray
    """A row for each term, and a column for each replicate; NaN where that failed."""
    tally: Tally
    notices: tuple[Notice, ...] = ()
    histograms: dict[str, intervals.Histogram] = field(default_factory=dict)


def bootstrap(
    plan: Plan, model: Model, statistic: Statistic, seed: int, level: float, runner: Runner
) -> Bootstrap:
    with single_threaded_blas(), np.errstate(all="ignore"):
        estimate = statistic.values(Draw(plan.problem), model)
        unknown = np.full(len(estimate), np.nan)
        requested = 0 if plan.method == "abc" else plan.replicates
        empty = np.empty((len(estimate), 0))
        blank = Bootstrap(
            estimate, unknown, unknown, np.column_stack([unknown] * 2), empty, Tally(requested)
        )
        if not model.trustworthy:
            message = (
                "There are no bootstrap intervals, because the fit itself has no finite, converged "
                "estimate to resample around."
            )
            return replace(blank, notices=(Notice("no_intervals", message),))
        start = plan.start(model)
        studentized = plan.method == "studentized"
        scheme = plan.build(start, seed)
        start = scheme.pivoted(start) if isinstance(scheme, Wild) else start
        task = Replication(scheme, start, statistic, estimate, plan.replicates, studentized)
        if plan.method == "abc":
            found = _approximated(task, level, runner, blank)
        else:
            found = _replicated(plan, task, level, runner, blank)
        # An estimate outside the range, as an inverse link can predict, keeps its limits.
        low, high = statistic.bounds(plan.problem, model)
        inside = ((low <= estimate) & (estimate <= high))[:, None]
        limits = np.where(inside, np.clip(found.limits, low, high), found.limits)
        notices = found.notices + _size_notices(plan, model, statistic) + _clip_notices(task)
        return replace(found, limits=limits, notices=notices)


def _approximated(task: Replication, level: float, runner: Runner, blank: Bootstrap) -> Bootstrap:
    found = abc_limits(task, level, runner)
    notices = _about(
        task,
        found.quadratic,
        "abc_quadratic",
        "An ABC limit calls for weights at which the model has no fit, so it comes from the "
        "statistic's quadratic expansion. A few rows carry much of the variance; prefer 'bca'.",
    ) + _about(
        task,
        np.isnan(found.limits).any(axis=1),
        "no_intervals",
        "An ABC limit is undefined: the statistic is too far from linear. Use 'bca'.",
    )
    return replace(
        blank, bias=found.bias, std_error=found.std_error, limits=found.limits, notices=notices
    )


def _replicated(
    plan: Plan, task: Replication, level: float, runner: Runner, blank: Bootstrap
) -> Bootstrap:
    error = _own_errors(task) if task.with_errors else None
    found = task.run(runner)
    tally, estimate = Tally.of(found.status), task.estimate
    # A subsample strays further from the estimate than a full sample would from the truth.
    fraction = task.scheme.fraction if isinstance(task.scheme, Subsamples) else None
    scale = 1.0 if fraction is None else math.sqrt(fraction / (1 - fraction))
    values = found.values if fraction is None else estimate + scale * (found.values - estimate)
    result = replace(blank, values=values.T, tally=tally, notices=tally.notices("intervals"))
    if not tally.enough:
        return result
    ordered = np.sort(np.ascontiguousarray(values[found.used].T), axis=1)
    gaps = ordered - estimate[:, None]
    # Bias shrinks as 1/n where spread shrinks as 1/√n, so it takes the scale twice.
    bias, spread = gaps.mean(axis=1) * scale, _spread(gaps)
    if error is not None:
        pivots = _pivots(found, estimate) / math.sqrt(1 - (fraction or 0))
        limits = intervals.studentized(pivots, estimate, error, level)
    elif plan.method == "bca":
        limits = intervals.bca(ordered, estimate, acceleration(task, runner), level)
    elif plan.method == "normal":
        limits = intervals.normal(estimate - bias, spread, level)
    elif plan.method == "basic":
        limits = intervals.basic(ordered, estimate, level)
    else:
        limits = intervals.percentile(ordered, level)
    notices = result.notices + _limit_notices(task, limits, spread)
    result = replace(result, bias=bias, std_error=spread, limits=limits.values, notices=notices)
    return replace(result, histograms=_histograms(task, ordered, limits.values))


def _histograms(
    task: Replication, ordered: FloatArray, limits: FloatArray
) -> dict[str, intervals.Histogram]:
    marks = np.column_stack([task.estimate, limits])
    return {
        task.statistic.terms[at]: intervals.histogram(ordered[at], marks[at])
        for at in np.flatnonzero(np.isfinite(task.estimate))[:MOST_HISTOGRAMS]
    }


def _spread(gaps: FloatArray) -> FloatArray:
    """Each row's standard deviation, at magnitudes whose squares would overflow too."""
    size = np.maximum(np.abs(gaps).max(axis=1), TINY)
    return np.asarray((gaps / size[:, None]).std(axis=1, ddof=1) * size)


def _own_errors(task: Replication) -> FloatArray:
    errors = task.statistic.std_errors(Draw(task.scheme.problem), task.model)
    if not np.isfinite(errors[np.isfinite(task.estimate)]).all():
        raise no_std_errors()
    return errors


def no_std_errors() -> InputError:
    detail = (
        "The method 'studentized' needs the statistic's standard errors, and this fit has none. "
        "Use 'bca' or 'percentile'."
    )
    return InputError("unsupported", detail, "method")


def _pivots(found: Replicates, estimate: FloatArray) -> FloatArray:
    gaps = found.values[found.used] - estimate
    return np.where(gaps == 0, 0.0, gaps / found.errors[found.used]).T


def _limit_notices(
    task: Replication, limits: intervals.Limits, spread: FloatArray
) -> tuple[Notice, ...]:
    constant = spread <= intervals.ROUNDING * np.abs(task.estimate)
    return (
        _about(
            task,
            constant,
            "no_variation",
            "All replicates are equal, so the interval has no width and says nothing about "
            "the uncertainty.",
        )
        + _about(
            task,
            limits.extreme & ~constant,
            "few_replicates",
            "A limit is simply the smallest or largest replicate, so the interval is unstable and "
            "likely too short. Ask for more 'replicates', or a lower 'level'.",
        )
        + _about(
            task,
            ~np.isfinite(limits.values).all(axis=1),
            "no_intervals",
            "A limit is undefined: all replicates lie on one side of the estimate, or many have no "
            "spread of their own. Use the 'method' 'percentile'.",
        )
    )


def _about(
    task: Replication, which: BoolArray | np.bool, code: str, message: str
) -> tuple[Notice, ...]:
    concerned = np.flatnonzero(which & np.isfinite(task.estimate))
    terms = tuple(task.statistic.terms[at] for at in concerned)
    return (Notice(code, message, terms),) if terms else ()


def _size_notices(plan: Plan, model: Model, statistic: Statistic) -> tuple[Notice, ...]:
    population, problem = plan.population, plan.problem
    if population is None:
        return ()
    if population.members is None:
        message = (
            f"Only {population.size:.0f} observations are resampled, so the intervals are likely "
            "too short."
        )
        return (Notice("small_sample", message),) if population.size < FEW_ROWS else ()
    if population.size >= FEW_CLUSTERS:
        scores = problem.find(Scores)
        if scores is None or population.unit != "clusters" or statistic.terms != model.names:
            return ()
        rows, clusters = scores.sandwich_rows(model, "HC0", population.members)
        assert clusters is not None
        return Support.of(problem, model, rows, clusters).notices(LEAST_DF, "")
    return (few_groups(population.size, population.unit),)


def few_groups(count: float, unit: str) -> Notice:
    message = f"Only {count:.0f} {unit} are resampled, so the intervals are likely too short."
    return Notice("few_clusters", message)


def _clip_notices(task: Replication) -> tuple[Notice, ...]:
    if not isinstance(task.scheme, Residuals) or task.scheme.clipped_share < FEW_CLIPPED:
        return ()
    message = (
        f"{task.scheme.clipped_share:.1%} of the drawn responses fall outside their range and are "
        "moved to its end, which biases the replicates. Prefer the 'scheme' 'cases'."
    )
    return (Notice("clipped_responses", message),)
