"""Sums over groups of rows, in one pass over the rows as they lie."""

from collections.abc import Callable

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.deadline import checked
from service.engine.base.threads import map_threads
from service.engine.numerics.matrix import BLOCK_CELLS, Matrix


def are_few(count: int, width: int, room: int = 0) -> bool:
    """Whether the sums of so many groups take no more cells than a block of rows, or `room`."""
    return count * width <= max(BLOCK_CELLS, room)


def column_sums(matrix: Matrix, weights: FloatArray, groups: CodeArray, count: int) -> FloatArray:
    """Σ wᵢxᵢ for each group, a row for each."""
    sums = np.empty((matrix.n_columns, count))
    if matrix.is_small:
        codes = groups.astype(np.intp)
        for position, values in matrix.numeric:
            sums[position] = np.bincount(codes, values * weights, count)
    else:
        members = _members(weights, groups, count)
        map_threads(lambda one: np.copyto(sums[one[0]], members(one[1])), matrix.numeric)
    for position, part in checked(matrix.factors):
        cells = part.codes.astype(np.intp) * count + groups
        table = np.bincount(cells, part.scaled(weights), (part.width + 1) * count)
        sums[position : position + part.width] = table.reshape(-1, count)[:-1]
    return sums.T


def square_sums(
    matrix: Matrix, directions: FloatArray, weights: FloatArray, groups: CodeArray, count: int
) -> FloatArray:
    """Σ wᵢ(xᵢᵀd)² for each group and each column d of `directions`; for groups that `are_few`."""

    def add_up(span: slice) -> FloatArray:
        total = np.zeros((count, directions.shape[1]))
        for rows in matrix.blocks(span):
            block = matrix.take(rows).matmul(directions)
            total += _members(weights[rows], groups[rows], count)(np.square(block, out=block))
        return total

    return np.asarray(sum(matrix.map_spans(add_up)))


def _members(
    weights: FloatArray, groups: CodeArray, count: int
) -> Callable[[FloatArray], FloatArray]:
    """The weighted sums as a sparse product, which multiplies and adds in one step."""
    from scipy.sparse import csc_array

    starts = np.arange(len(groups) + 1, dtype=np.int32)
    matrix = csc_array((np.ascontiguousarray(weights), groups, starts), (count, len(groups)))
    return lambda values: np.asarray(matrix @ values)
