"""Choosing a few rows of each part, and putting them into one table."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import IntArray
from service.engine.base.errors import InputError, quoted
from service.engine.base.threads import map_threads
from service.engine.frame.sample import LONG_ROWS
from service.engine.frame.table import Categorical, Column, Numeric, Table

MOST_LEVELS = 100_000
"""A column with more identifies rows, and its levels would grow with them."""
_FIRST_ROWS = 4096
"""These nearly always hold every level, and spare a search of the rest."""


def require_few_levels(name: str, count: int, most: int = MOST_LEVELS) -> None:
    if count > most:
        detail = (
            f"{quoted(name)} has at least {count:,} levels, and the limit is {most:,}. If it "
            "identifies rows, take it out of the model; otherwise merge rare levels."
        )
        raise InputError("too_many_columns", detail, "model.formula")


def stacked(tables: Sequence[Table]) -> Table:
    """The rows of all, each once, in the order of their numbers."""
    whole = _end_to_end(tables)
    return whole.take(np.unique(whole.row_numbers, return_index=True)[1])


def stacked_among(few: Table, runs: Sequence[Table]) -> Table:
    """`stacked`, for a few rows and long `runs` that are in order. Most rows are copied once."""
    runs, numbers = [one for one in runs if one.n_rows] or [few], few.row_numbers
    places = np.searchsorted([one.row_number(0) for one in runs[1:]], numbers, "right")
    for at in np.unique(places).tolist():
        own, held = np.flatnonzero(places == at), runs[at].row_numbers
        nearest = held.take(np.searchsorted(held, numbers[own]), mode="clip")
        if (nearest != numbers[own]).any():
            runs[at] = stacked([runs[at], few.take(own)])
    return _end_to_end(runs)


def _end_to_end(tables: Sequence[Table]) -> Table:
    numbers = np.concatenate([table.row_numbers for table in tables])
    if len(tables) == 1:
        return replace(tables[0], origin=numbers)
    names, each = list(tables[0].columns), map_threads if len(numbers) >= LONG_ROWS else map
    joined = each(lambda name: _joined([one.columns[name] for one in tables]), names)
    columns = dict(zip(names, joined, strict=True))
    return replace(tables[0], columns=columns, n_rows=len(numbers), origin=numbers)


def _joined(columns: Sequence[Column]) -> Column:
    first = columns[0]
    if isinstance(first, Numeric):
        values = [one.values for one in columns if isinstance(one, Numeric)]
        return replace(first, values=np.concatenate(values))
    return replace(first, codes=np.concatenate([one.categorical().codes for one in columns]))


def run(table: Table, span: slice) -> Table:
    """Consecutive rows, which are not copied."""
    columns: dict[str, Column] = {
        name: replace(x, values=x.values[span])
        if isinstance(x, Numeric)
        else replace(x, codes=x.codes[span])
        for name, x in table.columns.items()
    }
    numbers = table.row_numbers[span]
    return replace(table, columns=columns, n_rows=len(numbers), origin=numbers)


def first_rows(factor: Categorical) -> IntArray:
    """Where each level first occurs."""
    codes, rows = np.unique(factor.codes[:_FIRST_ROWS], return_index=True)
    if (codes >= 0).sum() == len(factor.levels):
        return rows
    size = len(factor.codes)
    first = np.full(len(factor.levels) + 1, size)
    np.minimum.at(first, factor.codes, np.arange(size))
    return first[first < size]


def rows_among(table: Table, positions: Iterable[IntArray]) -> Table:
    return table.take(np.unique(np.concatenate([np.empty(0, np.int64), *positions])))


def scattered(numbers: IntArray, share: float) -> IntArray:
    """The positions of about this share, below 1, of the row numbers, whichever part they are in.

    Steps of the golden ratio spread evenly, and follow no period that the rows may have.
    """
    turned = numbers.astype(np.uint32) * np.uint32(0x9E3779B9)
    return np.flatnonzero(turned < np.uint32(share * 2**32))
