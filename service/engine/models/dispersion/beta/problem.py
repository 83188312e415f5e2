"""The fields of a `beta` model, and its fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, listing
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design import Formula, parse_terms
from service.engine.families.links import Link, get_link
from service.engine.frame.table import Table
from service.engine.models.dispersion.beta.model import BetaModel, read_shares
from service.engine.models.dispersion.beta.objective import BetaObjective
from service.engine.models.likelihood.estimate import Maximum, find_maximum
from service.engine.models.likelihood.problem import (
    LikelihoodProblem,
    LikelihoodSpec,
    Rows,
    learn_parts,
)
from service.engine.protocol.model import Model
from service.engine.protocol.terms import TermPart

PREFIX = "precision_"


@dataclass(frozen=True, kw_only=True)
class BetaSpec(LikelihoodSpec, stored_as="BetaSpec"):
    """Shares strictly between 0 and 1, with the variance μ(1 − μ)/(1 + φ). In `y ~ x | z`, the
    terms after `|` are those of log φ; without them the precision φ is constant."""

    type: Literal["beta"] = "beta"
    link: Literal["logit", "probit", "cloglog", "loglog", "cauchit"] = "logit"
    """The link of the mean."""

    formula_parts: ClassVar[int] = 2

    @property
    def link_function(self) -> Link:
        return get_link(self.link)

    def parse(self, columns: Sequence[str], limits: Limits = DEFAULT_LIMITS) -> Formula:
        formula = super().parse(columns, limits)
        if len(formula.parts) == 2:
            return formula
        return replace(formula, parts=(formula.terms, parse_terms("~ 1", columns, limits)))

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "BetaProblem":
        formula, sample = self.select(table, limits)
        expression = formula.response.learn(sample)
        response = read_shares(expression, sample.table)
        parts, matrices = learn_parts(self, formula.parts, sample, limits)
        return BetaProblem(
            spec=self,
            sample=sample,
            expression=expression,
            response=response,
            parts=parts,
            matrices=matrices,
            limits=limits,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class BetaProblem(LikelihoodProblem):
    spec: BetaSpec

    @cached_property
    def names(self) -> tuple[str, ...]:
        mean, precision = (part.design.names for part in self.parts)
        return (*mean, *(PREFIX + name for name in precision))

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        mean, precision = (part.design for part in self.parts)
        return TermPart.of(mean), TermPart.of(precision, start=len(mean.names), prefix=PREFIX)

    @property
    def pools_rows(self) -> bool:
        return False

    def objective(self, rows: Rows) -> BetaObjective:
        return BetaObjective(rows, self.spec.link_function, self.limits)

    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        found = find_maximum(self.objective(rows), None if start is None else start.coefficients)
        if not found.on_boundary:
            return found
        # A refit without some terms has fewer columns than there are names.
        whole = len(found.coefficients) == len(self.names)
        terms = tuple(self.names[index] for index in found.on_boundary if whole)
        message = (
            "The precision is infinite in rows that the mean fits exactly, so the likelihood has "
            f"no maximum in {listing(terms)}. Merge small groups, or use fewer terms after '|'."
        )
        notices = (Notice("boundary", message, terms),)
        return replace(found, converged=False, at_limit=True, notices=notices)

    def null_fit(self, rows: Rows) -> tuple[float, int]:
        try:
            return super().null_fit(rows)
        except InputError:  # the response is constant, which a model without an intercept misses
            return math.nan, sum(part.design.intercept for part in self.parts)

    def model(self, rows: Rows, shared: dict[str, Any]) -> BetaModel:
        model, design = BetaModel(**shared, link_name=self.spec.link), self.parts[1].design
        if design.terms.terms or not design.intercept or self.offsets[1] is not None:
            return model
        precision = float(np.exp(model.coefficients[-1]))
        error = precision * float(model.std_errors[-1])
        return replace(model, statistics={"precision": precision, "precision_std_error": error})

    def seconds(self) -> float:
        return 3 * super().seconds() + 1.5e-6 * self.sample.n_rows
