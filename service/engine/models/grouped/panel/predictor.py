"""The linear predictor of a panel, whose entities and periods may have effects of their own."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.frame.table import Table
from service.engine.models.grouped.panel.model import EntityModel
from service.engine.models.grouped.panel.problem import PanelProblem
from service.engine.models.linear.model import LinearModel
from service.engine.models.linear.predictor import IdentityPredictor
from service.engine.protocol.contributions import TermSum, term_sums
from service.engine.protocol.model import Model
from service.engine.protocol.predictor import LinearPredictor


@LinearPredictor.provider(PanelProblem)
class PanelPredictor(IdentityPredictor):
    def group_columns(self, model: Model) -> tuple[str, ...]:
        return model.group_columns if isinstance(model, EntityModel) else ()

    def group_root(self, model: Model, table: Table, pulls: Iterable[FloatArray]) -> FloatArray:
        assert isinstance(model, EntityModel)
        (weights,) = pulls
        return np.sqrt([[model.group_variance(table, weights)]])


@term_sums(EntityModel)
def _sums(model: EntityModel, table: Table) -> list[TermSum]:
    """The effects of the entity and the period are what the terms leave of the prediction."""
    design, (matrix, offset) = model.design, LinearModel.rows(model, table)
    slopes = model.known_coefficients[model.trend is not None :]
    slopes = np.append(np.zeros(int(design.intercept)), slopes)
    effects = model.expected(table) - matrix.matvec(slopes) - offset
    plain = TermSum.of(design, matrix, slopes, offset)
    return [replace(plain, centred=True, effects={"(Effects)": effects})]
