"""Sums by score, for more scores than can be kept.

Each distinct score has a bin until there are too many. Bins are then the cells of the finest grid,
with a power of two as its width, that leaves few enough. Such grids nest, so the parts have no say.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.errors import Notice
from service.engine.numerics.roc import Roc

MOST_BINS = 2**16
"""For scores of any usual spread, this leaves the AUC right to about 10⁻⁵."""
_EXPONENTS = range(-1000, 1024)


@dataclass(frozen=True, eq=False)
class Bins:
    low: FloatArray
    """The least score in each, rising."""
    high: FloatArray
    above: BoolArray
    """Which side of a threshold it is on. No bin holds both."""
    sums: FloatArray
    """A row for each quantity, and a column for each bin."""
    most: int
    exponent: int | None = None
    """Of the grid's width."""

    @classmethod
    def of(
        cls,
        scores: FloatArray,
        values: Sequence[FloatArray],
        above: BoolArray | None = None,
        share: int = 1,
    ) -> "Bins":
        """Where `share` sets of bins are kept at once, each has fewer."""
        above = np.zeros(len(scores), bool) if above is None else above
        return cls(scores, scores, above, np.array(values), max(MOST_BINS // share, 4))._merged()

    def __add__(self, other: "Bins") -> "Bins":
        exponents = [one.exponent for one in (self, other) if one.exponent is not None]
        return Bins(
            np.append(self.low, other.low),
            np.append(self.high, other.high),
            np.append(self.above, other.above),
            np.hstack([self.sums, other.sums]),
            self.most,
            max(exponents, default=None),
        )._merged()

    def _merged(self) -> "Bins":
        if not len(self.low):
            return self
        order = np.argsort(self.low)
        low, above, exponent = self.low[order], self.above[order], self.exponent
        turns = above[1:] != above[:-1]

        def starts(exponent: int | None) -> IntArray:
            cells = low if exponent is None else np.floor(low / 2.0**exponent)
            return np.flatnonzero(np.append(True, (cells[1:] != cells[:-1]) | turns))

        if len(first := starts(exponent)) > self.most:
            # On a finer grid than this, some score's cell would overflow.
            finest = int(np.frexp(np.abs(low[np.isfinite(low)]).max())[1]) - 1000
            wider = range(max(finest, _EXPONENTS.start), _EXPONENTS.stop)
            exponent = wider[bisect_left(wider, True, key=lambda x: len(starts(x)) <= self.most)]
            exponent = exponent if self.exponent is None else max(exponent, self.exponent)
            first = starts(exponent)
        high = np.maximum.reduceat(self.high[order], first)
        sums = np.add.reduceat(self.sums[:, order], first, axis=1)
        return Bins(low[first], high, above[first], sums, self.most, exponent)

    @property
    def mixed(self) -> BoolArray:
        """Which hold several scores."""
        return self.high > self.low

    @property
    def roc(self) -> Roc:
        """Where the first two sums are those of events and of non-events."""
        return Roc(self.low[::-1], self.sums[0, ::-1], self.sums[1, ::-1])

    @property
    def auc_bound(self) -> float:
        """A pair within a bin counts a half, and may be worth 0 or 1."""
        events, others = self.sums[:2]
        pairs = float(events.sum() * others.sum())
        return float(events[self.mixed] @ others[self.mixed]) / (2 * pairs) if pairs else 0.0

    def largest_share(self, weights: FloatArray) -> float:
        """Of the bins that hold several scores."""
        return float(weights[self.mixed].max(initial=0) / weights.sum())


def binned_notice(*findings: str) -> Notice:
    message = "There are too many distinct scores to keep, so near ones share a bin."
    return Notice("binned_scores", " ".join((message, *findings)))


def auc_finding(bound: float) -> str:
    return f"An AUC is off by at most {bound * 1.05:.2g}."  # so that rounding keeps it a bound
