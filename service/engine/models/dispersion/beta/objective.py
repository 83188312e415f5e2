"""The likelihood of a beta regression, as the maximiser needs it."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.families.families import BINOMIAL
from service.engine.families.links import Link
from service.engine.irls.observations import Observations
from service.engine.irls.solver import solve
from service.engine.models.dispersion.beta.density import Shares
from service.engine.models.likelihood.objective import Jet, RowObjective, Runaway
from service.engine.models.likelihood.problem import Rows
from service.engine.numerics.newton import Derivatives, Peak, inverse_root
from service.engine.numerics.solution import Control

EXACT_PEARSON = 1e-24
"""Of the responses' distance from 0 or 1. Residuals this small are rounding error."""
RUNAWAY = 18.0
"""A log precision this far above the least belongs to rows that the mean fits exactly."""
LEAST_START = 0.1
"""The moment estimate of φ can be negative."""


class BetaObjective(RowObjective):
    """The linear predictors are those of the mean and of log φ."""

    def __init__(self, rows: Rows, link: Link, limits: Limits) -> None:
        super().__init__(rows.bases(limits), rows.offsets, rows.weights)
        self.response, self.link, self.limits = rows.response, link, limits
        self.shares = Shares(rows.response)

    def piece(self, rows: slice) -> Self:
        piece = super().piece(rows)
        piece.shares = Shares(self.response[rows])
        return piece

    def jet(self, predictors: Sequence[FloatArray]) -> Jet:
        return self.shares.jet(self.link, *predictors)

    def starts(self) -> Iterator[FloatArray]:
        """The quasi-binomial fit, with the φ at which its dispersion is 1/(1 + φ)."""
        (mean, precision), response, weights = self.bases, self.response, self.weights
        data = Observations(mean.matrix, response, BINOMIAL, self.link, weights, self.offsets[0])
        slopes = solve(data, None, Control(diagnose=False, limits=self.limits)).known_coefficients
        pearson = float(data.row_terms(data.linear_predictor(slopes)).pearson @ weights)
        if pearson <= EXACT_PEARSON * (np.minimum(response, 1 - response) @ weights):
            detail = "The mean model fits every row exactly, which leaves no precision to estimate."
            raise InputError("perfect_fit", detail, "model.formula")
        level = math.log(max(self.total_weight / pearson - 1, LEAST_START))
        target = level - (0.0 if self.offsets[1] is None else self.offsets[1])
        pull = precision.matrix.transpose_matvec(target * weights / self.total_weight)
        yield np.append(slopes, np.linalg.solve(precision.mean_products, pull))

    def _log_precisions(self, parameters: FloatArray) -> FloatArray:
        return self.bases[1].matrix.matvec(parameters[self.blocks[1]])

    def unbounded(self, parameters: FloatArray) -> bool:
        logs = self._log_precisions(parameters)
        return bool(logs.max() > np.median(logs) + 2 * RUNAWAY)

    def diagnose(self, peak: Peak) -> Runaway:
        """Rows that the mean fits exactly gain without end from an infinite precision."""
        logs = self._log_precisions(peak.parameters)
        exact = logs > logs.min() + RUNAWAY
        if not exact.any():
            return Runaway()
        every = tuple(range(self.blocks[1].start, self.blocks[1].stop))
        return Runaway(on_boundary=self.escaping(1, 1.0 * exact) or every)

    def covariance_root(self, peak: Peak) -> FloatArray:
        """From the expected information, as in betareg."""

        def sums(piece: BetaObjective) -> Derivatives:
            terms = piece.shares.terms(self.link, *piece.linear_predictors(peak.parameters))
            return piece.summed(Jet(terms.value, terms.scores, -terms.information))

        expected = self.added_up(sums)
        return inverse_root(expected.information)[0] if expected.finite else peak.root
