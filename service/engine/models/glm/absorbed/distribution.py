"""The response of a GLM with absorbed factors: its distribution, simpler models, and new values."""

from dataclasses import replace

import numpy as np

from service.engine.families.families import FamilyName
from service.engine.models.glm.absorbed.problem import AbsorbedProblem, absorbed
from service.engine.models.glm.absorbed.report import with_intercept
from service.engine.models.glm.diagnostics import FamilyPoissonLimit, GlmNullModel, in_family
from service.engine.models.glm.distribution import FamilyDistribution, GlmDistribution
from service.engine.models.glm.problem import GlmProblem
from service.engine.models.glm.responses import (
    BinomialTrials,
    GlmRows,
    GroupedResponses,
    PearsonErrors,
    family_errors,
    family_new_rows,
)
from service.engine.protocol.baselines import NullComparison, NullModel, PoissonLimit
from service.engine.protocol.capability import Lack
from service.engine.protocol.distribution import Distribution, Events
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.responses import ErrorForm, Errors, NewRows, Responses
from service.engine.protocol.trials import SingleTrials, Trials
from service.engine.protocol.working import WorkingRegression

WorkingRegression.withhold(
    AbsorbedProblem,
    "it needs all columns of the regression, and absorbed factors are never built as columns",
    "model.absorb",
)


@Distribution.provider(AbsorbedProblem)
class AbsorbedDistribution(FamilyDistribution):
    problem: AbsorbedProblem
    pools = False

    def __init__(self, problem: AbsorbedProblem) -> None:
        super().__init__(problem, problem.glm)

    @property
    def repeated(self) -> Problem:
        return self.problem.repeated

    def rows(self, model: Model) -> FamilyRows:
        return GlmDistribution(self.problem.at(model)).rows(model)

    def events(self, model: Model) -> Events | None:
        found = super().events(model)
        return found and found._replace(slopes=float(np.isfinite(model.coefficients).sum()))


@NullModel.provider(AbsorbedProblem)
class AbsorbedNullModel(NullModel):
    """It has one constant in place of the effects."""

    def __init__(self, problem: AbsorbedProblem) -> None:
        self.problem = problem

    def compare(self, model: Model) -> NullComparison:
        # Only the binomial reads the fit's η, and only the other families refit the null model.
        problem = self.problem
        glm = problem.glm if problem.spec.numeric_response else problem.at(model)
        return GlmNullModel(with_intercept(glm)).compare(model)


@PoissonLimit.provider(AbsorbedProblem)
def _poisson_limit(problem: AbsorbedProblem) -> PoissonLimit | Lack:
    def refit(model: Model, family: FamilyName) -> tuple[GlmProblem, Model]:
        if problem.spec.family != family:
            model = replace(problem, glm=in_family(problem.glm, family)).fit(start=model)
        return in_family(problem.at(model), family), model

    return FamilyPoissonLimit.if_counts(problem.glm, refit)


Responses.provider(AbsorbedProblem)(GroupedResponses)


class AbsorbedErrors(Errors):
    def __init__(self, problem: AbsorbedProblem) -> None:
        self.problem = problem

    def form(self, model: Model) -> ErrorForm:
        """Without a covariance, each row gets the average leverage, which counts the effects."""
        fit = replace(absorbed(model), covariance_root=None)
        return PearsonErrors(self.problem.at(model)).form(fit)


class AbsorbedTrials(BinomialTrials):
    def __init__(self, problem: AbsorbedProblem) -> None:
        super().__init__(_rows(problem))
        self.problem = problem

    def singly(self) -> SingleTrials | None:
        found, problem = super().singly(), self.problem
        if found is None:
            return None
        assert isinstance(found.problem, GlmProblem)
        assert found.origin is not None
        split = replace(problem, glm=found.problem, factors=problem.factors.take(found.origin))
        return found._replace(problem=split)


def _rows(problem: AbsorbedProblem) -> GlmRows:
    return GlmRows(problem.glm, lambda glm: replace(problem, glm=glm), shrinks=False)


@Errors.provider(AbsorbedProblem)
def _errors(problem: AbsorbedProblem) -> Errors | Lack:
    plain = family_errors(_rows(problem))
    return plain if isinstance(plain, Lack) else AbsorbedErrors(problem)


NewRows.provider(AbsorbedProblem)(lambda problem: family_new_rows(_rows(problem)))
Trials.provider(AbsorbedProblem)(
    lambda problem: Trials.lack if problem.spec.numeric_response else AbsorbedTrials(problem)
)
