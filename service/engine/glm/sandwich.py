"""Sandwich covariances of a GLM."""

from typing import TYPE_CHECKING

from service.engine.arrays import CodeArray, FloatArray
from service.engine.glm.model import GlmModel
from service.engine.model import unsupported

if TYPE_CHECKING:
    from service.engine.glm.problem import GlmProblem


def sandwich_root(
    problem: "GlmProblem", model: GlmModel, kind: str, clusters: CodeArray | None
) -> FloatArray:
    raise unsupported("A sandwich covariance", problem.spec, "covariance")
