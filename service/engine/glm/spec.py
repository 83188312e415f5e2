"""The `model` of a request for a generalized linear model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from annotated_types import Ge, Gt, Le

from service.engine.errors import InputError
from service.engine.glm.families import DEFAULT_LINKS, Binomial, Family, FamilyName, get_family
from service.engine.glm.links import Link, LinkName, get_link
from service.engine.limits import DEFAULT_LIMITS, Limits
from service.engine.model import ModelSpec, Problem
from service.engine.plain import Plain
from service.engine.table import Table

if TYPE_CHECKING:
    from service.engine.glm.problem import GlmProblem


@dataclass(frozen=True, kw_only=True)
class FamilySpec(ModelSpec):
    """The fields of any model type whose response follows a GLM family."""

    family: FamilyName = "gaussian"
    link: LinkName | None = None
    """R's default for the family if left out, and `log` for `tweedie`."""
    theta: Annotated[float, Ge(1e-12), Le(1e15)] | None = None
    """The negative binomial's θ, where the variance is μ + μ²/θ. It is estimated if left out."""
    variance_power: Annotated[float, Ge(0), Le(10)] | None = None
    """The variance is the mean to this power. `tweedie` needs it; for `quasi` the default is 0."""

    @property
    def numeric_response(self) -> bool:
        return not isinstance(get_family(self.family), Binomial)

    @property
    def estimates_theta(self) -> bool:
        return self.family == "negative_binomial" and self.theta is None

    @property
    def link_function(self) -> Link:
        return get_link(self.link or DEFAULT_LINKS[self.family])

    def distribution(self, theta: float | None = None) -> Family:
        """The family, at an estimated `theta` if there is one."""
        return get_family(self.family, theta or self.theta, self.variance_power)

    def check_family(self) -> None:
        """Refuse options that the family does not have."""
        for name, families in (
            ("theta", ("negative_binomial",)),
            ("variance_power", ("tweedie", "quasi")),
        ):
            if getattr(self, name) is not None and self.family not in families:
                detail = (
                    f"'{name}' applies to the family {' or '.join(families)}, not {self.family}."
                )
                raise InputError("conflicting_fields", detail, f"model.{name}")
        power = self.variance_power
        if self.family == "tweedie" and (power is None or 0 < power < 1):
            detail = (
                "The tweedie family needs a 'variance_power' of 0, or of 1 or more, such as 1.5."
            )
            raise InputError("invalid_field", detail, "model.variance_power")

    def prepare_glm(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> "GlmProblem":
        """The response, weights, offset and parametric design, checked against the family."""
        from service.engine.glm.problem import build_problem  # which imports this module

        return build_problem(self, table, limits)


@dataclass(frozen=True, kw_only=True)
class Penalty(Plain):
    """The elastic net, scaled as glmnet scales it."""

    alpha: Annotated[float, Ge(0), Le(1)] = 1.0
    """1 for the lasso, 0 for ridge regression."""
    lambda_: Annotated[float, Ge(0)] | None = None
    """The strength. A fit needs it; `select` with the method `path` finds one."""
    standardize: bool = True
    """Penalise each coefficient times its column's standard deviation, so units do not matter."""


@dataclass(frozen=True, kw_only=True)
class GlmSpec(FamilySpec):
    """A generalized linear model."""

    type: Literal["glm"] = "glm"
    estimator: Literal["ml", "bias_reduced", "min_chi_square"] = "ml"
    """Maximum likelihood; Firth's bias reduction; or Berkson's estimate for grouped data."""
    penalty: Penalty | None = None
    """Ridge, the lasso or the elastic net, for the gaussian, binomial and poisson families."""
    algorithm: Literal["fisher", "newton"] = "fisher"
    """`fisher` scores with the expected information, as R does. `newton` uses the observed
    information, for the steps and for the standard errors."""
    max_iterations: Annotated[int, Gt(0), Le(1000)] = 100

    def prepare(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Problem:
        if self.penalty is None:
            return self.prepare_glm(table, limits)
        from service.engine.selection.penalised import penalised_problem  # imports this module

        if self.penalty.lambda_ is None:
            detail = (
                "A 'penalty' needs its strength, 'lambda'. The analysis 'select' with the method "
                "'path' chooses one by cross-validation."
            )
            raise InputError("missing_field", detail, "model.penalty.lambda")
        return penalised_problem(self, self.penalty, table, limits)
