"""The sums that a sandwich needs of each cluster or period, over rows that lie in any part.

Their memory grows with the number of groups, and not with that of the rows. The notation is that of
`numerics.sandwich`: row i has the score sᵢzᵢ, the working weight wᵢ, and cᵢ copies.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.numerics.cluster_df import unit_rows
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.sandwich import RowScores, leveraged, score_sums

Sums = dict[str, FloatArray]
"""Each has a first axis over the groups."""


@dataclass(frozen=True, eq=False)
class GroupSums:
    keys: NDArray[Any]
    """What names each group, in order."""
    sums: Sums

    @classmethod
    def of(cls, rows: RowScores, keys: NDArray[Any], wanted: tuple[str, ...]) -> "GroupSums":
        """`scores` are Σcsz; `shares` Σcw(lᵀz)² for each coefficient l; and for leverage,
        `pulls` are Σcwsz, `information` Σcwzzᵀ and `products` Σczzᵀ."""
        distinct, groups = np.unique(keys, return_inverse=True)
        codes, count = groups.astype(np.int32), len(distinct)
        assert rows.weights is not None

        def along(values: FloatArray) -> FloatArray:
            return score_sums(replace(rows, residuals=values), codes, count)

        sums = {"scores": along(rows.residuals)}
        if "shares" in wanted:
            weights, directions = rows.weights * rows.copies, unit_rows(rows.root) @ rows.basis.T
            squares = (rows.matrix.matvec(one) ** 2 * weights for one in directions)
            sums["shares"] = np.column_stack([np.bincount(groups, one, count) for one in squares])
        if "leverage" in wanted:
            sums["pulls"] = along(rows.weights * rows.residuals)
            for name, weight in (("information", rows.weights), ("products", 1.0)):
                columns = [along(weight * rows.matrix.matvec(one)) for one in rows.basis.T]
                sums[name] = np.stack(columns, axis=1)
        return cls(distinct, sums)

    @property
    def nbytes(self) -> int:
        return sum(one.nbytes for one in self.sums.values())

    def __add__(self, other: "GroupSums") -> "GroupSums":
        keys, sums = np.union1d(self.keys, other.keys), {}
        places = [np.searchsorted(keys, one.keys) for one in (self, other)]
        for name, own in self.sums.items():
            sums[name] = np.zeros((len(keys), *own.shape[1:]))
            sums[name][places[0]] = own
            sums[name][places[1]] += other.sums[name]
        return GroupSums(keys, sums)

    def scores(self, power: float = 0.0) -> FloatArray:
        """Of each group, with its residuals divided by this power of 1 − its leverage."""
        sums = self.sums
        if not power:
            return sums["scores"]
        return leveraged(
            sums["scores"], sums["pulls"], sums["information"], sums["products"], power
        )

    def effective_count(self) -> FloatArray:
        """As `effective_clusters` has it."""
        shares = self.sums["shares"]
        return np.asarray(shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0))

    def informative_rows(self, like: RowScores) -> tuple[RowScores, CodeArray]:
        """A few rows for each group that have its information, and their groups."""
        values, vectors = np.linalg.eigh(self.sums["information"])
        roots = np.sqrt(np.maximum(values, 0))[..., None] * np.swapaxes(vectors, 1, 2)
        groups = np.repeat(np.arange(len(roots), dtype=np.int32), like.rank)
        return as_rows(like, roots.reshape(-1, like.rank)), groups


def as_rows(like: RowScores, values: FloatArray) -> RowScores:
    """Rows of unit weight whose scores are these."""
    ones = np.ones(len(values))
    matrix, basis = Matrix.from_dense(values), np.eye(values.shape[1])
    return replace(like, matrix=matrix, basis=basis, residuals=ones, copies=ones, weights=ones)
