"""Giving other responses or rows to a GLM, and to the models that are built on one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.families.draws import draw_response, why_not_drawable
from service.engine.families.families import Family
from service.engine.frame.table import Table
from service.engine.irls.observations import Observations
from service.engine.models.glm.around import GroupedGlm
from service.engine.models.glm.model import LinkModel
from service.engine.models.glm.penalised import PenalisedProblem
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.numerics.weights import is_whole, product
from service.engine.protocol.capability import Lack
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.responses import ErrorForm, Errors, FamilyResponse, NewRows, Responses
from service.engine.protocol.trials import SingleTrials, Trials

P = TypeVar("P", bound=Problem)

MOST_BELOW_MEAN = 1000
"""Where the family excludes 0, a drawn response stops at its mean over this."""


@dataclass(frozen=True, eq=False)
class GlmRows:
    """The GLM that holds a problem's rows."""

    glm: GlmProblem
    rebuild: Callable[[GlmProblem], Problem]
    """Makes the problem around other rows."""
    shrinks: bool


class GlmResponses(Responses):
    def __init__(self, rows: GlmRows) -> None:
        self.glm, self.rebuild = rows.glm, rows.rebuild

    @property
    def values(self) -> FloatArray:
        return self.glm.response

    def replaced(self, values: FloatArray) -> Problem:
        return self.rebuild(replace(self.glm, response=values))

    def repeated(self) -> Problem:
        return self.rebuild(self.glm.repeated)


class GroupedResponses(Responses):
    """For a problem that has each row's groups beside its GLM, and so repeats its rows itself."""

    def __init__(self, problem: GroupedGlm) -> None:
        self.problem = problem

    @property
    def values(self) -> FloatArray:
        return self.problem.glm.response

    def replaced(self, values: FloatArray) -> Problem:
        return replace(self.problem, glm=replace(self.problem.glm, response=values))

    def repeated(self) -> Problem:
        return self.problem.repeated


class GlmFamily(FamilyResponse):
    def __init__(self, rows: GlmRows) -> None:
        glm = rows.glm
        self.glm, self.rebuild, self.shrinks = glm, rows.rebuild, rows.shrinks
        self.estimates_shape, self.prior_weights = glm.spec.estimates_shape, glm.weights
        self.fits_likelihood = glm.estimator == "ml" and not self.shrinks
        self.fits_means = not (
            self.shrinks or self.estimates_shape or glm.estimator == "min_chi_square"
        )

    def observations(
        self, model: Model | None = None, counts: FloatArray | None = None
    ) -> Observations:
        return self.glm.observations(None if model is None else _linked(model), counts)

    def dispersion(self, model: Model) -> float:
        return _linked(model).dispersion

    def pearson(self, model: Model) -> float:
        return _linked(model).pearson

    def single_rows(self, rows: IntArray) -> Problem:
        taken = self.glm.take(rows)
        return self.rebuild(replace(taken, sample=replace(taken.sample, frequency=None)))

    def with_offset(self, offset: FloatArray) -> Problem:
        return self.rebuild(replace(self.glm, offset=offset))


@dataclass(frozen=True, eq=False)
class PearsonErrors(Errors):
    """Pearson residuals over √(1 − leverage), centred (Davison and Hinkley 1997, §7.2.3)."""

    glm: GlmProblem

    def form(self, model: Model) -> ErrorForm:
        model = _linked(model)
        data, eta = self.glm.observations(model), self.glm.linear_predictor(model)
        means, weights = model.link.inverse(eta), self.glm.weights
        variance = model.family.variance(means)
        spreads = np.sqrt(variance if weights is None else variance / weights)
        if model.covariance_root is None:  # the elastic net gives only the leverages' sum
            leverage = np.full(len(means), 1 - model.df_residual / model.n_obs)
        else:
            information = data.weighted(data.row_terms(eta).information)
            leverage = information * data.matrix.row_squares(model.covariance_root)
            leverage = np.nan_to_num(leverage / np.float64(model.dispersion))
        errors = (data.response - means) / spreads / np.sqrt(1 - leverage)
        # A row that fits itself has a residual of 0 that says nothing about the errors.
        errors = errors[(leverage < FULL_LEVERAGE) & np.isfinite(errors)]
        errors = errors - errors.mean() if len(errors) else np.zeros(1)
        return ErrorForm(means, spreads, errors, *response_range(model.family, means))


def response_range(family: Family, means: FloatArray) -> tuple[FloatArray | float, float]:
    low, high = family.means
    return (low if family.closed else means / MOST_BELOW_MEAN), high


def family_errors(rows: GlmRows) -> Errors | Lack:
    glm = rows.glm
    if not glm.spec.numeric_response and not (glm.response * (1 - glm.response)).any():
        return Lack("a response of 0 or 1 cannot take another row's residual")
    return PearsonErrors(glm)


class FamilyRowDraws(NewRows):
    def draw(self, model: Model, table: Table, random: np.random.Generator) -> FloatArray:
        model, name = _linked(model), model.spec.weights
        weights = table.numbers(name) if name is not None and name in table.columns else None
        return draw_response(model.family, model.expected(table), weights, model.dispersion, random)


def family_new_rows(rows: GlmRows) -> NewRows | Lack:
    spec = rows.glm.spec
    if not spec.numeric_response:
        return Lack("a trial's outcome is 0 or 1, and its probability says all", "interval")
    reason = why_not_drawable(spec.distribution(), None)
    return FamilyRowDraws() if reason is None else Lack(reason, "model.family")


class BinomialTrials(Trials):
    """Binomial counts become frequency-weighted rows of events and of non-events."""

    def __init__(self, rows: GlmRows) -> None:
        glm = self.glm = rows.glm
        self.shrinks, self.independent = rows.shrinks, glm.spec.family != "quasibinomial"
        several = (t for t in (glm.trials, glm.weights) if t is not None and (t != 1).any())
        self.trials = next(several, None)

    @property
    def obstacle(self) -> str | None:
        trials = self.trials
        if trials is None:
            return None
        if self.shrinks:
            return "only a plain GLM's counts can be taken apart"
        if self.glm.estimator == "min_chi_square":
            return "the estimator 'min_chi_square' needs grouped rows"
        if not (is_whole(trials) and is_whole(trials * self.glm.response) and trials.min() > 0.5):
            return "the events and trials are not whole numbers"
        return None

    def singly(self) -> SingleTrials | None:
        glm, trials = self.glm, self.trials
        if trials is None:
            return None
        events = np.rint(trials * glm.response)
        cells = np.column_stack([events, np.rint(trials) - events])
        origin, side = np.nonzero(cells)
        taken = glm.take(origin)
        copies = product(cells[origin, side], taken.sample.frequency)
        assert copies is not None
        weights = taken.sample.weights if trials is glm.trials else None
        sample = replace(taken.sample, frequency=copies, weights=weights)
        split = replace(taken, sample=sample, response=(1 - side).astype(np.float64), trials=None)
        return SingleTrials(split, copies, origin=origin)


def _trials(rows: GlmRows) -> Trials | Lack:
    return Trials.lack if rows.glm.spec.numeric_response else BinomialTrials(rows)


def _linked(model: Model) -> LinkModel:
    assert isinstance(model, LinkModel)
    return model


def provide_responses(kind: type[P], rows: Callable[[P], GlmRows]) -> None:
    """Give these capabilities to a type of problem whose rows a GLM holds."""
    Responses.provider(kind)(lambda problem: GlmResponses(rows(problem)))
    FamilyResponse.provider(kind)(lambda problem: GlmFamily(rows(problem)))
    Errors.provider(kind)(lambda problem: family_errors(rows(problem)))
    NewRows.provider(kind)(lambda problem: family_new_rows(rows(problem)))
    Trials.provider(kind)(lambda problem: _trials(rows(problem)))


provide_responses(GlmProblem, lambda own: GlmRows(own, lambda glm: glm, shrinks=False))
provide_responses(
    PenalisedProblem, lambda own: GlmRows(own.glm, lambda glm: replace(own, glm=glm), shrinks=True)
)
