"""Learning from the training rows what each call of a formula depends on."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, quoted
from service.engine.design.bases import basis_options, learn_basis, statistic
from service.engine.design.categories import cut_breaks, spelt_numbers
from service.engine.design.dates import by_calendar, holds_dates, mostly_dates
from service.engine.design.evaluate import Evaluator
from service.engine.design.factors import all_levels, ordered_levels
from service.engine.design.functions import (
    LEARNT_FUNCTIONS,
    NUMBER_FUNCTIONS,
    STATISTICS,
    WIDE_FUNCTIONS,
    arguments,
    factor_source,
    is_ordered,
    row_operands,
    states_order,
)
from service.engine.design.learnt import Constants, Learnt, LevelOrders, PolynomialSurface
from service.engine.design.missing import missing_rows
from service.engine.design.syntax import FACTOR_FUNCTIONS, ORDERINGS, Expression
from service.engine.frame.sample import Sample


def learn_calls(
    expressions: Iterable[Expression],
    sample: Sample,
    field: str,
    known: Mapping[str, Learnt] | None = None,
    *,
    wide: bool = True,
) -> dict[str, Learnt]:
    """What is `known`, and what each other call learns, by label. Wide bases only if `wide`."""
    learnt = dict(known or {})
    learner = Learner(sample, Evaluator(sample.basis_table, learnt, field))
    taught = (sample.basis_table.taught or {}).get(field, {})
    for expression in expressions:
        for node in reversed(list(expression.walk())):  # inner calls first
            if not node.operands or node.label in learnt:
                continue
            if wide or node.function not in WIDE_FUNCTIONS:
                with np.errstate(all="ignore"):
                    found = taught[node.label] if node.label in taught else learner.learn(node)
                if found is not None:
                    learnt[node.label] = found
    return learnt


class Learner:
    def __init__(self, sample: Sample, evaluator: Evaluator) -> None:
        self.sample = sample
        self.evaluator = evaluator

    def learn(self, node: Expression) -> Learnt | None:
        name = node.function
        if name in LEARNT_FUNCTIONS:
            options = basis_options(node, self.evaluator.bases)
            margins = [learn_basis(options, *self.values(node, one)) for one in row_operands(node)]
            return margins[0] if len(margins) == 1 else PolynomialSurface(tuple(margins))
        if name in STATISTICS:
            options_of = self.evaluator.options(node)
            return Constants(statistic(options_of, *self.values(node, options_of.given["x"])))
        if name == "cut":
            options_of = self.evaluator.options(node)
            x = self.values(node, options_of.given["x"])[0]
            return Constants(cut_breaks(options_of, x))
        if node.operator in ORDERINGS:
            return self._common_order(node)
        if name in NUMBER_FUNCTIONS:
            ranked = self._is_ranked(arguments(node)["x"].bare)
        else:
            given = arguments(node) if name in FACTOR_FUNCTIONS else {}
            renames = "labels" in given and "levels" not in given
            ranked = renames or name in ("relevel", "interaction")
        if not ranked:
            return None
        whole = name not in ("factor", "ordered")
        return LevelOrders(tuple(self._order(one, whole) for one in row_operands(node)))

    def values(
        self, call: Expression, argument: Expression
    ) -> tuple[FloatArray, FloatArray | None]:
        """Those of the call's argument that are known, and how often each counts."""
        x, frequency = self.evaluator.unchecked(argument), self.sample.basis_frequency
        usable = np.isfinite(x) if frequency is None else np.isfinite(x) & (frequency > 0)
        if usable.all() and len(x):
            return x, frequency
        # Only a row that is left out of the fit, or where it is missing, may be undefined.
        fitted = replace(self.evaluator, table=self.sample.table)
        known = ~missing_rows(argument, fitted) & np.ones(fitted.table.n_rows, dtype=bool)
        replace(fitted, table=fitted.table.take(np.flatnonzero(known))).numbers(argument)
        if not usable.any():
            detail = f"{quoted(argument.label)} is missing or undefined in every row."
            raise InputError("no_rows", detail, self.evaluator.field)
        return x[usable], None if frequency is None else frequency[usable]

    def _is_listed(self, node: Expression) -> bool:
        return factor_source(node, same_order=True) in self.sample.levels

    def _is_ranked(self, node: Expression) -> bool:
        """Whether `as.numeric` gives the level's number. Spelt numbers and dates give their own."""
        if self._is_listed(node):
            return True
        if self.evaluator.type_of(node) != "category" or node.function == "as.character":
            return False
        if node.kind != "column":
            return True
        factor = self.evaluator.categories(node)
        if mostly_dates(factor):
            return False
        return bool((np.isnan(spelt_numbers(factor)) & (factor.codes >= 0)).any())

    def _order(self, operand: Expression, whole: bool = True) -> tuple[str, ...]:
        """With `whole`, a column's levels include those that no row has, as in R."""
        factor, name = self.evaluator.categories(operand), factor_source(operand, same_order=True)
        if name is None:
            return factor.levels if whole else factor.compact().levels
        present = ordered_levels(factor, name, self.sample.levels).levels
        if name not in self.sample.levels and holds_dates(factor):
            return by_calendar(factor if whole else factor.compact()).levels
        if whole and operand.bare.kind == "column":
            return tuple(all_levels(factor, name, self.sample.levels))
        return present

    def _common_order(self, comparison: Expression) -> LevelOrders | None:
        """The order in which text is compared, if one side states it."""
        sides = comparison.operands
        if all(self.evaluator.type_of(side) != "category" for side in sides):
            return None
        orders = {
            self._order(side)
            for side in sides
            if self._is_listed(side) or states_order(side) or is_ordered(side)
        }
        if len(orders) > 1:
            detail = f"The sides of {quoted(comparison.label)} need the same levels, in one order."
            raise InputError("invalid_levels", detail, self.evaluator.field)
        return LevelOrders((orders.pop(),) * 2) if orders else None
