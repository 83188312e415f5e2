"""NB1: negative binomial counts whose variance is a constant multiple of the mean."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.families.draws import draw_response
from service.engine.families.families import POISSON
from service.engine.families.links import get_link
from service.engine.families.predictive import count_limits, tail_of
from service.engine.frame.table import Table
from service.engine.models.counts.base import (
    CountModel,
    CountObjective,
    count_fields,
    maximum_with_theta,
)
from service.engine.models.counts.densities import Counts, tied_to_mean
from service.engine.models.likelihood.estimate import Maximum, unidentified
from service.engine.models.likelihood.model import linked_prediction
from service.engine.models.likelihood.objective import Jet
from service.engine.models.likelihood.problem import LikelihoodProblem, LikelihoodSpec, Rows
from service.engine.protocol.model import Model, Prediction, PredictOptions
from service.engine.protocol.prediction import require_response_scale
from service.engine.protocol.terms import TermPart


@dataclass(frozen=True, kw_only=True)
class Nb1Spec(LikelihoodSpec, stored_as="Nb1Spec"):
    """Negative binomial counts with a log link and the variance μ(1 + α)."""

    type: Literal["nb1"] = "nb1"

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "Nb1Problem":
        return Nb1Problem(**count_fields(self, table, limits))


class Nb1Objective(CountObjective):
    """The last parameter is −log α, so that the Poisson limit is at +∞, as it is for log θ."""

    def jet(self, predictors: Sequence[FloatArray]) -> Jet:
        if not self.dispersed:
            return self.counts.poisson(predictors[0])
        eta, precision = predictors
        return tied_to_mean(self.counts.negative_binomial(eta, eta + precision))

    def starts(self) -> Iterator[FloatArray]:
        start = np.append(self.poisson_start(self.weights), [0.0] * self.dispersed)
        if self.dispersed:
            means = np.exp(self.linear_predictors(start)[0])
            ratio = (self.counts.values - means) ** 2 @ self.weights / (means @ self.weights)
            start[-1] = -math.log(max(float(ratio) - 1, 0.05))
        yield start


@dataclass(frozen=True, kw_only=True, eq=False)
class Nb1Problem(LikelihoodProblem):
    @property
    def names(self) -> tuple[str, ...]:
        return self.parts[0].design.names

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.parts[0].design),)

    def maximum(self, rows: Rows, start: Model | None) -> Maximum:
        if not rows.response.any():
            return unidentified(rows.matrices[0].n_columns, rows.matrices)
        bases = rows.bases(self.limits)
        alpha = math.nan if start is None else start.statistics.get("alpha", math.nan)
        found = maximum_with_theta(
            lambda dispersed: Nb1Objective(rows, bases, dispersed, self.limits),
            None if start is None else start.coefficients,
            1 / alpha if alpha else math.inf,
        )
        alpha = float(1 / np.float64(found.statistics["theta"]))
        error = found.statistics["theta_std_error"] * alpha * alpha
        statistics = {"alpha": alpha, "alpha_std_error": error, "dispersion": 1 + alpha}
        return replace(found, statistics=statistics)

    def model(self, rows: Rows, shared: dict[str, Any]) -> "Nb1Model":
        return Nb1Model(**shared)

    def seconds(self) -> float:
        return 2 * super().seconds() + 1e-6 * self.sample.n_rows


@dataclass(frozen=True, kw_only=True, eq=False)
class Nb1Model(CountModel, stored_as="Nb1Model"):
    @property
    def alpha(self) -> float:
        return self.statistics.get("alpha", 0.0)

    def log_mean(self, predictors: Sequence[FloatArray]) -> FloatArray:
        return predictors[0]

    def log_density(self, counts: Counts, predictors: Sequence[FloatArray]) -> FloatArray:
        eta = predictors[0]
        if not self.alpha:
            return counts.poisson(eta).value
        return counts.negative_binomial(eta, eta - math.log(self.alpha)).value

    def draw(self, table: Table, random: np.random.Generator) -> FloatArray:
        means = self.expected(table)
        rates = random.gamma(means / self.alpha, self.alpha) if self.alpha else means
        return draw_response(POISSON, rates, None, 1.0, random)

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        assert self.covariance_root is not None
        matrix, shift = self.parts[0].design.matrix(table), self.parts[0].shift(table)
        eta, variance = (
            matrix.matvec(self.known_coefficients),
            matrix.row_squares(self.covariance_root),
        )
        found = linked_prediction(eta + shift, np.sqrt(variance), get_link("log"), options)
        if options.interval == "confidence":
            return found
        require_response_scale(self.spec, options)
        with np.errstate(all="ignore"):
            excess, tail = self.alpha / found.fit, tail_of(options.level, self.wald_df)
            low, high = count_limits(found.fit, np.sqrt(variance), excess, tail)
        return replace(found, conf_low=low, conf_high=high)


SPEC = Nb1Spec
