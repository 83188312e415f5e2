"""The multinomial logit: a linear predictor for each class against the first.

pₖ = exp(xβₖ) / Σⱼ exp(xβⱼ), with β₁ = 0. The score of βₖ is Σ w (yₖ − pₖ) x, and the information's
block for classes j and k is Σ w pⱼ (δⱼₖ − pₖ) xxᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.families.links import get_link
from service.engine.frame.table import Table
from service.engine.models.categorical.classes import (
    ClassModel,
    ClassProblem,
    ClassSpec,
    present_classes,
)
from service.engine.models.likelihood.basis import Basis
from service.engine.models.likelihood.estimate import Maximum, find_maximum, unidentified
from service.engine.models.likelihood.model import linked_prediction
from service.engine.models.likelihood.objective import Runaway, SummedObjective
from service.engine.models.likelihood.problem import Rows
from service.engine.numerics.linalg import triangle
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.newton import Derivatives, Peak
from service.engine.numerics.separation import infinite_columns
from service.engine.protocol.model import Model, Prediction, PredictOptions
from service.engine.protocol.terms import TermPart

MOST_SYSTEM_CELLS = 20_000_000
"""Past this size separation is not looked into, and such a fit counts as not converged."""


@dataclass(frozen=True, kw_only=True)
class MultinomialSpec(ClassSpec, stored_as="MultinomialSpec"):
    """A multinomial logit for unordered classes. The first level is the reference."""

    type: Literal["multinomial"] = "multinomial"

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "MultinomialProblem":
        problem = MultinomialProblem(**self.problem_fields(table, limits, ordered=False))
        if problem.offsets[0] is not None:
            detail = (
                "A 'multinomial' model takes no offset: it has a linear predictor for each class, "
                "and what is added to all of them cancels. Make the column a term."
            )
            field = "model.formula" if self.offset is None else "model.offset"
            raise InputError("unsupported", detail, field)
        return problem


def _log_odds(matrix: Matrix, coefficients: FloatArray, n_classes: int) -> FloatArray:
    by_class = coefficients.reshape(n_classes - 1, matrix.n_columns)
    return np.array([np.zeros(matrix.n_rows), *map(matrix.matvec, by_class)])


def _normalised(log_odds: FloatArray) -> FloatArray:
    shifted = log_odds - log_odds.max(axis=0)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=0)))


def _has_many_classes(matrix: Matrix, n_classes: int) -> bool:
    """Whether one dense product is quicker than one for each pair of classes."""
    return n_classes > 8 and matrix.n_columns < 4 * n_classes


class MultinomialObjective(SummedObjective):
    def __init__(self, basis: Basis, codes: IntArray, weights: FloatArray) -> None:
        self.n_classes = int(codes.max()) + 1
        super().__init__([basis] * (self.n_classes - 1), weights)
        self.matrix, self.codes = basis.matrix, codes
        self.chosen = np.arange(self.n_classes)[:, None] == codes

    @property
    def null_spaces(self) -> tuple[FloatArray, ...]:
        return (self.bases[0].null_space,)

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.matrix, piece.codes = piece.bases[0].matrix, self.codes[rows]
        piece.chosen = self.chosen[:, rows]
        return piece

    def starts(self) -> Iterator[FloatArray]:
        yield np.zeros(self.blocks[-1].stop)

    def _logs(self, parameters: FloatArray) -> FloatArray:
        return _normalised(_log_odds(self.matrix, parameters, self.n_classes))

    def derivatives(self, parameters: FloatArray) -> Derivatives:
        logs = self._logs(parameters)
        value = float(logs[self.codes, np.arange(len(self.codes))] @ self.weights)
        shares = np.exp(logs[1:])
        residuals = (self.chosen[1:] - shares) * self.weights
        gradient = np.concatenate([self.matrix.transpose_matvec(row) for row in residuals])
        many = _has_many_classes(self.matrix, self.n_classes)
        information = self.cross_at_once(shares) if many else self.cross_by_pairs(shares)
        for block, share in zip(self.blocks, shares, strict=True):
            information[block, block] = self.matrix.gram(self.weights * share * (1 - share))
        return Derivatives(value, gradient, information)

    def cross_by_pairs(self, shares: FloatArray) -> FloatArray:
        """The information's blocks off the diagonal."""
        information = np.zeros((self.blocks[-1].stop,) * 2)
        for j, block in enumerate(self.blocks):
            for k, earlier in enumerate(self.blocks[:j]):
                cross = -self.matrix.gram(self.weights * shares[j] * shares[k])
                information[block, earlier] = information[earlier, block] = cross
        return information

    def cross_at_once(self, shares: FloatArray) -> FloatArray:
        """The same as one product, since a loop over the pairs of many classes is slow."""
        size = self.blocks[-1].stop
        information = np.zeros((size, size))
        for rows in self.matrix.blocks(width=size):
            scaled = self.matrix.dense(rows).T * np.sqrt(self.weights[rows])
            wide = (shares[:, None, rows] * scaled).reshape(size, scaled.shape[1])
            information -= wide @ wide.T
        return information

    def scores(self, parameters: FloatArray) -> FloatArray:
        residuals = (self.chosen - np.exp(self._logs(parameters)))[1:] * self.weights
        dense = self.matrix.dense()
        return np.hstack([dense * row[:, None] for row in residuals])

    def diagnose(self, peak: Peak) -> Runaway:
        """Each row asks that its own class's predictor gain on that of each other class."""
        movable = self.vanished(np.exp(self._logs(peak.parameters)))
        size, rank = len(peak.parameters), self.bases[0].rank
        most_rows = movable.sum() + min(self.n_classes**2 * rank, self.chosen.size)
        if not movable.any() or most_rows * size > MOST_SYSTEM_CELLS:
            return Runaway()
        pieces, signs = [], []
        for own, other, block, sign in self._comparisons(movable):
            piece = np.zeros((len(block), self.n_classes, rank))
            piece[:, own], piece[:, other] = block, -block
            pieces.append(piece[:, 1:].reshape(len(block), size))
            signs.append(np.full(len(block), sign))
        system = Matrix.from_dense(np.concatenate(pieces))
        return Runaway(infinite_columns(system, np.concatenate(signs)))

    def _comparisons(self, movable: BoolArray) -> Iterator[tuple[int, int, FloatArray, float]]:
        """Rows that may move, and in place of those that are held, a few with the same span."""
        for own, chosen in enumerate(self.chosen):
            members = np.flatnonzero(chosen)
            matrix = self.bases[0].original.take(members)
            whole = triangle(matrix, None)
            for other, free in enumerate(movable[:, members]):
                if other != own and free.any():
                    yield own, other, matrix.dense(np.flatnonzero(free)), 1.0
                    if not free.all():
                        yield own, other, triangle(matrix.take(np.flatnonzero(~free)), None), 0.0
                elif other != own:
                    yield own, other, whole[: len(members)], 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class MultinomialProblem(ClassProblem):
    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.terms_by_class(self.classes[1:])

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.parts[0].design, equations=len(self.classes) - 1),)

    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        present, codes = present_classes(rows)
        n_columns = rows.matrices[0].n_columns
        width = (len(self.classes) - 1) * n_columns
        if len(present) < 2 or present[0] != 0:
            return unidentified(width, rows.matrices)
        positions = ((present[1:, None] - 1) * n_columns + np.arange(n_columns)).ravel()
        objective = MultinomialObjective(rows.bases(self.limits)[0], codes, rows.weights)
        found = find_maximum(objective, None if start is None else start.coefficients[positions])
        return found.placed(positions, width)

    def model(self, rows: Rows, shared: dict[str, Any]) -> "MultinomialModel":
        return MultinomialModel(**shared, **self.class_fields(rows))

    def seconds(self) -> float:
        matrix, others = self.matrices[0], len(self.classes) - 1
        columns = matrix.n_columns if _has_many_classes(matrix, others + 1) else len(matrix.parts)
        work = 1e-7 * others + 1e-8 * others**2 + 2e-10 * (others * columns) ** 2
        return super().seconds() + self.sample.n_rows * work


@dataclass(frozen=True, kw_only=True, eq=False)
class MultinomialModel(ClassModel, stored_as="MultinomialModel"):
    def log_probabilities(
        self, matrix: Matrix, shift: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        log_odds = _log_odds(matrix, coefficients, len(self.outputs))
        log_odds[np.setdiff1d(np.arange(len(self.outputs)), self.present)] = -np.inf
        return _normalised(log_odds)

    def _by_class(self, directions: FloatArray) -> list[FloatArray]:
        blocks = np.split(directions, len(self.outputs) - 1)
        return [np.zeros_like(blocks[0]), *blocks]

    def log_slopes(
        self, matrix: Matrix, shift: FloatArray, directions: FloatArray
    ) -> Iterator[tuple[int, FloatArray]]:
        shares = np.exp(self.log_probabilities(matrix, shift, self.known_coefficients))
        blocks = self._by_class(directions)
        pairs = zip(shares, blocks, strict=True)
        average = sum(share[:, None] * matrix.matmul(block) for share, block in pairs)
        for index in self.present:
            yield index, matrix.matmul(blocks[index]) - average

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """On the link scale: each class's log odds against the reference."""
        if options.scale == "response":
            return super().predict(table, options)
        self.require_confidence(options)
        assert self.covariance_root is not None
        matrix = self.parts[0].design.matrix(table)
        log_odds = _log_odds(matrix, self.known_coefficients, len(self.outputs)).T
        variances = [matrix.row_squares(block) for block in self._by_class(self.covariance_root)]
        return linked_prediction(log_odds, np.sqrt(variances).T, get_link("identity"), options)


SPEC = MultinomialSpec
