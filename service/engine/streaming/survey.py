"""The first pass: which rows are fitted, and a digest that stands for them in memory.

The digest is an even sample, and a witness to each fact that a sample could miss: a row for each
level, those with the least and the greatest value of each number, and one whose count is not whole.
So the design, the input ranges and the refusals that come from it are those of all the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError, Notice
from service.engine.design.functions import WIDE_FUNCTIONS
from service.engine.design.syntax import FORMULA_FIELD
from service.engine.frame.sample import Sample, dropped_notices
from service.engine.frame.table import Numeric, Table
from service.engine.numerics.weights import is_whole
from service.engine.streaming.parts import Parts
from service.engine.streaming.tables import (
    first_rows,
    require_few_levels,
    rows_among,
    scattered,
    stacked,
    stacked_among,
)
from service.engine.streaming.teaching import Selector

LISTED_DROPS = 100_000
"""The list of the rows that are left out would grow with the data, so it ends here."""
_HELD_WITNESSES = 1000
"""Beyond so many rows, the parts' witnesses are reduced to those of them all."""

Extra = Callable[[Sample], Any] | None


@dataclass(frozen=True, eq=False)
class Survey:
    digest: Table
    n_rows: int
    """Of the fitted rows."""
    n_obs: float
    dropped: IntArray
    notices: tuple[Notice, ...]
    extra: Any = None
    """The sum of what else the pass was asked for; None if some part gave None."""


class _Seen(NamedTuple):
    dropped: IntArray
    n_dropped: int
    formula_drops: bool
    n_rows: int
    n_obs: float
    witnesses: Table | None = None
    drawn: Table | None = None
    extra: Any = None


def survey(selector: Selector, parts: Parts, sample_rows: int, extra: Extra = None) -> Survey:
    extras: Any = None
    witnesses, drawn = list[Table](), list[Table]()
    dropped, n_dropped, formula_drops, n_rows, n_obs = np.empty(0, np.int64), 0, False, 0, 0.0
    for seen in parts.each(partial(_look, selector, sample_rows / parts.n_rows, extra)):
        dropped = np.append(dropped, seen.dropped[: LISTED_DROPS - len(dropped)])
        n_dropped, formula_drops = n_dropped + seen.n_dropped, formula_drops or seen.formula_drops
        n_rows, n_obs = n_rows + seen.n_rows, n_obs + seen.n_obs
        if seen.witnesses is not None and seen.drawn is not None:
            witnesses.append(seen.witnesses)
            if sum(one.n_rows for one in witnesses) > _HELD_WITNESSES:
                witnesses = [_among_witnesses(selector, witnesses)]
            lacking = extras is None or seen.extra is None
            extras = seen.extra if not drawn else None if lacking else extras + seen.extra
            drawn.append(seen.drawn)
    if not n_rows:
        detail = (
            f"No rows are left: of the {parts.n_rows:,}, {n_dropped:,} have a missing value, and "
            "the others are outside 'subset' or have no weight."
        )
        raise InputError("no_rows", detail, "data")
    notices = dropped_notices(dropped, formula_drops, n_dropped)
    digest = stacked_among(_among_witnesses(selector, witnesses), drawn)
    return Survey(digest, n_rows, n_obs, dropped, notices, extras)


def _among_witnesses(selector: Selector, tables: list[Table]) -> Table:
    sample = selector.sample(stacked(tables))
    assert sample is not None
    return _witnesses(selector, sample)


def _look(selector: Selector, share: float, extra: Extra, table: Table) -> _Seen:
    sample = selector.sample(table)
    if sample is None:
        dropped = selector.seen_by(table, FORMULA_FIELD).row_numbers
        return _Seen(dropped[:LISTED_DROPS], len(dropped), False, 0, 0.0)
    rows = sample.table
    return _Seen(
        sample.dropped[:LISTED_DROPS],
        len(sample.dropped),
        sample.formula_drops,
        sample.n_rows,
        sample.n_obs,
        _witnesses(selector, sample),
        rows if share >= 1 else rows.take(scattered(rows.row_numbers, share)),
        None if extra is None else extra(sample),
    )


def _witnesses(selector: Selector, sample: Sample) -> Table:
    spec, table, rows = selector.spec, sample.table, []
    evaluator = selector.evaluator(table)
    for name, column in table.columns.items():
        if isinstance(column, Numeric):
            rows.append(_extremes(column.values))
        if not isinstance(column, Numeric) or name in spec.levels or name in spec.contrasts:
            factor = column.categorical()
            require_few_levels(name, len(factor.levels))
            rows.append(first_rows(factor))
    for variable in spec.variables(table.names, selector.limits):
        node = variable.bare
        computed = node.kind != "column" and node.function not in WIDE_FUNCTIONS
        if computed and evaluator.type_of(node) != "number":
            rows.append(first_rows(evaluator.factor(variable)))
            require_few_levels(variable.label, len(rows[-1]))
    for counts in _counts(selector, sample):
        rows.append(_extremes(counts))
        if not is_whole(counts):
            rows.append(np.array([np.abs(counts - np.rint(counts)).argmax()]))
    return rows_among(table, rows)


def _extremes(values: FloatArray) -> IntArray:
    low, high = values.argmin(), values.argmax()
    if not np.isnan(values[low]):
        return np.array([low, high])
    gaps = np.isnan(values)  # which the formula fills
    return np.array(
        [np.where(gaps, np.inf, values).argmin(), np.where(gaps, -np.inf, values).argmax()]
    )


def _counts(selector: Selector, sample: Sample) -> Iterator[FloatArray]:
    """What a family may take for numbers of events or of trials."""
    evaluator = selector.evaluator(sample.table)
    variables = selector.spec.parse(sample.table.names, selector.limits).response.variables
    own = [evaluator.numbers(one) for one in variables if evaluator.type_of(one) == "number"]
    if len(own) > 1:
        own += [own[0] + own[1], own[0] / (own[0] + own[1])]
    yield from own
    if sample.weights is not None:
        yield sample.weights
        yield from (counts * sample.weights for counts in own)
