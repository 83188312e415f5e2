"""A column's distinct cells, from which its type is decided without holding its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from service.data.columns import Source, Text, Unusable
from service.data.joining import as_text, joined, taken
from service.engine.base.arrays import IntArray
from service.engine.base.caching import cached_property
from service.engine.frame.table import Numeric


@dataclass(frozen=True, eq=False)
class Distinct:
    source: Source
    """Those rows of the column in which a cell, or a null, stands for the first time."""
    rows: IntArray
    """Their numbers."""
    repeats: IntArray
    """How many rows have each."""

    @classmethod
    def of(cls, source: Source, start: int = 0) -> "Distinct":
        """Of a run of rows, the first of which has the number `start`."""
        if isinstance(source, Unusable):
            return cls(replace(source, row=0), np.array([start + source.row]), np.ones(1, np.intp))
        if isinstance(source, Numeric):
            _, first, repeats = np.unique(source.values, return_index=True, return_counts=True)
        else:
            repeats = np.bincount(source.codes + 1)
            first = np.full(len(repeats), len(source.codes))
            np.minimum.at(first, source.codes + 1, np.arange(len(source.codes)))
            first, repeats = first[repeats > 0], repeats[repeats > 0]
        order = np.argsort(first)
        return cls._at(source, first[order], first[order] + start, repeats[order])

    @classmethod
    def united(cls, runs: Sequence["Distinct"]) -> "Distinct":
        source = joined([run.source for run in runs], [len(run.rows) for run in runs])
        rows = np.concatenate([run.rows for run in runs])
        if isinstance(source, Unusable):
            return cls.of(replace(source, row=0), int(rows[source.row]))
        keys = source.values if isinstance(source, Numeric) else source.codes
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        repeats = np.bincount(which, np.concatenate([run.repeats for run in runs])).astype(np.intp)
        order = np.argsort(first)
        return cls._at(source, first[order], rows[first[order]], repeats[order])

    @classmethod
    def _at(cls, source: Source, places: IntArray, rows: IntArray, repeats: IntArray) -> "Distinct":
        source = taken(source, places)
        source = replace(source, repeats=repeats) if isinstance(source, Text) else source
        return cls(source, rows, repeats)

    def places(self, run: Source) -> IntArray:
        """For each row of some run of the column, the row of `source` that has its cell."""
        if isinstance(self.source, Numeric) and isinstance(run, Numeric):
            order = np.argsort(self.source.values)
            return order[np.searchsorted(self.source.values[order], run.values)]
        text, (numbers, words, null) = as_text(run), self._index
        # A cell that no row has is not looked up, so any place will do for it.
        places = chain(
            (numbers.get(cell, 0) for cell in text.cells[: text.native]),
            (words.get(cell, 0) for cell in text.cells[text.native :]),
            [null],
        )
        return np.fromiter(places, np.intp)[text.codes]

    @cached_property
    def _index(self) -> tuple[dict[str, int], dict[str, int], int]:
        text, null = as_text(self.source), 0
        numbers: dict[str, int] = {}
        words: dict[str, int] = {}
        for place, code in enumerate(text.codes.tolist()):
            if code < 0:
                null = place
            else:
                (numbers if code < text.native else words)[text.cells[code]] = place
        return numbers, words, null
