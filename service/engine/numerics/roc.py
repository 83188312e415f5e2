"""The ROC curve and what follows from it. A higher score always means the event.

An `outcome` is a row's share of events, and `weights` are its trials times its frequency.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.numerics.long_arrays import (
    blockwise,
    by_block,
    evenly_spaced,
    has_ties,
    run_starts,
    run_totals,
    sort_with_order,
)

SAME_GAIN = 1e-15
"""Points whose gains, which are sums of shares, differ by less than this are equally good."""
NO_VARIANCE = 1e-30
"""Placements are shares, so a variance below this is their rounding."""
WHOLE_EVENTS = 1e-7
"""A proportion times its trials that is this near a whole number is one, as in R's `dbinom`."""
PRODUCT_ROUNDING = 1e-15
"""What that product may be off by besides, as a share of the trials."""


class PairCounts(NamedTuple):
    """Pairs of an event and a non-event; exact integers when the weights are whole."""

    concordant: float
    discordant: float
    tied: float


@dataclass(frozen=True, eq=False)
class Roc:
    """The events and non-events at each distinct score, from the highest score down.

    Point 0 of the curve is its origin; point k calls the k highest scores events.
    """

    scores: FloatArray
    events: FloatArray
    others: FloatArray

    @cached_property
    def true_positives(self) -> FloatArray:
        return _running(self.events)

    @cached_property
    def false_positives(self) -> FloatArray:
        return _running(self.others)

    @property
    def n_events(self) -> float:
        return float(self.true_positives[-1])

    @property
    def n_others(self) -> float:
        return float(self.false_positives[-1])

    @cached_property
    def whole(self) -> bool:
        """Whether events and non-events are counts, as opposed to fractional weights."""
        return all(
            all(by_block(lambda part: np.array_equal(part, np.rint(part)), counts))
            for counts in (self.events, self.others)
        )

    @cached_property
    def sensitivity(self) -> FloatArray:
        return self.true_positives / self.n_events

    @cached_property
    def specificity(self) -> FloatArray:
        return blockwise(
            lambda false: (self.n_others - false) / self.n_others, self.false_positives
        )

    @property
    def precision(self) -> FloatArray:
        """NaN at the origin, where nothing is called an event."""
        return blockwise(_precision, self.true_positives, self.false_positives)

    @property
    def average_precision(self) -> float:
        sums = by_block(
            lambda events, true, false: float(events @ _precision(true, false)),
            self.events,
            self.true_positives[1:],
            self.false_positives[1:],
        )
        return sum(sums) / self.n_events

    @cached_property
    def event_placements(self) -> FloatArray:
        """The share of non-events that an event with each score outranks."""
        return blockwise(_midpoint, self.specificity[:-1], self.specificity[1:])

    @cached_property
    def other_placements(self) -> FloatArray:
        """The share of events that outrank a non-event with each score."""
        return blockwise(_midpoint, self.sensitivity[:-1], self.sensitivity[1:])

    @cached_property
    def auc(self) -> float:
        if not (self.n_events > 0 and self.n_others > 0):
            return math.nan
        concordant, discordant, tied = self.pairs
        return (2 * concordant + tied) / (2 * (concordant + discordant + tied))

    @property
    def auc_std_error(self) -> float:
        """DeLong's."""
        parts = ((self.specificity, self.events), (self.sensitivity, self.others))
        return math.sqrt(
            sum(_variance_of_mean(counts, self.auc, at[:-1], at[1:]) for at, counts in parts)
        )

    @cached_property
    def pairs(self) -> PairCounts:
        factors = (
            (self.others, self.true_positives[:-1]),
            (self.events, self.false_positives[:-1]),
            (self.events, self.others),
        )
        if not self.whole or max(self.n_events, self.n_others) >= 2**53:
            return PairCounts(*(float(first @ second) for first, second in factors))
        # Doubles would round large sums, and past 2⁶³ only Python's integers hold them.
        kind = np.int64 if self.n_events * self.n_others < 2**62 else object

        def exact(first: FloatArray, second: FloatArray) -> int:
            one, other = (
                part.astype(np.int64).astype(kind, copy=False) for part in (first, second)
            )
            return int(one @ other)

        return PairCounts(*(sum(by_block(exact, *pair)) for pair in factors))

    def youden_point(self) -> int:
        """The point with the largest sensitivity + specificity; of equals, the strictest."""
        # If nothing beats the origin, the curve's end ties with it and has a threshold to report.
        return self._best_point(1, 1) or len(self.scores)

    def cheapest_point(self, false_positive: float, false_negative: float, share: float) -> int:
        """The point of least expected cost, where `share` of all cases are events."""
        return self._best_point(false_negative * share, false_positive * (1 - share))

    def _best_point(self, of_sensitivity: float, of_specificity: float) -> int:
        gain = blockwise(
            lambda hit, passed: of_sensitivity * hit + of_specificity * passed,
            self.sensitivity,
            self.specificity,
        )
        return int((gain >= gain.max() - SAME_GAIN * (of_sensitivity + of_specificity)).argmax())

    def points(self, most: int | None) -> IntArray | slice:
        """At most this many points, evenly spaced along the curve."""
        if most is None:
            return slice(None)
        return evenly_spaced(self.sensitivity - self.specificity, most)


def build_roc(scores: FloatArray, outcome: FloatArray, weights: FloatArray | None = None) -> Roc:
    """For scores without NaN."""
    is_event, is_other = outcome == 1, outcome == 0
    split = int(np.count_nonzero(is_event))
    if weights is None and split + np.count_nonzero(is_other) == len(outcome):
        # Two direct sorts and a merge cost a fraction of one sort that carries positions along.
        both = np.empty(len(scores))
        for part, chosen in ((both[:split], is_event), (both[split:], is_other)):
            np.compress(chosen, scores, out=part)
            part.sort()
        order = np.argsort(both, kind="stable")[::-1]
        descending = both[order]
        events = np.less(order, split, out=both)
        return _merging_ties(descending, events, 1 - events)
    if weights is not None and not weights.all():
        present = weights > 0
        scores, outcome, weights = scores[present], outcome[present], weights[present]
    ordered, order = sort_with_order(scores)
    order = order[::-1]
    events, others = split_trials(outcome, weights)
    return _merging_ties(ordered[::-1], events[order], others[order])


def area_under_curve(
    scores: FloatArray, outcome: FloatArray, weights: FloatArray | None = None
) -> float:
    """The AUC; NaN if a class is absent or a score is NaN. Weights may be zero."""
    return math.nan if np.isnan(scores).any() else build_roc(scores, outcome, weights).auc


def split_trials(outcome: FloatArray, weights: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """Each row's events and non-events, without the rounding error of a proportion."""
    if weights is None:
        return outcome, 1 - outcome
    events = outcome * weights
    if all(by_block(_whole_counts, outcome, weights)):
        np.rint(events, out=events)
    return events, weights - events


class AucDifference(NamedTuple):
    second_auc: float
    difference: float
    """The first AUC less the second."""
    std_error: float


def paired_difference(
    first: FloatArray, second: FloatArray, outcome: FloatArray, weights: FloatArray | None = None
) -> AucDifference:
    """DeLong's comparison of two scores for the same rows."""
    events, others = split_trials(outcome, weights)
    gaps, areas = np.zeros((2, len(outcome))), []
    for sign, scores in ((1, first), (-1, second)):
        ordered, order = sort_with_order(scores)
        order = order[::-1]
        roc = _merging_ties(ordered[::-1], events[order], others[order])
        starts = run_starts(ordered[::-1])
        position = np.empty(len(order), dtype=np.int64)
        position[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
        gaps[0] += sign * roc.event_placements[position]
        gaps[1] += sign * roc.other_placements[position]
        areas.append(roc.auc)
    difference = areas[0] - areas[1]
    variance = _variance_of_mean(events, difference, gaps[0])
    variance += _variance_of_mean(others, difference, gaps[1])
    return AucDifference(
        areas[1], difference, 0.0 if variance < NO_VARIANCE else math.sqrt(variance)
    )


def _merging_ties(descending: FloatArray, events: FloatArray, others: FloatArray) -> Roc:
    if not has_ties(descending):
        return Roc(descending, events, others)
    starts = run_starts(descending)
    return Roc(descending[starts], run_totals(events, starts), run_totals(others, starts))


def _whole_counts(outcome: FloatArray, trials: FloatArray) -> bool:
    events = outcome * trials
    close = np.abs(events - np.rint(events)) <= WHOLE_EVENTS + PRODUCT_ROUNDING * trials
    return bool(close.all() and trials.min() >= 1 and (trials == np.rint(trials)).all())


def _running(counts: FloatArray) -> FloatArray:
    totals = np.zeros(len(counts) + 1)
    np.cumsum(counts, out=totals[1:])
    return totals


def _midpoint(first: FloatArray, second: FloatArray) -> FloatArray:
    return (first + second) / 2


def _precision(true: FloatArray, false: FloatArray) -> FloatArray:
    return true / (true + false)


def _variance_of_mean(counts: FloatArray, mean: float, *averaged: FloatArray) -> float:
    """Of values, each the average of these arrays, that occur `counts` times."""
    size = float(counts.sum())
    if size <= 1:
        return math.nan
    squares = by_block(
        lambda times, *parts: float(times @ (sum(parts) / len(parts) - mean) ** 2),
        counts,
        *averaged,
    )
    return sum(squares) / (size - 1) / size
