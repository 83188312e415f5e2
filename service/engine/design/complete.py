"""The rows in which a formula has all its values: those to fit, and those that can be predicted."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from service.engine.base.arrays import BoolArray
from service.engine.base.storable import Storable
from service.engine.design.design import Design
from service.engine.design.factors import Levels
from service.engine.design.learning import learn_calls
from service.engine.design.missing import Reader, has_own_gaps, incomplete_rows
from service.engine.design.smooths import Smooth
from service.engine.design.syntax import FORMULA_FIELD, Expression
from service.engine.frame.sample import Sample, select_sample
from service.engine.frame.table import Table


def formula_sample(
    table: Table,
    columns: Sequence[str],
    variables: Sequence[Expression],
    *,
    required: Iterable[str] = (),
    levels: Levels | None = None,
    weights: str | None = None,
    frequency_weights: str | None = None,
    sampling_weights: str | None = None,
) -> Sample:
    """`select_sample`, but a row is missing where one of `variables` or `required` is."""
    special = list(filter(has_own_gaps, variables))
    named = [*required, *filter(None, (weights, frequency_weights, sampling_weights))]

    def incomplete(rows: Table) -> BoolArray | None:
        counts = None if frequency_weights is None else rows.numbers(frequency_weights)
        sample = Sample.to_learn_from(rows, counts, levels or {})
        learnt = learn_calls(special, sample, FORMULA_FIELD, wide=False)
        return incomplete_rows(rows, columns, [(variables, learnt)], named)

    sample = select_sample(
        table,
        columns,
        weights=weights,
        frequency_weights=frequency_weights,
        sampling_weights=sampling_weights,
        find_incomplete=incomplete if special else None,
    )
    if special and len(sample.dropped):
        gaps = sample.basis_table.incomplete(columns)
        excused = () if gaps is None else sample.basis_table.row_numbers[gaps]
        sample = replace(sample, formula_drops=not np.isin(sample.dropped, excused).all())
    return replace(sample, levels=levels) if levels else sample


def readers_in(held: object) -> Iterator[Reader]:
    """The variables of each design and smooth that a fitted model holds, wherever it keeps them."""
    if isinstance(held, Design):
        yield (*held.terms.variables, *held.terms.offsets), held.bases
    elif isinstance(held, Smooth):
        yield held.inputs, held.bases
    elif isinstance(held, Storable):
        for one in fields(held):  # type: ignore[arg-type]
            yield from readers_in(getattr(held, one.name))
    elif isinstance(held, tuple) and held and isinstance(held[0], Storable):
        for item in held:
            yield from readers_in(item)
