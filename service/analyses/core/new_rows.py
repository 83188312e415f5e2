"""Reading rows that a model was not fitted on, as its own rows were read."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from service.analyses.core.context import Context
from service.analyses.core.large import require_room
from service.data import Dataset
from service.engine.base.arrays import BoolArray
from service.engine.base.deadline import checkpoint
from service.engine.base.errors import InputError, Notice, RowError, listing, quoted
from service.engine.design.parser import parse_expression
from service.engine.design.syntax import Expression
from service.engine.frame.sample import WEIGHT_FIELDS, Sample, require_finite, select_sample
from service.engine.frame.table import Column, Needs, Numeric, Table
from service.engine.protocol.faults import Faults
from service.engine.protocol.model import Model


def check_new_columns(context: Context, data: Dataset) -> None:
    """Refuse new rows that lack a column, where the columns are known before the fit."""
    if context.saved is not None:
        names = context.saved.model.inputs
    else:
        names = tuple(name for part in context.problem.term_parts for name in part.design.columns)
    for name in names:
        data.require(name, "new_data")


def read_new(context: Context, data: Dataset, columns: Sequence[str]) -> Table:
    """These columns of new rows, read as in training."""
    needs = Needs(tuple(columns), fields=dict.fromkeys(columns, "new_data"))
    require_room(data, needs, context.limits)
    types = {name: context.types[name] for name in columns}
    return data.table(needs, types, context.date_orders)[0]


def new_table(context: Context, data: Dataset, model: Model | None = None) -> Table:
    """What a prediction reads of new rows. They may have missing values."""
    inputs = (model or context.model).inputs
    table = read_new(context, data, inputs)
    require_finite(table, inputs, "new_data")
    return table


def readable_table(context: Context, data: Dataset, model: Model, faults: Faults) -> Table:
    """`new_table`, where a cell that cannot be read is missing, and its row is among `faults`."""
    columns: dict[str, Column] = {}
    for name in model.inputs:
        own = data
        while name not in columns:
            checkpoint()
            try:
                columns |= read_new(context, own, [name]).columns
            except RowError as error:
                if error.rows is None or not len(error.rows):  # the whole column is in doubt
                    raise
                own = own.blanked(name, faults.add(error))
    return replace(read_new(context, data, ()), columns=columns)


def with_new_weights(
    context: Context, table: Table, data: Dataset, field: str = "weights"
) -> Table:
    """The new rows with the model's weights as a column, if `data` has what they need."""
    for weights in context.spec.expressions(context.types, field):
        if absent := [name for name in weights.columns if name not in data.names]:
            message = f"'new_data' has no column {quoted(absent[0])}, so each weight is taken as 1."
            context.note([Notice("unit_weights", message)])
            continue
        own = replace(weights, field="new_data").added_to(read_new(context, data, weights.columns))
        table = table.with_column(weights.text, own.column(weights.text))
    return table


def response_of(context: Context) -> Expression:
    return parse_expression(context.spec.formula, context.types, context.limits).operands[0]


def with_all_weights(context: Context, table: Table, data: Dataset) -> tuple[Table, str | None]:
    """The new rows with every kind of weight, 1 where absent, and the frequencies' column."""
    spec, response = context.spec, response_of(context)
    # The frequencies of a response of counts are no column of the data.
    is_counts = response.function == "cbind" and spec.frequency_weights == response.label
    frequency = None if is_counts else spec.frequency_weights
    names = (spec.weights, frequency, spec.sampling_weights)
    for field, name in zip(WEIGHT_FIELDS, names, strict=True):
        if name is not None:
            table = table.with_column(name, Numeric(np.ones(table.n_rows)))
            table = with_new_weights(context, table, data, field)
    return table, frequency


def observed_sample(
    context: Context,
    table: Table,
    frequency: str | None,
    find_incomplete: Callable[[Table], BoolArray | None] | None = None,
) -> Sample:
    """The complete rows among new ones that have a response, laid out as the fitted rows are."""
    try:
        sample = select_sample(
            table,
            tuple(table.columns),
            weights=context.spec.weights,
            frequency_weights=frequency,
            sampling_weights=context.spec.sampling_weights,
            find_incomplete=find_incomplete,
        )
        if context.model.classifier:
            sample = _by_class(context, sample)
    except InputError as error:
        raise InputError(error.code, f"In 'new_data': {error}", "new_data") from error
    context.note([Notice(one.code, f"In 'new_data', {one.message}") for one in sample.notices])
    return sample


def _by_class(context: Context, sample: Sample) -> Sample:
    """Where the response is counts, a row for each class of each row, as in the fit."""
    spec, limits, wide = context.model.spec, context.limits, sample.table
    if not spec.parse(wide.names, limits).response.is_counts:
        return sample
    cells = replace(spec, subset=None).select(wide, limits)[1]
    table = wide.take(np.searchsorted(wide.row_numbers, cells.table.row_numbers))
    table = replace(table, columns={**table.columns, **cells.table.columns})
    return replace(cells, table=table, dropped=sample.dropped)


def estimable_sample(context: Context, model: Model, sample: Sample) -> Sample:
    estimable = model.estimable(sample.table)
    if estimable is None:
        return sample
    message = (
        f"Rows {listing(sample.table.row_numbers[~estimable].tolist())} of 'new_data' are left "
        "out: their scores depend on an aliased coefficient."
    )
    if not estimable.any():
        raise InputError("no_rows", message, "new_data")
    context.note([Notice("not_estimable", message)])
    return sample.take(np.flatnonzero(estimable))
