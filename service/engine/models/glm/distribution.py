"""The distribution of a GLM's response, with or without a penalty."""

from dataclasses import replace

import numpy as np

from service.engine.families.draws import why_not_drawable
from service.engine.families.families import Power
from service.engine.families.tails import LEAST_TWEEDIE_POWER
from service.engine.models.glm.model import LinkModel
from service.engine.models.glm.penalised import PenalisedProblem
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.matrix import ones
from service.engine.numerics.spread import Spread
from service.engine.numerics.weights import is_whole, product, total
from service.engine.protocol.capability import Lack
from service.engine.protocol.distribution import Aspect, Distribution, Events
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import Remedy

COUNT_FAMILIES = ("binomial", "poisson", "negative_binomial")
UNREMARKABLE_PEARSON = 1.1
"""Over its df. Below this the rows are not read again to test for overdispersion."""
MOST_UNPENALISED = 500
"""Columns. A wider fit without its penalty would cost more than the penalised one."""


class FamilyDistribution(Distribution):
    """For a problem that is a GLM, or holds one with the same rows and columns."""

    exponential_family = True
    pools = True

    def __init__(self, problem: Problem, glm: GlmProblem) -> None:
        super().__init__(problem)
        self.glm = glm

    @property
    def discrete(self) -> bool:
        return self.glm.spec.family in COUNT_FAMILIES

    @property
    def likelihood_kind(self) -> str:
        mixed = self.glm.spec.family == "tweedie" and not self.glm.response.all()
        return "probabilities of zeros, and densities" if mixed else super().likelihood_kind

    @property
    def binomial(self) -> bool:
        return self.glm.spec.family == "binomial"

    @property
    def whole_counts(self) -> bool:
        return not self.glm.fractional_counts

    @property
    def estimates_theta(self) -> bool:
        return self.glm.spec.estimates_theta

    @property
    def counts_weights(self) -> bool:
        """Not where they are the trials of a proportion, or the exposure of a rate."""
        glm = self.glm
        if not self.discrete or glm.sample.weights is None:
            return False
        return glm.trials is not None or is_whole(glm.response)

    def events(self, model: Model) -> Events | None:
        glm = self.glm
        slopes = model.n_obs - model.df_residual - glm.design.intercept
        if not self.discrete or model.covariance_root is None or glm.estimator == "bias_reduced":
            return None
        events, trials = self.events_and_trials()
        if not self.binomial:
            return Events("The counted event", events, slopes)
        return Events("The rarer outcome", min(events, trials - events), slopes)

    def events_and_trials(self) -> tuple[float, float]:
        glm = self.glm
        weights = product(glm.weights, glm.sample.frequency)
        trials = float(glm.sample.n_rows if weights is None else weights.sum())
        return total(glm.response, weights), trials

    def spread(self, model: Model) -> Spread | None:
        assert isinstance(model, LinkModel)
        return self.counts(model, self.counts_weights) if self.may_spread(model) else None

    def may_spread(self, model: LinkModel) -> bool:
        glm = self.glm
        if not self.discrete or self.estimates_theta or model.on_boundary:
            return False
        sizes = glm.trials if self.counts_weights else glm.weights
        if self.binomial and (sizes is None or sizes.max() <= 1):
            return False
        return not (
            glm.weights is None and model.pearson < UNREMARKABLE_PEARSON * model.df_residual
        )

    def counts(self, model: LinkModel, counts_weights: bool) -> Spread:
        glm = self.glm
        sizes, copies = glm.weights, glm.sample.frequency
        if counts_weights:
            sizes, copies = glm.trials, product(glm.sample.weights, copies)
        sizes = ones(glm.sample.n_rows) if sizes is None else sizes
        curvature = -1.0 if self.binomial else 1 / (glm.spec.theta or np.inf)
        means, n_fitted = self.rows(model).mean * sizes, model.n_obs - model.df_residual
        return Spread.of(glm.response * sizes, means, curvature / sizes, copies, n_fitted)

    @property
    def spread_remedy(self) -> Remedy:
        spec = self.glm.spec
        if spec.theta is not None:
            return Remedy("an estimated θ, by leaving out 'theta'", "rows")
        family = "quasibinomial" if self.binomial else "negative_binomial"
        # A quasi family's one dispersion does not suit rows that weights repeat.
        if not (self.binomial or self.counts_weights):
            family = f"quasipoisson or {family}"
        if self.binomial and self.counts_weights:
            family += " with the weights as 'frequency_weights'"
        plain = "" if self.glm.estimator == "ml" else " with the 'estimator' 'ml'"
        return Remedy(f"the family {family}{plain}", "rows")

    def lacks(self, aspect: Aspect) -> Lack | None:
        reason = None
        if aspect == "draws":
            reason = why_not_drawable(self.glm.spec.distribution(), self.glm.weights)
        elif aspect == "tails":
            reason = self._why_no_tails()
        return None if reason is None else Lack(reason, "model.family")

    def _why_no_tails(self) -> str | None:
        glm = self.glm
        name, family, weights = glm.spec.family, glm.spec.distribution(), glm.weights
        power = family.power if isinstance(family, Power) else 0
        if name.startswith("quasi"):
            return f"the {name} family has only a mean and a variance"
        if name == "tweedie" and not (power in (0, 3) or LEAST_TWEEDIE_POWER <= power <= 2):
            powers = f"0, {LEAST_TWEEDIE_POWER} to 2, and 3"
            return f"the Tweedie distribution function is computed for the powers {powers}"
        counts = glm.response if weights is None else glm.response * weights
        if self.discrete and not is_whole(counts):
            return "the counts (the response times its weight) are not whole numbers"
        if name == "binomial" and weights is not None and not is_whole(weights):
            return "the numbers of trials are not whole"
        return None

    def rows(self, model: Model) -> FamilyRows:
        assert isinstance(model, LinkModel)
        glm = self.glm
        return FamilyRows(
            model.family,
            model.link,
            glm.response,
            glm.linear_predictor(model),
            ones(glm.sample.n_rows) if glm.weights is None else glm.weights,
            model.dispersion,
            model.exact_fit or model.df_residual <= 0 or model.dispersion == 0,
        )

    @property
    def tail_seconds(self) -> float:
        return 1e-4 if self.glm.spec.family == "tweedie" else super().tail_seconds


@Distribution.provider(GlmProblem)
class GlmDistribution(FamilyDistribution):
    def __init__(self, problem: GlmProblem) -> None:
        super().__init__(problem, problem)

    @property
    def repeated(self) -> Problem:
        return self.glm.repeated

    def events(self, model: Model) -> Events | None:
        found, glm = super().events(model), self.glm
        if found is None or glm.spec.family == "negative_binomial":
            return found
        profile = ", profile intervals" if glm.estimator == "ml" else ""
        return found._replace(remedy=Remedy(f"fewer terms{profile}, or {glm.bias_reduction}"))


@Distribution.provider(PenalisedProblem)
class PenalisedDistribution(FamilyDistribution):
    problem: PenalisedProblem

    def __init__(self, problem: PenalisedProblem) -> None:
        super().__init__(problem, problem.glm)

    @property
    def repeated(self) -> Problem:
        return replace(self.problem, glm=self.glm.repeated)

    def spread(self, model: Model) -> Spread | None:
        """Around the fit without the penalty, since what shrinking leaves unfitted is no noise."""
        glm = self.glm
        if glm.matrix.n_columns > min(MOST_UNPENALISED, model.n_obs / 2):
            return None
        if super().spread(model) is None:
            return None
        plain = glm.fit(start=model)
        return None if plain.failed else super().spread(plain)

    @property
    def spread_remedy(self) -> Remedy:
        return Remedy("'cross-validation', or 'bootstrap' with the 'scheme' 'cases'")
