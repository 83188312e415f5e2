"""K-fold cross-validation of rows in parts: the folds' fits share their passes, and one more pass
scores them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.errors import Notice
from service.engine.base.streams import Purpose, keyed_uniforms
from service.engine.models.glm.model import GlmModel
from service.engine.models.glm.problem import GlmProblem
from service.engine.protocol.model import Model
from service.engine.resampling import cross_validation as verdicts
from service.engine.resampling.baseline import score
from service.engine.resampling.cross_validation import HeldOutVerdict
from service.engine.resampling.folds import Splits, assign_folds
from service.engine.resampling.held_out import HeldOut
from service.engine.resampling.metrics import Scored
from service.engine.streaming.bins import auc_finding, binned_notice
from service.engine.streaming.problem import StreamedGlm
from service.engine.streaming.refits import Refit, Refits, Units
from service.engine.streaming.scoring import MetricSums

_SHOWN_ROWS = 8
_WHOLE_BINS = 8
"""Up to so many folds, each has as many bins as a whole curve."""

SHARED_BASES = Notice(
    "shared_bases",
    "Knots, centres and other values that the formula learns come from all the rows, and are not "
    "learnt anew from each training set. They do not depend on how well a fold is predicted.",
)


@dataclass(frozen=True, eq=False)
class Folds:
    count: int
    repeats: int
    seed: int
    of_groups: Sequence[CodeArray] | None = None
    """For each repeat, each group's fold. Without groups a row's number decides, by chance."""

    @classmethod
    def dealt(cls, units: Units, count: int, repeats: int, seed: int) -> "Folds":
        if units.keys is None:
            return cls(count, repeats, seed)
        each = [assign_folds(len(units.keys), count, seed, repeat) for repeat in range(repeats)]
        return cls(count, repeats, seed, each)

    def of(self, units: IntArray, repeat: int) -> CodeArray:
        if self.of_groups is not None:
            return self.of_groups[repeat][units]
        places = keyed_uniforms(self.seed, Purpose.FOLDS, repeat, units)
        return (places * self.count).astype(np.int32)

    def training_counts(self, part: GlmProblem, units: IntArray, split: int) -> FloatArray:
        repeat, fold = divmod(split, self.count)
        return np.where(self.of(units, repeat) == fold, 0.0, part.sample.copies)


@dataclass(frozen=True, eq=False)
class _Held:
    """Of one held-out set."""

    sums: MetricSums
    known: float
    lost: float
    lost_rows: IntArray
    """The first few."""

    def __add__(self, other: "_Held") -> "_Held":
        rows = np.union1d(self.lost_rows, other.lost_rows)[:_SHOWN_ROWS]
        return _Held(self.sums + other.sums, self.known + other.known, self.lost + other.lost, rows)


def validate_folds(
    problem: StreamedGlm, model: Model, units: Units, folds: Folds
) -> tuple[HeldOutVerdict, Splits]:
    """Each split has two entries: its observations that have a prediction, and the others."""
    assert isinstance(model, GlmModel)
    count = folds.count * folds.repeats
    refits = Refits(problem, model, units, folds.training_counts).run(count, aliased=True)
    parts = units.each(problem.rows, partial(_scored, model, folds, refits))
    held = reduce(lambda one, other: list(map(add, one, other)), parts)
    whole = reduce(add, held)
    metrics, each = whole.sums.metrics, [one.sums.metrics for one in held]
    by_split = {name: np.array([one[name] for one in each]) for name in metrics}
    copies = np.array([(one.known, one.lost) for one in held]).ravel()
    rows = np.zeros(2 * count, np.int64)
    splits = Splits(2 * np.arange(count + 1), rows, copies, copies, folds.repeats)
    status, blank = np.array([x.status for x in refits], np.int8), np.tile([0, np.nan], count)
    notices = verdicts.fit_notices(status, lambda: next(x.error for x in refits if x.error))
    notices += verdicts.lost_notices(whole.lost, whole.known + whole.lost, whole.lost_rows)
    notices += verdicts.auc_notices(metrics, by_split, splits)
    notices += verdicts.undefined_notices(metrics) if whole.known else ()
    if bound := max(one.sums.auc_bound for one in (whole, *held)):
        notices += (binned_notice(auc_finding(bound)),)
    notices += (SHARED_BASES,) * bool(model.design.bases)
    found = HeldOut(blank, blank, status)
    return HeldOutVerdict(metrics, notices, held_out=found, by_split=by_split), splits


def _scored(
    model: GlmModel, folds: Folds, refits: Sequence[Refit], part: GlmProblem, units: IntArray
) -> list[_Held]:
    share, found = math.ceil(len(refits) / _WHOLE_BINS), []
    for split, refit in enumerate(refits):
        repeat, fold = divmod(split, folds.count)
        rows = np.flatnonzero(folds.of(units, repeat) == fold)
        # A part that has none of the fold scores one row, which counts for nothing.
        sample = part.sample.take(rows if len(rows) else np.zeros(1, np.int64))
        assessment = score(refit.model or model, sample).assessment
        known = ~np.isnan(assessment.predicted) & (refit.model is not None)
        if refit.model is not None and (sure := refit.model.estimable(sample.table)) is not None:
            known &= sure
        copies = sample.copies * bool(len(rows))
        sums, lost = MetricSums.of(Scored(assessment, copies * known), share), copies * ~known
        lost_rows = sample.table.row_numbers[lost > 0][:_SHOWN_ROWS]
        found.append(_Held(sums, float(copies @ known), float(lost.sum()), lost_rows))
    return found
