"""A fitted GLM."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.errors import Notice, RowError, listing
from service.engine.design import Design
from service.engine.families.families import Binomial, Family
from service.engine.families.links import Link
from service.engine.families.predictive import family_limits, why_no_limits
from service.engine.frame.table import Table
from service.engine.irls.power import PowerFit
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.response import ResponseCoding
from service.engine.numerics.aliasing import estimable_rows
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Iteration
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Assessment, Model, Prediction, PredictOptions, refusal
from service.engine.protocol.prediction import TRIALS, require_response_scale
from service.engine.protocol.predictor import RowSlopes

MOST_TRIALS = 2**53


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkModel(Model):
    """A model whose mean is a link's inverse of a linear predictor, in a GLM family."""

    spec: FamilySpec
    design: Design
    coding: ResponseCoding
    pearson: float
    """The sum of squared Pearson residuals."""
    null_space: FloatArray
    """Directions of the coefficients that aliasing leaves undetermined."""

    @property
    def family(self) -> Family:
        """With θ or the power at its estimate."""
        return self.spec.distribution(*map(self.statistics.get, ("theta", "variance_power")))

    @property
    def link(self) -> Link:
        return self.spec.link_function

    @property
    def dispersion(self) -> float:
        return self.statistics["dispersion"]

    @property
    def event(self) -> str | None:
        return self.coding.levels[1] if self.coding.levels else None

    def matrix(self, table: Table) -> Matrix:
        return self.design.matrix(table)

    def row_slopes(self, table: Table, column: str) -> RowSlopes:
        return self.design.slope(table, column)

    def offset(self, table: Table) -> FloatArray | float:
        """The model's `offset` and all `offset()` terms, for complete rows."""
        terms = self.design.offset(table)
        own = self.spec.offset_values(table)
        column = 0.0 if own is None else own
        return column if terms is None else terms + column

    def linear_predictor(self, table: Table) -> FloatArray:
        return self.matrix(table).matvec(self.known_coefficients) + self.offset(table)

    def mean_function(self, table: Table) -> Callable[[FloatArray], FloatArray]:
        matrix, offset, link = self.matrix(table), self.offset(table), self.link
        return lambda coefficients: link.inverse(matrix.matvec(coefficients) + offset)

    def estimable(self, table: Table) -> BoolArray | None:
        return estimable_rows(self.matrix(table), self.null_space) if self.null_space.size else None

    def assess(self, table: Table) -> Assessment:
        """The rows are taken to be sampled as the fitted ones were: by outcome, if those were."""
        response, trials = self.coding.read(table, self.family)
        weights = trials
        if self.spec.weights is not None:
            weights = table.numbers(self.spec.weights) * (1.0 if trials is None else trials)
        with np.errstate(all="ignore"):
            eta = self.linear_predictor(table)
            if self.coding.case_control_offset:
                eta = eta + self.coding.case_control_offset
            deviance = self.family.row_terms(self.link, response, eta).deviance
            if weights is not None:
                deviance = np.where(weights > 0, deviance * weights, 0.0)
            means = self.link.inverse(eta)
        binary = isinstance(self.family, Binomial)
        return Assessment(response, means, deviance, weights, "binary" if binary else "number")

    def eta_variance(self, table: Table, matrix: Matrix) -> FloatArray:
        """Of the estimates of η in these rows, whose `matrix` this is."""
        if self.covariance_root is None:
            return np.full(table.n_rows, np.nan)
        return matrix.row_squares(self.covariance_root)

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        """Limits are made on the link scale and mapped back, so they stay in the mean's range."""
        matrix = self.matrix(table)
        eta = matrix.matvec(self.known_coefficients) + self.offset(table)
        error = np.sqrt(self.eta_variance(table, matrix))
        margin = critical_value(options.level, self.wald_df) * error
        if options.scale == "link":
            found = Prediction(eta, error, eta - margin, eta + margin)
        else:
            link = self.link
            means = link.inverse(eta)
            low, high = link.interval(eta, margin)
            error = np.where(np.isnan(means), np.nan, error * np.abs(link.derivative(eta)))
            found = Prediction(means, error, low, high, self._range_notices(table, means))
        if options.interval == "confidence":
            return found
        return self.for_new_responses(found, table, options, self.dispersion)

    def for_new_responses(
        self,
        found: Prediction,
        table: Table,
        options: PredictOptions,
        dispersion: FloatArray | float,
    ) -> Prediction:
        """With limits for a new response in place of those for the mean."""
        if reason := why_no_limits(self.family):
            raise refusal("A prediction interval", self.spec, Lack(reason, "interval"))
        weights, error, notices = self._new_weights(table), found.std_error, found.notices
        if self.link.name != "identity":
            require_response_scale(self.spec, options)
        if self.covariance_root is None:
            message = (
                "This fit has no standard errors, so the limits take its predictions as exact, and "
                "are too narrow by their error."
            )
            error, notices = np.zeros(len(error)), (*notices, Notice("exact_means", message))
        with np.errstate(all="ignore"):
            low, high = family_limits(
                self.family, found.fit, error, dispersion, weights, options.level, self.wald_df
            )
        return Prediction(found.fit, found.std_error, low, high, notices)

    def _new_weights(self, table: Table) -> FloatArray | float:
        """A precision is 1 unless the table has that column. Trials have to be given."""
        name = self.spec.weights if self.spec.weights in table.columns else None
        if not isinstance(self.family, Binomial):
            return 1.0 if name is None else table.numbers(name)
        if TRIALS in table.columns:
            name = TRIALS
        elif name is None or len(self.coding.expression.labels) > 1:
            reason = (
                "a trial's outcome is 0 or 1, and its probability says all. For the share of "
                "events in several, name their column in 'trials'"
            )
            raise refusal("A prediction interval", self.spec, Lack(reason, "interval"))
        trials = table.numbers(name)
        if (bad := (trials < 1) | (trials > MOST_TRIALS) | (trials % 1 > 0)).any():
            rows, rule = table.row_numbers[bad], "a whole number from 1 to 2^53"
            detail = f"The trials are {trials[bad][0]:g} in row {{row}}, but must be {rule}."
            error = RowError("invalid_weight", detail, int(rows[0]), "trials")
            raise error.among(rows, f"The trials are not {rule}.")
        return trials

    def _range_notices(self, table: Table, means: FloatArray) -> tuple[Notice, ...]:
        low, high = self.family.means
        valid = (means >= low) & (means <= high) & np.isfinite(means)
        if valid.all():
            return ()
        message = (
            f"The predicted mean is outside the range of the {self.spec.family} family in rows "
            f"{listing(table.row_numbers[~valid].tolist())}: the {self.link.name} link cannot be "
            "extrapolated that far."
        )
        return (Notice("out_of_range", message),)


@dataclass(frozen=True, kw_only=True, eq=False)
class GlmModel(LinkModel, stored_as="GlmModel"):
    """An unpenalised fit, whose columns are those of its `design`."""

    trace: tuple[Iteration, ...] = ()

    @property
    def steps(self) -> tuple[Iteration, ...]:
        return self.trace

    def statistics_at(self, level: float) -> dict[str, float]:
        found = self.statistics
        if "variance_power_std_error" not in found:
            return found
        low, high = PowerFit(found["variance_power"], found["variance_power_std_error"]).limits(
            level
        )
        return found | {"variance_power_conf_low": low, "variance_power_conf_high": high}
