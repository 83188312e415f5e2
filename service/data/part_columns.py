"""Gathering a column, or only its distinct cells, from the parts of a dataset."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, Protocol

import numpy as np

from service.data.columns import Source, Text, size_in_bytes
from service.data.dataset import Dataset
from service.data.distinct import Distinct
from service.data.joining import joined
from service.engine.base.deadline import checked
from service.engine.frame.table import Numeric
from service.memory import claims

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`, whose results come in order. The function and the items can be pickled."""
Remember = Callable[[str, Callable[[], tuple[Any, int]]], Any]
"""A cache: the value of a key, or else what the function gives with its size in bytes."""

DISTINCT_CELL_BYTES = 300
"""A distinct cell as a Python string, in the indexes that unite and read it."""


class Part(Protocol):
    """Some consecutive rows. It can be pickled, and holds no data and no open connection."""

    @property
    def n_rows(self) -> int: ...

    def load(self, columns: Sequence[str]) -> Dataset:
        """At least these columns. Only its `sources` are used."""


class Columns:
    """Loads whole columns, or their distinct cells, once each."""

    def __init__(
        self, parts: Sequence[Part], numbers: frozenset[str], blank: Dataset, remember: Remember
    ) -> None:
        self.parts, self.numbers, self.blank, self.remember = parts, numbers, blank, remember
        self.starts = (0, *accumulate(part.n_rows for part in parts[:-1]))
        self.loaded: dict[str, Dataset] = {}
        self._distinct: dict[str, tuple[Distinct, Dataset]] = {}

    def source(self, name: str) -> Source:
        return self.alone(name).sources[name]

    def alone(self, name: str) -> Dataset:
        """As a dataset, which remembers how it last read the column."""
        if name not in self.loaded:
            self.loaded[name] = self.remember(f"column {name}", partial(self._load, name))
        return self.loaded[name]

    def _load(self, name: str) -> tuple[Dataset, int]:
        claims.load(8 * self.blank.n_rows)
        runs = (part.load([name]).sources[name] for part in checked(self.parts))
        if name in self.numbers:
            source: Source = Numeric(self._filled(runs))
        else:
            source = joined(list(map(_claimed, runs)), [part.n_rows for part in self.parts])
        return replace(self.blank, sources={name: source}), size_in_bytes(source)

    def _filled(self, runs: Iterator[Source]) -> Any:
        values = np.empty(self.blank.n_rows)
        for start, run in zip(self.starts, runs, strict=True):
            assert isinstance(run, Numeric)
            values[start : start + len(run.values)] = run.values
        return values

    def distinct(self, names: Sequence[str], run: Map) -> dict[str, tuple[Distinct, Dataset]]:
        if new := [name for name in names if name not in self._distinct]:
            runs: dict[str, list[Distinct]] = {name: [] for name in new}
            placed = list(zip(self.parts, self.starts, strict=True))
            for found in checked(run(partial(_distinct_in, new), placed)):
                for name, own in runs.items():
                    own.append(found[name])
                    # Uniting whenever they have doubled takes linear time, and bounds the memory.
                    if sum(len(one.rows) for one in own) > 2 * len(own[0].rows) + 2**12:
                        own[:] = [Distinct.united(own)]
                cells = sum(len(one.rows) for own in runs.values() for one in own)
                claims.expect(DISTINCT_CELL_BYTES * cells)
            for name, own in runs.items():
                all_ = Distinct.united(own)
                cut_down = replace(self.blank, sources={name: all_.source}, n_rows=len(all_.rows))
                self._distinct[name] = all_, cut_down
        return {name: self._distinct[name] for name in names}


def _claimed(run: Source) -> Source:
    if isinstance(run, Text):
        claims.load(size_in_bytes(run) - run.codes.nbytes)
    return run


def _distinct_in(names: Sequence[str], placed: tuple[Part, int]) -> dict[str, Distinct]:
    part, start = placed
    sources = part.load(names).sources
    return {name: Distinct.of(sources[name], start) for name in names}
