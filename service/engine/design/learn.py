"""Learning a design from the training rows, after counting what it would take to build."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.design.bases import basis_suffixes, basis_width
from service.engine.design.codings import read_coding
from service.engine.design.contrasts import (
    MOST_POLYNOMIAL_LEVELS,
    Contrast,
    FactorCoding,
    factor_coding,
)
from service.engine.design.dates import by_calendar
from service.engine.design.design import Design
from service.engine.design.evaluate import Evaluator
from service.engine.design.factors import Levels, all_levels, ordered_levels
from service.engine.design.functions import WIDE_FUNCTIONS, factor_source, is_ordered
from service.engine.design.interactions import fully_coded
from service.engine.design.learning import learn_calls
from service.engine.design.syntax import Expression
from service.engine.design.terms import Terms
from service.engine.frame.sample import Sample
from service.engine.frame.table import Categorical
from service.engine.numerics.matrix import Matrix


def learn_design(
    terms: Terms,
    sample: Sample,
    levels: Levels,
    contrasts: Mapping[str, Contrast],
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[Design, Matrix]:
    """The design of `terms` and its matrix. `levels` and `contrasts` are keyed by data column."""
    computed = [variable for variable in terms.variables if variable.kind != "column"]
    limits.require_memory(8 * sample.n_rows * len(computed), "The formula's variables")
    # Wide bases wait until their columns are counted.
    wide = [variable for variable in computed if variable.function in WIDE_FUNCTIONS]
    if levels and not sample.levels:
        sample = replace(sample, levels=levels)
    bases = learn_calls([*computed, *terms.offsets], sample, terms.field, wide=False)
    evaluator = Evaluator(sample.table, bases, terms.field)

    factors: dict[str, FactorCoding] = {}
    codes: dict[str, CodeArray] = {}
    for variable in terms.variables:
        if learnt := _learn_factor(variable, evaluator, levels, contrasts, limits):
            factors[variable.label], codes[variable.label] = learnt
    widths = {variable.label: basis_width(variable, bases) for variable in wide}
    layout = _Layout(terms, factors, widths, fully_coded(terms, factors))
    layout.require_room(sample.basis_table.n_rows, limits)

    bases.update(learn_calls(wide, sample, terms.field, bases))
    suffixes = {variable.label: basis_suffixes(variable, bases) for variable in wide}
    design = Design(terms, *layout.names(suffixes), factors, bases, layout.full)
    return design, design.assemble(evaluator, codes)


def _learn_factor(
    variable: Expression,
    evaluator: Evaluator,
    levels: Levels,
    contrasts: Mapping[str, Contrast],
    limits: Limits,
) -> tuple[FactorCoding, CodeArray] | None:
    """The coding and the codes of a variable that is a factor."""
    node = variable.bare
    if node.kind != "column" and (
        node.function in WIDE_FUNCTIONS or evaluator.type_of(node) == "number"
    ):
        return None
    name, listed_as = factor_source(node), factor_source(node, same_order=True)
    column = evaluator.column(variable)
    if not (isinstance(column, Categorical) or name in levels or name in contrasts):
        return None
    order = {} if listed_as is None else levels
    if isinstance(column, Categorical) and column.boolean and name not in levels:
        factor = column  # as in R both levels stay, and a constant one is aliased
    else:
        factor = ordered_levels(column, name or "", order)
    asked = read_coding(node) if node.function == "C" else None
    contrast: Contrast = "poly" if is_ordered(node) else "treatment"
    if asked is not None:
        contrast = asked.contrast
    elif name is not None:
        contrast = contrasts.get(name, contrast)
    if contrast == "poly" and listed_as is not None and name not in levels:
        factor = by_calendar(factor)  # a trend over dates in the order of their text is none
    listed = () if isinstance(contrast, str) else all_levels(column, name or "", order)
    shown = variable.label if name is None else name
    _check_level_count(factor.levels, contrast, shown, evaluator.field, limits)
    coding = factor_coding(factor.levels, contrast, name, listed)
    return coding if asked is None else asked.adjusted(coding), factor.codes


def _check_level_count(
    levels: Sequence[str], contrast: Contrast, name: str, field: str, limits: Limits
) -> None:
    count = len(levels)
    if count < 2:
        detail = (
            f"The factor {quoted(name)} has only one level, {quoted(levels[0])}, in the "
            "rows that are fitted. Take it out of the formula."
        )
        raise InputError("single_level", detail, field)
    if count - 1 > limits.design_columns:
        detail = (
            f"The factor {quoted(name)} has {count:,} levels, and the limit is "
            f"{limits.design_columns:,} design columns (GLM_MAX_DESIGN_COLUMNS). If it identifies "
            "rows, take it out of the formula. To adjust for it, name it in the 'absorb' of "
            "a 'glm' instead, or merge rare levels."
        )
        raise InputError("too_many_columns", detail, field)
    if contrast == "poly" and count > MOST_POLYNOMIAL_LEVELS:
        detail = (
            f"Polynomial contrasts take at most {MOST_POLYNOMIAL_LEVELS} levels, and "
            f"{quoted(name)} has {count:,}. Use poly() on numbers, or other contrasts."
        )
        raise InputError("invalid_contrasts", detail, f"model.contrasts.{name}")


@dataclass(frozen=True)
class _Layout:
    """The columns of a design that is not built yet. `widths` are those of the wide bases."""

    terms: Terms
    factors: Mapping[str, FactorCoding]
    widths: Mapping[str, int]
    full: tuple[tuple[bool, ...], ...]

    def require_room(self, n_rows: int, limits: Limits) -> None:
        terms = [
            list(zip(term.variables, full, strict=True))
            for term, full in zip(self.terms.terms, self.full, strict=True)
        ]
        widths = [math.prod(self._width(*variable) for variable in term) for term in terms]
        if self.terms.intercept + sum(widths) > limits.design_columns:
            raise self._too_many_columns(widths, limits)
        longest = {label: max(map(len, coding.levels)) for label, coding in self.factors.items()}
        letters = sum(
            width * sum(len(label) + longest.get(label, 0) for label, _ in term)
            for term, width in zip(terms, widths, strict=True)
        )
        arrays = sum(map(self._arrays, terms))
        limits.require_memory(8 * n_rows * arrays + 4 * letters, "The design matrix")

    def _width(self, label: str, full: bool) -> int:
        coding = self.factors.get(label)
        return self.widths.get(label, 1) if coding is None else coding.width(full)

    def _arrays(self, term: list[tuple[str, bool]]) -> int:
        """About how many arrays of a number per row the term adds to the data's own."""
        label = term[0][0]
        if len(term) == 1 and label not in self.factors and not label.endswith(")"):
            return 0
        count = 1
        for label, full in term:
            if count > 1 or label not in self.factors or not self.factors[label].is_sparse(full):
                count *= self._width(label, full)
        return count

    def _too_many_columns(self, widths: list[int], limits: Limits) -> InputError:
        def shown(count: int) -> str:
            return f"{count:,}" if count < 10**15 else "countless"

        widest = max(widths)
        detail = (
            f"The design would have {shown(self.terms.intercept + sum(widths))} columns, and the "
            f"limit is {limits.design_columns:,} (GLM_MAX_DESIGN_COLUMNS). The widest term is "
            f"{quoted(self.terms.labels[widths.index(widest)])}, with {shown(widest)}. "
            "Use fewer terms or levels, or a lower degree. A 'glm' can 'absorb' large factors."
        )
        return InputError("too_many_columns", detail, self.terms.field)

    def names(self, suffixes: Mapping[str, list[str]]) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """Each column's name, and the number of its term. `suffixes` are the wide bases'."""

        def variable_names(label: str, full: bool) -> list[str]:
            coding = self.factors.get(label)
            ends = suffixes.get(label, [""]) if coding is None else coding.suffixes(full)
            return [label + end for end in ends]

        names, assign = (["(Intercept)"], [0]) if self.terms.intercept else ([], [])
        for number, (term, full) in enumerate(zip(self.terms.terms, self.full, strict=True), 1):
            own, *others = map(variable_names, term.variables, full)
            for following in others:
                own = [f"{first}:{second}" for second in following for first in own]
            names += own
            assign += [number] * len(own)
        return tuple(names), tuple(assign)
