"""The half-normal plot of residuals, with a band simulated from the fitted model."""

from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from service.analyses.core.context import Context
from service.analyses.core.declaration import Analysis
from service.analyses.core.examples import CHALLENGER_FIT
from service.analyses.core.requests import ModelRequest, Seeded
from service.analyses.core.results import Result, caveats
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import Notice
from service.engine.protocol.distribution import Distribution
from service.engine.resampling.envelope import (
    RANK_ROUNDING,
    WHAT,
    EnvelopeKind,
    EnvelopeOptions,
    checked_kind,
    replicate_seconds,
    simulate_envelope,
)


class EnvelopeRequest(Seeded, ModelRequest):
    kind: EnvelopeKind = "standardized_deviance"
    """The residuals to plot. Left out for a model that has no leverages, it is `deviance`."""
    replicates: Annotated[int, Field(ge=2, le=10**9)] = 199
    """How many responses to simulate and refit."""
    max_points: Annotated[int, Field(ge=2, le=10**9)] = 5000
    """Longer plots are thinned evenly along the axis, which keeps the largest residuals."""

    @property
    def chosen_kind(self) -> EnvelopeKind | None:
        return self.kind if "kind" in self.model_fields_set else None


class EnvelopePoints(TypedDict):
    """By increasing absolute residual. Each copy of a frequency-weighted row is a point."""

    row: IntArray
    quantile: FloatArray
    """Of the half-normal distribution."""
    residual: FloatArray
    """Its absolute value."""
    conf_low: FloatArray
    median: FloatArray
    conf_high: FloatArray


class EnvelopeReplicates(TypedDict):
    requested: int
    used: int
    failed: int


class EnvelopeResult(Result):
    envelope: EnvelopePoints
    kind: EnvelopeKind
    outside: int
    """How many points lie outside the band. Neighbours move together, so this is no test."""
    coverage: float
    """The chance that any one point lies inside, if the model is right."""
    seed: int
    replicates: EnvelopeReplicates
    dropped_rows: IntArray


def check(request: EnvelopeRequest, context: Context) -> float:
    context.require_no_survey(WHAT, "the survey's selection cannot be simulated")
    problem = context.problem
    checked_kind(problem, request.chosen_kind)
    context.limits.require_replicates(request.replicates)
    size = problem.require(Distribution, WHAT).n_draws
    cells = 2 * request.replicates * min(size, request.max_points) + 30 * size
    context.limits.require_memory(8 * cells, "This envelope")
    return (request.replicates + 1) * replicate_seconds(problem)


def run(request: EnvelopeRequest, context: Context) -> EnvelopeResult:
    context.ignores_clusters("the band is simulated from independent rows, and may be too narrow.")
    problem, model = context.problem, context.model
    kind = checked_kind(problem, request.chosen_kind)
    options = EnvelopeOptions(
        kind, request.replicates, request.level, context.seed, request.max_points
    )
    band = simulate_envelope(problem, model, options, context.runner)
    failed, notices = request.replicates - band.used, []
    if failed:
        message = (
            f"{failed} of {request.replicates} refits were separated or did not converge. The band "
            "is made of the others."
        )
        notices.append(Notice("failed_replicates", message))
    if band.coverage < request.level - RANK_ROUNDING:
        message = (
            f"The whole range of {band.used} replicates covers only {band.coverage:.3g} at each "
            "point. Ask for more 'replicates'."
        )
        notices.append(Notice("few_replicates", message))
    return EnvelopeResult(
        envelope=EnvelopePoints(
            row=band.rows,
            quantile=band.quantiles,
            residual=band.residuals,
            conf_low=band.low,
            median=band.median,
            conf_high=band.high,
        ),
        kind=kind,
        outside=band.outside,
        coverage=band.coverage,
        seed=context.seed,
        replicates=EnvelopeReplicates(requested=request.replicates, used=band.used, failed=failed),
        dropped_rows=problem.sample.dropped,
        warnings=caveats(notices),
    )


ANALYSIS = Analysis(
    name="envelope",
    summary="Half-normal plot of residuals with a simulated band",
    request=EnvelopeRequest,
    result=EnvelopeResult,
    run=run,
    check=check,
    rows="envelope",
    example={**CHALLENGER_FIT, "replicates": 99, "seed": 1},
)
