"""The `model` of a request for a generalized linear model."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from annotated_types import Gt, Le, MaxLen

from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.frame.table import Needs, Table
from service.engine.models.glm.absorbed.building import absorbed_needs, absorbed_problem
from service.engine.models.glm.absorbed.model import AbsorbedDetails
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
    absorb: Annotated[tuple[str, ...], MaxLen(10)] = ()
    """Factors that are fitted and not listed, each a column or `a:b`. They may have millions of
    levels, and take the place of the intercept."""
    list_effects: bool = False
    """Whether `details` lists the effect of each absorbed level."""

    details_type: ClassVar[Any] = AbsorbedDetails

    def named_columns(self) -> Needs:
        needs = super().named_columns()
        return needs | absorbed_needs(self.absorb) if self.absorb else needs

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
        self._check_absorb(self.penalty)
        if self.absorb:
            glm = self._unpenalised(table, limits)
            return absorbed_problem(glm, self.absorb, self.list_effects)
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
        self._check_absorb(penalty)
        check_penalised(self.estimator)
        return penalised_problem(self._unpenalised(table, limits), penalty)

    def _check_absorb(self, penalty: Penalty | None) -> None:
        if self.list_effects and not self.absorb:
            detail = "'list_effects' needs factors in 'absorb'."
            raise InputError("conflicting_fields", detail, "model.list_effects")
        for name, given, reason in (
            ("penalty", penalty, "a penalised fit needs a column for each level"),
            ("estimator", self.estimator != "ml", "only 'ml' needs no column for each level"),
            ("prevalence", self.prevalence, "it corrects the intercept, and the factors hold that"),
        ):
            if self.absorb and given:
                detail = (
                    f"This '{name}' does not go with 'absorb': {reason}. Leave it out, or put the "
                    "factors in the formula."
                )
                raise InputError("unsupported", detail, f"model.{name}")

    def _unpenalised(self, table: Table, limits: Limits) -> GlmProblem:
        control = Control(self.algorithm == "newton", self.max_iterations, limits=limits)
        return build_problem(self, table, control, self.estimator)


SPEC = GlmSpec
