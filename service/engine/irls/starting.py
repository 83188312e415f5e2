"""Valid starting values, found without asking the caller."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.irls.likelihood import evaluate
from service.engine.irls.objective import Point
from service.engine.irls.observations import Observations, sweep_by_row
from service.engine.numerics.linalg import weighted_root
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.programme import least_cost

FIRST_ROWS = 2000
ADDED_ROWS = 500
MAX_ROUNDS = 50
"""The linear programme starts with an even sample of the rows, and each round adds those that its
answer serves worst. No more rows bind than there are columns, so a few rounds nearly always do."""


def working_problem(
    data: Observations, means: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """The working response η + (y − μ)·dη/dμ and its weights, at these means, or else at some
    close to the response."""
    low, high = data.means
    if means is None:
        means = data.family.starting_means(data.response, data.weights)
    valid = (means > low) & (means < high) & (means != 0)
    eta = data.link.apply(means if valid.all() else np.where(valid, means, data.central_mean))
    working, weights = terms = np.empty((2, len(eta)))
    sweep_by_row(replace(data, matrix=Matrix(len(eta), []), offset=eta), np.empty(0), terms)
    np.divide(working, weights, out=working, where=weights != 0)
    working += eta
    if data.offset is not None:
        working -= data.offset
    return working, weights


def starting_points(data: Observations, regression: FloatArray) -> list[Point]:
    """The working problem's `regression` and a constant mean; failing both, any valid point.

    Where the likelihood has a single peak only the better one is returned.
    """
    point = evaluate(data, regression)
    single = data.family.is_concave(data.link)
    plain = single and data.offset is None
    if plain and point.sums.deviance < data.constant_deviance(data.central_mean):
        return [point]
    level = float(data.link.apply(np.array([data.central_mean]))[0])
    shift = 0.0 if data.offset is None else float(data.offset.mean())
    constant = evaluate(data, constant_coefficients(data.matrix, level - shift))
    points = sorted((point, constant), key=lambda candidate: candidate.sums.deviance)
    if not points[0].is_valid:
        points = [evaluate(data, _interior_point(data, level))]
    points = [point for point in points if point.is_valid]
    if not points:
        raise InputError(
            "no_valid_fit",
            f"No coefficients keep every mean in the range of the {data.family.name} family under "
            f"the {data.link.name} link. Add an intercept, check the offset and the size of the "
            "response, or use another link.",
            "model.link",
        )
    return points[:1] if single else points


def constant_coefficients(matrix: Matrix, level: float) -> FloatArray:
    """The coefficients that bring every row's Xβ as near to `level` as can be."""
    if matrix.has_intercept:
        return np.append(level, np.zeros(matrix.n_columns - 1))
    root = weighted_root(matrix, None)
    return root @ (matrix.transpose_matvec(ones(matrix.n_rows)) @ root) * level


def _interior_point(data: Observations, level: float) -> FloatArray:
    """Keep every linear predictor as far inside its valid range as `level` is, or as can be."""
    width, n_rows = data.matrix.n_columns, data.matrix.n_rows
    edges = [edge for edge in data.link.apply(np.array(data.means)) if math.isfinite(edge)]
    if not edges:
        return np.zeros(width)
    unit = min(abs(level - edge) for edge in edges) or 1.0
    scaled = weighted_root(data.matrix, None) * math.sqrt(n_rows)
    offset = np.zeros(n_rows) if data.offset is None else data.offset
    active = np.arange(0, n_rows, max(1, n_rows // FIRST_ROWS))
    for _ in checked(range(MAX_ROUNDS)):
        block = data.matrix.take(active).matmul(scaled)
        sides = [(math.copysign(1, level - edge), edge) for edge in edges]
        # The unknowns are the coefficients, in `unit`s, and the margin that is maximised.
        left = np.vstack([np.c_[-side * block, np.ones(len(block))] for side, _ in sides])
        right = np.concatenate([side * (offset[active] - edge) / unit for side, edge in sides])
        bounds = np.array([(-math.inf, math.inf)] * width + [(-math.inf, 1)])
        answer = least_cost(np.r_[np.zeros(width), -1], left, right, bounds)
        if answer is None or answer[-1] <= 0:
            break
        coefficients: FloatArray = scaled @ answer[:-1] * unit
        eta = data.linear_predictor(coefficients)
        margin = np.min([side * (eta - edge) for side, edge in sides], axis=0)
        if margin.min() > 0:
            return coefficients
        active = np.union1d(active, np.argsort(margin)[:ADDED_ROWS])
    return np.zeros(width)
