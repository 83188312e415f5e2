"""From a GAM's columns to its coefficients and effective degrees of freedom."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.additive.gam.criteria import Criteria, Criterion
from service.engine.models.additive.gam.penalised_fit import starting_point
from service.engine.models.additive.gam.smoothness import Choice, Search
from service.engine.models.additive.gam.terms import SmoothTerm, all_penalties
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import cholesky_root, extended_product, weighted_root
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Solution

SOUND_INFLATION = 1e4
"""Columns with no larger variance inflation leave cross-products twelve digits."""


@dataclass(frozen=True, eq=False)
class GamEstimate:
    solution: Solution
    choice: Choice
    n_obs: float
    edf: FloatArray
    """For each column, its entry on the diagonal of F = I − H⁻¹S, which shrinks coefficients."""
    wider_edf: FloatArray
    """The same for 2F − F², which allows for the smoothing's bias."""
    information: FloatArray
    """XᵀWX with the expected weights, and zeros for the columns that are aliased."""

    @property
    def df_residual(self) -> float:
        return self.n_obs - float(self.edf.sum())

    @property
    def wald_df(self) -> float:
        return self.df_residual if self.choice.fit.data.family.estimates_dispersion else math.inf

    @property
    def dispersion(self) -> float:
        return (
            float(np.divide(self.solution.pearson, self.wald_df))
            if self.wald_df != math.inf
            else 1.0
        )

    @property
    def covariance_root(self) -> FloatArray:
        return np.asarray(self.solution.root * np.sqrt(self.dispersion))


def estimate_gam(
    glm: GlmProblem,
    terms: Sequence[SmoothTerm],
    criterion: Criterion,
    counts: FloatArray | None,
    position: FloatArray | None,
) -> GamEstimate:
    """The penalty settles every shrunk coefficient, so aliasing and separation can arise only in
    the GLM of the others. That GLM is also the start, and gives them a well-conditioned basis."""
    frequency = glm.sample.counted(counts)
    rows = slice(None) if frequency is None else np.flatnonzero(frequency)
    data = glm.observations(counts=counts).take(rows)
    penalties = all_penalties(terms, len(glm.design.names))
    width, penalised = penalties.shape[1], penalties.any(axis=0)
    free, shrunk = np.flatnonzero(~penalised), np.flatnonzero(penalised)
    straight = solve(data.select(free), control=glm.control)
    kept = free[straight.kept]
    order = np.append(kept, shrunk)
    columns, basis, start = conditioned(data.select(kept), straight.coefficients[straight.kept])
    data = replace(data, matrix=columns.beside(data.matrix.select(shrunk)))

    frequency = None if frequency is None else frequency[rows]
    n_obs = float(data.matrix.n_rows if frequency is None else frequency.sum())
    prior = None if glm.weights is None else glm.weights[rows]
    criteria = Criteria(n_obs, prior, frequency, glm.spec.estimates_theta)
    first = starting_point(data, np.append(start, np.zeros(len(shrunk))))
    choice = Search(data, penalties[:, order], criterion, criteria, first).choose(position)

    fit, root = choice.fit, choice.fit.expected_root
    transform = np.eye(width)[:, order]  # from the search's columns to the model's
    transform[kept, : len(kept)] = basis
    null_space = np.zeros((width, len(free) - len(kept)))
    null_space[free] = straight.null_space if null_space.size else 0
    coefficients = np.full(width, np.nan)
    coefficients[order] = transform[order] @ fit.coefficients
    solution = Solution(
        coefficients,
        transform @ root,
        fit.point.sums.deviance,
        fit.point.sums.pearson,
        choice.converged,
        infinite=tuple(free[list(straight.infinite)].tolist()),
        null_space=null_space,
    )
    shrinking = np.eye(len(root)) - root @ root.T * fit.ridge
    edf, squared = np.zeros((2, width))
    edf[order], squared[order] = shrinking.diagonal(), (shrinking * shrinking.T).sum(axis=1)
    back = np.eye(width)[order]
    back[: len(kept), kept] = np.linalg.inv(basis)
    information = np.nan_to_num(back.T @ fit.expected_point.sums.information @ back)
    return GamEstimate(solution, choice, n_obs, edf, 2 * edf - squared, information)


def conditioned(
    data: Observations, coefficients: FloatArray
) -> tuple[Matrix, FloatArray, FloatArray]:
    """XT with well-conditioned columns, T, and the coefficients for XT that give the same fit.

    Large columns that are so already stay as they are, and so factors stay codes.
    """
    matrix, weights = data.matrix, data.weights
    if not matrix.is_small and cholesky_root(matrix.gram(weights), SOUND_INFLATION) is not None:
        return matrix, np.eye(matrix.n_columns), coefficients
    basis = weighted_root(matrix, weights)
    columns = Matrix.from_dense(extended_product(matrix, basis))
    return columns, basis, columns.transpose_matvec(data.weighted(matrix.matvec(coefficients)))
