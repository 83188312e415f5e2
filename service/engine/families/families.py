"""Response distributions. The fitter calls their methods and never looks at their names.

Throughout, `weights` are prior weights (precisions, or binomial trials) and `frequency` counts
repeated rows. A binomial response is a proportion.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from service.engine.base.arrays import FloatArray
from service.engine.families.links import Link, LinkName
from service.engine.numerics.tolerances import TINY
from service.engine.numerics.weights import is_whole, total

FamilyName = Literal[
    "gaussian",
    "binomial",
    "poisson",
    "gamma",
    "inverse_gaussian",
    "negative_binomial",
    "tweedie",
    "quasibinomial",
    "quasipoisson",
    "quasi",
]

BINOMIAL_WEIGHT_FLOOR = 1e-20
"""Keeps the information invertible when a probability underflows; too small to move a result."""
LEAST_COUNT = 1e-200
"""Stands in for a count of 0 under θ. With `TINY`, a large θ would make the ratio overflow."""
STIRLING_FROM = 1e4
"""From here Stirling's series is off by 3e-15 at most, while the exact terms cancel to 1e-11."""
DIGAMMA_SERIES_FROM = 30
"""From here on the first omitted term of the asymptotic series is below 10⁻¹⁶."""


class RowTerms(NamedTuple):
    """For each row, at unit weight: its deviance, and derivatives of its log-likelihood in η."""

    deviance: FloatArray
    """NaN where η is outside the valid range."""
    score: FloatArray
    information: FloatArray
    """The expected information: the working weight."""
    pearson: FloatArray
    """The squared Pearson residual."""


@dataclass(frozen=True)
class Family(ABC):
    name: FamilyName

    @property
    def estimates_dispersion(self) -> bool:
        return self.name not in ("binomial", "poisson", "negative_binomial")

    @property
    @abstractmethod
    def means(self) -> tuple[float, float]:
        """The open range of the mean."""

    @property
    def closed(self) -> bool:
        """Whether a response may equal a finite end of that range."""
        return True

    @abstractmethod
    def variance(self, mean: FloatArray) -> FloatArray: ...

    @abstractmethod
    def variance_slope(self, mean: FloatArray) -> FloatArray: ...

    @abstractmethod
    def unit_deviance(self, response: FloatArray, mean: FloatArray) -> FloatArray: ...

    @abstractmethod
    def is_canonical(self, link: Link) -> bool:
        """Whether the observed information equals the expected."""

    @abstractmethod
    def is_concave(self, link: Link) -> bool:
        """Whether the log-likelihood is concave in η, so that it has a single peak."""

    def starting_means(self, response: FloatArray, weights: FloatArray | None) -> FloatArray:
        """The response, moved just inside the range of the mean."""
        return response

    def log_likelihood(
        self,
        response: FloatArray,
        deviance: float,
        weights: FloatArray | None,
        frequency: FloatArray | None,
    ) -> float:
        """The log-likelihood of a fit with this deviance; NaN where there is none."""
        return math.nan

    def row_terms(self, link: Link, response: FloatArray, eta: FloatArray) -> RowTerms:
        mean, slope = link.inverse(eta), link.derivative(eta)
        low = self.means[0]
        if low > -math.inf:
            # A mean that underflows where the response is 0 is a limit, not an invalid value.
            underflow = TINY if low in link.limits else np.nan
            mean = np.where(mean > low, mean, np.where(mean == low, underflow, np.nan))
        variance, residual = self.variance(mean), response - mean
        ratio = slope / variance
        deviance = self.unit_deviance(response, mean)
        return RowTerms(deviance, residual * ratio, slope * ratio, residual**2 / variance)

    def observed_information(
        self, link: Link, response: FloatArray, eta: FloatArray, terms: RowTerms
    ) -> FloatArray:
        mean = link.inverse(eta)
        spread = link.derivative(eta) * self.variance_slope(mean) / self.variance(mean)
        return terms.information - terms.score * (link.curvature(eta) - spread)


@dataclass(frozen=True)
class Binomial(Family):
    @property
    def means(self) -> tuple[float, float]:
        return (0.0, 1.0)

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean)

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 1 - 2 * mean

    def unit_deviance(self, response: FloatArray, mean: FloatArray) -> FloatArray:
        both = special.rel_entr(response, mean) + special.rel_entr(1 - response, 1 - mean)
        return np.asarray(np.maximum(2 * both, 0))

    def is_canonical(self, link: Link) -> bool:
        return link.name == "logit"

    def is_concave(self, link: Link) -> bool:
        return link.name in ("logit", "probit", "cloglog", "loglog", "log", "identity", "sqrt")

    def starting_means(self, response: FloatArray, weights: FloatArray | None) -> FloatArray:
        trials = 1.0 if weights is None else weights
        return (trials * response + 0.5) / (trials + 1)

    def log_likelihood(
        self,
        response: FloatArray,
        deviance: float,
        weights: FloatArray | None,
        frequency: FloatArray | None,
    ) -> float:
        """For whole numbers of events and trials."""
        if self.estimates_dispersion:
            return math.nan
        if weights is None:
            return -deviance / 2
        events = np.round(weights * response)
        saturated = log_choose(weights, events) - weights * _entropy(response)
        return total(saturated, frequency) - deviance / 2

    def row_terms(self, link: Link, response: FloatArray, eta: FloatArray) -> RowTerms:
        log_mean, log_rest = link.log_tails(eta)
        up, down = link.hazards(eta)
        rest = 1 - response
        deviance = -2 * (response * log_mean + rest * log_rest)
        if (response * rest).any():
            deviance = np.maximum(deviance - 2 * _entropy(response), 0)
        score = response * up - rest * down
        information = up * down
        pearson = score**2 / np.maximum(information, TINY)
        return RowTerms(deviance, score, np.maximum(information, BINOMIAL_WEIGHT_FLOOR), pearson)

    def observed_information(
        self, link: Link, response: FloatArray, eta: FloatArray, terms: RowTerms
    ) -> FloatArray:
        (up, down), bend = link.hazards(eta), link.curvature(eta)
        return response * up * (up - bend) + (1 - response) * down * (down + bend)


@dataclass(frozen=True)
class Power(Family):
    """The variance is a power of the mean: Gaussian 0, Poisson 1, gamma 2, inverse Gaussian 3."""

    power: float

    @property
    def means(self) -> tuple[float, float]:
        return (-math.inf if self.power == 0 else 0.0, math.inf)

    @property
    def closed(self) -> bool:
        return self.power < 2

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean**self.power

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return self.power * mean ** (self.power - 1) if self.power else np.zeros_like(mean)

    def unit_deviance(self, response: FloatArray, mean: FloatArray) -> FloatArray:
        power = self.power
        if power == 0:
            return (response - mean) ** 2
        # Written in y/μ, so that its rounding error cancels when the fit is close.
        ratio = response / mean
        if power == 1:
            half = mean * (ratio * np.log(np.maximum(ratio, TINY)) - (ratio - 1))
        elif power == 2:
            half = (ratio - 1) - np.log(ratio)
        else:
            grown = np.expm1((2 - power) * np.log(ratio)) / (2 - power)
            half = mean ** (2 - power) * (grown - (ratio - 1)) / (1 - power)
        return np.maximum(2 * half, 0)

    def is_canonical(self, link: Link) -> bool:
        canonical = {0.0: "identity", 1.0: "log", 2.0: "inverse", 3.0: "inverse_squared"}
        return canonical.get(self.power) == link.name

    def is_concave(self, link: Link) -> bool:
        counts = self.power == 1 and link.name in ("identity", "sqrt")
        return counts or self.is_canonical(link) or (link.name == "log" and 1 <= self.power <= 2)

    def starting_means(self, response: FloatArray, weights: FloatArray | None) -> FloatArray:
        if 0 < self.power < 2:
            return response + 0.1 * (float(response.mean()) or 1.0)
        return response

    def log_likelihood(
        self,
        response: FloatArray,
        deviance: float,
        weights: FloatArray | None,
        frequency: FloatArray | None,
    ) -> float:
        if self.name == "poisson":
            return _poisson_saturated(response, weights, frequency) - deviance / 2
        if self.name not in ("gaussian", "gamma", "inverse_gaussian"):
            return math.nan
        if deviance <= 0:
            return math.inf
        size = float(len(response) if frequency is None else frequency.sum())
        # Row i has the dispersion φ/wᵢ at φ = D/n, so the unit of the weights cancels.
        logs = total(np.log(response), frequency) if self.power else 0.0
        if self.name == "gamma":
            precisions, rows = np.ones(1), np.array([size])
            if weights is not None:
                precisions, rows = tally(weights, None, frequency)
            return float(rows @ gamma_constant(precisions * (size / deviance))) - size / 2 - logs
        precision = 0.0 if weights is None else total(np.log(weights), frequency)
        return (precision - 3 * logs - size * (math.log(2 * math.pi * deviance / size) + 1)) / 2


@dataclass(frozen=True)
class NegativeBinomial(Family):
    theta: float

    @property
    def means(self) -> tuple[float, float]:
        return (0.0, math.inf)

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean + mean**2 / self.theta

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 1 + 2 * mean / self.theta

    def unit_deviance(self, response: FloatArray, mean: FloatArray) -> FloatArray:
        return negative_binomial_deviance(response, mean, self.theta)

    def is_canonical(self, link: Link) -> bool:
        return False

    def is_concave(self, link: Link) -> bool:
        return link.name == "log"

    def starting_means(self, response: FloatArray, weights: FloatArray | None) -> FloatArray:
        return POISSON.starting_means(response, weights)

    def log_likelihood(
        self,
        response: FloatArray,
        deviance: float,
        weights: FloatArray | None,
        frequency: FloatArray | None,
    ) -> float:
        counts, sizes = tally(response, weights, frequency)
        theta = self.theta
        ways = -np.log(counts + theta) - special.betaln(theta, counts + 1)
        odds = special.xlog1py(counts, theta / np.maximum(counts, LEAST_COUNT))
        return float(sizes @ (ways - theta * np.log1p(counts / theta) - odds)) - deviance / 2


POISSON = Power("poisson", 1.0)
GAUSSIAN = Power("gaussian", 0.0)
BINOMIAL = Binomial("binomial")

_POWERS = {"gaussian": 0, "poisson": 1, "quasipoisson": 1, "gamma": 2, "inverse_gaussian": 3}
DEFAULT_LINKS: dict[FamilyName, LinkName] = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "inverse",
    "inverse_gaussian": "inverse_squared",
    "negative_binomial": "log",
    "tweedie": "log",
    "quasibinomial": "logit",
    "quasipoisson": "log",
    "quasi": "identity",
}


def get_family(name: FamilyName, theta: float | None = None, power: float | None = None) -> Family:
    """A negative binomial whose θ is unknown or infinite is the Poisson family."""
    if name in ("binomial", "quasibinomial"):
        return Binomial(name)
    if name == "negative_binomial":
        return POISSON if theta is None or math.isinf(theta) else NegativeBinomial(name, theta)
    return Power(name, float(_POWERS.get(name, power or 0)))


def negative_binomial_deviance(
    response: FloatArray, mean: FloatArray, theta: FloatArray | float
) -> FloatArray:
    """2[y log(y/μ) − (y + θ) log((y + θ)/(μ + θ))]."""
    gap = response - mean
    # Two terms of the size of the result, whether the counts or θ are the larger.
    shift = theta * gap / (mean * (response + theta))
    first = np.where(
        shift > -0.5,
        special.xlog1py(response, np.maximum(shift, -0.5)),
        special.xlogy(response, response * (mean + theta) / (mean * (response + theta))),
    )
    ratio = (response + theta) / (mean + theta)
    second = np.where(ratio > 0.5, np.log1p(gap / (mean + theta)), np.log(ratio))
    return np.asarray(np.maximum(2 * (first - theta * second), 0))


def log_choose(trials: FloatArray, events: FloatArray) -> FloatArray:
    return np.asarray(-np.log1p(trials) - special.betaln(events + 1, trials - events + 1))


def tally(
    counts: FloatArray, weights: FloatArray | None, frequency: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Values and their total weights, so that a slow function is called once for each value."""
    sizes = weights if frequency is None else frequency if weights is None else weights * frequency
    if len(counts) > 1000 and counts.max() < len(counts):
        whole = counts.astype(np.int64)
        if (whole == counts).all():
            totals = np.bincount(whole, sizes).astype(np.float64)
            present = np.flatnonzero(totals)
            return present.astype(np.float64), totals[present]
    return counts, np.ones(len(counts)) if sizes is None else sizes


def _entropy(share: FloatArray) -> FloatArray:
    return np.asarray(special.entr(share) - special.xlog1py(1 - share, -share))


def gamma_constant(shape: FloatArray) -> FloatArray:
    """ν log ν − ν − log Γ(ν), by Stirling's series where the terms would cancel."""
    logs = np.log(shape)
    stirling = (logs - math.log(2 * math.pi)) / 2 - 1 / (12 * shape)
    return np.where(shape > STIRLING_FROM, stirling, shape * (logs - 1) - special.gammaln(shape))


def digamma_gap(x: FloatArray | float) -> tuple[FloatArray, FloatArray]:
    """ψ(x) − log x and its derivative, by their series where the difference would cancel."""
    values = np.atleast_1d(x)
    u = 1 / values
    v = u * u
    gap = -u / 2 - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    slope = v / 2 + u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))
    small = values < DIGAMMA_SERIES_FROM
    gap[small] = special.digamma(values[small]) - np.log(values[small])
    slope[small] = special.zeta(2, values[small]) - u[small]
    return gap, slope


def _poisson_saturated(
    response: FloatArray, weights: FloatArray | None, frequency: FloatArray | None
) -> float:
    counts, sizes = tally(response, weights, frequency)
    if not is_whole(counts):
        return -math.inf
    large = np.maximum(counts, STIRLING_FROM)
    stirling = -np.log(2 * math.pi * large) / 2 - 1 / (12 * large)
    exact = special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)
    return float(sizes @ np.where(counts > STIRLING_FROM, stirling, exact))
