"""The best split of one node.

A split's gain is the fall in the weighted sum of squares. Taken over the indicators of the
classes, that is the fall in Gini's index times the node's weight.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.models.trees.partition.levels import level_scores, level_totals
from service.engine.models.trees.partition.nodes import between

TIE = 1e-10
"""Gains that differ by less than this share are equal, and the first one wins."""
MOST_SEARCHED_LEVELS = 12
"""With more than two classes, every subset of up to this many levels is tried."""


class Split(NamedTuple):
    gain: float
    predictor: int
    threshold: float = 0.5
    right_levels: BoolArray | None = None


@dataclass(frozen=True, eq=False)
class Splitter:
    columns: FloatArray
    """A row for each predictor."""
    observed: FloatArray
    mass: FloatArray
    """Prior weights times copies."""
    copies: FloatArray
    n_levels: IntArray
    """For each predictor; 0 for a number."""
    n_classes: int
    min_leaf: int

    def best(self, rows: IntArray, orders: IntArray, value: FloatArray) -> Split | None:
        """`orders` sorts the node's `rows` by each numeric predictor; `value` is its mean."""
        found = [self._factor_split(at, rows) for at in np.flatnonzero(self.n_levels).tolist()]
        if len(orders):
            found.append(self._numeric_split(orders, value))
        splits = sorted(filter(None, found), key=lambda split: split.predictor)
        return splits[_first_best(np.array([split.gain for split in splits]))] if splits else None

    @cached_property
    def _unweighted(self) -> bool:
        single = (self.copies == 1) & (self.mass == 1)
        return bool((single | (self.copies == 0)).all())

    def _taken(self, weights: FloatArray, orders: IntArray) -> FloatArray:
        """In each order. Ones need not be fetched from all over the memory, nor for each order."""
        return np.ones((1, orders.shape[1])) if self._unweighted else weights.take(orders)

    def _numeric_split(self, orders: IntArray, value: FloatArray) -> Split | None:
        numeric = np.flatnonzero(self.n_levels == 0)
        x = np.array([self.columns[at].take(own) for at, own in zip(numeric, orders, strict=True)])
        observed, mass = self.observed.take(orders), self._taken(self.mass, orders)
        if not self.n_classes:
            squares = _left(mass * (observed - value[0])) ** 2
        else:
            present = np.flatnonzero(value)
            # The residuals of two classes mirror each other.
            counted, factor = (present[:1], 2) if len(present) == 2 else (present, 1)
            squares = np.zeros_like(x[:, 1:])
            for k in counted:
                squares += factor * _left(mass * ((observed == k) - value[k])) ** 2
        copies = self._taken(self.copies, orders)
        allowed = (x[:, 1:] > x[:, :-1]) & self._fits(_left(copies), copies[0].sum())
        gains = np.where(allowed, squares / _left(mass) + squares / _right(mass), 0)
        if gains.max() <= 0:
            return None
        which, at = divmod(_first_best(gains.ravel()), gains.shape[1])
        threshold = _readable_threshold(x[which, at], x[which, at + 1])
        return Split(float(gains[which, at]), int(numeric[which]), threshold)

    def _factor_split(self, predictor: int, rows: IntArray) -> Split | None:
        codes, count = self.columns[predictor, rows].astype(np.int64), int(self.n_levels[predictor])
        sizes = np.bincount(codes, self.copies[rows], count)
        present = np.flatnonzero(sizes)
        if len(present) < 2:
            return None
        mass, sums = level_totals(
            codes, count, self.observed[rows], self.mass[rows], self.n_classes
        )
        mass, sums = mass[present], sums[present]
        searched = self.n_classes > 2 and len(present) <= MOST_SEARCHED_LEVELS
        if searched:
            subsets = _subsets(len(present))
            left_sums, left_sizes = subsets @ sums, subsets @ sizes[present]
            left_mass, right_mass = subsets @ mass, (1 - subsets) @ mass
        else:
            order = np.argsort(level_scores(mass, sums), kind="stable")
            present, mass = present[order], mass[order]
            left_sums, left_sizes = _left(sums[order].T).T, _left(sizes[present])
            left_mass, right_mass = _left(mass), _right(mass)
        squares = (left_sums**2).sum(axis=1)
        allowed = self._fits(left_sizes, sizes.sum())
        gains = np.where(allowed, squares / left_mass + squares / right_mass, 0)
        if gains.max() <= 0:
            return None
        at = _first_best(gains)
        # Levels that no row of the node has go with most of its rows.
        right = np.full(count, 2 * left_sizes[at] < sizes.sum())
        right[present] = subsets[at] == 0 if searched else np.arange(len(present)) > at
        return Split(float(gains[at]), predictor, right_levels=right)

    def _fits(self, left_sizes: np.ndarray, size: float) -> BoolArray:
        return np.asarray((left_sizes >= self.min_leaf) & (size - left_sizes >= self.min_leaf))


def _left(values: np.ndarray) -> FloatArray:
    """The sum on the left of each cut of the last axis."""
    return np.asarray(values[..., :-1].cumsum(axis=-1))


def _right(values: FloatArray) -> FloatArray:
    return _left(values[..., ::-1])[..., ::-1]


def _first_best(gains: FloatArray) -> int:
    return int((gains >= gains.max() * (1 - TIE)).argmax())


@cache
def _subsets(count: int) -> FloatArray:
    """A row of 0 and 1 for each way to part `count` levels in two."""
    return ((np.arange(1, 2 ** (count - 1))[:, None] >> np.arange(count)) & 1).astype(np.float64)


def _readable_threshold(low: FloatArray, high: FloatArray) -> float:
    """The midpoint without its rounding error, so that a rule can quote it in full."""
    middle = float(between(low, high))
    rounded = float(f"{middle:.15g}")
    return rounded if low < rounded <= high else middle
