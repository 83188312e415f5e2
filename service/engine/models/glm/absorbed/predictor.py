"""The linear predictor of a GLM with absorbed factors."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.frame.table import Table
from service.engine.models.glm.absorbed.model import AbsorbedModel
from service.engine.models.glm.absorbed.problem import AbsorbedProblem, absorbed
from service.engine.models.glm.absorbed.scores import AbsorbedScores
from service.engine.models.glm.predictor import LinkPredictor
from service.engine.numerics.weights import product
from service.engine.protocol.contributions import TermSum, term_sums
from service.engine.protocol.model import Model
from service.engine.protocol.prediction import OneRow
from service.engine.protocol.predictor import LinearPredictor

OneRow.withhold(AbsorbedModel, OneRow.lack.reason)


@LinearPredictor.provider(AbsorbedProblem)
class AbsorbedPredictor(LinkPredictor):
    """Averages are over the levels of the fitted rows."""

    def __init__(self, problem: AbsorbedProblem) -> None:
        super().__init__(problem.glm)
        self.problem = problem
        columns = (name for one in problem.groups for name in one.columns)
        self.absorbed_columns = tuple(dict.fromkeys(columns))

    def group_columns(self, model: Model) -> tuple[str, ...]:
        return self.absorbed_columns

    def group_root(self, model: Model, table: Table, pulls: Iterable[FloatArray]) -> FloatArray:
        """With t the sums of a pull in each level and a = (DᵀWD)⁻t, the covariance is φ tᵀa.

        Under a sandwich the rows' squared scores take the place of φW, as in HC1. Clusters are
        not used: the scores of a cluster add up to 0 in the levels that it holds.
        """
        fit, problem = absorbed(model), self.problem
        codes, size = fit.levels(table)[0], problem.factors.n_levels
        sums: list[FloatArray] = []
        for pull in pulls:
            totals = np.bincount(codes.ravel(), np.tile(pull, len(codes)), size)
            sums.append(totals.astype(np.float64))
            problem.glm.limits.require_memory(24.0 * size * len(sums), "These averages")
        rows, factors = AbsorbedScores(problem).rows(fit), problem.factors
        projection = problem.projection(product(rows.weights, rows.copies))
        solved = [projection.solve(own) for own in sums]
        if fit.dependence.is_sandwich:
            squares = rows.residuals**2 * rows.copies * (rows.n_obs / max(rows.df, 1))
            sums = [factors.totals(squares * factors.matrix.matvec(own)) for own in solved]
        covariance = np.array(sums) @ np.transpose(solved)
        covariance *= 1.0 if fit.dependence.is_sandwich else fit.dispersion
        if not np.isfinite(covariance).all():
            return np.full((len(sums), 1), np.nan)
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


@term_sums(AbsorbedModel)
def _sums(model: AbsorbedModel, table: Table) -> list[TermSum]:
    matrix, offset = model.design.matrix(table), model.own_offset(table)
    codes, known = model.levels(table)
    effects = {"(Effects)": np.where(known, model.effects[codes].sum(axis=0), np.nan)}
    plain = TermSum.of(model.design, matrix, model.known_coefficients, offset)
    return [replace(plain, centred=True, effects=effects)]
