"""A log-likelihood in the coordinates of its bases, as the maximiser and the diagnosis need it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.threads import map_threads
from service.engine.models.likelihood.basis import Basis
from service.engine.numerics.long_arrays import BLOCK_ROWS
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.newton import FLAT, Derivatives, Peak
from service.engine.numerics.separation import infinite_columns

VANISHED_SCORE = 1e4 * FLAT
"""Of the total weight. It is generous, since a linear program then judges the rows below it."""


class Runaway(NamedTuple):
    """The parameters that have no finite estimate, by their positions."""

    separated: tuple[int, ...] = ()
    on_boundary: tuple[int, ...] = ()
    """Those whose limit is a simpler model, such as an infinite θ."""


def consecutive(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Objective(ABC):
    """The parameters are the coordinates of each basis in turn. All weights are positive."""

    single_peak = True

    def __init__(self, bases: Sequence[Basis], weights: FloatArray) -> None:
        self.bases = tuple(bases)
        self.weights = weights
        self.total_weight = float(weights.sum())
        self.blocks = consecutive([basis.rank for basis in bases])

    @abstractmethod
    def evaluate(self, parameters: FloatArray) -> Derivatives: ...

    @abstractmethod
    def scores(self, parameters: FloatArray) -> FloatArray:
        """Each row's share of the gradient, with its weight."""

    @abstractmethod
    def starts(self) -> Iterator[FloatArray]:
        """Starting values, the most promising first."""

    @abstractmethod
    def diagnose(self, peak: Peak) -> Runaway:
        """Why the parameters have not settled, if that can be proved."""

    def unbounded(self, parameters: FloatArray) -> bool:
        """Never, for a likelihood that is a probability."""
        return False

    def covariance_root(self, peak: Peak) -> FloatArray:
        return peak.root

    @cached_property
    def transform(self) -> FloatArray:
        """From parameters to coefficients."""
        return np.asarray(block_diag(*(basis.transform for basis in self.bases)))

    @cached_property
    def kept(self) -> IntArray:
        """The position of each parameter among the coefficients."""
        spans = consecutive([basis.width for basis in self.bases])
        return np.concatenate(
            [span.start + basis.kept for span, basis in zip(spans, self.bases, strict=True)]
        )

    @property
    def null_spaces(self) -> tuple[FloatArray, ...]:
        return tuple(basis.null_space for basis in self.bases)

    @property
    def undetermined(self) -> FloatArray:
        """A column for each direction of the coefficients that aliasing leaves free."""
        spans = consecutive([basis.width for basis in self.bases])
        return np.hstack(
            [
                np.pad(basis.null_space, ((span.start, spans[-1].stop - span.stop), (0, 0)))
                for span, basis in zip(spans, self.bases, strict=True)
            ]
        )

    def coordinates(self, coefficients: FloatArray) -> FloatArray:
        spans = consecutive([basis.width for basis in self.bases])
        pairs = zip(self.bases, spans, strict=True)
        return np.concatenate([basis.coordinates(coefficients[span]) for basis, span in pairs])

    def reach(self, step: FloatArray) -> float:
        pairs = zip(self.bases, self.blocks, strict=True)
        return max(basis.reach(step[block]) for basis, block in pairs)

    def vanished(self, scores: FloatArray) -> BoolArray:
        """Which rows are fitted so well, by their scores, that they may be running away.

        A separated row's score is about the last decrement, so the others can be held still.
        """
        return np.abs(scores) * self.weights <= VANISHED_SCORE * self.total_weight

    def escaping(self, index: int, signs: FloatArray) -> tuple[int, ...]:
        """The parameters of a basis that are infinite if its rows may move as `signs` say."""
        columns = infinite_columns(self.bases[index].original, signs)
        return tuple(self.blocks[index].start + column for column in columns)


class SummedObjective(Objective):
    """A sum over rows. Many are taken a piece at a time, in threads, and so stay in the cache."""

    @abstractmethod
    def derivatives(self, parameters: FloatArray) -> Derivatives:
        """Of all rows at once."""

    def piece(self, rows: slice) -> Self:
        """These rows in the same coordinates, for sums alone. A subclass cuts its own arrays."""
        piece = copy(self)
        piece.weights = self.weights[rows]
        piece.bases = tuple(replace(basis, matrix=basis.matrix.take(rows)) for basis in self.bases)
        return piece

    @cached_property
    def _pieces(self) -> list[Self]:
        """Each has its own information matrix, so it must have more rows than that has cells."""
        n_rows, size = len(self.weights), max(BLOCK_ROWS, len(self.kept) ** 2)
        starts = range(0, n_rows, size) if n_rows > size else ()
        return [self.piece(slice(start, start + size)) for start in starts]

    def added_up(self, sums: Callable[[Self], Derivatives]) -> Derivatives:
        if not self._pieces:
            return sums(self)
        values, gradients, informations = zip(*map_threads(sums, self._pieces), strict=True)
        return Derivatives(sum(values), np.asarray(sum(gradients)), np.asarray(sum(informations)))

    def evaluate(self, parameters: FloatArray) -> Derivatives:
        return self.added_up(lambda piece: piece.derivatives(parameters))


class Jet(NamedTuple):
    """Each row's log-likelihood, with its derivatives in k linear predictors."""

    value: FloatArray
    first: FloatArray
    """k × n."""
    second: FloatArray
    """k × k × n."""


class RowObjective(SummedObjective):
    """Each row depends on a few linear predictors: one for each basis."""

    def __init__(
        self, bases: Sequence[Basis], offsets: Sequence[FloatArray | None], weights: FloatArray
    ) -> None:
        super().__init__(bases, weights)
        self.offsets = tuple(offsets)

    @abstractmethod
    def jet(self, predictors: Sequence[FloatArray]) -> Jet: ...

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.offsets = tuple(None if offset is None else offset[rows] for offset in self.offsets)
        return piece

    def linear_predictors(self, parameters: FloatArray) -> list[FloatArray]:
        return [
            basis.matrix.matvec(parameters[block]) + (0.0 if offset is None else offset)
            for basis, block, offset in zip(self.bases, self.blocks, self.offsets, strict=True)
        ]

    def derivatives(self, parameters: FloatArray) -> Derivatives:
        return self.summed(self.jet(self.linear_predictors(parameters)))

    def summed(self, jet: Jet) -> Derivatives:
        size = self.blocks[-1].stop
        gradient, information = np.empty(size), np.empty((size, size))
        for j, (basis, block) in enumerate(zip(self.bases, self.blocks, strict=True)):
            gradient[block] = basis.matrix.transpose_matvec(jet.first[j] * self.weights)
            information[block, block] = basis.matrix.gram(-jet.second[j, j] * self.weights)
            for k, earlier in enumerate(self.blocks[:j]):
                bend = -jet.second[j, k] * self.weights
                information[block, earlier] = _cross(basis.matrix, self.bases[k].matrix, bend)
                information[earlier, block] = information[block, earlier].T
        return Derivatives(float(jet.value @ self.weights), gradient, information)

    def scores(self, parameters: FloatArray) -> FloatArray:
        first = self.jet(self.linear_predictors(parameters)).first * self.weights
        pairs = zip(self.bases, first, strict=True)
        return np.hstack([basis.matrix.dense() * score[:, None] for basis, score in pairs])


def _cross(left: Matrix, right: Matrix, weights: FloatArray) -> FloatArray:
    """The transpose of `left`, times the weights, times `right`."""
    if left.n_columns == 1:
        return right.transpose_matvec(weights * left.column(0))[None]
    if left.is_small and right.is_small:
        return (left.dense().T * weights) @ right.dense()
    return left.beside(right).gram(weights)[: left.n_columns, left.n_columns :]
