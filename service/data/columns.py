"""A column as it was sent, before a request decides its type."""

import datetime
import decimal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from service.data.cells import EXACT_INTEGERS, MARKERS, DecimalMark, Spelling, spell_numbers, tidy
from service.data.dressed import Undressed, code_lists, undress
from service.engine.base.arrays import BoolArray, CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.frame.table import Categorical, Numeric, number_label

Origin = Literal["string", "bare", "factor", "ordered"]
"""What the format says of a column's cells: that they are strings, nothing (as in CSV), that they
are categories, or that they are categories in the order given."""

_NULL = type(None)
_NUMBERS = frozenset({int, float})
_SCALARS = _NUMBERS | {str, bool, _NULL}


@dataclass(frozen=True, eq=False)
class Text:
    """Codes into the trimmed `cells`, which may repeat; -1 is a null."""

    codes: CodeArray
    cells: tuple[str, ...]
    origin: Origin = "string"
    native: int = 0
    """So many of the first cells were sent as numbers, and are written here without loss."""
    decimal: DecimalMark | None = None
    """The decimal mark that the caller stated."""
    lenient: bool = True
    """Whether `dressed.py` applies. It does not to what was stored before it did."""
    repeats: IntArray | None = None
    """How many rows each of `codes` stands for, if not one."""
    unlisted: int = 0
    """So many more words are in the column, if this only stands in for it."""

    @cached_property
    def counts(self) -> IntArray:
        counts = np.bincount(self.codes + 1, self.repeats, len(self.cells) + 1)
        return counts[1:].astype(np.intp, copy=False)

    @cached_property
    def spelling(self) -> Spelling:
        """Of the cells that were sent as text."""
        return spell_numbers(self.cells[self.native :], self.decimal)

    @cached_property
    def undressed(self) -> "tuple[Text, Undressed] | None":
        """The column as bare numbers, and what was done to it."""
        if not self.lenient or self.origin not in ("string", "bare"):
            return None
        unread = np.flatnonzero(np.isnan(self.spelling.values)) + self.native
        if all(self.cells[at] in MARKERS for at in unread.tolist()):
            return None
        found = undress(self.cells)
        if found is None:
            return None
        cells = self.cells[: self.native] + found.cells[self.native :]
        return replace(self, cells=cells, lenient=False), found

    @cached_property
    def lists_codes(self) -> bool:
        return self.lenient and self.decimal is None and code_lists(self.cells) == "likely"

    @property
    def number_spelling(self) -> Spelling:
        """Of the numbers, whatever is printed around them."""
        return (self.undressed[0] if self.undressed else self).spelling

    def keeping(self, kept: BoolArray) -> "Text":
        """With only these cells, and null for the others."""
        recode = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
        cells = tuple(self.cells[index] for index in np.flatnonzero(kept))
        native = int(kept[: self.native].sum())
        return replace(self, codes=recode[self.codes], cells=cells, native=native)

    def values(self, spelling: Spelling) -> FloatArray:
        """The number of each cell, or NaN."""
        return np.concatenate([list(map(float, self.cells[: self.native])), spelling.values])


@dataclass(frozen=True)
class Unusable:
    """A column that no model can read. It is an error only when one tries."""

    holds: str
    row: int


Source = Numeric | Categorical | Text | Unusable
"""A `Categorical` here is always boolean."""


class LazySources(Mapping[str, Source]):
    """Columns that are loaded each time that they are asked for."""

    def __init__(self, loaders: Mapping[str, Callable[[], Source]]) -> None:
        self.loaders = loaders

    def __getitem__(self, name: str) -> Source:
        return self.loaders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self.loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)


Held = Source | Callable[[], Source]
"""A column, or what loads it."""


def loaded(column: Held) -> Source:
    return column() if callable(column) else column


def sources_of(columns: Mapping[str, Held]) -> Mapping[str, Source]:
    """All are columns, or all are loaders."""
    lazy = callable(next(iter(columns.values()), None))
    return LazySources(cast(Any, columns)) if lazy else cast(Any, columns)


def size_in_bytes(source: Source) -> int:
    if isinstance(source, Numeric):
        return source.values.nbytes
    if isinstance(source, Text):
        return source.codes.nbytes + sum(map(sys.getsizeof, source.cells))
    return source.codes.nbytes if isinstance(source, Categorical) else 0


def all_exact(values: FloatArray) -> bool:
    """Whether no integer can have been rounded on its way into these doubles."""
    if np.vdot(values, values) < float(EXACT_INTEGERS) ** 2:
        return True
    return not (np.abs(values) >= EXACT_INTEGERS).any()


def of_list(cells: Sequence[Any]) -> Source:
    kinds = set(map(type, cells))
    if not kinds <= _SCALARS:
        cells = [_scalar(cell) for cell in cells]
        kinds = set(map(type, cells))
        if not kinds <= _SCALARS:
            row = next(row for row, cell in enumerate(cells) if type(cell) not in _SCALARS)
            return Unusable("a nested value", row)
    kinds.discard(_NULL)
    if kinds == {bool}:
        return Categorical.of_booleans(np.array([-1 if cell is None else cell for cell in cells]))
    if kinds == {str}:
        return _of_strings(cells)
    if bool not in kinds:
        numeric = _of_numbers(cells, kinds)
        if numeric is not None:
            return numeric
    return _of_mixture(cells)


def _of_strings(cells: Sequence[str | None]) -> Text:
    distinct = [cell for cell in dict.fromkeys(cells) if cell is not None]
    index: dict[str | None, int] = {cell: code for code, cell in enumerate(distinct)}
    index[None] = -1
    codes = np.fromiter(map(index.__getitem__, cells), np.int32, len(cells))
    return Text(codes, tuple(map(tidy, distinct)))


def _of_numbers(cells: Sequence[Any], kinds: set[type]) -> Numeric | None:
    """Numbers among nulls and missing markers, unless a double would change one of them."""
    if str in kinds:
        if not all(tidy(cell) in MARKERS for cell in cells if type(cell) is str):
            return None
        cells = [None if type(cell) is str else cell for cell in cells]
    try:
        values = np.array(cells, dtype=np.float64)
    except OverflowError:
        return None
    if str in kinds and np.isnan(values).all():
        return None
    if int in kinds and not all_exact(values):
        return None
    return Numeric(values)


def _of_mixture(cells: Sequence[Any]) -> Source:
    # pandas writes NaN for a missing string or boolean.
    if any(cell != cell for cell in cells):
        return of_list([None if cell != cell else cell for cell in cells])
    numbers = dict.fromkeys(cell for cell in cells if type(cell) in _NUMBERS)
    index = {number: code for code, number in enumerate(numbers)}
    labels = [str(cell) if type(cell) is int else number_label(cell) for cell in numbers]
    words: dict[str, int] = {}

    def code(cell: Any) -> int:
        if cell is None:
            return -1
        if type(cell) in _NUMBERS:
            return index[cell]
        word = tidy(cell) if type(cell) is str else str(cell).upper()
        return words.setdefault(word, len(labels) + len(words))

    codes = np.fromiter(map(code, cells), np.int32, len(cells))
    return Text(codes, (*labels, *words), "bare", native=len(labels))


def _scalar(cell: Any) -> Any:
    """The JSON value that a cell from Python or a spreadsheet stands for, else the cell itself."""
    if type(cell) in _SCALARS:
        return cell
    if type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if type(cell).__name__ in ("Interval", "UUID"):
        return str(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return _scalar(cell.astype(f"{cell.dtype.kind}8[us]").item())
    if isinstance(cell, float | np.floating):
        return float(cell)
    if isinstance(cell, np.generic):
        return cell.item()
    if isinstance(cell, decimal.Decimal):
        return int(cell) if cell.is_finite() and cell == int(cell) else float(cell)
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime.datetime):
        if cell.tzinfo is not None:
            cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str.__str__(cell) if isinstance(cell, str) else cell


def of_array(array: NDArray[Any]) -> Source:
    if array.ndim != 1:
        return Unusable("a nested value", 0)
    if isinstance(array, np.ma.MaskedArray):
        return of_list(array.tolist())
    if array.dtype.kind == "b":
        return Categorical.of_booleans(array)
    if array.dtype.kind in "fiu":
        values = np.ascontiguousarray(array, dtype=np.float64)
        if array.dtype.kind == "f" or all_exact(values):
            return Numeric(values)
    return of_list(list(array) if array.dtype.kind in "mM" else array.tolist())


def of_factor(codes: NDArray[Any], levels: Sequence[Any], ordered: bool) -> Source:
    """A column that its format declares to be categorical."""
    labels = []
    for level in map(_scalar, levels):
        if type(level) not in _SCALARS:
            return Unusable("a nested value", 0)
        if type(level) is bool:
            level = str(level).upper()
        elif type(level) is float:
            level = number_label(level)
        labels.append("" if level is None else tidy(str(level)))
    return Text(codes.astype(np.int32), tuple(labels), "ordered" if ordered else "factor")
