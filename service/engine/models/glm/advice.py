"""A GLM's warnings: of what went wrong in the fit, and of what is statistically doubtful."""

import math

import numpy as np

from service.engine.base.errors import Notice, listing
from service.engine.models.glm.data import GlmData
from service.engine.models.glm.estimators import Estimate
from service.engine.models.glm.family_spec import TYPICAL_POWER, FamilySpec
from service.engine.models.glm.model import GlmModel
from service.engine.numerics.inflation import log_inflation
from service.engine.numerics.solution import Solution
from service.engine.numerics.tolerances import LARGEST_EXPONENT
from service.engine.numerics.weights import total
from service.engine.protocol.notices import aliased_notices, not_converged_notice, separation_notice

VARIANCE_INFLATION = 10
_ROUNDING_SQUARES = 1e-27
"""Residuals of about 150 ε of the response, squared."""
AMOUNTS_FOR_POWER = 50
"""Beyond one for each coefficient. Fewer can fall on the spikes of a density with a low power."""


def advise(problem: GlmData, model: GlmModel, solution: Solution) -> tuple[Notice, ...]:
    if not model.converged or solution.boundary:
        return ()
    found = _collinearity(problem, solution), _perfect_fit(model)
    return tuple(notice for notice in found if notice is not None)


def fits_exactly(model: GlmModel, response_size: float) -> bool:
    """Whether the residuals of a family with a dispersion are nothing but rounding error."""
    if not model.family.estimates_dispersion or model.df_residual <= 0 or not model.converged:
        return False
    return model.pearson <= _ROUNDING_SQUARES * response_size


def _perfect_fit(model: GlmModel) -> Notice | None:
    message = (
        "The model reproduces the response exactly, so standard errors and tests reflect only "
        "rounding. Check that no term is computed from the response."
    )
    return Notice("perfect_fit", message) if model.exact_fit else None


def _collinearity(problem: GlmData, solution: Solution) -> Notice | None:
    """Variance inflation among main effects of different columns.

    Powers and interactions of a column are collinear with it by construction, which harms nothing.
    """
    design, kept = problem.design, solution.kept
    if not design.intercept or len(design.terms.terms) < 2 or solution.rank < 3:
        return None
    first: dict[tuple[str, ...], int] = {}
    owners = [0] + [
        first.setdefault(term.columns, index) if len(term.variables) == 1 else -1
        for index, term in enumerate(design.terms.terms, start=1)
    ]
    groups = np.array(owners)[np.array(design.assign)[kept]]
    if len(set(groups[groups > 0].tolist())) < 2:
        return None
    inflation = log_inflation(solution.root[kept], groups)
    widths = np.bincount(groups + 1)[1:].tolist()
    labels = design.labels
    worst = {
        labels[g - 1]: math.exp(min(value / widths[g], LARGEST_EXPONENT))
        for g, value in inflation.items()
    }
    terms = tuple(label for label, value in worst.items() if value > VARIANCE_INFLATION)
    if not terms:
        return None
    ridge = ", or use a ridge 'penalty'" if problem.estimator == "ml" else ""
    message = (
        f"{listing(terms)} can nearly be predicted from the other terms (variance inflation up to "
        f"{max(worst.values()):.3g}), so separate effects are poorly determined. Drop or combine "
        f"terms{ridge}."
    )
    return Notice("collinearity", message, terms)


def solution_notices(problem: GlmData, found: Estimate, df_residual: float) -> tuple[Notice, ...]:
    solution, names, spec = found.solution, problem.design.names, problem.spec
    notices = list(aliased_notices(names, solution.coefficients))
    if solution.infinite:
        remedy = "Merge levels or drop terms, or use profile intervals."
        if spec.family in ("binomial", "poisson"):
            remedy = f"For finite estimates use {problem.bias_reduction}."
        notices.append(separation_notice([names[index] for index in solution.infinite], remedy))
    elif not solution.converged:
        notices.append(not_converged_notice(len(solution.trace)))
    if solution.boundary:
        notices.append(edge_notice(spec))
    notices += shape_notices(found)
    if found.power is not None and not found.shape_at_end:
        amounts = total(np.where(problem.response > 0, 1.0, 0.0), problem.sample.frequency)
        if amounts - solution.rank < AMOUNTS_FOR_POWER:
            message = (
                f"With {amounts:g} positive responses the likelihood can have spurious peaks, so "
                "the power and its limits cannot be trusted. Give the 'variance_power'."
            )
            notices.append(Notice("small_sample", message))
    if df_residual <= 0 and spec.distribution().estimates_dispersion:
        message = (
            "There are as many coefficients as rows, so the dispersion and the standard errors "
            "cannot be estimated. Use more rows or fewer terms."
        )
        notices.append(Notice("saturated", message))
    return (*notices, *found.notices)


def edge_notice(spec: FamilySpec) -> Notice:
    message = (
        f"Some fitted means are at the edge of what the {spec.family} family allows, so "
        f"standard errors and tests do not hold. The {spec.link_function.name} link may not "
        "suit these data; the family's default link may."
    )
    return Notice("boundary", message)


def shape_notices(found: Estimate) -> tuple[Notice, ...]:
    """For an estimate of θ or the power at an end of its range."""
    if not found.shape_at_end:
        return ()
    if found.power is None:
        message = (
            "θ is infinite, because the counts vary no more than Poisson counts. This is the "
            "Poisson fit; use the family poisson."
        )
    else:
        remedy = "the family gamma or inverse_gaussian, or give a 'variance_power' of 2 or more"
        if found.power.power < TYPICAL_POWER:
            remedy = "a family of counts, or the gaussian, or give the 'variance_power'"
        message = (
            f"The likelihood still rises at the power {found.power.power:g}, where the search "
            f"ends, so that is no estimate and AIC does not hold. Use {remedy}."
        )
    return (Notice("boundary", message),)
