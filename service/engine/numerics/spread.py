"""The test of whether counts vary more than their fitted distribution allows.

A count with the Pearson residual r and the skewness s has the excess r² − s r − 1, which is
uncorrelated with r and so hardly moved by fitting the mean (Farrington's correction). Where the
variance is μ + cμ², as for the Poisson, the binomial and the negative binomial, the excess is the
second orthogonal polynomial, with the cumulants 0, 2(1 + c) and 2(1 + c)(4 + 8c + 2s²). A weighted
sum of the excesses is referred to the shifted χ² with its three cumulants. For large counts this is
Pearson's test.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.numerics.distributions import chi_square_p

MOST_SKEW = 300.0
"""A count that is more skewed is all but certain, and says nothing about its spread."""


class Spread(NamedTuple):
    """Independent counts beside their fitted distributions."""

    residuals: FloatArray
    skew: FloatArray
    curvature: FloatArray
    """c: 0 for the Poisson, −1/trials for the binomial, 1/θ for the negative binomial."""
    copies: FloatArray | None
    n_fitted: float
    """How many parameters were fitted to these counts."""

    @classmethod
    def of(
        cls,
        counts: FloatArray,
        means: FloatArray,
        curvature: FloatArray,
        copies: FloatArray | None,
        n_fitted: float,
    ) -> "Spread":
        """For the variance μ + cμ²."""
        deviation = np.sqrt(means * (1 + curvature * means))
        skew = (1 + 2 * curvature * means) / deviation
        return cls((counts - means) / deviation, skew, curvature, copies, n_fitted)

    def test(self) -> tuple[float, float]:
        return self.sums().test()

    def sums(self) -> "SpreadSums":
        every = np.ones(len(self.skew)) if self.copies is None else self.copies
        used = (np.abs(self.skew) < MOST_SKEW) & (self.curvature > -1)
        r, s, c, copies = (each[used] for each in (*self[:3], every))
        # Small counts and few trials say little, and would give the sum a long tail.
        weight = np.minimum(1 + c, 1) / (1 + s * s)
        variance = 2 * weight * (1 + c)
        third = variance * weight * np.maximum(4 + 8 * c + 2 * s * s, 1)
        counted = copies * weight
        sums = [counted @ each for each in (r * r - s * r - 1, 1 + c, variance, third)]
        return SpreadSums(np.array([every.sum(), counted.sum(), *sums]), self.n_fitted)


@dataclass(frozen=True, eq=False)
class SpreadSums:
    """All that the test needs of the counts. Those of several sets of rows add up."""

    sums: FloatArray
    n_fitted: float

    def __add__(self, other: "SpreadSums") -> "SpreadSums":
        return SpreadSums(self.sums + other.sums, self.n_fitted)

    def test(self) -> tuple[float, float]:
        """The variance over what the model allows, and the one-sided p-value; NaN if unknown."""
        size, weight, excess, absorbed, second, third = self.sums
        free = 1 - self.n_fitted / size
        if not (free > 0 and weight > 0):
            return math.nan, math.nan
        excess += (1 - free) * absorbed
        scale = third / (4 * second)
        df = float(free * second / (2 * scale**2))
        ratio = 1 + excess / (free * weight)
        return float(ratio), chi_square_p(max(float(df + excess / scale), 0.0), df)
