"""The fit at other smoothing parameters, foreseen from one fit's p × p sums and none of its rows.

Around the `anchor`'s coefficients the deviance is taken as quadratic, which is the working model of
IRLS. What the weights' moving with β adds to log|H|, or to the degrees of freedom, is taken as
linear. So a criterion has its exact value and slopes at the anchor, and an anchor that minimises
its own foresight minimises the exact criterion.
"""

from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.irls.objective import STEP_INFLATION_LIMIT, Point
from service.engine.models.additive.gam.penalised_fit import PenalisedFit
from service.engine.numerics.linalg import cholesky_root


class NoWorkingModel(Exception):
    """The sums have too few digits to stand in for the rows."""


@dataclass(frozen=True, eq=False)
class WorkingFit(PenalisedFit):
    anchor: PenalisedFit
    rough: bool
    """Whether the weights count as fixed, which spares the passes that find how they move."""

    @classmethod
    def near(cls, anchor: PenalisedFit, penalties: FloatArray, rough: bool) -> "WorkingFit":
        ridge, sums = penalties.sum(axis=0), anchor.point.sums
        root = _root(sums.information, ridge)
        change = root @ ((sums.gradient - ridge * anchor.coefficients) @ root)
        coefficients, gradient = (
            anchor.coefficients + change,
            sums.gradient - sums.information @ change,
        )
        deviance = sums.deviance - float((sums.gradient + gradient) @ change)
        if not deviance > 0:
            raise NoWorkingModel
        sums = sums._replace(deviance=deviance, gradient=gradient)
        observed = anchor.point.observed and not rough
        point = Point(coefficients, sums, observed, root, float(ridge @ coefficients**2))
        return cls(anchor.data, penalties, point, root, True, anchor, rough)

    @cached_property
    def expected_root(self) -> FloatArray:
        if not self.point.observed:
            return self.root
        return _root(self.anchor.expected_point.sums.information, self.ridge)

    @cached_property
    def determinant_drift(self) -> FloatArray:
        return np.zeros(len(self.ridge)) if self.rough else self.anchor.determinant_drift

    @cached_property
    def edf_drift(self) -> FloatArray:
        return np.zeros(len(self.ridge)) if self.rough else self.anchor.edf_drift

    @property
    def log_determinant(self) -> float:
        return super().log_determinant + float(self.determinant_drift @ self._change)

    @property
    def edf(self) -> float:
        return super().edf + float(self.edf_drift @ self._change)

    @property
    def _change(self) -> FloatArray:
        return self.coefficients - self.anchor.coefficients


def _root(information: FloatArray, ridge: FloatArray) -> FloatArray:
    root = cholesky_root(information + np.diag(ridge), STEP_INFLATION_LIMIT)
    if root is None:
        raise NoWorkingModel
    return root
