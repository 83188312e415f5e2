"""Replicates of which a null model is true, the same ones for it and for the full model.

New responses are made around the null fit, and handed to both models. Drawn cases cannot be made
to obey a hypothesis, so there the hypothesis is moved instead, by an offset, to the full fit: that
is the truth of the population that the cases are drawn from (Hall and Wilson 1991).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from service.engine.base.errors import InputError
from service.engine.base.streams import Purpose
from service.engine.inference.nesting import Fitted
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.responses import Errors, FamilyResponse, Responses
from service.engine.protocol.trials import Trials
from service.engine.resampling.choices import is_unpenalised_family
from service.engine.resampling.plan import Plan
from service.engine.resampling.population import Population
from service.engine.resampling.schemes import (
    Cases,
    Draw,
    Draws,
    Scheme,
    SharedDesign,
    with_responses,
)

_WHAT = "A test against 'null_model'"


class Refits(NamedTuple):
    """One model's replicates, and the fit that they start from."""

    scheme: Scheme
    start: Model


def check_null_data(plan: Plan, null: Problem) -> None:
    both = plan.problem, null
    families = [one.find(FamilyResponse) for one in both]
    known = [(one.estimates_shape, one.observations().family) for one in families if one]
    one_family = len(known) < 2 or known[0] == known[1]
    if plan.scheme == "cases" and not (one_family and all(map(is_unpenalised_family, both))):
        detail = "Unless both are GLMs of one family, the test needs the 'scheme' 'parametric'."
        raise InputError("conflicting_fields", detail, "scheme")
    if plan.scheme == "residual" and not (one_family and null.find(Errors)):
        detail = "Unless both have errors of one family, the test needs the 'scheme' 'parametric'."
        raise InputError("conflicting_fields", detail, "scheme")


def null_data(plan: Plan, full: Fitted, null: Fitted, seed: int) -> tuple[Refits, Refits]:
    """For the null model, and for the full one."""
    start = plan.start(full.model)
    if plan.population is not None:
        moved = _moved_to(start, plan.population, null)
        return (
            Refits(
                Cases(replace(plan.population, problem=moved), seed), moved.fit(None, null.model)
            ),
            Refits(Cases(plan.population, seed), start),
        )
    source = plan.new_responses(null.problem, null.model, seed, Purpose.NULL_MODEL)
    own = plan.laid_out(full.problem)
    if own.sample.n_rows != plan.laid_out(null.problem).sample.n_rows:
        detail = (
            "'weights' count observations in one of the two models, and are precisions in the "
            "other, so they cannot share simulated responses. Use 'frequency_weights'."
        )
        raise InputError("conflicting_fields", detail, "model.weights")
    handed = HandedMany(source, own) if isinstance(source, SharedDesign) else Handed(source, own)
    return Refits(source, null.model), Refits(handed, start)


def _moved_to(full_fit: Model, population: Population, null: Fitted) -> Problem:
    """The null problem, on the population's rows, with the offset η̂ − X₀β̂₀."""
    problem = null.problem
    if population.origin is not None:
        single = problem.require(Trials, _WHAT).singly()
        assert single is not None
        problem = single.problem
    larger = population.problem.require(FamilyResponse, _WHAT).observations(full_fit)
    smaller = problem.require(FamilyResponse, _WHAT)
    own = smaller.observations().matrix.matvec(null.model.known_coefficients)
    return smaller.with_offset(larger.linear_predictor(full_fit.known_coefficients) - own)


@dataclass(frozen=True, eq=False)
class Handed(Scheme):
    """The responses of another scheme, for a problem that has the same rows."""

    source: Scheme
    own: Problem

    @property
    def problem(self) -> Problem:
        return self.own

    def draw(self, replicate: int) -> Draw:
        drawn = self.source.draw(replicate).problem
        return Draw(with_responses(self.own, drawn.require(Responses, _WHAT).values))


class HandedMany(Handed, SharedDesign):
    source: SharedDesign

    def draws(self, replicates: range) -> Draws:
        return replace(self.source.draws(replicates), problem=self.own)
