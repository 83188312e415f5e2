"""A simple random sample of a dataset's rows, taken a part at a time."""

from collections.abc import Sequence

import numpy as np

from service.data.columns import Source, Text
from service.data.dataset import Dataset, require_size
from service.data.joining import joined, taken, trimmed
from service.data.parted import MemoryPart, PartedDataset
from service.engine.base.arrays import IntArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits

_COPIES = 3
"""The parts' rows, the joined columns, and their stored form."""


def random_rows(
    dataset: Dataset, columns: Sequence[str] | None, size: int, seed: int, limits: Limits
) -> Dataset:
    """Without replacement, and in the data's order. The parts have no say in which are drawn."""
    for name in columns or ():
        dataset.require(name, "columns")
    names = [name for name in dataset.names if columns is None or name in columns]
    if size > dataset.n_rows:
        detail = f"'rows' is {size:,}, but the dataset has only {dataset.n_rows:,}."
        raise InputError("invalid_field", detail, "rows")
    require_size(size, len(names), limits)
    limits.require_memory(8 * size * (_COPIES * len(names) + 4), "A sample of so many 'rows'")
    rows = _drawn(dataset.n_rows, size, np.random.default_rng(seed))
    whole = rows_at(dataset, names, rows)
    doubts = tuple(one for one in dataset.column_warnings if one.terms[0] in whole)
    return Dataset(whole, size, dataset.has_numbers, dataset.shown_decimal, column_warnings=doubts)


def rows_at(dataset: Dataset, names: Sequence[str], rows: IntArray) -> dict[str, Source]:
    """Some rows, in rising order. Only the parts that have one are read."""
    parts = dataset.parts if isinstance(dataset, PartedDataset) else (MemoryPart(dataset),)
    runs: dict[str, list[Source]] = {name: [] for name in names}
    sizes, start = [], 0
    for part in checked(parts):
        first, last = np.searchsorted(rows, [start, start + part.n_rows])
        if last > first:
            sources = part.load(names).sources
            for name, own in runs.items():
                run = taken(sources[name], rows[first:last] - start)
                own.append(trimmed(run) if isinstance(run, Text) else run)
            sizes.append(int(last - first))
        start += part.n_rows
    return {name: joined(runs.pop(name), sizes) for name in names}


def _drawn(count: int, size: int, random: np.random.Generator) -> IntArray:
    """NumPy's own choice lists all `count` numbers, unless it takes less than a fiftieth."""
    if 2 * size > count:
        return np.sort(random.choice(count, size, replace=False))
    rows = np.empty(0, np.int64)
    while len(rows) < size:
        rows = np.union1d(rows, random.integers(count, size=size - len(rows)))
    return rows
