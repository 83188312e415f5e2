"""The scores and the influence of rows, for the slopes beside absorbed factors.

The slopes' block of the sandwich is that of the columns without the factors (Frisch, Waugh and
Lovell). Only leverages need the factors themselves: the two hat matrices add up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.irls.absorbed import observed_within
from service.engine.irls.observations import sweep_by_row
from service.engine.models.glm.absorbed.problem import AbsorbedProblem, absorbed
from service.engine.models.glm.distribution import GlmDistribution
from service.engine.numerics.absorption.projection import EXPLAINED, Projection
from service.engine.numerics.absorption.reduced import MOST_DENSE, Reduced, absorbed_rank
from service.engine.numerics.aliasing import find_aliasing
from service.engine.numerics.linalg import weighted_root
from service.engine.numerics.long_arrays import blockwise
from service.engine.numerics.matrix import ones
from service.engine.numerics.sandwich import LEVERAGE_POWERS, RowScores
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.capability import Lack
from service.engine.protocol.deletion import Deletion, Leverages, Steps, likelihood_residuals
from service.engine.protocol.model import Model, refusal
from service.engine.protocol.scores import Scores

MOST_CROSSING = 300
"""Levels that cross the clusters. HC2 and HC3 need a dense column for each."""
TOO_MANY = (
    "leverages need the inverse of a matrix with a row for each level of all absorbed factors but "
    f"the largest, and those have more than {MOST_DENSE:,}"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithLevels(RowScores):
    of_levels: FloatArray

    def leverages(self) -> FloatArray:
        return super().leverages() + self.of_levels


@Scores.provider(AbsorbedProblem)
class AbsorbedScores(Scores):
    def __init__(self, problem: AbsorbedProblem) -> None:
        self.problem, self.limits = problem, problem.glm.limits

    def rows(self, model: Model) -> RowScores:
        problem, fit, frequency = self.problem, absorbed(model), self.problem.sample.frequency
        glm, matrix = problem.at(model), problem.within(model)
        residuals, weights = terms = np.empty((2, matrix.n_rows))
        each = replace(glm.observations(fit), weights=glm.weights)
        sweep_by_row(each, fit.known_coefficients, terms)
        copies = ones(matrix.n_rows) if frequency is None else frequency
        if (basis := problem.linear_root(model)) is None:
            counted = weights if frequency is None else weights * frequency
            basis = weighted_root(matrix, counted) if matrix.parts else np.empty((0, 0))
        root = np.zeros((len(model.names), len(basis)))
        root[~np.isnan(model.coefficients)] = basis
        rows = RowScores(
            root, matrix, basis, residuals, copies, model.n_obs, model.df_residual, weights
        )
        if not glm.control.newton or fit.family.is_canonical(fit.link):
            return rows
        observed = glm.observations(fit).working_weights(fit.known_coefficients, True)
        # The bread is of the observed information, so the columns are centred by its weights.
        centred = observed_within(matrix, problem.factors, observed, self.limits)
        return rows if centred is None else replace(rows, matrix=centred, observed=observed)

    def sandwich_rows(
        self, model: Model, kind: str, clusters: CodeArray | None
    ) -> tuple[RowScores, CodeArray | None]:
        if clusters is not None:
            return self.multiway_rows(model, kind, [clusters])[0], clusters
        rows = self.rows(model)
        return self.with_leverages(rows, kind) if LEVERAGE_POWERS.get(kind) else rows, None

    def multiway_rows(
        self, model: Model, kind: str, ways: Sequence[CodeArray]
    ) -> tuple[RowScores, tuple[CodeArray, ...]]:
        """Factors that are nested in any of the clusters do not count in HC1's n − p."""
        rows, factors = self.rows(model), self.problem.factors
        nested = [[factors.within(at, way) for way in ways] for at in factors.every]
        if LEVERAGE_POWERS[kind]:
            return self._with_crossing(rows, [all(own) for own in nested], kind), tuple(ways)
        counted = [at for at in factors.every if not any(nested[at])]
        rank = self.problem.rank if counted else 1
        if len(counted) == 1:
            rank = int(np.count_nonzero(factors.counts[factors.spans[counted[0]]]))
        elif 1 < len(counted) < len(nested):
            rank = absorbed_rank(factors.select(counted), self.limits)
        return replace(rows, df=rows.df and rows.df + self.problem.rank - rank), tuple(ways)

    def with_leverages(self, rows: RowScores, what: str) -> RowScores:
        assert rows.weights is not None
        factors = self.problem.factors
        reduced = Reduced(factors, rows.counted(rows.weights), self.limits)
        if not reduced.is_small:
            raise refusal(what, self.problem.spec, Lack(f"{TOO_MANY}. Use HC1", "covariance"))
        of_levels = reduced.variances().of_rows(factors.codes) * rows.weights
        return _WithLevels(**vars(rows), of_levels=of_levels)

    def _with_crossing(self, rows: RowScores, nested: list[bool], kind: str) -> RowScores:
        """With columns for the levels that cross clusters. Nested ones leave a cluster's adjusted
        residuals as they are (Pustejovsky and Tipton 2018)."""
        assert rows.weights is not None
        factors, weights = self.problem.factors, rows.counted(rows.weights)
        rows = replace(rows, nested=any(nested))
        if all(nested):
            return rows
        columns = factors.select([at for at in factors.every if not nested[at]]).matrix
        if columns.n_columns > MOST_CROSSING:
            reason = (
                f"it needs a column for each of the {columns.n_columns:,} absorbed levels that are "
                f"not nested in the clusters, and takes {MOST_CROSSING}. Use HC1"
            )
            raise refusal(f"{kind} with 'cluster'", self.problem.spec, Lack(reason, "covariance"))
        if any(nested):
            inside = factors.select([at for at in factors.every if nested[at]])
            columns = Projection(inside, weights, self.limits).within(columns)[0]
        columns = columns.select(find_aliasing(columns, weights, EXPLAINED).kept)
        if not columns.n_columns:
            return rows
        return replace(
            rows,
            root=np.pad(rows.root, ((0, 0), (0, columns.n_columns))),
            matrix=rows.matrix.beside(columns),
            basis=block_diag(rows.basis, weighted_root(columns, weights)),
        )


@Deletion.provider(AbsorbedProblem)
def _deletion(problem: AbsorbedProblem) -> Deletion | Lack:
    small = Reduced(problem.factors, None, problem.glm.limits).is_small
    return AbsorbedDeletion(problem) if small else Lack(TOO_MANY, "model.absorb")


class AbsorbedDeletion(Deletion):
    """Leverages are those of the GLM with dummies. Distances are of the slopes alone."""

    no_leverage = None

    def __init__(self, problem: AbsorbedProblem) -> None:
        self.problem = problem

    def steps(self, model: Model) -> Steps:
        scores, fit = AbsorbedScores(self.problem), absorbed(model)
        rows = scores.with_leverages(scores.rows(model), "Influence")
        fitted, leverage = GlmDistribution(self.problem.at(model)).rows(model), rows.leverages()
        slack = np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan)
        leverage[np.isnan(slack)] = 1
        sigma, df = math.nan if fitted.exact else math.sqrt(fit.dispersion), math.inf
        studentized = blockwise(
            likelihood_residuals, fitted.deviance, fitted.pearson, leverage, slack
        )
        if fit.family.name not in ("binomial", "poisson"):
            df = model.df_residual - 1
            studentized = studentized / np.sqrt((model.deviance - fitted.deviance**2 / slack) / df)
        moves = rows.matrix.matmul(rows.basis) * (rows.residuals / slack / sigma)[:, None]
        return Steps(
            rows.root * sigma, moves, Leverages(leverage, slack * sigma**2, studentized, df)
        )
