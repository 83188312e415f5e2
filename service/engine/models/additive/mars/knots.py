"""Candidate knots, and a vector's products with the hinges at all of them in one pass."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.numerics.long_arrays import sort_with_order
from service.engine.numerics.matrix import Matrix

RUN_CHANCE = 0.05
"""Friedman's α: the chance that a run of errors of one sign is long enough to earn a knot."""
GRID_CELLS = 2**16
"""Columns share a grid up to this many values, which saves calls where there are few rows."""


class Spans(NamedTuple):
    """In observations: from one knot to the next, and beyond the outer knots."""

    between: int
    end: int

    @classmethod
    def of(cls, n_obs: float, n_columns: int, between: int | None, end: int | None) -> "Spans":
        """What is not given follows Friedman's (1991) rules, for p columns and n observations.

        Between knots, −log₂(−ln(1 − α) / pn) / 2.5; at the ends, 3 − log₂(α/p).
        """
        run = -math.log2(-math.log1p(-RUN_CHANCE) / (n_columns * n_obs)) / 2.5
        return cls(between or max(int(run), 1), end or int(3 - math.log2(RUN_CHANCE / n_columns)))


def candidate_knots(values: FloatArray, counts: FloatArray, spans: Spans) -> FloatArray:
    """The least value, then those of an even grid of ranks that is centred between the ends."""
    ordered, order = sort_with_order(values)
    ranks = counts[order].cumsum()
    spare = (ranks[-1] - 2 * spans.end - 1) % spans.between
    top = ranks[-1] - spans.end - math.ceil(spare / 2)
    beyond = np.maximum(np.append(0, ranks), spans.end)
    points_beyond = np.maximum((top - beyond - 1) // spans.between + 1, 0)
    chosen = ordered[points_beyond[:-1] > points_beyond[1:]]
    return np.unique(np.append(ordered[0], chosen[chosen < ordered[-1]]))


class KnotGrid:
    """The knots of a few columns. Results have the axes column, knot and vector.

    Each column is scaled to a range of 1. Its first knot is its least value, so the first hinge is
    a straight line. Sums are taken between neighbouring knots and then added up from the top, so a
    pass costs a step for each row and one for each knot.
    """

    def __init__(self, design: Matrix, columns: Sequence[int], knots: Sequence[FloatArray]) -> None:
        from scipy.sparse import csc_array

        n_rows, self.columns = design.n_rows, np.array(columns)
        self.knots = np.empty((len(columns), max(map(len, knots))))
        self.ranges = np.empty(len(columns))
        cells = np.empty((n_rows, len(columns)), dtype=np.int32)
        rises = np.empty((n_rows, len(columns)))
        for at, (column, own) in enumerate(zip(columns, knots, strict=True)):
            values = design.column(column)
            # Knots at the largest value fill the row; their hinges are zero.
            self.knots[at], self.knots[at, : len(own)] = values.max(), own
            self.ranges[at] = values.max() - own[0]
            # In order of value, a search stays in the cache.
            (ordered, order), below = sort_with_order(values), np.empty(n_rows, np.int64)
            below[order] = np.maximum(np.searchsorted(own, ordered) - 1, 0)
            cells[:, at] = below + at * self.knots.shape[1]
            rises[:, at] = (values - own[below]) / self.ranges[at]
        self.gaps = (np.diff(self.knots) / self.ranges[:, None])[..., None]
        self.heights = ((self.knots - self.knots[:, :1]) / self.ranges[:, None])[..., None]
        starts = np.arange(n_rows + 1, dtype=np.int32) * len(columns)
        self._powers = [
            csc_array((power.ravel(), cells.ravel(), starts), shape=(self.knots.size, n_rows))
            for power in ((rises > 0).astype(np.float64), rises, rises**2)
        ]

    def _between(self, power: int, vectors: FloatArray) -> FloatArray:
        """Σ v (x − knot)^power, over the rows above each knot and up to the next."""
        return np.asarray(self._powers[power] @ vectors).reshape(*self.knots.shape, -1)

    def above(self, vectors: FloatArray) -> FloatArray:
        """Σ v over the rows above each knot, for each column v of `vectors`."""
        return _from_top(self._between(0, vectors))

    def products(self, vectors: FloatArray) -> FloatArray:
        """Σ v h, for the hinge h = max(0, x − knot)."""
        sums = self._between(1, vectors)
        if self.gaps.size:  # an indicator has one knot, and needs no second pass
            sums[:, :-1] += self.gaps * self.above(vectors)[:, 1:]
        return _from_top(sums)

    def squares(self, vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Σ v h², and Σ v h times the straight line."""
        sums, products = self._between(2, vectors), self.products(vectors)
        sums[:, :-1] += self.gaps * (2 * products[:, 1:] + self.gaps * self.above(vectors)[:, 1:])
        squares = _from_top(sums)
        return squares, squares + self.heights * products


def _from_top(sums: FloatArray) -> FloatArray:
    np.cumsum(sums[:, ::-1], axis=1, out=sums[:, ::-1])
    return sums


def knot_grids(design: Matrix, counts: FloatArray, spans: Spans) -> Iterator[KnotGrid]:
    """Grids of all columns that vary. Those with about as many knots share one."""
    groups: dict[int, dict[int, FloatArray]] = {}
    for column in checked(range(1, design.n_columns)):
        values = design.column(column)
        if values.max() > values.min():
            knots = candidate_knots(values, counts, spans)
            groups.setdefault(len(knots).bit_length(), {})[column] = knots
    size = max(1, GRID_CELLS // design.n_rows)
    for group in groups.values():
        columns = list(group)
        for at in checked(range(0, len(columns), size)):
            own = columns[at : at + size]
            yield KnotGrid(design, own, [group[column] for column in own])
