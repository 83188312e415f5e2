"""Learning across parts what a model's calls depend on: knots, centres, orders of levels.

Each part is then told the answers (`Table.taught`), and treats its rows as the whole would. It
takes one pass for each depth of nested calls, and none for a model without such calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.base.limits import Limits
from service.engine.design.bases import basis_options
from service.engine.design.evaluate import Evaluator
from service.engine.design.functions import (
    LEARNT_FUNCTIONS,
    NUMBER_FUNCTIONS,
    STATISTICS,
    arguments,
    row_operands,
)
from service.engine.design.learning import Learner
from service.engine.design.learnt import Learnt
from service.engine.design.splines import spline_shape
from service.engine.design.syntax import FACTOR_FUNCTIONS, FORMULA_FIELD, ORDERINGS, Expression
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.protocol.model import ModelSpec
from service.engine.streaming.parts import Parts
from service.engine.streaming.summaries import Summary
from service.engine.streaming.tables import (
    first_rows,
    require_few_levels,
    rows_among,
    stacked,
)

_OF_MOMENTS = frozenset({"scale", "mean", "sum", "sd", "var"})
_OF_NUMBERS = LEARNT_FUNCTIONS | STATISTICS | {"cut"}


@dataclass(frozen=True)
class Selector:
    """Chooses a part's rows as the model would choose them among all."""

    spec: ModelSpec
    limits: Limits
    taught: dict[str, dict[str, Learnt | None]]

    def evaluator(self, table: Table, field: str = FORMULA_FIELD) -> Evaluator:
        known = self.taught.get(field, {}).items()
        return Evaluator(table, {label: one for label, one in known if one is not None}, field)

    def sample(self, table: Table) -> Sample | None:
        """None if no row of this part is fitted."""
        try:
            sample = self.spec.select(replace(table, taught=self.taught), self.limits)[1]
        except InputError as error:
            if error.code != "no_rows":
                raise
            return None
        absent = self._without_trials(sample.table)
        if absent is None or not absent.any():
            return sample
        return None if absent.all() else sample.without(absent)

    def rows(self, table: Table) -> Table:
        """Those of `subset`, with the weights as columns."""
        try:
            return self.spec.rows(replace(table, taught=self.taught), self.limits)
        except InputError as error:
            if error.code != "no_rows":
                raise
            return table.take(np.empty(0, np.int64))

    def seen_by(self, table: Table, field: str) -> Table:
        """The rows that the calls in this field of the model learn from."""
        if field == "model.subset":
            return table
        spec = self.spec
        if field != FORMULA_FIELD:
            spec = replace(spec, weights=None, frequency_weights=None)
        table = replace(self, spec=spec).rows(table)
        if not table.n_rows:
            return table
        absent = np.zeros(table.n_rows, dtype=bool)
        for name in filter(None, (spec.weights, spec.frequency_weights)):
            absent |= table.numbers(name) == 0
        if field == FORMULA_FIELD and (empty := self._without_trials(table)) is not None:
            gaps = table.incomplete(spec.needs(table.names, self.limits).columns)
            absent |= empty if gaps is None else empty & ~gaps
        return table.take(np.flatnonzero(~absent)) if absent.any() else table

    def _without_trials(self, table: Table) -> BoolArray | None:
        response, evaluator = (
            self.spec.parse(table.names, self.limits).response,
            self.evaluator(table),
        )
        if not response.is_counts or self.spec.numeric_response:
            return None
        if any(_untaught(one, evaluator, self) for one in response.variables):
            return None
        return np.asarray(
            np.all([evaluator.unchecked(one) == 0 for one in response.variables], axis=0)
        )


def teach(spec: ModelSpec, parts: Parts, limits: Limits) -> tuple[Selector, tuple[Notice, ...]]:
    """The selector that knows what every call learns, and a warning if that is approximate."""
    selector, errors = Selector(spec, limits, {}), dict[str, float]()
    first = parts.empty
    named = spec.expressions(first.names, "subset", "weights", "frequency_weights", limits=limits)
    fields: dict[str, Sequence[Expression]] = {one.field: [one.tree] for one in named}
    fields[FORMULA_FIELD] = spec.variables(first.names, limits)
    for field, expressions in fields.items():
        while calls := _ready(expressions, selector.evaluator(first, field), selector):
            learner = _gather(parts, selector, field, calls)
            known = selector.taught.get(field, {}) | {c.label: learner.learn(c) for c in calls}
            selector = replace(selector, taught=selector.taught | {field: known})
            errors |= {call.label: learner.rank_error(call) for call in calls}
    return selector, _approximations({label: share for label, share in errors.items() if share})


def _learns(node: Expression, evaluator: Evaluator, selector: Selector) -> bool:
    name = node.function
    if name in _OF_NUMBERS or name in ("relevel", "interaction"):
        return True
    if name in FACTOR_FUNCTIONS:
        return "labels" in arguments(node)
    if name in NUMBER_FUNCTIONS and set(node.columns) & set(selector.spec.levels):
        return True
    ranks = name in NUMBER_FUNCTIONS or node.operator in ORDERINGS
    return ranks and any(evaluator.type_of(one) == "category" for one in row_operands(node))


def _untaught(expression: Expression, evaluator: Evaluator, selector: Selector) -> list[Expression]:
    known = selector.taught.get(evaluator.field, {})
    nodes = (node for node in expression.walk() if node.operands and node.label not in known)
    return [node for node in nodes if _learns(node, evaluator, selector)]


def _ready(
    expressions: Sequence[Expression], evaluator: Evaluator, selector: Selector
) -> list[Expression]:
    """The calls that have yet to learn, and hold no other such call."""
    untaught = partial(_untaught, evaluator=evaluator, selector=selector)
    calls = {call.label: call for one in expressions for call in untaught(one)}
    return [call for call in calls.values() if not any(map(untaught, call.operands))]


Summaries = dict[tuple[str, str], Summary]
"""By the labels of the call and of its operand."""


def _gather(parts: Parts, selector: Selector, field: str, calls: list[Expression]) -> "_Summarised":
    summaries: Summaries = {}
    rows: list[Table] = []
    for own, levelled in parts.each(partial(_summarise, selector, field, calls)):
        for key, summary in own.items():
            summaries[key] = summaries[key] + summary if key in summaries else summary
        rows = [_level_rows(selector.evaluator(stacked([*rows, levelled]), field), calls)]
    table = rows[0]
    sample = Sample.to_learn_from(table, None, selector.spec.levels)
    return _Summarised(sample, selector.evaluator(table, field), summaries)


def _summarise(
    selector: Selector, field: str, calls: list[Expression], table: Table
) -> tuple[Summaries, Table]:
    table = selector.seen_by(table, field)
    evaluator, summaries = selector.evaluator(table, field), {}
    name = selector.spec.frequency_weights if field == FORMULA_FIELD and table.n_rows else None
    counts = None if name is None else table.numbers(name)
    for call in (call for call in calls if call.function in _OF_NUMBERS):
        degree = 1 if call.function in _OF_MOMENTS else None
        if call.function in ("poly", "polym"):
            degree = basis_options(call, evaluator.bases).count("degree", 1)
            selector.limits.require_memory(16.0 * table.n_rows * degree, quoted(call.label))
        for operand in row_operands(call):
            x = evaluator.unchecked(operand)
            usable = np.isfinite(x) if counts is None else np.isfinite(x) & (counts > 0)
            if usable.any():
                times = None if counts is None else counts[usable]
                summaries[call.label, operand.label] = Summary.of(x[usable], times, degree)
    return summaries, _level_rows(evaluator, calls)


def _level_rows(evaluator: Evaluator, calls: list[Expression]) -> Table:
    """A row for each level of the operands whose order matters, with only their columns."""
    calls = [call for call in calls if call.function not in _OF_NUMBERS]
    table, rows = evaluator.table, []
    for operand in (one for call in calls for one in row_operands(call) if one.columns):
        factor = evaluator.categories(operand)
        require_few_levels(operand.label, len(factor.levels))
        rows.append(first_rows(factor))
    columns = {name: table.column(name) for call in calls for name in call.columns}
    return rows_among(replace(table, columns=columns), rows)


class _Summarised(Learner):
    def __init__(self, sample: Sample, evaluator: Evaluator, summaries: Summaries) -> None:
        super().__init__(sample, evaluator)
        self.summaries = summaries

    def values(
        self, call: Expression, argument: Expression
    ) -> tuple[FloatArray, FloatArray | None]:
        if (summary := self.summaries.get((call.label, argument.label))) is None:
            detail = f"{quoted(argument.label)} is missing or undefined in every row."
            raise InputError("no_rows", detail, self.evaluator.field)
        return summary.values, summary.counts

    def rank_error(self, call: Expression) -> float:
        """Of the quantiles that the call has taken, as a share of the rows."""
        if call.function in ("ns", "bs"):
            shape = spline_shape(basis_options(call, self.evaluator.bases))
            if shape.knots is not None or not shape.n_knots:
                return 0.0
        elif call.function not in ("median", "quantile"):
            return 0.0
        summary = self.summaries[call.label, row_operands(call)[0].label]
        return summary.rank_error / float(summary.counts.sum())


def _approximations(errors: dict[str, float]) -> tuple[Notice, ...]:
    if not errors:
        return ()
    message = (
        f"The data is read in parts, so the quantiles in {listing([*errors])} are approximate: at "
        f"most {100 * max(errors.values()):.2g}% of the rows lie between each and the exact one. "
        "The fit is exact for the values used. To choose them yourself, write them as numbers."
    )
    return (Notice("approximate_quantiles", message, tuple(errors)),)
