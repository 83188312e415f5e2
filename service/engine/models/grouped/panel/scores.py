"""The scores of a panel estimator: those of least squares on its transformed rows."""

import numpy as np

from service.engine.base.arrays import CodeArray
from service.engine.base.errors import InputError
from service.engine.models.grouped.panel.problem import PanelProblem
from service.engine.models.grouped.panel.transforms import PanelFit
from service.engine.numerics.sandwich import LEVERAGE_POWERS, RowScores, renumbered
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.model import Model
from service.engine.protocol.scores import Scores


@Scores.provider(PanelProblem)
class PanelScores(Scores):
    """Entities are the units, so the default sandwich is Arellano's, scaled as plm scales it."""

    def __init__(self, problem: PanelProblem) -> None:
        self.problem = problem

    def rows(self, model: Model) -> RowScores:
        return _scores(self.problem.estimate(None)[1])

    def sandwich_rows(
        self,
        model: Model,
        kind: str,
        clusters: CodeArray | None,
    ) -> tuple[RowScores, CodeArray | None]:
        if self.problem.effects == "between" and self.problem.index.splits_entities(clusters):
            detail = "The between estimator needs a 'cluster' that is constant in each entity."
            raise InputError("invalid_cluster", detail, "cluster")
        fit = self.problem.estimate(None)[1]
        rows = _scores(fit)
        if LEVERAGE_POWERS[kind] and clusters is not None:
            detail = (
                f"With a 'cluster', a panel takes HC0 or HC1. Without one, {kind} is by entity."
            )
            raise InputError("unsupported", detail, "covariance")
        if LEVERAGE_POWERS[kind] and rows.leverages().max() >= FULL_LEVERAGE:
            detail = f"{kind} is undefined, because a row has leverage 1. Use HC0 or HC1."
            raise InputError("unsupported", detail, "covariance")
        # Differencing can leave a group without rows.
        return rows, None if clusters is None else renumbered(clusters[fit.rows.rows])


def _scores(fit: PanelFit) -> RowScores:
    rows, found = fit.rows, fit.regression
    return RowScores(
        root=found.root,
        matrix=rows.matrix,
        basis=found.root,
        residuals=found.residuals * rows.precision,
        copies=np.ones(len(found.residuals)),
        n_obs=fit.n_obs,
        df=fit.n_obs - found.rank,
        weights=rows.precision,
        units=renumbered(rows.entity),
    )
