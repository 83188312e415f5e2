"""A ROC curve of rows that are read a part at a time, from their counts by score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from service.analyses.core import by_part
from service.analyses.core.context import Context
from service.analyses.core.large import outgrows_memory
from service.analyses.core.new_rows import check_new_columns, response_of
from service.analyses.roc.figures import weight_notices
from service.analyses.roc.request import RocRequest
from service.analyses.roc.sources import Source
from service.data.parted import PartedDataset
from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.diagnostics.scores import Scores, not_binary
from service.engine.frame.table import Needs, Numeric
from service.engine.numerics.roc import Roc, split_trials
from service.engine.streaming.bins import Bins, auc_finding, binned_notice
from service.engine.streaming.refusal import too_large
from service.engine.streaming.survey import LISTED_DROPS

_ROW_SECONDS = 4e-7


def source_of(request: RocRequest, context: Context) -> Source:
    if request.new_data is not None:
        in_parts = by_part.streams_new_rows(context, request.new_data)
    elif request.from_model:
        in_parts = context.streamed is not None
    else:
        data, needs = context.dataset, Source(request, context).column_needs
        in_parts = isinstance(data, PartedDataset) and (
            context.must_stream or outgrows_memory(data, needs, context.limits)
        )
    return (PartedSource if in_parts else Source)(request, context)


@dataclass(frozen=True, eq=False)
class _Counted:
    dropped: IntArray
    bins: Bins | None = None
    """Of events, non-events, risks and squared errors."""
    event: str | None = None
    offset: float = 0.0
    ranks_are_scores: bool = True

    def __add__(self, other: "_Counted") -> "_Counted":
        dropped = np.append(self.dropped, other.dropped)[:LISTED_DROPS]
        if self.bins is None or other.bins is None:
            return replace(other if self.bins is None else self, dropped=dropped)
        return replace(self, dropped=dropped, bins=self.bins + other.bins)


@dataclass(frozen=True)
class PartedSource(Source):
    """Its scores are bins, each with the least of its rows' as its threshold."""

    has_rows = False

    def check(self) -> float:
        request, context = self.request, self.context
        for field in ("smooth", "versus"):
            if getattr(request, field):
                raise too_large(f"The option '{field}'", field)
        seconds = _ROW_SECONDS * (request.new_data or context.dataset).n_rows
        if not request.from_model:
            for name, field in (self.column_needs.fields or {}).items():
                context.dataset.require(name, field)
            return seconds
        if context.spec.numeric_response:
            raise not_binary(context.spec)
        if request.new_data is not None:
            check_new_columns(context, request.new_data)
        return seconds + (context.problem.seconds() if context.saved is None else 0.0)

    def _parts(self) -> Iterator[_Counted]:
        request, context = self.request, self.context
        if not request.from_model:
            parts = context.read_parts(self.column_needs)
            numeric = isinstance(parts.empty.column(request.outcome or ""), Numeric)
            if numeric and request.event is not None:
                raise too_large(
                    "Declare 'outcome' a category in 'types'. A numeric 'event'", "event"
                )
            return by_part.over_rows(context, parts, _count)
        if request.new_data is None:
            return by_part.over_fitted_rows(context, _count)
        weights = context.spec.expressions(context.types, "weights", "frequency_weights")
        names = [*response_of(context).columns, *context.model.inputs]
        for name in names:
            request.new_data.require(name, "new_data")
        names += [name for one in weights for name in one.columns]
        return by_part.over_new_rows(context, by_part.new_parts(context, names), _count)

    @cached_property
    def _counted(self) -> _Counted:
        return reduce(add, self._parts())

    @cached_property
    def _bins(self) -> Bins:
        if (bins := self._counted.bins) is None:
            field = "data" if self.request.new_data is None else "new_data"
            raise InputError("no_rows", "No row is complete and has a weight.", field)
        if self.request.from_model:
            self.context.ignores_clusters("this result takes rows as independent.")
        if bins.mixed.any():
            share = bins.largest_share(bins.sums[0] + bins.sums[1])
            between = (
                "Each point of the curve, 'confusion' and 'brier' are exact. The other figures "
                f"take a bin's rows as tied, and no bin has more than {share * 105:.2g}% of them."
            )
            self.context.note([binned_notice(auc_finding(bins.auc_bound), between)])
        return bins

    @property
    def has_several_classes(self) -> bool:
        return False

    @property
    def dropped(self) -> IntArray:
        fitted = self.request.from_model and self.request.new_data is None
        return self.context.problem.dropped if fitted else self._counted.dropped

    @cached_property
    def scores(self) -> list[Scores]:
        bins, found = self._bins, self._counted
        trials = bins.sums[0] + bins.sums[1]
        scores = Scores(
            bins.low, bins.sums[0] / trials, trials, np.positive, found.event, found.offset
        )
        if found.ranks_are_scores:
            return [scores]
        return [replace(scores, to_score=self.context.spec.link_function.inverse)]  # type: ignore[attr-defined]

    def risks(self, roc: Roc, scores: Scores) -> tuple[FloatArray, float] | None:
        bins = self._bins
        if scores.to_score(bins.high[-1:])[0] > 1 or scores.to_score(bins.low[:1])[0] < 0:
            return None
        trials = bins.sums[0] + bins.sums[1]
        return (bins.sums[2] / trials)[::-1], float(bins.sums[3].sum() / trials.sum())


def _count(request: RocRequest, context: Context) -> _Counted:
    source = Source(request, context, is_part=True)
    try:
        (scores,) = source.scores
    except InputError as error:
        if error.code != "no_rows":
            raise
        data = request.new_data or context.dataset
        table = data.table(Needs(data.names), {})[0]
        weighed = context.spec if request.from_model else request
        for name in {weighed.weights, weighed.frequency_weights}.intersection(data.names):
            table = table.take(np.flatnonzero(table.numbers(str(name)) != 0))
        gaps = table.incomplete(data.names)
        return _Counted(table.row_numbers[slice(0) if gaps is None else gaps])
    context.note(list(weight_notices(source, scores)))
    events, others = split_trials(scores.outcome, scores.weights)
    own = risks = scores.to_score(scores.ranks)
    if source.by_outcome(scores):
        risks = scores.to_score(scores.ranks + scores.case_control_offset)
    squares = events * (1 - risks) ** 2 + others * risks**2
    values, used = (events, others, (events + others) * risks, squares), events + others > 0
    above = own >= (0.5 if request.threshold is None else request.threshold)
    bins = Bins.of(scores.ranks[used], [one[used] for one in values], above[used])
    about = scores.event, scores.case_control_offset, scores.ranks_are_scores
    return _Counted(source.dropped[:LISTED_DROPS], bins, *about)
