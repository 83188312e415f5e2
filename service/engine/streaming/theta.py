"""The negative binomial's θ over parts, by the same alternation as in memory."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.families.families import get_family
from service.engine.irls import theta as search
from service.engine.irls.objective import Point
from service.engine.irls.observations import Observations
from service.engine.irls.theta import ThetaFit
from service.engine.numerics.solution import Control, Solution
from service.engine.streaming.objective import StreamedDeviance
from service.engine.streaming.solver import solve_streamed


def solve_with_theta(poisson: StreamedDeviance, point: Point, control: Control) -> ThetaFit:
    """`point` is the Poisson objective's at the start. The digest gives the first θ."""

    def solved(theta: float, start: FloatArray) -> Solution:
        view = replace(poisson.view, family=get_family("negative_binomial", theta))
        objective = poisson.viewed(view)
        return solve_streamed(objective, objective.evaluate(start), control)

    def derivatives(coefficients: FloatArray, theta: float) -> tuple[float, float]:
        score, information = poisson.total(partial(_derivatives, coefficients, theta), np.add)
        return float(score), float(information)

    digest, rough = poisson.digest, replace(control, diagnose=False)
    theta = search.solve_with_theta(digest, point.coefficients, rough).theta
    if math.isinf(theta):
        solution = solve_streamed(poisson, point, control)
        squares, excess = poisson.total(partial(_moments, solution.known_coefficients), np.add)
        if not (excess > 0 and digest.response.any()):
            return ThetaFit(solution, math.inf, math.nan)
        theta = float(squares / excess)
    else:
        solution = solved(theta, point.coefficients)
    ceiling, trace = search.ceiling_of(_means(solution.known_coefficients, digest)), solution.trace
    for _ in checked(range(search.MAX_ROUNDS)):
        previous, at = theta, solution.known_coefficients
        theta, information = search.theta_root(partial(derivatives, at), previous, ceiling)
        if math.isinf(theta):
            return ThetaFit(solve_streamed(poisson, point, control), theta, math.nan)
        solution = solved(theta, at)
        trace += solution.trace
        if (settled := search.has_settled(theta, previous, information)) or not solution.converged:
            break
    solution = replace(solution, trace=trace, converged=solution.converged and settled)
    return ThetaFit(solution, theta, 1 / math.sqrt(information) if information else math.nan)


def _means(coefficients: FloatArray, data: Observations) -> FloatArray:
    return data.link.inverse(data.linear_predictor(coefficients))


def _derivatives(coefficients: FloatArray, theta: float, data: Observations) -> FloatArray:
    return np.array(search.theta_derivatives(data, _means(coefficients, data))(theta))


def _moments(coefficients: FloatArray, data: Observations) -> FloatArray:
    """Σμ², and the excess of the squared residuals, whose expectation is that over θ."""
    means = _means(coefficients, data)
    excess = (data.response - means) ** 2 - data.response
    return np.array([data.weighted(means**2).sum(), data.weighted(excess).sum()])
