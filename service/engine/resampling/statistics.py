"""What a bootstrap computes from each refit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError
from service.engine.base.streams import Purpose, stream
from service.engine.diagnostics.scores import model_scores
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.inference.effects import EffectFunction, EffectQuery, effect_function
from service.engine.numerics.roc import Roc, build_roc
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.model import Model, PredictOptions, Problem
from service.engine.protocol.responses import FamilyResponse, NewRows
from service.engine.resampling.schemes import Draw

SLOPE_STEP = 1e-3
"""In standard errors."""
SAME_ERROR = 0.05
"""Standard errors within this share of each other give much the same interval."""


class Statistic(ABC):
    """A vector. A batched refit has only its coefficients, and what `reads_deviance` asks for."""

    terms: tuple[str, ...]
    reads_deviance: ClassVar[bool] = False

    @property
    def of_coefficients(self) -> bool:
        """Whether it depends on the rows that were drawn only through the coefficients."""
        return True

    def bounds(self, problem: Problem, model: Model) -> tuple[float, float]:
        """The range of its values, which limits do not leave."""
        return -math.inf, math.inf

    @abstractmethod
    def values(self, draw: Draw, model: Model) -> FloatArray: ...

    def std_errors(self, draw: Draw, model: Model) -> FloatArray:
        """By the delta method."""
        return np.asarray(np.hypot.reduce(self.slopes(draw, model), axis=1, initial=0.0))

    def slopes(self, draw: Draw, model: Model) -> FloatArray:
        """Derivatives along the columns of the model's `covariance_root`, a row for each term."""
        assert model.covariance_root is not None

        def at(shift: FloatArray) -> FloatArray:
            return self.values(draw, replace(model, coefficients=model.coefficients + shift))

        slopes = np.empty((len(self.terms), model.covariance_root.shape[1]))
        for index, step in enumerate(model.covariance_root.T * SLOPE_STEP):
            slopes[:, index] = (at(step) - at(-step)) / (2 * SLOPE_STEP)
        return slopes


@dataclass(frozen=True, eq=False)
class Coefficients(Statistic):
    terms: tuple[str, ...]

    def values(self, draw: Draw, model: Model) -> FloatArray:
        if model.names != self.terms:
            raise _other_terms()
        return model.coefficients

    def slopes(self, draw: Draw, model: Model) -> FloatArray:
        assert model.covariance_root is not None
        return model.covariance_root


@dataclass(frozen=True, eq=False)
class Predictions(Statistic):
    """The means of some rows; for a model with `outputs`, each row's values in turn."""

    terms: tuple[str, ...]
    table: Table
    """The rows that can be predicted."""
    places: IntArray
    """Where their values stand among `terms`."""
    shared: Model | None
    """The fit, if refits predict as it does but for their coefficients."""

    @classmethod
    def of(cls, problem: Problem, model: Model, table: Table) -> "Predictions":
        rows = map(str, table.row_numbers.tolist())
        suffixes = [f":{output}" for output in model.outputs] or [""]
        terms = tuple(row + suffix for row in rows for suffix in suffixes)
        incomplete = model.incomplete(table)
        kept = np.arange(table.n_rows) if incomplete is None else np.flatnonzero(~incomplete)
        if len(kept) and (estimable := model.estimable(table.take(kept))) is not None:
            kept = kept[estimable]
        if not len(kept):
            detail = "No row of 'new_data' is complete and can be predicted by this model."
            raise InputError("no_rows", detail, "new_data")
        table = table.take(kept)
        places = (kept[:, None] * len(suffixes) + np.arange(len(suffixes))).ravel()
        return cls(terms, table, places, None if problem.find(FamilyResponse) is None else model)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_means"}

    @cached_property
    def _means(self) -> Callable[[FloatArray], FloatArray]:
        assert self.shared is not None
        return self.shared.mean_function(self.table)

    @property
    def of_coefficients(self) -> bool:
        return self.shared is not None

    def bounds(self, problem: Problem, model: Model) -> tuple[float, float]:
        if model.classifier:
            return 0.0, 1.0
        if (family := problem.find(FamilyResponse)) is not None:
            # The link's and not the family's, since an identity link can predict beyond that.
            return family.observations(model).link.means
        distribution = problem.find(Distribution)
        counts = distribution is not None and distribution.discrete
        return 0.0 if counts else -math.inf, math.inf

    def values(self, draw: Draw, model: Model) -> FloatArray:
        if self.shared is None:
            return self.placed(model.expected(self.table))
        return self.placed(self._means(model.known_coefficients))

    def std_errors(self, draw: Draw, model: Model) -> FloatArray:
        return self.placed(model.predict(self.table, PredictOptions()).std_error)

    def vary_by_coefficients(self, draw: Draw, model: Model) -> bool:
        """Whether moving the coefficients alone accounts for the standard errors."""
        moved, whole = super().std_errors(draw, model), self.std_errors(draw, model)
        return bool(np.allclose(moved[self.places], whole[self.places], SAME_ERROR, 0))

    def placed(self, values: FloatArray) -> FloatArray:
        placed = np.full(len(self.terms), np.nan)
        if values.size == len(self.places):
            placed[self.places] = values.ravel()
        return placed


class NewObservations(Statistic):
    """A response for each of some rows, drawn from each refit.

    The replicates then hold both the estimate's variation and the response's own, and their
    percentiles are prediction limits (Harris 1989). The estimate is the fit's mean.
    """

    reads_deviance = True

    def __init__(self, means: Predictions, source: NewRows, seed: int) -> None:
        self.means, self.source, self.seed, self.terms = means, source, seed, means.terms

    def values(self, draw: Draw, model: Model) -> FloatArray:
        if draw.replicate is None:
            return self.means.values(draw, model)
        random = stream(self.seed, Purpose.NEW_ROWS, draw.replicate)
        return self.means.placed(self.source.draw(model, self.means.table, random))


@dataclass(frozen=True, eq=False)
class Auc(Statistic):
    """The area under the ROC curve of a fit on its own data, with DeLong's standard error."""

    terms: tuple[str, ...] = ("auc",)

    @property
    def of_coefficients(self) -> bool:
        return False

    def bounds(self, problem: Problem, model: Model) -> tuple[float, float]:
        return 0.0, 1.0

    def values(self, draw: Draw, model: Model) -> FloatArray:
        return np.array([self._curve(draw, model).auc])

    def std_errors(self, draw: Draw, model: Model) -> FloatArray:
        return np.array([self._curve(draw, model).auc_std_error])

    def _curve(self, draw: Draw, model: Model) -> Roc:
        family, sample = draw.problem.find(FamilyResponse), draw.problem.sample
        if family is None:
            scores = model_scores(model, sample.table, sample.counted(draw.counts))
            return build_roc(scores.ranks, scores.outcome, scores.weights)
        data = family.observations(model, draw.counts)
        ranks = data.linear_predictor(model.known_coefficients)
        if np.isnan(data.link.limits[0]):  # such a link is not increasing over the whole line
            ranks = np.nan_to_num(data.link.inverse(ranks))
        return build_roc(ranks, data.response, data.weights)


class Effects(Statistic):
    """Marginal effects are averaged over a replicate's own rows."""

    def __init__(self, draw: Draw, model: Model, query: EffectQuery) -> None:
        self.problem, self.model, self.query = draw.problem, model, query
        self._last: tuple[Sample, EffectFunction] | None = None
        function = self._function(draw)
        self.terms, self.notices = function.labels, function.notices

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_last": None}

    @property
    def of_coefficients(self) -> bool:
        return self.query.kind != "marginal"

    def bounds(self, problem: Problem, model: Model) -> tuple[float, float]:
        return 0.0 if self.query.kind == "ratio" else -math.inf, math.inf

    def values(self, draw: Draw, model: Model) -> FloatArray:
        return self._matching(draw, model).values(model, draw.counts)

    def std_errors(self, draw: Draw, model: Model) -> FloatArray:
        return self._matching(draw, model).std_errors(model, draw.counts)

    def _matching(self, draw: Draw, model: Model) -> EffectFunction:
        function = self._function(draw)
        if model.names != self.model.names or function.labels != self.terms:
            raise _other_terms()
        return function

    def _function(self, draw: Draw) -> EffectFunction:
        """It is slow to make, and serves for all replicates that share their rows."""
        last, problem = self._last, self.problem if self.of_coefficients else draw.problem
        if last is None or last[0] is not problem.sample:
            self._last = last = problem.sample, effect_function(problem, self.model, self.query)
        return last[1]


def _other_terms() -> InputError:
    return InputError("unsupported", "The refit has other terms than the fit.", "statistic")
