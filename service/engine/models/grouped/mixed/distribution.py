"""The distribution of a mixed model's response, given the estimated effects of its groups."""

from dataclasses import replace

import numpy as np

from service.engine.models.glm.distribution import FamilyDistribution
from service.engine.models.glm.responses import GroupedResponses
from service.engine.models.grouped.mixed.model import MixedModel
from service.engine.models.grouped.mixed.problem import MixedProblem
from service.engine.numerics.spread import Spread
from service.engine.protocol.distribution import Distribution, Events
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import Remedy
from service.engine.protocol.responses import Errors, Responses
from service.engine.protocol.scores import Scores


@Distribution.provider(MixedProblem)
class MixedDistribution(FamilyDistribution):
    problem: MixedProblem
    pools = False

    def __init__(self, problem: MixedProblem) -> None:
        super().__init__(problem, problem.glm)

    @property
    def repeated(self) -> Problem:
        return self.problem.repeated

    def rows(self, model: Model) -> FamilyRows:
        assert isinstance(model, MixedModel)
        rows, effects = super().rows(model), model.group_effects(self.problem.sample.table)
        eta = rows.linear_predictor + effects.sum(axis=0)
        return replace(rows, linear_predictor=eta, fits_exactly=False)

    def events(self, model: Model) -> Events | None:
        found, rank = super().events(model), np.isfinite(model.coefficients).sum()
        return found and found._replace(slopes=float(rank - self.glm.design.intercept))

    def spread(self, model: Model) -> Spread | None:
        """The effects use up the trace of I − A⁻¹ as degrees of freedom."""
        assert isinstance(model, MixedModel)
        left = sum(np.einsum("lii->", own) for own in model.layout.diagonal(model.inverse))
        used = float(len(model.modes) - left + np.isfinite(model.coefficients).sum())
        return super().spread(replace(model, df_residual=model.n_obs - used, on_boundary=False))

    @property
    def spread_remedy(self) -> Remedy:
        if self.binomial:
            return Remedy("a random intercept for each row, with a column that numbers them")
        return Remedy("the family negative_binomial with an estimated θ")


Responses.provider(MixedProblem)(GroupedResponses)


Errors.withhold(MixedProblem, "the errors of one group belong together, so rows cannot swap them")
Scores.withhold(
    MixedProblem,
    "its likelihood is no sum over rows, and its random effects already allow for the groups",
    "covariance",
)
