"""Working on arrays that outgrow the processor's cache, at a steady cost per row."""

from collections.abc import Callable

import numpy as np

from service.engine.arrays import FloatArray, IntArray
from service.engine.threads import map_threads

BLOCK_ROWS = 2**15


def blockwise(function: Callable[..., FloatArray], *arrays: FloatArray) -> FloatArray:
    """A row-by-row `function` of equally long arrays, whose temporaries stay in the cache."""
    n_rows = len(arrays[0])
    result = np.empty(n_rows)

    def fill(start: int) -> None:
        rows = slice(start, start + BLOCK_ROWS)
        with np.errstate(all="ignore"):
            result[rows] = function(*(array[rows] for array in arrays))

    map_threads(fill, range(0, n_rows, BLOCK_ROWS))
    return result


def sort_with_order(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """Values without NaN in ascending order, and the position that each came from.

    `argsort` jumps about in memory. Sorting integers that hold a value's leading bits and its
    position does not, and leaves so little out of order that a merge sort finishes in one pass.
    """
    if len(values) <= BLOCK_ROWS:
        order = np.argsort(values)
        return values[order], order
    position_mask = (1 << len(values).bit_length()) - 1
    bits = np.ascontiguousarray(values).view(np.int64)
    order = bits >> 63
    order &= np.iinfo(np.int64).max
    order ^= bits  # negative numbers now sort as their integers do
    order &= ~position_mask
    order |= np.arange(len(values))
    order.sort()
    order &= position_mask
    nearly = values[order]
    finish = np.argsort(nearly, kind="stable")
    return nearly[finish], order[finish]


def run_starts(ordered: FloatArray) -> IntArray:
    """Where each run of equal values begins."""
    first = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return np.flatnonzero(first)


def run_totals(values: FloatArray, starts: IntArray) -> FloatArray:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)


def evenly_spaced(distance: FloatArray, most: int) -> IntArray:
    """At most `most` positions, both ends among them, spread evenly over an ascending distance."""
    if len(distance) <= most:
        return np.arange(len(distance))
    inner = np.searchsorted(distance, np.linspace(distance[0], distance[-1], most)[1:-1])
    return np.unique(np.concatenate([[0], inner, [len(distance) - 1]]))
