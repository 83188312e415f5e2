"""Average marginal effects: the change in the mean, row by row, averaged over the fitted rows.

An effect is Σ wᵢ ∂μᵢ/∂x, or Σ wᵢ(μ(highᵢ) − μ(lowᵢ))/widthᵢ where the column has no slope. Its
variance is gᵀVg for its exact gradient g in the coefficients (the delta method).
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError, Notice, RowError, listing, quoted
from service.engine.frame.table import Table
from service.engine.inference.effects.base import (
    EffectFunction,
    EffectQuery,
    estimable,
    not_estimable_notices,
    row_blocks,
)
from service.engine.inference.effects.moves import Change, Slope, UndefinedSlopeError, Window
from service.engine.inference.effects.settings import Covariates, undefined_at, with_values
from service.engine.numerics.weights import product
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.predictor import LinearPredictor, MeanRows, SlopeRows

KEPT_CELLS = 2**24
"""Design matrices up to this size in all are built once, since a bootstrap reuses them."""
SAME_EFFECT = 0.01
"""A 0/1 column's slope that is within this share of its change would mislead nobody."""

FINITE_CHANGE = Notice(
    "finite_change",
    "This model's predictions are steps, which have no slope. A numeric column's effect is the "
    "change per unit across a window of half its interquartile range. None has a standard error.",
)


_Move = Slope | Window | Change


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

    def total(self, model: Model, shares: FloatArray) -> FloatArray:
        means = self.high.means(model)
        if self.low is not None:
            means = means - self.low.means(model)
        return shares[self.rows] / self.widths @ means

    def gradient(self, model: Model, shares: FloatArray) -> FloatArray:
        assert not isinstance(self.high, _Predictions)
        assert not isinstance(self.low, _Predictions)
        weights = shares[self.rows] / self.widths
        gradient = self.high.gradient(model, weights)
        return gradient if self.low is None else gradient - self.low.gradient(model, weights)

    def pulls(self, model: Model) -> FloatArray:
        """The derivative of each row's effect in its η."""
        assert not isinstance(self.high, _Predictions)
        assert not isinstance(self.low, _Predictions)
        pulls = self.high.pulls(model)
        return (pulls if self.low is None else pulls - self.low.pulls(model)) / self.widths


class MarginalEffects(EffectFunction):
    def __init__(self, problem: Problem, model: Model, query: EffectQuery) -> None:
        self.model, self.sample = model, problem.sample
        self.predictor = problem.find(LinearPredictor)
        if self.predictor is not None:
            self.trials = self.predictor.row_sizes(model)
        else:
            self.trials = self.sample.weights if model.classifier else None
            self.notices = (FINITE_CHANGE,)
        covariates = Covariates(problem, model)
        self.table = with_values(covariates.table, covariates.fixed(query.at))
        names = covariates.explanatory
        if query.term is not None:
            names = (covariates.require(query.term, "term"),)
        self.terms: list[str] = []
        self.moves: dict[int, _Move] = {}
        """By the term's index; a term without an effect has none."""
        with np.errstate(all="ignore"):
            for name in names:
                self._add(covariates, name, query.binary == "change")
            try:
                self._drop_undefined(covariates)
                self._drop_unreachable(covariates)
                if query.binary is None:
                    self._check_binary(covariates)
            except InputError as error:
                raise undefined_at(error, "The model") if query.at else error from None
        prefixes = [f"{output}:" for output in model.outputs] or [""]
        self.labels = tuple(prefix + term for prefix in prefixes for term in self.terms)
        self.kept: list[_Piece] | None = None

    def _add(self, covariates: Covariates, name: str, binary_change: bool) -> None:
        if levels := covariates.levels(name):
            for level in levels[1:]:
                self.moves[len(self.terms)] = Change(name, levels[0], level)
                self.terms.append(name + level)
            return
        index = len(self.terms)
        self.terms.append(name)
        try:
            if binary_change and covariates.two_values(name) == (0, 1):
                self.moves[index] = Change(name, 0.0, 1.0)
            elif self.predictor is None:
                self.moves[index] = Window.of(covariates.table, name, self.sample.frequency)
            else:
                self.moves[index] = slope = Slope.of(name, covariates.uses(name))
                if slope.jumps:
                    message = (
                        f"The effect of {quoted(name)} is its slope between steps, without any "
                        "jump."
                    )
                    self.notices += (Notice("steps_ignored", message, (name,)),)
        except UndefinedSlopeError as error:
            self._refuse_slope(name, error)

    def _refuse_slope(self, name: str, error: UndefinedSlopeError) -> None:
        message = (
            f"No marginal effect for {quoted(name)}: {error}. Compare two values of it with "
            "'means', or make the transformed value a column."
        )
        self.notices += (Notice("undefined_effect", message, (name,)),)

    def _drop_undefined(self, covariates: Covariates) -> None:
        aliased, lost = bool(np.isnan(self.model.coefficients).any()), []
        self.model.mean_function(self.table.take(np.arange(min(self.table.n_rows, 1000))))
        for index, move in list(self.moves.items()):
            try:
                if isinstance(move, Slope) and move.curved:
                    self._require_finite(move)
                if aliased and not self._estimable(covariates, move):
                    lost.append(self.terms[index])
                    del self.moves[index]
            except UndefinedSlopeError as error:
                self._refuse_slope(self.terms[index], error)
                del self.moves[index]
        self.notices += not_estimable_notices(lost)

    def _slopes(self, move: Slope) -> Iterator[tuple[Table, SlopeRows]]:
        assert self.predictor is not None
        for _, block in row_blocks(self.table, self.model):
            rows = MeanRows(self.predictor, self.model, block)
            yield block, SlopeRows(rows, self.model, block, move.name)

    def _require_finite(self, move: Slope) -> None:
        for block, slopes in self._slopes(move):
            finite = np.isfinite(slopes.moves(self.model)).all(axis=0)
            if not finite.all():
                row = finite.argmin()
                raise UndefinedSlopeError(
                    f"its slope is infinite or undefined in row {block.row_number(row)}, where it "
                    f"is {block.numbers(move.name)[row]:g}"
                )

    def _estimable(self, covariates: Covariates, move: _Move) -> bool:
        blocks = (block for _, block in row_blocks(self.table, self.model))
        if not isinstance(move, Slope):
            blocks = (end for block in blocks for end in move.ends(block)[:2])
        if any(self.model.estimable(block) is not None for block in blocks):
            return False
        if self.predictor is None or not isinstance(move, Slope):
            return True
        # Unequal weights, so that what the rows leave undetermined does not cancel in their sum.
        sums = [
            [
                rows.matrix.transpose_matvec(np.linspace(1, 2, block.n_rows))
                for _, rows in own.equations
            ]
            for block, own in self._slopes(move)
        ]
        return all(
            estimable(self.predictor, equation, covariates, np.array(rows)).all()
            for equation, *rows in zip(self.predictor.mean_equations, *sums, strict=True)
        )

    def _drop_unreachable(self, covariates: Covariates) -> None:
        """A window's ends occur in its column, but a term such as log(a − b) may not allow them."""
        for index, move in list(self.moves.items()):
            uses = covariates.uses(move.name)
            if isinstance(move, Window) and any(len(use.columns) > 1 for use in uses):
                try:
                    for _, block in row_blocks(self.table, self.model):
                        for table in move.ends(block)[:2]:
                            self.model.expected(table)
                except RowError:
                    reason = UndefinedSlopeError("a term is undefined at an end of its window")
                    self._refuse_slope(move.name, reason)
                    del self.moves[index]

    def _check_binary(self, covariates: Covariates) -> None:
        slopes = {
            index: move
            for index, move in self.moves.items()
            if isinstance(move, Slope) and covariates.two_values(move.name) == (0, 1)
        }
        changes = {index: Change(move.name, 0.0, 1.0) for index, move in slopes.items()}
        try:
            slope, change = (
                self._sums(self._pieces(moves), self.model, None, False)[0]
                for moves in (slopes, changes)
            )
        except RowError:  # a term such as log(a − b) allows no change, so only the slope exists
            return
        apart = np.abs(slope - change).max(axis=0) > SAME_EFFECT * np.abs(change).max(axis=0)
        if names := [self.terms[index] for index in np.flatnonzero(apart)]:
            message = (
                f"{listing([quoted(name) for name in names])} can only be 0 or 1, and the slope "
                "differs from the change between them. For that change, set 'binary' to 'change'."
            )
            self.notices += (Notice("binary_slope", message, tuple(names)),)

    def _pieces(self, moves: Mapping[int, _Move]) -> Iterator[_Piece]:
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

    def _shares(self, counts: FloatArray | None) -> FloatArray:
        sizes = product(self.trials, self.sample.counted(counts))
        shares = np.ones(self.table.n_rows) if sizes is None else sizes
        return np.asarray(shares / shares.sum())

    def _movable(self, index: int, shares: FloatArray) -> FloatArray:
        """A formula with is.na(x) fits rows that have no x to move."""
        if (gaps := self.table.column(self.moves[index].name).missing) is None:
            return shares
        return np.where(gaps, 0.0, shares) / (shares[~gaps].sum() or np.nan)

    def _pulls(self, model: Model, counts: FloatArray | None) -> Iterator[FloatArray]:
        """Each effect's derivatives in the rows' η."""
        shares = self._shares(counts)
        for index in range(len(self.terms)):
            if index not in self.moves:
                yield 0 * shares
                continue
            pieces = self._pieces({index: self.moves[index]})
            yield self._movable(index, shares) * np.concatenate([p.pulls(model) for p in pieces])

    def _sums(
        self, pieces: Iterable[_Piece], model: Model, counts: FloatArray | None, gradients: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The effects as outputs × terms, and on request their gradients."""
        shares = self._shares(counts)
        values = np.zeros((len(self.model.outputs) or 1, len(self.terms)))
        gradient = np.zeros((*values.shape, len(model.names) * gradients))
        for piece in pieces:
            own = self._movable(piece.index, shares)
            values[:, piece.index] += piece.total(model, own)
            if gradients:
                gradient[:, piece.index] += piece.gradient(model, own)
        return values, gradient

    def evaluate(
        self, model: Model, root: FloatArray | None, counts: FloatArray | None
    ) -> tuple[FloatArray, FloatArray | None]:
        width = len(model.names) + len(model.outputs) + len(self.table.columns)
        if self.kept is None and 2 * len(self.moves) * self.table.n_rows * width < KEPT_CELLS:
            self.kept = list(self._pieces(self.moves))
        pieces = self._pieces(self.moves) if self.kept is None else self.kept
        values, gradient = self._sums(pieces, model, counts, root is not None)
        values[:, [index not in self.moves for index in range(len(self.terms))]] = np.nan
        if root is None:
            return values.ravel(), None
        spread, predictor = gradient.reshape(values.size, len(root)) @ root, self.predictor
        grouped = predictor is not None and predictor.group_columns(model) and self.moves
        # Under the identity link no effect depends on the groups' levels.
        if predictor and grouped and predictor.equations[0].link.name != "identity":
            shared = predictor.group_root(model, self.table, self._pulls(model, counts))
            spread = np.hstack([spread, shared])
        return values.ravel(), spread
