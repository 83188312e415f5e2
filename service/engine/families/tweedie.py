"""The Tweedie likelihood for a power between 1 and 2: a Poisson number of gamma amounts.

A row of weight w has the log density h(λ) − log y − w d/2φ, or −w d/2φ if y is 0. Here d is its
unit deviance, λ = w y^(2 − p) / (φ (2 − p)), and h sums over the number j of amounts:

    h(λ) = log Σ exp[c(j) + c(jγ) − log j − (1 + γ) (j log(j/λ) − j + λ)],

with the amounts' shape γ = (2 − p)/(p − 1) and c(ν) = ν log ν − ν − log Γ(ν). This is the series of
Dunn and Smyth (2005), arranged so that no large terms cancel.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.families.families import digamma_gap, gamma_constant

REACH = 9
SKEW_REACH = 16
"""The terms are summed to this many standard deviations of j, and on the right this many times
p − 1 further, since the tail is long where λ is small. The rest is below 10⁻¹⁴ of the sum."""
STRIDES = 2.5
"""With this many terms to a standard deviation, leaving out those between changes only rounding."""
BLOCK = 2048
"""Rows whose terms fit the cache together."""
NODES_PER_BEND = 24
STENCIL = 8
"""h bends over distances of p − 1 in log λ. Polynomials through this many nodes, with this many
in that distance, follow it to 10⁻¹¹."""
LONGEST_STEP = 1.0
SETTLED = 1e-11
"""Both are steps of log φ."""
MOST_STEPS = 200


class Peak(NamedTuple):
    """The likelihood at one power, and the dispersion that is best there."""

    log_likelihood: float
    dispersion: float
    slope: float
    """Its derivative in the power, with the deviance held."""


class TweedieLikelihood:
    """Of fits to one response. `weights` are precisions, and `frequency` may hold zeros."""

    def __init__(
        self, response: FloatArray, weights: FloatArray | None, frequency: FloatArray | None
    ) -> None:
        rows = np.flatnonzero(response if frequency is None else response * frequency)
        self.logs = np.log(response[rows])
        self.log_weights = 0.0 if weights is None else np.log(weights[rows])
        self.copies = np.ones(len(rows)) if frequency is None else frequency[rows]

    def peak(self, power: float, deviance: float) -> Peak:
        """By safeguarded Newton steps in log φ, from the saddlepoint approximation's estimate."""
        if not (0 < deviance < math.inf and len(self.logs)):
            return Peak(math.nan, math.nan, math.nan)
        rates = self.log_weights + (2 - power) * self.logs - math.log(2 - power)
        by_row = np.array([self.copies, self.copies * self.logs])
        rates, (copies, logs) = condensed(rates, by_row, (power - 1) / NODES_PER_BEND)
        low, high, at = -math.inf, math.inf, math.log(deviance / self.copies.sum())
        for _ in range(MOST_STEPS):
            value, slope, bend, by_shape = series(rates - at, power)
            misfit = deviance / 2 * math.exp(-at)
            score, curvature = misfit - float(slope @ copies), misfit - float(bend @ copies)
            low, high = (at, high) if score > 0 else (low, at)
            newton = score / curvature if curvature > 0 else math.copysign(math.inf, score)
            step = max(-LONGEST_STEP, min(LONGEST_STEP, newton))
            if abs(step) < SETTLED or high - low < SETTLED:
                break
            at = at + step if low < at + step < high else (low + high) / 2
        by_power = slope @ (copies / (2 - power) - logs) - by_shape @ copies / (power - 1) ** 2
        likelihood = value @ copies - self.logs @ self.copies - misfit
        return Peak(float(likelihood), math.exp(at), float(by_power))


def deviance_slope(response: FloatArray, mean: FloatArray, power: float) -> FloatArray:
    """The derivative of the unit deviance in the power."""
    ratio, rest = response / mean, 2 - power
    grown = np.expm1(rest * np.log(ratio)) / rest
    half = (grown - (ratio - 1)) / (1 - power)
    inner = (grown - special.xlogy(ratio**rest, ratio)) / rest
    return np.asarray(2 * mean**rest * ((half + inner) / (1 - power) - half * np.log(mean)))


def series(log_rates: FloatArray, power: float) -> FloatArray:
    """Four rows: h at each log λ, its two derivatives in log λ, and its derivative in γ."""
    starts = checked(range(0, len(log_rates), BLOCK))
    return np.hstack([_block(log_rates[start : start + BLOCK], power) for start in starts])


def _block(log_rates: FloatArray, power: float) -> FloatArray:
    shape, sharpness, rate = (2 - power) / (power - 1), 1 / (power - 1), np.exp(log_rates)
    spread = np.sqrt(rate / sharpness)
    stride = np.maximum(np.floor(spread / STRIDES), 1)
    first = np.maximum(np.floor(rate - REACH * spread), 1)
    last = rate + REACH * spread + SKEW_REACH / sharpness + 2
    amounts = first + stride * np.arange(math.ceil(((last - first) / stride).max()) + 1)[:, None]
    if (most := amounts[-1].max()) < amounts.size:
        constant, by_shape = _constants(np.arange(1, most + 1), shape)[:, amounts.astype(int) - 1]
    else:
        constant, by_shape = _constants(amounts, shape)
    gap = amounts - rate
    distance = amounts * np.log1p(gap / rate) - gap
    terms = constant - sharpness * distance
    top = terms.max(axis=0)
    shares = np.exp(terms - top)
    total = shares.sum(axis=0)
    shares /= total
    mean = (shares * gap).sum(axis=0)
    bend = sharpness * (sharpness * (shares * (gap - mean) ** 2).sum(axis=0) - rate)
    value = top + np.log(total * stride)
    return np.array([value, sharpness * mean, bend, (shares * (by_shape - distance)).sum(axis=0)])


def _constants(amounts: FloatArray, shape: float) -> FloatArray:
    """c(j) + c(jγ) − log j, and its derivative in γ."""
    value = gamma_constant(amounts) + gamma_constant(amounts * shape) - np.log(amounts)
    return np.array([value, -amounts * digamma_gap(amounts * shape)[0]])


def condensed(
    points: FloatArray, weights: FloatArray, spacing: float
) -> tuple[FloatArray, FloatArray]:
    """An even grid, with rows of `weights` that give a smooth function the same sums as at
    `points`, by Lagrange's interpolation. Points that are fewer than its nodes stay as they are."""
    least = float(points.min())
    size = int((float(points.max()) - least) / spacing) + STENCIL
    if size >= len(points):
        return points, weights
    place = (points - least) / spacing
    cell, centre = place.astype(np.int64), STENCIL // 2 - 1
    within, offsets = place - cell - 0.5, np.arange(STENCIL) - centre - 0.5
    moments, powers = np.empty((STENCIL, len(weights), size - STENCIL + 1)), weights.copy()
    for moment in checked(moments):
        moment[:] = [np.bincount(cell, row, moment.shape[1]) for row in powers]
        powers *= within
    shares = np.tensordot(np.linalg.inv(np.vander(offsets, increasing=True)), moments, (0, 0))
    spread = np.zeros((len(weights), size))
    for node, share in enumerate(shares):
        spread[:, node : node + share.shape[1]] += share
    return least + spacing * (np.arange(size) - centre), spread
