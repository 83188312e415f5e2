"""A fitted GEE, which predicts the mean over all entities."""

from dataclasses import dataclass

from service.engine.base.arrays import FloatArray
from service.engine.base.storable import Storable
from service.engine.frame.table import Table
from service.engine.models.glm.model import LinkModel
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Prediction, PredictOptions, refusal

ONLY_MOMENTS = "estimating equations give the response only a mean and a variance"


@dataclass(frozen=True)
class GeeDetails(Storable, stored_as="GeeDetails"):
    n_entities: float
    min_rows: int
    max_rows: int
    """Of one entity."""
    scale: float
    """The mean of the squared Pearson residuals."""
    working_std_errors: tuple[float, ...]
    """Each coefficient's standard error if the working correlation and variance were true."""
    correlation: float | None = None
    """For `exchangeable`, of any two rows of an entity; for `ar1`, of consecutive times."""
    times: tuple[str, ...] | None = None
    correlations: tuple[tuple[float, ...], ...] | None = None
    """For `unstructured`, between the `times`; null for two that no entity has both of."""


@dataclass(frozen=True, kw_only=True, eq=False)
class GeeModel(LinkModel, stored_as="GeeModel"):
    alpha: FloatArray
    """The parameters of the working correlation."""

    def predict(self, table: Table, options: PredictOptions) -> Prediction:
        if options.interval == "prediction":
            raise refusal("A prediction interval", self.spec, Lack(ONLY_MOMENTS, "interval"))
        return super().predict(table, options)
