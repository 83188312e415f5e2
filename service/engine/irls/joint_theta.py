"""The negative binomial on many rows: θ and the coefficients move together, one pass a step.

The two are orthogonal, so Newton's steps for each, taken from the same sums, converge nearly as
fast as joint ones. Anything unusual is left to `solve_with_theta`, which is the plain twin.
"""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.base.threads import single_threaded_blas
from service.engine.families.families import digamma_gap, get_family, tally
from service.engine.irls.objective import STEP_INFLATION_LIMIT
from service.engine.irls.observations import Observations, sweep
from service.engine.irls.pilots import pilot_control, pilot_rows
from service.engine.irls.solver import solve
from service.engine.irls.theta import LONGEST_STEP, ThetaFit, solve_with_theta
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.solution import Control, Iteration

MAX_STEPS = 12
SETTLED = 1e-7
"""In standard errors. What is left after such a step is shorter again by the pace."""
SLOWEST_PACE = 0.25
"""A step that is longer than this share of the last is not near a regular maximum."""


def solve_negative_binomial(
    data: Observations, start: FloatArray | None, control: Control
) -> ThetaFit:
    data = data.without_zero_weights()
    rows, found = pilot_rows(data.matrix), None
    suits = data.matrix.has_kernel_products and data.link.name == "log"
    if rows is not None and suits and control.max_iterations >= MAX_STEPS:
        with np.errstate(all="ignore"), single_threaded_blas():
            found = _from_pilot(data, rows, start, control)
    return solve_with_theta(data, start, control) if found is None else found


def _from_pilot(
    data: Observations, rows: IntArray, start: FloatArray | None, control: Control
) -> ThetaFit | None:
    try:
        pilot = solve_with_theta(data.take(rows), start, pilot_control(data.matrix, control))
    except InputError:
        return None
    if not pilot.solution.converged or math.isinf(pilot.theta):
        return None
    coefficients, theta = pilot.solution.known_coefficients, pilot.theta
    counts, sizes = tally(data.response, data.weights, None)
    previous, trace = math.inf, []
    for _ in range(MAX_STEPS):
        data = replace(data, family=get_family("negative_binomial", theta))
        sums = sweep(data, coefficients, observed=True)
        root = cholesky_root(sums.information, STEP_INFLATION_LIMIT)
        gaps, slopes = digamma_gap(np.append(counts + theta, theta))
        score = float(sizes @ (gaps[:-1] - gaps[-1])) + sums.theta_score
        information = -float(sizes @ (slopes[:-1] - slopes[-1])) - sums.theta_bend
        curvature = theta * information - score  # of the likelihood in log θ, over θ
        if root is None or not (information > 0 and abs(score) < LONGEST_STEP * curvature):
            return None
        whitened = sums.gradient @ root
        length = math.sqrt(whitened @ whitened + score**2 / information)
        if not (length <= SLOWEST_PACE * previous or length <= SETTLED):
            return None
        coefficients, theta = coefficients + root @ whitened, theta * math.exp(score / curvature)
        trace.append(Iteration(sums.deviance, 1.0, "observed"))
        if length <= SETTLED:
            data = replace(data, family=get_family("negative_binomial", theta))
            solution = solve(data, coefficients, control)
            # The first sums were those of the pilot, before any step.
            solution = replace(solution, trace=(*trace[1:], *solution.trace))
            return ThetaFit(solution, theta, 1 / math.sqrt(information))
        previous = length
    return None
