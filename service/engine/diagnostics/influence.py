"""Leverages and one-step deletion diagnostics of a weighted regression (Pregibon 1981).

Each is computed when first read. A frequency-weighted row has the values of one of its copies.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.irls.observations import Observations
from service.engine.numerics.long_arrays import blockwise
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.deletion import likelihood_residuals
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.working import WorkingRegression

HIGH_LEVERAGE = 1 - 1e-4
"""Past this, 1 − h is computed on its own."""
NO_SLACK = 1e-14
"""When 1 − h, so computed, is below this, the row alone determines its fitted value."""
HAT_ROUNDING = 2e-15
"""The error in a row of the hat matrix of an orthogonal design: about 10 ε."""
CANCELLED = 1e-6
"""A sum of squares that a subtraction leaves below this share has too few digits."""
ROUNDING_SQUARES = 1e-29
"""Residuals of about 15 ε of the response, squared."""


@dataclass(frozen=True, eq=False)
class Influence:
    """For a problem that is a `WorkingRegression`."""

    problem: Problem
    model: Model

    @cached_property
    def regression(self) -> WorkingRegression:
        return self.problem.require(WorkingRegression, "Leverage")

    @cached_property
    def rows(self) -> FamilyRows:
        return self.regression.rows(self.model)

    @cached_property
    def data(self) -> Observations:
        return replace(self.regression.data, family=self.rows.family)

    @cached_property
    def frequency(self) -> FloatArray:
        sample = self.problem.sample
        return ones(sample.n_rows) if sample.frequency is None else sample.frequency

    @property
    def rank(self) -> float:
        """The trace of the hat matrix."""
        return self.model.n_obs - self.model.df_residual

    @cached_property
    def kept(self) -> IntArray:
        """The columns that are not aliased."""
        return np.flatnonzero(~np.isnan(self.model.coefficients))

    @cached_property
    def matrix(self) -> Matrix:
        return self.data.matrix.select(self.kept)

    @cached_property
    def exact(self) -> bool:
        """Whether the residuals are nothing but rounding errors."""
        return self.rows.exact

    @cached_property
    def total_weights(self) -> FloatArray:
        """The working weights of all copies of each row."""
        frequency = self.problem.sample.frequency
        return (
            self.rows.working_weights
            if frequency is None
            else self.rows.working_weights * frequency
        )

    @cached_property
    def root(self) -> FloatArray:
        """An upper-triangular root of the inverse expected information, at unit dispersion."""
        return self.regression.root(self.model, self.total_weights)

    @property
    def leverage(self) -> FloatArray:
        return self._leverage_and_slack[0]

    @property
    def slack(self) -> FloatArray:
        """1 − leverage; NaN where that is 0, since nothing can then be said about the row."""
        return self._leverage_and_slack[1]

    @cached_property
    def _leverage_and_slack(self) -> tuple[FloatArray, FloatArray]:
        leverage = self.matrix.row_squares(self.root)
        leverage *= self.rows.working_weights
        slack = blockwise(lambda part: 1 - part, leverage)
        # h(1 − h) is a sum of squares over all rows, and only where H is a projection.
        if self.regression.penalised or not self.regression.has_all_rows:
            return np.minimum(leverage, 1), np.where(leverage < FULL_LEVERAGE, slack, np.nan)
        high = np.flatnonzero(leverage > HIGH_LEVERAGE)
        if len(high):
            small = self._off_diagonal_squares(high) / leverage[high]
            full = small < max(NO_SLACK, self._hat_rounding() ** 2)
            leverage[high] = np.where(full, 1.0, 1 - small)
            slack[high] = np.where(full, np.nan, small)
        return leverage, slack

    def _hat_rounding(self) -> float:
        """A bound on the error in a row of the hat matrix, which grows with collinearity."""
        lengths = np.sqrt(self.matrix.gram(self.total_weights).diagonal())
        inflation = lengths * np.hypot.reduce(self.root, axis=1)
        return HAT_ROUNDING * float(inflation[np.isfinite(inflation)].max(initial=0))

    def _off_diagonal_squares(self, high: IntArray) -> FloatArray:
        """h(1 − h) for these rows: the sum of the other squares in their row of the hat matrix."""
        directions = self._directions(high).T * np.sqrt(self.rows.working_weights[high])
        sums = np.zeros(len(high))
        for rows in self.matrix.blocks():
            entries = self.matrix.take(rows).matmul(directions)
            own = np.flatnonzero((high >= rows.start) & (high < rows.stop))
            entries[high[own] - rows.start, own] = 0
            sums += self.total_weights[rows] @ entries**2
        return sums

    def _directions(self, rows: IntArray | slice) -> FloatArray:
        """xᵀ(XᵀWX)⁻¹ for these rows."""
        return self.matrix.take(rows).matmul(self.root) @ self.root.T

    @property
    def _dispersion(self) -> float:
        return math.nan if self.exact else self.rows.dispersion

    def standardized(self, residuals: FloatArray) -> FloatArray:
        return blockwise(self._standardized, residuals, self.slack)

    def _standardized(self, residuals: FloatArray, slack: FloatArray) -> FloatArray:
        return residuals / np.sqrt(self._dispersion * slack)

    @cached_property
    def cooks_distance(self) -> FloatArray:
        def distance(residual: FloatArray, leverage: FloatArray, slack: FloatArray) -> FloatArray:
            return self._standardized(residual, slack) ** 2 * leverage / (slack * self.rank)

        return blockwise(distance, self.rows.pearson, self.leverage, self.slack)

    @cached_property
    def deleted_scale(self) -> FloatArray:
        """The root of the mean deviance without each row."""
        total, df = self.model.deviance, self.model.df_residual - 1
        if self.exact or df <= 0:
            return np.full(len(self.slack), np.nan)
        left = blockwise(lambda own, slack: total - own**2 / slack, self.rows.deviance, self.slack)
        if self.data.is_linear and not self.regression.penalised:
            # One gross outlier holds nearly the whole sum, and the subtraction loses the rest.
            for row in np.flatnonzero(left < CANCELLED * total).tolist():
                if self.regression.has_all_rows:
                    left[row] = self._squares_without(row)
                elif left[row] < CANCELLED**2 * total:
                    left[row] = np.nan
        return blockwise(lambda part: np.sqrt(part / df), left)

    def _squares_without(self, row: int) -> float:
        pull = self.rows.working_weights[row] * self.rows.response[row] / self.slack[row]
        residuals = self.rows.response + self.matrix.matvec(
            self._directions(np.array([row]))[0] * pull
        )
        residuals[row] = 0
        squares = float(self.total_weights @ residuals**2)
        return squares if squares > ROUNDING_SQUARES * self.data.response_size else 0.0

    @cached_property
    def studentized(self) -> FloatArray:
        """Williams' likelihood residual, which for least squares is the deletion residual."""
        residuals = blockwise(
            likelihood_residuals,
            self.rows.deviance,
            self.rows.pearson,
            self.leverage,
            self.slack,
        )
        return blockwise(np.divide, residuals, self.deleted_scale) if self._scaled else residuals

    @property
    def _scaled(self) -> bool:
        """As in R, only the binomial and the Poisson are left without an estimated scale."""
        distribution = self.problem.require(Distribution, "A residual")
        return self.rows.family.name not in ("binomial", "poisson") or distribution.estimates_theta

    @property
    def studentized_df(self) -> float:
        return self.model.df_residual - 1 if self._scaled else math.inf

    @cached_property
    def dffits(self) -> FloatArray:
        return blockwise(
            lambda residual, leverage, slack, scale: residual * np.sqrt(leverage) / (slack * scale),
            self.rows.deviance,
            self.leverage,
            self.slack,
            self.deleted_scale,
        )

    @cached_property
    def dfbeta(self) -> FloatArray:
        """A row for each coefficient: its estimate less the estimate without each row of data."""
        pull = self.rows.deviance * np.sqrt(self.rows.working_weights) / self.slack
        changes = np.full((len(self.model.names), len(pull)), np.nan)

        def fill(span: slice) -> None:
            for rows in self.matrix.blocks(span):
                changes[self.kept, rows] = self._directions(rows).T * pull[rows]

        self.matrix.map_spans(fill)
        return changes

    @cached_property
    def dfbetas(self) -> FloatArray:
        errors = np.ones(len(self.model.names))
        errors[self.kept] = np.hypot.reduce(self.root, axis=1, initial=0.0)
        with np.errstate(all="ignore"):
            scaled: FloatArray = self.dfbeta / self.deleted_scale
        scaled /= errors[:, None]
        return scaled
