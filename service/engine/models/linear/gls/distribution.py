"""The fitted distribution of correlated normal errors."""

import math
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.families.families import GAUSSIAN
from service.engine.families.links import get_link
from service.engine.models.linear.distribution import NormalDistribution
from service.engine.models.linear.gls.errors import Autoregressive, Known
from service.engine.models.linear.gls.problem import GlsModel, GlsProblem
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model


def fitted_errors(problem: GlsProblem, model: Model) -> Known | Autoregressive:
    assert isinstance(model, GlsModel)
    return problem.errors_at(model.angle)


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrelatedRows(FamilyRows):
    """Pearson residuals are marginal. Quantile residuals are those of each row given the earlier
    ones, which makes them independent (Rosenblatt 1952)."""

    innovations: FloatArray
    """The whitened residuals, in the order of the rows."""

    def quantile(self, random: np.random.Generator) -> FloatArray:
        return self.innovations / (math.nan if self.exact else math.sqrt(self.scale))

    @property
    def normal_errors(self) -> FloatArray | None:
        return None if self.exact else self.innovations


@Distribution.provider(GlsProblem)
class GlsDistribution(NormalDistribution):
    problem: GlsProblem

    def rows(self, model: Model) -> CorrelatedRows:
        data, errors = self.problem.data, fitted_errors(self.problem, model)
        gaps = data.target - data.matrix.matvec(model.known_coefficients)
        innovations, weights = (
            errors.whiten((gaps * np.sqrt(data.precision))[None])[0],
            data.precision,
        )
        if isinstance(errors, Autoregressive):
            innovations = innovations[np.argsort(errors.series.order)]
        elif errors.lower is not None:
            weights = weights / np.einsum("ij,ij->i", errors.lower, errors.lower)
        observed = self.observed
        return CorrelatedRows(
            GAUSSIAN,
            get_link("identity"),
            observed,
            observed - gaps,
            weights,
            model.statistics["sigma"] ** 2,
            model.exact_fit,
            innovations=innovations,
        )
