"""A GLM family's likelihood as an `Objective`, for a part of a model or under a penalty."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.limits import Limits
from service.engine.families.families import BINOMIAL
from service.engine.families.links import Link
from service.engine.irls.observations import Observations
from service.engine.models.likelihood.basis import Basis, find_basis
from service.engine.models.likelihood.held import Factor
from service.engine.models.likelihood.objective import Jet, RowObjective, Runaway
from service.engine.models.likelihood.problem import Rows
from service.engine.numerics.newton import Derivatives, Peak, inverse_root


class FamilyObjective(RowObjective):
    """−(deviance + Σ ridge β²) / 2φ, for rows whose weights are positive."""

    def __init__(
        self,
        data: Observations,
        basis: Basis,
        dispersion: float = 1.0,
        ridge: FloatArray | None = None,
    ) -> None:
        weights = np.ones(len(data.response)) if data.weights is None else data.weights
        super().__init__([basis], [data.offset], weights)
        self.data, self.dispersion = data, dispersion
        shrinking = np.zeros(basis.width) if ridge is None else ridge / dispersion
        self.penalty = (self.transform.T * shrinking) @ self.transform

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.data = self.data.take(rows)
        return piece

    def jet(self, predictors: Sequence[FloatArray]) -> Jet:
        data, (eta,) = self.data, predictors
        terms = data.row_terms(eta)
        information = data.family.observed_information(data.link, data.response, eta, terms)
        scale = self.dispersion
        return Jet(
            -terms.deviance / (2 * scale),
            terms.score[None] / scale,
            -information[None, None] / scale,
        )

    def evaluate(self, parameters: FloatArray) -> Derivatives:
        value, gradient, information = super().evaluate(parameters)
        pull = self.penalty @ parameters
        return Derivatives(
            value - float(parameters @ pull) / 2, gradient - pull, information + self.penalty
        )

    def starts(self) -> Iterator[FloatArray]:
        yield np.zeros(self.bases[0].rank)

    def diagnose(self, peak: Peak) -> Runaway:
        """The model's own fit, by IRLS, has said which estimates are infinite."""
        return Runaway()

    def expected_information(self, parameters: FloatArray) -> FloatArray:
        """Of the rows, without the penalty."""
        each = self.data.row_terms(self.linear_predictors(parameters)[0]).information
        return self.bases[0].matrix.gram(each * self.weights / self.dispersion)

    def covariance_root(self, peak: Peak) -> FloatArray:
        return inverse_root(self.expected_information(peak.parameters) + self.penalty)[0]


def binary_factor(
    rows: Rows, part: int, events: FloatArray, link: Link, positions: IntArray, limits: Limits
) -> Factor:
    """The binomial GLM of `events` on one of the rows' predictors."""
    matrix, weights = rows.matrices[part], rows.weights
    data = Observations(matrix, events, BINOMIAL, link, weights, rows.offsets[part])
    return Factor(FamilyObjective(data, find_basis(matrix, weights, limits)), positions)
