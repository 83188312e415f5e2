"""Choosing how a GLM's coefficients are estimated."""

import math
from typing import TYPE_CHECKING, NamedTuple

from service.engine.arrays import FloatArray
from service.engine.errors import InputError, Notice
from service.engine.glm.bias_reduction import reduce_bias
from service.engine.glm.min_chi_square import check_grouped, group_notices, minimise_chi_square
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
    notices: tuple[Notice, ...] = ()


def check_estimator(problem: "GlmProblem") -> None:
    """Refuse an estimator that does not suit the family or the data."""
    if problem.estimator == "ml":
        return
    if problem.control.newton:
        detail = f"The algorithm 'newton' is for the estimator 'ml', not '{problem.estimator}'."
        raise InputError("conflicting_fields", detail, "model.algorithm")
    if problem.estimator == "min_chi_square":
        check_grouped(problem)
    elif problem.spec.family not in ("binomial", "poisson"):
        detail = (
            f"Bias reduction is for the binomial and poisson families, not {problem.spec.family}. "
            "Use the estimator 'ml'."
        )
        raise InputError("unsupported", detail, "model.estimator")


def estimate(
    problem: "GlmProblem", counts: FloatArray | None, start: FloatArray | None
) -> Estimate:
    if problem.estimator == "min_chi_square":
        return Estimate(minimise_chi_square(problem, counts), notices=group_notices(problem))
    data = problem.observations(counts=counts)
    if problem.estimator == "bias_reduced":
        return Estimate(reduce_bias(data, start, problem.control))
    if problem.spec.estimates_theta:
        return Estimate(*solve_with_theta(data, start, problem.control))
    return Estimate(solve(data, start, problem.control))
