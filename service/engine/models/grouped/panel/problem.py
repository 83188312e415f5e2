"""Fitting a panel model."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.frame.table import Categorical
from service.engine.models.grouped.panel.effects import Estimators, PanelDetails, PanelTest
from service.engine.models.grouped.panel.model import EntityModel, Periods, TwoWayModel
from service.engine.models.grouped.panel.serial import serial_test
from service.engine.models.grouped.panel.transforms import (
    Effects,
    Index,
    Panel,
    PanelFit,
    Transformed,
)
from service.engine.models.grouped.panel.two_way import TwoWayEstimators
from service.engine.models.linear.data import LinearData, LinearProblem
from service.engine.models.linear.model import LinearModel
from service.engine.models.linear.regression import require_residual_df
from service.engine.protocol.model import Model
from service.engine.protocol.notices import REJECTION_P, Assumption, Remedy
from service.engine.protocol.terms import TermPart

GAP = 1.5
"""A step longer than this many median steps is nearer to two periods than to one."""

FEWEST_ENTITY_DF = 12
"""Below this, a normal 95% interval covers under 92.6% where t would be exact."""

CONSTANT_FIT = 1e-20
"""Fitted values whose variance is below this share of the response's are a rounded constant."""

_OBSERVATIONS = {
    "within": "rows, beyond each entity's first,",
    "between": "entities",
    "first_difference": "differences",
}


@dataclass(frozen=True, eq=False)
class PanelProblem(LinearProblem):
    data: LinearData
    index: Index
    effects: Effects
    entity: Categorical
    """The entity column. `index` differs from it only if rows were drawn more than once."""
    entity_column: str
    periods: Periods | None
    time_effects: bool = False
    list_effects: bool = False

    @cached_property
    def panel(self) -> Panel:
        data = self.data
        return Panel(self.index, data.variables(), data.precision, data.design.intercept)

    @property
    def units(self) -> CodeArray:
        return self.index.entity

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.data.design, absorbs_intercept=self.effects == "within"),)

    def seconds(self) -> float:
        width = self.data.matrix.n_columns
        one_way = 4e-3 + self.sample.n_rows * (1e-6 + 5e-8 * width + 1e-9 * width**2)
        if not self.time_effects:
            return one_way
        pairs, periods = float((self.index.sizes**2).sum()), float(self.index.time.max()) + 1
        return 2 * one_way + 1e-8 * pairs + 5e-10 * periods**3

    def estimate(self, counts: FloatArray | None) -> tuple[Estimators, PanelFit]:
        first = self.index.first_rows
        if self.index.splits_entities(counts):
            detail = "A panel is resampled by whole entities, never by parts of one."
            raise InputError("unsupported", detail, "model.entity")
        kind = TwoWayEstimators if self.time_effects else Estimators
        estimators = kind(self.panel, np.ones(len(first)) if counts is None else counts[first])
        if self.effects == "random" and math.isnan(estimators.entity_variance):
            detail = (
                "Random effects need residual variation both within and between entities, so more "
                "entities than coefficients, and some with several rows. Use fewer terms, or "
                "'pooled'."
            )
            if self.time_effects:
                detail += " With 'time_effects' the same holds for the periods."
            raise InputError("too_few_rows", detail, "model.effects")
        if self.effects == "first_difference":
            require_residual_df(len(self.index.pairs[0]), _OBSERVATIONS[self.effects])
        fit: PanelFit = getattr(estimators, self.effects)
        counted = "rows" if self.time_effects else _OBSERVATIONS.get(self.effects, "rows")
        require_residual_df(fit.df, counted)
        return estimators, fit

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> LinearModel:
        estimators, fit = self.estimate(counts)
        data, found = self.data, fit.regression
        names = data.design.names[int(data.design.intercept and self.effects == "within") :]
        if not names:
            detail = "The within estimator absorbs the intercept, so it needs a term."
            raise InputError("empty_model", detail, "model.formula")
        details, notices = self._details(estimators, with_tests=start is None)
        if self.list_effects and start is None:
            details = self._with_effects(details, estimators, fit)
        # Random effects maximise no likelihood, and their rows depend on the estimated θ.
        exact = self.effects != "random"
        model = LinearModel(
            **data.described,
            inputs=data.inputs,
            names=names,
            coefficients=found.coefficients,
            covariance_root=fit.covariance_root,
            null_space=found.null_space,
            error_variance=self._error_variance(estimators),
            wald_df=fit.df if exact else math.inf,
            n_obs=fit.n_obs,
            n_parameters=fit.n_obs - fit.df + (1 if exact else 2),
            df_residual=fit.df,
            deviance=found.deviance if exact else math.nan,
            log_likelihood=_log_likelihood(fit) if exact else math.nan,
            on_boundary=self.effects == "random" and bool(_vanished(estimators)),
            exact_fit=found.is_exact,
            notices=found.notices(names) + notices,
            statistics=_statistics(fit),
            details=details,
        )
        if self.effects in ("within", "first_difference"):
            return self._with_entities(model, estimators)
        return model

    def _error_variance(self, estimators: Estimators) -> float:
        if self.effects in ("pooled", "within"):
            return float(getattr(estimators, self.effects).variance)
        if self.effects == "random" and self.spec.weights is None:
            shared = estimators.entity_variance, estimators.period_variance or 0.0
            return estimators.within.variance + sum(max(variance, 0.0) for variance in shared)
        return math.nan

    def _details(
        self, estimators: Estimators, with_tests: bool
    ) -> tuple[PanelDetails, tuple[Notice, ...]]:
        sizes = self.index.sizes[estimators.copies > 0]
        details = PanelDetails(float(estimators.copies.sum()), int(sizes.min()), int(sizes.max()))
        if with_tests and self.periods is not None and self.effects != "between":
            test = serial_test(estimators, self.effects == "first_difference")
            details = replace(details, serial_test=test)
        if self.effects in ("between", "first_difference"):
            return details, self._gaps()
        notices: tuple[Notice, ...] = ()
        if with_tests:
            hausman, notices = estimators.hausman()
            details = replace(
                details,
                f_test=estimators.f_test(),
                time_f_test=estimators.time_f_test(),
                breusch_pagan=estimators.breusch_pagan(),
                hausman=hausman,
            )
        if with_tests or self.effects == "random":
            details = replace(details, variance_components=estimators.variance_components())
        if self.effects == "random" and (kinds := _vanished(estimators)):
            rest = self.time_effects and len(kinds) == 1
            message = (
                f"The variance between {' and between '.join(kinds)} is estimated as 0, so random "
                f"effects give the {'one-way' if rest else 'pooled'} fit."
            )
            notices += (Notice("boundary", message),)
        if self.effects == "random" and estimators.entity_regression.df < FEWEST_ENTITY_DF:
            finding = (
                f"The variance between entities rests on {details.n_entities:g} of them, but the "
                "tests take it as known, so intervals are too short."
            )
            notices += (Remedy("the 'effects' 'within'").notice("small_sample", finding),)
        if self.effects == "within" and estimators.n_groups > 1:
            message = (
                f"The entities fall into {estimators.n_groups:,} groups that share no period. The "
                "slopes are sound, but effects can be compared only within a group."
            )
            notices += (Notice("disconnected_panel", message),)
        return details, notices

    def assumptions(self, model: Model) -> tuple[Assumption, ...]:
        details, found = model.details, []
        assert isinstance(details, PanelDetails)
        if self.effects in ("random", "pooled") and self._hausman_holds(details.hausman):
            assert details.hausman is not None
            meaning = "the effects are correlated with the terms, so the estimates are biased"
            remedy = Remedy("the 'effects' 'within'")
            found.append(Assumption("hausman", details.hausman.p_value, meaning, remedy))
        if self.effects == "pooled" and details.f_test is not None:
            meaning = "the rows share effects, so the standard errors of pooling are wrong"
            remedy = Remedy("the 'effects' 'random' or 'within'", "rows")
            found.append(Assumption("f_test", details.f_test.p_value, meaning, remedy))
        if details.serial_test is not None:
            meaning = "an entity's errors follow each other, so the standard errors are wrong"
            remedy = Remedy(sandwich="rows")
            found.append(Assumption("serial_test", details.serial_test.p_value, meaning, remedy))
        return tuple(found)

    def _hausman_holds(self, reported: PanelTest | None) -> bool:
        """Whether it rejects, and does so too in the form that keeps its size."""
        if reported is None or not reported.p_value < REJECTION_P:
            return False
        steady = self.estimate(None)[0].hausman(one_variance=True)[0]
        return steady is not None and steady.p_value < REJECTION_P

    def _with_effects(
        self, details: PanelDetails, estimators: Estimators, fit: PanelFit
    ) -> PanelDetails:
        levels, found = estimators.levels(self.effects == "random"), fit.regression
        estimate = found.known_coefficients, found.root * math.sqrt(estimators.within.variance)
        periods = () if self.periods is None else self.periods.labels
        return replace(
            details,
            entity_effects=levels.of_entities(self.entity.levels, *estimate),
            period_effects=levels.of_periods(periods, *estimate),
        )

    def _gaps(self) -> tuple[Notice, ...]:
        if self.effects != "first_difference" or self.periods is None:
            return ()
        before, after = (self.index.time[rows] for rows in self.index.pairs)
        gaps = after - before > 1
        if (values := self.periods.values) is not None:
            gaps |= values[after] - values[before] > GAP * np.median(np.diff(values))
        if not gaps.any():
            return ()
        row = self.sample.table.row_number(self.index.pairs[1][gaps].min())
        message = (
            f"{int(gaps.sum()):,} of {len(gaps):,} differences span a gap in "
            f"{quoted(self.periods.column)}, the first of them ending in row {row}. As in plm, "
            "each counts as one period."
        )
        return (Notice("time_gaps", message),)

    def _with_entities(self, model: LinearModel, estimators: Estimators) -> EntityModel:
        panel, copies = self.panel, estimators.copies
        trend = self.periods if self.effects == "first_difference" and panel.intercept else None
        levels = estimators.levels(random=False) if self.effects == "within" else None
        means = panel.means[int(panel.intercept) :] if levels is None else levels.values
        if trend is not None:
            means = np.vstack(
                [panel.entity_sums(self.index.time.astype(np.float64)) / panel.totals, means]
            )
        weights = copies * panel.totals
        spread = _spread(means, model, weights)
        own = np.zeros(len(copies)) if levels is None else levels.variances
        # Further copies of an entity come after all first ones.
        count = len(self.entity.levels)
        timed = self.periods if self.time_effects else trend
        read = (self.entity_column, *(() if timed is None else (timed.column,)))
        shared: dict[str, Any] = {item.name: getattr(model, item.name) for item in fields(model)}
        shared |= {
            "inputs": tuple(dict.fromkeys(model.inputs + read)),
            "entity": self.entity_column,
            "entities": self.entity.levels,
            "means": np.column_stack([means[:, :count], means @ weights / weights.sum()]),
            "mean_variances": np.append(own[:count], spread),
        }
        if levels is None or levels.periods is None or timed is None:
            return EntityModel(**shared, trend=trend)
        totals = np.bincount(self.index.time, copies[self.index.entity] * panel.precision)
        spread = _spread(levels.periods.values, model, totals.astype(np.float64))
        return TwoWayModel(
            **shared, periods=timed, period_levels=levels.periods, period_spread=spread
        )

    @cached_property
    def _within_rows(self) -> Transformed:
        return self.estimate(None)[1].rows if self.time_effects else self.panel.within

    def simulate(self, model: Model, random: np.random.Generator) -> "PanelProblem":
        """Normal errors of the kind that the estimator's own standard errors assume."""
        assert isinstance(model.details, PanelDetails)
        panel, index, sigma = self.panel, self.index, model.statistics["sigma"]
        coefficients = model.known_coefficients
        if self.effects == "first_difference":
            rows, steps = panel.first_difference, np.zeros(self.sample.n_rows)
            noise = random.normal(0, sigma / np.sqrt(rows.precision))
            steps[rows.rows] = rows.matrix.matvec(coefficients) + noise
            steps[index.order] = np.cumsum(steps[index.order])
            target = (
                steps + (panel.means[-1] - panel.entity_sums(steps) / panel.totals)[index.entity]
            )
        elif self.effects == "within":
            rows = self._within_rows
            target = panel.values[-1] - rows.values[-1] + rows.matrix.matvec(coefficients)
            target += random.normal(0, sigma / np.sqrt(panel.precision))
        else:
            own, shared = sigma, np.zeros(len(index.sizes))
            if self.effects == "between":
                own, shared = 0.0, sigma / np.sqrt(panel.between.precision)
            elif self.effects == "random" and (parts := model.details.variance_components):
                own, shared = math.sqrt(parts.idiosyncratic), shared + math.sqrt(parts.entity)
            target = self.data.matrix.matvec(coefficients) + random.normal(0, shared)[index.entity]
            target += random.normal(0, own / np.sqrt(panel.precision))
            if self.time_effects and (parts := model.details.variance_components) and parts.time:
                target += random.normal(0, math.sqrt(parts.time), index.time.max() + 1)[index.time]
        return replace(self, data=replace(self.data, target=target))


def _vanished(estimators: Estimators) -> list[str]:
    """The kinds of random effect whose variance is estimated as 0."""
    variances = {"entities": estimators.entity_variance, "periods": estimators.period_variance}
    return [kind for kind, variance in variances.items() if variance is not None and variance <= 0]


def _spread(values: FloatArray, model: Model, weights: FloatArray) -> float:
    """The variance of the effects, from each variable's part in them."""
    effects = values[-1] - model.known_coefficients @ values[:-1]
    return float(np.cov(effects, aweights=weights, ddof=0))


def _log_likelihood(fit: PanelFit) -> float:
    """The normal one at σ² = RSS/n: (Σ log w − n (1 + log 2πσ²))/2."""
    log_variance = float(np.log(math.tau * fit.regression.deviance / fit.n_obs))
    return (float(fit.frequency @ np.log(fit.rows.precision)) - fit.n_obs * (1 + log_variance)) / 2


def _statistics(fit: PanelFit) -> dict[str, float]:
    """R² is plm's: the squared correlation of the transformed response with its fitted values."""
    observed, weights = fit.rows.values[-1], fit.frequency * fit.rows.precision
    moments = np.cov(observed, observed - fit.regression.residuals, aweights=weights, ddof=0)
    r_squared = 0.0
    if moments[1, 1] > CONSTANT_FIT * moments[0, 0] > 0:
        r_squared = float(moments[0, 1] / moments[0, 0] * moments[0, 1] / moments[1, 1])
    return {
        "r_squared": r_squared,
        "adj_r_squared": 1 - (1 - r_squared) * (fit.n_obs - 1) / fit.df,
        "sigma": math.sqrt(fit.variance),
    }
