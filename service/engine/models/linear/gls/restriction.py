"""The special cases of a `gls` model: fewer terms, a held coefficient, and independent errors."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.families.families import GAUSSIAN
from service.engine.models.linear.gls.errors import Series
from service.engine.models.linear.gls.problem import GlsModel, GlsProblem
from service.engine.models.linear.gls.spec import GlsSpec
from service.engine.models.linear.regression import regress
from service.engine.models.linear.restriction import linear_predictor
from service.engine.numerics.distributions import critical_value
from service.engine.numerics.matrix import Matrix
from service.engine.protocol.model import Model
from service.engine.protocol.profile import Profile
from service.engine.protocol.restriction import (
    Choice,
    Form,
    Nesting,
    Restriction,
    Subfit,
    Submodels,
    TestName,
    same_columns,
)

REML = "reml"
OTHER_TERMS = "REML likelihoods of different terms are not comparable"


@Restriction.provider(GlsProblem)
class GlsRestriction(Restriction):
    """σ and ρ are estimated anew in every fit, as in `nlme::anova.gls`."""

    def __init__(self, problem: GlsProblem) -> None:
        self.problem = problem

    @property
    def tests(self) -> Choice:
        if self.problem.restricted:
            return Choice(("wald",), OTHER_TERMS)
        return Choice(("lr", "score", "wald"), "the Wald test is already the F test")

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.data.design.names

    @property
    def form(self) -> Form:
        """With independent errors and the full likelihood, it is the form of least squares."""
        spec = self.problem.spec
        assert isinstance(spec, GlsSpec)
        errors = (spec.covariance_matrix, spec.correlation, spec.time, spec.group)
        options = (errors,) * any(errors) + (REML,) * self.problem.restricted
        return Form(GAUSSIAN, "identity", (linear_predictor(self.problem.data),), options)

    @property
    def fits_per_submodel(self) -> float:
        return 0.0 if self.problem.restricted else 1.0

    @property
    def fits_per_profile(self) -> float:
        return 12.0 if isinstance(self.problem.structure, Series) else 0.0

    def holds(self, smaller: Form) -> Nesting | None:
        """Independent errors are AR(1) errors with ρ = 0."""
        series, restricted = self.problem.structure, self.problem.restricted
        independent = smaller.is_like(Form(GAUSSIAN, "identity", (), smaller.options[:1]))
        if not (isinstance(series, Series) and independent and smaller.options in ((), (REML,))):
            return super().holds(smaller)
        tests = Choice(("lr",), "only the likelihood compares models that differ in ρ")
        if restricted != (REML in smaller.options):
            reason = "only one is fitted by REML. Give both the type 'gls' and the same 'method'"
            tests = Choice((), reason)
        elif restricted and not same_columns(smaller.predictors[0], self.form.predictors[0]):
            tests = Choice((), f"{OTHER_TERMS}. Set the 'method' to 'ml'")
        # Even gaps show only ρ², whose range ends at 0.
        odd = (series.gaps[np.isfinite(series.gaps)] % 2).any()
        return Nesting(smaller.predictors, tests, None if odd else "ρ² = 0")

    def submodels(self, model: Model) -> Submodels:
        return GlsSubmodels(self.problem, model)

    def profile(self, model: Model) -> Profile:
        return GlsProfile(self.problem, model)

    def change(self, model: Model, smaller: Model, nesting: Nesting, test: TestName) -> float:
        if test != "score":
            return super().change(model, smaller, nesting, test)
        (inner,), (own,) = nesting.predictors, self.form.predictors
        fitted = inner.matrix.matvec(smaller.known_coefficients)
        for offset, sign in ((inner.offset, 1), (own.offset, -1)):
            fitted = fitted if offset is None else fitted + sign * offset
        angle = smaller.angle if isinstance(smaller, GlsModel) else 0.0
        return _score(self.problem, self.problem.data.matrix, fitted, angle)

    def null_space(self, model: Model) -> FloatArray:
        assert isinstance(model, GlsModel)
        return model.null_space if model.null_space.size else super().null_space(model)


def _refit(problem: GlsProblem, columns: IntArray, shift: FloatArray | float = 0.0) -> GlsModel:
    data = problem.data
    held = replace(data, matrix=data.matrix.select(columns), target=data.target - shift)
    return replace(problem, data=held).fit()


def _score(problem: GlsProblem, larger: Matrix, fitted: FloatArray, angle: float) -> float:
    """n R² of the smaller fit's whitened residuals on the larger model's whitened columns.

    The expected information has no terms between the coefficients and σ or ρ (Breusch 1979).
    """
    data, errors = problem.data, problem.errors_at(angle)
    values = np.vstack([larger.dense().T, data.target - fitted]) * np.sqrt(data.precision)
    white = errors.whiten(values)
    left = regress(Matrix.from_dense(white[:-1].T), white[-1]).deviance
    return float(len(fitted) * max(1 - left / (white[-1] @ white[-1]), 0.0))


class GlsSubmodels(Submodels):
    """The deviance is −2 log L, counted from the full model's sum of squares if it has one."""

    def __init__(self, problem: GlsProblem, model: Model) -> None:
        self.problem, self.model = problem, model

    def without(self, dropped: IntArray) -> Subfit:
        full = self.model
        columns = np.setdiff1d(np.arange(len(full.names)), dropped)
        model = _refit(self.problem, columns) if len(dropped) else full
        assert isinstance(model, GlsModel)
        base = full.deviance if math.isfinite(full.deviance) else -2 * full.log_likelihood
        coefficients = np.full(len(full.names), np.nan)
        coefficients[columns] = model.coefficients
        deviance = base + 2 * (full.log_likelihood - model.log_likelihood)
        angle = {"angle": model.angle}
        return Subfit(deviance, model.n_parameters, coefficients, not model.on_boundary, angle)

    def score(self, smaller: Subfit, larger: Subfit) -> float:
        assert smaller.coefficients is not None
        assert smaller.statistics is not None
        assert larger.coefficients is not None
        matrix = self.problem.data.matrix
        fitted = matrix.matvec(np.nan_to_num(smaller.coefficients))
        columns = matrix.select(np.flatnonzero(~np.isnan(larger.coefficients)))
        return _score(self.problem, columns, fitted, smaller.statistics["angle"])


class GlsProfile(Profile):
    def __init__(self, problem: GlsProblem, model: Model) -> None:
        super().__init__(model)
        self.problem = problem

    def cutoff(self, level: float) -> float:
        """With a known correlation the statistic is n log(1 + t²/df), so this gives the exact t
        interval there. It tends to z²."""
        df = self.model.wald_df
        return self.model.n_obs * math.log1p(critical_value(level, df) ** 2 / df)

    def quick_limits(self, rise: float) -> FloatArray:
        model = self.model
        if isinstance(self.problem.structure, Series) and not model.exact_fit:
            return super().quick_limits(rise)
        margins = model.std_errors * math.sqrt(model.wald_df * math.expm1(rise / model.n_obs))
        return np.asarray((model.coefficients[:, None] + margins[:, None] * [-1, 1])[self.kept])

    def rise(self, coefficient: int, value: float) -> float:
        shift = value * self.problem.data.matrix.column(coefficient)
        held = _refit(self.problem, self.kept[self.kept != coefficient], shift)
        return 2 * (self.model.log_likelihood - held.log_likelihood)
