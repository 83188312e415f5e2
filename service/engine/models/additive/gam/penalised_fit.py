"""The fit at given smoothing parameters, and how it changes with them.

It minimises D(β) + βᵀSβ, where D is the deviance and S = Σ λⱼSⱼ. Every Sⱼ is diagonal, so S is kept
as the vector `ridge`. H = XᵀWX + S, and slopes are taken in ρⱼ = log λⱼ (Wood 2011, §3).
"""

from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.irls.boundary import EDGE_ITERATIONS, reachable_edges
from service.engine.irls.iteration import minimise
from service.engine.irls.objective import Deviance, Point
from service.engine.irls.observations import Observations
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control
from service.engine.numerics.tolerances import TINY

CONTROL = Control(newton=True, tolerance=1e-14, watch=False)
"""Newton's method, since the slopes need the observed information. The criterion's error is about
one step, 10⁻⁷ standard errors here. Separation is looked for among the unpenalised columns."""
NUDGE = 1e-5
"""About ε^⅓, the best step for a central difference of the weights in η."""
POWER_LINKS = ("identity", "sqrt", "inverse", "inverse_squared")
"""Under these η has the response's units, so the nudge is a share of it."""


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    data: Observations
    penalties: FloatArray
    """Row j is the diagonal of λⱼSⱼ."""
    point: Point
    root: FloatArray
    """LLᵀ = H⁻¹, with the observed information in H if that is positive definite."""
    converged: bool

    @classmethod
    def of(
        cls, data: Observations, penalties: FloatArray, start: Point, steps: int | None = None
    ) -> "PenalisedFit":
        """`start` is a valid point of these rows, under any penalty. `steps` cuts the fit short."""
        objective = Deviance(data, penalties.sum(axis=0))
        if steps is None:
            steps = EDGE_ITERATIONS if reachable_edges(data) else CONTROL.max_iterations
        control = replace(CONTROL, max_iterations=steps)
        descent = minimise(objective, objective.adopt(start), control)
        point, root = objective.factorised(descent.step.origin)
        return cls(data, penalties, point, root, descent.converged)

    @property
    def coefficients(self) -> FloatArray:
        return self.point.coefficients

    @cached_property
    def ridge(self) -> FloatArray:
        return np.asarray(self.penalties.sum(axis=0))

    @cached_property
    def expected_point(self) -> Point:
        if not self.point.observed:
            return self.point
        return Deviance(self.data, self.ridge).evaluate(self.coefficients)

    @cached_property
    def expected_root(self) -> FloatArray:
        """`root` with the expected information, as covariances and degrees of freedom have it."""
        if not self.point.observed:
            return self.root
        return Deviance(self.data, self.ridge).factorised(self.expected_point)[1]

    @cached_property
    def coefficient_slopes(self) -> FloatArray:
        """Column j is dβ/dρⱼ = −H⁻¹λⱼSⱼβ, from differentiating the score equation."""
        return -self.root @ (self.root.T @ (self.penalties * self.coefficients).T)

    @cached_property
    def determinant_drift(self) -> FloatArray:
        """The gradient of log|H| in β, on which the weights depend."""
        return self._drift(self.root, self.point.observed)

    @cached_property
    def shrinking_factor(self) -> FloatArray:
        """A root of H⁻¹SH⁻¹, with the expected information."""
        return np.asarray(self.expected_root @ self.expected_root.T * np.sqrt(self.ridge))

    @cached_property
    def edf_drift(self) -> FloatArray:
        """The gradient of the effective degrees of freedom in β."""
        return self._drift(self.shrinking_factor, observed=False)

    @property
    def log_determinant(self) -> float:
        return -2 * float(np.log(np.abs(self.root.diagonal())).sum())

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, p − tr(H⁻¹S)."""
        return len(self.ridge) - float(self.ridge @ (self.expected_root**2).sum(axis=1))

    def _drift(self, factor: FloatArray, observed: bool) -> FloatArray:
        """The gradient of tr(MMᵀ XᵀWX) in β, where M is `factor`."""
        matrix = self.data.matrix
        if self.data.is_linear:
            return np.zeros(matrix.n_columns)
        eta, slopes = self.data.linear_predictor(self.coefficients), matrix.row_squares(factor)
        rest = replace(self.data, matrix=Matrix(matrix.n_rows, []))

        def weigh(span: slice) -> None:
            for rows in matrix.blocks(span, 8):
                data, at = rest.take(rows), eta[rows]
                nudge = NUDGE * (np.abs(at) + TINY if data.link.name in POWER_LINKS else 1.0)
                above, below = (data.information_at(at + by, observed) for by in (nudge, -nudge))
                slopes[rows] *= data.weighted(above - below) / (2 * nudge)

        matrix.map_spans(weigh)
        return matrix.transpose_matvec(slopes)


def starting_point(data: Observations, coefficients: FloatArray) -> Point:
    return Deviance(data).evaluate(coefficients, not data.family.is_canonical(data.link))
