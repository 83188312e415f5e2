"""Estimating the autocorrelation from its profile likelihood, in time linear in the rows."""

import math
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.models.linear.gls.errors import Autoregressive, Series
from service.engine.numerics.long_arrays import BLOCK_ROWS

_EDGE = 9.0
"""The search's largest angle, at which 1 − ρ is 3e-8."""
ANGLE_PRECISION = 1e-9
"""Finer than a search by values can resolve, so that rounding ends it."""
LEVEL = 1e-6
"""A profile that is within this of its least value at the edge runs to that edge."""
CURVATURE_STEP = 1e-3
"""In the angle, which has no units: the second difference then keeps about six digits."""


@dataclass(frozen=True)
class Autocorrelation:
    angle: float
    std_error: float
    """That of ρ; NaN at the boundary."""
    at_boundary: bool
    evaluations: int


class Profile:
    """−2 × the log-likelihood of an angle, less a constant.

    `values` holds an orthonormal basis of the design and, last, the least-squares residuals. Rows
    that follow the commonest gap enter through sums of products that are formed once.
    """

    def __init__(self, series: Series, values: FloatArray, restricted: bool) -> None:
        self.series, self.restricted = series, restricted
        self.evaluations = 0
        ordered = values.take(series.order, axis=1)
        gaps, which, counts = series.distinct
        self.common = int(np.argmax(counts * np.isfinite(gaps)))
        starts = ordered[:, np.append(True, np.isinf(series.gaps))]
        self.start_products = starts @ starts.T
        usual = which == self.common

        def pairs(before: FloatArray, after: FloatArray) -> FloatArray:
            """In terms of differences, the products keep their digits as ρ nears 1."""
            return np.vstack([after - before, before])

        others = np.flatnonzero(~usual & np.isfinite(series.gaps))
        self.other_gaps = which[others]
        self.other_pairs = pairs(ordered[:, others], ordered[:, others + 1])
        self.pair_products = np.zeros((2 * len(values),) * 2)
        for start in checked(range(0, len(usual), BLOCK_ROWS)):
            rows = ordered[:, start : start + BLOCK_ROWS + 1]
            block = pairs(rows[:, :-1], rows[:, 1:])
            block *= usual[start : start + BLOCK_ROWS]
            self.pair_products += block @ block.T

    def __call__(self, angle: float) -> float:
        self.evaluations += 1
        errors = Autoregressive(self.series, angle)
        correlation, variance = errors.by_gap
        width = len(self.start_products)
        rest = 1 - correlation[self.common]
        half = self.pair_products[:width] + rest * self.pair_products[width:]
        products = (half[:, :width] + rest * half[:, width:]) / variance[self.common]
        if len(self.other_gaps):
            changes, levels = self.other_pairs[:width], self.other_pairs[width:]
            others = changes + (1 - correlation[self.other_gaps]) * levels
            products += (others / variance[self.other_gaps]) @ others.T
        try:
            lower = np.linalg.cholesky(products + self.start_products)
        except np.linalg.LinAlgError:
            return math.inf
        logs, n_rows = 2 * np.log(lower.diagonal()), len(self.series.order)
        if self.restricted:
            return float((n_rows - width + 1) * logs[-1] + logs[:-1].sum() + errors.log_determinant)
        return float(n_rows * logs[-1] + errors.log_determinant)


def _best_on_grid(profile: Profile, grid: FloatArray, start: float | None) -> int:
    """With gaps the likelihood may have several peaks, so only a refit looks just nearby."""
    if start is not None:
        centre = int(np.abs(grid - start).argmin())
        near = grid[max(centre - 2, 0) : centre + 3]
        best = int(np.argmin([profile(angle) for angle in near]))
        if 0 < best < len(near) - 1:
            return max(centre - 2, 0) + best
    return int(np.argmin([profile(angle) for angle in grid]))


def estimate(profile: Profile, start: float | None = None) -> Autocorrelation:
    """The best angle of a grid, refined."""
    from scipy.optimize import minimize_scalar

    gaps = profile.series.gaps[np.isfinite(profile.series.gaps)]
    edge = _EDGE + math.log(np.median(gaps)) / 2
    # Even gaps alone cannot tell ρ from −ρ.
    grid = np.linspace(-edge, edge, 41)[0 if (gaps % 2).any() else 20 :]
    best = _best_on_grid(profile, grid, start)
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(
        profile, bounds=bounds, method="bounded", options={"xatol": ANGLE_PRECISION}
    )
    angle, value = float(found.x), float(found.fun)
    end = 0 if angle < 0 else -1
    if abs(angle) > 1 and profile(grid[end]) <= value + LEVEL:
        return Autocorrelation(float(grid[end]), math.nan, True, profile.evaluations)
    step = CURVATURE_STEP
    curvature = (profile(angle - step) - 2 * value + profile(angle + step)) / step**2
    error = math.sqrt(2 / curvature) / math.cosh(angle) ** 2 if curvature > 0 else math.nan
    return Autocorrelation(angle, error, False, profile.evaluations)
