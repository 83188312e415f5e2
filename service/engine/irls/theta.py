"""Estimating the negative binomial's θ together with the coefficients.

The coefficients come from the shared loop at a fixed θ. At fixed means, θ solves
Σ w [ψ(y + θ) − ψ(θ) + log(θ/(θ + μ)) − (y − μ)/(θ + μ)] = 0 (Lawless 1987).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.families.families import POISSON, digamma_gap, get_family, tally
from service.engine.irls.observations import Observations
from service.engine.irls.solver import Solver, solve
from service.engine.numerics.solution import Control, Solution
from service.engine.numerics.tolerances import TINY

MAX_ROUNDS = 200
POISSON_RATIO = 1e8
"""A θ this many times the largest mean adds no measurable variance."""
SETTLED_LOG = 1e-10
SETTLED_ERRORS = 1e-9
"""The turns end when θ changes by this share, or by this many standard errors: a large θ is so
poorly determined that rounding alone moves it by more than the share."""
ROOT_TOLERANCE = 1e-12
"""Of log θ at fixed means: a hundredth of `SETTLED_LOG`, or it would keep the turns going."""
LONGEST_STEP = 2
"""Of log θ. The score flattens towards both ends, where Newton's step would overshoot."""
LEAST_START = 1e-6
"""One huge count can drive the moment estimate far below any θ that data support."""
LEAST_THETA = 1e-12
"""Here the distribution is all zeros but for rounding, so the search goes no lower."""
GRID = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
"""Where to look for a second peak; peaks in log θ are wider than these gaps."""
POISSON_THETA = 1e4 * POISSON_RATIO
"""Stands for infinity in a likelihood that is compared with those of the grid."""
CLEAR_GAIN = 1e-3
"""A rise of the log-likelihood above the rounding of log Γ at `POISSON_THETA`."""
LOG_SERIES_BELOW = 1e-4
"""log(1 + s) − s cancels half of its digits here, while three terms of its series keep twelve."""


Derivatives = Callable[[float], tuple[float, float]]
"""θ's score and information, at fixed means."""


class ThetaFit(NamedTuple):
    solution: Solution
    theta: float
    """Infinite when the counts are no more variable than Poisson counts."""
    std_error: float


def solve_with_theta(
    data: Observations, start: FloatArray | None, control: Control, solver: Solver = solve
) -> ThetaFit:
    """Alternate between θ and the coefficients, which converges fast since they are orthogonal."""
    data = data.without_zero_weights()
    poisson = solution = solver(replace(data, family=POISSON), start, control)
    trace, theta = solution.trace, math.nan
    with np.errstate(all="ignore"):
        for _ in checked(range(MAX_ROUNDS)):
            means = data.link.inverse(data.linear_predictor(solution.known_coefficients))
            previous = theta
            theta, information = _best_theta(data, means, previous)
            if math.isinf(theta):
                return ThetaFit(poisson, theta, math.nan)
            family = get_family("negative_binomial", theta)
            solution = solver(replace(data, family=family), solution.coefficients, control)
            trace += solution.trace
            settled = has_settled(theta, previous, information)
            if settled or not solution.converged:
                break
    solution = replace(solution, trace=trace, converged=solution.converged and settled)
    return ThetaFit(solution, theta, 1 / math.sqrt(information) if information else math.nan)


def has_settled(theta: float, previous: float, information: float) -> bool:
    change = abs(math.log(theta / previous))
    return change < SETTLED_LOG or change * theta * math.sqrt(information) < SETTLED_ERRORS


def ceiling_of(means: FloatArray) -> float:
    return POISSON_RATIO * max(float(means.max()), 1.0)


def _best_theta(data: Observations, means: FloatArray, start: float) -> tuple[float, float]:
    """The root of θ's score at fixed means, and the information there."""
    response, ceiling = data.response, ceiling_of(means)
    excess = float(data.weighted((response - means) ** 2 - response).sum())
    if not response.any():
        return math.inf, 0.0
    if math.isnan(start):
        start = float(data.weighted(means**2).sum()) / excess if excess > 0 else math.inf
        if start > ceiling:
            # The likelihood rises towards the Poisson limit, but may have a higher peak elsewhere.
            start = _better_than_poisson(data, means)
    return theta_root(theta_derivatives(data, means), start, ceiling)


def theta_derivatives(data: Observations, means: FloatArray) -> Derivatives:
    response = data.response
    counts, sizes = tally(response, data.weights, None)

    def derivatives(theta: float) -> tuple[float, float]:
        shift = (response - means) / (theta + means)
        series = shift**2 * (shift * (1 / 3 - shift / 4) - 0.5)
        direct = np.log((theta + response) / (theta + means)) - shift
        rest = np.where(np.abs(shift) < LOG_SERIES_BELOW, series, direct)
        (at_counts, slope), (at_zero, slope_zero) = (
            digamma_gap(counts + theta),
            digamma_gap(theta),
        )
        score = sizes @ (at_counts - at_zero) + data.weighted(rest).sum()
        bend = sizes @ (slope - slope_zero) + data.weighted(shift**2 / (theta + response)).sum()
        return float(score), -float(bend)

    return derivatives


def theta_root(derivatives: Derivatives, start: float, ceiling: float) -> tuple[float, float]:
    """θ and its information, by safeguarded Newton. Past the `ceiling` θ is infinite."""
    if start > ceiling:
        return math.inf, 0.0
    low, high, at = -math.inf, math.inf, math.log(max(start, LEAST_START))
    for _ in checked(range(MAX_ROUNDS)):
        theta = math.exp(at)
        score, information = derivatives(theta)
        low, high = (at, high) if score > 0 else (low, at)
        curvature = theta * information - score
        newton = score / curvature if curvature > 0 else math.copysign(math.inf, score)
        step = max(-LONGEST_STEP, min(LONGEST_STEP, newton))
        if abs(step) < ROOT_TOLERANCE or high - low < ROOT_TOLERANCE or theta < LEAST_THETA:
            break
        at = at + step if low < at + step < high else (low + high) / 2
        if at > math.log(ceiling):
            return math.inf, 0.0
    return theta, max(information, 0.0)


def _better_than_poisson(data: Observations, means: FloatArray) -> float:
    """The θ of a coarse grid that beats the Poisson likelihood by most, or infinity."""
    means = np.maximum(means, TINY)

    def likelihood(theta: float) -> float:
        family = get_family("negative_binomial", theta)
        deviance = float(data.weighted(family.unit_deviance(data.response, means)).sum())
        return family.log_likelihood(data.response, deviance, data.weights, None)

    best = max(GRID, key=likelihood)
    return best if likelihood(best) > likelihood(POISSON_THETA) + CLEAR_GAIN else math.inf
