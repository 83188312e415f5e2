"""A column of a CSV file, in runs of rows that may wait on disk.

A run of numbers is converted as soon as it is split, and its text is then seldom needed.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from service.data.cells import MARKERS, DecimalMark
from service.data.columns import all_exact
from service.data.content import Content
from service.data.spill import KeptColumn, Spill
from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.deadline import checked
from service.engine.frame.table import Numeric

HEAD = 200
"""So many cells of a column show how its numbers are written."""
_SCHEMA = pa.schema([("", pa.string())])


@dataclass(frozen=True)
class Numbers:
    """A run of markers, and of numbers that doubles keep as they are written."""

    values: FloatArray | Content
    decimal: DecimalMark
    missing: int
    whole: bool
    leading_zero: bool
    """Looked for only among whole numbers."""

    @classmethod
    def of(cls, values: FloatArray, decimal: DecimalMark) -> "Numbers":
        """Of cells that have no leading zero."""
        whole = not any((x > np.floor(x)).any() for x in (values[:HEAD], values))
        return cls(values, decimal, int(np.count_nonzero(np.isnan(values))), whole, False)

    def kept(self, spill: Spill | None) -> "Numbers":
        if spill is None or isinstance(self.values, Content):
            return self
        return replace(self, values=spill.add(self.values))

    def load(self) -> FloatArray:
        values = self.values
        return np.frombuffer(values.read()) if isinstance(values, Content) else values


def run_numbers(cells: Any, decimal: DecimalMark) -> Numbers | None:
    """Of an array of strings."""
    for as_written in (True, False):
        with suppress(pa.ArrowInvalid):
            # The head goes first, since Arrow is slow to fail on many cells.
            for some in (cells[:HEAD], cells) if len(cells) > HEAD else (cells,):
                values = _doubles(bare := some if as_written else _bare(some), decimal)
            found = Numbers.of(values, decimal)
            if found.missing == bare.null_count and all_exact(values):
                return replace(found, leading_zero=found.whole and _has_leading_zero(bare))
    return None


def _bare(cells: Any) -> Any:
    cells = pc.ascii_trim_whitespace(cells)
    marker = pc.is_in(cells, pa.array(MARKERS))
    return pc.if_else(marker, None, cells) if marker.true_count else cells


def _doubles(cells: Any, decimal: DecimalMark) -> Any:
    if decimal == ",":
        # A point is then a thousands separator, which must stop the cast.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _has_leading_zero(cells: Any) -> bool:
    suspect = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
    return bool(pc.match_substring_regex(cells.filter(suspect), r"^0\d+$").true_count)


@dataclass(frozen=True)
class Run:
    load: Callable[[], Any]
    """Gives an Arrow array of strings."""
    length: int
    numbers: Numbers | None = None

    @classmethod
    def of(cls, cells: Any, spill: Spill | None) -> "Run":
        if spill is None:
            return cls(lambda: cells, len(cells))
        content = spill.add(pa.record_batch([cells], schema=_SCHEMA).serialize())
        return cls(partial(_loaded, content), len(cells))

    def sliced(self, rows: slice) -> "Run":
        length = len(range(self.length)[rows])
        return self if length == self.length else Run(lambda: self.load()[rows], length)

    def filtered(self, kept: BoolArray) -> "Run":
        return self if kept.all() else Run(lambda: self.load().filter(kept), int(kept.sum()))

    def blank(self, exactly: bool) -> BoolArray:
        """Its empty cells. Unless `exactly`, any marker among numbers counts too."""
        if self.numbers and not self.numbers.missing:
            return np.zeros(self.length, bool)
        if self.numbers and not exactly:
            return np.isnan(self.numbers.load())
        empty = pc.equal(pc.utf8_trim_whitespace(self.load()), "").fill_null(False)
        return np.asarray(empty.to_numpy(zero_copy_only=False))


def _loaded(content: Content) -> Any:
    return pa.ipc.read_record_batch(pa.py_buffer(content.read()), _SCHEMA).column(0)


class Cells:
    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs = [run for run in runs if run.length]
        self._starts = [0, *accumulate(run.length for run in self.runs)]

    def __len__(self) -> int:
        return self._starts[-1]

    def chunks(self) -> Iterator[Any]:
        return (run.load() for run in checked(self.runs))

    def __getitem__(self, rows: slice) -> "Cells":
        start, stop, _ = rows.indices(len(self))
        first, last = bisect_right(self._starts, start) - 1, bisect_left(self._starts, stop)
        placed = zip(self.runs[first:last], self._starts[first:last], strict=True)
        return Cells([run.sliced(slice(max(start - at, 0), stop - at)) for run, at in placed])

    def filter(self, kept: BoolArray) -> "Cells":
        placed = zip(self.runs, self._starts, strict=False)
        return Cells([run.filtered(kept[at : at + run.length]) for run, at in placed])


def without_blank_rows(columns: Sequence[Cells]) -> Sequence[Cells]:
    """The columns are cut into runs alike."""
    kept = []
    for runs in checked(list(zip(*(column.runs for column in columns), strict=True))):
        blank = np.ones(runs[0].length, bool)
        for exactly, run in ((exactly, run) for exactly in (False, True) for run in runs):
            blank &= run.blank(exactly)
            if not blank.any():
                break
        kept.append(~blank if blank.any() else np.broadcast_to(True, len(blank)))
    if all(own.all() for own in kept):
        return columns
    return [Cells(list(map(Run.filtered, column.runs, kept))) for column in columns]


def plain_numbers(
    column: Cells, decimal: DecimalMark, spill: Spill | None
) -> Numeric | KeptColumn | None:
    """The column, if it holds only markers and numbers that doubles keep as they are written.

    It is the quick case of reading a `Text`, and gives the same values.
    """
    found = []
    for run in checked(column.runs):
        known = run.numbers and run.numbers.decimal == decimal
        if (numbers := run.numbers if known else run_numbers(run.load(), decimal)) is None:
            return None
        found.append(numbers.kept(spill))
    codes = all(x.whole for x in found) and any(x.leading_zero for x in found)
    missing = sum(x.missing for x in found)
    if codes or missing == len(column):
        return None
    if spill is not None:
        return KeptColumn([cast(Content, x.values) for x in found], True, missing)
    return Numeric(np.concatenate([x.load() for x in found]))
