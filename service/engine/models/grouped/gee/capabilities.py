"""What analyses may ask of a GEE. It has no likelihood, and its entities are its units."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.errors import InputError
from service.engine.models.glm.distribution import FamilyDistribution
from service.engine.models.glm.predictor import LinkPredictor, link_sums
from service.engine.models.grouped.entities import DependentRows, unit_steps
from service.engine.models.grouped.gee.model import ONLY_MOMENTS, GeeModel
from service.engine.models.grouped.gee.problem import GeeProblem
from service.engine.numerics.sandwich import RowScores
from service.engine.protocol.baselines import NullModel
from service.engine.protocol.capability import Lack
from service.engine.protocol.contributions import term_sums
from service.engine.protocol.deletion import Deletion, Steps
from service.engine.protocol.distribution import Aspect, Distribution
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model
from service.engine.protocol.predictor import LinearPredictor
from service.engine.protocol.responses import Errors
from service.engine.protocol.restriction import Choice, Form, Predictor, Restriction
from service.engine.protocol.scores import Scores

NO_LIKELIHOOD = "it solves estimating equations, and has no likelihood"

LinearPredictor.provider(GeeProblem)(lambda problem: LinkPredictor(problem.glm))
term_sums(GeeModel)(link_sums)
NullModel.withhold(GeeProblem, NO_LIKELIHOOD)
Errors.withhold(GeeProblem, "the errors of one entity belong together, so rows cannot swap them")


@Scores.provider(GeeProblem)
class GeeScores(Scores):
    """Over whitened rows and by entity, HC2 is the correction of Kauermann and Carroll (2001),
    and HC3 that of Mancl and DeRouen (2001)."""

    def __init__(self, problem: GeeProblem) -> None:
        self.problem = problem

    def rows(self, model: Model) -> RowScores:
        assert isinstance(model, GeeModel)
        equations = self.problem.equations(model)
        scores = equations.scores(equations.at(model.known_coefficients), model.alpha)
        return replace(scores, units=self.problem.entities)

    def sandwich_rows(
        self, model: Model, kind: str, clusters: CodeArray | None
    ) -> tuple[RowScores, CodeArray | None]:
        entities, order = self.problem.entities, self.problem.order
        if clusters is None:
            return self.rows(model), None
        if np.diff(clusters[order])[np.diff(entities[order]) == 0].any():
            detail = "'cluster' splits an entity. Each cluster has to hold whole entities."
            raise InputError("invalid_cluster", detail, "cluster")
        return replace(self.rows(model), units=None), clusters


@Deletion.provider(GeeProblem)
class GeeDeletion(Deletion):
    """One step without an entity, in the working model's errors (Preisser and Qaqish 1996)."""

    def __init__(self, problem: GeeProblem) -> None:
        self.problem = problem

    def steps(self, model: Model) -> Steps:
        assert isinstance(model, GeeModel)
        scores = GeeScores(self.problem).rows(model)
        sigma = math.nan if model.exact_fit else math.sqrt(model.pearson / model.n_obs)
        return Steps(scores.root * sigma, unit_steps(scores)[self.problem.entities] / sigma)


@Distribution.provider(GeeProblem)
class GeeDistribution(FamilyDistribution):
    """Each row's mean and variance over all entities."""

    pools = False

    def __init__(self, problem: GeeProblem) -> None:
        super().__init__(problem, problem.glm)

    @property
    def estimates_theta(self) -> bool:
        """The sandwich does not rest on θ."""
        return False

    def spread(self, model: Model) -> None:
        """The scale is estimated for every family."""

    def lacks(self, aspect: Aspect) -> Lack | None:
        return None if aspect == "variance" else Lack(ONLY_MOMENTS)

    def rows(self, model: Model) -> FamilyRows:
        return DependentRows(**vars(super().rows(model)))


@Restriction.provider(GeeProblem)
class GeeRestriction(Restriction):
    def __init__(self, problem: GeeProblem) -> None:
        self.problem = problem

    @property
    def tests(self) -> Choice:
        return Choice(("wald",), NO_LIKELIHOOD)

    @property
    def fits_per_submodel(self) -> float:
        return 0.0

    @property
    def coded_response(self) -> tuple[FloatArray, FloatArray | None]:
        return self.problem.glm.response, self.problem.glm.weights

    @property
    def form(self) -> Form:
        """Wald's test reads only the larger fit, so the working correlations may differ."""
        glm = self.problem.glm
        spec, predictors = glm.spec, (Predictor(glm.matrix, glm.offset),)
        return Form(spec.family, spec.link_function.name, predictors, (spec.type,))
