"""What a first fit with absorbed factors reports: statistics, warnings and details."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import Notice, listing, quoted
from service.engine.irls.absorbed import AbsorbedSolution
from service.engine.models.glm.absorbed.model import (
    AbsorbedDetails,
    AbsorbedEffect,
    AbsorbedFactor,
    AbsorbedModel,
)
from service.engine.models.glm.advice import advise
from service.engine.models.glm.problem import GlmProblem, least_squares_statistics
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.weights import total

HARMFUL_BIAS = 0.4
"""In standard errors. With such a bias a 95% interval covers 93%."""
FEW_PER_EFFECT = 10
"""With fewer observations for each effect, even a slope of 0 is tested wrongly."""


class LeftOut(NamedTuple):
    rows: IntArray
    singletons: int
    """How many of them were alone in a level."""


def with_intercept(glm: GlmProblem) -> GlmProblem:
    """For its null model, which has the constant that the factors hold."""
    terms = replace(glm.design.terms, intercept=True)
    return replace(glm, design=replace(glm.design, terms=terms))


def described(
    model: AbsorbedModel,
    glm: GlmProblem,
    factors: Factors,
    solution: AbsorbedSolution,
    left_out: LeftOut,
    lists_effects: bool,
) -> AbsorbedModel:
    null, df_null = with_intercept(glm).null_deviance(model), model.n_obs - 1
    statistics = {"null_deviance": null, "df_null": df_null, "df_absorbed": solution.n_absorbed}
    if glm.observations().is_linear:
        left, df = solution.within_squares, model.n_obs - solution.n_absorbed
        within = least_squares_statistics(model, left, df)
        statistics |= least_squares_statistics(model, null, df_null)
        statistics |= {name: within[name] for name in ("f_statistic", "f_p_value")}
        statistics["within_r_squared"] = within["r_squared"]
    notices = [
        _reworded(one) for one in (*model.notices, *advise(with_intercept(glm), model, solution))
    ]
    notices += [*_left_out(left_out), *_doubts(model, glm, solution)]
    notices += glm.count_notices()
    return replace(
        model,
        statistics=statistics | model.statistics,
        notices=tuple(notices),
        details=_details(model, factors, left_out, lists_effects),
    )


def _reworded(notice: Notice) -> Notice:
    """A plain GLM's causes and remedies do not all hold here."""
    terms = listing(notice.terms)
    messages = {
        "aliased": f"No estimate for {terms}: in these rows each is explained by the absorbed "
        "factors and earlier terms, as is any column that is constant in a factor's levels.",
        "collinearity": f"Within the absorbed levels, {terms} can nearly be predicted from the "
        "other terms, so separate effects are poorly determined. Drop or combine terms.",
        "separation": f"The estimates of {terms} are infinite, because with the absorbed effects "
        "they predict some rows perfectly (separation). Merge levels or drop terms.",
    }
    return replace(notice, message=messages.get(notice.code, notice.message))


def _left_out(left_out: LeftOut) -> Iterator[Notice]:
    rows, singletons = left_out
    kinds = {
        "alone in a level": singletons,
        "whose effects are infinite, as in a level of only zeros": len(rows) - singletons,
    }
    if len(rows):
        counts = ", and ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
        message = (
            f"Rows that their absorbed effects alone fit say nothing about the coefficients, and "
            f"were left out: {counts}. 'details' lists them. They cannot be predicted."
        )
        yield Notice("uninformative_groups", message)


def _doubts(model: AbsorbedModel, glm: GlmProblem, solution: AbsorbedSolution) -> Iterator[Notice]:
    labels = tuple(one.label for one in model.groups)
    if solution.escaped and not model.separated:
        message = (
            f"Together, some effects of {listing([quoted(one) for one in labels])} are infinite, "
            f"and fit {solution.escaped:,} of the rows perfectly. The coefficients hold, but those "
            "effects are only where the iteration stopped."
        )
        yield Notice("infinite_effects", message, labels)
    # The bias of the slopes is of the order of one over the observations for each effect (Neyman
    # and Scott 1948). It vanishes for the identity link, and for the log link of an amount.
    binomial, link = not glm.spec.numeric_response, model.link.name
    if link == "identity" or (link == "log" and not binomial) or not model.trustworthy:
        return
    size = model.n_obs
    if binomial and glm.weights is not None:
        size = total(glm.weights, glm.sample.frequency)
    each = size / solution.n_absorbed
    largest = np.fmax.reduce(np.abs(model.coefficients) / model.std_errors, initial=0.0)
    if largest / each > HARMFUL_BIAS or (largest and each < FEW_PER_EFFECT):
        remedy = "'conditional_logit' or 'mixed'" if link == "logit" else "'mixed'"
        message = (
            f"Each absorbed effect rests on about {each:.3g} observations. Under the {link} link "
            f"their errors bias the coefficients, by roughly {1 / each:.0%}, which intervals do "
            f"not allow for. Use the type {remedy}."
        )
        yield Notice("incidental_parameters", message, labels)


def normalised(effects: FloatArray, factors: Factors) -> FloatArray:
    """With the first level of each later factor at 0, in each set of linked levels."""
    effects = effects.copy()
    for span, (of_first, own) in zip(factors.spans[1:], factors.links, strict=True):
        sets, firsts = np.unique(own, return_index=True)
        shifts = effects[span][firsts[sets >= 0]]
        effects[span] -= shifts[own]
        effects[factors.spans[0]] += shifts[of_first]
    return effects


def _details(
    model: AbsorbedModel, factors: Factors, left_out: LeftOut, lists_effects: bool
) -> AbsorbedDetails:
    found = []
    for one, span in zip(model.groups, factors.spans, strict=True):
        listed = None
        if lists_effects:
            levels = map(":".join, one.keys)
            listed = tuple(map(AbsorbedEffect, levels, model.effects[span].tolist()))
        found.append(AbsorbedFactor(one.label, len(one.keys), listed))
    sets = 1 + max((int(own.max()) for _, own in factors.links), default=0)
    return AbsorbedDetails(tuple(found), sets, tuple(left_out.rows.tolist()))
