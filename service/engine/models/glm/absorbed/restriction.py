"""Refits that keep the absorbed factors and drop or hold slopes, and nested comparisons."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.errors import InputError
from service.engine.irls.absorbed import AbsorbedSolution, solve_absorbed
from service.engine.irls.observations import Observations
from service.engine.models.glm.absorbed.problem import AbsorbedProblem, absorbed
from service.engine.models.glm.restriction import FamilyRestriction
from service.engine.models.glm.submodels import score_statistic
from service.engine.numerics.absorption.factors import Factors
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Model
from service.engine.protocol.profile import Profile
from service.engine.protocol.restriction import (
    Choice,
    Form,
    Nesting,
    Predictor,
    Restriction,
    Subfit,
    Submodels,
    TestName,
)


def _refit(
    problem: AbsorbedProblem, data: Observations, start: FloatArray | None = None
) -> AbsorbedSolution | None:
    try:
        found = solve_absorbed(data, problem.factors, start, problem.glm.control)
    except InputError as error:
        if error.code != "no_valid_fit":
            raise
        return None
    return found if found.converged else None


def _score(problem: AbsorbedProblem, data: Observations, eta: FloatArray, larger: Matrix) -> float:
    """The smaller fit has the same factors, whose own scores are therefore 0."""
    if not larger.n_columns:
        return 0.0
    weights = data.weighted(data.row_terms(eta).information)
    return score_statistic(data, eta, problem.projection(weights).within(larger)[0])


class AbsorbedSubmodels(Submodels):
    def __init__(self, problem: AbsorbedProblem, model: Model) -> None:
        self.problem, self.model = problem, absorbed(model)
        self.data = problem.glm.observations(self.model)
        self.effects: dict[bytes, FloatArray] = {}
        """Of each refit, by what it dropped."""
        if self.data.is_linear and self.model.dispersion > 0 and model.covariance_root is not None:
            self.exact_root = model.covariance_root / math.sqrt(self.model.dispersion)

    def without(self, dropped: IntArray) -> Subfit:
        width = len(self.model.names)
        columns = np.setdiff1d(np.arange(width), dropped)
        found = _refit(self.problem, self.data.select(columns))
        if found is None:
            return Subfit(math.nan, len(columns))
        coefficients = np.full(width, np.nan)
        coefficients[columns], self.effects[dropped.tobytes()] = found.coefficients, found.effects
        regular = not found.infinite and not found.boundary
        return Subfit(found.deviance, found.rank, coefficients, regular, dropped=dropped)

    def score(self, smaller: Subfit, larger: Subfit) -> float:
        if smaller.coefficients is None or larger.coefficients is None or smaller.dropped is None:
            return math.nan
        held = self.problem.holding(self.effects[smaller.dropped.tobytes()]).observations()
        eta = held.linear_predictor(np.nan_to_num(smaller.coefficients))
        matrix = self.data.matrix.select(np.flatnonzero(~np.isnan(larger.coefficients)))
        return _score(self.problem, self.data, eta, matrix)


class AbsorbedProfile(Profile):
    def __init__(self, problem: AbsorbedProblem, model: Model) -> None:
        super().__init__(model)
        self.problem, self.fit = problem, absorbed(model)
        self.data, self.dispersion = problem.glm.observations(self.fit), self.fit.dispersion

    def cutoff(self, level: float) -> float:
        """t² for least squares, and otherwise z²."""
        return critical_value(level, self.model.wald_df if self.data.is_linear else math.inf) ** 2

    def limits(self, level: float) -> FloatArray:
        """Under separation there is no estimate to step out from."""
        unknown = np.full((len(self.model.names), 2), np.nan)
        return unknown if self.model.separated else super().limits(level)

    def quick_limits(self, rise: float) -> FloatArray:
        if not (self.data.is_linear or self.model.exact_fit):
            return super().quick_limits(rise)
        margins = self.model.std_errors * (math.sqrt(rise / self.dispersion) if rise else 0.0)
        return np.asarray(self.model.coefficients[:, None] + margins[:, None] * [-1, 1])[self.kept]

    def rise(self, coefficient: int, value: float) -> float:
        data, fit, others = self.data, self.fit, self.kept[self.kept != coefficient]
        offset = value * data.matrix.column(coefficient)
        held = replace(
            data.select(others), offset=offset + (0 if data.offset is None else data.offset)
        )
        along = np.nan_to_num(
            fit.covariance[coefficient] / fit.covariance[coefficient, coefficient]
        )
        slopes = fit.known_coefficients + along * (value - fit.coefficients[coefficient])
        found = _refit(
            self.problem, held, np.append(slopes[others], fit.heights - fit.centres @ slopes)
        )
        return math.nan if found is None else found.deviance - fit.deviance


@Restriction.provider(AbsorbedProblem)
class AbsorbedRestriction(FamilyRestriction):
    chi_square_wald = True

    def __init__(self, problem: AbsorbedProblem) -> None:
        super().__init__(problem.glm)
        self.own = problem

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.design.names

    @property
    def profiles_by_default(self) -> bool:
        return True

    @property
    def fits_per_submodel(self) -> float:
        return 0.0 if self.problem.observations().is_linear else 1.0

    @property
    def fits_per_profile(self) -> float:
        return 12 * self.fits_per_submodel

    @property
    def tests(self) -> Choice:
        estimated = self.problem.spec.distribution().estimates_dispersion
        return Choice(("f", "lr", "score", "wald") if estimated else ("lr", "f", "score", "wald"))

    @property
    def form(self) -> Form:
        predictor = Predictor(self.own.predictors[0], self._within_offset(self.problem.offset))
        return super().form._replace(predictors=(predictor,), options=(self.own.factors,))

    def _within(self, matrix: Matrix) -> Matrix:
        return self.own.projection(self.problem.observations().weights).within(matrix)[0]

    def _within_offset(self, offset: FloatArray | None) -> FloatArray | None:
        return None if offset is None else self._within(Matrix(len(offset), [offset])).column(0)

    def holds(self, smaller: Form) -> Nesting | None:
        """The smaller model may absorb fewer or coarser factors, or be a plain GLM."""
        ours, theirs = self.own.factors, next(iter(smaller.options), None)
        if smaller.options and not (isinstance(theirs, Factors) and _spans(ours, theirs)):
            return None
        nesting = super().holds(smaller._replace(options=(ours,)))
        if nesting is None or len(smaller.predictors) != 1:
            return None
        (inner,), tests = smaller.predictors, nesting.tests
        if np.array_equal(ours.codes, theirs.codes if isinstance(theirs, Factors) else ()):
            return nesting
        if not (isinstance(theirs, Factors) and _spans(theirs, ours)):
            allowed = tuple(name for name in tests.allowed if name in ("f", "lr"))
            tests = Choice(
                allowed, "the models differ in absorbed effects, which have no covariance"
            )
        inner = Predictor(self._within(inner.matrix), self._within_offset(inner.offset))
        return nesting._replace(predictors=(inner,), tests=tests)

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        if test != "score":
            return super().change(model, smaller, nesting, test)
        eta = absorbed(smaller).linear_predictor(self.problem.sample.table)
        columns = self.problem.matrix.select(np.flatnonzero(~np.isnan(model.coefficients)))
        return _score(self.own, self.problem.observations(), eta, columns)

    def submodels(self, model: Model) -> Submodels:
        return AbsorbedSubmodels(self.own, model)

    def profile(self, model: Model) -> Profile:
        return AbsorbedProfile(self.own, model)


def _spans(outer: Factors, inner: Factors) -> bool:
    """Whether each inner factor merges the levels of some outer one."""
    return all(any(outer.within(at, codes) for at in outer.every) for codes in inner.codes)
