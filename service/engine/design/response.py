"""The left-hand side of a formula."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.errors import InputError, RowError, listing, quoted
from service.engine.base.storable import Storable
from service.engine.design.checks import check_variable, variable_needs
from service.engine.design.evaluate import Evaluator
from service.engine.design.factors import Levels, listed_names, ordered_levels, recoded
from service.engine.design.functions import factor_source, states_order
from service.engine.design.learning import learn_calls
from service.engine.design.learnt import Learnt
from service.engine.design.syntax import FORMULA_FIELD, Expression, formula_error
from service.engine.frame.sample import Sample
from service.engine.frame.table import Categorical, Column, Needs, Table


@dataclass(frozen=True)
class Response(Storable, stored_as="Response"):
    expression: Expression
    bases: dict[str, Learnt] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.expression.label

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    @property
    def labels(self) -> tuple[str, ...]:
        """One for each argument of `cbind`, or else one."""
        return tuple(variable.label for variable in self.variables)

    @property
    def variables(self) -> tuple[Expression, ...]:
        return self.expression.operands if self._is_cbind else (self.expression,)

    @property
    def is_counts(self) -> bool:
        """Whether it has several columns, which count the observations of each class."""
        return len(self.variables) > 1

    @property
    def class_column(self) -> str:
        """Where a table with a row for each of those counts says which class the row counts."""
        return f"class of {self.label}"

    @property
    def _is_cbind(self) -> bool:
        return self.expression.function == "cbind"

    def needs(self, numeric: bool) -> Needs:
        return variable_needs(self.variables, FORMULA_FIELD, numeric=numeric or self._is_cbind)

    def learn(self, sample: Sample) -> "Response":
        """The response with what depends on the training rows fixed, as in `scale(y)`."""
        bases = learn_calls(self.variables, sample, FORMULA_FIELD)
        return replace(self, bases=bases) if bases else self

    def evaluate(self, table: Table) -> tuple[Column, ...]:
        """A column for each of `labels`."""
        return tuple(map(Evaluator(table, self.bases).column, self.variables))

    def numbers(self, table: Table) -> FloatArray:
        """A response that has to be one column of numbers; booleans count as 0 and 1."""
        if len(self.variables) > 1:
            detail = (
                f"The response {quoted(self.label)} has {len(self.variables)} columns, and this "
                "model takes one. cbind(events, non_events) is for the binomial family."
            )
            raise InputError("invalid_response", detail, FORMULA_FIELD)
        return Evaluator(table, self.bases).numbers(self.variables[0])

    def row_classes(self, table: Table) -> Column:
        """Each row's class."""
        return table.column(self.class_column) if self.is_counts else self.evaluate(table)[0]

    def has_listed_order(self, column: Column, levels: Levels) -> bool:
        """Whether the caller has said in what order the classes in `column` stand."""
        stated = isinstance(column, Categorical) and states_order(self.expression)
        return stated or self._levels_key(column, levels) in levels

    def as_classes(self, column: Column, levels: Levels) -> Categorical:
        """The response's values in `column` as a factor, in the order that `levels` gives."""
        return ordered_levels(column, self._levels_key(column, levels), levels)

    def _levels_key(self, column: Column, levels: Levels) -> str:
        """The levels of `g` say nothing about `g == "b"`, unless they list its values."""
        name = self.columns[0] if len(self.columns) == 1 else self.label
        if name not in levels or factor_source(self.variables[0], same_order=True) == name:
            return name
        found = column.categorical().compact().levels
        own_order = factor_source(self.variables[0]) == name or states_order(self.expression)
        listed = set(found) <= set(listed_names(levels[name], found))
        return name if listed and not own_order else self.label

    def class_codes(self, table: Table, classes: tuple[str, ...]) -> CodeArray:
        """The index of each row's class among those that a model was fitted on."""
        if self.is_counts and self.class_column not in table.columns:
            detail = (
                f"These rows cannot be scored against the counts {quoted(self.label)}. Fit the "
                "model to a row for each class, with its count in 'frequency_weights'."
            )
            raise InputError("unsupported", detail, "new_data")
        found = self.row_classes(table).categorical()
        codes = recoded(found, classes).codes
        if codes.min(initial=0) < 0:
            at = codes.argmin()
            detail = (
                f"The response {quoted(self.label)} has the class "
                f"{quoted(found.levels[found.codes[at]])} in row {{row}}, which the model was not "
                f"fitted on. Its classes are {listing(classes)}."
            )
            raise RowError("new_level", detail, table.row_number(at), "new_data")
        return codes


def read_response(expression: Expression, columns: Collection[str]) -> Response:
    while expression.kind == "group":
        expression = expression.operands[0]
    response = Response(expression)
    if not response.variables:
        raise formula_error("cbind() needs columns", expression.position)
    for variable in response.variables:
        check_variable(variable, columns)
    return response
