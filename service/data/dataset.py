"""The data as it was read, from which each request takes a typed table."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from service.data.asking import Ask, Reading
from service.data.cells import DecimalMark, shown_marks
from service.data.columns import LazySources, Source, Text, Unusable, size_in_bytes
from service.data.level_order import order_notices
from service.data.reading import read_column
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, unknown_column
from service.engine.base.limits import Limits
from service.engine.frame.dates import DateOrder
from service.engine.frame.table import (
    Categorical,
    Column,
    ColumnType,
    DeclaredType,
    Needs,
    Numeric,
    Table,
)

Cell = float | int | str | bool | None
DescribedType = Literal["number", "category", "boolean", "mixed", "unusable"]
WRITTEN_CELL_BYTES = 64


class ColumnDescription(TypedDict):
    name: str
    type: DescribedType
    """How a model reads it unless `types` says otherwise. `mixed` needs `types` or a correction."""
    missing: int
    """The number of missing values."""
    n_levels: int | None
    """The number of categories."""
    notes: list[str]
    """What was done to the cells, and what is in doubt."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Immutable, so threads may share it."""

    sources: Mapping[str, Source]
    n_rows: int
    has_numbers: bool
    """Whether any cell was sent as a number, which makes the quotes around others deliberate."""
    decimal: DecimalMark | None = None
    """The decimal mark that columns no longer held as text have shown."""
    read_as: Mapping[str, str | int] = field(default_factory=dict)
    """The options that a file was read with, whether stated or detected."""
    notices: tuple[Notice, ...] = ()
    """What was guessed or left out in reading a file."""
    column_notes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    column_warnings: tuple[Notice, ...] = ()
    """Doubts that only the file showed. Each is on the one column in its `terms`."""

    @classmethod
    def of(cls, sources: Mapping[str, Source], n_rows: int) -> "Dataset":
        return cls(sources, n_rows, any(map(_holds_numbers, sources.values())))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.sources)

    @property
    def first_row(self) -> int:
        """Its number in tables and messages: 0, unless this is a part of other data."""
        return 0

    @cached_property
    def nbytes(self) -> int:
        return sum(map(size_in_bytes, self.sources.values()))

    def require(self, name: str, field: str | None = None) -> None:
        if name not in self.sources:
            raise unknown_column(name, self.names, field)

    def _require_all(self, needs: Needs, types: Iterable[str]) -> None:
        fields = needs.fields or {}
        for name in checked(needs.columns):
            self.require(name, fields.get(name))
        for name in types:
            self.require(name, "types")

    def table(
        self,
        needs: Needs,
        types: Mapping[str, DeclaredType],
        date_orders: Mapping[str, DateOrder] | None = None,
    ) -> tuple[Table, tuple[Notice, ...]]:
        """The needed columns in the data's order, and warnings on those whose type is in doubt."""
        self._require_all(needs, types)
        fields = needs.fields or {}
        wanted = set(needs.columns)
        columns: dict[str, Column] = {}
        notices = []
        for name in self.sources:
            if name not in wanted:
                continue
            source = self.sources[name]
            if isinstance(source, Numeric) and types.get(name, "number") == "number":
                columns[name] = source
                continue
            use: ColumnType | None = "category" if name in needs.categories else None
            use = "number" if name in needs.numbers else use
            at_fault = "new_data" if fields.get(name) == "new_data" else "data"
            reading = self.read(name, types.get(name), use, at_fault, (date_orders or {}).get(name))
            columns[name] = reading.column
            as_days = name in needs.converted and reading.column.date_order is not None
            if reading.doubt is not None and not as_days:
                notices.append(Notice("column_type", reading.doubt, (name,)))
            if reading.similar is not None and at_fault == "data":
                notices.append(reading.similar)
        if self.column_warnings:
            notices += self._warnings("column_type", wanted.difference(types))
        return Table(columns, self.n_rows), tuple(notices)

    def level_orders(self, names: Collection[str]) -> list[Notice]:
        """Warnings on those of these columns whose levels are not taken in their own order."""
        notices = self._warnings("level_order", names)
        for name in names:
            source = self.sources[name]
            if isinstance(source, Text) and source.origin == "factor":
                notices += order_notices(name, source, self.read(name).column)
        return notices

    def _warnings(self, code: str, names: Collection[str]) -> list[Notice]:
        return [x for x in self.column_warnings if x.code == code and x.terms[0] in names]

    def read(
        self,
        name: str,
        declared: DeclaredType | None = None,
        use: ColumnType | None = None,
        field: str = "data",
        date_order: DateOrder | None = None,
    ) -> Reading:
        key = (declared, use, date_order)
        last = self._last_readings.get(name)
        if last is None or last[0] != key:
            ask = Ask(
                name, field, declared, use, self.has_numbers, lambda: self.shown_decimal, date_order
            )
            last = key, read_column(self.sources[name], ask)
            if not isinstance(self.sources, LazySources):
                self._last_readings[name] = last
        return last[1]

    @cached_property
    def _last_readings(self) -> dict[str, tuple[object, Reading]]:
        """A stored dataset is mostly read the same way again. Racing threads only repeat work."""
        return {}

    @cached_property
    def shown_decimal(self) -> DecimalMark | None:
        """The decimal mark of all columns of numbers that leave no doubt, if they agree."""
        texts = (source for source in self.sources.values() if isinstance(source, Text))
        marks = shown_marks(text.number_spelling for text in texts if not text.lists_codes)
        marks |= {self.decimal} if self.decimal else set()
        return marks.pop() if len(marks) == 1 else None

    def select(self, names: Iterable[str]) -> "Dataset":
        """These columns, in the data's order. They are read just as they were among the rest."""
        wanted = dict.fromkeys(names)
        for name in wanted:
            self.require(name)
        sources = {name: self.sources[name] for name in self.names if name in wanted}
        texts = (source for source in sources.values() if isinstance(source, Text))
        doubtful = any(text.number_spelling.doubtful for text in texts)
        notes = {name: notes for name, notes in self.column_notes.items() if name in wanted}
        decimal = self.shown_decimal if doubtful else None
        warnings = tuple(x for x in self.column_warnings if x.terms[0] in wanted)
        return replace(
            self, sources=sources, decimal=decimal, column_notes=notes, column_warnings=warnings
        )

    def blanked(self, name: str, rows: IntArray) -> "Dataset":
        """With nulls in these rows of a column of numbers or text."""
        source = self.sources[name]
        if isinstance(source, Numeric):
            source = replace(source, values=source.values.copy())
            source.values[rows] = np.nan
        elif isinstance(source, Text):
            source = replace(source, codes=source.codes.copy())
            source.codes[rows] = -1
            source = source.keeping(
                np.bincount(source.codes + 1, minlength=len(source.cells) + 1)[1:] > 0
            )
        return replace(self, sources={**self.sources, name: source})

    def column_doubts(self, names: Collection[str]) -> list[Notice]:
        """What only the file showed about the types of these columns."""
        return self._warnings("column_type", names)

    def describe(self) -> list[ColumnDescription]:
        return [self._describe(name) for name in checked(self.names)]

    def doubts(self) -> list[Notice]:
        """What a model that used every column would be warned of, or refused for."""
        found = ((name, self.read_leniently(name)[0].doubt) for name in self.names)
        notices = [Notice("column_type", doubt, (name,)) for name, doubt in found if doubt]
        return (
            notices + self._warnings("column_type", self.sources) + self.level_orders(self.sources)
        )

    def _describe(self, name: str) -> ColumnDescription:
        reading, kind = self.read_leniently(name)
        column, doubt = reading.column, reading.doubt or ""
        notes = (*self.column_notes.get(name, ()), *reading.notes)
        missing = None if kind == "unusable" else column.missing
        return {
            "name": name,
            "type": kind,
            "missing": 0 if missing is None else int(missing.sum()),
            "n_levels": None if isinstance(column, Numeric) else len(column.levels),
            "notes": [note for note in notes if note not in doubt] + ([doubt] if doubt else []),
        }

    def read_leniently(self, name: str) -> tuple[Reading, DescribedType]:
        """The default reading; or what can be shown instead, with the refusal as its doubt."""
        try:
            reading = self.read(name)
        except InputError as error:
            if isinstance(self.sources[name], Unusable):
                return Reading(Numeric(np.full(self.n_rows, np.nan)), error.detail), "unusable"
            return Reading(self.read(name, "category").column, error.detail), "mixed"
        return reading, reading.column.type

    def arrays(self, offset: int, limit: int) -> dict[str, FloatArray | list[Cell]]:
        """Some rows as they were understood: doubles, or lists of labels or booleans."""
        window = slice(offset, offset + limit)
        arrays: dict[str, FloatArray | list[Cell]] = {}
        for name in self.names:
            arrays[name] = shown_cells(self.as_shown(name), window)
        return arrays

    def as_shown(self, name: str) -> Column:
        reading, _ = self.read_leniently(name)
        return reading.column if reading.exact else self.read(name, "category").column

    def rows(self, offset: int = 0, limit: int | None = None) -> dict[str, list[Cell]]:
        """The same as values for JSON. None is a missing value."""
        arrays = self.arrays(offset, self.n_rows if limit is None else limit)
        return {
            name: cells if isinstance(cells, list) else list(map(_number_cell, cells.tolist()))
            for name, cells in arrays.items()
        }

    def written_bytes(self, offset: int, limit: int) -> int:
        """About the memory that writing these rows out takes: a label is repeated in each row."""
        n_rows = len(range(self.n_rows)[offset : offset + limit])
        size = WRITTEN_CELL_BYTES * n_rows * len(self.names)
        for source in self.sources.values():
            if isinstance(source, Text):
                lengths = np.array([*map(len, source.cells), 0])
                size += 4 * int(lengths[source.codes[offset : offset + limit]].sum())
        return size


def cell_values(column: Categorical) -> list[Cell]:
    """What each code stands for, with that of -1 last."""
    return [False, True, None] if column.boolean else [*column.levels, None]


def shown_cells(column: Column, rows: slice | IntArray) -> FloatArray | list[Cell]:
    if isinstance(column, Numeric):
        return column.values[rows]
    values = cell_values(column)
    return [values[code] for code in column.codes[rows].tolist()]


def _holds_numbers(source: Source) -> bool:
    if isinstance(source, Numeric):
        values = source.values
        return bool(len(values)) and (values[0] == values[0] or not np.isnan(values).all())
    return isinstance(source, Text) and source.native > 0


def _number_cell(value: float) -> Cell:
    if value != value:
        return None
    if abs(value) == np.inf:
        # JSON has no infinity, and null would show the cell as missing.
        return "Inf" if value > 0 else "-Inf"
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def require_size(n_rows: int, n_columns: int, limits: Limits) -> None:
    """Refuse a table that is too large, before it is built."""
    if n_rows > limits.rows:
        raise InputError(
            "too_many_rows",
            f"The data has at least {n_rows:,} rows, and the limit is {limits.rows:,} "
            "(GLM_MAX_ROWS). Send fewer, or count equal rows in 'frequency_weights'.",
        )
    # A column costs some kilobytes of objects, however short it is.
    limits.require_memory((8 * n_rows + 20_000) * n_columns, "The data")
