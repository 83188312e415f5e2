"""Finding the columns that are combinations of earlier ones."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.deadline import checked
from service.engine.numerics.linalg import triangle
from service.engine.numerics.matrix import Matrix

TOLERANCE = 1e-11
"""A column is aliased when this share of its length is all that is new, as in R's `glm`."""
ROUNDING = 2e-14
"""…or when what is new is only the rounding left by larger columns that cancel."""
ESTIMABLE = 1e-19
"""The most (xᵀv)² of an estimable row: that of 30 times `TOLERANCE`, which v may be off by."""
_SHORTEST = 1e-140
"""Cross-products of shorter columns come near to underflow, and lose digits."""
_GUESS_NULL_EIGENVALUE = 1e-13
"""As a share of the largest. Sums over many rows leave this much rounding in cross-products."""
_GUESS_NULL_PIVOT = 1e-11
"""The same for a pivot, in which the rounding of up to thousands of columns has added up."""
_MOST_EIGENVALUES = 1200
"""More would take over half a second, in one call that cannot be stopped."""
_GUESS_TOLERANCE = 1e-5
"""Cross-products keep half of a length's digits, so the guess is loose, and is then checked."""
_SUSPECT = 1e-4
"""Only a column with less that is new is tested, which saves a triangular solve for the rest."""


@dataclass(frozen=True, eq=False)
class Aliasing:
    kept: IntArray
    null_space: FloatArray
    """A column v with Xv = 0 for each aliased column, scaled so that the terms of Xv are near 1."""

    @property
    def any(self) -> bool:
        return self.null_space.size > 0


def find_aliasing(
    matrix: Matrix, weights: FloatArray | None = None, tolerance: float = TOLERANCE
) -> Aliasing:
    """Go through the columns in order, so that the later of two collinear ones is dropped."""
    size = np.sqrt(matrix.n_rows if weights is None else weights.sum())
    if not matrix.is_small:
        guess = _from_cross_products(matrix, weights, size)
        if guess is not None:
            return guess
    return _in_order(triangle(matrix, weights) / size, tolerance)


def estimable_rows(matrix: Matrix, null_space: FloatArray) -> BoolArray | None:
    """Which rows' linear predictors do not depend on an aliased coefficient; None means all."""
    if not null_space.size:
        return None
    estimable = matrix.row_squares(null_space) < ESTIMABLE
    return None if estimable.all() else estimable


def _from_cross_products(
    matrix: Matrix, weights: FloatArray | None, size: float
) -> Aliasing | None:
    """The quick way, which cannot tell near from exact dependence, so it checks its answer."""
    gram = matrix.gram(weights)
    lengths = np.sqrt(gram.diagonal())
    if not np.isfinite(gram).all() or ((lengths > 0) & (lengths < _SHORTEST)).any():
        return None
    used = np.flatnonzero(lengths)
    scale = lengths[used]
    factor = np.zeros((len(used), len(lengths)))
    factor[:, used] = _square_root(gram[np.ix_(used, used)] / scale / scale[:, None]) * scale / size
    guess = _in_order(factor, _GUESS_TOLERANCE)
    if guess.any:
        left = matrix.row_squares(guess.null_space)
        if np.average(left, weights=weights) > (TOLERANCE / 10) ** 2:
            return None
    return guess


def _square_root(products: FloatArray) -> FloatArray:
    """F with FᵀF the products of columns of length 1, less what is only rounding."""
    if len(products) <= _MOST_EIGENVALUES:
        values, vectors = np.linalg.eigh(products)
        values[values < _GUESS_NULL_EIGENVALUE * values.max(initial=0)] = 0
        return np.asarray(np.sqrt(values)[:, None] * vectors.T)
    # Cholesky with the largest pivot first, a row at a time so that it can be stopped.
    factor, left = np.zeros_like(products), products.diagonal().copy()
    for row in checked(range(len(products))):
        pivot = int(left.argmax())
        if left[pivot] < _GUESS_NULL_PIVOT:
            break
        factor[row] = (products[pivot] - factor[:row, pivot] @ factor[:row]) / np.sqrt(left[pivot])
        left -= factor[row] ** 2
    return factor


def _in_order(factor: FloatArray, tolerance: float) -> Aliasing:
    """Gram-Schmidt, done twice for accuracy, on any matrix with the cross-products of X."""
    width = factor.shape[1]
    lengths = np.hypot.reduce(factor, axis=0, initial=0.0)
    basis, upper = np.zeros((width, len(factor))), np.zeros((width, width))
    kept: list[int] = []
    null: list[FloatArray] = []
    for index in checked(range(width)):
        direction = np.zeros(width)
        if lengths[index] == 0:
            direction[index] = 1
            null.append(direction)
            continue
        rank = len(kept)
        rest, along = factor[:, index] / lengths[index], np.zeros(rank)
        for _ in range(2):
            part = basis[:rank] @ rest
            rest, along = rest - part @ basis[:rank], along + part
        new = float(np.linalg.norm(rest))
        if new < _SUSPECT:
            mix = solve_triangular(upper[:rank, :rank], along, check_finite=False)
            cancelled = 1 + np.abs(mix).sum()
            if new <= max(tolerance, ROUNDING * cancelled):
                direction[kept], direction[index] = -mix / lengths[kept], 1 / lengths[index]
                null.append(direction / cancelled)
                continue
        basis[rank], upper[:rank, rank], upper[rank, rank] = rest / new, along, new
        kept.append(index)
    return Aliasing(np.array(kept, dtype=np.int64), np.array(null).reshape(len(null), width).T)
