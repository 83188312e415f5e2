"""A GLM bound to its rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.engine.arrays import CodeArray, FloatArray
from service.engine.caching import cached_property
from service.engine.design import Design
from service.engine.distributions import f_p
from service.engine.errors import InputError, Notice, quoted
from service.engine.glm.advice import advise
from service.engine.glm.draws import draw_response
from service.engine.glm.estimators import Estimate, check_estimator, estimate
from service.engine.glm.families import Family, is_whole, log_choose, total
from service.engine.glm.model import GlmModel, LinkModel
from service.engine.glm.notices import solution_notices
from service.engine.glm.observations import Observations
from service.engine.glm.response import ResponseCoding
from service.engine.glm.sandwich import sandwich_root
from service.engine.glm.solution import Control, Solution
from service.engine.glm.solver import solve
from service.engine.glm.spec import FamilySpec, GlmSpec
from service.engine.limits import Limits
from service.engine.matrix import Matrix, ones
from service.engine.model import Model, Problem
from service.engine.sample import Sample
from service.engine.table import Table


def product(first: FloatArray | None, second: FloatArray | None) -> FloatArray | None:
    """The product of two weights, where None is 1."""
    return first if second is None else second if first is None else first * second


@dataclass(frozen=True, eq=False)
class GlmProblem(Problem):
    spec: FamilySpec
    sample: Sample
    design: Design
    coding: ResponseCoding
    matrix: Matrix
    response: FloatArray
    """For the binomial, the proportion of events."""
    trials: FloatArray | None
    """The totals of `cbind(events, non_events)`, if that is the response."""
    offset: FloatArray | None
    """The offset column and all `offset()` terms."""
    limits: Limits

    @cached_property
    def weights(self) -> FloatArray | None:
        """Prior weights, as R has them: for the binomial they include the trials."""
        return product(self.sample.weights, self.trials)

    @property
    def predictors(self) -> tuple[Matrix, ...]:
        return (self.matrix,)

    @property
    def estimator(self) -> str:
        return self.spec.estimator if isinstance(self.spec, GlmSpec) else "ml"

    @property
    def control(self) -> Control:
        if not isinstance(self.spec, GlmSpec):
            return Control(limits=self.limits)
        return Control(
            self.spec.algorithm == "newton", self.spec.max_iterations, limits=self.limits
        )

    def observations(
        self, model: LinkModel | None = None, counts: FloatArray | None = None
    ) -> Observations:
        """The arrays that `solve` takes. With a `model`, θ is held at its estimate."""
        family = self.spec.distribution() if model is None else model.family
        weights = product(self.weights, self.sample.counted(counts))
        link = self.spec.link_function
        return Observations(self.matrix, self.response, family, link, weights, self.offset)

    def linear_predictor(self, model: LinkModel) -> FloatArray:
        return self.observations(model).linear_predictor(model.known_coefficients)

    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GlmModel:
        """A refit (one with a `start`) has no null deviance and gives no advice."""
        with np.errstate(all="ignore"):
            found = estimate(self, counts, None if start is None else start.coefficients)
            model = self._model(found, counts)
            if start is not None:
                return model
            statistics = self._against_null(model, counts) | model.statistics
            notices = model.notices + self.count_notices + advise(self, model, found.solution)
            return replace(model, statistics=statistics, notices=notices)

    def _model(self, found: Estimate, counts: FloatArray | None) -> GlmModel:
        solution, frequency = found.solution, self.sample.counted(counts)
        family = self.spec.distribution(found.theta)
        n_obs = float(self.sample.n_rows if frequency is None else frequency.sum())
        df_residual = n_obs - solution.rank
        dispersion = 1.0
        if family.estimates_dispersion:
            dispersion = solution.pearson / df_residual if df_residual > 0 else math.nan
        if (
            solution.converged
            and not np.isfinite([solution.deviance, *solution.known_coefficients]).all()
        ):
            detail = "The data's values are too large or small to compute with. Rescale them."
            raise InputError("overflow", detail, "data")
        root = solution.root if solution.observed_root is None else solution.observed_root
        statistics = {"dispersion": dispersion}
        if self.spec.family == "negative_binomial":
            statistics["theta"] = found.theta or self.spec.theta or math.inf
        if self.spec.estimates_theta:
            statistics["theta_std_error"] = found.theta_std_error
        offset_column = () if self.spec.offset is None else (self.spec.offset,)
        return GlmModel(
            spec=self.spec,
            inputs=tuple(dict.fromkeys(self.design.columns + offset_column)),
            names=self.design.names,
            coefficients=solution.coefficients,
            covariance_root=root * math.sqrt(dispersion),
            wald_df=df_residual if family.estimates_dispersion else math.inf,
            n_obs=n_obs,
            n_parameters=solution.rank + family.estimates_dispersion + self.spec.estimates_theta,
            df_residual=df_residual,
            deviance=solution.deviance,
            log_likelihood=self.log_likelihood(family, solution, frequency),
            converged=solution.converged and not solution.infinite,
            iterations=len(solution.trace),
            notices=solution_notices(self, found, df_residual),
            statistics=statistics,
            design=self.design,
            coding=self.coding,
            pearson=solution.pearson,
            null_space=solution.null_space,
            trace=solution.trace,
        )

    def log_likelihood(
        self, family: Family, solution: Solution, frequency: FloatArray | None
    ) -> float:
        """R's log-likelihood of a solution for all of this problem's columns."""
        if family.name != "binomial":
            return family.log_likelihood(self.response, solution.deviance, self.weights, frequency)
        grouped = self.trials is not None and bool((self.trials > 1).any())
        trials = self.trials if grouped else self.weights
        frequency = product(frequency, self.sample.weights if grouped else None)
        if not self.count_notices:
            return family.log_likelihood(self.response, solution.deviance, trials, frequency)
        # R rounds events and trials that are not whole.
        trials = np.ones(len(self.response)) if trials is None else trials
        size, events = np.rint(trials), np.rint(trials * self.response)
        eta = self.observations().linear_predictor(solution.known_coefficients)
        log_mean, log_rest = self.spec.link_function.log_tails(eta)
        rows = log_choose(size, events) + events * log_mean + (size - events) * log_rest
        return total(rows, frequency)

    @cached_property
    def count_notices(self) -> tuple[Notice, ...]:
        name = self.spec.family
        if name == "binomial":
            grouped = self.trials is not None and bool((self.trials > 1).any())
            trials = self.trials if grouped else self.weights
            counts = [self.response] if trials is None else [trials, trials * self.response]
            remedy = "Give the trials in 'weights', or use the family quasibinomial."
        elif name in ("poisson", "negative_binomial"):
            counts = [self.response]
            remedy = "Model a rate with an offset, or use the family quasipoisson."
        else:
            return ()
        if all(map(is_whole, counts)):
            return ()
        message = (
            f"The counts behind {quoted(self.coding.expression.label)} are not whole numbers, so "
            f"the {name} likelihood and its standard errors are in doubt. {remedy}"
        )
        return (Notice("non_integer_counts", message),)

    def null_deviance(self, model: LinkModel, counts: FloatArray | None = None) -> float:
        """Of the model with the offset alone, and the intercept if this one has it."""
        data = self.observations(model, counts).without_zero_weights()
        n_rows = data.matrix.n_rows
        if self.design.intercept and data.offset is not None:
            try:
                return solve(replace(data, matrix=Matrix(n_rows, [ones(n_rows)]))).deviance
            except InputError:
                return math.nan
        if self.design.intercept:
            if data.response.min() == data.response.max():
                return 0.0
            return data.constant_deviance(data.mean_response)
        if data.offset is None:
            return data.constant_deviance(float(data.link.inverse(np.zeros(1))[0]))
        return total(data.row_terms(data.offset).deviance, data.weights)

    def _against_null(self, model: GlmModel, counts: FloatArray | None) -> dict[str, float]:
        null = self.null_deviance(model, counts)
        df_null = model.n_obs - self.design.intercept
        statistics = {"null_deviance": null, "df_null": df_null}
        if self.spec.family == "gaussian" and self.spec.link_function.name == "identity":
            statistics |= _least_squares_statistics(model, null, df_null)
        return statistics

    def simulate(self, model: Model, random: np.random.Generator) -> "GlmProblem":
        """Frequency-weighted rows are repeated first, since each copy needs its own draw."""
        assert isinstance(model, LinkModel)
        problem = self.repeated
        means = model.link.inverse(problem.linear_predictor(model))
        response = draw_response(model.family, means, problem.weights, model.dispersion, random)
        return replace(problem, response=response)

    @cached_property
    def repeated(self) -> "GlmProblem":
        """The same problem with each row written out as often as its frequency weight says."""
        sample = self.sample
        if sample.frequency is None:
            return self
        width = len(self.matrix.parts) + len(sample.table.columns) + 8
        self.limits.require_memory(
            8 * sample.n_obs * width, "Repeating the frequency-weighted rows"
        )
        rows = np.repeat(np.arange(sample.n_rows), sample.frequency.astype(np.int64))
        return replace(
            self,
            sample=replace(sample.take(rows), frequency=None),
            matrix=self.matrix.take(rows),
            response=self.response[rows],
            trials=None if self.trials is None else self.trials[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def robust_root(self, model: Model, kind: str, clusters: CodeArray | None) -> FloatArray:
        assert isinstance(model, GlmModel)
        with np.errstate(all="ignore"):
            return sandwich_root(self, model, kind, clusters)

    def seconds(self) -> float:
        width, dense = self.matrix.n_columns, len(self.matrix.parts)
        one = (
            5e-4 + self.matrix.n_rows * (2e-7 + 2e-8 * dense + 2e-10 * dense**2) + 2e-10 * width**3
        )
        return one * (6 if self.spec.estimates_theta or self.estimator == "bias_reduced" else 1)


def _least_squares_statistics(model: GlmModel, null: float, df_null: float) -> dict[str, float]:
    df_model, variance = df_null - model.df_residual, np.float64(model.dispersion)
    explained = max(null - model.deviance, 0.0) if df_model else 0.0
    f_statistic = float(explained / variance / df_model) if df_model else math.nan
    return {
        "r_squared": float(explained / np.float64(null)),
        "adj_r_squared": float(1 - variance * df_null / null) if df_model else 0.0,
        "sigma": math.sqrt(variance),
        "f_statistic": f_statistic,
        "f_p_value": f_p(f_statistic, df_model, model.df_residual),
    }


def build_problem(spec: FamilySpec, table: Table, limits: Limits) -> GlmProblem:
    spec.check_family()
    family = spec.distribution()
    formula, sample = spec.select(table, limits)
    coding = ResponseCoding.learn(formula.response.learn(sample), sample.table, family, spec.levels)
    response, trials = coding.read(sample.table, family)
    if trials is not None and not trials.all():
        if not trials.any():
            detail = f"No rows are left: {quoted(formula.response.label)} has no trials in any row."
            raise InputError("no_rows", detail, "data")
        sample = sample.without(trials == 0)
        response, trials = response[trials > 0], trials[trials > 0]
    if spec.numeric_response and spec.link_function.means == (0, 1) and not 0 < response.mean() < 1:
        detail = (
            f"The link '{spec.link}' keeps the mean between 0 and 1, but that of "
            f"{quoted(formula.response.label)} is {response.mean():g}. Use another link."
        )
        raise InputError("conflicting_fields", detail, "model.link")
    design, matrix = spec.design(formula.terms, sample, limits)
    limits.require_memory(80.0 * matrix.n_columns**2 + 64.0 * matrix.n_rows, "This fit")
    offset = design.offset(sample.table)
    if sample.offset is not None:
        offset = sample.offset if offset is None else offset + sample.offset
    problem = GlmProblem(spec, sample, design, coding, matrix, response, trials, offset, limits)
    check_estimator(problem)
    return problem
