"""A GLM with absorbed factors, bound to its rows."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.design.combinations import Groups
from service.engine.families.draws import draw_response
from service.engine.irls.absorbed import AbsorbedSolution, solve_absorbed
from service.engine.irls.observations import Observations
from service.engine.models.glm.absorbed.model import AbsorbedModel
from service.engine.models.glm.absorbed.report import LeftOut, described, normalised
from service.engine.models.glm.advice import fits_exactly
from service.engine.models.glm.around import GroupedGlm
from service.engine.models.glm.estimators import Estimate, estimate
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.absorption.projection import EXPLAINED, Projection
from service.engine.numerics.absorption.reduced import Reduced, absorbed_rank
from service.engine.numerics.aliasing import ESTIMABLE
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.solution import Control, Solution
from service.engine.protocol.model import Model

MOST_VARIANCE_CELLS = 2**18
"""The effects' covariance is kept with a model while its root has no more: 2 MB."""
ALIASING_SLACK = 30 * EXPLAINED
"""How far from the fitted rows' span a row may be, as a share of its terms, and be predicted."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Whole(Solution):
    """For searches that know nothing of the factors: their effects are coefficients too."""

    parts: AbsorbedSolution


class _Fitted(NamedTuple):
    """What a first fit has made that its warnings and its sandwich need again."""

    model: AbsorbedModel
    holding: GlmProblem
    solution: AbsorbedSolution


@dataclass(frozen=True, eq=False)
class AbsorbedProblem(GroupedGlm):
    """`glm` has the rows and the slopes' columns, and no intercept."""

    groups: tuple[Groups, ...]
    factors: Factors
    left_out: LeftOut
    lists_effects: bool
    _last: list[_Fitted] = field(default_factory=list, init=False, repr=False)
    """At most one. Threads that race for it only repeat work."""

    @cached_property
    def rank(self) -> int:
        """Of the factors."""
        return absorbed_rank(self.factors, self.glm.limits)

    def projection(self, weights: FloatArray | None) -> Projection:
        return Projection(self.factors, weights, self.glm.limits)

    @cached_property
    def predictors(self) -> tuple[Matrix, ...]:
        """The columns without the factors."""
        data = self.glm.observations()
        for last in self._last:
            if data.is_linear and last.solution.within.n_columns == data.matrix.n_columns:
                return (last.solution.within,)
        return (self.projection(data.weights).within(data.matrix)[0],)

    def holding(self, effects: FloatArray) -> GlmProblem:
        """The GLM that has these effects in its offset."""
        shift, offset = self.factors.matrix.matvec(effects), self.glm.offset
        return replace(self.glm, offset=shift if offset is None else shift + offset)

    def at(self, model: Model) -> GlmProblem:
        """`holding` this model's effects."""
        fit = absorbed(model)
        for last in self._last:
            if last.model.heights is fit.heights and last.model.coefficients is fit.coefficients:
                return last.holding
        return self.holding(fit.effects)

    def within(self, model: Model) -> Matrix:
        """The columns that are not aliased, less their centres in a fit of this problem."""
        if (solution := self._solution_of(model)) is not None:
            return solution.within
        kept, centres = np.flatnonzero(~np.isnan(model.coefficients)), absorbed(model).centres
        self.glm.limits.require_memory(8.0 * len(kept) * self.sample.n_rows, "These scores")
        parts = [
            self.glm.matrix.column(at) - self.factors.matrix.matvec(centres[:, at])
            for at in kept.tolist()
        ]
        return Matrix(self.sample.n_rows, parts)

    def linear_root(self, model: Model) -> FloatArray | None:
        """A root of the inverse of `within`'s cross-products, if least squares has made one."""
        solution = self._solution_of(model)
        if solution is None or not self.glm.observations().is_linear:
            return None
        return solution.root[solution.kept]

    def _solution_of(self, model: Model) -> AbsorbedSolution | None:
        """If it is the one that is kept."""
        centres = absorbed(model).centres
        return next((one.solution for one in self._last if one.model.centres is centres), None)

    def take(self, rows: IntArray) -> "AbsorbedProblem":
        """The rows at these positions. All levels keep their numbers."""
        return replace(self, glm=self.glm.take(rows), factors=self.factors.take(rows))

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> AbsorbedModel:
        """A refit (one with a `start`) has no null deviance or details, and gives no advice."""
        if counts is not None:
            counted = replace(self.glm, sample=replace(self.sample, frequency=counts))
            problem = replace(self, glm=counted)
            rows = np.flatnonzero(counts)
            return (problem if counts.all() else problem.take(rows)).fit(None, start)
        with np.errstate(all="ignore"):
            found, solution = self.estimate(start)
            glm = self.holding(solution.effects)
            model = self._model(glm, found, solution)
            if start is not None:
                return model
            self._last[:] = [_Fitted(model, glm, solution)]
            size = glm.observations(model).response_size
            model = replace(model, exact_fit=fits_exactly(model, size))
            return described(
                model, self.glm, self.factors, solution, self.left_out, self.lists_effects
            )

    def estimate(self, start: Model | None) -> tuple[Estimate, AbsorbedSolution]:
        glm = self.glm

        def solver(data: Observations, hint: FloatArray | None, control: Control) -> Solution:
            own = solve_absorbed(replace(data, matrix=glm.matrix), self.factors, hint, control)
            shared = {one.name: getattr(own, one.name) for one in fields(Solution)}
            return replace(_Whole(**shared, parts=own), coefficients=own.whole)

        hint = None
        if isinstance(start, AbsorbedModel) and start.trustworthy:
            hint = np.append(start.known_coefficients, start.effects)
        whole = replace(glm, matrix=glm.matrix.beside(self.factors.matrix))
        found = estimate(whole, None, hint, solver)
        last = found.solution
        assert isinstance(last, _Whole)
        own = replace(last.parts, trace=last.trace, converged=last.converged, n_absorbed=self.rank)
        return found._replace(solution=own), own

    def _model(self, glm: GlmProblem, found: Estimate, solution: AbsorbedSolution) -> AbsorbedModel:
        frequency, factors, centres = self.sample.frequency, self.factors, solution.centres
        likelihood = glm.log_likelihood(found.family(glm.spec), solution, frequency)
        plain = glm.model_of(found, self.sample.n_obs, likelihood, frequency)
        heights = normalised(solution.effects, factors) + centres @ plain.known_coefficients
        first, absent = factors.spans[0], factors.counts == 0
        if absent[first].any():  # rows that a refit does not count still need a finite η
            for values in (centres[first], heights[first]):
                values[absent[first]] = values[~absent[first]].mean(axis=0)
        variances = None
        if factors.n_levels * sum(factors.sizes[1:]) <= MOST_VARIANCE_CELLS:
            variances = Reduced(factors, solution.weights, glm.limits).variances()
        columns = (name for one in self.groups for name in one.columns)
        null_space, negligible = plain.null_space, solution.negligible
        if null_space.size:  # scaled so that `estimable_rows` allows for the projection's error
            slack = np.where(negligible > 0, negligible, ALIASING_SLACK)
            null_space = null_space * (math.sqrt(ESTIMABLE) / slack[:, None])
        shared = {one.name: getattr(plain, one.name) for one in fields(plain)}
        shared |= {
            "inputs": tuple(dict.fromkeys((*plain.inputs, *columns))),
            "null_space": null_space,
        }
        return AbsorbedModel(
            **shared,
            groups=self.groups,
            centres=centres,
            heights=heights,
            gauges=np.where(absent, math.nan, self._gauges()),
            negligible=negligible,
            variances=variances,
        )

    def _gauges(self) -> FloatArray:
        """Effects that cancel in every fitted row, and in no row that those leave undetermined."""
        factors = self.factors
        if len(factors.sizes) == 1:
            return np.zeros(factors.n_levels)
        if len(factors.sizes) == 2:
            return np.append(factors.links[0][0], -1.0 * factors.links[0][1])
        effects = np.random.default_rng(0).normal(size=factors.n_levels)
        sums = factors.totals(factors.matrix.matvec(effects))
        return effects - self.projection(None).solve(sums)

    def simulate(self, model: Model, random: np.random.Generator) -> "AbsorbedProblem":
        problem, fit = self.repeated, absorbed(model)
        means = fit.link.inverse(problem.at(fit).linear_predictor(fit))
        response = draw_response(fit.family, means, problem.glm.weights, fit.dispersion, random)
        return replace(problem, glm=replace(problem.glm, response=response))

    @cached_property
    def repeated(self) -> "AbsorbedProblem":
        """The same problem with each row written out as often as its frequency weight says."""
        if (frequency := self.sample.frequency) is None:
            return self
        glm, rows = self.glm.repeated, np.arange(len(frequency)).repeat(frequency.astype(np.int64))
        return replace(self, glm=glm, factors=self.factors.take(rows))

    def seconds(self) -> float:
        passes = len(self.groups) * (self.glm.matrix.n_columns + 2)
        steps = 1 if self.glm.observations().is_linear else 5
        steps *= 6 if self.spec.estimates_shape else 1
        return self.glm.seconds() + steps * (1e-3 + 1e-8 * passes * self.sample.n_rows)


def absorbed(model: Model) -> AbsorbedModel:
    assert isinstance(model, AbsorbedModel)
    return model
