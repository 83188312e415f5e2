"""The typed table that every model reads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, quoted, unknown_column
from service.engine.frame.dates import DateOrder

ColumnType = Literal["number", "category", "boolean"]
DeclaredType = Literal["number", "category", "boolean", "date_dmy", "date_mdy", "date_ymd"]
"""What `types` may say. Dates are categories, or numbers where only those make sense."""
_COUNTED_ROWS = 1000
"""A shorter column is sorted as quickly as it is counted."""
_COUNTED_RANGE = 2**16
"""So narrow a range is quick to count, also where the rows are fewer."""
_SPAN_ROWS = 2**16
"""So many values stay in the cache between their minimum and their maximum."""
_LONGEST_WHOLE = 1e16
"""From here on Python writes a float with an exponent, and a level's name does too."""


def number_label(value: float) -> str:
    """A number as the name of a level: `2`, `0.5`, `1e-07`. Distinct numbers get distinct names."""
    if value.is_integer() and abs(value) < _LONGEST_WHOLE:
        return str(int(value))
    text = repr(value)
    # R takes the shorter of the two notations; Python differs from it only for 0.0001 to 0.0009.
    return f"{value:.0e}" if text.removeprefix("-")[:-1] == "0.000" else text


def _occurring(codes: CodeArray | IntArray, count: int) -> BoolArray:
    """Which of so many codes some row has. The first rows mostly show them all."""
    seen, start = np.zeros(count + 1, bool), 0  # the last is for the code -1
    while start < len(codes) and not seen[:-1].all():
        stop = 2 * start + _COUNTED_RANGE
        seen[codes[start:stop]], start = True, stop
    return seen[:-1]


@dataclass(frozen=True, eq=False)
class Categorical:
    """Integer codes into `levels`, which stand in their default order; -1 is a missing value.

    A boolean column has the levels `FALSE` and `TRUE`, and counts as 0 and 1 in arithmetic.
    """

    codes: CodeArray
    levels: tuple[str, ...]
    boolean: bool = False
    date_order: DateOrder | None = None
    """How the levels spell dates, where the whole column or its training data has shown that."""

    @classmethod
    def of_booleans(cls, codes: CodeArray | BoolArray) -> "Categorical":
        return cls(codes.astype(np.int32), ("FALSE", "TRUE"), boolean=True)

    @property
    def type(self) -> ColumnType:
        return "boolean" if self.boolean else "category"

    @cached_property
    def missing(self) -> BoolArray | None:
        """Which rows are missing, or None when none is."""
        return self.codes < 0 if self.codes.min(initial=0) < 0 else None

    def take(self, rows: IntArray) -> "Categorical":
        return Categorical(self.codes[rows], self.levels, self.boolean, self.date_order)

    def categorical(self) -> "Categorical":
        return self

    def compact(self) -> "Categorical":
        """The same column without the levels that no row has."""
        present = _occurring(self.codes, len(self.levels))
        if present.all():
            return self
        recode = np.append(np.cumsum(present) - 1, -1).astype(np.int32)
        levels = tuple(self.levels[index] for index in np.flatnonzero(present))
        return Categorical(recode[self.codes], levels, date_order=self.date_order)


@dataclass(frozen=True, eq=False)
class Numeric:
    """Contiguous doubles; NaN is a missing value."""

    values: FloatArray
    date_order: DateOrder | None = None
    """Set where these are days since 1970-01-01 that were read from dates."""

    @property
    def type(self) -> ColumnType:
        return "number"

    @cached_property
    def finite(self) -> bool:
        """Whether no value is missing or infinite."""
        # A sum of squares reads the column once and allocates nothing; only overflow misleads it.
        with np.errstate(all="ignore"):
            squares = self.values @ self.values
        return bool(np.isfinite(squares) or np.isfinite(self.values).all())

    @cached_property
    def span(self) -> tuple[float, float]:
        """The least and the greatest value."""
        blocks = (
            self.values[at : at + _SPAN_ROWS] for at in range(0, len(self.values), _SPAN_ROWS)
        )
        ends = np.array([(np.fmin.reduce(one), np.fmax.reduce(one)) for one in blocks])
        return float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))

    @cached_property
    def missing(self) -> BoolArray | None:
        """Which rows are missing, or None when none is."""
        if self.finite:
            return None
        missing = np.isnan(self.values)
        return missing if missing.any() else None

    def take(self, rows: IntArray) -> "Numeric":
        return Numeric(self.values[rows], self.date_order)

    def categorical(self) -> Categorical:
        """One level for each distinct number, in order of value."""
        if counted := self._counted():
            return counted
        distinct, codes = np.unique(self.values, return_inverse=True)
        levels = tuple(map(number_label, distinct[~np.isnan(distinct)].tolist()))
        return Categorical(np.where(codes < len(levels), codes, -1).astype(np.int32), levels)

    def _counted(self) -> Categorical | None:
        """What sorting would give, in one pass, for whole numbers that lie close together."""
        values = self.values
        if len(values) < _COUNTED_ROWS or not self.finite:
            return None
        low, high = self.span
        size = max(-low, high)
        if not (high - low < max(len(values), _COUNTED_RANGE) and size < _LONGEST_WHOLE):
            return None
        places = np.empty(len(values), np.int32)
        for start in range(0, len(values), _SPAN_ROWS):
            rows = slice(start, start + _SPAN_ROWS)
            if not np.array_equal(np.rint(values[rows]), values[rows]):
                return None
            places[rows] = values[rows] - low
        present = _occurring(places, int(high - low) + 1)
        levels = tuple(map(str, (np.flatnonzero(present) + int(low)).tolist()))
        codes = places if present.all() else (present.cumsum(dtype=np.int32) - 1)[places]
        return Categorical(codes, levels)


Column = Numeric | Categorical


@dataclass(frozen=True, eq=False)
class Table:
    """Equally long named columns. A subset of rows remembers their numbers in the data as sent."""

    columns: Mapping[str, Column]
    n_rows: int
    origin: IntArray | None = None
    header: tuple[str, ...] | None = None
    """All column names of the data as sent, when `columns` holds only those that are needed."""
    subset: str | None = None
    """The condition that chose these rows, which a refit must not test again."""
    group: IntArray | None = None
    """The numbers of the rows that stand for all the data, where one group is fitted alone."""
    taught: Mapping[str, Mapping[str, Any]] | None = None
    """For a part of the data: what calls have learnt from all of it, by field and by label."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names that a formula may mention."""
        return tuple(self.columns) if self.header is None else self.header

    @property
    def row_numbers(self) -> IntArray:
        return np.arange(self.n_rows) if self.origin is None else self.origin

    @property
    def places(self) -> IntArray:
        """Where each row stands in the data, or among the rows of its `group`."""
        numbers = self.row_numbers
        return numbers if self.group is None else np.searchsorted(self.group, numbers)

    def row_number(self, position: int | np.integer) -> int:
        """What to call a row in a message."""
        return int(position if self.origin is None else self.origin[position])

    def column(self, name: str, field: str | None = None) -> Column:
        if name not in self.columns:
            raise unknown_column(name, self.columns, field)
        return self.columns[name]

    def numbers(self, name: str, field: str | None = None) -> FloatArray:
        """A column that has to be numeric; booleans count as 0 and 1."""
        column = self.column(name, field)
        if isinstance(column, Numeric):
            return column.values
        if column.boolean:
            return np.where(column.codes < 0, np.nan, column.codes)
        example = f", such as {quoted(column.levels[0])}" if column.levels else ""
        detail = f"Column {quoted(name)} must hold numbers here, but holds text{example}."
        raise InputError("not_numeric", detail, field)

    def incomplete(self, names: Iterable[str]) -> BoolArray | None:
        """Which rows miss a value in one of these columns, or None when none does."""
        found: BoolArray | None = None
        for name in names:
            missing = self.column(name).missing
            if missing is not None:
                found = missing if found is None else found | missing
        return found

    def take(self, rows: IntArray) -> "Table":
        """The rows at these positions, which may repeat."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        origin = rows if self.origin is None else self.origin[rows]
        return Table(columns, len(rows), origin, self.header, self.subset, self.group, self.taught)

    def with_column(self, name: str, column: Column) -> "Table":
        header = self.names if name in self.names else (*self.names, name)
        return replace(self, columns={**self.columns, name: column}, header=header)


@dataclass(frozen=True)
class Needs:
    """The columns that a computation reads, and those of them that only make sense as numbers.

    `categories` are used only as factors, so a mixture of words and numbers is no error there.
    `fields` names the request field that asked for a column, for the error when it is absent.
    """

    columns: tuple[str, ...]
    numbers: frozenset[str] = frozenset()
    categories: frozenset[str] = frozenset()
    fields: Mapping[str, str] | None = None
    converted: frozenset[str] = frozenset()
    """Read only through `as.numeric()`, so that dates there are not taken for categories."""

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            tuple(dict.fromkeys(self.columns + other.columns)),
            self.numbers | other.numbers,
            self.categories | other.categories,
            {**(other.fields or {}), **(self.fields or {})},
            self.converted | other.converted,
        )

    @classmethod
    def of(cls, kind: Literal["number", "category", "any"], **fields: str | None) -> "Needs":
        """The columns named by request fields: `Needs.of("category", cluster=request.cluster)`."""
        named = {column: field for field, column in fields.items() if column is not None}
        return cls(
            tuple(named),
            frozenset(named if kind == "number" else ()),
            frozenset(named if kind == "category" else ()),
            named,
        )
