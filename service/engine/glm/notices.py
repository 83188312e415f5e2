"""The words for what went wrong in a fit."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from service.engine.arrays import FloatArray
from service.engine.errors import Notice, listing
from service.engine.glm.estimators import Estimate

if TYPE_CHECKING:
    from service.engine.glm.problem import GlmProblem


def aliased_notices(names: Sequence[str], coefficients: FloatArray) -> tuple[Notice, ...]:
    terms = tuple(names[index] for index in np.flatnonzero(np.isnan(coefficients)).tolist())
    message = (
        f"No estimate for {listing(terms)}: in these rows each is a combination of earlier terms. "
        "Remove the redundant terms, or merge levels that leave a cell empty."
    )
    return (Notice("aliased", message, terms),) if terms else ()


def separation_notice(terms: Sequence[str], remedy: str = "Merge levels or drop terms.") -> Notice:
    message = (
        f"The estimates of {listing(terms)} are infinite, because they predict some rows perfectly "
        "(separation). Their values, standard errors and Wald p-values are only where the "
        f"iteration stopped. {remedy}"
    )
    return Notice("separation", message, tuple(terms))


def not_converged_notice(iterations: int) -> Notice:
    message = (
        f"The fit had not converged after {iterations} iterations, so none of its numbers can be "
        "trusted. Try a simpler model or another link, and look for extreme values."
    )
    return Notice("not_converged", message)


def solution_notices(
    problem: "GlmProblem", found: Estimate, df_residual: float
) -> tuple[Notice, ...]:
    solution, names, spec = found.solution, problem.design.names, problem.spec
    notices = list(aliased_notices(names, solution.coefficients))
    if solution.infinite:
        remedy = "Merge levels or drop terms, or use profile intervals."
        if spec.family in ("binomial", "poisson"):
            remedy = "For finite estimates set the model's 'estimator' to 'bias_reduced'."
        notices.append(separation_notice([names[index] for index in solution.infinite], remedy))
    elif not solution.converged:
        notices.append(not_converged_notice(len(solution.trace)))
    if solution.boundary:
        message = (
            f"Some fitted means are at the edge of what the {spec.family} family allows, so "
            f"standard errors and tests do not hold. The {spec.link_function.name} link may not "
            "suit these data; the family's default link may."
        )
        notices.append(Notice("boundary", message))
    if found.theta is not None and math.isinf(found.theta):
        message = (
            "θ is infinite, because the counts vary no more than Poisson counts. This is the "
            "Poisson fit; use the family poisson."
        )
        notices.append(Notice("boundary", message))
    if df_residual <= 0 and spec.distribution().estimates_dispersion:
        message = (
            "There are as many coefficients as rows, so the dispersion and the standard errors "
            "cannot be estimated. Use more rows or fewer terms."
        )
        notices.append(Notice("saturated", message))
    return (*notices, *found.notices)
