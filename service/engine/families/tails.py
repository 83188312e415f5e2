"""Distribution functions of the families, with both tails accurate when they are small."""

import math

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked

Tails = tuple[FloatArray, FloatArray]
"""The probabilities below and above a value."""

LEAST_TWEEDIE_POWER = 1.001
"""Nearer to 1 the amounts are so alike that the distribution is a comb of spikes."""
MOST_AMOUNTS = 1e9
"""With more amounts than this the Tweedie series loses more digits than the normal limit does."""
NEARLY_CERTAIN = 0.99
"""Up to this, 1 less a probability keeps all but two of its digits."""


def normal_score(tails: Tails) -> FloatArray:
    """The standard normal value that has these tails."""
    below, above = tails
    return np.asarray(np.copysign(special.ndtri(np.minimum(below, above)), below - above))


def within_jump(before: Tails, after: Tails, share: FloatArray) -> Tails:
    """The tails at this share of the way through a jump of the distribution function."""
    return (1 - share) * before[0] + share * after[0], (1 - share) * before[1] + share * after[1]


def binomial_tails(at: FloatArray, trials: FloatArray, mean: FloatArray, rest: FloatArray) -> Tails:
    """P(Y ≤ k) = I(1 − μ; n − k, k + 1), and P(Y > k). `rest` is 1 − μ."""
    left = trials - at
    below, above = beta_tails(left, at + 1, rest, mean)
    return _from_zero(at, (np.where(left > 0, below, 1.0), np.where(left > 0, above, 0.0)))


def poisson_tails(at: FloatArray, mean: FloatArray) -> Tails:
    """P(Y ≤ k) = Q(k + 1, μ), the upper incomplete gamma ratio, and P(Y > k)."""
    above, below = _gamma_tails(at + 1, mean)
    return _from_zero(at, (below, above))


def negative_binomial_tails(at: FloatArray, mean: FloatArray, theta: FloatArray) -> Tails:
    """P(Y ≤ k) = I(θ/(θ + μ); θ, k + 1), and P(Y > k)."""
    both = theta + mean
    return _from_zero(at, beta_tails(theta, at + 1, theta / both, mean / both))


def _from_zero(at: FloatArray, tails: Tails) -> Tails:
    return np.where(at < 0, 0.0, tails[0]), np.where(at < 0, 1.0, tails[1])


def beta_tails(a: FloatArray, b: FloatArray, at: FloatArray, rest: FloatArray) -> Tails:
    below, above = special.betainc(a, b, at), special.betainc(b, a, rest)
    # The smaller of the two arguments has all its digits, and so has the tail computed from it.
    below = np.where((rest < at) & (above < NEARLY_CERTAIN), 1 - above, below)
    return below, np.where((at < rest) & (below < NEARLY_CERTAIN), 1 - below, above)


def _gamma_tails(shape: FloatArray, at: FloatArray) -> Tails:
    return special.gammainc(shape, at), special.gammaincc(shape, at)


def power_tails(
    y: FloatArray, mean: FloatArray, scale: FloatArray, power: float, share: FloatArray
) -> Tails:
    """For the variance `scale` × μ^power. `share` divides the Tweedie's mass at zero."""
    if power == 0:
        normal = (y - mean) / np.sqrt(scale)
        return special.ndtr(normal), special.ndtr(-normal)
    if power == 2:
        return _gamma_tails(1 / scale, y / (mean * scale))
    if power == 3:
        root = np.sqrt(y * scale)
        near, far = (y / mean - 1) / root, (y / mean + 1) / root
        mirrored = np.exp(-(near**2) / 2) * special.erfcx(far / math.sqrt(2)) / 2
        return special.ndtr(near) + mirrored, np.maximum(special.ndtr(-near) - mirrored, 0)
    rate = mean ** (2 - power) / (scale * (2 - power))
    tail = _tweedie_tail(y, mean, scale, power, rate)
    tail = np.where(y == 0, share * np.exp(-rate), np.where(y < mean, tail + np.exp(-rate), tail))
    tail = np.where(
        rate > MOST_AMOUNTS, special.ndtr(-np.abs(y - mean) / np.sqrt(scale * mean**power)), tail
    )
    return np.where(y < mean, tail, 1 - tail), np.where(y < mean, 1 - tail, tail)


def _tweedie_tail(
    y: FloatArray, mean: FloatArray, scale: FloatArray, power: float, rate: FloatArray
) -> FloatArray:
    """The tail away from the mean, summed over a Poisson number (1 or more) of gamma amounts.

    The terms peak near `likeliest` and vary smoothly, so where they are many a stride suffices.
    """
    shape, at = (2 - power) / (power - 1), y / (scale * (power - 1) * mean ** (power - 1))
    likeliest = y ** (2 - power) / (scale * (2 - power))
    reach = 8 * np.sqrt(likeliest) + 12
    stride = np.maximum(np.floor(np.sqrt(likeliest / (1 + shape)) / 2), 1)
    first = np.maximum(np.floor(likeliest - reach), 1)
    steps = (likeliest + reach - first) / stride
    tail, low = np.zeros(len(y)), y < mean
    for step in checked(range(int(steps[np.isfinite(steps)].max(initial=0)) + 1)):
        amounts = first + step * stride
        chance = np.exp(special.xlogy(amounts, rate) - rate - special.gammaln(amounts + 1))
        tail += stride * chance * np.where(low, *_gamma_tails(amounts * shape, at))
    return tail
