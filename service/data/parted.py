"""A dataset that lies elsewhere, in parts, and is loaded only as far as it is used.

It is a `Dataset`, so any analysis takes it, and then holds just the columns that it reads. One that
cannot hold even those goes through `tables`, a part at a time.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain
from typing import Any, Protocol, runtime_checkable

import numpy as np

from service.data.asking import Reading
from service.data.columns import LazySources, Source, Text, Unusable
from service.data.dataset import WRITTEN_CELL_BYTES, Cell, Dataset, shown_cells
from service.data.distinct import Distinct
from service.data.joining import as_text, cut, taken, trimmed
from service.data.part_columns import DISTINCT_CELL_BYTES, Columns, Map, Part, Remember
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.errors import Notice, RowError
from service.engine.frame.dates import DateOrder
from service.engine.frame.table import Column, DeclaredType, Needs, Numeric, Table

__all__ = ["MemoryPart", "Part", "PartTable", "PartedDataset", "Remember", "Sliceable", "split"]

_OWN = ("sources", "n_rows", "parts", "remember")
"""The fields that `over` is not given."""
_SHOWN_WHOLE_BYTES = 2**23
"""Rows of so small a dataset are shown from whole columns, which stay in the cache."""


@runtime_checkable
class Sliceable(Protocol):
    """A part that loads a few of its rows for less than all."""

    def load_rows(self, columns: Sequence[str], rows: slice) -> Dataset: ...


@dataclass(frozen=True, eq=False)
class PartTable:
    """Gives one part's typed table, in whichever process calls it."""

    part: Part
    start: int
    names: tuple[str, ...]
    readings: Mapping[str, tuple[Distinct, Column]]
    """Of each column but plain numbers: its distinct cells, and what they were read as."""

    @property
    def n_rows(self) -> int:
        return self.part.n_rows

    def __call__(self) -> Table:
        sources = self.part.load(self.names).sources
        columns = {name: self._column(name, sources[name]) for name in self.names}
        return Table(columns, self.n_rows, np.arange(self.start, self.start + self.n_rows))

    @property
    def empty(self) -> Table:
        """The columns with no rows, for which nothing is read."""
        none = np.empty(0, np.int64)
        columns = {name: column.take(none) for name, (_, column) in self.readings.items()}
        numbers = Numeric(np.empty(0))
        return Table({name: columns.get(name, numbers) for name in self.names}, 0, none)

    def _column(self, name: str, source: Source) -> Column:
        if name not in self.readings:
            assert isinstance(source, Numeric)
            return source
        distinct, column = self.readings[name]
        return column.take(distinct.places(source))


def _forget(key: str, make: Callable[[], tuple[Any, int]]) -> Any:
    return make()[0]


@dataclass(frozen=True, eq=False)
class PartedDataset(Dataset):
    """Make one with `over`, for each request: it holds on to the columns that it has loaded."""

    parts: tuple[Part, ...] = ()
    numbers: frozenset[str] = frozenset()
    """Columns that are known to be `Numeric` in every part, which saves looking."""
    shown: Mapping[str, Mapping[str, Cell]] = field(default_factory=dict)
    """For categories and booleans, the cells that `arrays` does not give as they are. With this,
    some rows can be shown without a look at the others."""
    remember: Remember = field(default=_forget, repr=False)

    @classmethod
    def over(cls, parts: Iterable[Part], names: Iterable[str], **about: Any) -> "PartedDataset":
        """There is at least one part. `about` are other fields; `decimal` is taken as final."""
        parts, loaders = tuple(parts), dict[str, Callable[[], Source]]()
        about.setdefault("has_numbers", bool(about.get("numbers")))
        dataset = cls(LazySources(loaders), sum(x.n_rows for x in parts), parts=parts, **about)
        # The loaders do not refer to the dataset, which would keep its columns until a collection.
        loaders |= {name: partial(dataset._columns.source, name) for name in names}
        return dataset

    @classmethod
    def like(cls, dataset: Dataset, parts: Iterable[Part]) -> "PartedDataset":
        """A dataset that is in memory, as these parts."""
        about = {x.name: getattr(dataset, x.name) for x in fields(Dataset) if x.name not in _OWN}
        numbers = frozenset(x for x, own in dataset.sources.items() if isinstance(own, Numeric))
        about["decimal"] = dataset.shown_decimal
        return cls.over(parts, dataset.names, numbers=numbers, **about)

    def __reduce__(self) -> tuple[Any, ...]:
        about = {x.name: getattr(self, x.name) for x in fields(self) if x.name not in _OWN}
        return partial(PartedDataset.over, **about), (self.parts, self.names)

    @cached_property
    def _columns(self) -> Columns:
        blank = Dataset({}, self.n_rows, self.has_numbers, self.decimal)
        return Columns(self.parts, self.numbers, blank, self.remember)

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The number of each part's first row."""
        return self._columns.starts

    def bytes_of(self, columns: Iterable[str]) -> int:
        """About the memory that these columns take once they are typed."""
        return 8 * self.n_rows * len(set(columns))

    @cached_property
    def nbytes(self) -> int:
        return self.bytes_of(self.names)

    @cached_property
    def shown_decimal(self) -> Any:
        return self.decimal

    def whole(self, columns: Iterable[str]) -> Dataset:
        """These columns in memory, in the data's order."""
        wanted = dict.fromkeys(columns)
        for name in wanted:
            self.require(name)
        return Dataset(
            {name: self.sources[name] for name in self.names if name in wanted},
            self.n_rows,
            self.has_numbers,
            self.decimal,
            self.read_as,
            self.notices,
            {name: notes for name, notes in self.column_notes.items() if name in wanted},
            tuple(x for x in self.column_warnings if x.terms[0] in wanted),
        )

    def select(self, names: Iterable[str]) -> Dataset:
        return self.whole(names)

    def blanked(self, name: str, rows: IntArray) -> Dataset:
        """It has only that column."""
        return self.whole([name]).blanked(name, rows)

    def read(self, name: str, *how: Any, **named: Any) -> Reading:
        return self._columns.alone(name).read(name, *how, **named)

    def level_orders(self, names: Collection[str]) -> list[Notice]:
        notices = self._warnings("level_order", names)
        for name in names:
            if name not in self.numbers:
                loaded = self._columns.loaded.get(name)
                notices += (loaded or self.distinct([name])[name][1]).level_orders([name])
        return notices

    @property
    def _shown_whole(self) -> bool:
        small = self.nbytes <= _SHOWN_WHOLE_BYTES
        return small and not any(isinstance(part, Sliceable) for part in self.parts)

    def arrays(self, offset: int, limit: int) -> dict[str, FloatArray | list[Cell]]:
        """Of a large dataset, only the parts that have these rows are read."""
        if self._shown_whole:
            return super().arrays(offset, limit)
        windows = list(self._windows(self.names, offset, limit))
        arrays: dict[str, FloatArray | list[Cell]] = {}
        for name in checked(self.names):
            runs = [self._shown(name, window.sources[name], window.n_rows) for window in windows]
            is_list = isinstance(runs[0], list)
            arrays[name] = list(chain(*runs)) if is_list else np.concatenate(runs)
        return arrays

    def _shown(self, name: str, run: Source, n_rows: int) -> Any:
        if isinstance(run, Numeric) and name in self.numbers:
            return run.values
        if name in self.shown:
            text, others = as_text(run), self.shown[name]
            values = [*(others.get(cell, cell) for cell in text.cells), None]
            return [values[code] for code in text.codes.tolist()]

        def read() -> tuple[Any, int]:
            distinct, cells = self.distinct([name])[name]
            return (distinct, cells.as_shown(name)), DISTINCT_CELL_BYTES * cells.n_rows

        distinct, column = self.remember(f"shown {name}", read)
        if isinstance(distinct.source, Unusable):
            return np.full(n_rows, np.nan)
        return shown_cells(column, distinct.places(run))

    def written_bytes(self, offset: int, limit: int) -> int:
        if self._shown_whole:
            return super().written_bytes(offset, limit)
        texts = [name for name in self.names if name not in self.numbers]
        labels = (x.written_bytes(0, x.n_rows) for x in self._windows(texts, offset, limit))
        n_rows = len(range(self.n_rows)[offset : offset + limit])
        return WRITTEN_CELL_BYTES * n_rows * len(self.numbers) + sum(labels)

    def _windows(self, names: Sequence[str], offset: int, limit: int) -> Iterator[Dataset]:
        """These rows from each part that has some; or, for the columns' kinds, none from one."""
        first = bisect_right(self.starts, offset) - 1
        for at in checked(range(first, bisect_left(self.starts, offset + limit, first + 1))):
            part, start = self.parts[at], self.starts[at]
            rows, sources = slice(max(offset - start, 0), offset + limit - start), {}
            n_rows = len(range(part.n_rows)[rows])
            if isinstance(part, Sliceable):
                loaded, rows = part.load_rows(names, rows).sources, slice(None)
            else:
                loaded = part.load(names).sources
            for name in names:
                run = taken(loaded[name], rows)
                sources[name] = trimmed(run) if isinstance(run, Text) else run
            yield Dataset(sources, n_rows, False)

    def distinct(self, names: Sequence[str], run: Map = map) -> dict[str, tuple[Distinct, Dataset]]:
        """Each column's distinct cells, also as a dataset that reads them as the whole would."""
        return self._columns.distinct(names, run)

    def tables(
        self,
        needs: Needs,
        types: Mapping[str, DeclaredType],
        date_orders: Mapping[str, DateOrder] | None = None,
        run: Map = map,
    ) -> tuple[tuple[PartTable, ...], tuple[Notice, ...]]:
        """`table`, by part: the same types, levels, warnings and refusals.

        One pass, which `run` makes, finds the distinct cells of the columns that are not `numbers`.
        A category then has the same levels in every part, in their default order.
        """
        self._require_all(needs, types)
        wanted = set(needs.columns)
        names = tuple(name for name in self.names if name in wanted)
        plain = {name for name in self.numbers if types.get(name, "number") == "number"}
        readings, notices = {}, list[Notice]()
        for name, (distinct, cells) in self.distinct(
            [x for x in names if x not in plain], run
        ).items():
            own = {name: types[name]} if name in types else {}
            try:
                table, said = cells.table(replace(needs, columns=(name,)), own, date_orders)
            except RowError as error:
                code, detail, place, at_fault = error.args
                raise RowError(code, detail, int(distinct.rows[place]), at_fault) from None
            readings[name] = distinct, table.columns[name]
            notices += said
        notices += self._warnings("column_type", wanted.difference(types))
        placed = zip(self.parts, self.starts, strict=True)
        return tuple(PartTable(*one, names, readings) for one in placed), tuple(notices)


@dataclass(frozen=True, eq=False)
class MemoryPart:
    rows: Dataset

    @property
    def n_rows(self) -> int:
        return self.rows.n_rows

    def load(self, columns: Sequence[str]) -> Dataset:
        return self.rows


def split(dataset: Dataset, sizes: Sequence[int]) -> PartedDataset:
    """The same dataset in parts of so many rows, in memory: the plain twin of the others."""
    if sum(sizes) != dataset.n_rows:
        raise ValueError("The sizes must add up to the number of rows.")
    runs = {name: list(cut(source, sizes)) for name, source in dataset.sources.items()}
    parts = [
        MemoryPart(Dataset({name: own[at] for name, own in runs.items()}, size, False))
        for at, size in enumerate(sizes)
    ]
    return PartedDataset.like(dataset, parts)
