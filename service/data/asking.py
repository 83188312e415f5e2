"""What a request asks of a column, and what reading the column gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from service.data.cells import DecimalMark
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError, Notice, RowError, quoted
from service.engine.frame.dates import DateOrder
from service.engine.frame.table import (
    Categorical,
    Column,
    ColumnType,
    DeclaredType,
    Numeric,
    number_label,
)

DATE_TYPES: dict[DeclaredType | None, DateOrder] = {
    "date_dmy": "dmy",
    "date_mdy": "mdy",
    "date_ymd": "ymd",
}


@dataclass(frozen=True)
class Ask:
    """What a request says of one column, and what the rest of the data suggests."""

    name: str
    field: str
    declared: DeclaredType | None
    use: ColumnType | None
    """`number` or `category`, where only that makes sense."""
    data_has_numbers: bool
    data_decimal: Callable[[], DecimalMark | None]
    date_order: DateOrder | None = None
    """That of the training data, for new rows."""

    def setting(self, kind: ColumnType) -> str:
        return f"""'types': {{"{self.name[:80]}": "{kind}"}}"""

    def refuse(self, code: str, holds: str, row: int | np.integer, advice: str) -> RowError:
        return RowError(
            code,
            f"Column {quoted(self.name)} holds {holds} in row {{row}}{advice}",
            int(row),
            self.field,
        )


@dataclass(frozen=True)
class Reading:
    column: Column
    doubt: str | None = None
    """The message of a `column_type` warning."""
    notes: tuple[str, ...] = ()
    exact: bool = True
    """False if doubles cannot tell all of the column's integers apart."""
    similar: Notice | None = None
    """The warning on categories that look alike."""


def not_boolean(cell: str, rows: IntArray, ask: Ask) -> RowError:
    advice = ", but is read as booleans. Use true and false, or 1 and 0."
    error = ask.refuse("not_boolean", quoted(cell), rows[0], advice)
    return error.among(rows, f"{quoted(ask.name)} is neither true nor false.")


def read_typed(source: Column, ask: Ask) -> Reading:
    """Numbers or booleans, as the type that is asked for."""
    if ask.declared in DATE_TYPES:
        detail = f"Column {quoted(ask.name)} holds {source.type}s, and only text is read as dates."
        raise InputError("not_date", detail, "types")
    if ask.declared in (None, source.type):
        return Reading(source)
    if ask.declared == "category":
        return Reading(replace(source.categorical(), boolean=False).compact())
    if isinstance(source, Categorical):
        return Reading(Numeric(np.where(source.codes < 0, np.nan, source.codes)))
    return Reading(_booleans_of_numbers(source.values, ask))


def _booleans_of_numbers(values: FloatArray, ask: Ask) -> Categorical:
    missing = np.isnan(values)
    wrong = ~missing & (values != 0) & (values != 1)
    if wrong.any():
        raise not_boolean(number_label(float(values[wrong.argmax()])), np.flatnonzero(wrong), ask)
    return Categorical.of_booleans(np.where(missing, -1, values).astype(np.int32))
