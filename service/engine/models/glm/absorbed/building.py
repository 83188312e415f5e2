"""From `absorb` to a problem: the factors, and the rows that they leave any information in."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.engine.base.errors import InputError, quoted
from service.engine.base.threads import map_threads
from service.engine.design.combinations import Groups, combinations
from service.engine.frame.sample import LONG_ROWS
from service.engine.frame.table import Needs
from service.engine.irls.separation import escape_signs
from service.engine.models.glm.absorbed.problem import AbsorbedProblem
from service.engine.models.glm.absorbed.report import LeftOut
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.absorption.pruning import uninformative_rows

FIELD = "model.absorb"
_NAME = r"\s*`[^`]+`\s*|[^:`]+"


def factor_columns(text: str) -> tuple[str, ...]:
    """`a:b` is the combinations of two columns. A name with a colon stands in backticks."""
    if not re.fullmatch(f"(?:{_NAME})(?::(?:{_NAME}))*", text):
        detail = f"{quoted(text)} in 'absorb' is neither a column nor columns joined by ':'."
        raise InputError("invalid_field", detail, FIELD)
    return tuple(dict.fromkeys(name.strip().strip("`") for name in re.findall(_NAME, text)))


def absorbed_needs(absorb: Sequence[str]) -> Needs:
    fields = {name: FIELD for text in absorb for name in factor_columns(text)}
    return Needs(tuple(fields), categories=frozenset(fields), fields=fields)


def absorbed_problem(
    glm: GlmProblem, absorb: Sequence[str], lists_effects: bool
) -> AbsorbedProblem:
    named = {frozenset(factor_columns(text)): text for text in absorb}
    if len(named) < len(absorb):
        raise InputError("invalid_field", "'absorb' names a factor twice.", FIELD)
    glm.limits.require_memory(40.0 * len(absorb) * glm.sample.n_rows, "Absorbing these factors")
    glm = _without_intercept(glm)
    groups, factors = _factors(glm, absorb)
    signs = escape_signs(glm.observations())
    copies = None if glm.sample.sampled else glm.sample.frequency
    gone, singletons = uninformative_rows(factors, signs, copies)
    left_out = LeftOut(glm.sample.table.row_numbers[np.flatnonzero(gone)], singletons)
    if gone.all():
        detail = (
            "No rows are left: the absorbed effects alone fit every row, as they do in levels of "
            "one row, or whose responses are all 0 or all events. Absorb fewer or coarser factors."
        )
        raise InputError("no_rows", detail, FIELD)
    if len(left_out.rows):
        glm = glm.take(np.flatnonzero(~gone))
        if glm.sample.sampled:  # such weights are scaled to add up to the number of rows
            shares = glm.sample.copies / glm.sample.copies.mean()
            glm = replace(glm, sample=replace(glm.sample, frequency=shares))
        groups, factors = _factors(glm, absorb)
    return AbsorbedProblem(glm, groups, factors, left_out, lists_effects)


def _factors(glm: GlmProblem, absorb: Sequence[str]) -> tuple[tuple[Groups, ...], Factors]:
    table, columns = glm.sample.table, list(map(factor_columns, absorb))
    run = map_threads if table.n_rows >= LONG_ROWS else map
    found = list(run(lambda names: combinations(table, names), columns))
    order = sorted(range(len(found)), key=lambda at: -len(found[at][1]))
    groups = tuple(Groups(absorb[at], columns[at], found[at][1]) for at in order)
    return groups, Factors.of([found[at][0] for at in order], [len(one.keys) for one in groups])


def _without_intercept(glm: GlmProblem) -> GlmProblem:
    """The factors hold it. The terms keep the coding that they have beside an intercept."""
    design = glm.design
    if not design.intercept:
        return glm
    terms = replace(design.terms, intercept=False)
    design = replace(design, terms=terms, names=design.names[1:], assign=design.assign[1:])
    return replace(glm, design=design, matrix=glm.matrix.select(range(1, glm.matrix.n_columns)))
