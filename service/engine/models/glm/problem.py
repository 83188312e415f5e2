"""A GLM bound to its rows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.errors import InputError, quoted
from service.engine.design import Design
from service.engine.families.draws import draw_response
from service.engine.frame.sample import Sample
from service.engine.frame.table import Table
from service.engine.models.glm.advice import advise, fits_exactly, solution_notices
from service.engine.models.glm.case_control import case_control_offset
from service.engine.models.glm.data import Estimator, GlmData
from service.engine.models.glm.estimators import (
    Estimate,
    check_estimator,
    estimate,
    shape_statistics,
)
from service.engine.models.glm.family_spec import FamilySpec
from service.engine.models.glm.model import GlmModel, LinkModel
from service.engine.models.glm.response import ResponseCoding
from service.engine.numerics.distributions import f_p
from service.engine.numerics.solution import Control, Solution
from service.engine.numerics.weights import product
from service.engine.protocol.model import Model


@dataclass(frozen=True, eq=False)
class GlmProblem(GlmData):
    def fit(self, counts: FloatArray | None = None, start: Model | None = None) -> GlmModel:
        """A refit (one with a `start`) has no null deviance and gives no advice."""
        with np.errstate(all="ignore"):
            found = estimate(self, counts, None if start is None else start.coefficients)
            solution, frequency = found.solution, self.sample.counted(counts)
            family = found.family(self.spec)
            n_obs = float(self.sample.n_rows if frequency is None else frequency.sum())
            likelihood = self.log_likelihood(family, solution, frequency)
            model = self.model_of(found, n_obs, likelihood, frequency)
            if start is not None:
                return model
            data = self.observations(model, counts)
            whole = data if counts is None else self.observations(model)
            size = whole.response_size if family.estimates_dispersion else 0.0
            null = self.null_deviance_of(data.without_zero_weights())
            return self.with_advice(model, solution, null, size)

    def model_of(
        self,
        found: Estimate,
        n_obs: float,
        log_likelihood: float,
        frequency: FloatArray | None = None,
    ) -> GlmModel:
        solution, family = found.solution, found.family(self.spec)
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
        statistics = {"dispersion": dispersion, **shape_statistics(self.spec, found)}
        if found.power is not None:
            peak = self.tweedie_peak(family, solution.deviance, frequency)
            statistics["dispersion_ml"] = peak.dispersion
        if self.spec.prevalence is not None:
            statistics["case_control_offset"] = self.coding.case_control_offset
        offset_columns = self.spec.offset_columns(self.sample.table)
        return GlmModel(
            spec=self.spec,
            inputs=tuple(dict.fromkeys(self.design.columns + offset_columns)),
            names=self.design.names,
            coefficients=solution.coefficients,
            covariance_root=root * math.sqrt(dispersion),
            wald_df=df_residual if family.estimates_dispersion else math.inf,
            n_obs=n_obs,
            n_parameters=solution.rank + family.estimates_dispersion + self.spec.estimates_shape,
            df_residual=df_residual,
            deviance=solution.deviance,
            log_likelihood=log_likelihood,
            converged=solution.converged and not solution.infinite,
            separated=bool(solution.infinite),
            on_boundary=solution.boundary or found.shape_at_end,
            iterations=len(solution.trace),
            notices=solution_notices(self, found, df_residual),
            statistics=statistics,
            design=self.design,
            coding=self.coding,
            pearson=solution.pearson,
            null_space=solution.null_space,
            trace=solution.trace,
        )

    def with_advice(
        self, model: GlmModel, solution: Solution, null: float, response_size: float
    ) -> GlmModel:
        """What only a first fit has: its warnings, and its comparison with the `null` deviance."""
        if fits_exactly(model, response_size):
            model = replace(model, exact_fit=True)
        df_null = model.n_obs - self.design.intercept
        statistics = {"null_deviance": null, "df_null": df_null}
        if self.spec.family == "gaussian" and self.spec.link_function.name == "identity":
            statistics |= least_squares_statistics(model, null, df_null)
        notices = model.notices + self.count_notices() + advise(self, model, solution)
        return replace(model, statistics=statistics | model.statistics, notices=notices)

    def on(self, sample: Sample) -> Self:
        """Other rows, with the same design and the same coding of the response."""
        response, trials = self.coding.read(sample.table, self.spec.distribution())
        matrix, offset = self.design.matrix(sample.table), _offset(self.design, self.coding, sample)
        return replace(
            self, sample=sample, matrix=matrix, response=response, trials=trials, offset=offset
        )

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
        repeated = self.take(rows)
        return replace(repeated, sample=replace(repeated.sample, frequency=None))

    def take(self, rows: IntArray) -> "GlmProblem":
        """The rows at these positions, with the same design."""
        return replace(
            self,
            sample=self.sample.take(rows),
            matrix=self.matrix.take(rows),
            response=self.response[rows],
            trials=None if self.trials is None else self.trials[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def seconds(self) -> float:
        width, dense = self.matrix.n_columns, len(self.matrix.parts)
        one = (
            5e-4 + self.matrix.n_rows * (2e-7 + 2e-8 * dense + 2e-10 * dense**2) + 2e-10 * width**3
        )
        if self.spec.estimates_power:
            return 0.02 + 10 * one
        return one * (6 if self.spec.estimates_theta or self.estimator == "bias_reduced" else 1)


def least_squares_statistics(model: GlmModel, null: float, df_null: float) -> dict[str, float]:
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


def _offset(design: Design, coding: ResponseCoding, sample: Sample) -> FloatArray | None:
    offset, shift = design.offset(sample.table), coding.case_control_offset
    if sample.offset is not None:
        offset = sample.offset if offset is None else offset + sample.offset
    if not shift:
        return offset
    return np.full(sample.n_rows, shift) if offset is None else offset + shift


def build_problem(
    spec: FamilySpec, table: Table, control: Control, estimator: Estimator = "ml"
) -> GlmProblem:
    """The response, weights, offset and parametric design, checked against the family."""
    limits = control.limits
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
    if spec.prevalence is not None:
        sizes = product(product(sample.weights, trials), sample.frequency)
        shift = case_control_offset(spec.prevalence, response, sizes, design.intercept)
        coding = replace(coding, case_control_offset=shift)
    offset = _offset(design, coding, sample)
    problem = GlmProblem(
        spec, sample, design, coding, matrix, response, trials, offset, control, estimator
    )
    check_estimator(problem)
    return problem
