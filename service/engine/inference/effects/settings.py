"""A model's explanatory columns, and tables in which they are set to chosen values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, listing, quoted, suggestion
from service.engine.design import Terms, ordered_levels
from service.engine.design.factors import level_name
from service.engine.design.functions import columns_as_factors, factor_source
from service.engine.design.syntax import Expression
from service.engine.frame.table import Categorical, Numeric, Table
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.predictor import LinearPredictor

Value = bool | float | str


def unread_column(name: str, columns: Iterable[str], field: str) -> InputError:
    detail = f"The model reads no column {quoted(name)}. {suggestion(name, list(columns))}"
    return InputError("unknown_column", detail, field)


def formula_sides(problem: Problem) -> tuple[Terms, ...]:
    return problem.spec.parse(problem.stand_in.sample.table.names).parts


@dataclass(frozen=True, eq=False)
class Covariates:
    problem: Problem
    model: Model
    sides: tuple[Terms, ...] | None = None
    """The right-hand sides to look at; by default those of the model's formula."""

    @cached_property
    def _sides(self) -> tuple[Terms, ...]:
        return formula_sides(self.problem) if self.sides is None else self.sides

    @cached_property
    def table(self) -> Table:
        return input_table(self.problem.stand_in, self.model)

    @cached_property
    def smoothed(self) -> list[Expression]:
        """What the smooths are made of."""
        smooths = (smooth for side in self._sides for smooth in side.smooths)
        return [one for smooth in smooths for one in (*smooth.variables, smooth.by) if one]

    @cached_property
    def variables(self) -> list[Expression]:
        """What the terms and smooths are made of."""
        return [variable for side in self._sides for variable in side.variables] + self.smoothed

    def in_smooth(self, name: str) -> bool:
        return any(name in variable.columns for variable in self.smoothed)

    @cached_property
    def offsets(self) -> list[Expression]:
        own = self.problem.spec.expressions(self.table.columns, "offset")
        computed = [one.tree for one in own if one.text not in self.table.columns]
        return [offset for side in self._sides for offset in side.offsets] + computed

    @cached_property
    def explanatory(self) -> tuple[str, ...]:
        """The columns of the terms. One that is only in an offset is an exposure."""
        names = dict.fromkeys(name for variable in self.variables for name in variable.columns)
        varied = self.table.columns.keys() - self._absorbed
        return tuple(name for name in names if name in varied)

    @cached_property
    def _absorbed(self) -> tuple[str, ...]:
        predictor = self.problem.find(LinearPredictor)
        return () if predictor is None else predictor.absorbed_columns

    @cached_property
    def _uses(self) -> dict[str, list[Expression]]:
        uses: dict[str, list[Expression]] = {name: [] for name in self.table.columns}
        for expression in (*self.variables, *self.offsets):
            for name in expression.columns:
                uses.setdefault(name, []).append(expression)
        return uses

    def uses(self, name: str) -> list[Expression]:
        """The variables and offsets that read a column."""
        return self._uses[name]

    def require(self, name: str, field: str) -> str:
        if name not in self.table.columns:
            raise unread_column(name, self.table.columns, field)
        if name in self._absorbed and field in ("term", "change"):
            detail = f"{quoted(name)} is absorbed. To compare its levels, fit it as a term instead."
            raise InputError("unsupported", detail, field)
        return name

    def levels(self, name: str) -> tuple[str, ...]:
        """Of a column that enters as a factor, the reference first; else none."""
        spec, column = self.problem.spec, self.table.column(name)
        bare = [use.bare for use in self.uses(name)]
        declared = (name in spec.levels or name in spec.contrasts) and any(
            use.kind == "column" for use in bare
        )
        converted = any(name in columns_as_factors(use, spec.levels) for use in bare)
        if not (isinstance(column, Categorical) or declared or converted):
            return ()
        levels = ordered_levels(column, name, spec.levels).levels
        # The formula may give them another order, as `relevel(g, "b")` does.
        codings = (
            part.design.factors[use.label].levels
            for use in self.uses(name)
            for part in self.problem.term_parts
            if use.label in part.design.factors and factor_source(use) == name
        )
        return next((own for own in codings if set(own) == set(levels)), levels)

    def two_values(self, name: str) -> tuple[float, ...]:
        """The values of a numeric column that has no more than two; else none."""
        found = _two_values(self.table, name)
        if found and self.problem.stand_in is not self.problem:
            return found if name in self._two_valued else ()
        return found

    @cached_property
    def _two_valued(self) -> set[str]:
        """Of a problem in parts, whose stand-in has each column's extremes but may miss a third."""
        numbers = (name for name, one in self.table.columns.items() if isinstance(one, Numeric))
        pairs = {name: own for name in numbers if (own := _two_values(self.table, name))}
        return set(pairs).difference(*self.problem.each(partial(_with_others, pairs)))

    def fixed(self, at: Mapping[str, Value]) -> dict[str, Value]:
        """A request's `at`, checked, with a factor's values as the names of its levels."""
        return {name: self.checked(self.require(name, "at"), value) for name, value in at.items()}

    def checked(self, name: str, value: Value) -> Value:
        levels, field = self.levels(name), f"at.{name}"
        if not levels:
            if isinstance(value, str | bool):
                detail = f"'at' needs a number for {quoted(name)}, not {quoted(str(value))}."
                raise InputError("invalid_field", detail, field)
            return value
        level = level_name(value)
        if level not in levels:
            detail = f"{quoted(name)} has no level {quoted(level)}. {suggestion(level, levels)}"
            raise InputError("new_level", detail, field)
        return level


def _two_values(table: Table, name: str) -> tuple[float, ...]:
    values = table.numbers(name)
    first = values[:100]
    if len(np.unique(first[~np.isnan(first)])) > 2:
        return ()
    values = values[~np.isnan(values)]
    low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    only = len(values) and ((values == low) | (values == high)).all()
    return tuple({low: 0, high: 0}) if only else ()


def _with_others(pairs: Mapping[str, tuple[float, ...]], part: Problem) -> list[str]:
    numbers = part.sample.table.numbers
    return [x for x, own in pairs.items() if ((numbers(x) > own[0]) & (numbers(x) < own[-1])).any()]


def input_table(problem: Problem, model: Model) -> Table:
    """The fitted rows, with only the columns that a prediction reads."""
    table = problem.sample.table
    return Table({name: table.column(name) for name in model.inputs}, table.n_rows, table.origin)


def with_values(table: Table, values: Mapping[str, Value]) -> Table:
    """Every row with these columns set to a number, or to a level given by its name."""
    for name, value in values.items():
        column = table.column(name)
        if isinstance(column, Numeric):
            table = table.with_column(name, Numeric(np.full(table.n_rows, float(value))))
        else:
            codes = np.full(table.n_rows, column.levels.index(str(value)), dtype=np.int32)
            table = table.with_column(name, replace(column, codes=codes))
    return table


def one_case(table: Table, values: Mapping[str, Value], copies: int = 1) -> Table:
    """Copies of the first row, with these values."""
    return with_values(table.take(np.zeros(copies, dtype=np.int64)), values)


def require_values(needed: Iterable[str], given: Mapping[str, Value], subject: str) -> None:
    if missing := [quoted(name, 40) for name in dict.fromkeys(needed) if name not in given]:
        detail = f"{subject} depends on the value of {listing(missing)}. Give each in 'at'."
        raise InputError("missing_field", detail, "at")


def undefined_at(error: InputError, subject: str, field: str = "at") -> InputError:
    """For a refusal about a made-up row, whose number would mean nothing to the caller."""
    if error.code not in ("not_finite", "new_level"):
        return error
    detail = (
        f"{subject} is undefined at these values: one is outside the range that the formula's "
        "functions allow. Check 'at', and 'change' if there is one."
    )
    return InputError(error.code, detail, field)
