"""How the data are drawn. With η = intercept + X x + Z z, the column `idle` has no effect.

A response is a function of each row's normal `noise`. Correlating that noise (a Gaussian copula)
makes the rows dependent and leaves each row's own distribution, and so the coefficients, as it was.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import signal, special

X, Z = 0.5, -0.3
THETA = 2.0
SHAPE = 4.0
TRIALS = 20


class Rows(NamedTuple):
    eta: np.ndarray
    x: np.ndarray
    z: np.ndarray
    noise: np.ndarray
    precision: np.ndarray
    group: np.ndarray
    random: np.random.Generator

    @property
    def uniform(self) -> np.ndarray:
        return special.ndtr(self.noise)

    @property
    def mean(self) -> np.ndarray:
        return np.exp(self.eta)


@dataclass(frozen=True)
class World:
    """Draws the columns y, x, z, idle, w (the weights), g (the group) and t (the time in it)."""

    response: Callable[[Rows], np.ndarray]
    rows: int = 400
    intercept: float = 0.5
    weights: Literal["precision", "counts", "survey", "scaled survey"] | None = None
    """`counts` gathers equal rows. A survey's weights are unrelated to the rest, and average
    1,000, or 1 when scaled."""
    groups: int = 1
    shared: float = 0.0
    """The share of the noise's variance that a group has in common."""
    serial: float = 0.0
    """The correlation of the rest of the noise, and of x, from one time to the next."""
    x: Literal["row", "group", "one group", "mixed", "confounded"] = "row"
    """What x varies by. `mixed` is half by group, and `confounded` follows the group's noise."""

    def draw(self, random: np.random.Generator) -> dict[str, np.ndarray]:
        size, periods = self.rows, self.rows // self.groups
        group, time = np.divmod(np.arange(size), periods)
        common, level = random.normal(size=(2, self.groups))[:, group]
        own, x = self._series(random), self._series(random)
        z, idle = random.uniform(-1.5, 1.5, (2, size))
        x = {
            "row": x,
            "group": level,
            "one group": 1.0 * (group == 0),
            "mixed": (x + level) / 2**0.5,
            "confounded": (x + common) / 2**0.5,
        }[self.x]
        if self.weights == "counts":
            x, z = x.round().clip(-2, 2), z.round()
        weights = random.lognormal(-0.32, 0.8, size)
        noise = self.shared**0.5 * common + (1 - self.shared) ** 0.5 * own
        precision = weights if self.weights == "precision" else np.ones(size)
        y = self.response(
            Rows(self.intercept + X * x + Z * z, x, z, noise, precision, group, random)
        )
        if self.weights == "counts":
            cells, counts = np.unique([x, z, y.round()], axis=1, return_counts=True)
            return dict(zip("xzyw", [*cells, counts], strict=True))
        if self.weights == "survey":
            weights = np.ceil(1000 * weights)
        return {"y": y, "x": x, "z": z, "idle": idle, "w": weights, "g": group, "t": time}

    def _series(self, random: np.random.Generator) -> np.ndarray:
        shocks = random.normal(size=(self.groups, self.rows // self.groups))
        shocks[:, 1:] *= (1 - self.serial**2) ** 0.5
        return signal.lfilter([1], [1, -self.serial], shocks).ravel()


def normal(rows: Rows) -> np.ndarray:
    return rows.eta + rows.noise / np.sqrt(rows.precision)


def fanned(rows: Rows) -> np.ndarray:
    """The logarithm of the variance rises by 1 with x."""
    return rows.eta + rows.noise * np.exp(rows.x / 2)


def exponential(rows: Rows) -> np.ndarray:
    return -special.log_ndtr(-rows.noise)


def gamma(rows: Rows) -> np.ndarray:
    shape = SHAPE * rows.precision
    return rows.mean * special.gammaincinv(shape, rows.uniform) / shape


def inverse_gaussian(rows: Rows) -> np.ndarray:
    return rows.random.wald(rows.mean, 10 * rows.precision)


def tweedie(rows: Rows) -> np.ndarray:
    """With the power 1.5: a Poisson number of exponential amounts."""
    root = np.sqrt(rows.mean)
    claims = rows.random.poisson(2 * root * rows.precision)
    return rows.random.gamma(claims, root / (2 * rows.precision))


def shares(slope: float = 0) -> Callable[[Rows], np.ndarray]:
    """Beta, with the precision 20 exp(`slope` z)."""

    def response(rows: Rows) -> np.ndarray:
        shapes = 20 * np.exp(slope * rows.z) * special.expit([rows.eta, -rows.eta])
        return special.betaincinv(*shapes, rows.uniform)

    return response


def binary(rows: Rows) -> np.ndarray:
    return 1 * (rows.uniform < special.expit(rows.eta))


def successes(rows: Rows) -> np.ndarray:
    return rows.random.binomial(TRIALS, special.expit(rows.eta))


def wide_successes(rows: Rows) -> np.ndarray:
    share = special.expit(rows.eta)
    return rows.random.binomial(TRIALS, rows.random.beta(9 * share, 9 * (1 - share)))


def _count(uniform: np.ndarray, mean: np.ndarray, theta: np.ndarray | float) -> np.ndarray:
    """The quantile of a negative binomial, from the ratios of its successive probabilities."""
    chance = np.exp(-theta * np.log1p(mean / theta))
    below, counts = chance.copy(), np.zeros(len(mean), int)
    while (beyond := uniform > below).any() and chance[beyond].max() > 0:
        step = counts.max()
        chance *= mean * (theta + step) / ((theta + mean) * (step + 1))
        below += chance
        counts += beyond
    return counts


def poisson(rows: Rows) -> np.ndarray:
    return _count(rows.uniform, rows.mean, 1e12)


def negative_binomial(rows: Rows) -> np.ndarray:
    return _count(rows.uniform, rows.mean, THETA)


def nb1(rows: Rows) -> np.ndarray:
    """The variance is three times the mean."""
    return _count(rows.uniform, rows.mean, rows.mean / 2)


def inflated(counts: Callable[[Rows], np.ndarray]) -> Callable[[Rows], np.ndarray]:
    """The log odds of an excess zero are z − 1."""
    return lambda rows: counts(rows) * (rows.random.logistic(size=len(rows.z)) > rows.z - 1)


def hurdle(theta: float = 1e12) -> Callable[[Rows], np.ndarray]:
    """The log odds of a positive count are z + 1."""

    def response(rows: Rows) -> np.ndarray:
        zero = np.exp(-theta * np.log1p(rows.mean / theta))
        positive = _count(zero + (1 - zero) * rows.uniform, rows.mean, theta)
        return positive * (rows.random.logistic(size=len(zero)) < rows.z + 1)

    return response


def _classes(rows: Rows, *below: np.ndarray) -> np.ndarray:
    return (rows.uniform > np.array(below)).sum(axis=0)


def ordered(rows: Rows) -> np.ndarray:
    return _classes(rows, special.expit(-rows.eta), special.expit(1.5 - rows.eta))


def unordered(rows: Rows) -> np.ndarray:
    """Against class 0, the log odds of class 1 are η and those of class 2 are −x."""
    total = 1 + rows.mean + np.exp(-rows.x)
    return _classes(rows, 1 / total, (1 + rows.mean) / total)


def staged(rows: Rows) -> np.ndarray:
    passes = special.expit(-rows.eta)
    return _classes(rows, 1 - passes, 1 - passes**2)


def chosen(rows: Rows) -> np.ndarray:
    """One row of each group."""
    utility = (rows.eta + rows.random.gumbel(size=len(rows.eta))).reshape(rows.group[-1] + 1, -1)
    return 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()


def two_normals(rows: Rows) -> np.ndarray:
    """Two equally likely classes, which z does not tell apart. Given its class x is normal, with
    means X apart, so this moves x."""
    classes = 1 * (rows.noise > 0)
    rows.x[:] += X * classes
    return classes
