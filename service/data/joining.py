"""Cutting a column into runs of rows, and joining runs into one column."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise

import numpy as np

from service.data.columns import Origin, Source, Text, Unusable
from service.engine.base.arrays import CodeArray, IntArray
from service.engine.base.deadline import checked
from service.engine.frame.table import Categorical, Numeric

_LOOSEST_FIRST: tuple[Origin, ...] = ("bare", "string", "factor", "ordered")


def taken(source: Source, rows: slice | IntArray | CodeArray) -> Source:
    """These rows. Text keeps all of its cells."""
    if isinstance(source, Numeric):
        return replace(source, values=source.values[rows])
    return source if isinstance(source, Unusable) else replace(source, codes=source.codes[rows])


def trimmed(text: Text) -> Text:
    """Without the cells that no row has."""
    codes, used = renumbered(text.codes)
    cells = tuple(map(text.cells.__getitem__, used.tolist()))
    return replace(text, codes=codes, cells=cells, native=int(np.searchsorted(used, text.native)))


def renumbered(codes: CodeArray) -> tuple[CodeArray, CodeArray]:
    """Codes into just the cells that are used, and the old codes of those."""
    if 0 < (top := int(codes.max(initial=0))) < len(codes):  # Counting is quicker than sorting.
        seen = np.zeros(top + 2, bool)
        seen[codes] = True
        recode = np.cumsum(seen, dtype=np.int32) - 1
        recode[-1] = -1
        return recode[codes], np.flatnonzero(seen[:-1]).astype(np.int32)
    used, places = np.unique(codes, return_inverse=True)
    nulls = int(len(used) > 0 and used[0] < 0)
    return (places - nulls).astype(np.int32), used[nulls:]


def cut(source: Source, sizes: Sequence[int]) -> Iterator[Source]:
    """Runs of so many rows, from which `joined` makes the same column again.

    Each has only its own cells, but the first has all if the rows do not imply them.
    """
    start = 0
    for at, size in enumerate(checked(sizes)):
        run = taken(source, slice(start, start + size))
        if isinstance(source, Text) and isinstance(run, Text) and (at or _implied(source)):
            run = trimmed(run)
        yield replace(run, row=run.row - start) if isinstance(run, Unusable) else run
        start += size


def _implied(text: Text) -> bool:
    """Whether the cells are just those of the rows, once each and in the order that they come."""
    if text.origin in ("factor", "ordered") or len(set(text.cells)) < len(text.cells):
        return False
    return in_order_of_rows(text.codes, len(text.cells))


def in_order_of_rows(codes: CodeArray, n_cells: int) -> bool:
    """Whether every cell is used, and each for the first time after the one before it."""
    highest = np.maximum.accumulate(codes)
    steps = np.count_nonzero(highest[1:] != highest[:-1]) + np.count_nonzero(highest[:1] >= 0)
    return bool(steps == n_cells)


def joined(runs: Sequence[Source], sizes: Sequence[int]) -> Source:
    """One column. Runs of different kinds give text, as a mixture of cells does in JSON."""
    if len(runs) == 1:
        return runs[0]
    for at, run in enumerate(runs):
        if isinstance(run, Unusable):
            return replace(run, row=run.row + sum(sizes[:at]))
    if len(numbers := [run.values for run in runs if isinstance(run, Numeric)]) == len(runs):
        return Numeric(np.concatenate(numbers))
    if len(truths := [run.codes for run in runs if isinstance(run, Categorical)]) == len(runs):
        return Categorical.of_booleans(np.concatenate(truths))
    return _joined_text([as_text(run) for run in runs])


def as_text(source: Source) -> Text:
    assert not isinstance(source, Unusable)
    if isinstance(source, Text):
        return source
    labels = source.categorical()
    native = len(labels.levels) if isinstance(source, Numeric) else 0
    return Text(labels.codes, labels.levels, "bare", native)


def _joined_text(runs: Sequence[Text]) -> Text:
    telling = [run for run in runs if any(run.cells)] or runs
    origin = min((run.origin for run in telling), key=_LOOSEST_FIRST.index)
    numbers = _union([run.cells[: run.native] for run in runs])
    lists = [run.cells[run.native :] for run in runs]
    words = _merged_order(lists) if origin == "ordered" else _union(lists)
    number_at = {cell: code for code, cell in enumerate(numbers)}
    word_at = {cell: code for code, cell in enumerate(words, len(numbers))}
    codes = []
    for run, own in checked(zip(runs, lists, strict=True)):
        places = chain(map(number_at.get, run.cells[: run.native]), map(word_at.get, own), [-1])
        codes.append(np.fromiter(places, np.int32)[run.codes])
    marks = {run.decimal for run in telling} - {None}
    decimal = marks.pop() if len(marks) == 1 else None
    lenient = any(run.lenient for run in telling)
    return Text(np.concatenate(codes), numbers + words, origin, len(numbers), decimal, lenient)


def _union(lists: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """The first as it is, and then what the others add."""
    known = set(lists[0])
    return lists[0] + tuple(x for x in dict.fromkeys(chain(*lists[1:])) if x not in known)


def _merged_order(lists: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """All levels, in an order that each list agrees with, if there is one."""
    union = _union(lists)
    if len(union) == len(lists[0]):
        return union
    # A column that was declared a category has its levels sorted, by value if they are numbers.
    for key in (float, str):
        with suppress(ValueError):
            if all(list(levels) == sorted(levels, key=key) for levels in lists):
                return tuple(sorted(union, key=key))
    sorter = TopologicalSorter[str](dict.fromkeys(union, ()))
    for lower, higher in chain.from_iterable(map(pairwise, lists)):
        sorter.add(higher, lower)
    try:
        return tuple(sorter.static_order())
    except CycleError:
        return union
