"""Estimating the Tweedie's power together with the coefficients and the dispersion.

At each power the coefficients come from the shared loop, and the dispersion from its deviance. Both
are at their best there, so the slope of this profile is the likelihood's partial derivative.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError
from service.engine.families.families import get_family
from service.engine.families.tweedie import TweedieLikelihood, deviance_slope
from service.engine.irls.observations import Observations
from service.engine.irls.solver import Solver, solve
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.long_arrays import blockwise
from service.engine.numerics.solution import Control, Solution
from service.engine.numerics.tolerances import TINY
from service.engine.numerics.weights import total

DOWNWARDS = (1.5, 1.35, 1.2, 1.1, 1.05, 1.02, 1.01)
UPWARDS = (1.5, 1.65, 1.8, 1.9, 1.99)
"""The search walks uphill from the middle to the first peak. It ends where mgcv's does: towards 1
the density becomes a comb, on which rounded amounts have a likelihood without bound."""
ROOT_TOLERANCE = 1e-10
"""Of the power: about what the rounding of its score leaves."""
CURVATURE_STEP = 1e-5
"""Of the power. The score is straight over it to five digits, and changes far beyond rounding."""
EXACT = 1e-18
"""A deviance below this share of the response's size leaves no digits for the likelihood."""


class PowerFit(NamedTuple):
    power: float
    std_error: float
    """From the curvature of the profile; NaN at an end of the range."""

    @property
    def at_end(self) -> bool:
        return self.power in (DOWNWARDS[-1], UPWARDS[-1])

    def limits(self, level: float) -> tuple[float, float]:
        """Wald's, for the logit of p − 1, so that they stay between 1 and 2."""
        share = self.power - 1
        margin = critical_value(level, math.inf) * self.std_error / (share * (1 - share))
        low, high = 1 + special.expit(special.logit(share) + np.array([-margin, margin]))
        return float(low), float(high)


def solve_with_power(
    data: Observations,
    likelihood: TweedieLikelihood,
    start: FloatArray | None,
    control: Control,
    solver: Solver = solve,
) -> tuple[Solution, PowerFit]:
    from scipy.optimize import brentq

    data = data.without_zero_weights()
    solutions: dict[float, Solution] = {}

    @cache
    def score(power: float) -> float:
        near = solutions.get(min(solutions, key=lambda other: abs(other - power), default=power))
        hint = start if near is None else None if near.infinite else near.coefficients
        own = replace(data, family=get_family("tweedie", power=power))
        solution = solutions[power] = solver(own, hint, control)
        if not solution.converged:
            return 0.0  # which ends the search here
        peak = likelihood.peak(power, solution.deviance)
        if math.isnan(peak.slope) or solution.deviance <= EXACT * own.response_size:
            detail = (
                "The 'variance_power' cannot be estimated, because the response does not vary "
                "around the fit. Give a power, such as 1.5."
            )
            raise InputError("invalid_response", detail, "model.variance_power")

        def of_row(response: FloatArray, eta: FloatArray) -> FloatArray:
            return deviance_slope(response, np.maximum(data.link.inverse(eta), TINY), power)

        slopes = blockwise(
            of_row, data.response, data.linear_predictor(solution.known_coefficients)
        )
        return peak.slope - total(slopes, data.weights) / (2 * peak.dispersion)

    walk = UPWARDS if score(UPWARDS[0]) > 0 else DOWNWARDS
    for before, after in pairwise(walk):
        if not score(before) or score(before) * score(after) <= 0:
            power = float(brentq(score, before, after, xtol=ROOT_TOLERANCE))
            information = (score(power) - score(power + CURVATURE_STEP)) / CURVATURE_STEP
            is_peak = information > 0 and solutions[power].converged
            found = PowerFit(power, information**-0.5 if is_peak else math.nan)
            break
    else:
        found = PowerFit(walk[-1], math.nan)
    trace = tuple(step for solution in solutions.values() for step in solution.trace)
    return replace(solutions[found.power], trace=trace), found
