"""Choosing how a GLM's coefficients are estimated."""

import math
from typing import TYPE_CHECKING, NamedTuple

from service.engine.arrays import FloatArray
from service.engine.errors import InputError
from service.engine.glm.solution import Solution
from service.engine.glm.solver import solve
from service.engine.glm.theta import solve_with_theta

if TYPE_CHECKING:
    from service.engine.glm.problem import GlmProblem


class Estimate(NamedTuple):
    solution: Solution
    theta: float | None = None
    """The negative binomial's θ, if it was estimated."""
    theta_std_error: float = math.nan


def check_estimator(problem: "GlmProblem") -> None:
    """Refuse an estimator that does not suit the family or the data."""
    if problem.estimator != "ml":
        raise InputError("unsupported", "Only 'ml' is available.", "model.estimator")


def estimate(
    problem: "GlmProblem", counts: FloatArray | None, start: FloatArray | None
) -> Estimate:
    data = problem.observations(counts=counts)
    if problem.spec.estimates_theta:
        return Estimate(*solve_with_theta(data, start, problem.control))
    return Estimate(solve(data, start, problem.control))
