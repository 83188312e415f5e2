"""Levels of a factor whose rows all gain by moving one way, such as those with no events.

Such a level is separated, which can be seen from counts with no linear programme. `signs` are +1
or −1 where a row gains from a linear predictor of ±∞, and 0 elsewhere.
"""

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.numerics.matrix import Indicators, Matrix, Part

MANY_LEVELS = 40
"""With fewer, dense algebra costs about as little as any that knows of the factor."""


def has_many_levels(matrix: Matrix) -> bool:
    return any(part.width >= MANY_LEVELS for _, part in matrix.factors)


def one_sided(part: Indicators, signs: FloatArray) -> FloatArray:
    """For each level, and last the reference: the way that its coefficient runs off, or 0."""
    direction = np.ones(len(signs)) if part.values is None else np.sign(part.values)
    gaining = np.bincount(part.codes, signs * direction, part.width + 1)
    rows = np.bincount(part.codes, np.abs(direction), part.width + 1)
    return np.where(np.abs(gaining) == rows, np.sign(gaining), 0.0)


def one_sided_rows(matrix: Matrix, signs: FloatArray) -> BoolArray:
    """The rows that one level's coefficient can take to their limits."""
    found = np.zeros(matrix.n_rows, dtype=bool)
    for _, part in matrix.factors:
        sides = one_sided(part, signs)
        if sides[-1] and _total_column(matrix, part) is None:
            sides[-1] = 0
        found |= part.scaled(sides[part.codes]) != 0
    return found


def with_sound_references(matrix: Matrix, signs: FloatArray) -> tuple[Matrix, FloatArray] | None:
    """XT and T, where no factor of XT has a one-sided reference; None if none of X has.

    When a reference runs off, all of its factor's coefficients do so together, and XᵀWX becomes too
    ill-conditioned for Cholesky. With a column of its own it is only a matter of scale. The level
    that changes places with it is the largest sound one, and T is its own inverse.
    """
    swapped: dict[int, Indicators] = {}
    transform = None
    for position, part in matrix.factors:
        own = np.flatnonzero(part.codes == part.width)
        if not one_sided(part.take(own), signs[own])[-1]:
            continue
        sides = one_sided(part, signs)
        if sides.all() or (total := _total_column(matrix, part)) is None:
            continue
        sizes = np.bincount(part.codes, minlength=part.width + 1)
        level = int(np.argmax(np.where(sides == 0, sizes, -1)))
        recode = np.arange(part.width + 1, dtype=np.int32)
        recode[[level, -1]] = part.width, level
        swapped[id(part)] = Indicators(recode[part.codes], part.width, part.values)
        transform = np.eye(matrix.n_columns) if transform is None else transform
        transform[position : position + part.width, position + level] = -1
        transform[total, position + level] = 1
    if transform is None:
        return None
    parts: list[Part] = [swapped.get(id(part), part) for part in matrix.parts]
    return Matrix(matrix.n_rows, parts), transform


def _total_column(matrix: Matrix, part: Indicators) -> int | None:
    """The column that all the levels add up to: the intercept, or x for the slopes x:g."""
    if part.values is None:
        return 0 if matrix.has_intercept else None
    return next((at for at, values in matrix.numeric if np.array_equal(values, part.values)), None)
