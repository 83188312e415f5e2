"""Finding the rows that absorbed effects alone fit exactly, so that they inform no slope.

`signs` are +1 or −1 where a row gains from a linear predictor of ±∞, and 0 elsewhere.
"""

from functools import cache
from itertools import combinations

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.deadline import checkpoint
from service.engine.numerics.absorption.factors import Factors


def uninformative_rows(
    factors: Factors, signs: FloatArray, copies: FloatArray | None
) -> tuple[BoolArray, int]:
    """Which they are, and how many of them are singletons. Leaving some out can make more."""
    gone, singletons = _in_spent_levels(factors, signs, copies)
    rows, removed = np.arange(factors.n_rows), gone.copy()
    while True:
        if removed.any():
            kept = np.flatnonzero(~removed)
            factors, rows, signs = factors.take(kept), rows[kept], signs[kept]
        if not signs.any():
            return gone, singletons
        removed = np.zeros(len(rows), bool)
        for pair in combinations(factors.every, 2):
            removed |= _one_way(factors, pair, signs)
        if not removed.any():
            return gone, singletons
        kept = np.flatnonzero(~removed)
        counts = None if copies is None else copies[rows[kept]]
        if len(kept):
            removed[kept], more = _in_spent_levels(factors.take(kept), signs[kept], counts)
            singletons += more
        gone[rows[removed]] = True


def _in_spent_levels(
    factors: Factors, signs: FloatArray, copies: FloatArray | None
) -> tuple[BoolArray, int]:
    """Levels of one observation, or of one sign. Each round looks only at those that lost rows."""
    sizes = np.array(factors.totals(copies))
    signed = signs if copies is None else signs * copies
    sides = factors.totals(signed) if signs.any() else np.zeros_like(sizes)
    gone, singletons = np.zeros(factors.n_rows, bool), 0
    members = cache(lambda: _members(factors))

    def spent(levels: IntArray) -> IntArray:
        size = sizes[levels]
        return np.extract((size == 1) | ((size > 0) & (np.abs(sides[levels]) == size)), levels)

    levels = spent(np.arange(factors.n_levels))
    while len(levels):
        checkpoint()
        (order, starts), lengths = members(), factors.counts[levels].astype(np.int64)
        shifts = np.repeat(starts[levels] - lengths.cumsum() + lengths, lengths)
        rows = np.unique(order[np.arange(len(shifts)) + shifts])
        rows = rows[~gone[rows]]
        gone[rows], touched = True, factors.codes[:, rows]
        singletons += int((sizes[touched] == 1).any(axis=0).sum())
        for own in touched:
            np.subtract.at(sizes, own, 1.0 if copies is None else copies[rows])
            np.subtract.at(sides, own, signed[rows])
        levels = spent(np.unique(touched))
    return gone, singletons


def _members(factors: Factors) -> tuple[IntArray, IntArray]:
    """The rows of each level in turn, and where each level's begin."""
    from scipy.sparse import csr_array

    ends = np.arange(factors.n_rows + 1) * len(factors.sizes)
    by_row = (np.ones(factors.codes.size, bool), factors.codes.T.ravel(), ends)
    by_level = csr_array(by_row, (factors.n_rows, factors.n_levels)).tocsc()
    return by_level.indices, by_level.indptr


def _one_way(factors: Factors, pair: tuple[int, int], signs: FloatArray) -> BoolArray:
    """The rows that two factors' effects can take to their limits together.

    Let a row's η move by u − v, for its two levels. A sign of +1 allows u ≥ v, one of −1 allows
    u ≤ v, and 0 neither. So u = v wherever these bounds form a circle, and any other row can move.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    checkpoint()
    if signs.max() <= 0:  # counts: every level has rows of sign 0, which usually link them all
        labels = factors.take(np.flatnonzero(signs == 0)).components(*pair)[1]
        if not labels.max():
            return np.zeros(len(signs), bool)
    (left, right), up, down = factors.codes[list(pair)], signs >= 0, signs <= 0
    ends = np.append(left[up], right[down]), np.append(right[up], left[down])
    graph = coo_array((np.ones(len(ends[0]), bool), ends), (factors.n_levels,) * 2)
    circles = connected_components(graph, connection="strong")[1]
    return np.asarray(circles[left] != circles[right])
