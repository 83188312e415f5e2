"""Each panel estimator as least squares on transformed rows, in time linear in the rows.

Arrays have a column for each row of data, and a row for each variable, the response last.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.models.linear.regression import Regression, regress
from service.engine.numerics.matrix import Matrix

Effects = Literal["pooled", "within", "between", "first_difference", "random"]

MEAN_ROUNDING = 1e-14
"""A mean, or a deviation from it, that is below this share of the values is their rounding error,
some 50 ε."""


@dataclass(frozen=True, eq=False)
class Index:
    entity: CodeArray
    time: CodeArray
    order: IntArray
    """The rows by entity and then by time."""

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.entity)

    @cached_property
    def first_rows(self) -> IntArray:
        return np.asarray(self.order[np.cumsum(self.sizes) - self.sizes])

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """Each row that has a successor in its entity, and that successor."""
        linked = np.diff(self.entity[self.order]) == 0
        return self.order[:-1][linked], self.order[1:][linked]

    def splits_entities(self, values: FloatArray | CodeArray | None) -> bool:
        """Whether some entity's rows differ in these values."""
        return values is not None and bool((values != values[self.first_rows][self.entity]).any())


@dataclass(frozen=True, eq=False)
class Transformed:
    values: FloatArray
    precision: FloatArray
    rows: IntArray
    """A row of data that each transformed row comes from."""
    entity: CodeArray
    absorbs_means: bool = False
    absorbed_periods: int = 0
    """How many effects of periods have been taken out, beyond those of the entities."""

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix.from_dense(self.values[:-1].T)

    def fit(self, copies: FloatArray) -> "PanelFit":
        """`copies` says how many times each entity counts."""
        frequency = copies[self.entity]
        found = regress(self.matrix, self.values[-1], frequency * self.precision)
        n_obs = float(frequency.sum())
        df = n_obs - found.rank - self.absorbs_means * float(copies.sum()) - self.absorbed_periods
        return PanelFit(self, found, frequency, n_obs, df)


@dataclass(frozen=True, eq=False)
class PanelFit:
    rows: Transformed
    regression: Regression
    frequency: FloatArray
    n_obs: float
    df: float

    @property
    def variance(self) -> float:
        return self.regression.deviance / self.df if self.df > 0 else np.nan

    @property
    def covariance_root(self) -> FloatArray:
        return np.asarray(self.regression.root * np.sqrt(self.variance))


@dataclass(frozen=True, eq=False)
class Panel:
    index: Index
    values: FloatArray
    precision: FloatArray
    intercept: bool
    """Whether the first variable is one."""

    @cached_property
    def totals(self) -> FloatArray:
        """The weight of each entity."""
        return self.entity_sums(np.ones(len(self.precision)))

    def entity_sums(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self.index.entity, values * self.precision), np.float64)

    @cached_property
    def _split(self) -> tuple[FloatArray, FloatArray]:
        """Entities' means, and the deviations from them.

        Least squares would take rounding error for a small variable, so where either part is
        nothing else, it is set to zero and its term comes out aliased.
        """
        means = self.values.take(self.index.first_rows, axis=1)
        deviations = means.take(self.index.entity, axis=1)
        np.subtract(self.values, deviations, out=deviations)
        for mean, deviation, variable in zip(means, deviations, self.values, strict=True):
            rest = self.entity_sums(deviation) / self.totals
            mean += rest
            deviation -= rest[self.index.entity]
            noise = MEAN_ROUNDING * np.abs(variable).max()
            for part in (mean, deviation):
                if np.abs(part).max() <= noise:
                    part[:] = 0
        return means, deviations

    @property
    def means(self) -> FloatArray:
        return self._split[0]

    def _each_row(self, values: FloatArray, absorbs_means: bool = False) -> Transformed:
        rows = np.arange(len(self.precision))
        return Transformed(values, self.precision, rows, self.index.entity, absorbs_means)

    @cached_property
    def pooled(self) -> Transformed:
        return self._each_row(self.values)

    @cached_property
    def within(self) -> Transformed:
        return self._each_row(self._split[1][int(self.intercept) :], absorbs_means=True)

    def of_means(self, precision: FloatArray) -> Transformed:
        rows = self.index.first_rows
        return Transformed(self.means, precision, rows, self.index.entity[rows])

    @cached_property
    def between(self) -> Transformed:
        """As in plm, an entity with more rows has no more weight."""
        return self.of_means(self.totals / self.index.sizes)

    @cached_property
    def first_difference(self) -> Transformed:
        """As in plm, an intercept stays, and is the trend."""
        before, after = self.index.pairs
        changes = self.values.take(after, axis=1) - self.values.take(before, axis=1)
        changes[~self._split[1].any(axis=1)] = 0
        changes[: int(self.intercept)] = 1
        precision = 2 / (1 / self.precision[before] + 1 / self.precision[after])
        return Transformed(changes, precision, after, self.index.entity[after])

    def quasi_demeaned(self, theta: FloatArray) -> Transformed:
        """Each variable less the share `theta` of its entity's mean."""
        means, deviations = self._split
        values = (means * (1 - theta)).take(self.index.entity, axis=1)
        values += deviations
        return self._each_row(values)
