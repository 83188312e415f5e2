"""The `penalty` of a GLM."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from service.engine.base.storable import Storable


@dataclass(frozen=True, kw_only=True)
class Penalty(Storable, stored_as="Penalty"):
    """The elastic net, scaled as glmnet scales it."""

    alpha: Annotated[float, Ge(0), Le(1)] = 1.0
    """1 for the lasso, 0 for ridge regression."""
    lambda_: Annotated[float, Ge(0)] | None = None
    """The strength. A fit needs it; `select` with the method `path` finds one."""
    standardize: bool = True
    """Penalise each coefficient times its column's standard deviation, so units do not matter."""
