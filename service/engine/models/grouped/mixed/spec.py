"""The `model` of a request for a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, listing, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design.combinations import combinations
from service.engine.design.random_terms import RandomTerm
from service.engine.design.syntax import FORMULA_FIELD, Expression
from service.engine.frame.table import Table
from service.engine.models.glm.problem import GlmProblem, build_problem
from service.engine.models.grouped.mixed.densities import LINKS
from service.engine.models.grouped.mixed.details import MixedDetails
from service.engine.models.grouped.mixed.groups import Grouping
from service.engine.models.grouped.mixed.options import MixedOptions
from service.engine.models.grouped.mixed.problem import MixedProblem
from service.engine.numerics.aliasing import find_aliasing
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control
from service.engine.protocol.capability import Lack

MOST_EFFECTS = 30
"""Of one row. Their covariance has up to 465 parameters, which few data could support."""


@dataclass(frozen=True, kw_only=True)
class MixedSpec(MixedOptions, stored_as="MixedSpec"):
    """Random intercepts and slopes, written as in lme4: `y ~ x + (x | group)`."""

    type: Literal["mixed"] = "mixed"

    details_type: ClassVar = MixedDetails
    formula_groups: ClassVar[bool] = True

    def variables(self, columns: Sequence[str], limits: Limits) -> list[Expression]:
        random = self.parse(columns, limits).random
        groups = [Expression("column", name) for term in random for name in term.group]
        slopes = [one for term in random for one in term.effects.expressions]
        return [*super().variables(columns, limits), *slopes, *groups]

    @property
    def no_sampling_weights(self) -> Lack | None:
        return Lack(
            "it would need the chances of selection of the groups and of the rows within them, "
            "and one weight for each row biases its variances. Use a 'glm' with a 'cluster'"
        )

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> MixedProblem:
        self._check()
        terms: dict[frozenset[str], list[RandomTerm]] = {}
        for term in self.parse(table.names, limits).random:
            terms.setdefault(frozenset(term.group), []).append(term)
        if not terms:
            detail = "A 'mixed' model needs a term such as (1 | group). Without one, use 'glm'."
            raise InputError("invalid_formula", detail, FORMULA_FIELD)
        glm = build_problem(self, table, Control(limits=limits))
        groupings, codes = [], []
        for own in terms.values():
            found, keys = combinations(glm.sample.table, own[0].group)
            designs = tuple(self.design(term.effects, glm.sample, limits)[0] for term in own)
            groupings.append(Grouping(own[0].group_label, own[0].group, keys, designs))
            codes.append(found.astype(int))
        self._check_width(sum(len(one.names) for one in groupings))
        values = [self._checked_values(one, glm) for one in groupings]
        problem = MixedProblem(glm, tuple(groupings), tuple(codes), tuple(values))
        limits.require_memory(problem.n_bytes, "This mixed model")
        return problem

    def _check(self) -> None:
        if self.family not in LINKS:
            detail = f"A 'mixed' model has one of the families {listing(list(LINKS))}."
            raise InputError("unsupported", detail, "model.family")
        if self.link_function.name not in LINKS[self.family]:
            links = " or ".join(LINKS[self.family])
            detail = f"In a 'mixed' model the {self.family} family takes the link {links}."
            raise InputError("unsupported", detail, "model.link")
        if self.prevalence is not None:
            detail = "'prevalence' does not apply to a 'mixed' model."
            raise InputError("unsupported", detail, "model.prevalence")
        if self.method == "reml" and self.family != "gaussian":
            detail = "The 'method' 'reml' needs the gaussian family. Use 'ml'."
            raise InputError("conflicting_fields", detail, "model.method")
        if self.quadrature_points > 1 and self.link_function.name in ("identity", "inverse"):
            detail = (
                "'quadrature_points' does not apply to the gaussian family, whose likelihood is "
                "exact, nor to the inverse link."
            )
            raise InputError("conflicting_fields", detail, "model.quadrature_points")

    def _check_width(self, width: int) -> None:
        if width > MOST_EFFECTS:
            detail = (
                f"The random terms have {width:,} columns, and the limit is {MOST_EFFECTS}. For a "
                "factor, write (1 | group/factor) in place of (factor | group)."
            )
            raise InputError("too_many_columns", detail, FORMULA_FIELD)
        if width > 1 and self.quadrature_points > 1:
            detail = f"Quadrature needs one random effect, as in (1 | group), and here are {width}."
            raise InputError("conflicting_fields", detail, "model.quadrature_points")

    def _checked_values(self, grouping: Grouping, glm: GlmProblem) -> FloatArray:
        label, size, values = (
            quoted(grouping.label),
            len(grouping.keys),
            grouping.values(glm.sample.table),
        )
        if size < 2:
            detail = f"{label} has one group in the fitted rows, and a variance needs at least 2."
            raise InputError("too_few_groups", detail, FORMULA_FIELD)
        first, seen = 0, set[str]()
        for design in grouping.designs:
            own = values[first : (first := first + len(design.names))]
            count = size * len(own)
            if self.family in ("gaussian", "gamma") and count >= glm.sample.n_obs:
                detail = (
                    f"{label} has {count:,} random effects for {glm.sample.n_obs:,.0f} rows, so "
                    "they cannot be told from the residuals. Groups need more rows than effects."
                )
                raise InputError("too_many_groups", detail, FORMULA_FIELD)
            if find_aliasing(Matrix.from_dense(own.T)).any or seen.intersection(design.names):
                detail = (
                    f"The random effects of {label} repeat each other: {listing(grouping.names)}. "
                    "Remove one. A slope with no intercept is written (0 + x | group)."
                )
                raise InputError("invalid_formula", detail, FORMULA_FIELD)
            seen.update(design.names)
        return values
