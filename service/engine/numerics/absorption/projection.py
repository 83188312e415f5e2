"""Taking absorbed factors out of columns: x − Da, where DᵀWD a = DᵀWx.

The first factor is eliminated exactly, by its levels' means. The others are solved by conjugate
gradients (Hestenes and Stiefel 1952), which is alternating projection at its best acceleration.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import BoolArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.limits import Limits
from service.engine.base.threads import map_threads
from service.engine.numerics.absorption.factors import FIRST, LANES, NONE, Factors
from service.engine.numerics.absorption.reduced import Reduced, reciprocal
from service.engine.numerics.matrix import Matrix

TOLERANCE = 1e-11
"""The levels' means that may be left, as a share of the column. Long sums round to a tenth."""
EXPLAINED = 1e-7
"""A column with less than this share of its spread left is aliased. That allows for the 10⁴ by
which weak links between levels can magnify `TOLERANCE`."""
ROUNDING = 1e-14
"""The same as a share of its length, for a column that varies only by rounding."""
QUICK_STEPS = 25
"""Well-linked levels need fewer steps. After these it pays to make the equations' matrix."""
MOST_WORK_PER_ROW = 30
"""…unless that takes more products than this for each row."""
STEPS_PER_LEVEL = 10
"""Without rounding, one step for each level would be enough."""
LONG_ROWS = 50_000
"""From here on two threads share even a few columns."""

Operator = Callable[[FloatArray], FloatArray]


class Projected(NamedTuple):
    effects: FloatArray
    """The a of each column, as levels × columns."""
    negligible: FloatArray
    """For each column, the weighted sum of squares below which nothing of it is left."""
    explained: BoolArray
    """Whether that is so."""
    converged: bool


class Projection:
    def __init__(self, factors: Factors, weights: FloatArray | None, limits: Limits) -> None:
        self.factors, self.limits, self.first = factors, limits, factors.sizes[0]
        self.weights = None if weights is None else np.ascontiguousarray(weights)
        self.reduced = Reduced(factors, self.weights, limits)
        self.inverse = reciprocal(self.reduced.totals)[:, None]

    def within(self, matrix: Matrix) -> tuple[Matrix, Projected]:
        """What is left of each column: exactly 0 where the factors explain it."""
        width = matrix.n_columns
        self.limits.require_memory(
            8.0 * width * (matrix.n_rows * (1 + bool(matrix.factors)) + 4 * self.factors.n_levels),
            "Absorbing these factors",
        )
        columns = [values for _, values in matrix.numeric]
        if matrix.factors:
            columns = list(matrix.dense().T)
        left = np.empty((width, matrix.n_rows))
        found = self.remove([np.ascontiguousarray(one) for one in columns], list(left))
        left[found.explained] = 0
        return Matrix(matrix.n_rows, list(left)), found

    def remove(
        self, columns: Sequence[FloatArray], outputs: Sequence[FloatArray], gain: float = 0.0
    ) -> Projected:
        """Write what is left to `outputs`, which may be the columns themselves.

        A `gain` is for columns with no large mean: their levels' means shrink only by that factor.
        """
        count = len(columns)
        if not count:
            empty = np.empty((self.factors.n_levels, 0))
            return Projected(empty, np.empty(0), np.empty(0, bool), True)
        groups = max(math.ceil(count / LANES), min(count, 1 + (self.factors.n_rows >= LONG_ROWS)))
        spans = [slice(count * at // groups, count * (at + 1) // groups) for at in range(groups)]
        found = map_threads(lambda span: self._remove(columns[span], outputs[span], gain), spans)
        effects, negligible, explained, converged = zip(*found, strict=True)
        joined = np.hstack(effects), np.hstack(negligible), np.hstack(explained)
        return Projected(*joined, all(converged))

    def _remove(
        self, columns: Sequence[FloatArray], outputs: Sequence[FloatArray], gain: float
    ) -> Projected:
        run, weights, first, count = self.factors.level_pass, self.weights, self.first, len(columns)
        none = means = np.zeros((self.factors.n_levels, LANES))
        sums, length = run(none, NONE, FIRST, weights, columns)
        squares = spread = length
        if not gain:  # a second round takes out the rounding of large means
            means, totals = sums * self.inverse, self.reduced.totals[:first]
            centred = means[:first] - totals @ means[:first] / totals.sum()
            sums, squares = run(means, FIRST, FIRST, weights, columns, outputs)
            columns, spread = outputs, squares + totals @ centred**2
        effects, converged = sums * self.inverse, True
        if later := self.factors.every[1:]:
            target = run(effects, FIRST, later, weights, columns)[0][first:]
            enough = np.maximum(TOLERANCE**2 * squares, gain**2 * self._size(target))
            solved, converged = self._solve(target, enough)
            if solved.any():
                effects += self._completed(solved)
        left = run(effects, self.factors.every, NONE, weights, columns, outputs)[1]
        negligible = EXPLAINED**2 * spread + ROUNDING**2 * length
        explained = (left <= negligible) & np.isfinite(negligible)
        effects += means
        return Projected(effects[:, :count], negligible[:count], explained[:count], converged)

    def _completed(self, later: FloatArray) -> FloatArray:
        """These effects of the later factors, under those of the first that best offset them."""
        effects, first = np.zeros((self.factors.n_levels, LANES)), self.first
        effects[first:] = later
        sums = self.factors.level_pass(effects, self.factors.every[1:], FIRST, self.weights)[0]
        np.multiply(sums[:first], self.inverse[:first], out=effects[:first])
        return effects

    def _times(self, later: FloatArray) -> FloatArray:
        """S times these, in two passes over the rows."""
        every = self.factors.every
        sums = self.factors.level_pass(self._completed(later), every, every[1:], self.weights)[0]
        return -sums[self.first :]

    def _size(self, sums: FloatArray) -> FloatArray:
        return np.asarray(self.inverse[self.first :, 0] @ sums**2)

    @cached_property
    def _explicit(self) -> tuple[Operator, Operator] | None:
        reduced = self.reduced
        if not reduced.is_small and reduced.work > MOST_WORK_PER_ROW * self.factors.n_rows:
            return None
        return reduced.matrix.dot, reduced.preconditioner()

    def _solve(self, target: FloatArray, enough: FloatArray) -> tuple[FloatArray, bool]:
        solved, left = np.zeros_like(target), target.copy()
        plain: tuple[Operator, Operator] = self._times, self.inverse[self.first :].__mul__
        if self._descend(solved, left, enough, plain, QUICK_STEPS):
            return solved, True
        steps = STEPS_PER_LEVEL * (len(target) + QUICK_STEPS)
        return solved, self._descend(solved, left, enough, self._explicit or plain, steps)

    def _descend(
        self,
        solved: FloatArray,
        left: FloatArray,
        enough: FloatArray,
        operators: tuple[Operator, Operator],
        steps: int,
    ) -> bool:
        """Conjugate gradients in each lane, which update `solved` and its residual `left`."""
        times, precondition = operators
        direction, last = np.zeros_like(left), np.zeros(LANES)
        for _ in checked(range(steps)):
            if not (active := self._size(left) > enough).any():
                return True
            scaled = precondition(left)
            product = np.einsum("ij,ij->j", left, scaled) * active
            direction, last = scaled + direction * (product * reciprocal(last)), product
            image = times(direction)
            length = product * reciprocal(np.einsum("ij,ij->j", direction, image))
            if not length.any():
                break
            solved += direction * length
            left -= image * length
        return False

    def solve(self, sums: FloatArray) -> FloatArray:
        """An a with DᵀWD a = `sums`, which are those of some column in each level."""
        effects, first = np.tile(sums[:, None] * self.inverse, LANES), self.first
        if later := self.factors.every[1:]:
            effects[first:] = 0
            target = self.factors.level_pass(effects, FIRST, later, self.weights)[0][first:]
            enough = np.full(LANES, TOLERANCE**2 * (self.inverse[:, 0] @ sums**2))
            effects += self._completed(self._solve(target + sums[first:, None], enough)[0])
        return effects[:, 0]
