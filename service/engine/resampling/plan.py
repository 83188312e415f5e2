"""A bootstrap with its defaults settled, and the scheme that makes its replicates."""

import math
from dataclasses import dataclass

from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.engine.base.streams import Purpose
from service.engine.families.draws import check_drawable
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.responses import FamilyResponse
from service.engine.resampling.approximate import Nudges
from service.engine.resampling.choices import (
    DRAWS_UNITS,
    Choices,
    Method,
    SchemeName,
    check_statistic,
    choose_method,
    choose_scheme,
)
from service.engine.resampling.population import (
    MOST_COPIES_LISTED,
    Population,
    RowUnit,
    SurveyPopulation,
    find_population,
)
from service.engine.resampling.response_schemes import (
    FamilyDraws,
    Residuals,
    Simulations,
    Smooth,
    has_additive_errors,
    written_out,
)
from service.engine.resampling.schemes import Cases, Poisson, Scheme, Subsamples
from service.engine.resampling.wild import Wild

DEFAULT_REPLICATES = 2000
MOST_CLIPPED = 0.1
"""The share of responses that the scheme `residual` may move to the end of their range."""


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    choices: Choices
    scheme: SchemeName
    method: Method
    population: Population | None
    """What is drawn, or given signs; None for a scheme that makes new responses."""

    @property
    def replicates(self) -> int:
        return self.choices.replicates or DEFAULT_REPLICATES

    @property
    def bandwidth(self) -> float:
        """By default the normal reference rule."""
        assert self.population is not None
        return float(self.choices.bandwidth or 1.06 * self.population.size**-0.2)

    @property
    def subsample_size(self) -> int:
        assert self.population is not None
        return self.choices.subsample_size or math.ceil(self.population.size / 2)

    @property
    def drawn_from(self) -> Problem:
        """The problem, with binomial counts taken apart if their trials are drawn."""
        return self.problem if self.population is None else self.population.problem

    @property
    def summarises(self) -> bool:
        """Whether a replicate needs its dispersion or deviance, beside its coefficients."""
        return self.method == "studentized" or self.choices.tests or self.choices.new_observations

    @property
    def draws_means(self) -> bool:
        """Whether one draw of a mean stands for all copies of a frequency-weighted row.

        That is exact for the coefficients, though not for a dispersion, and pays with many copies.
        """
        family, sample = self.problem.find(FamilyResponse), self.problem.sample
        if self.scheme != "parametric" or family is None or not family.fits_means:
            return False
        scaled = self.summarises and family.observations().family.estimates_dispersion
        return not scaled and sample.n_obs > MOST_COPIES_LISTED * sample.n_rows

    @property
    def n_rows(self) -> float:
        """Of one replicate. Frequency-weighted rows are written out if each copy needs a draw."""
        sample = self.drawn_from.sample
        weighted = self.scheme in ("cases", "subsample", "wild", "poisson")
        return sample.n_rows if weighted or self.draws_means else sample.n_obs

    def start(self, model: Model) -> Model:
        """The fit of `drawn_from`, given that of the problem."""
        return model if self.drawn_from is self.problem else self.drawn_from.fit(None, model)

    def build(self, model: Model, seed: int) -> Scheme:
        """The scheme around `model`, which comes from `start`."""
        if self.scheme in ("residual", "smooth", "wild") and not model.df_residual > 0:
            detail = f"The scheme '{self.scheme}' needs residuals, so more rows than coefficients."
            raise InputError("too_few_rows", detail, "scheme")
        if self.scheme == "wild":
            clusters, studentized = self.choices.cluster, self.method == "studentized"
            return Wild.around(self.problem, model, clusters, seed, studentized)
        if self.population is None:
            return self.new_responses(self.problem, model, seed, Purpose.RESPONSES)
        if self.method == "abc":
            return Nudges(self.population)
        if self.scheme == "subsample":
            return Subsamples(self.population, seed, self.subsample_size)
        if self.scheme == "smooth":
            return Smooth(self.population, model, seed, self.bandwidth)
        return (Poisson if self.scheme == "poisson" else Cases)(self.population, seed)

    def laid_out(self, problem: Problem) -> Problem:
        """Any problem of the same rows, with a row for each new response."""
        return problem if self.draws_means else written_out(problem)

    def new_responses(self, problem: Problem, model: Model, seed: int, purpose: Purpose) -> Scheme:
        """This plan's way to make them, around any fit of the same rows."""
        if self.scheme == "residual":
            return _with_few_clipped(Residuals(self.laid_out(problem), model, seed, purpose))
        if problem.find(FamilyResponse) is None:
            return Simulations(problem, model, seed, purpose)
        return FamilyDraws(self.laid_out(problem), model, seed, purpose)


def make_plan(problem: Problem, choices: Choices, limits: Limits) -> Plan:
    """It refuses all that can be refused without a fit."""
    scheme = choose_scheme(problem, choices)
    check_statistic(problem, choices.statistic, scheme)
    population: Population | None = None
    if choices.design is not None:
        population = SurveyPopulation.of(problem, choices.design)
    elif scheme in ("wild", "poisson"):
        grouped = choices.cluster is not None or problem.units is not None
        unit: RowUnit | None = None if grouped else "repeated_rows"
        population = find_population(problem, choices.unit or unit, None, choices.cluster)
    elif scheme in DRAWS_UNITS:
        population = find_population(problem, choices.unit, choices.strata, choices.cluster)
    plan = Plan(problem, choices, scheme, choose_method(problem, choices, scheme), population)
    if population is not None:
        _require_variety(plan, population)
    _require_memory(plan, limits)
    _require_distribution(plan)
    return plan


def _require_variety(plan: Plan, population: Population) -> None:
    what = population.unit.replace("_", " ")
    if population.stratum_sizes.max() < 2:
        stratified = len(population.stratum_sizes) > 1
        field = "strata" if stratified else "cluster" if what == "clusters" else "data"
        where = " in some stratum" if stratified else ""
        detail = f"Resampling needs at least two {what}{where}; every replicate would be the same."
        raise InputError("too_few_rows", detail, field)
    if plan.scheme != "subsample":
        return
    if Subsamples(population, 0, min(plan.subsample_size, 2**53)).fraction >= 1:
        detail = (
            f"'subsample_size' must be less than the {population.size:,.0f} {what} of the data."
        )
        raise InputError("invalid_field", detail, "subsample_size")


def _require_memory(plan: Plan, limits: Limits) -> None:
    problem = plan.problem
    if plan.scheme == "wild" and plan.population is not None:
        width = sum(matrix.n_columns for matrix in problem.predictors) + 1
        limits.require_memory(48.0 * len(plan.population.copies) * width, "The scheme 'wild'")
    if plan.n_rows > 2 * problem.sample.n_rows:
        width = len(problem.sample.table.columns) + sum(len(m.parts) for m in problem.predictors)
        what = f"Writing out every counted observation, as the scheme '{plan.scheme}' has to here,"
        limits.require_memory(16 * plan.n_rows * (width + 16), what)


def _require_distribution(plan: Plan) -> None:
    family = plan.drawn_from.find(FamilyResponse)
    if family is None or plan.scheme not in ("parametric", "smooth"):
        return
    data = family.observations()
    if plan.scheme == "parametric" or not has_additive_errors(data):
        check_drawable(data.family, family.prior_weights)


def _with_few_clipped(scheme: Residuals) -> Residuals:
    if scheme.clipped_share > MOST_CLIPPED:
        detail = (
            f"Another row's residual would put {scheme.clipped_share:.0%} of the responses outside "
            "their range, which biases every replicate. Use the 'scheme' 'cases' or 'parametric'."
        )
        raise InputError("unsupported", detail, "scheme")
    return scheme
