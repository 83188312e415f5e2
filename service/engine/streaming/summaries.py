"""A long column as a few weighted values, from which a basis learns what it would from them all."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from service.engine.base.arrays import FloatArray

PART_RANKS = 2**15
"""Values that are kept of a part, so that its ranks are right to this share of its rows."""
HELD_RANKS = 2**19
"""When the parts' values add up to more, they are thinned to a quarter of this."""
_FEW_VALUES = 256
"""So few are kept as they are, and can be counted."""


def _tallied(values: FloatArray, counts: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    if counts is None:
        distinct, times = np.unique(values, return_counts=True)
        return distinct, times.astype(np.float64)
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct, np.bincount(codes, counts).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Summary:
    """The least and the greatest value are always among `values`."""

    values: FloatArray
    counts: FloatArray
    degree: int | None
    """Sums of polynomials up to twice this degree are exact. If None, ranks are kept instead."""
    rank_error: float = 0.0
    """The most by which the count of the values below any number is off."""

    @classmethod
    def of(cls, values: FloatArray, counts: FloatArray | None, degree: int | None) -> Self:
        return cls(*_tallied(values, counts), degree)._within(PART_RANKS, PART_RANKS)

    def __add__(self, other: "Summary") -> "Summary":
        values, counts = _tallied(
            np.append(self.values, other.values), np.append(self.counts, other.counts)
        )
        both = Summary(values, counts, self.degree, self.rank_error + other.rank_error)
        return both._within(HELD_RANKS, HELD_RANKS // 4)

    def _within(self, most_ranks: int, kept_ranks: int) -> Self:
        if self.degree is None:
            return self if len(self.values) <= most_ranks else self._thinned(kept_ranks)
        few = len(self.values) <= _FEW_VALUES + 2 * self.degree
        return self if few else self._quadrature(self.degree + 1)

    def _thinned(self, size: int) -> Self:
        """Each run of values with an equal share of the count gives it all to its last."""
        reached = self.counts.cumsum()
        runs = (reached - self.counts) // (reached[-1] / size)
        ends = np.union1d(np.flatnonzero(np.diff(runs)), [0, len(runs) - 1])
        counts = np.diff(reached[ends], prepend=0.0)
        error = self.rank_error + float((counts - self.counts[ends]).max())
        return replace(self, values=self.values[ends], counts=counts, rank_error=error)

    def _quadrature(self, size: int) -> Self:
        """Gauss's rule of `size` nodes, by Lanczos's method (Golub and Welsch 1969)."""
        total, ends = self.counts.sum(), self.values[[0, -1]]
        centre = self.values @ (self.counts / total)
        spread = np.abs(ends - centre).max()
        z, basis = (self.values - centre) / spread, np.empty((size, len(self.values)))
        basis[0] = np.sqrt(self.counts / total)
        for k in range(1, size):
            following = z * basis[k - 1]
            for _ in range(2):  # the second turn removes the rounding error of the first
                following -= (basis[:k] @ following) @ basis[:k]
            basis[k] = following / np.linalg.norm(following)
        nodes, vectors = np.linalg.eigh(np.nan_to_num((basis * z) @ basis.T))
        values = np.append((centre + spread * nodes).clip(*ends), ends)
        return replace(self, values=values, counts=np.append(total * vectors[0] ** 2, [0, 0]))
