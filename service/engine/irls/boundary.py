"""Estimates at the edge of the valid range, such as a probability of 1 under the log link.

Step halving alone sticks at the edge before it reaches the maximum. Moving the responses that lie
on the edge slightly inside turns the likelihood into its own logarithmic barrier, and the maximum
is followed as that shift goes to zero.
"""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.irls.likelihood import evaluate, iterate
from service.engine.irls.observations import Observations
from service.engine.numerics.solution import Control, Iteration, Solution

SHIFTS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
"""Shares of the way to the central mean. Each maximum is a few Newton steps from the one before,
and the last is well within `NEAR` of the edge."""
BARRIER_TOLERANCE = 1e-13
"""In squared standard errors. Weights as large as 1/shift leave a step no more digits than this."""
EDGE_ITERATIONS = 25
"""Where the range has such an edge, an iteration that takes longer is creeping along it."""
NEAR = 1e-6
"""A mean this close to an edge, as a share of the central mean's distance, is on it."""


def reachable_edges(data: Observations) -> list[float]:
    """The ends of the mean's range that a finite linear predictor reaches, and a response too."""
    ends = [end for end in data.means if math.isfinite(end) and end not in data.link.limits]
    if not ends or not data.family.closed:
        return []
    return [end for end in ends if end in data.family.means and (data.response == end).any()]


def on_edge(data: Observations, coefficients: FloatArray) -> bool:
    ends = [end for end in data.means if math.isfinite(end) and end not in data.link.limits]
    if not ends:
        return False
    means = data.link.inverse(data.linear_predictor(coefficients))
    return any(not np.abs(means - end).min() > NEAR * abs(data.central_mean - end) for end in ends)


def moved_inside(data: Observations, shift: float) -> Observations:
    response = data.response.copy()
    for edge in reachable_edges(data):
        response[data.response == edge] += shift * (data.central_mean - edge)
    return replace(data, response=response)


def follow_barrier(data: Observations, start: FloatArray, control: Control) -> Solution:
    """The maximum over the closed range, from coefficients well inside it."""
    inner = replace(control, newton=True, tolerance=max(control.tolerance, BARRIER_TOLERANCE))
    trace: tuple[Iteration, ...] = ()
    for shift in SHIFTS:
        shifted = moved_inside(data, shift)
        solution = iterate(shifted, evaluate(shifted, start, True), inner).solution
        start, trace = solution.coefficients, trace + solution.trace
    sums = evaluate(data, start).sums
    return replace(
        solution, deviance=sums.deviance, pearson=sums.pearson, trace=trace, observed_root=None
    )
