"""A column of many different words, such as timestamps or ids, which is stored from Arrow's arrays.

It is described from a `StandIn`, so that its cells never become Python's strings.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from service.data import stored
from service.data.cell_runs import Cells, Run
from service.data.columns import LazySources, Source, Text
from service.data.joining import in_order_of_rows, renumbered
from service.data.similar import MOST_LEVELS
from service.data.spill import KeptColumn, Spill
from service.data.stand_ins import StandIn, stand_in
from service.data.strings import text_by_chunks, tidied
from service.engine.base.arrays import CodeArray
from service.engine.base.deadline import checked
from service.engine.base.threads import map_threads

_RUN_CELLS = 2**16
_TRIED_CELLS = 2**12
_TRIED_DISTINCT = 0.9
"""The share of a column's first cells that must differ, for the rest to be looked at."""


def many_words(sources: Mapping[str, Source], name: str) -> "CodedWords | ListedWords | None":
    found: tuple[CodeArray, Any, Text] | None
    held = sources.loaders[name] if isinstance(sources, LazySources) else sources[name]
    if isinstance(held, ListedWords):
        return held
    if isinstance(held, Text) and len(held.cells) > MOST_LEVELS:
        kind = replace(held, codes=held.codes[:0], cells=())
        found = held.codes, pa.array(held.cells, pa.large_string()), kind
    elif isinstance(held, KeptColumn) and not held.numbers:
        found = stored.read_text(held.pieces[0].read())
    else:
        return None
    return CodedWords(*found) if found and len(found[1]) > MOST_LEVELS else None


@dataclass(frozen=True)
class CodedWords:
    codes: CodeArray
    cells: Any
    kind: Text
    """What the column says of itself, without rows or cells."""

    def stand_in(self) -> Text | None:
        cells = self.cells
        if not in_order_of_rows(self.codes, len(cells)):
            return None
        runs = (cells[at : at + _RUN_CELLS] for at in range(0, len(cells), _RUN_CELLS))
        found = stand_in(Cells([Run.of(run, None) for run in runs]), self.kind, None)
        return found.text if found and found.n_distinct == len(cells) else None

    def count(self, markers: Sequence[str]) -> int:
        """The rows that are null, or hold one of these."""
        which = pc.is_in(self.cells, pa.array(markers, self.cells.type))
        return int(np.append(which.to_numpy(zero_copy_only=False), True)[self.codes].sum())

    def written(self, sizes: Sequence[int]) -> Iterator[bytes]:
        """The stored form of each run that `cut` gives, for a column that has a `stand_in`."""
        for start, stop in pairwise(accumulate(checked(sizes), initial=0)):
            codes, used = renumbered(self.codes[start:stop])
            yield stored.write_text(codes, self.cells.take(used), self.kind)


@dataclass(frozen=True)
class ListedWords:
    """A CSV's column in which most cells differ, so that codes would save little and cost much.

    Its cells stay on disk, a row each. Call it for the column.
    """

    cells: Cells
    found: StandIn
    spill: Spill

    @classmethod
    def of(cls, column: Cells, spill: Spill) -> "ListedWords | None":
        if len(column) <= MOST_LEVELS:
            return None
        kind, first = Text(np.empty(0, np.int32), (), "bare"), column[:_TRIED_CELLS]
        tried = stand_in(_tidy(first, None), kind, None)
        if not tried or tried.n_distinct < _TRIED_DISTINCT * (len(first) - tried.markers.total()):
            return None
        found = stand_in(cells := _tidy(column, spill), kind, spill)
        if not found or found.n_distinct <= max(MOST_LEVELS, len(column) // 2):
            return None
        return cls(cells, found, spill)

    def __call__(self) -> Text:
        return text_by_chunks(self.cells.chunks(), len(self.cells), "bare", self.spill)

    def stand_in(self) -> Text:
        return self.found.text

    def count(self, markers: Sequence[str]) -> int:
        return sum(self.found.markers[cell] for cell in (*markers, None))

    def written(self, sizes: Sequence[int]) -> Iterator[bytes]:
        for start, stop in pairwise(accumulate(sizes, initial=0)):
            cells = pa.concat_arrays(list(self.cells[start:stop].chunks()))
            valid = cells.is_valid().to_numpy(zero_copy_only=False)
            codes = np.where(valid, np.cumsum(valid, dtype=np.int32) - 1, -1)
            yield stored.write_text(codes, cells.drop_null(), self.found.text)


def _tidy(column: Cells, spill: Spill | None) -> Cells:
    return Cells(map_threads(partial(_tidy_run, spill), column.runs))


def _tidy_run(spill: Spill | None, run: Run) -> Run:
    tidy = tidied(cells := run.load())
    return run if tidy.equals(cells) else Run.of(tidy, spill)
