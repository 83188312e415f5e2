"""The likelihood of a cumulative link model (McCullagh 1980).

A row of class j has the probability F(ζⱼ − η) − F(ζⱼ₋₁ − η), where F inverts the link and η = xβ.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.families.links import Link
from service.engine.models.likelihood.basis import Basis
from service.engine.models.likelihood.objective import Runaway, SummedObjective
from service.engine.numerics.matrix import Indicators, Matrix
from service.engine.numerics.newton import Derivatives, Peak
from service.engine.numerics.separation import infinite_columns


class Band(NamedTuple):
    """The probability between two cut points."""

    log: FloatArray
    upper: FloatArray
    """The derivative of `log` in the upper cut point."""
    lower: FloatArray
    """Minus its derivative in the lower one."""


def band(link: Link, lower: FloatArray, upper: FloatArray) -> Band:
    """F(upper) − F(lower), from whichever tail keeps its digits. An end may be infinite."""
    bottom, top = np.isinf(lower), np.isinf(upper)
    lower, upper = np.where(bottom, 0.0, lower), np.where(top, 0.0, upper)
    (below_low, above_low), (below_up, above_up) = link.log_tails(lower), link.log_tails(upper)
    below_low, above_low = np.where(bottom, -np.inf, below_low), np.where(bottom, 0.0, above_low)
    below_up, above_up = np.where(top, 0.0, below_up), np.where(top, -np.inf, above_up)
    left = below_up < above_low
    larger, smaller = np.where(left, below_up, above_low), np.where(left, below_low, above_up)
    share = -np.expm1(smaller - larger)
    near, far = 1 / share, np.exp(smaller - larger) / share
    at_lower, at_upper = link.hazards(lower), link.hazards(upper)
    rise = np.where(left, at_upper[0] * near, at_upper[1] * far)
    fall = np.where(left, at_lower[0] * far, at_lower[1] * near)
    return Band(larger + np.log(share), np.where(top, 0.0, rise), np.where(bottom, 0.0, fall))


def with_ends(cuts: FloatArray) -> FloatArray:
    return np.concatenate([[-np.inf], cuts, [np.inf]])


class OrdinalObjective(SummedObjective):
    """The parameters are the basis's coordinates without its intercept, and then the cut points."""

    def __init__(
        self,
        basis: Basis,
        codes: IntArray,
        offset: FloatArray | None,
        weights: FloatArray,
        link: Link,
    ) -> None:
        super().__init__([basis], weights)
        self.basis, self.codes, self.link = basis, codes, link
        self.offset = np.zeros(len(codes)) if offset is None else offset
        self.n_slopes, self.n_cuts = basis.rank - 1, int(codes.max())
        self.matrix = basis.matrix.select(range(1, basis.rank))
        self.above = Indicators(codes.astype(np.int32), self.n_cuts)
        self.below = Indicators(((codes - 1) % (self.n_cuts + 1)).astype(np.int32), self.n_cuts)

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.basis, piece.matrix = piece.bases[0], self.matrix.take(rows)
        piece.codes, piece.offset = self.codes[rows], self.offset[rows]
        piece.above, piece.below = self.above.take(rows), self.below.take(rows)
        return piece

    @cached_property
    def transform(self) -> FloatArray:
        """Turning the columns adds a constant to xβ, which the cut points take back."""
        to_design, n_slopes = self.basis.transform[:, 1:], self.n_slopes
        transform = np.zeros((len(to_design) - 1 + self.n_cuts, n_slopes + self.n_cuts))
        transform[: len(to_design) - 1, :n_slopes] = to_design[1:]
        transform[len(to_design) - 1 :, :n_slopes] = -to_design[0]
        transform[len(to_design) - 1 :, n_slopes:] = np.eye(self.n_cuts)
        return transform

    @cached_property
    def kept(self) -> IntArray:
        return np.append(self.basis.kept[1:], self.basis.width + np.arange(self.n_cuts)) - 1

    def coordinates(self, coefficients: FloatArray) -> FloatArray:
        split = self.basis.width - 1
        slopes = self.basis.coordinates(np.append(0.0, coefficients[:split]))[1:]
        return np.append(slopes, coefficients[split:] + self.basis.triangular[0, 1:] @ slopes)

    def reach(self, step: FloatArray) -> float:
        slopes, cuts = step[: self.n_slopes], step[self.n_slopes :] / self.basis.triangular[0, 0]
        return max(self.basis.reach(np.append(-cut, slopes)) for cut in (cuts.min(), cuts.max()))

    def starts(self) -> Iterator[FloatArray]:
        below = np.bincount(self.codes, self.weights).cumsum()[:-1] / self.total_weight
        centre = self.offset @ self.weights / self.total_weight
        yield np.append(np.zeros(self.n_slopes), self.link.apply(below) + centre)

    def linear_predictor(self, parameters: FloatArray) -> FloatArray:
        return self.matrix.matvec(parameters[: self.n_slopes]) + self.offset

    def _ends(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        eta, cuts = self.linear_predictor(parameters), with_ends(parameters[self.n_slopes :])
        return cuts[self.codes] - eta, cuts[self.codes + 1] - eta

    def derivatives(self, parameters: FloatArray) -> Derivatives:
        lower, upper = self._ends(parameters)
        log, rise, fall = band(self.link, lower, upper)
        weights, above, below = self.weights, self.above, self.below
        up, down = weights * rise, weights * fall
        at_upper = np.where(rise > 0, up * (rise - self.link.curvature(upper)), 0.0)
        at_lower = np.where(fall > 0, down * (fall + self.link.curvature(lower)), 0.0)
        across = up * fall
        gradient = np.append(
            self.matrix.transpose_matvec(down - up), above.totals(up) - below.totals(down)
        )
        slopes = self.matrix.gram(at_upper + at_lower - 2 * across)
        mixed = self._by_cut(above, across - at_upper) + self._by_cut(below, across - at_lower)
        cuts, first = np.diag(above.totals(at_upper) + below.totals(at_lower)), slice(1, None)
        beside = np.diag(above.totals(across)[first], 1)
        information = np.block([[slopes, mixed.T], [mixed, cuts - beside - beside.T]])
        return Derivatives(float(log @ weights), gradient, information)

    def _by_cut(self, cut: Indicators, weights: FloatArray) -> FloatArray:
        """For each cut point, the weighted sum of the matrix's rows that touch it."""
        sums = np.empty((self.n_cuts, self.n_slopes))
        for position, values in self.matrix.numeric:
            sums[:, position] = cut.totals(weights * values)
        for position, part in self.matrix.factors:
            shape = (self.n_cuts + 1, part.width + 1)
            cells = cut.codes.astype(np.int64) * shape[1] + part.codes
            table = np.bincount(cells, part.scaled(weights), shape[0] * shape[1]).reshape(shape)
            sums[:, position : position + part.width] = table[:-1, :-1]
        return sums

    def scores(self, parameters: FloatArray) -> FloatArray:
        _, rise, fall = band(self.link, *self._ends(parameters))
        up, down, size = self.weights * rise, self.weights * fall, len(rise)
        cuts = Matrix(size, [Indicators(self.above.codes, self.n_cuts, up)]).dense()
        cuts = cuts - Matrix(size, [Indicators(self.below.codes, self.n_cuts, down)]).dense()
        return np.hstack([self.matrix.dense() * (down - up)[:, None], cuts])

    def diagnose(self, peak: Peak) -> Runaway:
        """A row gains when xβ − ζ falls at its upper cut point, and when it rises at its lower."""
        _, rise, fall = band(self.link, *self._ends(peak.parameters))
        cuts = np.append(self.above.codes, self.below.codes)
        signs = np.append(-1.0 * self.vanished(rise), 1.0 * self.vanished(fall))
        finite = np.flatnonzero(cuts < self.n_cuts)
        slopes = self.basis.original.select(range(1, self.basis.rank)).take(finite % len(rise))
        system = slopes.beside(Matrix(len(finite), [Indicators(cuts[finite], self.n_cuts)]))
        return Runaway(infinite_columns(system, signs[finite]))
