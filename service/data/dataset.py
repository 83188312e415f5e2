"""The data as it was read, from which each request takes a typed table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from service.data.cells import DecimalMark, shown_marks
from service.data.columns import Source, Text, Unusable, size_in_bytes
from service.data.reading import Ask, Reading, read_column
from service.engine.errors import InputError, Notice, quoted, unknown_column
from service.engine.limits import Limits
from service.engine.table import Column, ColumnType, Needs, Numeric, Table

Cell = float | int | str | bool | None


class ColumnDescription(TypedDict):
    name: str
    type: Literal["number", "category", "boolean", "mixed", "unusable"]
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

    @classmethod
    def of(cls, sources: Mapping[str, Source], n_rows: int) -> "Dataset":
        return cls(sources, n_rows, any(map(_holds_numbers, sources.values())))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.sources)

    @cached_property
    def nbytes(self) -> int:
        return sum(map(size_in_bytes, self.sources.values()))

    def require(self, name: str, field: str | None = None) -> None:
        if name not in self.sources:
            raise unknown_column(name, self.names, field)

    def table(
        self, needs: Needs, types: Mapping[str, ColumnType]
    ) -> tuple[Table, tuple[Notice, ...]]:
        """The needed columns in the data's order, and warnings on those whose type is in doubt."""
        fields = needs.fields or {}
        for name in needs.columns:
            self.require(name, fields.get(name))
        for name in types:
            self.require(name, "types")
        wanted = set(needs.columns)
        columns: dict[str, Column] = {}
        notices = []
        for name, source in self.sources.items():
            if name not in wanted:
                continue
            if isinstance(source, Numeric) and types.get(name, "number") == "number":
                columns[name] = source
                continue
            use: ColumnType | None = "category" if name in needs.categories else None
            use = "number" if name in needs.numbers else use
            at_fault = "new_data" if fields.get(name) == "new_data" else "data"
            reading = self.read(name, types.get(name), use, at_fault)
            columns[name] = reading.column
            if reading.doubt is not None:
                notices.append(Notice("column_type", reading.doubt, (name,)))
        return Table(columns, self.n_rows), tuple(notices)

    def read(
        self,
        name: str,
        declared: ColumnType | None = None,
        use: ColumnType | None = None,
        field: str = "data",
    ) -> Reading:
        key = (declared, use)
        last = self._last_readings.get(name)
        if last is None or last[0] != key:
            ask = Ask(name, field, declared, use, self.has_numbers, lambda: self.shown_decimal)
            last = self._last_readings[name] = key, read_column(self.sources[name], ask)
        return last[1]

    @cached_property
    def _last_readings(self) -> dict[str, tuple[object, Reading]]:
        """A stored dataset is mostly read the same way again. Racing threads only repeat work."""
        return {}

    @cached_property
    def shown_decimal(self) -> DecimalMark | None:
        """The decimal mark of all columns of numbers that leave no doubt, if they agree."""
        texts = (source for source in self.sources.values() if isinstance(source, Text))
        marks = shown_marks(text.spelling for text in texts)
        marks |= {self.decimal} if self.decimal else set()
        return marks.pop() if len(marks) == 1 else None

    def select(self, names: Iterable[str]) -> "Dataset":
        """These columns, in the data's order. They are read just as they were among the rest."""
        wanted = dict.fromkeys(names)
        for name in wanted:
            self.require(name)
        sources = {name: source for name, source in self.sources.items() if name in wanted}
        doubtful = any(
            isinstance(source, Text) and source.spelling.doubtful for source in sources.values()
        )
        notes = {name: notes for name, notes in self.column_notes.items() if name in wanted}
        decimal = self.shown_decimal if doubtful else None
        return replace(self, sources=sources, decimal=decimal, column_notes=notes)

    def describe(self) -> list[ColumnDescription]:
        return [self._describe(name) for name in self.names]

    def _describe(self, name: str) -> ColumnDescription:
        notes = list(self.column_notes.get(name, ()))
        source = self.sources[name]
        if isinstance(source, Unusable):
            notes.append(f"Column {quoted(name)} holds {source.holds} in row {source.row}.")
            return {
                "name": name,
                "type": "unusable",
                "missing": 0,
                "n_levels": None,
                "notes": notes,
            }
        reading, refusal = self._read_leniently(name)
        column = reading.column
        notes += [note for note in reading.notes if note not in (reading.doubt or "")]
        notes += [note for note in (refusal, reading.doubt) if note]
        return {
            "name": name,
            "type": "mixed" if refusal else column.type,
            "missing": 0 if column.missing is None else int(column.missing.sum()),
            "n_levels": None if isinstance(column, Numeric) else len(column.levels),
            "notes": notes,
        }

    def _read_leniently(self, name: str) -> tuple[Reading, str | None]:
        """The default reading; or the cells as text, and why a model would refuse them."""
        try:
            return self.read(name), None
        except InputError as error:
            return self.read(name, "category"), error.detail

    def rows(self, offset: int = 0, limit: int | None = None) -> dict[str, list[Cell]]:
        """Some rows as they were understood, in columns. None is a missing value."""
        window = slice(offset, None if limit is None else offset + limit)
        return {name: self._cells(name, window) for name in self.names}

    def _cells(self, name: str, window: slice) -> list[Cell]:
        if isinstance(self.sources[name], Unusable):
            return [None] * len(range(self.n_rows)[window])
        reading, _ = self._read_leniently(name)
        column = reading.column if reading.exact else self.read(name, "category").column
        if isinstance(column, Numeric):
            return [_number_cell(value) for value in column.values[window].tolist()]
        labels: list[Cell] = [False, True, None] if column.boolean else [*column.levels, None]
        return [labels[code] for code in column.codes[window].tolist()]

    def to_arrow(self) -> bytes:
        """The stored form, which loses nothing."""
        from service.data.stored import write

        return write(self)

    @staticmethod
    def from_arrow(content: bytes) -> "Dataset":
        from service.data.stored import read

        return read(content)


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
