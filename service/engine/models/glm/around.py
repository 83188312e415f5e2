"""The base of problems that hold a GLM's rows and fit them in another way."""

from abc import abstractmethod
from dataclasses import dataclass

from service.engine.frame.sample import Sample
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Problem
from service.engine.protocol.terms import TermPart


@dataclass(frozen=True, eq=False)
class AroundGlm(Problem):
    """It holds a `GlmProblem` and is not one, so it has none of a plain GLM's capabilities."""

    glm: GlmProblem

    @property
    def spec(self) -> FamilySpec:  # type: ignore[override]
        return self.glm.spec

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.glm.sample

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        return self.glm.predictors

    @property
    def term_parts(self) -> tuple[TermPart, ...]:
        return self.glm.term_parts


class GroupedGlm(AroundGlm):
    """It also holds the groups of each row."""

    @property
    @abstractmethod
    def repeated(self) -> Problem:
        """The same problem with each row written out as often as its frequency weight says."""
