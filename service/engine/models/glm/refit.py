"""A GLM's shortcuts to many refits."""

import math
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.models.glm.batch import BATCH_CELLS, GlmSolver
from service.engine.models.glm.long_batch import LongSolver
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.protocol.model import Assessment, Model
from service.engine.protocol.refit import (
    Batches,
    FastRefit,
    LeaveOneOut,
    LeftOut,
)

MAX_COLUMNS = 48
MAX_PAIR_CELLS = 2**24
"""A batch keeps the products of all pairs of columns, and pays only while those are few."""
MAX_COUNT_CELLS = 2**20
"""Very large refits go singly, so that their weights and Hessians take little memory."""
LONG_ROWS = 20_000
LONG_ROWS_GENERAL = 1000
"""From so many rows the kernel's passes are quicker than a batch's shared products: for the
canonical links, which a batch has in single precision, and for the others."""
USUAL_ITERATIONS = 25
"""With a lower limit a plain refit may stop unconverged, which a batch would not notice."""
LEAST_ROOM = 1e-4
"""Where 1 − leverage is smaller, dividing by it loses digits, or the row alone fixes a term."""


@FastRefit.provider(GlmProblem)
class GlmRefits(FastRefit):
    def __init__(self, problem: GlmProblem) -> None:
        self.keeps_design = not problem.design.bases
        if problem.estimator != "ml" or problem.spec.estimates_shape:
            return
        if self.keeps_design and problem.observations().is_linear:
            self.leave_one_out = ByLeverage(problem)
        control = problem.control
        if not control.newton and control.max_iterations >= USUAL_ITERATIONS:
            self.batches = GlmBatches(problem)


@dataclass(frozen=True, eq=False)
class GlmBatches(Batches):
    problem: GlmProblem

    @property
    def size(self) -> int:
        """Their arrays should stay in the processor's cache."""
        matrix = self.problem.matrix
        cells = max(matrix.n_rows, matrix.n_columns**2)
        least = max(1, min(8 if self._is_long else 4, MAX_COUNT_CELLS // cells))
        return max(least, min(512, BATCH_CELLS // cells))

    @property
    def _has_few_pairs(self) -> bool:
        n_rows, width = self.problem.matrix.n_rows, self.problem.matrix.n_columns
        return width <= MAX_COLUMNS and n_rows * width**2 <= 2 * MAX_PAIR_CELLS

    @property
    def _is_long(self) -> bool:
        data = self.problem.observations()
        least = LONG_ROWS if data.family.is_canonical(data.link) else LONG_ROWS_GENERAL
        quicker = data.compiled is not None and data.matrix.n_rows >= least
        return quicker or not self._has_few_pairs

    def seconds(self) -> float:
        data, width = self.problem.observations(), self.problem.matrix.n_columns
        if self._is_long:
            return self.problem.seconds() / (1 if data.compiled is None else 8)
        per_row = 3e-8 if data.family.is_canonical(data.link) else 3e-7
        return 2e-6 + data.matrix.n_rows * (per_row + 1e-10 * width**2) + 3e-9 * width**3

    def solver(self, model: Model) -> GlmSolver | None:
        assert isinstance(model, GlmModel)
        usable = 0 < model.dispersion < math.inf and model.n_obs > model.df_residual
        firm = usable and model.trustworthy and not model.on_boundary
        if not firm:
            return None
        if self._is_long and (long := LongSolver(self.problem, model)).is_well_conditioned:
            return long
        return GlmSolver(self.problem, model) if self._has_few_pairs else None


@dataclass(frozen=True, eq=False)
class ByLeverage(LeaveOneOut):
    """Least squares: a row's held-out residual is eᵢ/(1 − hᵢ), as in Allen's PRESS."""

    problem: GlmProblem

    def suits(self, model: Model) -> bool:
        assert isinstance(model, GlmModel)
        return 0 < model.dispersion < math.inf

    def predict(
        self, model: Model, apparent: Assessment, rows: IntArray, removed: FloatArray
    ) -> LeftOut:
        assert isinstance(model, GlmModel)
        assert model.covariance_root is not None
        weights = 1.0 if apparent.weights is None else apparent.weights[rows]
        root = model.covariance_root / math.sqrt(model.dispersion)
        room = 1 - weights * removed * self.problem.matrix.take(rows).row_squares(root)
        residuals = (apparent.observed[rows] - apparent.predicted[rows]) / room
        predicted = apparent.observed[rows] - residuals
        return LeftOut(predicted, weights * residuals**2, np.asarray(room > LEAST_ROOM))
