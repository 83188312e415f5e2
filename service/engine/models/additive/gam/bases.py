"""Spline bases and their roughness penalties, after Wood's Generalized Additive Models.

Each builder returns a basis and the matrix S for which βᵀSβ is the integrated squared curvature.
"""

from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.base.storable import Storable
from service.engine.base.threads import map_threads
from service.engine.numerics import kernel
from service.engine.numerics.tolerances import TINY

MAX_KNOTS = {1: 2000, 2: 1000}
"""By the number of variables. With more distinct points than this, an even sample is used."""
CELLS = 2**30
"""Values within one such part of their range count as one, or a spline would be singular. The cells
of two variables still fit one integer."""
BLOCK_ROWS = 256
"""So many points' distances to all knots stay in the processor's cache."""
SHARED_CELLS = 2**20
"""Threads share a basis in runs of points with about so many values, or distances to knots."""
DENSE_EIGEN_ROWS = 200
LANCZOS_RATIO = 4
"""Lanczos's method pays on a larger matrix, if at most one in so many eigenpairs is wanted."""


@dataclass(frozen=True, eq=False)
class SmoothBasis(Storable, stored_as="SmoothBasis"):
    """Functions of one or two variables, which are first shifted by `centre` and divided by `unit`.

    In one variable each is the natural cubic spline through a column of `weights` at the knots. In
    two, a column of `weights` holds the weights of the knots' radial functions and then of a plane.
    """

    centre: FloatArray
    unit: float
    knots: FloatArray
    weights: FloatArray

    @property
    def width(self) -> int:
        return int(self.weights.shape[1])

    def combined(self, combinations: FloatArray) -> "SmoothBasis":
        return replace(self, weights=self.weights @ combinations)

    def evaluate(self, points: FloatArray) -> FloatArray:
        """A row for each point, a column for each function."""
        scaled = (points - self.centre) / self.unit
        if scaled.shape[1] == 1:
            return self._cubic(scaled[:, 0])
        values = np.empty((self.width, len(scaled))).T

        def fill(span: slice) -> None:
            for start in range(span.start, span.stop, BLOCK_ROWS):
                rows = slice(start, min(start + BLOCK_ROWS, span.stop))
                features = np.hstack([_radial(scaled[rows], self.knots), _plane(scaled[rows])])
                values[rows] = features @ self.weights

        map_threads(fill, _runs(len(scaled), len(self.knots)))
        return values

    def slope(self, points: FloatArray, axis: int) -> FloatArray:
        """The derivative of `evaluate` in one variable. That of r² log r² is 2 Δ (1 + log r²)."""
        scaled = (points - self.centre) / self.unit
        if scaled.shape[1] == 1:
            return self._cubic(scaled[:, 0], order=1) / self.unit
        slopes = np.empty((len(scaled), self.width))
        for start in checked(range(0, len(scaled), BLOCK_ROWS)):
            gaps = scaled[start : start + BLOCK_ROWS, None] - self.knots
            logs = np.log(np.maximum(gaps[..., 0] ** 2 + gaps[..., 1] ** 2, TINY))
            radial = gaps[..., axis] * (1 + logs) / (8 * np.pi)
            slopes[start : start + BLOCK_ROWS] = radial @ self.weights[: len(self.knots)]
        return np.asarray((slopes + self.weights[len(self.knots) + 1 + axis]) / self.unit)

    def _cubic(self, x: FloatArray, order: int = 0) -> FloatArray:
        from scipy.interpolate import CubicSpline

        knots = self.knots[:, 0]
        spline = CubicSpline(knots, self.weights, bc_type="natural")
        if kernel.enabled and not order:
            pieces = np.zeros((len(knots) + 1, self.width, 4))
            pieces[1:-1] = spline.c.transpose(1, 2, 0)
            ends = knots[[0, -1]]
            pieces[[0, -1], :, 2], pieces[[0, -1], :, 3] = spline(ends, 1), spline(ends)
            arrays = np.ascontiguousarray(knots), pieces, np.ascontiguousarray(x)
            columns = np.empty((self.width, len(x)))
            runs = _runs(len(x), self.width)
            map_threads(lambda span: kernel.cubics(*arrays, span, columns), runs)
            return columns.T
        inside = np.clip(x, knots[0], knots[-1])
        if order:
            return np.asarray(spline(inside, order))
        values: FloatArray = spline(inside)
        beyond = np.flatnonzero(inside != x)  # where a natural spline goes on as a straight line
        values[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
        return values


def _runs(count: int, width: int) -> list[slice]:
    size = SHARED_CELLS // width
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def distinct_points(points: FloatArray) -> FloatArray:
    """In order. Values that differ only by rounding count as one."""
    if points.shape[1] == 1:  # sorting values is many times faster than finding their order
        points = np.sort(points[:, 0])[:, None]
    low, spread = points.min(axis=0), np.ptp(points, axis=0)
    cells = np.rint((points - low) / np.where(spread > 0, spread, 1) * CELLS)
    if points.shape[1] == 1:
        return np.asarray(points[:, 0][np.append(True, cells[1:, 0] != cells[:-1, 0])][:, None])
    keys = cells.astype(np.int64) @ [2 * CELLS, 1]
    return np.asarray(points[np.unique(keys, return_index=True)[1]])


def centred_combinations(means: FloatArray) -> FloatArray:
    """For functions with these means, orthonormal columns that span the combinations of mean 0."""
    return np.linalg.qr(means[:, None], mode="complete")[0][:, 1:]


def cubic_regression(distinct: FloatArray, size: int) -> tuple[SmoothBasis, FloatArray]:
    """Natural cubic splines with knots at quantiles of the distinct values.

    The coefficients are the values at the knots. S = DᵀB⁻¹D, where Dβ holds the changes of slope
    and the tridiagonal B gives them from the second derivatives (Green and Silverman 1994, §2.1).
    """
    centre, unit = distinct.mean(axis=0), float(np.ptp(distinct))
    knots = np.quantile((distinct[:, 0] - centre) / unit, np.linspace(0, 1, size))
    gaps, inner = np.diff(knots), np.arange(size - 2)
    slope_changes = np.diff(np.diff(np.eye(size), axis=0) / gaps[:, None], axis=0)
    overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3)
    overlaps[inner[1:], inner[:-1]] = overlaps[inner[:-1], inner[1:]] = gaps[1:-1] / 6
    penalty = slope_changes.T @ np.linalg.solve(overlaps, slope_changes)
    return SmoothBasis(centre, unit, knots[:, None], np.eye(size)), penalty


def thin_plate(distinct: FloatArray, size: int) -> tuple[SmoothBasis, FloatArray]:
    """The best approximation of this size to the thin-plate spline with a knot at every point.

    The radial weights are kept within the leading eigenvectors of the knots' radial matrix, whose
    eigenvalues are then the penalty (Wood 2003).
    """
    count, dimension = distinct.shape
    centre, unit = distinct.mean(axis=0), float(np.ptp(distinct, axis=0).max())
    chosen = np.linspace(0, count - 1, min(count, MAX_KNOTS[dimension])).round().astype(np.int64)
    knots = (distinct[chosen] - centre) / unit
    values, vectors = _radial_eigenpairs(knots, size)
    plane, flat = _plane(knots), dimension + 1
    # The radial weights must be orthogonal to the plane, or the curvature would be infinite.
    allowed = np.linalg.qr(vectors.T @ plane, mode="complete")[0][:, flat:]
    penalty = np.zeros((size, size))
    penalty[:-flat, :-flat] = allowed.T * values @ allowed
    if dimension == 1:
        weights = np.hstack([vectors * values @ allowed, plane])
    else:
        weights = np.zeros((len(knots) + flat, size))
        weights[:-flat, :-flat], weights[-flat:, -flat:] = vectors @ allowed, np.eye(flat)
    return SmoothBasis(centre, unit, knots, weights), penalty


BUILDERS = {"tp": thin_plate, "cr": cubic_regression}
"""By a smooth's `bs`."""


def _plane(points: FloatArray) -> FloatArray:
    return np.column_stack([np.ones(len(points)), points])


def _radial(points: FloatArray, knots: FloatArray) -> FloatArray:
    if points.shape[1] == 1:
        distances = np.abs(points - knots.T)
        return np.asarray(distances * distances * distances / 12)
    squares = sum((points[:, [axis]] - knots[:, axis]) ** 2 for axis in (0, 1))
    return np.asarray(squares * np.log(np.maximum(squares, TINY)) / (16 * np.pi))


def _cubed_distance_sums(x: FloatArray, weights: FloatArray) -> FloatArray:
    """Σⱼ |xᵢ − xⱼ|³ wⱼ for each i, where x is in order, in a time that grows as its length.

    The sums of each power over one side of i follow from those of its neighbour, by the binomial
    theorem. Only the gaps enter, so nothing cancels when the values are far from zero.
    """

    def from_left(gaps: FloatArray, weights: FloatArray) -> FloatArray:
        def running(gains: FloatArray) -> FloatArray:
            return np.append(0.0, np.cumsum(gaps * gains))

        total = np.cumsum(weights)[:-1]
        first = running(total)[:-1]
        second = running(2 * first + gaps * total)[:-1]
        return running(3 * second + gaps * (3 * first + gaps * total))

    gaps = np.diff(x)
    return np.asarray(from_left(gaps, weights) + from_left(gaps[::-1], weights[::-1])[::-1])


def _radial_eigenpairs(knots: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """The largest of the knots' radial matrix."""
    size, dimension = knots.shape
    if size > max(DENSE_EIGEN_ROWS, LANCZOS_RATIO * count):
        from scipy.sparse.linalg import LinearOperator, eigsh

        def times(weights: FloatArray) -> FloatArray:
            return _cubed_distance_sums(knots[:, 0], weights) / 12

        matrix = LinearOperator((size, size), times) if dimension == 1 else _radial(knots, knots)
        values, vectors = eigsh(matrix, count, v0=np.cos(np.arange(size)))
    else:
        values, vectors = np.linalg.eigh(_radial(knots, knots))
    largest = np.argsort(-np.abs(values))[:count]
    return values[largest], vectors[:, largest]
