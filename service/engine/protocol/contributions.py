"""What each term adds to a row's linear predictor, as R's `predict(type = "terms")` has it.

It is asked of the model and not of its problem, since a stored model may have no data.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.design import Design
from service.engine.frame.table import Table
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.capability import Capability, Lack

CONSTANT, OFFSET = "(Constant)", "(Offset)"

M = TypeVar("M")
Sums = Callable[[M, Table], Sequence["TermSum"]]


@dataclass(frozen=True, eq=False)
class TermSum:
    """One linear predictor in some rows. A column of no term belongs to the constant."""

    matrix: Matrix
    coefficients: FloatArray
    terms: Mapping[str, IntArray]
    """The columns of each term."""
    offset: FloatArray | float | None = None
    prefix: str = ""
    centred: bool = True
    """Whether it has a constant, which can take up the terms' means."""
    effects: Mapping[str, FloatArray] = field(default_factory=dict)
    """What is added without a coefficient, such as an entity's effect."""

    @classmethod
    def of(
        cls,
        design: Design,
        matrix: Matrix,
        coefficients: FloatArray,
        offset: FloatArray | float | None,
        prefix: str = "",
    ) -> "TermSum":
        """Where the matrix begins with the design's columns."""
        terms = {label: design.term_columns(at) for at, label in enumerate(design.labels)}
        return cls(matrix, coefficients, terms, offset, prefix, design.intercept)

    def parts(self) -> Iterator[tuple[str, FloatArray]]:
        for label, columns in self.terms.items():
            yield self.prefix + label, self._total(columns)
        for label, values in self.effects.items():
            yield self.prefix + label, values

    def means(self, copies: FloatArray | None) -> Iterator[tuple[str, float]]:
        """Of `parts`, from those of the columns."""
        weights = np.ones(self.matrix.n_rows) if copies is None else copies
        columns = self.matrix.transpose_matvec(weights) / weights.sum()
        for label, own in self.terms.items():
            yield self.prefix + label, float(columns[own] @ self.coefficients[own])
        for label, values in self.effects.items():
            yield self.prefix + label, float(np.average(values, weights=copies))

    def constant(self) -> FloatArray:
        rest = np.ones(self.matrix.n_columns, dtype=bool)
        for columns in self.terms.values():
            rest[columns] = False
        return self._total(np.flatnonzero(rest))

    def _total(self, columns: IntArray) -> FloatArray:
        if not len(columns):
            return np.zeros(self.matrix.n_rows)
        return self.matrix.select(columns).matvec(self.coefficients[columns])


class Contributions(Capability):
    """Each linear predictor is a sum over terms."""

    lack = Lack("its predictions are no function of a linear predictor", "terms")

    def __init__(self, sums: Callable[[Table], Sequence[TermSum]]) -> None:
        self.sums = sums
        """For complete rows."""

    def means(self, table: Table, copies: FloatArray | None) -> dict[str, float]:
        """What `centred` takes off each term, if these are the fitted rows."""
        return dict(pair for one in self.sums(table) if one.centred for pair in one.means(copies))

    def centred(self, table: Table, means: Mapping[str, float]) -> dict[str, FloatArray]:
        """Columns that add up to each linear predictor: its constant, terms and offset."""
        found: dict[str, FloatArray] = {}
        for one in self.sums(table):
            constant = found[one.prefix + CONSTANT] = one.constant().copy()
            for label, values in one.parts():
                found[label] = values - means.get(label, 0.0)
                constant += means.get(label, 0.0)
            if isinstance(one.offset, np.ndarray):
                found[one.prefix + OFFSET] = one.offset
        return found


def term_sums(model_type: type[M]) -> Callable[[Sums[M]], Sums[M]]:
    """Declare the function that gives a type of model its `Contributions`."""

    def declare(sums: Sums[M]) -> Sums[M]:
        Contributions.provider(model_type)(lambda model: Contributions(partial(sums, model)))
        return sums

    return declare
