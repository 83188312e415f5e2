"""A GLM as arrays, and one pass over them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from service.engine.arrays import FloatArray, IntArray
from service.engine.glm.families import Family, Power, RowTerms, total
from service.engine.glm.links import Link
from service.engine.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Observations:
    matrix: Matrix
    response: FloatArray
    family: Family
    link: Link
    weights: FloatArray | None = None
    """Prior weights times frequency weights: the estimate cannot tell them apart."""
    offset: FloatArray | None = None

    @property
    def is_linear(self) -> bool:
        """Whether this is least squares."""
        constant = isinstance(self.family, Power) and self.family.power == 0
        return constant and self.link.name == "identity"

    @property
    def means(self) -> tuple[float, float]:
        """The open range of the mean that both the family and the link allow."""
        (low, high), (floor, ceiling) = self.family.means, self.link.means
        return max(low, floor), min(high, ceiling)

    @cached_property
    def mean_response(self) -> float:
        if self.weights is None:
            return float(self.response.sum()) / len(self.response)
        return float(self.response @ self.weights / self.weights.sum())

    @cached_property
    def central_mean(self) -> float:
        """The mean response, moved inside `means` if it is not there."""
        mean = self.mean_response
        low, high = self.means
        if low < mean < high and mean != 0:
            return mean
        return 0.5 if high == 1 else float(np.abs(self.response).mean()) or 1.0

    @cached_property
    def response_size(self) -> float:
        """The response's squared length in the deviance's units: the scale of rounding errors."""
        variance = float(self.family.variance(np.array([self.central_mean]))[0])
        size = float(self.response @ self.weighted(self.response)) / variance if variance else 0.0
        return size if math.isfinite(size) else 0.0

    def take(self, rows: IntArray | slice) -> "Observations":
        return Observations(
            self.matrix.take(rows),
            self.response[rows],
            self.family,
            self.link,
            None if self.weights is None else self.weights[rows],
            None if self.offset is None else self.offset[rows],
        )

    def select(self, columns: IntArray | list[int]) -> "Observations":
        return replace(self, matrix=self.matrix.select(columns))

    def without_zero_weights(self) -> "Observations":
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))

    def weighted(self, values: FloatArray) -> FloatArray:
        return values if self.weights is None else values * self.weights

    def linear_predictor(self, coefficients: FloatArray) -> FloatArray:
        """Xβ plus the offset, for coefficients that hold no NaN."""
        eta = self.matrix.matvec(coefficients)
        return eta if self.offset is None else eta + self.offset

    def constant_deviance(self, mean: float) -> float:
        """The deviance when every row has this mean."""

        def over(span: slice) -> float:
            return sum(
                total(
                    self.family.unit_deviance(self.response[rows], np.array([mean])),
                    None if self.weights is None else self.weights[rows],
                )
                for rows in self.matrix.blocks(span, 4)
            )

        return sum(self.matrix.map_spans(over))

    def row_terms(self, eta: FloatArray) -> RowTerms:
        """Each row's deviance, score and working weight, before `weights`."""
        with np.errstate(all="ignore"):
            return self.family.row_terms(self.link, self.response, eta)


class Sweep(NamedTuple):
    """Sums over all rows at one value of the coefficients, at unit dispersion."""

    deviance: float
    """Infinite when some mean is outside its range."""
    pearson: float
    gradient: FloatArray
    """Of the log-likelihood."""
    information: FloatArray
    least_weight: float
    """The smallest working weight, before `weights`."""


def plain_sweep(data: Observations, coefficients: FloatArray, observed: bool = False) -> Sweep:
    """One pass in NumPy, a block of rows at a time, so that nothing as long as the data is made."""
    if data.matrix.is_small:
        return _checked(_block_sweep(data, coefficients, observed))

    def over(span: slice) -> Sweep:
        blocks = data.matrix.blocks(span, len(data.matrix.parts) // 4)
        sums = _block_sweep(data.take(next(blocks)), coefficients, observed)
        for rows in blocks:
            sums = _added(sums, _block_sweep(data.take(rows), coefficients, observed))
        return sums

    return add_sweeps(data.matrix.map_spans(over))


def add_sweeps(sweeps: list[Sweep]) -> Sweep:
    sums = sweeps[0]
    for other in sweeps[1:]:
        sums = _added(sums, other)
    return _checked(sums)


def _block_sweep(data: Observations, coefficients: FloatArray, observed: bool) -> Sweep:
    eta = data.linear_predictor(coefficients)
    terms = data.family.row_terms(data.link, data.response, eta)
    information = terms.information
    if observed:
        information = data.family.observed_information(data.link, data.response, eta, terms)
    return Sweep(
        float(data.weighted(terms.deviance).sum()),
        float(data.weighted(terms.pearson).sum()),
        data.matrix.transpose_matvec(data.weighted(terms.score)),
        data.matrix.sandwich(data.weighted(information)),
        float(terms.information.min()),
    )


def _added(one: Sweep, other: Sweep) -> Sweep:
    return Sweep(
        one.deviance + other.deviance,
        one.pearson + other.pearson,
        one.gradient + other.gradient,
        one.information + other.information,
        min(one.least_weight, other.least_weight),
    )


def _checked(sums: Sweep) -> Sweep:
    valid = math.isfinite(sums.deviance) and math.isfinite(sums.gradient.sum())
    return sums if valid else sums._replace(deviance=math.inf)


sweep = plain_sweep
