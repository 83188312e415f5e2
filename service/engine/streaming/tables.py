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
    numbers, rows = np.unique(
        np.concatenate([table.row_numbers for table in tables]), return_index=True
    )
    names, each = list(tables[0].columns), map_threads if len(rows) >= LONG_ROWS else map
    joined = each(lambda name: _joined([one.columns[name] for one in tables]).take(rows), names)
    columns = dict(zip(names, joined, strict=True))
    return replace(tables[0], columns=columns, n_rows=len(rows), origin=numbers)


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
    """The positions of about this share of the row numbers, whichever part they are in.

    Steps of the golden ratio spread evenly, and follow no period that the rows may have.
    """
    if share >= 1:
        return np.arange(len(numbers))
    turned = numbers.astype(np.uint32) * np.uint32(0x9E3779B9)
    return np.flatnonzero(turned < np.uint32(share * 2**32))
