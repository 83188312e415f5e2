"""Separation among rows in parts.

As in memory, the rows whose weights have not vanished are held still. All that the linear programme
needs of those is their triangle R. Of the others it takes those that are nearest to the boundary,
since theirs are the constraints that bind.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.irls.objective import Step
from service.engine.irls.observations import Observations
from service.engine.irls.separation import SUSPECT_LEVERAGE, escape_signs, vanished_weight
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import triangle
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.separation import clearly_separates, infinite_columns
from service.engine.streaming.rows import GlmParts, View

KEPT_CELLS = 2**20
"""Of the rows whose weights have vanished."""


def stacked_triangles(one: FloatArray, other: FloatArray) -> FloatArray:
    """R of the rows of both (Demmel, Grigori, Hoemmen and Langou 2012)."""
    return triangle(Matrix.from_dense(np.vstack([one, other])), None)


@dataclass(frozen=True, eq=False)
class Vanished:
    leverage: float
    held: FloatArray
    """R of the other rows."""
    moves: FloatArray
    """Some of the vanished rows, each times the sign of the way in which it may run."""
    margins: FloatArray

    @property
    def is_suspect(self) -> bool:
        return not self.leverage < SUSPECT_LEVERAGE

    def __add__(self, other: "Vanished") -> "Vanished":
        margins = np.append(self.margins, other.margins)
        kept = _nearest(margins, self.moves.shape[1])
        moves = np.vstack([self.moves, other.moves])[kept]
        held = stacked_triangles(self.held, other.held) if self.held.size else self.held
        return Vanished(self.leverage + other.leverage, held, moves, margins[kept])

    def infinite_columns(self, coefficients: FloatArray) -> tuple[int, ...]:
        moves, signs = Matrix.from_dense(self.moves), np.ones(len(self.moves))
        if not self.held.any() and clearly_separates(moves, signs, coefficients):
            return tuple(range(moves.n_columns))
        matrix = Matrix.from_dense(np.vstack([self.held, self.moves]))
        return infinite_columns(matrix, np.append(np.zeros(len(self.held)), signs))


def vanished_rows(
    rows: GlmParts, view: View, digest: Observations, step: Step, keep: bool
) -> Vanished | None:
    """None, without a pass, if no weight can have vanished. Only with `keep` does it hold rows."""
    point = step.origin
    lightest = 1.0 if digest.weights is None else float(digest.weights.min())
    if not view.family.closed or point.sums.least_weight > vanished_weight(
        step.decrement, lightest
    ):
        return None
    assert point.root is not None
    coefficients, root = view.untransformed(point.coefficients), view.untransformed(point.root)
    return rows.total(partial(_of_part, view, coefficients, root, step.decrement, keep))


def _of_part(
    view: View,
    coefficients: FloatArray,
    root: FloatArray,
    decrement: float,
    keep: bool,
    part: GlmProblem,
) -> Vanished:
    data = view.of(part)
    eta, signs = data.linear_predictor(coefficients), escape_signs(data)
    weights = data.row_terms(eta).information
    bound = vanished_weight(decrement, 1.0 if data.weights is None else data.weights)
    gone = (weights <= bound) & (signs != 0)
    rows = np.flatnonzero(gone)
    leverage = float(data.matrix.take(rows).row_squares(root) @ data.weighted(weights)[rows])
    if not keep:
        return Vanished(leverage, np.empty((0, 0)), np.empty((0, len(root))), np.empty(0))
    margins = (signs * eta)[rows]
    kept = _nearest(margins, len(root))
    moves = data.matrix.dense(rows[kept]) * signs[rows[kept], None]
    return Vanished(leverage, triangle(data.matrix, 1.0 * ~gone), moves, margins[kept])


def _nearest(margins: FloatArray, width: int) -> IntArray:
    return np.argsort(margins, kind="stable")[: max(KEPT_CELLS // width, 2 * width)]
