"""The sums of the response that a fit reports, or measures its steps by."""

import math
from dataclasses import dataclass

import numpy as np

from service.engine.families.families import Family
from service.engine.irls.observations import Observations


@dataclass(frozen=True)
class Totals:
    family: Family
    weight: float
    """Prior weights times frequency weights."""
    mean: float
    squares: float
    deviance: float
    """Where every row has the mean `mean`."""
    saturated: float = math.nan
    """The log-likelihood at a deviance of 0, for a family without a dispersion."""

    @classmethod
    def of(cls, data: Observations) -> "Totals":
        response = data.response
        weight = float(len(response) if data.weights is None else data.weights.sum())
        squares = float(response @ data.weighted(response))
        if response.min() == response.max():
            return cls(data.family, weight, float(response[0]), squares, 0.0)
        mean = data.mean_response
        return cls(data.family, weight, mean, squares, data.constant_deviance(mean))

    def __add__(self, other: "Totals") -> "Totals":
        """A deviance splits as a sum of squares does: within the parts, and between their means."""
        weights, means = np.array([[one.weight, one.mean] for one in (self, other)]).T
        weight = self.weight + other.weight
        mean, between = self.mean + (other.mean - self.mean) * (other.weight / weight), 0.0
        if self.mean != other.mean:
            between = float(weights @ self.family.unit_deviance(means, np.array([mean])))
        deviance = self.deviance + other.deviance + between
        squares, saturated = self.squares + other.squares, self.saturated + other.saturated
        return Totals(self.family, weight, mean, squares, deviance, saturated)

    def response_size(self, central_mean: float) -> float:
        """As `Observations` has it."""
        size = self.squares / self.family.variance(np.array([central_mean]))[0]
        return float(size) if np.isfinite(size) else 0.0
