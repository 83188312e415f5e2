"""A fitted GLM with absorbed factors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import Notice
from service.engine.base.storable import Storable
from service.engine.design.combinations import Groups
from service.engine.frame.table import Table
from service.engine.models.glm.model import GlmModel
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.absorption.reduced import LevelVariances
from service.engine.numerics.aliasing import estimable_rows
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Prediction, PredictOptions

UNLINKED = 1e-4
"""A sum of `gauges` beyond this is no error of the projection, for gauges of about 1."""
NO_ERRORS = Notice(
    "no_standard_errors",
    "The absorbed factors have too many levels for their effects' covariance to be kept, so single "
    "predictions have no standard errors. 'means' and 'effects' have them, for averages.",
)


@dataclass(frozen=True)
class AbsorbedEffect(Storable, stored_as="AbsorbedEffect"):
    level: str
    estimate: float


@dataclass(frozen=True)
class AbsorbedFactor(Storable, stored_as="AbsorbedFactor"):
    factor: str
    n_levels: int
    """In the fitted rows."""
    effects: tuple[AbsorbedEffect, ...] | None = None
    """With `list_effects`. The factor with the most levels holds the constant, and any other has 0
    at its first level in each set of linked levels."""


@dataclass(frozen=True)
class AbsorbedDetails(Storable, stored_as="AbsorbedDetails"):
    absorbed: tuple[AbsorbedFactor, ...]
    linked_sets: int
    """Into how many sets the levels fall that no chain of rows links; 1 for a single factor."""
    uninformative_rows: tuple[int, ...]
    """The rows that were left out, because their levels' effects alone fit them."""


@dataclass(frozen=True, kw_only=True, eq=False)
class AbsorbedModel(GlmModel, stored_as="AbsorbedModel"):
    """η = (x − dᵀA)β + dᵀc, for a row's indicators d. Its `design` has no intercept.

    With the columns so centred, the estimates of β and c are uncorrelated, and their variances add.
    """

    groups: tuple[Groups, ...]
    """The factors, from the most levels to the fewest. The arrays have a row for each level."""
    centres: FloatArray
    """A: each column's regression on the factors."""
    heights: FloatArray
    """c: the levels' effects at those centres."""
    gauges: FloatArray
    """Effects that add up to 0 in just those rows whose η the fit determines."""
    negligible: FloatArray
    """For a column that the factors explain, the size of what rounding leaves of it; else 0."""
    variances: LevelVariances | None
    """Of c at unit dispersion, if they take little room."""

    @cached_property
    def effects(self) -> FloatArray:
        """α = c − Aβ, so that η = xβ + dᵀα."""
        return self.heights - self.centres @ self.known_coefficients

    def levels(self, table: Table) -> tuple[CodeArray, BoolArray]:
        """The `codes` of `Factors` for any rows, and in which rows all levels were fitted."""
        codes = [one.codes(table) for one in self.groups]
        known = np.min(codes, axis=0) >= 0
        sizes = [len(one.keys) for one in self.groups]
        return Factors.of([own * known for own in codes], sizes).codes, known

    def matrix(self, table: Table) -> Matrix:
        codes = self.levels(table)[0]
        columns = self.design.matrix(table).dense() - sum(self.centres[own] for own in codes)
        columns[np.abs(columns) <= self.negligible] = 0
        return Matrix.from_dense(columns)

    def offset(self, table: Table) -> FloatArray:
        codes, known = self.levels(table)
        return np.where(known, self.heights[codes].sum(axis=0), np.nan) + self.own_offset(table)

    def own_offset(self, table: Table) -> FloatArray | float:
        return super().offset(table)

    def estimable(self, table: Table) -> BoolArray | None:
        codes, known = self.levels(table)
        known &= np.abs(self.gauges[codes].sum(axis=0)) < UNLINKED
        if self.null_space.size:
            by_columns = estimable_rows(self.matrix(table), self.null_space)
            known &= True if by_columns is None else by_columns
        return None if known.all() else known

    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        """NaN where it is not `estimable`, since a refit may have lost levels."""
        means, known = super().mean_function(table), self.estimable(table)
        return means if known is None else lambda own: np.where(known, means(own), np.nan)

    def eta_variance(self, table: Table, matrix: Matrix) -> FloatArray:
        if self.variances is None:
            return np.full(table.n_rows, np.nan)
        effects = self.dispersion * self.variances.of_rows(self.levels(table)[0])
        return super().eta_variance(table, matrix) + effects

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        if self.variances is not None:
            return super().predict(table, options)
        found = GlmModel.predict(replace(self, covariance_root=None), table, options)
        return replace(found, notices=(NO_ERRORS, *found.notices))
