"""One run of the loop on a GLM's likelihood, and the covariance where it ends."""

from typing import NamedTuple, Protocol

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.irls.iteration import minimise
from service.engine.irls.objective import STEP_INFLATION_LIMIT, Deviance, Objective, Point
from service.engine.irls.observations import Observations
from service.engine.irls.separation import Suspicion
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.solution import Control, Solution


class Likelihood(Objective, Protocol):
    @property
    def inflation_limit(self) -> float:
        """Up to which Cholesky's root is accurate enough for standard errors."""

    def exact_root(self, coefficients: FloatArray) -> FloatArray:
        """Of the expected information, by QR."""


class Outcome(NamedTuple):
    solution: Solution
    suspicion: Suspicion | None
    """Set when the iteration stopped because the estimate seems to run to infinity."""


def evaluate(data: Observations, coefficients: FloatArray, observed: bool = False) -> Point:
    return Deviance(data).evaluate(coefficients, observed)


def iterate(data: Observations, point: Point, control: Control) -> Outcome:
    return maximise(Deviance(data), point, control)


def maximise(objective: Likelihood, point: Point, control: Control) -> Outcome:
    """The maximum that a valid `point` leads to, with no diagnosis."""
    descent = minimise(objective, point, control)
    point, observed_root = descent.step.origin, None
    if control.newton and not objective.is_canonical:
        observed = point if point.observed else objective.evaluate(point.coefficients, True, None)
        observed_root = cholesky_root(observed.sums.information, STEP_INFLATION_LIMIT)
    if point.observed:
        point = objective.evaluate(point.coefficients, False, None)
    # The last step is too small to change the sums, but doubles the estimate's correct digits.
    regular = descent.converged and descent.suspicion is None and not descent.stalled
    solution = Solution(
        point.coefficients + (descent.step.change if regular else 0.0),
        _accurate_root(objective, point),
        point.sums.deviance,
        point.sums.pearson,
        descent.converged,
        descent.trace,
        observed_root=observed_root,
    )
    return Outcome(solution, descent.suspicion)


def _accurate_root(objective: Likelihood, point: Point) -> FloatArray:
    """A step may have made do with a root that is too rough for standard errors."""
    root, information, limit = point.root, point.sums.information, objective.inflation_limit
    if root is not None:
        inflation = np.einsum("ij,ij,i->i", root, root, information.diagonal())
        if inflation.max(initial=0) <= limit:
            return root
    root = cholesky_root(information, limit)
    return objective.exact_root(point.coefficients) if root is None else root
