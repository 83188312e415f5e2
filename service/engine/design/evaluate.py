"""The values of an expression on the rows of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.errors import InputError, RowError, listing, new_level, quoted, suggestion
from service.engine.design import categories, dates
from service.engine.design.factors import merge_rounding_errors, recoded
from service.engine.design.functions import (
    DATE_FUNCTIONS,
    NUMBER_FUNCTIONS,
    STATISTICS,
    arguments,
    row_operands,
)
from service.engine.design.learnt import (
    Constants,
    Learnt,
    LearntBasis,
    LevelOrders,
    PolynomialSurface,
)
from service.engine.design.lists import Arguments, Lists
from service.engine.design.mathematics import MATHEMATICS, OPERATORS, operate, rounded
from service.engine.design.syntax import (
    COMPARISONS,
    FACTOR_FUNCTIONS,
    FORMULA_FIELD,
    LOGICAL_OPERATORS,
    ORDERINGS,
    Expression,
    formula_error,
)
from service.engine.frame.table import Categorical, Column, ColumnType, Numeric, Table

L = TypeVar("L", bound=Learnt)
_MOST_DIGITS = 308
_DOMAINS = {
    **dict.fromkeys(("log", "log2", "log10"), "A logarithm needs a positive number. "),
    "log1p": "log1p() needs a number above -1. ",
    "sqrt": "A square root needs a number that is not negative. ",
    "cut": "It lies outside the breaks. ",
    **dict.fromkeys(("factor", "ordered"), "It is not among 'levels'. "),
    **dict.fromkeys(("qlogis", "qnorm"), "That needs a number between 0 and 1. "),
}


@dataclass(frozen=True)
class Evaluator:
    """`bases` are keyed by the label of their call; `field` is the one to blame in a refusal."""

    table: Table
    bases: Mapping[str, Learnt]
    field: str = FORMULA_FIELD

    def type_of(self, expression: Expression) -> ColumnType:
        node = expression.bare
        name = node.function
        if node.kind == "column":
            return self.table.column(node.text, self.field).type
        if (
            node.kind in ("logical", "missing")
            or node.operator in LOGICAL_OPERATORS
            or name == "is.na"
        ):
            return "boolean"
        if name == "ifelse":
            types = {self.type_of(branch) for branch in row_operands(node)[1:]}
            return (
                "category" if "category" in types else "number" if "number" in types else "boolean"
            )
        if name == "cut":
            return "number" if categories.counts_intervals(self.options(node)) else "category"
        text = (
            node.kind == "string" or name in FACTOR_FUNCTIONS or name in ("interaction", "weekdays")
        )
        return "category" if text else "number"

    def column(self, expression: Expression) -> Column:
        """A data column as it is, a factor, booleans, or finite numbers."""
        node = expression.bare
        if node.kind == "column":
            return self.table.column(node.text, self.field)
        match self.type_of(node):
            case "number":
                return Numeric(self.numbers(expression))
            case "boolean":
                return Categorical.of_booleans(self.numbers(expression) != 0)
        factor = self.categories(node)
        if factor.missing is not None:
            raise self._undefined(expression, factor.missing)
        return factor

    def factor(self, expression: Expression) -> Categorical:
        column = self.column(expression)
        if isinstance(column, Numeric) and expression.bare.kind != "column":
            return merge_rounding_errors(column.categorical())
        return column.categorical()

    def numbers(self, expression: Expression) -> FloatArray:
        """Finite numbers, with booleans as 0 and 1."""
        if expression.kind == "column":
            return self.table.numbers(expression.text, self.field)
        values = self.unchecked(expression)
        if first_not_finite(values) is not None:
            raise self._undefined(expression, ~np.isfinite(values))
        return values

    def basis(self, call: Expression) -> list[FloatArray]:
        given, basis = list(map(self.numbers, row_operands(call))), self.bases[call.label]
        with np.errstate(all="ignore"):
            if isinstance(basis, PolynomialSurface):
                columns = basis.products(basis.columns(given))
            else:
                columns = self.learnt(call, LearntBasis).expand(given[0])
        for values in columns:
            self.require_no_overflow(values, call.label)
        return columns

    def require_no_overflow(self, values: FloatArray, label: str) -> None:
        if (row := first_not_finite(values)) is not None:
            detail = f"{quoted(label)} is too large to compute in row {{row}}. Rescale its columns."
            raise RowError("not_finite", detail, self.table.row_number(row), self.field).among(
                self.table.row_numbers[np.flatnonzero(~np.isfinite(values))],
                f"{quoted(label)} is too large to compute.",
            )

    def unchecked(self, expression: Expression) -> FloatArray:
        """Numbers that are NaN where missing or undefined; a single one if it reads no column."""
        with np.errstate(all="ignore"):
            return self._compute(expression)

    def categories(self, expression: Expression) -> Categorical:
        """Any expression as a factor, with the code -1 where it is missing or undefined."""
        node = expression.bare
        if node.kind == "column":
            return self.table.column(node.text, self.field).categorical()
        if node.kind == "string":
            return Categorical(np.zeros(1, dtype=np.int32), (node.text,))
        kind = self.type_of(node)
        if kind == "category":
            return self._factor_call(node)
        values = np.atleast_1d(self.unchecked(node))
        if kind == "boolean":
            return Categorical.of_booleans(np.where(np.isnan(values), -1, values != 0))
        return _computed_levels(values)

    def lacks(self, expression: Expression) -> BoolArray:
        """Where it is missing or undefined."""
        if self.type_of(expression) == "category":
            return self.categories(expression).codes < 0
        values = self.unchecked(expression)
        return np.asarray(~np.isfinite(values))

    def options(self, call: Expression) -> Arguments:
        return Arguments(call, self.lists)

    @property
    def lists(self) -> Lists:
        return Lists(self.unchecked)

    def learnt(self, call: Expression, kind: type[L]) -> L:
        found = self.bases.get(call.label)
        if not isinstance(found, kind):
            problem = f"{quoted(call.label)} depends on all the rows, so it cannot stand here"
            raise formula_error(problem, call.position, "Send its values as a column.")
        return found

    def _compute(self, expression: Expression) -> FloatArray:
        node = expression.bare
        match node.kind:
            case "column":
                return self.table.numbers(node.text, self.field)
            case "number" | "logical":
                return np.asarray(node.value)
            case "missing":
                return np.asarray(np.nan)
            case "unary":
                values = self._compute(node.operands[0])
                if node.text == "!":
                    return np.where(np.isnan(values), np.nan, values == 0)
                return -values if node.text == "-" else values
            case "chain":
                return self._chain(node)
            case "call" if self.type_of(node) != "category":
                return self._call(node)
        detail = f"{quoted(node.label)} is text or a factor, but a number is needed there."
        raise InputError("not_numeric", detail, self.field)

    def _call(self, call: Expression) -> FloatArray:
        name, given = call.text, arguments(call)
        if name in STATISTICS:
            return np.array(self.learnt(call, Constants).values).squeeze()
        if name in NUMBER_FUNCTIONS:
            values = self._as_numbers(call)
            return np.trunc(values) if name == "as.integer" else values
        if name in DATE_FUNCTIONS:
            return self._dates(given["x"]).numbers(name)
        if name == "is.na":
            if self.type_of(given["x"]) == "category":
                return (self.categories(given["x"]).codes < 0).astype(np.float64)
            return np.asarray(np.isnan(self._compute(given["x"])), dtype=np.float64)
        if name == "cut":
            return _positions(self._factor_call(call))
        if name in ("pmin", "pmax"):
            ignoring = self.options(call).flag("na.rm")
            picks = (np.fmin, np.fmax) if ignoring else (np.minimum, np.maximum)
            return reduce(picks[name == "pmax"], map(self._compute, row_operands(call)))
        x = self._compute(given["x"])
        if name == "ifelse":
            picked = np.where(x != 0, self._compute(given["yes"]), self._compute(given["no"]))
            return np.where(np.isnan(x), np.nan, picked)
        if name == "round":
            return rounded(x, self.options(call).whole("digits", 0, -_MOST_DIGITS, _MOST_DIGITS))
        if name == "offset":
            return x
        if name == "scale":
            return self.learnt(call, LearntBasis).expand(x)[0]
        if "base" not in given:
            return MATHEMATICS[call.text].value(x)
        base = self._compute(given["base"])
        if base.ndim == 0 and base in (2, 10):
            return MATHEMATICS[f"log{base:.0f}"].value(x)  # exact at whole powers
        return np.asarray(np.log(x) / np.log(base))

    def _as_numbers(self, call: Expression) -> FloatArray:
        if call.label in self.bases:
            return _positions(self._ranked(call)[0])
        x = arguments(call)["x"]
        if self.type_of(x) == "category":
            side = self._dates(x)
            factor = _levelled(side)
            return side.days() if dates.mostly_dates(factor) else categories.spelt_numbers(factor)
        return self._compute(x)

    def _dates(self, operand: Expression) -> dates.Dates:
        column: Column
        if operand.bare.kind == "column":
            column = self.table.column(operand.bare.text, self.field)
        elif self.type_of(operand) == "number":
            column = Numeric(np.atleast_1d(self.unchecked(operand)))
        else:
            column = self.categories(operand)
        return dates.Dates(column, operand, self.table, self.field)

    def _factor_call(self, call: Expression) -> Categorical:
        options, operands = self.options(call), row_operands(call)
        match call.text:
            case "cut":
                breaks = self.learnt(call, Constants).values
                return categories.cut(options, np.atleast_1d(self.unchecked(operands[0])), breaks)
            case "ifelse":
                yes, no = map(self.categories, operands[1:])
                return categories.chosen(self.unchecked(operands[0]), yes, no)
            case "interaction":
                return categories.crossed(options, self._ranked(call))
            case "weekdays":
                return self._dates(operands[0]).weekdays()
            case "relevel":
                return categories.releveled(options, self._ranked(call)[0])
        factor = self._ranked(call)[0] if call.label in self.bases else self.categories(operands[0])
        if call.text == "as.character":
            factor = recoded(factor, tuple(sorted(factor.levels)))
        return categories.arranged(options, factor)

    def _ranked(self, node: Expression, given: Sequence[Categorical] = ()) -> list[Categorical]:
        """The operands, unless their values are `given`, with the levels they had in training."""
        ranked, operands = [], row_operands(node)
        orders = self.learnt(node, LevelOrders).orders
        values = given or list(map(self.categories, operands))
        for operand, found, order in zip(operands, values, orders, strict=True):
            ranked.append(recoded(found, order))
            if (new := (ranked[-1].codes < 0) & (found.codes >= 0)).any():
                level = found.levels[found.codes[new.argmax()]]
                advice = suggestion(level, order)
                if not operand.columns:
                    problem = f"{quoted(node.label)} names {quoted(level)}, which is no level"
                    raise formula_error(problem, operand.position, advice)
                detail = (
                    f"{quoted(operand.label)} has the level {quoted(level)} in row {{row}}, which "
                    f"the model was not fitted on. {advice}"
                )
                rows, reason = self.table.row_numbers[new], new_level(quoted(operand.label))
                raise RowError("new_level", detail, int(rows[0]), "new_data").among(rows, reason)
        return ranked

    def _chain(self, chain: Expression) -> FloatArray:
        if chain.operator == "%in%":
            return self._among(*chain.operands).astype(np.float64)
        if chain.operator in COMPARISONS and any(map(self._is_text, chain.operands)):
            return self._compare_text(chain)
        left = self._compute(chain.operands[0])
        for operator, operand in zip(chain.tags, chain.operands[1:], strict=True):
            left = operate(operator, left, self._compute(operand))
        return left

    def _among(self, operand: Expression, listed: Expression) -> BoolArray:
        items = self.lists.items(listed)
        if self._is_text(operand) or any(isinstance(item, str) for item in items):
            side = self._dates(operand)
            found = side.among(items)
            return categories.among(_levelled(side), items) if found is None else found
        x, numbers = self._compute(operand), np.array(items, dtype=np.float64)
        return np.asarray(np.isin(x, numbers) | (np.isnan(x) & np.isnan(numbers).any()))

    def _is_text(self, expression: Expression) -> bool:
        return self.type_of(expression) == "category"

    def _compare_text(self, chain: Expression) -> FloatArray:
        first, second = map(self._dates, chain.operands)
        if dates.compares_dates(
            (first.column, second.column), ordering=chain.operator in ORDERINGS
        ):
            return first.compare(OPERATORS[chain.operator], second)
        left, right = _levelled(first), _levelled(second)
        if chain.operator in ORDERINGS:
            if chain.label not in self.bases:
                detail = (
                    f"{quoted(chain.label)} orders text, whose order is not known. Give it in "
                    "'model.levels', or compare with == or !=."
                )
                raise InputError("not_numeric", detail, self.field)
            return operate(chain.operator, *map(_positions, self._ranked(chain, [left, right])))
        index = {level: code for code, level in enumerate(left.levels)}
        recode = np.array([*(index.get(level, -1) for level in right.levels), -1])
        result = OPERATORS[chain.operator](left.codes, recode[right.codes])
        return np.where((left.codes < 0) | (right.codes < 0), np.nan, result)

    def _undefined(self, expression: Expression, rows: BoolArray) -> RowError:
        """Follow the first row down to the operation that first leaves the finite numbers."""
        row = int(rows.argmax())
        one = replace(self, table=self.table.take(np.array([row])))

        def fails(node: Expression) -> bool:
            return node.function not in STATISTICS and bool(one.lacks(node).any())

        culprit = expression
        while (inner := next(filter(fails, row_operands(culprit)), None)) is not None:
            culprit = inner
        values = [
            f"{quoted(name, 40)} is {column.values[0]:g}"
            for name in culprit.columns
            if isinstance(column := one.table.column(name), Numeric)
        ]
        where = f", where {listing(values, 4)}" if values else ""
        detail = (
            f"{quoted(expression.label)} is infinite or undefined in row {{row}}{where}. "
            f"{_DOMAINS.get(culprit.function, '')}Change the expression, or leave the row out."
        )
        return RowError("not_finite", detail, self.table.row_number(row), self.field).among(
            self.table.row_numbers[np.flatnonzero(rows)],
            f"{quoted(expression.label)} is infinite or undefined.",
        )


def _levelled(side: dates.Dates) -> Categorical:
    """Its `categories`. To evaluate it again would double the work at each level of nesting."""
    if isinstance(side.column, Categorical) or side.operand.bare.kind == "column":
        return side.column.categorical()
    return _computed_levels(side.column.values)


def _computed_levels(values: FloatArray) -> Categorical:
    return merge_rounding_errors(
        Numeric(np.where(np.isfinite(values), values, np.nan)).categorical()
    )


def _positions(factor: Categorical) -> FloatArray:
    """Each row's level, counted from 1."""
    return np.where(factor.codes < 0, np.nan, factor.codes + 1.0)


def first_not_finite(values: FloatArray) -> int | None:
    finite = np.isfinite(values)
    return None if finite.all() else int(finite.argmin())
