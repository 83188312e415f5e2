"""What diagnostics ask of a GLM: its working regression, its null model and its Poisson form."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.families.families import Binomial, FamilyName
from service.engine.models.glm.distribution import GlmDistribution
from service.engine.models.glm.estimators import estimate
from service.engine.models.glm.min_chi_square import minimised_chi_square
from service.engine.models.glm.model import LinkModel
from service.engine.models.glm.penalised import PenalisedProblem
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import weighted_root
from service.engine.numerics.long_arrays import blockwise
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.solution import Control
from service.engine.numerics.weights import is_whole, total
from service.engine.protocol.baselines import (
    NullComparison,
    NullModel,
    PoissonComparison,
    PoissonLimit,
)
from service.engine.protocol.capability import Lack
from service.engine.protocol.deletion import Deletion
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model
from service.engine.protocol.working import WorkingRegression

SHRUNKEN = "a penalty biases the fit, so a GLM's hat matrix does not hold. Leave out 'penalty'"
WorkingRegression.withhold(PenalisedProblem, SHRUNKEN, "model.penalty")
Deletion.withhold(PenalisedProblem, SHRUNKEN, "model.penalty")


@WorkingRegression.provider(GlmProblem)
class GlmRegression(WorkingRegression):
    def __init__(self, glm: GlmProblem) -> None:
        self.glm, self.design, self.limits = glm, glm.design, glm.limits
        self.data, self.response_label = glm.observations(), glm.coding.expression.label

    @property
    def solves_scores(self) -> bool:
        return self.glm.estimator == "ml"

    def rows(self, model: Model) -> FamilyRows:
        return GlmDistribution(self.glm).rows(model)

    def root(self, model: Model, weights: FloatArray) -> FloatArray:
        kept = np.flatnonzero(~np.isnan(model.coefficients))
        return weighted_root(self.glm.matrix.select(kept), weights)

    def minimised_chi_square(self, patterns: IntArray | None) -> tuple[float, int] | None:
        if self.glm.estimator != "min_chi_square":
            return None
        return minimised_chi_square(self.glm, patterns)


@NullModel.provider(GlmProblem)
class GlmNullModel(NullModel):
    def __init__(self, glm: GlmProblem) -> None:
        self.glm = glm

    def compare(self, model: Model) -> NullComparison:
        """Per trial for the binomial, so that grouping the rows changes nothing."""
        assert isinstance(model, LinkModel)
        data, null = self.glm.observations(model), model.statistics.get("null_deviance", math.nan)
        size = model.n_obs if data.weights is None else float(data.weights.sum())
        squares = NullComparison.of_squares(model.deviance, null, size)
        if not math.isfinite(model.log_likelihood):
            return squares._replace(gain=math.nan)
        if model.spec.estimates_power:
            return squares._replace(gain=model.log_likelihood - self._null_with_own_shape())
        if data.family.estimates_dispersion:
            return squares
        own, gain = model.log_likelihood, (null - model.deviance) / 2
        if isinstance(data.family, Binomial):

            def of_trial(share: FloatArray, eta: FloatArray) -> FloatArray:
                log_mean, log_rest = data.link.log_tails(eta)
                events = np.where(share > 0, share * log_mean, 0.0)
                return events + np.where(share < 1, (1 - share) * log_rest, 0.0)

            singly = blockwise(of_trial, data.response, self.glm.linear_predictor(model))
            own = total(singly, data.weights)
        elif model.spec.estimates_theta and not math.isnan(null):
            gain = own - self._null_with_own_shape()
        return squares._replace(gain=gain, log_probability=own)

    def _null_with_own_shape(self) -> float:
        glm, n_rows = self.glm, self.glm.sample.n_rows
        matrix = Matrix(n_rows, [ones(n_rows)] if glm.design.intercept else [])
        try:
            with np.errstate(all="ignore"):
                found = estimate(replace(glm, matrix=matrix), None, None)
        except InputError:
            return math.nan
        return glm.log_likelihood(found.family(glm.spec), found.solution, glm.sample.frequency)


@NullModel.provider(PenalisedProblem)
def _penalised_null_model(problem: PenalisedProblem) -> NullModel:
    return GlmNullModel(problem.glm)


Refit = Callable[[Model, FamilyName], tuple[GlmProblem, Model]]
"""The same terms in another family: the GLM that holds the rows, and the fit."""


class FamilyPoissonLimit(PoissonLimit):
    def __init__(self, refit: Refit) -> None:
        self.refit = refit

    @classmethod
    def if_counts(cls, glm: GlmProblem, refit: Refit) -> PoissonLimit | Lack:
        counts = glm.spec.family in ("poisson", "quasipoisson") or glm.spec.estimates_theta
        return cls(refit) if counts else Lack(cls.lack.reason, "model.family")

    def compare(self, model: Model) -> PoissonComparison | None:
        glm, poisson = self.refit(model, "poisson")
        if not poisson.trustworthy or poisson.df_residual <= 0:
            return None
        found = PoissonComparison(GlmDistribution(glm).rows(poisson), glm.sample.frequency)
        if not is_whole(glm.response):
            return found
        wider = self.refit(model, "negative_binomial")[1]
        if not wider.trustworthy:
            return found
        theta = wider.statistics.get("theta", math.inf)
        gain = 0.0 if math.isinf(theta) else wider.log_likelihood - poisson.log_likelihood
        return found._replace(gain=gain, theta=theta)


def in_family(glm: GlmProblem, family: FamilyName) -> GlmProblem:
    """The same rows and columns, for maximum likelihood in this family."""
    spec = replace(glm.spec, family=family)
    return replace(glm, spec=spec, estimator="ml", control=Control(limits=glm.limits))


@PoissonLimit.provider(GlmProblem)
def _glm_poisson_limit(glm: GlmProblem) -> PoissonLimit | Lack:
    def refit(model: Model, family: FamilyName) -> tuple[GlmProblem, Model]:
        if glm.spec.family == family and glm.estimator == "ml":
            return glm, model
        other = in_family(glm, family)
        return other, other.fit(start=model)

    return FamilyPoissonLimit.if_counts(glm, refit)
