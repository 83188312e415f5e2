"""Log-probabilities of counts, with derivatives in η = log μ and in λ = log θ."""

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.models.likelihood.objective import Jet
from service.engine.models.likelihood.stirling import stirling_remainder


class Counts:
    """A response of whole numbers, with what does not change from one iteration to the next."""

    def __init__(self, values: FloatArray) -> None:
        self.values = values
        self.zero = values == 0
        self._logs = np.log(np.maximum(values, 1))

    @cached_property
    def _distinct(self) -> tuple[FloatArray, IntArray]:
        largest = self.values.max(initial=0)
        if largest < len(self.values):
            return np.arange(largest + 1, dtype=np.float64), self.values.astype(np.intp)
        return np.unique(self.values, return_inverse=True)

    @cached_property
    def _saturated(self) -> FloatArray:
        """y log y − y − log y!, which is small even where its terms are huge."""
        values, index = self._distinct
        positive = np.maximum(values, 1)
        logs = -np.log(2 * np.pi * positive) / 2 - stirling_remainder(positive)[0]
        return np.where(values > 0, logs, 0.0)[index]

    def poisson(self, eta: FloatArray) -> Jet:
        mean = np.exp(eta)
        residual = self.values - mean
        value = self._saturated + (self.values * (eta - self._logs) + residual)
        return Jet(value, residual[None], -mean[None, None])

    def negative_binomial(self, eta: FloatArray, log_theta: FloatArray) -> Jet:
        """`log_theta` has a value for each row, or one for all."""
        counts, mean, theta = self.values, np.exp(eta), np.exp(log_theta)
        if len(theta) == 1:
            values, index = self._distinct
            rising, slope, bend = (term[index] for term in _gamma_ratio(values, theta))
        else:
            rising, slope, bend = _gamma_ratio(counts, theta)
        share, rest = mean / (theta + mean), theta / (theta + mean)
        shift = (counts - mean) / (theta + mean)
        growth = np.where(shift > -0.5, np.log1p(shift), np.log((theta + counts) / (theta + mean)))
        # log(μ/y) + growth, whose terms cancel for a count far above θ.
        gap = -theta * shift / np.maximum(counts, 1)
        net = np.where(gap > -0.5, np.log1p(np.maximum(gap, -0.5)), eta - self._logs + growth)
        value = self._saturated + rising + counts * net + theta * growth
        first, second = np.empty((2, len(eta))), np.empty((2, 2, len(eta)))
        first[0] = theta * shift
        first[1] = theta * (growth - shift) + slope
        second[0, 0] = -share * rest * (theta + counts)
        second[0, 1] = second[1, 0] = first[0] * share
        second[1, 1] = first[1] + first[0] ** 2 / (theta + counts) + bend
        return Jet(value, first, second)


def _gamma_ratio(counts: FloatArray, theta: FloatArray) -> tuple[FloatArray, ...]:
    """What log Γ(y + θ) − log Γ(θ) adds to the deviance terms; θ and θ² times its derivatives."""
    above, at = stirling_remainder(counts + theta), stirling_remainder(theta)
    share = counts / (counts + theta)
    return (
        above[0] - at[0] - np.log1p(counts / theta) / 2,
        theta * (above[1] - at[1]) + share / 2,
        theta * (theta * (above[2] - at[2])) - share * (2 - share) / 2,
    )


def zero_probability(eta: FloatArray, log_theta: FloatArray | None) -> Jet:
    """log P(Y = 0) of the Poisson distribution, or with `log_theta` of the negative binomial."""
    if log_theta is None:
        value = -np.exp(eta)
        return Jet(value, value[None], value[None, None])
    theta, gap = np.exp(log_theta), eta - log_theta
    share, value = special.expit(gap), -theta * np.log1p(np.exp(gap))
    pull = theta * share
    cross = -pull * share
    second = np.array([[-pull * (1 - share), cross], [cross, value + pull - cross]])
    return Jet(value, np.array([-pull, value + pull]), second)


def truncated(count: Jet, zero: Jet) -> Jet:
    """The distribution given that the count is positive."""
    odds = 1 / np.expm1(-zero.value)
    pull = odds * zero.first
    second = count.second + odds * zero.second + pull * (pull + zero.first)[:, None]
    return Jet(count.value - np.log(-np.expm1(zero.value)), count.first + pull, second)


def tied_to_mean(jet: Jet) -> Jet:
    """NB1 from NB2: derivatives in η and κ, where log θ = η + κ."""
    (by_mean, by_theta), second = jet.first, jet.second
    cross = second[0, 1] + second[1, 1]
    bends = np.array([[second[0, 0] + second[0, 1] + cross, cross], [cross, second[1, 1]]])
    return Jet(jet.value, np.array([by_mean + by_theta, by_theta]), bends)
