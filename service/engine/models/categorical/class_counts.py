"""A response of counts, `cbind(a, b, c)`, as a row for each class of each row.

Counts y₁ … y_K with probabilities p have the log-likelihood Σ yₖ log pₖ, apart from a constant
(McCullagh and Nelder 1989, §5.4). That is also the log-likelihood of K rows, one of each class,
with the frequency weights yₖ. So the table is made long once, and every analysis sees the long
form: an observation is one counted individual, and a row of the sample is a cell that is not 0.

The long table has two more columns, each cell's class and its count. Refits prepare their model
again from some of its rows, so a specification reads both the wide table and the long one.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, RowError, quoted
from service.engine.base.limits import Limits
from service.engine.design import Formula, Response
from service.engine.design.evaluate import Evaluator
from service.engine.frame.sample import Sample
from service.engine.frame.table import Categorical, Column, Numeric, Table
from service.engine.protocol.model import ModelSpec

FIELD = "model.formula"

COUNT_ROUNDING = 1e-9
"""A count that is computed, as `n * share` is, may miss a whole number by this share of it."""

Spec = TypeVar("Spec", bound=ModelSpec)


def counting(spec: Spec, response: Response) -> Spec:
    """The specification whose `frequency_weights` name the long table's counts."""
    if not response.is_counts or spec.frequency_weights is not None:
        return spec
    return replace(spec, frequency_weights=response.label)


def as_sent(spec: Spec, response: Response) -> Spec:
    """The specification for the data itself, which lacks the column that `counting` names."""
    if response.is_counts and spec.frequency_weights == response.label:
        return replace(spec, frequency_weights=None)
    return spec


def select_cells(spec: ModelSpec, formula: Formula, table: Table, limits: Limits) -> Sample:
    """The cells to fit. They keep the numbers of their rows in the data as sent."""
    response = formula.response
    table = as_sent(spec, response).rows(table, limits)
    if spec.sampling_weights is not None:
        counting(spec, response).check_sampling_weights()
    columns = spec.needs(table.names, limits).columns
    counted = counting(spec, response).frequency_weights
    assert counted is not None
    if response.class_column not in table.columns:
        if counted in (*formula.columns, spec.weights, *spec.offset_columns(table)):
            detail = (
                f"With counts as the response, {quoted(counted)} cannot be 'frequency_weights' and "
                "have another use in the model. Send a copy of the column."
            )
            raise InputError("conflicting_fields", detail, "model.frequency_weights")
        repeats = None if counted == response.label else counted
        wide = replace(spec, frequency_weights=repeats).sample(table, columns, limits)
        table = _long_table(wide, response, counted, limits)
    sample = counting(spec, response).sample(
        table, (*columns, response.class_column, counted), limits
    )
    return replace(
        sample, dropped=np.unique(sample.dropped), offset=spec.offset_values(sample.table)
    )


def require_every_class(response: Response, found: tuple[str, ...]) -> None:
    """For the data as sent. A refit may lose a class, and so may new rows."""
    for name in _class_names(response):
        if name not in found:
            detail = (
                f"The count {quoted(name)} is 0 in every fitted row, so nothing can be estimated "
                f"for its class. Take it out of {quoted(response.label)}."
            )
            raise InputError("invalid_response", detail, FIELD)


def _long_table(wide: Sample, response: Response, counted: str, limits: Limits) -> Table:
    """It has the incomplete rows too, since knots and centres are learnt from them."""
    table, classes = wide.basis_table, _class_names(response)
    cells = table.n_rows * len(classes)
    limits.require_memory(8.0 * cells * 3, "The response's counts")
    counts = read_class_counts(table, response)
    if wide.basis_frequency is not None:
        counts *= table.numbers(counted)[:, None]
    if not counts.any():
        detail = f"No rows are left: {quoted(response.label)} is 0 in every row."
        raise InputError("no_rows", detail, FIELD)
    rows, codes = np.nonzero(counts)
    limits.require_memory(8.0 * len(rows) * (len(table.columns) + 4), "The response's counts")
    long = table.take(rows)
    added: dict[str, Column] = {
        response.class_column: Categorical(codes.astype(np.int32), classes),
        counted: Numeric(counts[rows, codes]),
    }
    # The header stays, so that a formula's `.` does not take in the new columns.
    return replace(long, columns={**long.columns, **added})


def _class_names(response: Response) -> tuple[str, ...]:
    """As R names the columns of `cbind(low = a, high)`; an expression is named by its text."""
    names = tuple(
        tag or (variable.text if variable.kind == "column" else variable.label)
        for tag, variable in zip(response.expression.tags, response.variables, strict=True)
    )
    for at, name in enumerate(names):
        if name in names[:at]:
            detail = f"The response {quoted(response.label)} has the class {quoted(name)} twice."
            raise InputError("invalid_response", detail, FIELD)
    return names


def read_class_counts(table: Table, response: Response) -> FloatArray:
    """A column for each class; NaN throughout a row that misses a count."""
    counts = np.full((table.n_rows, len(response.variables)), np.nan)
    incomplete = table.incomplete(response.columns)
    rows = np.arange(table.n_rows) if incomplete is None else np.flatnonzero(~incomplete)
    evaluator = Evaluator(table.take(rows), {})
    for at, variable in enumerate(response.variables):
        values = evaluator.numbers(variable)
        whole = np.rint(values)
        near = np.abs(values - whole) <= COUNT_ROUNDING * np.maximum(whole, 1)
        if (bad := ~near | (whole < 0)).any():
            detail = (
                f"The count {quoted(variable.label)} is {values[bad.argmax()]:g} in row {{row}}, "
                "but must be a whole number, 0 or more. For shares, send a row for each class, "
                "with its share in 'weights'."
            )
            raise RowError("invalid_response", detail, table.row_number(rows[bad.argmax()]), FIELD)
        counts[rows, at] = whole
    return counts
