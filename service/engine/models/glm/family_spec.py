"""The fields of a model whose response follows a GLM family."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from annotated_types import Ge, Gt, Le, Lt

from service.engine.base.errors import InputError
from service.engine.families.families import DEFAULT_LINKS, Binomial, Family, FamilyName, get_family
from service.engine.families.links import Link, LinkName, get_link
from service.engine.protocol.model import ModelSpec

TYPICAL_POWER = 1.5
"""Stands for a power that is yet to be estimated. All of those allow the same responses."""


@dataclass(frozen=True, kw_only=True)
class FamilySpec(ModelSpec):
    """The fields of any model type whose response follows a GLM family."""

    family: FamilyName = "gaussian"
    link: LinkName | None = None
    """R's default for the family if left out, and `log` for `tweedie`."""
    theta: Annotated[float, Ge(1e-12), Le(1e15)] | None = None
    """The negative binomial's θ, where the variance is μ + μ²/θ. It is estimated if left out."""
    variance_power: Annotated[float, Ge(0), Le(10)] | Literal["estimate"] | None = None
    """The variance is the mean to this power. `tweedie` needs it; for `quasi` the default is 0.
    With `estimate`, a Tweedie `glm` finds it between 1 and 2 by maximum likelihood."""
    prevalence: Annotated[float, Gt(0), Lt(1)] | None = None
    """For a logistic model of a case-control sample: the share of events in the population. The
    intercept, predictions and effects are then the population's."""

    @property
    def numeric_response(self) -> bool:
        return not isinstance(get_family(self.family), Binomial)

    @property
    def estimates_theta(self) -> bool:
        return self.family == "negative_binomial" and self.theta is None

    @property
    def estimates_power(self) -> bool:
        return self.variance_power == "estimate"

    @property
    def estimates_shape(self) -> bool:
        """Whether the variance function has an estimated parameter, on which deviances depend."""
        return self.estimates_theta or self.estimates_power

    @property
    def can_estimate_power(self) -> bool:
        return False

    @property
    def link_function(self) -> Link:
        return get_link(self.link or DEFAULT_LINKS[self.family])

    def with_defaults(self) -> Self:
        return replace(self, link=self.link or DEFAULT_LINKS[self.family])

    def distribution(self, theta: float | None = None, power: float | None = None) -> Family:
        """The family, at an estimated `theta` or `power` if there is one."""
        given = TYPICAL_POWER if self.variance_power == "estimate" else self.variance_power
        return get_family(self.family, theta or self.theta, power or given)

    def check_family(self) -> None:
        """Refuse options that the family does not have."""
        for name, families in (
            ("theta", ("negative_binomial",)),
            ("variance_power", ("tweedie", "quasi")),
            ("prevalence", ("binomial", "quasibinomial")),
        ):
            if getattr(self, name) is not None and self.family not in families:
                detail = (
                    f"'{name}' applies to the family {' or '.join(families)}, not {self.family}."
                )
                raise InputError("conflicting_fields", detail, f"model.{name}")
        if self.prevalence is not None and self.link_function.name != "logit":
            detail = (
                f"'prevalence' needs the link logit: under {self.link}, sampling by outcome moves "
                "the slopes too. Use the logit, or weight the cases and controls."
            )
            raise InputError("conflicting_fields", detail, "model.prevalence")
        power = self.variance_power
        if power == "estimate":
            if self.family != "tweedie" or not self.can_estimate_power:
                detail = (
                    "The 'variance_power' is estimated only for a plain 'glm' of the tweedie "
                    "family. Fit that, and give its estimate here."
                )
                raise InputError("unsupported", detail, "model.variance_power")
        elif self.family == "tweedie" and (power is None or 0 < power < 1):
            detail = (
                "The tweedie family needs a 'variance_power' of 0, or of 1 or more, such as 1.5; "
                "or 'estimate'."
            )
            raise InputError("invalid_field", detail, "model.variance_power")
