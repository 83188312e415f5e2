"""The errors of AUCs where the fit has clusters, or is that of a survey."""

import math
from dataclasses import dataclass

import numpy as np

from service.analyses.core.ties import read_ties
from service.analyses.roc.sources import Source
from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.errors import InputError, Notice
from service.engine.diagnostics.scores import Scores
from service.engine.frame.table import Needs
from service.engine.inference.few_clusters import LEAST_DF, ROUNDING
from service.engine.numerics.roc import NO_VARIANCE
from service.engine.numerics.roc_clusters import auc_influences, effective_count
from service.engine.numerics.survey import SurveyDesign
from service.engine.protocol.dependence import Dependence


@dataclass(frozen=True, eq=False)
class ClusteredCurve:
    scores: Scores
    design: SurveyDesign
    """Clusters without a survey are one stratum."""

    @classmethod
    def of(cls, source: Source, scores: Scores) -> "ClusteredCurve | None":
        """None where the curve's rows have no clusters. It notes its doubts in the context."""
        context, design = source.context, _design(source)
        if design is None:
            return None
        if "calibration" in source.request.curves:
            context.ignores_clusters(
                "the calibration curve's limits take rows as independent, and may be too narrow."
            )
        count = effective_count(scores.outcome, scores.weights, design.clusters)
        if count - 1 < LEAST_DF - ROUNDING:
            message = (
                f"The AUC's standard error rests on few clusters, in effect {count:.1f}, so it "
                "tends to be too small."
            )
            context.note([Notice("few_clusters", message)])
        return cls(scores, design)

    @property
    def df(self) -> float:
        return float(self.design.df)

    def std_error(self, rival: FloatArray | None = None) -> float:
        """Of the AUC, or of its difference from that of the `rival` ranks."""
        scores = self.scores
        influences = auc_influences(scores.ranks, scores.outcome, scores.weights)
        if rival is not None:
            influences -= auc_influences(rival, scores.outcome, scores.weights)
        variance = self.design.variance(influences) if self.design.df else math.nan
        return 0.0 if variance < NO_VARIANCE else math.sqrt(variance)


def _design(source: Source) -> SurveyDesign | None:
    context, data = source.context, source.request.new_data
    if not context.is_survey:
        clusters = _clusters(source)
        if clusters is None:
            return None
        return SurveyDesign(clusters, np.zeros(int(clusters.max()) + 1, np.int32))
    if data is None:
        return context.ties().design

    def of_new_rows(dependence: Dependence) -> SurveyDesign | None:
        rows = source.sample.table
        return read_ties(lambda needs: data.table(needs, {})[0], dependence, rows).design

    try:
        return of_new_rows(context.dependence)
    except InputError:
        context.ignores_clusters(
            "'new_data' does not give the stratum and cluster of every row, so its rows are taken "
            "as drawn one by one."
        )
        return of_new_rows(Dependence(survey=True))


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
