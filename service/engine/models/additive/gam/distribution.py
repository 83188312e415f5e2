"""The distribution of a GAM's response: that of the GLM on its bases."""

from dataclasses import replace

from service.engine.models.additive.gam.problem import GamProblem
from service.engine.models.glm.distribution import FamilyDistribution
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import Problem
from service.engine.protocol.notices import Remedy


@Distribution.provider(GamProblem)
class GamDistribution(FamilyDistribution):
    problem: GamProblem

    def __init__(self, problem: GamProblem) -> None:
        super().__init__(problem, problem.glm)

    @property
    def repeated(self) -> Problem:
        glm = self.glm.repeated
        return replace(self.problem, sample=glm.sample, glm=glm)

    @property
    def spread_remedy(self) -> Remedy:
        """No sandwich mends it, because the smooths were made wiggly enough to follow the noise."""
        return Remedy(super().spread_remedy.change)

    @property
    def sandwich_mends_weights(self) -> bool:
        """The weights' scale sets the smoothness."""
        return False
