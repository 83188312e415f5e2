"""What the iteration minimises: a GLM's deviance, with a quadratic penalty or without.

The loop needs sums over the rows and one weighted least-squares step, and takes both from an
`Objective`. Rows that lie elsewhere change `evaluate`; absorbed factors change `step`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.irls.observations import Observations, sweep
from service.engine.irls.separation import Suspicion, suspect_rows
from service.engine.numerics.kernel import Sweep
from service.engine.numerics.linalg import cholesky_root, inflation_limit, qr_root
from service.engine.numerics.tolerances import TINY

STEP_INFLATION_LIMIT = 1e11
"""A step needs only a few correct digits, since the next one corrects it."""
LONGEST_MOVE = 10
"""No sound step moves a linear predictor by more than this many times 1 + the largest of them."""


class Point(NamedTuple):
    coefficients: FloatArray
    sums: Sweep
    """Over the rows; the penalty is not in them."""
    observed: bool = False
    """Which information `sums` holds."""
    root: FloatArray | None = None
    """Of that information plus the penalty's, if it is known already."""
    penalty: float = 0.0

    @property
    def value(self) -> float:
        return self.sums.deviance + self.penalty

    @property
    def is_valid(self) -> bool:
        return self.sums.deviance < math.inf


class Step(NamedTuple):
    origin: Point
    change: FloatArray
    """H⁻¹g, for the score g and the information H: the regression of the working residuals."""
    decrement: float
    """gᵀH⁻¹g: the fall that the step promises, and its squared length at unit dispersion."""


class Objective(Protocol):
    @property
    def n_rows(self) -> int: ...

    @property
    def response_size(self) -> float:
        """The scale of rounding errors, as `Observations` has it."""

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected."""

    def evaluate(self, coefficients: FloatArray, observed: bool, near: Point | None) -> Point:
        """The sums over the rows. What cannot have changed may be taken from the point `near`."""

    def step(self, point: Point) -> Step:
        """The weighted least-squares step. Its decrement is not finite if there is none."""

    def longest_share(self, step: Step) -> float:
        """The share of the step beyond which it is not worth trying."""

    def suspects(self, step: Step) -> Suspicion | None:
        """The signs that the estimate runs to infinity, when the deviance has all but settled."""


@dataclass(frozen=True, eq=False)
class Deviance:
    """The deviance of rows in memory, plus Σ `ridge` β².

    Any quadratic penalty is such a ridge in the basis of its eigenvectors.
    """

    data: Observations
    ridge: FloatArray | None = None

    @property
    def n_rows(self) -> int:
        return self.data.matrix.n_rows

    @property
    def response_size(self) -> float:
        return self.data.response_size

    @property
    def is_canonical(self) -> bool:
        return self.data.family.is_canonical(self.data.link)

    def evaluate(
        self, coefficients: FloatArray, observed: bool = False, near: Point | None = None
    ) -> Point:
        data, penalty = self.data, self.penalty(coefficients)
        constant = data.has_constant_information or data.is_linear
        if near is None or near.observed or observed or not constant:
            return Point(coefficients, sweep(data, coefficients, observed), observed, None, penalty)
        sums = sweep(data, coefficients, information=False)
        sums = sums._replace(information=near.sums.information)
        return Point(coefficients, sums, False, near.root, penalty)

    def adopt(self, point: Point) -> Point:
        """A point of the same rows under another penalty, without a pass over them."""
        return point._replace(root=None, penalty=self.penalty(point.coefficients))

    def penalty(self, coefficients: FloatArray) -> float:
        return 0.0 if self.ridge is None else float(self.ridge @ coefficients**2)

    def step(self, point: Point) -> Step:
        """(XᵀWX + S)⁻¹(Xᵀs − Sβ), for the rows' scores s and the penalty S."""
        point, root = self.factorised(point)
        score = point.sums.gradient
        if self.ridge is not None:
            score = score - self.ridge * point.coefficients
        whitened = score @ root
        return Step(point._replace(root=root), root @ whitened, float(whitened @ whitened))

    def factorised(self, point: Point) -> tuple[Point, FloatArray]:
        """A root of the information plus the penalty's, and the point whose information it is.

        Far from the optimum the observed information need not be positive definite, and the
        expected takes its place.
        """
        root, information = point.root, point.sums.information
        if root is None:
            if self.ridge is not None:
                information = information + np.diag(self.ridge)
            root = cholesky_root(information, STEP_INFLATION_LIMIT)
        if root is not None:
            return point, root
        weights = self.data.working_weights(point.coefficients, point.observed)
        if point.observed and not weights.min() > 0:
            return self.factorised(self.evaluate(point.coefficients))
        return point, qr_root(self.data.matrix, weights, self.ridge)

    @property
    def inflation_limit(self) -> float:
        return inflation_limit(self.data.matrix)

    def exact_root(self, coefficients: FloatArray) -> FloatArray:
        return qr_root(self.data.matrix, self.data.working_weights(coefficients), self.ridge)

    def longest_share(self, step: Step) -> float:
        largest = float(np.abs(self.data.linear_predictor(step.origin.coefficients)).max())
        move = float(np.abs(self.data.matrix.matvec(step.change)).max() + TINY)
        return (LONGEST_MOVE * largest + LONGEST_MOVE) / move

    def suspects(self, step: Step) -> Suspicion | None:
        point, root = self.factorised(step.origin)
        return suspect_rows(self.data, point.coefficients, point.sums, root, step.decrement)
