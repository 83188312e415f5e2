"""What the residuals of one part need to know of all the rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.diagnostics.residuals import Residuals
from service.engine.models.glm.diagnostics import GlmRegression
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import qr_root, triangle
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.working import WorkingRegression
from service.engine.resampling.baseline import term_means
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.rows import PartProblem, fields_of
from service.engine.streaming.separation import stacked_triangles


@dataclass(frozen=True, eq=False)
class _AmongAll(PartProblem):
    whole_root: FloatArray


@WorkingRegression.provider(_AmongAll)
class _PartRegression(GlmRegression):
    glm: _AmongAll
    has_all_rows = False

    def root(self, model: Model, weights: FloatArray) -> FloatArray:
        return self.glm.whole_root


@dataclass(frozen=True, eq=False)
class Surroundings:
    root: FloatArray
    """Of the inverse information."""
    term_means: dict[str, float]
    rows_before: dict[int, int]
    """By the number of a part's first fitted row."""

    @classmethod
    def of(cls, problem: StreamedGlm, model: Model) -> "Surroundings":
        """One pass."""
        assert isinstance(model, GlmModel)
        factor, means, before, count = None, dict[str, float](), {}, 0
        for first, n_rows, own, sums in problem.rows.each(partial(_of_part, model)):
            factor = own if factor is None else stacked_triangles(factor, own)
            means = {x: means.get(x, 0.0) + total / model.n_obs for x, total in sums.items()}
            before[first], count = count, count + n_rows
        assert factor is not None
        return cls(qr_root(Matrix.from_dense(factor), None), means, before)

    def residuals(self, part: Problem, model: Model) -> Residuals:
        assert isinstance(part, PartProblem)
        skipped = self.rows_before[part.sample.table.row_number(0)]
        among = _AmongAll(**fields_of(part), whole_root=self.root)
        return Residuals(among, model, skipped, self.term_means)


def _of_part(model: GlmModel, part: GlmProblem) -> tuple[int, int, FloatArray, dict[str, float]]:
    data, sample = part.observations(model), part.sample
    kept = data.matrix.select(np.flatnonzero(~np.isnan(model.coefficients)))
    factor = triangle(kept, data.working_weights(model.known_coefficients))
    sums = {name: mean * sample.n_obs for name, mean in term_means(model, sample).items()}
    return sample.table.row_number(0), sample.n_rows, factor, sums
