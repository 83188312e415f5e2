"""Setting aside the rows that cannot be used, so that the others can."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import BoolArray, IntArray
from service.engine.base.deadline import checkpoint
from service.engine.base.errors import Notice, RowError, listing
from service.engine.frame.table import Table

T = TypeVar("T")


class Faults:
    """Why each of the rows, numbered as they were sent, was set aside. The first reason stands."""

    def __init__(self, n_rows: int, first_row: int = 0) -> None:
        self._start = first_row
        self._codes = np.full(n_rows, -1, dtype=np.int32)
        self._reasons: list[str] = []
        self._first: RowError | None = None

    @property
    def rows(self) -> BoolArray:
        return self._codes >= 0

    def mark(self, rows: IntArray, reason: str) -> None:
        rows = rows - self._start
        self._codes[rows[self._codes[rows] < 0]] = len(self._reasons)
        self._reasons.append(reason)

    def add(self, error: RowError) -> IntArray:
        """Set aside the rows that have this fault, and return them."""
        self._first = self._first or error
        rows = np.array([error.row]) if error.rows is None else error.rows
        self.mark(rows, error.reason or error.detail)
        return rows

    def sift(self, table: Table, attempt: Callable[[Table], T]) -> tuple[Table, T]:
        """The rows that `attempt` does not refuse, and its result for them."""
        while True:
            checkpoint()
            faulty = self.rows[table.row_numbers - self._start]
            table = table.take(np.flatnonzero(~faulty)) if faulty.any() else table
            try:
                return table, attempt(table)
            except RowError as error:
                if not np.isin(self.add(error), table.row_numbers).any():
                    raise

    def reasons(self, rows: IntArray) -> list[str | None]:
        labels = [*self._reasons, None]
        return [labels[code] for code in self._codes[rows - self._start].tolist()]

    def notices(self, consequence: str) -> tuple[Notice, ...]:
        """Of the rows that were refused."""
        if self._first is None:
            return ()
        rows = np.flatnonzero(self.rows) + self._start
        message = (
            f"{len(rows):,} of {len(self._codes):,} rows cannot be predicted "
            f"({listing(rows.tolist())}). {consequence} One of the reasons: {self._first}"
        )
        return (Notice("not_predicted", message),)
