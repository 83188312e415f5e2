"""Solving Σ DᵀV⁻¹(y − μ) = 0 over entities, with V = φ A^½ R A^½ (Liang and Zeger 1986).

With Z = A^−½ D and the Pearson residuals e, a step of Fisher scoring is the least-squares fit of
We on WZ, where WᵀW = R⁻¹. The steps alternate with the moment estimates of φ and R.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.irls.observations import Observations
from service.engine.models.grouped.gee.correlation import Batch, Correlation
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.newton import MAX_HALVINGS, MAX_ITERATIONS, inverse_root
from service.engine.numerics.sandwich import RowScores
from service.engine.numerics.weights import total

SETTLED = 1e-14
"""The square of the next step, in the working model's standard errors."""
ROUNDED = 1e-6
"""Steps below this that have stopped shrinking are the rounding error of a large response."""
SINGULAR = 1e-6
"""A working correlation this near to singular is no correlation matrix."""
SAFE = 0.05
"""How far from singular it is then kept. Any nearer, a few entities would decide the fit."""


class Point(NamedTuple):
    """The rows at some coefficients."""

    coefficients: FloatArray
    slopes: FloatArray
    """dμ/dη over the standard deviation."""
    residuals: FloatArray
    deviance: float
    pearson: float

    @property
    def valid(self) -> bool:
        return math.isfinite(self.deviance + self.pearson + self.slopes.sum())


class Root(NamedTuple):
    point: Point
    alpha: FloatArray
    iterations: int
    converged: bool
    bounded: bool
    """Whether α had to be moved towards 0."""


@dataclass(frozen=True, eq=False)
class Equations:
    data: Observations
    """With the prior weights alone."""
    counts: FloatArray
    basis: FloatArray
    """From coordinates in which the columns are nearly orthonormal to the coefficients."""
    batches: Sequence[Batch]
    correlation: Correlation

    @cached_property
    def _columns(self) -> list[FloatArray]:
        """Each batch's design in the coordinates, and a spare column for its residuals."""
        basis = np.pad(self.basis, ((0, 0), (0, 1)))
        return [
            self.data.matrix.take(one.rows.ravel()).matmul(basis).reshape(*one.rows.shape, -1)
            for one in checked(self.batches)
        ]

    def at(self, coefficients: FloatArray) -> Point:
        data, counts = self.data, self.counts
        eta = data.linear_predictor(coefficients)
        terms = data.row_terms(eta)
        slopes = np.copysign(np.sqrt(data.weighted(terms.information)), data.link.derivative(eta))
        residuals = np.where(slopes == 0, 0.0, data.weighted(terms.score) / slopes)
        deviance = data.weighted(terms.deviance)
        if not counts.all():
            slopes, residuals, deviance = np.where(counts > 0, [slopes, residuals, deviance], 0.0)
        return Point(
            coefficients, slopes, residuals, total(deviance, counts), total(residuals**2, counts)
        )

    def _whitened(self, point: Point, alpha: FloatArray) -> Iterator[tuple[Batch, FloatArray]]:
        """WZ beside We."""
        for batch, columns in zip(checked(self.batches), self._columns, strict=True):
            values = columns * point.slopes[batch.rows][..., None]
            values[..., -1] = point.residuals[batch.rows]
            yield batch, self.correlation.whiten(alpha, batch, values)

    def _step(self, point: Point, alpha: FloatArray) -> tuple[FloatArray, float]:
        """The change in the coefficients, and its square in standard errors at φ = 1."""
        products = np.zeros((self.basis.shape[1] + 1,) * 2)
        for batch, white in self._whitened(point, alpha):
            if (batch.copies != 1).any():
                white *= np.sqrt(batch.copies)[:, None, None]
            flat = white.reshape(-1, len(products))
            products += flat.T @ flat
        root = inverse_root(products[:-1, :-1])[0]
        gradient = products[-1, :-1] @ root
        return self.basis @ (root @ gradient), float(gradient @ gradient)

    def solve(self, point: Point) -> Root:
        """From a valid point, whose residuals are not all 0."""
        n_obs, floor, share, previous = float(self.counts.sum()), SINGULAR, 1.0, math.inf
        last = np.zeros_like(point.coefficients)
        for iteration in range(1, MAX_ITERATIONS + 1):
            scale = point.pearson / n_obs
            moments = self.correlation.estimate(point.residuals / math.sqrt(scale))
            if not np.array_equal(moments, self.correlation.bounded(moments, floor)):
                floor = SAFE
            alpha = self.correlation.bounded(moments, floor)
            step, size = self._step(point, alpha)
            size /= scale
            converged = size < SETTLED or previous <= size < ROUNDED
            if converged or iteration == MAX_ITERATIONS:
                break
            moves = self.data.matrix.matvec(step) * point.slopes if size > previous / 2 else None
            if moves is not None and moves @ (self.data.matrix.matvec(last) * point.slopes) < 0:
                share /= 2  # the steps swing to and fro
            trials = (
                self.at(point.coefficients + step * share / 2**k) for k in range(MAX_HALVINGS)
            )
            reached = next((trial for trial in trials if trial.valid and trial.pearson), None)
            if reached is None:
                break
            point, previous, last = reached, size, step
        return Root(point, alpha, iteration, converged, not np.array_equal(alpha, moments))

    def scores(self, point: Point, alpha: FloatArray) -> RowScores:
        """Those of least squares on the whitened rows. Only an entity's sum has a meaning."""
        rank, n_obs = self.basis.shape[1], float(self.counts.sum())
        columns = np.zeros((rank + 1, len(self.counts)))
        for batch, white in self._whitened(point, alpha):
            columns[:, batch.rows.ravel()] = white.reshape(-1, rank + 1).T
        matrix = Matrix(len(self.counts), list(columns[:-1]))
        root = inverse_root(matrix.gram(self.counts))[0]
        weights = np.ones(len(self.counts))
        return RowScores(
            self.basis @ root, matrix, root, columns[-1], self.counts, n_obs, n_obs - rank, weights
        )
