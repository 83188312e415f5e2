"""The cells of a large CSV file's column, which stay on disk until a run of them is used."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from service.data.cells import tidy
from service.data.columns import Origin, Text
from service.data.content import Content
from service.data.spill import Spill
from service.engine.base.deadline import checked

_SCHEMA = pa.schema([("", pa.string())])

_Run = tuple[Callable[[], Any], int]
"""What loads an Arrow array, and its length."""


class SpilledCells:
    """As much of Arrow's `ChunkedArray` as reading a CSV file uses."""

    def __init__(self, runs: Sequence[_Run]) -> None:
        self._runs = runs
        self._starts = [0, *accumulate(length for _, length in runs)]

    def __len__(self) -> int:
        return self._starts[-1]

    def iterchunks(self) -> Iterator[Any]:
        return (load() for load, _ in checked(self._runs))

    def to_pylist(self) -> list[str | None]:
        return [cell for chunk in self.iterchunks() for cell in chunk.to_pylist()]

    def __getitem__(self, rows: slice) -> "SpilledCells":
        start, stop, _ = rows.indices(len(self))
        runs: list[_Run] = []
        for at in range(bisect_right(self._starts, start) - 1, bisect_left(self._starts, stop)):
            load, length = self._runs[at]
            own = slice(max(start - self._starts[at], 0), stop - self._starts[at])
            runs.append((partial(_sliced, load, own), len(range(length)[own])))
        return SpilledCells(runs)

    def filter(self, kept: Any) -> "SpilledCells":
        runs: list[_Run] = []
        for (load, length), start in zip(self._runs, self._starts, strict=False):
            own = kept[start : start + length]
            runs.append((partial(_filtered, load, own), own.true_count))
        return SpilledCells(runs)


def _sliced(load: Callable[[], Any], rows: slice) -> Any:
    return load()[rows]


def _filtered(load: Callable[[], Any], kept: Any) -> Any:
    return load().filter(kept)


def _loaded(content: Content) -> Any:
    return pa.ipc.read_record_batch(pa.py_buffer(content.read()), _SCHEMA).column(0)


def gathered(batches: Iterable[Sequence[Any]], width: int, spill: Spill | None) -> list[Any]:
    """Columns from batches of rows, each of which is an array of strings for every column."""
    runs: list[list[Any]] = [[] for _ in range(width)]
    for batch in batches:
        for own, array in zip(runs, batch, strict=True):
            if spill is None:
                own.append(array)
            else:
                content = spill.add(pa.record_batch([array], schema=_SCHEMA).serialize())
                own.append((partial(_loaded, content), len(array)))
    return [SpilledCells(own) if spill else pa.chunked_array(own, pa.string()) for own in runs]


def text_by_chunks(chunks: Iterable[Any], n_rows: int, origin: Origin, spill: Spill) -> Text:
    """What `of_strings` gives, without ever holding more than the distinct cells."""
    codes, start, n_characters = np.empty(n_rows, np.int32), 0, 0
    index: dict[str, int] = {}
    for chunk in chunks:
        encoded, known = chunk.dictionary_encode(), len(index)
        cells = encoded.dictionary.to_pylist()
        places = np.array([*(index.setdefault(cell, len(index)) for cell in cells), -1], np.int32)
        codes[start : start + len(chunk)] = places[encoded.indices.fill_null(-1).to_numpy()]
        start += len(chunk)
        n_characters += sum(len(cells[at]) for at in np.flatnonzero(places >= known).tolist())
        spill.require_distinct(len(index), n_characters)
    return Text(codes, tuple(map(tidy, index)), origin)
