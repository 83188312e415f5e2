"""The doubts of `protocol.review`, for rows in parts.

Events and overdispersion are summed over all rows. The kind of the weights and unequal variances
are judged on the digest; in memory, too, the latter reads only a sample.
"""

from dataclasses import dataclass
from functools import partial

from service.engine.models.glm.distribution import GlmDistribution
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.spread import SpreadSums
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import Model
from service.engine.protocol.review import reviewed
from service.engine.streaming.rows import GlmParts, fields_of
from service.engine.streaming.totals import Totals


@dataclass(frozen=True, eq=False)
class _Digest(GlmProblem):
    rows: GlmParts
    totals: Totals


@Distribution.provider(_Digest)
class _WholeDistribution(GlmDistribution):
    glm: _Digest

    def events_and_trials(self) -> tuple[float, float]:
        totals = self.glm.totals
        return totals.mean * totals.weight, totals.weight

    def spread_test(self, model: Model) -> tuple[float, float] | None:
        assert isinstance(model, GlmModel)
        if not self.may_spread(model):
            return None
        return self.glm.rows.total(partial(_spread_sums, model, self.counts_weights)).test()


def _spread_sums(model: GlmModel, counts_weights: bool, part: GlmProblem) -> SpreadSums:
    return GlmDistribution(part).counts(model, counts_weights).sums()


def review(digest: GlmProblem, rows: GlmParts, totals: Totals, model: GlmModel) -> GlmModel:
    return reviewed(_Digest(**fields_of(digest), rows=rows, totals=totals), model)
