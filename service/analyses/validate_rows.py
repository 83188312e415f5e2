"""The new rows that `validate` looks at, and those of them that it can score."""

from dataclasses import dataclass, replace

import numpy as np

from service.analyses.core.context import Context
from service.analyses.core.new_rows import (
    estimable_sample,
    new_table,
    observed_sample,
    read_new,
    response_of,
    with_all_weights,
)
from service.data import Dataset
from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.protocol.capability import Lack
from service.engine.protocol.faults import Faults
from service.engine.protocol.prediction import LinkedEvent
from service.engine.protocol.ranges import extrapolation_notices
from service.engine.resampling.baseline import row_copies, score
from service.engine.resampling.metrics import Scored


@dataclass(frozen=True, eq=False)
class NewRows:
    table: Table
    """Those of the model's `subset`."""
    frequency: str | None
    has_response: bool
    data: Dataset

    @classmethod
    def of(cls, context: Context, data: Dataset) -> "NewRows":
        table, frequency = with_all_weights(context, new_table(context, data), data)
        response = response_of(context).columns
        if present := all(name in data.names for name in response):
            columns = {**table.columns, **read_new(context, data, response).columns}
            table = Table(columns, table.n_rows, table.origin)
        table = _subset(context, table, data)
        unknown = table.incomplete(response) if present else None
        rows = cls(table, frequency, present and (unknown is None or not unknown.all()), data)
        if rows.copies is not None and not rows.copies.any():
            raise InputError("no_rows", "Every row of 'new_data' has the frequency 0.", "new_data")
        context.note(extrapolation_notices(context.model, table))
        return rows

    @cached_property
    def copies(self) -> FloatArray | None:
        return row_copies(self.table, self.frequency)

    def scored(self, context: Context) -> Scored | None:
        if not self.has_response:
            return None
        if (sample := _scorable(context, self.table, self.frequency, self.data)) is None:
            return None
        try:
            scored = score(context.model, sample)
        except InputError as error:
            raise InputError(error.code, f"In 'new_data': {error}", "new_data") from error
        if sample.sampled:
            context.ignores_clusters(
                "while the metrics are weighted, limits and tests take rows as a simple random "
                "sample."
            )
        return scored


def _subset(context: Context, table: Table, data: Dataset) -> Table:
    for subset in context.spec.expressions(context.types, "subset"):
        if absent := [name for name in subset.columns if name not in data.names]:
            message = f"'new_data' has no column {quoted(absent[0])}, so 'subset' was not applied."
            context.note([Notice("subset_ignored", message)])
            continue
        own = read_new(context, data, subset.columns)
        kept = replace(subset, field="new_data").rows_of(own, context.spec.levels)
        table = table.take(kept.row_numbers - data.first_row)
    return table


def _scorable(
    context: Context, table: Table, frequency: str | None, data: Dataset
) -> Sample | None:
    """The rows that have a response and a prediction; None if a fault leaves none."""
    model, faults = context.model, Faults(data.n_rows, data.first_row)

    def predictable(rows: Table) -> bool:
        gaps = model.incomplete(rows)
        rows = rows if gaps is None else rows.take(np.flatnonzero(~gaps))
        return bool(rows.n_rows and len(model.expected(rows)))

    def incomplete(rows: Table) -> BoolArray | None:
        others = {*response_of(context).columns, context.spec.weights, frequency}
        others.add(context.spec.sampling_weights)
        gaps = [model.incomplete(rows), rows.incomplete(filter(None, others))]
        found = [one for one in gaps if one is not None]
        return np.logical_or.reduce(found) if found else None

    table, some = faults.sift(table, predictable)
    context.note(faults.notices("They count in the drift, and not in the metrics."))
    if not some:
        return None
    sample = observed_sample(context, table, frequency, incomplete)
    event = LinkedEvent.of(model)
    if (
        not isinstance(event, Lack)
        and event.rows(sample.table.take(np.arange(1))).case_control_offset
    ):
        message = (
            "The model was fitted to a case-control sample, and the new rows are taken to be "
            "sampled in the same way. If they are the population's, only the AUC and the "
            "drift hold."
        )
        context.note([Notice("case_control", message)])
    return estimable_sample(context, model, sample)
