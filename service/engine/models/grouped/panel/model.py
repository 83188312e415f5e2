"""Predictions from the estimators that remove each entity's own level."""

from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import BoolArray, CodeArray, FloatArray
from service.engine.base.errors import InputError, Notice, RowError, new_level, quoted
from service.engine.base.storable import Storable
from service.engine.design.dates import level_days, mostly_dates
from service.engine.design.factors import recoded
from service.engine.frame.dates import ambiguity, are_monthly, first_non_date, months_of, no_date
from service.engine.frame.table import Categorical, Table
from service.engine.models.grouped.panel.levels import PeriodLevels
from service.engine.models.grouped.panel.transforms import MEAN_ROUNDING
from service.engine.models.grouped.panel.two_way import SWEEP_ROUNDING
from service.engine.models.linear.model import LinearModel
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Prediction, PredictOptions
from service.engine.protocol.predictor import RowSlopes


def _spelt_numbers(labels: tuple[str, ...]) -> FloatArray | None:
    try:
        values = np.array([float(label) for label in labels])
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


@dataclass(frozen=True, eq=False)
class Periods(Storable, stored_as="Periods"):
    """The times that a panel has, in order."""

    column: str
    labels: tuple[str, ...]
    values: FloatArray | None
    """The numbers or days that the labels spell, if they do and are ordered by them."""
    dated: bool = False

    @classmethod
    def of(cls, column: str, factor: Categorical, listed: bool, strict: bool) -> "Periods":
        """Unless they are `listed` in order, numbers go by value and dates by the calendar.

        `strict` refuses dates that leave the order in doubt.
        """
        labels = factor.levels
        if listed:
            return cls(column, labels, None)
        numbers = _spelt_numbers(labels)
        readings = [numbers] if numbers is not None else list(level_days(factor).values())
        if strict and not readings and mostly_dates(factor):
            cell = quoted(labels[first_non_date(labels, None)])
            detail = f"Column {quoted(column)} ('time') holds {cell}{no_date(None)}"
            raise InputError("not_date", detail, "model.time")
        if not readings:
            return cls(column, labels, None)
        order, *rivals = (np.argsort(values, kind="stable") for values in readings)
        if strict and not all(np.array_equal(order, rival) for rival in rivals):
            cell = quoted(labels[int((readings[0] != readings[-1]).argmax())])
            detail = f"Column {quoted(column)} ('time') holds {cell}{ambiguity(column)}"
            raise InputError("ambiguous_date", detail, "model.time")
        values = None if rivals else readings[0][order]
        return cls(column, tuple(labels[at] for at in order), values, numbers is None)

    def slopes(self, table: Table, column: str) -> FloatArray:
        """Of `positions`: periods per unit of a numeric time."""
        if column != self.column or self.values is None:
            return np.zeros(table.n_rows)
        rates = np.pad(1 / np.diff(self.values), 1, mode="edge")
        return np.interp(table.numbers(column), self.values, (rates[1:] + rates[:-1]) / 2)

    def positions(self, table: Table) -> FloatArray:
        """How many periods after the first each row is. Numbers and dates extend further."""
        factor = table.column(self.column).categorical().compact()
        codes = recoded(factor, self.labels).codes
        if codes.min(initial=0) >= 0:
            return codes.astype(np.float64)
        known, values = self.values, _spelt_numbers(factor.levels)
        if self.dated and known is not None:
            readings = list(level_days(factor).values())
            values = readings[0] if len(readings) == 1 else None
            if values is not None and are_monthly(known):
                known, values = (months_of(days).astype(np.float64) for days in (known, values))
        if known is None or values is None:
            label = quoted(factor.levels[factor.codes[codes.argmin()]])
            detail = f"{quoted(self.column)} is {label} in row {{row}}, a time that was not fitted."
            rows, reason = table.row_numbers[codes < 0], new_level(quoted(self.column))
            raise RowError("new_level", detail, int(rows[0]), "new_data").among(rows, reason)
        beyond = (values - np.clip(values, known[0], known[-1])) / np.median(np.diff(known))
        return np.asarray((np.interp(values, known, np.arange(len(known))) + beyond)[factor.codes])


@dataclass(frozen=True, kw_only=True, eq=False)
class EntityModel(LinearModel, stored_as="EntityModel"):
    """A prediction is the entity's mean response, moved by how far the terms are from theirs."""

    entity: str
    entities: tuple[str, ...]
    means: FloatArray
    """A row for each coefficient and one for the response; a column for each entity and, last,
    one for the whole panel, which stands in for an entity that was not fitted."""
    mean_variances: FloatArray
    """The variance of each of those mean responses, as an estimate of its entity's."""
    trend: Periods | None = None
    """For first differences with an intercept, which multiplies the period's position."""

    def _codes(self, table: Table) -> CodeArray:
        return recoded(table.column(self.entity).categorical(), self.entities).codes

    def _centres(self, table: Table, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What the effects account for in each variable, and the terms' rounding error."""
        return self.means[:, self._codes(table)], MEAN_ROUNDING * np.abs(columns)

    def _centre_variances(self, table: Table) -> FloatArray:
        return self.mean_variances[self._codes(table)]

    @property
    def group_columns(self) -> tuple[str, ...]:
        return (self.entity,) if self.trend is None else (self.entity, self.trend.column)

    def _totals(self, table: Table, weights: FloatArray) -> FloatArray:
        return np.bincount(self._codes(table), weights, len(self.entities)).astype(np.float64)

    def group_variance(self, table: Table, weights: FloatArray) -> float:
        """Of the weighted sum of the centres of rows whose entities were fitted."""
        return float(self._totals(table, weights) ** 2 @ self.mean_variances[: len(self.entities)])

    def rows(self, table: Table) -> tuple[Matrix, FloatArray | float]:
        matrix, offset = super().rows(table)
        columns = matrix.dense().T[int(self.design.intercept) :]
        if self.trend is not None:
            columns = np.vstack([self.trend.positions(table), columns])
        means, noise = self._centres(table, columns)
        deviations = columns - means[:-1]
        deviations[np.abs(deviations) <= noise] = 0
        return Matrix.from_dense(deviations.T), means[-1] + offset

    def row_slopes(self, table: Table, column: str) -> RowSlopes:
        """The centres are constants."""
        matrix, offset = super().row_slopes(table, column)
        parts = list(matrix.parts[int(self.design.intercept) :])
        if self.trend is not None:
            parts.insert(0, self.trend.slopes(table, column))
        return Matrix(table.n_rows, parts), offset

    def estimable(self, table: Table) -> BoolArray | None:
        known = super().estimable(table)
        return None if known is None else known | (self._codes(table) < 0)

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        known, codes = super().predict(table, options), self._codes(table)
        variance = known.std_error**2 + self._centre_variances(table)
        prediction = self.interval(known.fit, variance, self.noise(table, options), options)
        if not (count := int((codes < 0).sum())):
            return prediction
        message = (
            f"{count:,} of {len(codes):,} rows belong to a {quoted(self.entity)} that was not "
            "fitted. They are predicted with the average effect, and wider limits."
        )
        return replace(prediction, notices=(Notice("new_entity", message, (self.entity,)),))


@dataclass(frozen=True, kw_only=True, eq=False)
class TwoWayModel(EntityModel, stored_as="TwoWayPanelModel"):
    """Each variable's centre is the entity's part, in `means`, plus the period's."""

    periods: Periods
    period_levels: PeriodLevels
    period_spread: float
    """The variance of the periods' effects. They average 0, which stands in for a new period."""

    def _period_codes(self, table: Table) -> CodeArray:
        return recoded(table.column(self.periods.column).categorical(), self.periods.labels).codes

    def _centres(self, table: Table, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        (means, noise), values = super()._centres(table, columns), self.period_levels.values
        by_period = np.pad(values, ((0, 0), (0, 1)))[:, self._period_codes(table)]
        sweep = SWEEP_ROUNDING * np.abs(values[:-1]).max(axis=1, keepdims=True)
        return means + by_period, noise + sweep

    def _centre_variances(self, table: Table) -> FloatArray:
        periods = self._period_codes(table)
        known = self.period_levels.variances(self._codes(table), periods)
        return super()._centre_variances(table) + known + self.period_spread * (periods < 0)

    @property
    def group_columns(self) -> tuple[str, ...]:
        return self.entity, self.periods.column

    def group_variance(self, table: Table, weights: FloatArray) -> float:
        by_entity, periods = self._totals(table, weights), self._period_codes(table)
        added = self.period_levels.sum_variance(by_entity, periods, weights)
        return super().group_variance(table, weights) + added

    def estimable(self, table: Table) -> BoolArray | None:
        known, periods = super().estimable(table), self._period_codes(table)
        found = self.period_levels.linked(self._codes(table), periods)
        if known is not None:
            found &= known | (periods < 0)
        return None if found.all() else found

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        prediction, column = super().predict(table, options), self.periods.column
        if not (count := int((self._period_codes(table) < 0).sum())):
            return prediction
        message = (
            f"{count:,} of {table.n_rows:,} rows have a {quoted(column)} that was not fitted. They "
            "are predicted with the average period's effect, not with a trend, and wider limits."
        )
        notice = Notice("new_period", message, (column,))
        return replace(prediction, notices=(*prediction.notices, notice))
