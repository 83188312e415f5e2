"""The normal equations of the later factors, once the first is eliminated, as a matrix.

With D = [D₁ R], Λ = D₁ᵀWD₁ diagonal and C = D₁ᵀWR, that is S = RᵀWR − CᵀΛ⁻¹C.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.limits import Limits
from service.engine.base.storable import Storable
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.matrix import BLOCK_CELLS

MOST_DENSE = 1500
"""Levels of the later factors. The eigenvalues of so large an S take about half a second."""
NULL_SHARE = 1e-11
"""An eigenvalue of S below this share of its levels' weight is the rounding of sums over rows."""
MOST_BAND_CELLS = 2**24
MOST_BAND_WORK = 1e10
"""A larger Cholesky factor costs more than the iterations that it would save."""
RIDGE = 1e-8
"""Of each level's weight. It makes S definite, and magnifies rounding in its null space to less
than the tolerance of a projection."""


def reciprocal(values: FloatArray) -> FloatArray:
    """0 for a level without weight, whose effect then stays 0."""
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 0))


@dataclass(frozen=True, eq=False)
class LevelVariances(Storable, stored_as="AbsorbedVariances"):
    """dᵀ(DᵀWD)⁻d for a row d of D, as 1/Λ at its first level plus the square of dᵀ`root`."""

    first: FloatArray
    root: FloatArray
    """A row for each level."""

    def of_rows(self, codes: CodeArray) -> FloatArray:
        found: FloatArray = self.first[codes[0]]
        size = BLOCK_CELLS // (self.root.shape[1] + 1) + 1
        for at in checked(range(0, len(found), size)):
            sums = self.root[codes[:, at : at + size]].sum(axis=0)
            found[at : at + size] += np.einsum("ij,ij->i", sums, sums)
        return found


@dataclass(frozen=True, eq=False)
class Reduced:
    factors: Factors
    weights: FloatArray | None
    limits: Limits

    @cached_property
    def totals(self) -> FloatArray:
        return self.factors.totals(self.weights)

    @cached_property
    def _products(self) -> tuple[Any, Any]:
        """C and RᵀWR."""
        from scipy.sparse import coo_array

        codes, first = self.factors.codes, self.factors.sizes[0]
        later, size = codes[1:] - first, self.factors.n_levels - first
        self.limits.require_memory(48.0 * later.size * len(later), "Linking the absorbed levels")

        def table(left: CodeArray, right: CodeArray, height: int) -> Any:
            each = np.broadcast_arrays(1.0 if self.weights is None else self.weights, left, right)
            values, rows, columns = (one.ravel() for one in each)
            return coo_array((values, (rows, columns)), (height, size)).tocsr()

        return table(codes[0], later, first), table(later[:, None], later, size)

    @cached_property
    def _shares(self) -> Any:
        """Λ⁻¹C."""
        first = self.totals[: self.factors.sizes[0]]
        return self._products[0].multiply(reciprocal(first)[:, None]).tocsr()

    @property
    def work(self) -> float:
        """The products that it takes to make S, which bound its entries."""
        return float((np.diff(self._products[0].indptr).astype(np.float64) ** 2).sum())

    @cached_property
    def matrix(self) -> Any:
        crossed, own = self._products
        cells = min(self.work, float(own.shape[0]) ** 2)
        self.limits.require_memory(48 * cells, "Linking the absorbed levels")
        return (own - crossed.T @ self._shares).tocsr()

    def preconditioner(self) -> Callable[[FloatArray], FloatArray]:
        """Nearly S⁻: by Cholesky if the levels can be put in a narrow band, else by the diagonal.

        Long chains of levels are what makes iteration slow, and also what makes the band narrow.
        """
        from scipy.linalg import cho_solve_banded, cholesky_banded
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        totals = self.totals[self.factors.sizes[0] :]
        diagonal = np.abs(self.matrix.diagonal()) + RIDGE * totals + (totals == 0)
        order = reverse_cuthill_mckee(self.matrix, symmetric_mode=True)
        places, entries = np.argsort(order), self.matrix.tocoo()
        columns = places[entries.col]
        below = places[entries.row] - columns
        height = int(below.max(initial=0)) + 1
        if height * len(order) > min(MOST_BAND_CELLS, MOST_BAND_WORK / height):
            return lambda values: values / diagonal[:, None]
        self.limits.require_memory(16.0 * height * len(order), "Linking the absorbed levels")
        band, lower = np.zeros((height, len(order))), below > 0
        band[0], band[below[lower], columns[lower]] = diagonal[order], entries.data[lower]
        factor = cholesky_banded(band, lower=True, check_finite=False), True
        return lambda values: cho_solve_banded(factor, values[order], check_finite=False)[places]

    @property
    def is_small(self) -> bool:
        """Whether `root` and `variances` may be asked for."""
        return sum(self.factors.sizes[1:]) <= MOST_DENSE

    @cached_property
    def root(self) -> FloatArray:
        """T with TTᵀ a generalised inverse of S, and as many columns as S has rank."""
        scale = np.sqrt(reciprocal(self.totals[self.factors.sizes[0] :]))
        self.limits.require_memory(40.0 * len(scale) ** 2, "Linking the absorbed levels")
        values, vectors = np.linalg.eigh(self.matrix.toarray() * scale * scale[:, None])
        kept = values > NULL_SHARE
        return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None])

    def variances(self) -> LevelVariances:
        sizes = self.factors.sizes
        first = reciprocal(self.totals[: sizes[0]])
        if len(sizes) == 1:
            return LevelVariances(first, np.empty((sizes[0], 0)))
        self.limits.require_memory(16.0 * sum(sizes) * sum(sizes[1:]), "The absorbed leverages")
        return LevelVariances(first, np.vstack([self._shares @ -self.root, self.root]))


def absorbed_rank(factors: Factors, limits: Limits) -> int:
    """The rank of D. For three or more large factors it is an upper bound, from their pairs."""
    reduced, present = Reduced(factors, None, limits), factors.counts > 0
    if len(factors.sizes) > 2 and reduced.is_small:
        return int(present[: factors.sizes[0]].sum()) + int(reduced.root.shape[1])
    redundant = 0
    for later, links in enumerate(factors.links, start=1):
        pairs = [links, *(factors.components(earlier, later) for earlier in range(1, later))]
        redundant += 1 + max(int(labels.max()) for _, labels in pairs)
    return int(present.sum()) - redundant
