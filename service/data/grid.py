"""The rows below a header, of which the ends are read at once and the rest only if needed."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from service.data.aggregates import statistics_named
from service.data.cells import Row, is_number, spell_numbers
from service.data.dressed import bare_number, is_gap
from service.data.options import FileOptions
from service.data.spill import KeptColumn, Spill
from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.frame.table import Numeric

EDGE = 40
"""So many rows at each end show what the columns hold, and whether the rest needs a look."""
_SUMMED_ROWS = 2**16
_NEAR_SUM, _NEAR_SUM_SHARE = 1.0, 1e-8
"""Wider than what `coincidence` allows a sum that was not rounded: half a unit, and 1e-9 of it."""


@dataclass(frozen=True)
class Grid:
    """The rows below the header, without the blank ones."""

    n_rows: int
    width: int
    rows: Callable[[int, int], list[Row]]
    """The trimmed cells of the rows from one place up to another."""
    numbers: Callable[[int, int, int], FloatArray | KeptColumn]
    """A column's numbers from one row up to another, with NaN for any other cell."""
    spill: Spill | None = None
    """Where whole columns of numbers are kept, if not in memory."""


def numbers_of(cells: Sequence[str], options: FileOptions) -> FloatArray:
    """What each cell spells, whatever else the column holds."""
    values = spell_numbers(cells, options.decimal_mark).values
    if all(is_gap(cells[at]) for at in np.flatnonzero(np.isnan(values)).tolist()):
        return values
    return spell_numbers(list(map(bare_number, cells)), options.decimal_mark).values


class Ends:
    """What the first and last rows show of a grid."""

    def __init__(self, grid: Grid, n_rows: int, options: FileOptions) -> None:
        self.grid, self.n = grid, n_rows
        self.found: set[int] = set()
        """The rows known not to be data."""
        self.first, self.last = min(EDGE, n_rows), max(n_rows - EDGE, min(EDGE, n_rows))
        self.rows = dict(enumerate(grid.rows(0, self.first)))
        self.rows |= dict(enumerate(grid.rows(self.last, n_rows), self.last))
        self.seen = list(self.rows)
        self.columns: list[int] = []
        self.word_columns: list[int] = []
        sample = []
        for at, cells in enumerate(zip(*self.rows.values(), strict=True)):
            values = numbers_of(cells, options)
            words = [cell for cell, x in zip(cells, values, strict=True) if x != x]
            if np.isfinite(values).sum() > sum(not is_gap(cell) for cell in words):
                self.columns.append(at)
                sample.append(values)
            elif any(words):
                self.word_columns.append(at)
        self.sample = np.array(sample).reshape(len(sample), len(self.seen))

    @cached_property
    def _values(self) -> Sequence[FloatArray | KeptColumn]:
        if self.first == self.last:
            return list(self.sample)
        columns: list[FloatArray | KeptColumn] = []
        for at, ends in zip(self.columns, self.sample, strict=True):
            # The ends are read apart: a label there would keep a column from the quick reader.
            middle, spill = self.grid.numbers(at, self.first, self.last), self.grid.spill
            top, bottom = ends[: self.first], ends[self.first :]
            if spill and isinstance(middle, KeptColumn):
                pieces = [spill.add(top), *middle.pieces, spill.add(bottom)]
                columns.append(KeptColumn(pieces, numbers=True))
                continue
            values = np.hstack([top, middle[:], bottom])
            columns.append(spill.keep(Numeric(values), len(values)) if spill else values)
        return columns

    def numbers(self, at: int) -> FloatArray:
        return np.array([run[0] for run in self.runs(slice(at, at + 1))])

    def runs(self, rows: slice) -> Iterator[FloatArray]:
        """These rows of each column of numbers."""
        return (column[rows] for column in self._values)

    def words(self, at: int) -> list[str]:
        return [cell for cell in self.rows[at] if not is_gap(cell) and not is_number(cell)]

    def label(self, at: int) -> str:
        """The first of a row's first words that names a statistic."""
        return next(filter(statistics_named, self.words(at)[:3]), "")

    def others(self, without: Sequence[int]) -> Iterator[FloatArray]:
        left_out = [*without, *self.found]
        return (np.delete(column, left_out) for column in self.runs(slice(None)))

    def may_be_sum(self, at: int) -> bool:
        """Whether a row is near the sum of the others in some column. No column is held whole."""
        total, size = np.zeros((2, len(self.columns)))
        with np.errstate(all="ignore"):
            for start in checked(range(0, self.n, _SUMMED_ROWS)):
                rows = range(start, start + _SUMMED_ROWS)
                aside = [row - start for row in (at, *self.found) if row in rows]
                for column, run in enumerate(self.runs(slice(start, rows.stop))):
                    run = np.where(np.isfinite(run), run, 0)
                    run[aside] = 0
                    total[column] += run.sum()
                    size[column] += np.abs(run).sum()
            row = self.numbers(at)
            far = np.abs(row - total) > _NEAR_SUM + _NEAR_SUM_SHARE * size
        return bool((np.isfinite(row) & ~far).any())

    def beside(self, at: int, aside: Collection[int]) -> tuple[FloatArray, FloatArray]:
        """A row's numbers, and those of the other rows at the ends with 0 for a gap."""
        kept = [other not in aside and other not in self.found for other in self.seen]
        others = np.nan_to_num(self.sample[:, kept], posinf=0, neginf=0)
        return self.sample[:, self.seen.index(at)], others

    def recurs(self, at: int) -> bool:
        """Whether a row's first word is a category, which other rows have too."""
        words = self.words(at)
        return bool(words) and sum(words[0] in row for row in self.rows.values()) > 1

    def lacks_label(self, at: int) -> bool:
        """Whether a row has no words, and no cell in a column that names all the other rows."""
        inner = [self.rows[other] for other in self.seen[1:-3] if other not in self.found]
        naming = self.word_columns or [0]
        return (
            bool(inner)
            and not self.words(at)
            and any(
                not self.rows[at][column] and all(row[column] for row in inner) for column in naming
            )
        )

    def stands_out(self, at: int) -> bool:
        """Whether a row is the largest of those at the ends in some column, by as much as a sum."""
        row, others = self.beside(at, [at])
        size = np.abs(row)
        with np.errstate(all="ignore"):
            large = size > np.maximum(np.abs(others).max(axis=1), np.abs(others.sum(axis=1)) / 2)
        return bool(large.any())
