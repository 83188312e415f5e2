"""The `model` of a request for a generalized linear model."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Gt, Le

from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.frame.table import Table
from service.engine.models.glm.data import Estimator
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.penalised import PenalisedProblem, check_penalised, penalised_problem
from service.engine.models.glm.penalty import Penalty
from service.engine.models.glm.problem import GlmProblem, build_problem
from service.engine.numerics.solution import Control
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Problem


@dataclass(frozen=True, kw_only=True)
class GlmSpec(FamilySpec, stored_as="GlmSpec"):
    """A generalized linear model."""

    type: Literal["glm"] = "glm"
    estimator: Estimator = "ml"
    """Maximum likelihood; Firth's bias reduction; or Berkson's estimate for grouped data."""
    penalty: Penalty | None = None
    """Ridge, the lasso or the elastic net."""
    algorithm: Literal["fisher", "newton"] = "fisher"
    """`fisher` scores with the expected information, as R does. `newton` uses the observed
    information, for the steps and for the standard errors."""
    max_iterations: Annotated[int, Gt(0), Le(1000)] = 100

    @property
    def can_estimate_power(self) -> bool:
        return True

    @property
    def no_covariance(self) -> Lack:
        return Lack("a penalty biases the estimates towards zero", "model.penalty")

    @property
    def no_sampling_weights(self) -> Lack | None:
        if self.penalty is not None:
            return Lack("a penalised estimate has no standard errors for a design to give")
        if self.estimator != "ml":
            return Lack(f"the estimator '{self.estimator}' takes weights as counts of observations")
        return None

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Problem:
        if self.penalty is None:
            return self._unpenalised(table, limits)
        if self.penalty.lambda_ is None:
            detail = (
                "A 'penalty' needs its strength, 'lambda'. The analysis 'select' with the method "
                "'path' chooses one by cross-validation."
            )
            raise InputError("missing_field", detail, "model.penalty.lambda")
        return self.prepare_penalised(self.penalty, table, limits)

    def prepare_penalised(self, penalty: Penalty, table: Table, limits: Limits) -> PenalisedProblem:
        check_penalised(self.estimator)
        return penalised_problem(self._unpenalised(table, limits), penalty)

    def _unpenalised(self, table: Table, limits: Limits) -> GlmProblem:
        control = Control(self.algorithm == "newton", self.max_iterations, limits=limits)
        return build_problem(self, table, control, self.estimator)


SPEC = GlmSpec
