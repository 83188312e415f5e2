"""A GLM's rows as arrays, and what can be computed from them without fitting."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.base.limits import Limits
from service.engine.design import Design
from service.engine.families.families import Family, Power, log_choose
from service.engine.families.tweedie import Peak, TweedieLikelihood
from service.engine.frame.sample import Sample
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.model import LinkModel
from service.engine.models.glm.response import ResponseCoding
from service.engine.numerics.matrix import Matrix, ones
from service.engine.numerics.solution import Control, Solution
from service.engine.numerics.weights import is_whole, product, total
from service.engine.protocol.model import Problem
from service.engine.protocol.notices import Remedy
from service.engine.protocol.terms import TermPart

Estimator = Literal["ml", "bias_reduced", "min_chi_square"]


@dataclass(frozen=True, eq=False)
class GlmData(Problem):
    spec: FamilySpec
    sample: Sample
    design: Design
    coding: ResponseCoding
    matrix: Matrix
    response: FloatArray
    """For the binomial, the proportion of events."""
    trials: FloatArray | None
    """The totals of `cbind(events, non_events)`, if that is the response."""
    offset: FloatArray | None
    """The offset column, all `offset()` terms, and the offset of a case-control sample."""
    control: Control
    estimator: Estimator

    @property
    def limits(self) -> Limits:
        return self.control.limits

    @cached_property
    def group_sizes(self) -> FloatArray | None:
        """The trials of a `cbind` response that has groups; else prior weights stand for them."""
        return self.trials if self.has_groups else self.weights

    @cached_property
    def has_groups(self) -> bool:
        return self.trials is not None and bool((self.trials > 1).any())

    @cached_property
    def weights(self) -> FloatArray | None:
        """Prior weights, as R has them: for the binomial they include the trials."""
        return product(self.sample.weights, self.trials)

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        return (self.matrix,)

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return (TermPart.of(self.design),)

    def observations(
        self, model: LinkModel | None = None, counts: FloatArray | None = None
    ) -> Observations:
        """The arrays that `solve` takes. With a `model`, θ or the power is held at its estimate."""
        family = self.spec.distribution() if model is None else model.family
        weights = product(self.weights, self.sample.counted(counts))
        link = self.spec.link_function
        return Observations(self.matrix, self.response, family, link, weights, self.offset)

    def linear_predictor(self, model: LinkModel) -> FloatArray:
        return self.observations(model).linear_predictor(model.known_coefficients)

    def log_likelihood(
        self, family: Family, solution: Solution, frequency: FloatArray | None
    ) -> float:
        """The log-likelihood of a solution for all of this problem's columns."""
        if self.spec.estimates_power:
            return self.tweedie_peak(family, solution.deviance, frequency).log_likelihood
        if family.name != "binomial":
            return family.log_likelihood(self.response, solution.deviance, self.weights, frequency)
        trials = self.group_sizes
        frequency = product(frequency, self.sample.weights if self.has_groups else None)
        if not self.fractional_counts:
            return family.log_likelihood(self.response, solution.deviance, trials, frequency)
        # R rounds events and trials that are not whole.
        trials = np.ones(len(self.response)) if trials is None else trials
        size, events = np.rint(trials), np.rint(trials * self.response)
        eta = self.observations().linear_predictor(solution.known_coefficients)
        log_mean, log_rest = self.spec.link_function.log_tails(eta)
        rows = log_choose(size, events) + events * log_mean + (size - events) * log_rest
        return total(rows, frequency)

    def tweedie_peak(self, family: Family, deviance: float, frequency: FloatArray | None) -> Peak:
        assert isinstance(family, Power)
        return TweedieLikelihood(self.response, self.weights, frequency).peak(
            family.power, deviance
        )

    @cached_property
    def fractional_counts(self) -> bool:
        """Whether a family of counts was given events or trials that are not whole."""
        counts = [self.response]
        if self.spec.family == "binomial" and (trials := self.group_sizes) is not None:
            counts = [trials, trials * self.response]
        discrete = self.spec.family in ("binomial", "poisson", "negative_binomial")
        return discrete and not all(map(is_whole, counts))

    def count_notices(self, *, quasi: bool = True, sandwich: bool = True) -> tuple[Notice, ...]:
        """The keywords say which remedies the model that holds these rows has."""
        if not self.fractional_counts:
            return ()
        exposure = self.weights if self.spec.family == "poisson" else None
        if exposure is not None and is_whole(self.response * exposure):
            return ()  # rates of whole counts
        name, change = self.spec.family, "the family quasipoisson, or counts with an offset"
        if name == "binomial":
            change = "the family quasibinomial"
            if self.weights is None:
                change = f"the trials as 'weights', or {change}"
        finding = (
            f"The counts behind {quoted(self.coding.expression.label)} are not whole numbers, so "
            f"the {name} likelihood and its standard errors are in doubt."
        )
        if not quasi:
            change = "'cross-validation' to judge the model"
        remedy = Remedy(change, "rows" if sandwich else None)
        return (remedy.notice("non_integer_counts", finding),)

    @property
    def bias_reduction(self) -> str:
        """How to ask for it, in a warning."""
        fisher = " with the 'algorithm' 'fisher'" if self.control.newton else ""
        return f"the 'estimator' 'bias_reduced'{fisher}"

    def null_deviance(self, model: LinkModel, counts: FloatArray | None = None) -> float:
        """Of the model with the offset alone, and the intercept if this one has it."""
        return self.null_deviance_of(self.observations(model, counts).without_zero_weights())

    def null_deviance_of(self, data: Observations) -> float:
        n_rows = data.matrix.n_rows
        if self.design.intercept and data.offset is not None:
            try:
                return solve(replace(data, matrix=Matrix(n_rows, [ones(n_rows)]))).deviance
            except InputError:
                return math.nan
        if self.design.intercept:
            if data.response.min() == data.response.max():
                return 0.0
            return data.constant_deviance(data.mean_response)
        if data.offset is None:
            return data.constant_deviance(float(data.link.inverse(np.zeros(1))[0]))
        return total(data.row_terms(data.offset).deviance, data.weights)
