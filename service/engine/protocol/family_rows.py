"""The fitted rows of a response in an exponential family (McCullagh and Nelder 1989, §2.4)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.families.anscombe import anscombe
from service.engine.families.families import Binomial, Family, NegativeBinomial, Power
from service.engine.families.links import Link
from service.engine.families.tails import (
    Tails,
    binomial_tails,
    negative_binomial_tails,
    normal_score,
    poisson_tails,
    power_tails,
    within_jump,
)
from service.engine.numerics.long_arrays import blockwise, by_block
from service.engine.numerics.weights import total
from service.engine.protocol.distribution import FittedRows

MOST_SPARSENESS = 20.0
"""A count that is all but certain adds nothing to a statistic, yet counts in its degrees of
freedom: a bounded harm, however small its variance is."""


@dataclass(frozen=True, eq=False)
class FamilyRows(FittedRows):
    """The variance is `scale` × V(μ) / weight."""

    family: Family
    link: Link
    observed: FloatArray
    """For the binomial, the proportion of events."""
    linear_predictor: FloatArray
    weights: FloatArray
    """Precisions, or binomial trials."""
    scale: float = 1.0
    fits_exactly: bool = False

    @property
    def dispersion(self) -> float:
        return self.scale

    @property
    def exact(self) -> bool:
        return self.fits_exactly

    @property
    def _gaussian(self) -> bool:
        return isinstance(self.family, Power) and self.family.power == 0

    @cached_property
    def mean(self) -> FloatArray:
        return blockwise(self.link.inverse, self.linear_predictor)

    @cached_property
    def response(self) -> FloatArray:
        if not isinstance(self.family, Binomial):
            return self.observed - self.mean
        return blockwise(
            lambda y, mean, eta: _contrast(y, self.link.complement(eta), mean),
            self.observed,
            self.mean,
            self.linear_predictor,
        )

    @cached_property
    def variance(self) -> FloatArray:
        return blockwise(lambda mean, w: self.family.variance(mean) / w, self.mean, self.weights)

    @cached_property
    def working(self) -> FloatArray:
        """(y − μ) dη/dμ."""
        link, eta = self.link, self.linear_predictor
        if not isinstance(self.family, Binomial):
            return blockwise(lambda gap, at: gap / link.derivative(at), self.response, eta)

        def binomial(y: FloatArray, at: FloatArray) -> FloatArray:
            up, down = link.hazards(at)
            return _contrast(y, 1 / down, 1 / up)

        return blockwise(binomial, self.observed, eta)

    @cached_property
    def working_weights(self) -> FloatArray:
        """w (dμ/dη)² / V(μ)."""
        if self._gaussian and self.link.name == "identity":
            return self.weights
        return blockwise(
            lambda y, eta, weights: weights * self.family.row_terms(self.link, y, eta).information,
            self.observed,
            self.linear_predictor,
            self.weights,
        )

    @cached_property
    def pearson(self) -> FloatArray:
        def general(gap: FloatArray, mean: FloatArray, weights: FloatArray) -> FloatArray:
            return np.where(gap == 0, 0.0, gap * np.sqrt(weights / self.family.variance(mean)))

        def binomial(y: FloatArray, eta: FloatArray, weights: FloatArray) -> FloatArray:
            log_mean, log_rest = self.link.log_tails(eta)
            root_odds = np.exp((log_mean - log_rest) / 2)
            return np.asarray(_contrast(y, 1 / root_odds, root_odds) * np.sqrt(weights))

        if isinstance(self.family, Binomial):
            return blockwise(binomial, self.observed, self.linear_predictor, self.weights)
        return blockwise(general, self.response, self.mean, self.weights)

    @cached_property
    def deviance(self) -> FloatArray:
        return blockwise(
            lambda y, eta, weights, gap: np.copysign(
                np.sqrt(weights * self.family.row_terms(self.link, y, eta).deviance), gap
            ),
            self.observed,
            self.linear_predictor,
            self.weights,
            self.response,
        )

    @cached_property
    def anscombe(self) -> FloatArray:
        return blockwise(
            lambda y, eta, weights: anscombe(self.family, self.link, y, eta) * np.sqrt(weights),
            self.observed,
            self.linear_predictor,
            self.weights,
        )

    def tails(self, share: FloatArray) -> Tails:
        return self._tails(self.observed, self.mean, self.linear_predictor, self.weights, share)

    def _tails(
        self, y: FloatArray, mean: FloatArray, eta: FloatArray, size: FloatArray, share: FloatArray
    ) -> Tails:
        """A count of weight w is the mean of w counts, and so their total has the distribution."""
        family = self.family
        if isinstance(family, Power) and family.estimates_dispersion:
            return power_tails(y, mean, self.scale / size, family.power, share)

        def up_to(at: FloatArray) -> Tails:
            if isinstance(family, Binomial):
                return binomial_tails(at, np.rint(size), mean, self.link.complement(eta))
            if isinstance(family, NegativeBinomial):
                return negative_binomial_tails(at, mean * size, family.theta * size)
            return poisson_tails(at, mean * size)

        counts = np.rint(y * size)
        if isinstance(family, Binomial) and (size == 1).all():
            rest = self.link.complement(eta)
            jump = counts * mean + (1 - counts) * rest
            return counts * rest + share * jump, (1 - counts) * mean + (1 - share) * jump
        return within_jump(up_to(counts - 1), up_to(counts), share)

    def quantile(self, random: np.random.Generator) -> FloatArray:
        if self.family.estimates_dispersion and self.exact:
            return np.full(len(self.mean), np.nan)
        if self._gaussian:
            return self.pearson / math.sqrt(self.scale)
        arrays = (self.observed, self.mean, self.linear_predictor, self.weights)
        shares = random.random(len(self.mean))
        return blockwise(lambda *block: normal_score(self._tails(*block)), *arrays, shares)

    @property
    def normal_errors(self) -> FloatArray | None:
        least_squares = self._gaussian and self.link.name == "identity"
        return self.pearson if least_squares and not self.exact else None

    def pooled(self, patterns: IntArray, copies: FloatArray | None) -> "FamilyRows":
        weights = self.weights if copies is None else self.weights * copies
        totals = np.bincount(patterns, weights).astype(np.float64)
        eta = np.empty(len(totals))
        eta[patterns] = self.linear_predictor
        observed = np.bincount(patterns, weights * self.observed) / totals
        return replace(self, observed=observed, linear_predictor=eta, weights=totals)

    def sparseness(self, copies: FloatArray | None) -> float:
        family = self.family
        if isinstance(family, Binomial) and not any(by_block(_has_fractions, self.observed)):
            return math.inf  # single trials, even if weights say how many there are of each

        def inverse(mean: FloatArray, weights: FloatArray) -> FloatArray:
            skew = 1.5 / family.theta if isinstance(family, NegativeBinomial) else 0.0
            return np.minimum((1 / family.variance(mean) + skew) / weights, MOST_SPARSENESS)

        return total(blockwise(inverse, self.mean, self.weights), copies)

    @property
    def excess_kurtosis(self) -> FloatArray | float:
        """The negative binomial's 6/θ, less the 1.5/θ that `sparseness` has counted."""
        if isinstance(self.family, NegativeBinomial):
            return 4.5 / (self.family.theta * self.weights)
        return 0.0


def _has_fractions(shares: FloatArray) -> bool:
    return bool((shares * (1 - shares)).any())


def _contrast(share: FloatArray, of_event: FloatArray, of_other: FloatArray) -> FloatArray:
    """y a − (1 − y) b, where an outcome that did not occur adds nothing even if it is infinite."""
    plain = share * of_event - (1 - share) * of_other
    if not np.isnan(plain).any():
        return plain
    events = np.where(share > 0, share * of_event, 0.0)
    return events - np.where(share < 1, (1 - share) * of_other, 0.0)
