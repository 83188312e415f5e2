"""The arrays of a linear model, and the order of repeated observations."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.errors import InputError, RowError, quoted
from service.engine.base.limits import Limits
from service.engine.design import Design, Response
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import ModelSpec, Problem
from service.engine.protocol.terms import TermPart


class Described(TypedDict):
    """The fields of a `LinearModel` that do not depend on the fit."""

    spec: ModelSpec
    design: Design
    response: Response


@dataclass(frozen=True, eq=False)
class LinearData:
    spec: ModelSpec
    sample: Sample
    design: Design
    response: Response
    matrix: Matrix
    target: FloatArray
    """The response less the offset."""

    @property
    def described(self) -> Described:
        return Described(spec=self.spec, design=self.design, response=self.response)

    @property
    def inputs(self) -> tuple[str, ...]:
        offset = self.spec.offset_columns(self.sample.table)
        return tuple(dict.fromkeys((*self.design.columns, *offset)))

    @property
    def precision(self) -> FloatArray:
        return np.ones(self.sample.n_rows) if self.sample.weights is None else self.sample.weights

    def variables(self) -> FloatArray:
        """A new array with a row for each column of the design, and last the target."""
        values = np.empty((self.matrix.n_columns + 1, self.matrix.n_rows))
        for rows in self.matrix.blocks():
            values[:-1, rows] = self.matrix.dense(rows).T
        values[-1] = self.target
        return values


class LinearProblem(Problem):
    """The base of frozen dataclasses that have `data`."""

    data: LinearData

    def __post_init__(self) -> None:
        self.__dict__.update(spec=self.data.spec, sample=self.data.sample)

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        return (self.data.matrix,)

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.data.design),)


def linear_data(spec: ModelSpec, table: Table, limits: Limits, copies: int) -> LinearData:
    """`copies` is how many dense arrays of the design's size the fit holds at once."""
    formula, sample = spec.select(table, limits)
    response = formula.response.learn(sample)
    target = response.numbers(sample.table)
    design, matrix = spec.design(formula.terms, sample, limits)
    if not matrix.n_columns:
        detail = f"A '{spec.type}' model needs an intercept or a term."
        raise InputError("empty_model", detail, "model.formula")
    n_bytes = 8 * copies * sample.n_rows * (matrix.n_columns + 4)
    limits.require_memory(n_bytes, f"The '{spec.type}' model")
    target = target - total_offset(spec, design, sample.table)
    return LinearData(spec, sample, design, response, matrix, target)


def total_offset(spec: ModelSpec, design: Design, table: Table) -> FloatArray | float:
    terms = design.offset(table)
    own = spec.offset_values(table)
    column = 0.0 if own is None else own
    return column if terms is None else terms + column


def refuse_frequency_weights(spec: ModelSpec, reason: str) -> None:
    if spec.frequency_weights is not None:
        detail = (
            f"'frequency_weights' does not apply to a '{spec.type}' model: {reason}. "
            "Use 'weights' for precisions."
        )
        raise InputError("unsupported", detail, "model.frequency_weights")


def time_order(
    groups: CodeArray, times: FloatArray, table: Table, columns: tuple[str | None, str | None]
) -> IntArray:
    """The rows by group and then by time. Two rows of a group cannot share a time."""
    order = np.lexsort((times, groups))
    same = (np.diff(groups[order]) == 0) & (np.diff(times[order]) == 0)
    if same.any():
        first, second = order[same.argmax() :][:2]
        shared = " and ".join(quoted(name) for name in columns if name is not None) or "position"
        detail = (
            f"Row {{row}} is a duplicate of row {table.row_number(first)}: they have the same "
            f"{shared}. A series has one row for each time; remove or merge the others."
        )
        raise RowError("duplicate_time", detail, table.row_number(second), "model.time")
    return order
