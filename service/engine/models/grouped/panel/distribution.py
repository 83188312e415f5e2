"""The distribution of a panel's response, for the estimators that describe a single row."""

from service.engine.models.grouped.entities import DependentRows
from service.engine.models.grouped.panel.problem import PanelProblem
from service.engine.models.linear.distribution import NormalDistribution
from service.engine.protocol.capability import Lack
from service.engine.protocol.distribution import Aspect, Distribution
from service.engine.protocol.family_rows import FamilyRows


@Distribution.provider(PanelProblem)
class PanelDistribution(NormalDistribution):
    problem: PanelProblem

    @property
    def kind(self) -> type[FamilyRows]:
        return FamilyRows if self.problem.effects == "pooled" else DependentRows

    def lacks(self, aspect: Aspect) -> Lack | None:
        effects = self.problem.effects
        if aspect == "draws" or effects in ("pooled", "within"):
            return None
        if effects != "random":
            reason = f"the '{effects}' estimator does not estimate the variance of a single row"
            return Lack(reason, "model.effects")
        if self.problem.spec.weights is not None:
            reason = "weights scale only a row's own error, and not its entity's random effect"
            return Lack(reason, "model.weights")
        return None
