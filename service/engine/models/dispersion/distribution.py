"""The fitted distribution of a double GLM: a family in which each row has its own dispersion."""

import numpy as np

from service.engine.families.families import get_family
from service.engine.models.dispersion.double_glm import DoubleGlmProblem
from service.engine.models.likelihood.distribution import LikelihoodDistribution
from service.engine.protocol.distribution import ROWS_FOR_THETA, Distribution
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model

ROWS_FOR_DISPERSION = 25
"""For each parameter. With fewer, the interval of a dispersion's slope covers under about 92%."""


class DispersedDistribution(LikelihoodDistribution):
    """A density whose second linear predictor is that of its spread."""

    @property
    def discrete(self) -> bool:
        return False

    @property
    def rows_per_parameter(self) -> int:
        return ROWS_FOR_DISPERSION if self.problem.matrices[1].n_columns > 1 else ROWS_FOR_THETA


@Distribution.provider(DoubleGlmProblem)
class DoubleGlmDistribution(DispersedDistribution):
    problem: DoubleGlmProblem
    exponential_family = True

    def rows(self, model: Model) -> FamilyRows:
        """The weight is w/φᵢ, so the residuals have no units."""
        spec, (eta, log_dispersion) = self.problem.spec, self.predictors(model)
        family, weights = get_family(spec.family), np.exp(-log_dispersion)
        return FamilyRows(family, spec.link_function, self.problem.response, eta, weights)
