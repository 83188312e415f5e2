"""Choosing how a GLM's coefficients are estimated."""

import math
from typing import NamedTuple

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice
from service.engine.families.families import Family
from service.engine.families.tweedie import TweedieLikelihood
from service.engine.irls.bias_reduction import reduce_bias
from service.engine.irls.joint_theta import solve_negative_binomial
from service.engine.irls.power import PowerFit, solve_with_power
from service.engine.irls.solver import Solver, solve
from service.engine.irls.theta import solve_with_theta
from service.engine.models.glm.data import GlmData
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.min_chi_square import (
    check_grouped,
    group_notices,
    minimise_chi_square,
)
from service.engine.numerics.solution import Solution


class Estimate(NamedTuple):
    solution: Solution
    theta: float | None = None
    """The negative binomial's θ, if it was estimated."""
    theta_std_error: float = math.nan
    notices: tuple[Notice, ...] = ()
    min_chi_square: float | None = None
    """The least value of Berkson's criterion, if that is the estimator."""
    power: PowerFit | None = None
    """The Tweedie's, if it was estimated."""

    def family(self, spec: FamilySpec) -> Family:
        return spec.distribution(self.theta, None if self.power is None else self.power.power)

    @property
    def shape_at_end(self) -> bool:
        return self.theta == math.inf or (self.power is not None and self.power.at_end)


def shape_statistics(spec: FamilySpec, found: Estimate | None) -> dict[str, float]:
    """θ or the power, for the `summary`."""
    if found is not None and found.theta is not None:
        return {"theta": found.theta, "theta_std_error": found.theta_std_error}
    if found is not None and found.power is not None:
        power, error = found.power
        return {"variance_power": power, "variance_power_std_error": error}
    return {} if spec.theta is None else {"theta": spec.theta}


def check_estimator(problem: GlmData) -> None:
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
    problem: GlmData, counts: FloatArray | None, start: FloatArray | None, solver: Solver = solve
) -> Estimate:
    if problem.estimator == "min_chi_square":
        solution, least = minimise_chi_square(problem, counts)
        return Estimate(solution, notices=group_notices(problem), min_chi_square=least)
    data = problem.observations(counts=counts)
    if problem.estimator == "bias_reduced":
        return Estimate(reduce_bias(data, start, problem.control))
    if problem.spec.estimates_theta:
        if solver is solve:  # which has a quicker way, for a matrix whose products can be formed
            return Estimate(*solve_negative_binomial(data, start, problem.control))
        return Estimate(*solve_with_theta(data, start, problem.control, solver))
    if problem.spec.estimates_power:
        frequency = problem.sample.counted(counts)
        likelihood = TweedieLikelihood(problem.response, problem.weights, frequency)
        solution, power = solve_with_power(data, likelihood, start, problem.control, solver)
        return Estimate(solution, power=power)
    return Estimate(solver(data, start, problem.control))
