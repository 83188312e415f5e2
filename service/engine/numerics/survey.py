"""The variance of a total over a stratified sample of clusters, drawn with replacement.

It is Σₕ nₕ/(nₕ − 1) Σ (u − ūₕ)(u − ūₕ)ᵀ over the totals u of the nₕ clusters of stratum h. With
weighted scores for u, that is the middle of the design-based sandwich (Binder 1983).
"""

from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.sandwich import RowScores, cluster_meat, renumbered


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """It lists every cluster of the survey. One without a fitted row has a total of zero, which
    is what makes a subset a domain."""

    members: CodeArray
    """The cluster of each fitted row."""
    strata: CodeArray
    """The stratum of each cluster."""

    @cached_property
    def clusters(self) -> CodeArray:
        """`members`, numbered among the clusters that have fitted rows."""
        return renumbered(self.members)

    @cached_property
    def _row_strata(self) -> CodeArray:
        return renumbered(self.strata[self.members])

    @cached_property
    def _sizes(self) -> IntArray:
        """For each fitted row, the number of clusters in its stratum."""
        return np.bincount(self.strata)[self.strata[self.members]]

    @property
    def df(self) -> int:
        """Clusters less strata, among those that have fitted rows."""
        return int(self.clusters.max()) - int(self._row_strata.max())

    @property
    def lone_rows(self) -> IntArray:
        """The position of one row of each stratum that has only one cluster."""
        lone = np.flatnonzero(self._sizes == 1)
        return lone[np.unique(self.members[lone], return_index=True)[1]]

    def meat(self, rows: RowScores) -> FloatArray:
        """A stratum's only cluster is measured from zero, the mean of all scores."""
        sizes = self._sizes
        others = np.maximum(sizes - 1, 1)

        def squares(groups: CodeArray, factors: FloatArray) -> FloatArray:
            return cluster_meat(replace(rows, residuals=rows.residuals * np.sqrt(factors)), groups)

        whole = squares(self.clusters, sizes / others)
        return whole - squares(self._row_strata, (sizes > 1) / others)

    def variance(self, values: FloatArray) -> float:
        """Of the sum of a weighted value for each fitted row."""
        count, unit = len(values), np.eye(1)
        rows = RowScores(unit, Matrix(count, [ones(count)]), unit, values, ones(count), count, 1)
        return max(float(self.meat(rows)[0, 0]), 0.0)
