"""The bootstrap by Poisson weights, for rows in parts."""

from collections.abc import Iterator
from dataclasses import dataclass

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import Notice
from service.engine.base.streams import poisson_counts
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.protocol.dependence import Dependence
from service.engine.protocol.model import Model, Problem
from service.engine.resampling.bootstrap import FEW_CLUSTERS, few_groups
from service.engine.resampling.plan import Plan
from service.engine.resampling.population import Unit
from service.engine.resampling.replicates import OwnRefits, Status
from service.engine.resampling.schemes import Draw, Scheme
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.refits import Refits, Units
from service.engine.streaming.refusal import too_large
from service.engine.streaming.sandwich import with_streamed_sandwich


@dataclass(frozen=True)
class _PoissonCounts:
    seed: int
    by_copy: bool
    """Whether each copy of a frequency-weighted row is drawn, and not the row with them all."""

    def __call__(self, part: GlmProblem, units: IntArray, replicate: int) -> FloatArray:
        frequency = part.sample.frequency
        if frequency is None or self.by_copy:
            return poisson_counts(self.seed, replicate, units, frequency)
        return poisson_counts(self.seed, replicate, units) * frequency


@dataclass(frozen=True, eq=False)
class _StreamedPoisson(OwnRefits):
    refits: Refits

    @property
    def problem(self) -> Problem:
        return self.refits.problem.stand_in

    def draw(self, replicate: int) -> Draw:
        raise too_large("Looking at a replicate's rows")

    def refit_all(self, count: int) -> Iterator[tuple[Status, Model | None]]:
        return ((one.status, one.model) for one in self.refits.run(count, aliased=False))


@dataclass(frozen=True, eq=False)
class StreamedPlan(Plan):
    """Its `problem` is the stand-in, which serves a statistic of the coefficients alone."""

    streamed: StreamedGlm
    units: Units
    cluster: str | None

    def cluster_notices(self, model: Model) -> list[Notice]:
        """Whether they are few, or in effect so. That takes the pass of a sandwich."""
        if self.cluster is None or not model.trustworthy:
            return []
        if self.units.n_groups < FEW_CLUSTERS:
            return [few_groups(self.units.n_groups, "clusters")]
        if self.choices.statistic != "coefficients":
            return []
        clustered = Dependence("HC0", (self.cluster,))
        robust = with_streamed_sandwich(self.streamed, model, clustered, self.units.labels)
        return [notice for notice in robust.notices if notice.code == "few_clusters"]

    @property
    def unit(self) -> Unit:
        if self.units.keys is not None:
            return "clusters"
        whole = self.choices.unit == "rows" or self.problem.sample.frequency is None
        return "rows" if whole else "repeated_rows"

    def build(self, model: Model, seed: int) -> Scheme:
        assert isinstance(model, GlmModel)
        counting = _PoissonCounts(seed, self.unit == "repeated_rows")
        return _StreamedPoisson(Refits(self.streamed, model, self.units, counting))
