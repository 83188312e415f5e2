"""Cheap estimates that spare a large fit most of its expensive passes.

Nothing rests on their accuracy: the iteration that follows checks convergence for itself.
"""

import math

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.irls.iteration import rough_dispersion
from service.engine.irls.objective import Point
from service.engine.irls.observations import Observations, sweep
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control

MIN_ROWS = 40_000
"""With fewer, a pass over all rows costs no more than setting a pilot up."""
ROWS_PER_COLUMN = 150
"""Enough to bring a pilot within reach of Newton's quadratic convergence."""
USUAL_THINNING = 32
LEAST_THINNING = 6
"""A pilot takes one row in so many. It makes about six passes, which have to cost less than one."""
PILOT_ITERATIONS = 12
"""Twice what a regular fit takes. A pilot that needs more is separated, and no use as a start."""
RUN = 8
"""Neighbouring rows come from memory together, so they cost no more than one."""
WIDE_COLUMNS = 96
"""From this many numeric columns on, the information costs as much as ten gradients."""
MAX_GRADIENT_STEPS = 40
"""By then they have cost as much as the Newton steps that they were to spare."""
SINGLE_PRECISION_INFLATION = 1e4
"""Of seven digits, a factor with this variance inflation keeps the three that a basis needs."""
DEVIANCE_ROUNDING = 1e-12
"""A relative rise of the deviance that is still put down to rounding."""
TOLERANCE_MARGIN = 4
"""BFGS only estimates the decrement, so it aims this far below the tolerance of the exact check."""


def pilot_rows(matrix: Matrix) -> IntArray | None:
    """A small share of the rows to fit first, or None if that would not pay."""
    size = max(matrix.n_rows // USUAL_THINNING, ROWS_PER_COLUMN * matrix.n_columns)
    if matrix.n_rows < MIN_ROWS or size > matrix.n_rows // LEAST_THINNING:
        return None
    # A short run from each stretch, at a place that no period in the data can line up with.
    index = np.arange(size // RUN)
    starts = (index + (index * math.sqrt(2)) % 1) * ((matrix.n_rows - RUN) / len(index))
    return (starts.astype(np.int64)[:, None] + np.arange(RUN)).ravel()


def pilot_control(matrix: Matrix, control: Control) -> Control:
    """A pilot's sampling error is about one unit for each column; more precision is wasted."""
    return Control(
        tolerance=matrix.n_columns,
        max_iterations=PILOT_ITERATIONS,
        watch=False,
        diagnose=False,
        limits=control.limits,
    )


def is_wide(data: Observations) -> bool:
    matrix = data.matrix
    large = len(matrix.numeric) > WIDE_COLUMNS and matrix.n_rows >= 4 * matrix.n_columns
    return large and not matrix.factors and data.family.is_concave(data.link)


def gradient_estimate(data: Observations, tolerance: float) -> FloatArray | None:
    """BFGS, which needs no information matrix, in a basis where XᵀX is about the identity."""
    basis = cholesky_root(_rough_products(data.matrix, data.weights), SINGLE_PRECISION_INFLATION)
    if basis is None:
        return None
    level = data.link.apply(np.array([data.central_mean]))[0]
    coefficients = np.zeros(data.matrix.n_columns)
    if data.matrix.has_intercept:
        coefficients[0] = level - (0 if data.offset is None else data.offset.mean())
    sums = sweep(data, coefficients, information=False)
    if sums.deviance == math.inf:
        return None
    scale = 1 / float(data.take(slice(1)).row_terms(np.array([level])).information[0])
    history: list[tuple[FloatArray, FloatArray]] = []
    gradient = sums.gradient @ basis
    for _ in range(MAX_GRADIENT_STEPS):
        step = _quasi_newton_step(gradient, history, scale)
        dispersion = rough_dispersion(Point(coefficients, sums), data.matrix.n_rows)
        if step @ gradient <= tolerance / TOLERANCE_MARGIN * dispersion:
            return coefficients
        trial = sweep(data, coefficients + basis @ step, information=False)
        if not trial.deviance <= sums.deviance * (1 + DEVIANCE_ROUNDING):
            break
        coefficients, sums, before = coefficients + basis @ step, trial, gradient
        gradient = sums.gradient @ basis
        change = before - gradient
        if not change @ step > 0:
            break
        history.append((step, change))
        scale = float(step @ change / (change @ change))
    return coefficients if history else None


def _quasi_newton_step(
    gradient: FloatArray, history: list[tuple[FloatArray, FloatArray]], scale: float
) -> FloatArray:
    """Nocedal's two loops over the past steps and their changes of the gradient."""
    direction, shares = gradient, []
    for step, change in reversed(history):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    direction = direction * scale
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction


def _rough_products(matrix: Matrix, weights: FloatArray | None) -> FloatArray:
    """XᵀWX in single precision, at half the cost."""

    def over(span: slice) -> FloatArray:
        total = np.zeros((matrix.n_columns, matrix.n_columns))
        for rows in matrix.blocks(span, 32):
            block = np.array([values[rows] for _, values in matrix.numeric], dtype=np.float32)
            if weights is not None:
                block *= np.sqrt(weights[rows], dtype=np.float32)
            total += block @ block.T
        return total

    return np.asarray(sum(matrix.map_spans(over)))
