"""Weighted least squares, to nearly the last digit that the data allow."""

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.numerics.aliasing import find_aliasing
from service.engine.numerics.linalg import (
    EXTENDED_PRECISION_WORK,
    cholesky_root,
    inflation_limit,
    weighted_root,
    well_conditioned,
)
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Iteration, Solution

_EXTENDED_RESIDUAL_CELLS = EXTENDED_PRECISION_WORK // 20
"""Every fit pays for its residuals, not only an ill-conditioned one, so their limit is lower."""


def least_squares(
    matrix: Matrix,
    response: FloatArray,
    weights: FloatArray | None = None,
    limits: Limits = DEFAULT_LIMITS,
    gram: FloatArray | None = None,
) -> Solution:
    """Minimise Σ w (y − xᵀβ)². Weights may be zero. `deviance` is that minimum.

    `gram` is XᵀWX, if the caller has it.
    """
    root = cholesky_root(matrix.gram(weights) if gram is None else gram, inflation_limit(matrix))
    if root is not None:
        return _refined(matrix, matrix, root, root, response, weights)
    aliasing = find_aliasing(matrix, weights)
    independent = matrix.select(aliasing.kept)
    root = cholesky_root(independent.gram(weights), inflation_limit(matrix))
    if root is not None:
        solution = _refined(independent, independent, root, root, response, weights)
    else:
        transformed, transform = well_conditioned(independent, weights, limits)
        root = weighted_root(transformed, weights)
        solution = _refined(independent, transformed, transform @ root, root, response, weights)
    return solution.expanded(aliasing) if aliasing.any else solution


def _refined(
    matrix: Matrix,
    transformed: Matrix,
    root: FloatArray,
    transformed_root: FloatArray,
    response: FloatArray,
    weights: FloatArray | None,
) -> Solution:
    """Solve, then solve again for the residuals, which removes the first answer's error."""

    def project(values: FloatArray) -> FloatArray:
        weighted = values if weights is None else weights * values
        return transformed.transpose_matvec(weighted) @ transformed_root

    coefficients = root @ project(response)
    residual = _residual(matrix, coefficients, response)
    correction = project(residual)
    coefficients += root @ correction
    residual -= transformed.matvec(transformed_root @ correction)
    squares = float(residual @ (residual if weights is None else weights * residual))
    return Solution(
        coefficients, root, squares, squares, trace=(Iteration(squares, 1, "expected"),)
    )


def _residual(matrix: Matrix, coefficients: FloatArray, response: FloatArray) -> FloatArray:
    if matrix.n_rows * matrix.n_columns <= _EXTENDED_RESIDUAL_CELLS:
        return (response - matrix.dense().astype(np.longdouble) @ coefficients).astype(np.float64)
    return response - matrix.matvec(coefficients)
