"""Fits of a GLM with some of its columns left out."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.irls.bias_reduction import JeffreysPenalty
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import triangle, weighted_root
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control, Solution
from service.engine.numerics.weights import total
from service.engine.protocol.restriction import ColumnFit, ColumnFits, Subfit, Submodels

MOST_PROJECTED = 500
"""With more columns dropped, working out a start costs more than the steps that it saves."""
LEAST_DEVIANCE = 1e-27
"""As a share of the response's size. Exact fits all get it, so that rounding does not rank them."""


def solve_any(data: Observations, start: FloatArray | None, control: Control) -> Solution:
    """`solve`, also for no columns. Where no valid fit exists the deviance is infinite."""
    width, deviance = data.matrix.n_columns, math.inf
    if width:
        try:
            return solve(data, start, control)
        except InputError as error:
            if error.code != "no_valid_fit":
                raise
    else:
        eta = np.zeros(data.matrix.n_rows) if data.offset is None else data.offset
        deviance = total(data.row_terms(eta).deviance, data.weights)
    deviance = deviance if math.isfinite(deviance) else math.inf
    return Solution(np.zeros(width), np.zeros((width, width)), deviance, math.nan)


def score_statistic(data: Observations, eta: FloatArray, larger: Matrix) -> float:
    """Rao's statistic at unit dispersion, at `eta`, for the independent columns `larger`."""
    terms = data.row_terms(eta)
    root = weighted_root(larger, data.weighted(terms.information))
    scores = larger.transpose_matvec(data.weighted(terms.score)) @ root
    return float(scores @ scores)


class GlmSubmodels(Submodels):
    """Drops columns, so the other terms keep their coding. θ stays at the full model's estimate.

    A bias-reduced model's fits all keep its penalty, and their deviances are counted from its own.
    """

    def __init__(self, problem: GlmProblem, model: GlmModel) -> None:
        self.model = model
        self.data, self.control = problem.observations(model), problem.control
        self.penalty = None
        if problem.estimator == "bias_reduced":
            self.penalty = JeffreysPenalty.of(self.data, model.coefficients, self.control)
        if self.data.is_linear and model.dispersion > 0 and model.covariance_root is not None:
            self.exact_root = model.covariance_root / math.sqrt(model.dispersion)
        elif self.data.is_linear:
            self.exact_root = self.solved(np.arange(len(model.names)), None).root

    def solved(self, columns: IntArray, start: FloatArray | None) -> Solution:
        return solve_any(self.data.select(columns), start, self.control)

    def score_at(self, coefficients: FloatArray, columns: IntArray) -> float:
        """Rao's statistic for these independent columns, at coefficients for all columns."""
        eta = self.data.linear_predictor(coefficients)
        return score_statistic(self.data, eta, self.data.matrix.select(columns))

    def without(self, dropped: IntArray) -> Subfit:
        model = self.model
        if not len(dropped):
            deviance = math.nan if model.failed else model.deviance
            return Subfit(deviance, model.n_obs - model.df_residual, model.coefficients)
        columns = np.setdiff1d(np.arange(len(model.names)), dropped)
        if self.penalty is not None:
            rise, rank = self.penalty.rise(self.data.select(columns))
            return Subfit(model.deviance + rise, rank)
        solution = self.solved(columns, self._start(columns, dropped))
        if not solution.converged or math.isinf(solution.deviance):
            return Subfit(math.nan, solution.rank)
        coefficients = np.full(len(model.names), np.nan)
        coefficients[columns] = solution.coefficients
        regular = not solution.infinite and not solution.boundary
        return Subfit(solution.deviance, solution.rank, coefficients, regular)

    def _start(self, columns: IntArray, dropped: IntArray) -> FloatArray | None:
        """The maximum of the full fit's quadratic approximation, with `dropped` at zero."""
        root, estimate = self.model.covariance_root, self.model.known_coefficients
        if root is None or not self.model.converged or not np.isfinite(root).all():
            return None
        if len(dropped) > MOST_PROJECTED:
            return None
        lengths = np.where(self.model.std_errors > 0, self.model.std_errors, 1.0)[dropped]
        shift = np.linalg.lstsq(root[dropped] / lengths[:, None], estimate[dropped] / lengths)[0]
        return np.asarray(estimate[columns] - root[columns] @ shift)

    def score(self, smaller: Subfit, larger: Subfit) -> float:
        if smaller.coefficients is None or larger.coefficients is None:
            return math.nan
        columns = np.flatnonzero(~np.isnan(larger.coefficients))
        return self.score_at(np.nan_to_num(smaller.coefficients), columns)


class GlmColumnFits(ColumnFits):
    def __init__(self, problem: GlmProblem) -> None:
        self.problem = problem

    @cached_property
    def data(self) -> Observations:
        """For least squares, a few rows with the cross-products of all."""
        data = self.problem.observations()
        if not data.is_linear or data.matrix.n_rows <= 2 * data.matrix.n_columns:
            return data
        target = data.response if data.offset is None else data.response - data.offset
        factor = triangle(data.matrix.beside(Matrix(len(target), [target])), data.weights)
        matrix = Matrix.from_dense(factor[:, :-1])
        return replace(
            data, matrix=matrix, response=factor[:, -1].copy(), weights=None, offset=None
        )

    def fit(self, columns: IntArray, start: FloatArray | None) -> ColumnFit:
        problem, data = self.problem, self.data
        start = None if start is None else start[columns]
        found = solve_any(data.select(columns), start, problem.control)
        rank, estimated = found.rank if len(columns) else 0, data.family.estimates_dispersion
        df_residual = problem.sample.n_obs - rank
        if not found.converged or math.isinf(found.deviance) or (estimated and df_residual <= 0):
            return ColumnFit(math.nan, math.nan)
        coefficients = np.zeros(problem.matrix.n_columns)
        coefficients[columns] = found.known_coefficients
        deviance = max(found.deviance, LEAST_DEVIANCE * data.response_size * estimated)
        whole = replace(found, coefficients=coefficients, deviance=deviance)
        likelihood = problem.log_likelihood(data.family, whole, problem.sample.frequency)
        start = None if found.infinite or found.boundary else coefficients
        return ColumnFit(likelihood, rank + estimated, df_residual, deviance, start)

    def seconds(self) -> float:
        matrix = self.problem.matrix
        if not self.problem.observations().is_linear:
            return 3e-4 + self.problem.seconds() / 3  # it has fewer columns, and a good start
        side = min(matrix.n_rows, matrix.n_columns)
        weighted = self.problem.weights is not None or self.problem.sample.frequency is not None
        return 3e-4 + 5e-6 * matrix.n_columns + 2e-10 * side**3 + 1e-8 * matrix.n_rows * weighted
