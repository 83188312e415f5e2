"""The influence of each entity on a panel model, and its null model."""

import math

import numpy as np

from service.engine.models.grouped.entities import unit_steps
from service.engine.models.grouped.panel.problem import PanelProblem
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.baselines import NullModel
from service.engine.protocol.capability import Lack
from service.engine.protocol.deletion import Deletion, Leverages, Steps, deletion_residuals
from service.engine.protocol.model import Model
from service.engine.protocol.scores import Scores

_MIXED_ROWS = Lack(
    "this estimator regresses combinations of an entity's rows, so a single one has no leverage",
    "model.effects",
)

NullModel.withhold(
    PanelProblem,
    "each estimator regresses a different transformation of the response, so they share no null "
    "model. Its R² and its tests are in the result of 'fit'",
)


@Deletion.provider(PanelProblem)
class PanelDeletion(Deletion):
    """An entity's rows go together: the step is (I − ZᵀWZ)⁻¹ZᵀWe over its transformed rows Z.

    That is exact where the transformation of one entity does not depend on the others.
    """

    def __init__(self, problem: PanelProblem) -> None:
        self.problem = problem
        self.no_leverage = None if problem.effects in ("pooled", "within") else _MIXED_ROWS

    def steps(self, model: Model) -> Steps:
        scores, entities = self.problem.require(Scores, "Influence").rows(model), self.problem.units
        sigma, sizes = (
            math.nan if model.exact_fit else model.statistics["sigma"],
            np.bincount(entities),
        )
        moves = np.zeros((len(sizes), scores.rank))
        # An entity with a single row has no difference.
        moves[sizes > int(self.problem.effects == "first_difference")] = unit_steps(scores)
        leverages = None if self.no_leverage else self._leverages(sigma)
        return Steps(scores.root * sigma, moves[entities] / sigma, leverages)

    def _leverages(self, sigma: float) -> Leverages:
        """Those of least squares with a dummy for each effect. The transformed columns are
        orthogonal to the dummies, so the two hat matrices add up (Frisch, Waugh and Lovell)."""
        estimators, fit = self.problem.estimate(None)
        rows, found = fit.rows, fit.regression
        leverage = rows.matrix.row_squares(found.root) * rows.precision
        if rows.absorbs_means:
            leverage += estimators.effect_leverages()
        spare = np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan)
        variance = spare * sigma**2
        leverage[np.isnan(spare)] = 1
        standardized = found.residuals * np.sqrt(rows.precision / variance)
        return Leverages(leverage, variance, deletion_residuals(standardized, fit.df), fit.df - 1)
