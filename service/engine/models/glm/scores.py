"""The scores of a GLM's rows."""

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.models.glm.min_chi_square import empirical_regression
from service.engine.models.glm.model import LinkModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import weighted_root
from service.engine.numerics.sandwich import RowScores
from service.engine.protocol.model import Model
from service.engine.protocol.scores import Scores


@Scores.provider(GlmProblem)
class GlmScores(Scores):
    """Row i has the score wᵢ(yᵢ − μᵢ)(dμ/dη)/V(μᵢ) · xᵢ (McCullagh and Nelder 1989, §2.5)."""

    def __init__(self, problem: GlmProblem) -> None:
        self.problem = problem

    def rows(self, model: Model) -> RowScores:
        return self.rows_in(model, None)

    def rows_in(self, model: Model, basis: FloatArray | None) -> RowScores:
        """`basis` is a root of the information, if that is of more rows than these."""
        assert isinstance(model, LinkModel)
        problem = self.problem
        copies = np.ones(problem.sample.n_rows)
        if problem.estimator == "min_chi_square":
            data = empirical_regression(problem, copies)
        else:
            data = problem.observations(model, copies)
        if problem.sample.frequency is not None:
            copies = problem.sample.frequency
        eta = data.linear_predictor(model.known_coefficients)
        terms, observed = data.row_terms(eta), None
        if problem.control.newton and not data.family.is_canonical(data.link):
            each = data.family.observed_information(data.link, data.response, eta, terms)
            observed = data.weighted(each) * copies
        kept = np.flatnonzero(~np.isnan(model.coefficients))
        matrix, weights = data.matrix.select(kept), data.weighted(terms.information)
        if basis is None:
            basis = weighted_root(matrix, weights * copies)
        root = np.zeros((len(model.names), len(kept)))
        root[kept] = basis
        residuals = data.weighted(terms.score)
        return RowScores(
            root,
            matrix,
            basis,
            residuals,
            copies,
            model.n_obs,
            model.df_residual,
            weights,
            observed,
        )
