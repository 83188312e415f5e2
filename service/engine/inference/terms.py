"""The terms of a model, their coefficients, and which terms each kind of table sets aside."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np

from service.engine.base.arrays import IntArray
from service.engine.base.errors import Notice, listing
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design import Formula
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Problem, refusal
from service.engine.protocol.terms import ModelTerm, TermPart, model_terms

TableType = Literal["I", "II", "III"]


def formula_of(problem: Problem, limits: Limits = DEFAULT_LIMITS) -> Formula:
    return problem.spec.parse(problem.stand_in.sample.table.names, limits)


def terms_of(problem: Problem, what: str) -> list[ModelTerm]:
    """The model's terms, or the refusal of `what`."""
    if not problem.term_parts:
        lack = Lack("its coefficients do not belong to the terms of its formula")
        raise refusal(what, problem.spec, lack)
    return model_terms(problem.term_parts)


def set_aside(terms: Sequence[ModelTerm], kind: TableType) -> list[Sequence[int]]:
    """For each term, the terms that are in neither of the two models that its test compares."""
    if kind == "I":
        return [range(index + 1, len(terms)) for index in range(len(terms))]
    if kind == "III":
        return [() for _ in terms]
    holders = defaultdict(list)
    for index, term in enumerate(terms):
        for variable in term.variables:
            holders[variable].append(index)
    return [
        [index for index in holders[min(term.variables)] if terms[index].contains(term)]
        for term in terms
    ]


def columns_of(terms: Sequence[ModelTerm], chosen: Sequence[int]) -> IntArray:
    return np.concatenate([np.empty(0, dtype=np.int64), *(terms[at].columns for at in chosen)])


def contrast_notices(terms: Sequence[ModelTerm], parts: Sequence[TermPart]) -> tuple[Notice, ...]:
    """A type III test of a term within an interaction depends on the other factors' coding."""
    treated = {
        label
        for part in parts
        for label, coding in part.design.factors.items()
        if not coding.sums_to_zero
    }
    affected = tuple(
        term.label
        for term, relatives in zip(terms, set_aside(terms, "II"), strict=True)
        if any((terms[index].variables - term.variables) & treated for index in relatives)
    )
    message = (
        f"With treatment contrasts, the type III tests of {listing(affected)} apply only at the "
        "reference levels of the factors they interact with. Set the model's 'contrasts' to 'sum' "
        "for those factors, or use type II."
    )
    return (Notice("treatment_contrasts", message, affected),) if affected else ()
