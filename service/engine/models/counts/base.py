"""What the models of counts share: the response, θ and its limits, and predictions of the mean."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice, RowError, quoted
from service.engine.base.limits import Limits
from service.engine.design import Response
from service.engine.families.families import POISSON
from service.engine.families.links import get_link
from service.engine.frame.table import Table
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.counts.densities import Counts
from service.engine.models.likelihood.basis import Basis, find_basis
from service.engine.models.likelihood.estimate import Maximum, find_maximum
from service.engine.models.likelihood.model import LikelihoodModel
from service.engine.models.likelihood.objective import Jet, RowObjective, Runaway
from service.engine.models.likelihood.problem import Rows, learn_parts
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.newton import Peak
from service.engine.numerics.solution import Control
from service.engine.protocol.model import Assessment, ModelSpec

FIELD = "model.formula"
LARGEST_COUNT = 2.0**53
NEARLY_WHOLE = 1e-7
"""A count may be this far from a whole number, as one that was computed from a rate can be."""
FAR_LOG_THETA = 7
"""A θ above 1,000 or below 1/1,000 may be on its way to a limit."""
LEVEL_SPREAD = 1e4
"""Where one observation gives log θ a standard error above this, the likelihood is level in it."""
ROUGH = Control(max_iterations=12, tolerance=1e-2, diagnose=False)
"""Enough for a starting value."""


def read_counts(expression: Response, table: Table) -> FloatArray:
    values = expression.numbers(table)
    whole = np.rint(values)
    bad = (np.abs(values - whole) > NEARLY_WHOLE) | (whole < 0) | (whole > LARGEST_COUNT)
    if bad.any():
        at = bad.argmax()
        detail = (
            f"The response {quoted(expression.label)} is {values[at]:g} in row {{row}}, but this "
            "model needs counts: whole numbers from 0 to 2^53. Model a rate with an offset."
        )
        raise RowError("invalid_response", detail, table.row_number(at), FIELD)
    return whole


def count_fields(spec: ModelSpec, table: Table, limits: Limits) -> dict[str, Any]:
    """The fields of a problem. A formula of one part serves for each of the spec's parts."""
    formula, sample = spec.select(table, limits)
    expression = formula.response.learn(sample)
    response = read_counts(expression, sample.table)
    subject = f"The response {quoted(expression.label)}"
    if not response.any():
        raise InputError("invalid_response", f"{subject} is 0 in every fitted row.", FIELD)
    if spec.formula_parts > 1 and response.all():
        detail = (
            f"{subject} is never 0, so a '{spec.type}' model has no zeros to explain. Use a 'glm' "
            "of the family poisson or negative_binomial."
        )
        raise InputError("invalid_response", detail, FIELD)
    sides = formula.parts * (spec.formula_parts // len(formula.parts))
    parts, matrices = learn_parts(spec, sides, sample, limits)
    return {
        "spec": spec,
        "sample": sample,
        "expression": expression,
        "response": response,
        "parts": parts,
        "matrices": matrices,
        "limits": limits,
    }


class CountObjective(RowObjective):
    """The first linear predictor is log μ. If `dispersed`, the last is a constant such as log θ."""

    least_count = 0
    """The count that a mean of 0 makes certain."""

    def __init__(self, rows: Rows, bases: Sequence[Basis], dispersed: bool, limits: Limits) -> None:
        offsets, size = rows.offsets, len(rows.response)
        if dispersed:
            bases = [*bases, find_basis(Matrix(size, [ones(size)]), rows.weights, limits)]
            offsets = (*offsets, None)
        super().__init__(bases, offsets, rows.weights)
        self.counts, self.dispersed = Counts(rows.response), dispersed

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.counts = Counts(self.counts.values[rows])
        return piece

    def count_jet(self, predictors: Sequence[FloatArray]) -> Jet:
        if self.dispersed:
            return self.counts.negative_binomial(predictors[0], predictors[-1][:1])
        return self.counts.poisson(predictors[0])

    def poisson_start(self, weights: FloatArray) -> FloatArray:
        matrix, counts = self.bases[0].matrix, self.counts.values
        data = Observations(matrix, counts, POISSON, get_link("log"), weights, self.offsets[0])
        return solve(data, None, ROUGH).known_coefficients

    def starts(self) -> Iterator[FloatArray]:
        slopes = self.poisson_start(self.weights)
        yield np.append(slopes, [0.0] * self.dispersed)
        if self.dispersed:
            yield np.append(slopes, 4.0)

    def diagnose(self, peak: Peak) -> Runaway:
        scores = self.jet(self.linear_predictors(peak.parameters)).first[0]
        movable = (self.counts.values == self.least_count) & self.vanished(scores)
        edge = self.theta_edge(peak)
        if edge and peak.parameters[-1] < 0:  # the mean goes to 0 with θ, and is not separated
            return Runaway(on_boundary=edge)
        return Runaway(self.escaping(0, -1.0 * movable), edge)

    def theta_edge(self, peak: Peak) -> tuple[int, ...]:
        """θ's position, if it is far out and the likelihood is level in it."""
        if not (self.dispersed and peak.flat and abs(peak.parameters[-1]) > FAR_LOG_THETA):
            return ()
        level = np.linalg.norm(peak.root[-1]) * math.sqrt(self.total_weight) > LEVEL_SPREAD
        return (len(peak.parameters) - 1,) if level else ()


def maximum_with_theta(
    build: Callable[[bool], CountObjective], start: FloatArray | None, theta: float | None
) -> Maximum:
    """The Poisson fit if `theta` is None; else θ is estimated, from that value if it is finite.

    θ is not among the result's coefficients, but the covariance allows for its being estimated.
    """
    if theta is None:
        return find_maximum(build(False), start)
    hint = np.append(start, math.log(theta)) if start is not None and 0 < theta < math.inf else None
    found = find_maximum(build(True), hint)
    last, log_theta = len(found.coefficients) - 1, float(found.coefficients[-1])
    at_edge = last in found.on_boundary
    if at_edge and log_theta > 0:
        message = (
            "The counts vary no more than Poisson counts, so the negative binomial is at its limit "
            "and this is the Poisson fit."
        )
        poisson = find_maximum(build(False), found.coefficients[:-1])
        statistics = {"theta": math.inf, "theta_std_error": math.nan}
        return replace(
            poisson,
            at_limit=True,
            held=1,
            notices=(Notice("boundary", message),),
            statistics=statistics,
        )
    message = (
        "θ goes to 0, and the count part's intercept to −∞ with it: the positive counts follow a "
        "logarithmic series. Those two numbers are only where the iteration stopped."
    )
    theta = float(np.exp(log_theta))
    error = math.nan if at_edge else theta * float(np.linalg.norm(found.root[-1]))
    return replace(
        found,
        coefficients=found.coefficients[:-1],
        root=found.root[:-1],
        null_spaces=found.null_spaces[:-1],
        on_boundary=tuple(index for index in found.on_boundary if index != last),
        at_limit=at_edge,
        notices=(Notice("boundary", message),) if at_edge else (),
        statistics={"theta": theta, "theta_std_error": error},
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class CountModel(LikelihoodModel):
    @abstractmethod
    def log_mean(self, predictors: Sequence[FloatArray]) -> FloatArray: ...

    @abstractmethod
    def log_density(self, counts: Counts, predictors: Sequence[FloatArray]) -> FloatArray: ...

    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        predictors = self.predictor_function(table)

        def mean(coefficients: FloatArray) -> FloatArray:
            with np.errstate(all="ignore"):
                return np.exp(self.log_mean(predictors(coefficients)))

        return mean

    def assess(self, table: Table) -> Assessment:
        counts = Counts(read_counts(self.response, table))
        predictors = self.predictor_function(table)(self.known_coefficients)
        with np.errstate(all="ignore"):
            deviance = self.row_deviance(table, self.log_density(counts, predictors))
            means = np.exp(self.log_mean(predictors))
        return Assessment(counts.values, means, deviance, self.prior_weights(table))
