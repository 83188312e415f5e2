"""What the fitted likelihood models have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.storable import Storable
from service.engine.design import Design, Response
from service.engine.design.row_expressions import offset_values
from service.engine.families.links import Link
from service.engine.frame.table import Table
from service.engine.models.likelihood.objective import consecutive
from service.engine.numerics.aliasing import estimable_rows
from service.engine.numerics.distributions import critical_value
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Prediction, PredictOptions, refusal


@dataclass(frozen=True)
class LinearPart(Storable, stored_as="LinearPart"):
    """One right-hand side, and the model's `offset` if that is added to it."""

    design: Design
    offset_column: str | None = None
    """A column's name, or an expression."""
    offset_inputs: tuple[str, ...] = ()
    """The columns that it reads. Format 1, which had no expressions, leaves it empty."""

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.columns + (
            () if self.offset_column is None else self.offset_inputs or (self.offset_column,)
        )

    def offset(self, table: Table) -> FloatArray | None:
        terms = self.design.offset(table)
        if self.offset_column is None:
            return terms
        return offset_values(self.offset_column, table) + (0.0 if terms is None else terms)

    def shift(self, table: Table) -> FloatArray:
        """The offset, with zeros if there is none."""
        offset = self.offset(table)
        return np.zeros(table.n_rows) if offset is None else offset


@dataclass(frozen=True, kw_only=True, eq=False)
class LikelihoodModel(Model):
    response: Response
    parts: tuple[LinearPart, ...]
    null_spaces: tuple[FloatArray, ...]
    """For each part, the directions that aliasing leaves undetermined."""

    @abstractmethod
    def draw(self, table: Table, random: np.random.Generator) -> FloatArray:
        """A new response for each row, coded as the problem codes it."""

    def estimable(self, table: Table) -> BoolArray | None:
        found = [
            estimable_rows(part.design.matrix(table), space)
            for part, space in zip(self.parts, self.null_spaces, strict=True)
            if space.size
        ]
        limited = [rows for rows in found if rows is not None]
        return np.logical_and.reduce(limited) if limited else None

    def predictor_function(self, table: Table) -> Callable[[FloatArray], Sequence[FloatArray]]:
        """Each part's linear predictor, where the coefficients are those of each part in turn."""
        matrices = [part.design.matrix(table) for part in self.parts]
        spans = consecutive([matrix.n_columns for matrix in matrices])
        parts = list(zip(matrices, spans, (part.shift(table) for part in self.parts), strict=True))
        return lambda values: [matrix.matvec(values[at]) + shift for matrix, at, shift in parts]

    def prior_weights(self, table: Table) -> FloatArray | None:
        return None if self.spec.weights is None else table.numbers(self.spec.weights)

    def row_deviance(self, table: Table, log_likelihood: FloatArray) -> FloatArray:
        """−2 times each row's log-likelihood and prior weight."""
        weights = self.prior_weights(table)
        if weights is None:
            return -2 * log_likelihood
        return np.asarray(-2 * np.where(weights > 0, log_likelihood, 0.0) * weights)

    def require_confidence(self, options: PredictOptions) -> None:
        if options.interval == "prediction":
            lack = Lack("a class has no interval, and its probability says all", "interval")
            raise refusal("A prediction interval", self.spec, lack)


def linked_prediction(
    eta: FloatArray, error: FloatArray, link: Link, options: PredictOptions, df: float = math.inf
) -> Prediction:
    """Limits made on the scale of a link that is defined on the whole line, and mapped back."""
    margin = critical_value(options.level, df) * error
    if options.scale == "link":
        return Prediction(eta, error, eta - margin, eta + margin)
    with np.errstate(all="ignore"):
        fit, low, high = map(link.inverse, (eta, eta - margin, eta + margin))
        return Prediction(fit, error * np.abs(link.derivative(eta)), low, high)
