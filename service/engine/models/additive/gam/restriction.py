"""A GAM's tests and profiles. Refits keep the smoothing parameters, and θ, at their estimates.

A fall in deviance is referred to the gain in tr(2F − F²), where F shrinks the coefficients. That
is its expectation under the smaller model (Hastie and Tibshirani 1990; Wood 2017, §6.12).
"""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.irls.observations import Observations
from service.engine.models.additive.gam.estimation import conditioned
from service.engine.models.additive.gam.model import GamModel
from service.engine.models.additive.gam.penalised_fit import PenalisedFit, starting_point
from service.engine.models.additive.gam.problem import GamProblem
from service.engine.models.glm.restriction import FamilyRestriction
from service.engine.models.glm.submodels import solve_any
from service.engine.models.likelihood.basis import Basis
from service.engine.models.likelihood.family_objective import FamilyObjective
from service.engine.models.likelihood.held import Factor, HeldProfile
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.least_squares import least_squares
from service.engine.numerics.linalg import extended_product, weighted_root
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.newton import inverse_root
from service.engine.numerics.solution import Control
from service.engine.protocol.model import Model
from service.engine.protocol.profile import Profile
from service.engine.protocol.restriction import (
    Choice,
    Form,
    Nesting,
    Restriction,
    Scale,
    Subfit,
    Submodels,
    TestName,
)
from service.engine.protocol.terms import ModelTerm


@Restriction.provider(GamProblem)
class GamRestriction(FamilyRestriction):
    penalised = True

    def __init__(self, problem: GamProblem) -> None:
        super().__init__(problem.glm)
        self.gam = problem

    @property
    def names(self) -> tuple[str, ...]:
        return self.gam.names

    @property
    def tests(self) -> Choice:
        """Wald's is the default, since its test of a smooth keeps its size best."""
        return Choice(("wald", "lr", "f", "score"))

    @property
    def fits_per_submodel(self) -> float:
        return 0.2

    @property
    def fits_per_profile(self) -> float:
        return 0.2

    def holds(self, smaller: Form) -> Nesting | None:
        """Between two models the default is that of a GLM."""
        nesting = super().holds(smaller)
        if nesting is None or not self.by_deviance:
            return nesting
        scaled = self.problem.spec.distribution().estimates_dispersion
        allowed: tuple[TestName, ...] = ("f", "lr") if scaled else ("lr", "f")
        return nesting._replace(tests=Choice((*allowed, "score", "wald")))

    def submodels(self, model: Model) -> "GamSubmodels":
        assert isinstance(model, GamModel)
        return GamSubmodels(self.problem.observations(model), model, self.problem.control)

    def profile(self, model: Model) -> Profile:
        """Of the penalised likelihood, whose curvature gives the model's Bayesian covariance."""
        objective = self.submodels(model).objective(np.flatnonzero(~np.isnan(model.coefficients)))
        return GamProfile(model, objective)

    def size(self, model: Model) -> float:
        assert isinstance(model, GamModel)
        extra = sum(one.df_reference - one.df_effective for one in model.smooths)
        return model.n_parameters + extra

    def scale(self, model: Model, test: TestName = "lr") -> Scale:
        scale = super().scale(model, test)
        return scale._replace(df=scale.df - (self.size(model) - model.n_parameters))

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        if test != "score":
            return super().change(model, smaller, nesting, test)
        (inner,), outer = nesting.predictors, self.problem
        eta = inner.matrix.matvec(smaller.known_coefficients)
        for offset, sign in ((inner.offset, 1), (outer.offset, -1)):
            eta = eta if offset is None else eta + sign * offset
        kept = np.flatnonzero(~np.isnan(model.coefficients))
        start = np.zeros(len(model.names))
        start[kept] = least_squares(outer.matrix.select(kept), eta).known_coefficients
        return self.submodels(model).first_fall(start, kept)

    def smooth_test(self, model: Model, term: ModelTerm) -> tuple[float, float, float]:
        assert isinstance(model, GamModel)
        smooth = next(one for one in model.smooths if one.term == term.label)
        return smooth.statistic, smooth.df_reference, smooth.p_value


class GamProfile(HeldProfile):
    def __init__(self, model: Model, objective: FamilyObjective) -> None:
        super().__init__(model, [Factor(objective, np.arange(len(model.names)))])
        self.is_linear = objective.data.is_linear

    def cutoff(self, level: float) -> float:
        """t² for least squares, and otherwise z², as for a GLM."""
        return critical_value(level, self.model.wald_df if self.is_linear else math.inf) ** 2


class GamSubmodels(Submodels):
    def __init__(self, data: Observations, model: GamModel, control: Control) -> None:
        self.data, self.model, self.control, self.ridge = data, model, control, model.ridge
        self.dispersion = model.dispersion if model.dispersion > 0 else 1.0

    def objective(self, kept: IntArray) -> FamilyObjective:
        """For columns that the data or the penalty determine. Its coordinates are whitened at a
        constant mean, so that a step is measured in standard deviations of one observation."""
        data, width = self.data, len(self.ridge)
        self.control.limits.require_memory(16.0 * len(data.response) * len(kept), "This refit")
        eta = data.link.apply(np.full(len(data.response), data.central_mean))
        weights, original = data.weighted(data.row_terms(eta).information), data.matrix.select(kept)
        size = len(eta) if data.weights is None else float(data.weights.sum())
        root = weighted_root(original, weights, self.ridge[kept]) * math.sqrt(
            self.dispersion * size
        )
        matrix = Matrix.from_dense(extended_product(original, root))
        basis = Basis(original, kept, np.empty((width, 0)), matrix, root, np.eye(len(kept)))
        return FamilyObjective(data, basis, self.dispersion, self.ridge)

    def without(self, dropped: IntArray) -> Subfit:
        """The GLM of the columns that are not shrunk settles their aliasing, and is the start."""
        columns = np.setdiff1d(np.arange(len(self.ridge)), dropped)
        free, shrunk = columns[self.ridge[columns] == 0], columns[self.ridge[columns] > 0]
        straight = solve_any(self.data.select(free), None, self.control)
        if self.model.failed or not straight.deviance < math.inf:
            return Subfit(math.nan, math.nan)
        coefficients = np.full(len(self.ridge), np.nan)
        kept = free[straight.kept]
        if not len(kept) + len(shrunk):
            return Subfit(straight.deviance, 0, coefficients)
        own, basis, start = conditioned(
            self.data.select(kept), straight.coefficients[straight.kept]
        )
        data = replace(self.data, matrix=own.beside(self.data.matrix.select(shrunk)))
        ridge = self.ridge[np.append(kept, shrunk)]
        first = starting_point(data, np.append(start, np.zeros(len(shrunk))))
        fit = PenalisedFit.of(data, ridge[None], first)
        if not (fit.converged or straight.infinite):
            return Subfit(math.nan, math.nan)
        coefficients[kept] = basis @ fit.coefficients[: len(kept)]
        coefficients[shrunk] = fit.coefficients[len(kept) :]
        rest = fit.expected_root.T * ridge @ fit.expected_root  # I − F, in a symmetric form
        rank = len(ridge) - float((rest**2).sum())
        return Subfit(fit.point.sums.deviance, rank, coefficients, not straight.infinite)

    def score(self, smaller: Subfit, larger: Subfit) -> float:
        if smaller.coefficients is None or larger.coefficients is None:
            return math.nan
        kept = np.flatnonzero(~np.isnan(larger.coefficients))
        start = np.nan_to_num(smaller.coefficients)
        # The smaller fit may use a column that is aliased in the larger.
        if len(moved := np.setdiff1d(np.flatnonzero(start), kept)):
            free, matrix = kept[self.ridge[kept] == 0], self.data.matrix
            eta = matrix.select(moved).matvec(start[moved])
            start[free] += least_squares(matrix.select(free), eta).known_coefficients
        return self.first_fall(start, kept)

    def first_fall(self, start: FloatArray, kept: IntArray) -> float:
        """2Uᵀδ − δᵀIδ: the fall in deviance that the first step δ = (I + S)⁻¹(U − Sβ) promises.

        Without a penalty S that is Rao's statistic.
        """
        objective = self.objective(kept)
        parameters = objective.coordinates(start)
        gradient = objective.evaluate(parameters).gradient
        information = objective.expected_information(parameters)
        root = inverse_root(information + objective.penalty)[0]
        step, score = root @ (gradient @ root), gradient + objective.penalty @ parameters
        return max(self.dispersion * float(2 * score @ step - step @ information @ step), 0.0)
