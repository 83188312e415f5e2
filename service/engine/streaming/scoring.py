"""How good predictions are, as sums that add up over parts."""

import math
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.numerics.roc import split_trials
from service.engine.protocol.model import Assessment
from service.engine.resampling.baseline import Average, Performance
from service.engine.resampling.fresh_rows import Groups, group_numbers
from service.engine.resampling.metrics import Metrics, Scored
from service.engine.streaming.bins import Bins


@dataclass(frozen=True, eq=False)
class MetricSums:
    losses: dict[str, FloatArray]
    """The numerator and the denominator of each average."""
    bins: Bins | None
    """Of events and non-events, for a binary response."""

    @classmethod
    def of(cls, scored: Scored, share: int = 1) -> "MetricSums":
        if scored.assessment.kind != "binary":
            return cls(scored.loss_sums(), None)
        scores, outcome, weights = scored.ranked(slice(0, None))
        counts = split_trials(outcome, weights) if len(scores) else (weights, weights)
        return cls(scored.loss_sums(), Bins.of(scores, counts, share=share))

    def __add__(self, other: "MetricSums") -> "MetricSums":
        losses = {name: own + other.losses[name] for name, own in self.losses.items()}
        return MetricSums(losses, self.bins and other.bins and self.bins + other.bins)

    @property
    def metrics(self) -> Metrics:
        found = {name: float(total / size) for name, (total, size) in self.losses.items()}
        if self.bins is not None:
            found["auc"] = math.nan if np.isnan(self.bins.low).any() else self.bins.roc.auc
        return found

    @property
    def auc_bound(self) -> float:
        return 0.0 if self.bins is None else self.bins.auc_bound


@dataclass(frozen=True, eq=False)
class PerformanceSums:
    """Moments are about the means of `before`, which are near enough that nothing cancels."""

    before: Performance
    metrics: MetricSums
    deviance: FloatArray
    residuals: FloatArray

    @classmethod
    def of(cls, scored: Scored, before: Performance, *, auc: bool = True) -> "PerformanceSums":
        found, copies = scored.assessment, scored.copies
        residuals = found.observed - found.predicted - before.residuals[0].mean
        return cls(
            before,
            MetricSums.of(scored) if auc else MetricSums(scored.loss_sums(), None),
            _moments(found.deviance - before.deviance.mean, copies, None),
            _moments(residuals, copies, found.weights),
        )

    def __add__(self, other: "PerformanceSums") -> "PerformanceSums":
        deviance, residuals = self.deviance + other.deviance, self.residuals + other.residuals
        return PerformanceSums(self.before, self.metrics + other.metrics, deviance, residuals)

    @property
    def performance(self) -> Performance:
        return Performance(
            float(self.deviance[0]),
            self.metrics.metrics,
            _average(self.before.deviance.mean, self.deviance),
            (_average(self.before.residuals[0].mean, self.residuals),),
        )


def _moments(gaps: FloatArray, copies: FloatArray, prior: FloatArray | None) -> FloatArray:
    """Σcw·gapᵏ and Σcw²·gapᵏ, for k to 2."""
    weights = [copies] if prior is None else [copies * prior, copies * prior**2]
    gaps = gaps if weights[0].all() else np.where(weights[0] > 0, gaps, 0.0)
    squares = gaps**2
    return np.array([[own.sum(), own @ gaps, own @ squares] for own in weights])[[0, -1]].ravel()


def _average(centre: float, moments: FloatArray) -> Average:
    total = float(moments[0])
    shift = float(moments[1]) / total
    once, twice = np.maximum(moments.reshape(2, 3) @ [shift**2, -2 * shift, 1], 0)
    return Average(centre + shift, math.sqrt(once / total), math.sqrt(twice) / total)


@dataclass(frozen=True, eq=False)
class CalibrationSums:
    bins: Bins
    """By prediction: the copies, the weighted response and prediction, and residuals' moments."""
    least: float
    """Of the responses."""
    binary: bool

    @classmethod
    def of(cls, scored: Scored) -> "CalibrationSums":
        found = scored.assessment
        y, fit = found.observed, found.predicted
        prior, gaps = 1.0 if found.weights is None else found.weights, y - fit
        weights = scored.copies * prior
        moments = (weights * prior * gaps**power for power in range(3))
        values = np.array([scored.copies, weights * y, weights * fit, weights, *moments])
        used = (weights > 0) & np.isfinite(fit)
        return cls(
            Bins.of(fit[used], list(values[:, used])), float(y.min()), found.kind == "binary"
        )

    def __add__(self, other: "CalibrationSums") -> "CalibrationSums":
        return CalibrationSums(self.bins + other.bins, min(self.least, other.least), self.binary)

    @property
    def weights(self) -> FloatArray:
        return np.asarray(self.bins.sums[3])

    def groups(self, count: int, level: float) -> Groups:
        group = group_numbers(self.weights, count)
        totals = np.array([np.bincount(group, one) for one in self.bins.sums])
        rows, y, fit, size, *moments = totals
        gap = (y - fit) / size
        squares = np.maximum(moments[2] - 2 * gap * moments[1] + gap**2 * moments[0], 0)
        return Groups.of(size, rows, y / size, fit / size, None if self.binary else squares, level)

    @property
    def scored(self) -> Scored:
        """The bins' means as rows, and one that counts for nothing and has the least response."""
        y, fit = (np.append(one / self.weights, self.least) for one in self.bins.sums[1:3])
        found = Assessment(y, fit, np.zeros(len(y)), None, "binary" if self.binary else "number")
        return Scored(found, np.append(self.weights, 0))
