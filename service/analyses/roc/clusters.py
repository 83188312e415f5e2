"""The errors of AUCs where the fit has clusters."""

from dataclasses import dataclass

from service.analyses.roc.sources import Source
from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.errors import Notice
from service.engine.diagnostics.scores import Scores
from service.engine.frame.table import Needs
from service.engine.inference.few_clusters import LEAST_DF, ROUNDING
from service.engine.numerics.roc_clusters import auc_influences, clustered_error, effective_count


@dataclass(frozen=True, eq=False)
class ClusteredCurve:
    scores: Scores
    clusters: CodeArray

    @classmethod
    def of(cls, source: Source, scores: Scores) -> "ClusteredCurve | None":
        """None where the curve's rows have no clusters. It notes its doubts in the context."""
        context, clusters = source.context, _clusters(source)
        if clusters is None:
            return None
        if "calibration" in source.request.curves:
            context.ignores_clusters(
                "the calibration curve's limits take rows as independent, and may be too narrow."
            )
        count = effective_count(scores.outcome, scores.weights, clusters)
        if count - 1 < LEAST_DF - ROUNDING:
            message = (
                f"The AUC's standard error rests on few clusters, in effect {count:.1f}, so it "
                "tends to be too small."
            )
            context.note([Notice("few_clusters", message)])
        return cls(scores, clusters)

    @property
    def df(self) -> float:
        return float(self.clusters.max())

    def std_error(self, rival: FloatArray | None = None) -> float:
        """Of the AUC, or of its difference from that of the `rival` ranks."""
        scores = self.scores
        influences = auc_influences(scores.ranks, scores.outcome, scores.weights)
        if rival is not None:
            influences -= auc_influences(rival, scores.outcome, scores.weights)
        return clustered_error(influences, self.clusters)


def _clusters(source: Source) -> CodeArray | None:
    context, data = source.context, source.request.new_data
    if data is None or not context.dependence.clusters:
        return context.clusters()
    name, *others = context.dependence.clusters
    if others:
        context.ignores_clusters("this result allows only for the first of these.")
    if name in data.names:
        column = data.table(Needs.of("category", new_data=name), {})[0].column(name)
        column = column.take(source.sample.table.row_numbers)
        if column.missing is None:
            return column.categorical().compact().codes
    context.ignores_clusters(
        "'new_data' does not give that for every row, so its rows are taken as independent."
    )
    return None
