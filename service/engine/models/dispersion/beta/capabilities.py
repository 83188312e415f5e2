"""What analyses may ask of a beta regression, beyond what every likelihood gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.families.links import Link, get_link
from service.engine.families.tails import Tails, beta_tails
from service.engine.models.dispersion.beta.density import Shares, shapes
from service.engine.models.dispersion.beta.model import BetaModel
from service.engine.models.dispersion.beta.problem import PREFIX, BetaProblem
from service.engine.models.dispersion.distribution import DispersedDistribution
from service.engine.models.likelihood.held import Factor
from service.engine.models.likelihood.predictor import PartsPredictor, part_sums
from service.engine.models.likelihood.problem import Rows
from service.engine.models.likelihood.responses import LikelihoodDraws
from service.engine.models.likelihood.restriction import LikelihoodRestriction
from service.engine.protocol.contributions import term_sums
from service.engine.protocol.distribution import Distribution, FittedRows
from service.engine.protocol.model import Model
from service.engine.protocol.predictor import Equation, LinearPredictor, Measure
from service.engine.protocol.responses import NewRows
from service.engine.protocol.restriction import Form, Restriction

NewRows.provider(BetaProblem)(lambda _: LikelihoodDraws())
term_sums(BetaModel)(lambda model, table: part_sums(model, table, ["", PREFIX]))


@LinearPredictor.provider(BetaProblem)
class BetaPredictor(PartsPredictor):
    def __init__(self, problem: BetaProblem) -> None:
        mean, precision = (part.design for part in problem.parts)
        link, split, log = problem.spec.link_function, len(mean.names), get_link("log")
        measure: Measure | None = "odds_ratio" if link.name == "logit" else None
        self.equations = (
            Equation(slice(split), mean.terms, link, measure),
            Equation(slice(split, None), precision.terms, log, "precision_ratio", 1, PREFIX, 1),
        )

    @property
    def mean_equations(self) -> tuple[Equation, ...]:
        return self.equations[:1]


@Restriction.provider(BetaProblem)
class BetaRestriction(LikelihoodRestriction):
    problem: BetaProblem

    @property
    def form(self) -> Form:
        return Form("beta", self.problem.spec.link, self.predictors)

    def factors(self, rows: Rows, statistics: Mapping[str, float]) -> Sequence[Factor]:
        objective = self.problem.objective(rows)
        return [Factor(objective, np.arange(len(objective.transform)))]


@dataclass(frozen=True, eq=False)
class BetaRows(FittedRows):
    link: Link
    observed: FloatArray
    eta: FloatArray
    log_precision: FloatArray
    weights: FloatArray
    """How many observations a row counts as."""

    @cached_property
    def mean(self) -> FloatArray:
        return self.link.inverse(self.eta)

    @property
    def response(self) -> FloatArray:
        return self.observed - self.mean

    @property
    def variance(self) -> FloatArray:
        dispersion = special.expit(-self.log_precision) / self.weights
        return np.asarray(self.mean * self.link.complement(self.eta) * dispersion)

    @cached_property
    def deviance(self) -> FloatArray:
        """Its sign is the way that the row pulls its mean, which is towards logit y."""
        shares = Shares(self.observed)
        terms = shares.terms(self.link, self.eta, self.log_precision)
        gain = np.maximum(shares.saturated(self.log_precision) - terms.value, 0)
        return np.asarray(np.copysign(np.sqrt(2 * gain * self.weights), terms.scores[0]))

    def tails(self, share: FloatArray) -> Tails:
        a, b = shapes(self.link, self.eta, self.log_precision)
        return beta_tails(a, b, self.observed, 1 - self.observed)


@Distribution.provider(BetaProblem)
class BetaDistribution(DispersedDistribution):
    problem: BetaProblem

    def rows(self, model: Model) -> BetaRows:
        problem, (eta, log_precision) = self.problem, self.predictors(model)
        link = problem.spec.link_function
        return BetaRows(link, problem.response, eta, log_precision, self.multipliers)
