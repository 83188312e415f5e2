"""Saving passes: the digest tells how the sums over all rows change between two nearby points.

This is a control variate. The sums at the first point are exact, and only their change is sampled,
so the error is the length of the move times the digest's mismatch. The link is canonical, which
makes the information the score's exact slope.
"""

import math
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.irls.iteration import rough_dispersion
from service.engine.irls.objective import Point, Step
from service.engine.irls.observations import Observations, sweep, sweep_by_row
from service.engine.numerics.kernel import Sweep

FORECAST_ERROR = 1e-9
"""The relative error that a sum may have. Standard errors have half of it."""
NEAR_MOVE = 0.03
"""Of the average row's linear predictor, in that row's standard deviations. Within this, a step's
error is mostly of the second order."""
SHORT_MOVE = 1e-6
"""Newton's step is exact enough for a shorter one."""
LEAST_MISMATCH, MOST_MISMATCH = 1e-3, 0.1
"""No digest is trusted further than the first, and none past the second is used at all."""


@dataclass(frozen=True, eq=False)
class Forecast:
    digest: Observations
    n_rows: int
    weight: float
    """Of all rows."""

    @property
    def _scale(self) -> float:
        own = self.digest.weights
        return self.weight / float(self.digest.matrix.n_rows if own is None else own.sum())

    def move(self, point: Point, change: FloatArray) -> float:
        squared = change @ point.sums.information @ change
        return float(np.sqrt(squared / (self.n_rows * rough_dispersion(point, self.n_rows))))

    def bent(self, step: Step) -> Step:
        """Like Chebyshev's step: Newton's, corrected for the curvature of the score along it."""
        point, change = step.origin, step.change
        if point.root is None or not SHORT_MOVE < self.move(point, change) < NEAR_MOVE:
            return step
        before = sweep(self.digest, point.coefficients)
        if not self._mismatch(point, before) < MOST_MISMATCH:
            return step
        for _ in range(2):  # The second round allows for the curvature along the correction.
            after = sweep(self.digest, point.coefficients + change, information=False)
            if not after.deviance < math.inf:
                return step
            left = self._scale * (after.gradient - before.gradient + before.information @ change)
            change = step.change + point.root @ (left @ point.root)
        return step._replace(change=change)

    def sums(self, point: Point, coefficients: FloatArray) -> Sweep | None:
        """At these coefficients, if they are so near to the point that no pass is needed."""
        digest, change, known = self.digest, coefficients - point.coefficients, point.sums
        move = self.move(point, change)
        if point.root is None or not LEAST_MISMATCH * move <= FORECAST_ERROR:
            return None
        before, after = sweep(digest, point.coefficients), sweep(digest, coefficients)
        pearson = np.abs(np.divide(self._scale * before.pearson, known.pearson) - 1)
        mismatch = np.max([self._mismatch(point, before), pearson, LEAST_MISMATCH])
        if not (mismatch < MOST_MISMATCH and mismatch * move <= FORECAST_ERROR):
            return None
        # The rows of a rare level may move far more than the average one.
        shares = self._shares(point, digest.matrix.gram(self._moved(point, coefficients)))
        if not mismatch * shares.max(initial=0) <= FORECAST_ERROR:
            return None
        gradient = known.gradient - known.information @ change
        return known._replace(
            deviance=known.deviance - float((known.gradient + gradient) @ change),
            pearson=known.pearson + self._scale * (after.pearson - before.pearson),
            gradient=gradient,
            information=known.information + self._scale * (after.information - before.information),
        )

    def _moved(self, point: Point, coefficients: FloatArray) -> FloatArray:
        """By how much each working weight of the digest differs between the two."""
        digest, moved = self.digest, np.empty(self.digest.matrix.n_rows)

        def fill(span: slice) -> None:
            for rows in digest.matrix.blocks(span, 4):
                block, (before, after) = digest.take(rows), np.empty((2, 2, len(moved[rows])))
                sweep_by_row(block, point.coefficients, before)
                sweep_by_row(block, coefficients, after)
                moved[rows] = np.abs(after[1] - before[1])

        digest.matrix.map_spans(fill)
        return moved

    def _mismatch(self, point: Point, own: Sweep) -> float:
        """The digest's relative error in the information, in the direction where it is largest."""
        return float(np.abs(self._shares(point, own.information) - 1).max(initial=0))

    def _shares(self, point: Point, products: FloatArray) -> FloatArray:
        """The digest's cross-products, scaled up, over the information: in each principal way."""
        assert point.root is not None
        whitened = self._scale * point.root.T @ products @ point.root
        if not np.isfinite(whitened).all():
            return np.array([np.inf])
        return np.asarray(np.linalg.eigvalsh(whitened), dtype=np.float64)
