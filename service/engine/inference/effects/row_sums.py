"""The sums behind marginal effects, over some or all of the fitted rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.frame.table import Table
from service.engine.inference.effects.base import (
    row_blocks,
)
from service.engine.inference.effects.moves import Change, Slope, UndefinedSlopeError, Window
from service.engine.inference.effects.settings import Value, input_table, with_values
from service.engine.numerics.weights import product
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.predictor import LinearPredictor, MeanRows, SlopeRows

KEPT_CELLS = 2**24
"""Design matrices up to this size in all are built once, since a bootstrap reuses them."""

Move = Slope | Window | Change
Probe = UndefinedSlopeError | list[list[FloatArray]] | None
"""Why a move has no slope; None if aliasing hides a row's prediction; or else, for each block of
rows and each equation, a combination of the coefficients that has to be estimable."""


@dataclass(frozen=True, eq=False)
class _Predictions:
    """In place of `MeanRows`, for a model without a linear predictor."""

    table: Table

    def means(self, model: Model) -> FloatArray:
        return model.expected(self.table).reshape(self.table.n_rows, -1)


@dataclass(frozen=True, eq=False)
class _Piece:
    """One effect on one block of rows."""

    index: int
    rows: slice
    high: MeanRows | SlopeRows | _Predictions
    low: MeanRows | _Predictions | None = None
    """What is taken from `high`, unless that is a slope."""
    widths: FloatArray | float = 1.0

    def total(self, model: Model, sizes: FloatArray) -> FloatArray:
        means = self.high.means(model)
        if self.low is not None:
            means = means - self.low.means(model)
        return sizes[self.rows] / self.widths @ means

    def gradient(self, model: Model, sizes: FloatArray) -> FloatArray:
        assert not isinstance(self.high, _Predictions)
        assert not isinstance(self.low, _Predictions)
        weights = sizes[self.rows] / self.widths
        gradient = self.high.gradient(model, weights)
        return gradient if self.low is None else gradient - self.low.gradient(model, weights)

    def pulls(self, model: Model) -> FloatArray:
        """The derivative of each row's effect in its η."""
        assert not isinstance(self.high, _Predictions)
        assert not isinstance(self.low, _Predictions)
        pulls = self.high.pulls(model)
        return (pulls if self.low is None else pulls - self.low.pulls(model)) / self.widths


class EffectRows:
    """A problem's rows, with the columns of `at` held."""

    def __init__(self, problem: Problem, model: Model, at: Mapping[str, Value]) -> None:
        self.model, self.sample = model, problem.sample
        self.table = with_values(input_table(problem, model), at)
        self.predictor = problem.find(LinearPredictor)
        if self.predictor is not None:
            self.trials = self.predictor.row_sizes(model)
        else:
            self.trials = self.sample.weights if model.classifier else None
        self.kept: list[_Piece] | None = None

    def probes(self, moves: Mapping[int, Move], aliased: bool) -> dict[int, Probe]:
        return {index: self._probe(move, aliased) for index, move in moves.items()}

    def _probe(self, move: Move, aliased: bool) -> Probe:
        for block, slopes in self._slopes(move) if isinstance(move, Slope) and move.curved else ():
            finite = np.isfinite(slopes.moves(self.model)).all(axis=0)
            if not finite.all():
                row = finite.argmin()
                return UndefinedSlopeError(
                    f"its slope is infinite or undefined in row {block.row_number(row)}, where it "
                    f"is {block.numbers(move.name)[row]:g}"
                )
        if not aliased:
            return []
        blocks = (block for _, block in row_blocks(self.table, self.model))
        if not isinstance(move, Slope):
            blocks = (end for block in blocks for end in move.ends(block)[:2])
        if any(self.model.estimable(block) is not None for block in blocks):
            return None
        # Unequal weights, so that what the rows leave undetermined does not cancel in their sum.
        return [
            [
                rows.matrix.transpose_matvec(np.linspace(1, 2, block.n_rows))
                for _, rows in own.equations
            ]
            for block, own in (self._slopes(move) if isinstance(move, Slope) else ())
        ]

    def _slopes(self, move: Slope) -> Iterator[tuple[Table, SlopeRows]]:
        assert self.predictor is not None
        for _, block in row_blocks(self.table, self.model):
            rows = MeanRows(self.predictor, self.model, block)
            yield block, SlopeRows(rows, self.model, block, move.name)

    def _pieces(self, moves: Mapping[int, Move]) -> Iterator[_Piece]:
        predictor, model = self.predictor, self.model
        for rows, block in row_blocks(self.table, model) if moves else ():
            own: MeanRows | None = None
            for index, move in moves.items():
                if isinstance(move, Slope):
                    assert predictor is not None
                    own = own or MeanRows(predictor, model, block)
                    yield _Piece(index, rows, SlopeRows(own, model, block, move.name))
                    continue
                *tables, widths = move.ends(block)
                low, high = (
                    _Predictions(table) if predictor is None else MeanRows(predictor, model, table)
                    for table in tables
                )
                yield _Piece(index, rows, high, low, widths)

    def _sizes(self, counts: FloatArray | None) -> FloatArray:
        sizes = product(self.trials, self.sample.counted(counts))
        return np.ones(self.table.n_rows) if sizes is None else sizes

    def _movable(self, move: Move, sizes: FloatArray) -> FloatArray:
        """A formula with is.na(x) fits rows that have no x to move."""
        gaps = self.table.column(move.name).missing
        return sizes if gaps is None else np.where(gaps, 0.0, sizes)

    def pulls(self, move: Move | None, model: Model, counts: FloatArray | None) -> FloatArray:
        """An effect's derivatives in the rows' η."""
        if move is None:
            return np.zeros(self.table.n_rows)
        sizes = self._movable(move, self._sizes(counts))
        pulls = np.concatenate([piece.pulls(model) for piece in self._pieces({0: move})])
        return np.asarray(sizes / sizes.sum() * pulls)

    def sums(
        self,
        moves: Mapping[int, Move],
        n_terms: int,
        *,
        model: Model,
        counts: FloatArray | None,
        gradients: bool,
        keep: bool,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Weighted sums of the effects, as outputs × terms, and on request of their gradients; and
        each term's total weight. With `keep`, the `moves` are the same in every such call."""
        width = len(model.names) + len(model.outputs) + len(self.table.columns)
        if keep and self.kept is None and 2 * len(moves) * self.table.n_rows * width < KEPT_CELLS:
            self.kept = list(self._pieces(moves))
        sizes = self._sizes(counts)
        values = np.zeros((len(self.model.outputs) or 1, n_terms))
        gradient = np.zeros((*values.shape, len(model.names) * gradients))
        totals = np.full(n_terms, sizes.sum())
        for piece in self.kept if keep and self.kept is not None else self._pieces(moves):
            if (own := self._movable(moves[piece.index], sizes)) is not sizes:
                totals[piece.index] = own.sum()
            values[:, piece.index] += piece.total(model, own)
            if gradients:
                gradient[:, piece.index] += piece.gradient(model, own)
        return values, gradient, totals
