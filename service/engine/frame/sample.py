"""Which rows a model is fitted on, and with what weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.errors import InputError, Notice, RowError, listing, quoted
from service.engine.base.threads import map_threads
from service.engine.frame.table import Numeric, Table

WEIGHT_FIELDS = ("weights", "frequency_weights", "sampling_weights")
LONG_ROWS = 200_000
"""From this many rows on, it pays to scan the columns on several threads."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete rows of positive weight. Every array has one value for each row of `table`."""

    table: Table
    weights: FloatArray | None
    """Prior weights: precisions, or trials for a binomial proportion."""
    frequency: FloatArray | None
    """How many observations each row stands for."""
    offset: FloatArray | None
    """The model's `offset` alone; `offset()` terms belong to the design."""
    dropped: IntArray
    """Numbers, in the data as sent, of the rows left out for a missing value."""
    basis_table: Table
    """The rows that knots, centres and polynomials are learnt from. As in R, they include rows
    that are dropped for a missing value in some other column."""
    basis_frequency: FloatArray | None
    levels: Mapping[str, Sequence[bool | int | float | str]] = field(default_factory=dict)
    """The order that the caller gives to columns' levels."""
    formula_drops: bool = False
    """Whether the formula made a value missing in a row whose columns are complete."""
    sampled: bool = False
    """Whether `frequency` holds a survey's sampling weights, scaled to a mean of 1. Estimates and
    averages take them as they take counts, but no row has copies to draw or to test with."""

    @classmethod
    def to_learn_from(
        cls,
        table: Table,
        frequency: FloatArray | None,
        levels: Mapping[str, Sequence[bool | int | float | str]],
    ) -> "Sample":
        """The basis rows alone, while it is not yet known which of them will be fitted."""
        none = np.empty(0, dtype=np.int64)
        counts = None if frequency is None else np.nan_to_num(frequency)
        return cls(table.take(none), None, None, None, none, table, counts, levels)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def n_obs(self) -> float:
        if self.frequency is None or self.sampled:
            return float(self.n_rows)
        return float(self.frequency.sum())

    @property
    def copies(self) -> FloatArray:
        """`frequency`, or ones where there is none."""
        return np.ones(self.n_rows) if self.frequency is None else self.frequency

    @property
    def notices(self) -> tuple[Notice, ...]:
        return dropped_notices(self.dropped, self.formula_drops)

    def counted(self, counts: FloatArray | None) -> FloatArray | None:
        """The frequency weights of a refit: `counts` if there are any, else the sample's own."""
        return self.frequency if counts is None else counts

    def take(self, rows: IntArray) -> "Sample":
        """The rows at these positions, which may repeat."""
        return replace(
            self,
            table=self.table.take(rows),
            weights=_take(self.weights, rows),
            frequency=_take(self.frequency, rows),
            offset=_take(self.offset, rows),
        )

    def without(self, absent: BoolArray) -> "Sample":
        """The sample as if these rows had never been sent."""
        gone = self.table.row_numbers[absent]
        basis = np.flatnonzero(~np.isin(self.basis_table.row_numbers, gone))
        return replace(
            self.take(np.flatnonzero(~absent)),
            basis_table=self.basis_table.take(basis),
            basis_frequency=_take(self.basis_frequency, basis),
        )


def dropped_notices(
    dropped: IntArray, by_formula: bool = False, total: int = 0
) -> tuple[Notice, ...]:
    """`total` is their number, if `dropped` may list only the first."""
    if not len(dropped):
        return ()
    count = "1 row was" if len(dropped) == 1 else f"{total or len(dropped):,} rows were"
    rows = listing(dropped[:8].tolist()) + (", …" if len(dropped) > 8 else "")
    message = f"{count} left out for a missing value: {rows}."
    if total > len(dropped):
        message += f" 'dropped_rows' lists the first {len(dropped):,}."
    if by_formula:
        message += (
            " The formula itself makes some missing, as cut() does outside its breaks, and at the "
            "lowest without include.lowest = TRUE."
        )
    return (Notice("dropped_rows", message),)


def select_sample(
    table: Table,
    columns: Sequence[str],
    *,
    weights: str | None = None,
    frequency_weights: str | None = None,
    sampling_weights: str | None = None,
    find_incomplete: Callable[[Table], BoolArray | None] | None = None,
) -> Sample:
    """Leave out rows that miss one of `columns` or have zero weight; refuse infinite values.

    `columns` must include the weights' columns. The sample's table keeps only these.
    `find_incomplete` decides which rows are missing, where the columns alone do not.
    """
    used = {name: table.column(name) for name in columns}
    table = replace(table, columns=used, header=table.names)
    if table.n_rows == 0:
        raise InputError("no_rows", "The data has no rows.", "data")
    named = (weights, frequency_weights, sampling_weights)
    for name, source in zip(named, WEIGHT_FIELDS, strict=True):
        if name is not None:
            table = _without_zero_weights(table, name, source)

    if table.n_rows >= LONG_ROWS:  # each column remembers its answer
        map_threads(lambda column: column.missing is None, list(table.columns.values()))
    basis_table = table
    dropped = np.empty(0, dtype=np.int64)
    incomplete = table.incomplete(columns) if find_incomplete is None else find_incomplete(table)
    if incomplete is not None:
        if incomplete.all():
            raise _no_complete_rows(table)
        dropped = table.row_numbers[incomplete]
        table = table.take(np.flatnonzero(~incomplete))
    require_finite(table, columns)

    def numbers(source: Table, name: str | None, field: str) -> FloatArray | None:
        return None if name is None else source.numbers(name, f"model.{field}")

    basis_frequency = numbers(basis_table, frequency_weights, "frequency_weights")
    frequency = numbers(table, frequency_weights, "frequency_weights")
    if (sampling := numbers(table, sampling_weights, "sampling_weights")) is not None:
        frequency = sampling / sampling.max()
        frequency /= frequency.mean()
    return Sample(
        table=table,
        weights=numbers(table, weights, "weights"),
        frequency=frequency,
        offset=None,
        dropped=dropped,
        basis_table=basis_table,
        basis_frequency=None if basis_frequency is None else np.nan_to_num(basis_frequency),
        sampled=sampling is not None,
    )


def require_finite(table: Table, columns: Sequence[str], field: str = "data") -> None:
    for name in columns:
        column = table.column(name)
        if isinstance(column, Numeric) and not column.finite and np.isinf(column.values).any():
            raise RowError(
                "infinite_value",
                f"Column {quoted(name)} is infinite in row {{row}}. Correct it, or send null to "
                "leave the row out.",
                table.row_number(np.isinf(column.values).argmax()),
                field,
            ).among(table.row_numbers[np.isinf(column.values)], f"{quoted(name)} is infinite.")


def _take(values: FloatArray | None, rows: IntArray) -> FloatArray | None:
    return None if values is None else values[rows]


def _without_zero_weights(table: Table, name: str, field: str) -> Table:
    path = f"model.{field}"
    values = table.numbers(name, path)
    checks = [(values < 0, "Weights cannot be negative.")]
    if field == "frequency_weights":
        advice = (
            "Frequency weights are whole numbers; use 'weights' for precisions, and "
            "'sampling_weights' for a survey's."
        )
        checks.append((np.abs(np.nan_to_num(values)) % 1 > 0, advice))
    for bad, advice in checks:
        if bad.any():
            at = bad.argmax()
            detail = f"Column {quoted(name)} ('{field}') is {values[at]:g} in row {{row}}. {advice}"
            raise RowError("invalid_weight", detail, table.row_number(at), path)
    zero = values == 0
    if zero.all():
        raise InputError("no_rows", f"No rows are left: {quoted(name)} is 0 in every row.", path)
    return table.take(np.flatnonzero(~zero)) if zero.any() else table


def _no_complete_rows(table: Table) -> InputError:
    counts = {
        name: int(column.missing.sum())
        for name, column in table.columns.items()
        if column.missing is not None
    }
    worst = sorted(counts, key=lambda name: -counts[name])
    causes = listing([f"{quoted(name, 40)} misses {counts[name]:,}" for name in worst])
    causes = causes if counts else "the formula gives it, as cut() does outside its breaks"
    detail = (
        f"No rows are left: each of the {table.n_rows:,} has a missing value ({causes}). "
        "Fill the values in, or take the column out of the model."
    )
    return InputError("no_rows", detail, "data")
