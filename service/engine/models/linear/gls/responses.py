"""The errors of a `gls` model, which are exchangeable once they are whitened."""

from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.models.linear.gls.errors import Autoregressive, Known
from service.engine.models.linear.gls.problem import GlsModel, GlsProblem
from service.engine.models.linear.responses import LinearResponses, centred_errors
from service.engine.protocol.model import Model
from service.engine.protocol.responses import ErrorForm, Errors


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrelatedForm(ErrorForm):
    structure: Known | Autoregressive

    def responses(self, errors: FloatArray) -> FloatArray:
        return super().responses(np.array([self.structure.colour(row) for row in errors]))


@Errors.provider(GlsProblem)
@dataclass(frozen=True, eq=False)
class Innovations(Errors):
    """Model-based resampling of a series (Davison and Hinkley 1997, §8.2.2)."""

    problem: GlsProblem

    def form(self, model: Model) -> ErrorForm:
        assert isinstance(model, GlsModel)
        problem, structure = self.problem, self.problem.errors_at(model.angle)
        means, spreads = model.expected(problem.sample.table), 1 / np.sqrt(problem.data.precision)
        white = structure.whiten(((LinearResponses(problem).values - means) / spreads)[None])[0]
        return CorrelatedForm(means, spreads, centred_errors(white, model), structure=structure)
