"""Dropping or adding one term at a time by its p-value (Efroymson 1960).

Each test is that of a term given all the others of the larger model: its row in that model's
type II table, and in R's `drop1` or `add1`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from service.engine.base.deadline import checkpoint
from service.engine.base.errors import InputError, Notice
from service.engine.inference.anova import term_table
from service.engine.inference.methods import refitted_change, scaled_test
from service.engine.inference.wald import Test
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import unmended
from service.engine.protocol.restriction import Choice, Restriction, TestName
from service.engine.protocol.review import reviewed
from service.engine.protocol.terms import ModelTerm, model_terms
from service.engine.selection.scope import Chosen, Scope
from service.engine.selection.stepwise import Action, Outcome, Search, Step, no_valid_start
from service.engine.selection.trials import FAILED, trial_of

Sandwich = Callable[[Problem, Model], Model]
"""Gives a fit the covariance that its Wald tests are to use."""


def choose_test(problem: Problem, asked: TestName | None) -> TestName:
    """The tests, and the default, are those of the model's table of terms."""
    if not problem.term_parts:
        detail = (
            f"The terms of a '{problem.spec.type}' model have no coefficients of their own to "
            "test. Choose among models with 'cross-validation'."
        )
        raise InputError("unsupported", detail, "model.type")
    restriction = problem.find(Restriction)
    wald_only = Choice(("wald",), Restriction.lack.reason)
    return (wald_only if restriction is None else restriction.tests).pick(asked)


@dataclass(frozen=True, eq=False)
class _Fit:
    chosen: Chosen
    problem: Problem
    model: Model


class _Move(NamedTuple):
    action: Action
    term: int
    test: Test
    fit: _Fit
    """Of the model that it leads to."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PValueSearch(Search):
    test: TestName
    to_enter: float
    to_remove: float
    sandwich: Sandwich | None = None

    def seconds(self) -> float:
        """A term that may enter takes the larger model's fit, and then the smaller one's."""
        one = self.scope.problem.seconds()
        return one if self.direction == "backward" else 2e-3 + 2.5 * one

    def run(self) -> Outcome:
        tester = _Tester(self.scope, self.test, self.sandwich)
        now = tester.first_fit(self.start)
        steps = [Step("start", None, self.start, FAILED if now is None else trial_of(now.model))]
        while True:
            checkpoint()
            move = self._drop(tester, now) or self._add(tester, steps[-1].chosen)
            circles = move is not None and any(move.fit.chosen == step.chosen for step in steps)
            if move is None or circles or len(steps) > self.max_steps:
                break
            now = move.fit
            steps.append(Step(move.action, move.term, now.chosen, trial_of(now.model), move.test))
        notices = self.notices(frozenset(tester.failed), move is not None and not circles)
        own = () if now is None else reviewed(now.problem, now.model).notices
        if self.sandwich is not None:
            own = unmended(own, clustered=True)
        return Outcome(steps, (*notices, *[_CIRCLE] * circles, *tester.notices, *own))

    def _drop(self, tester: "_Tester", now: _Fit | None) -> _Move | None:
        """The term with the largest p-value above the limit; before it, one that adds nothing."""
        if now is None or self.direction == "forward":
            return None
        tests = tester.tests(now, self.scope.droppable(now.chosen, self.keep))
        weak = [at for at, test in tests.items() if test.df == 0 or test.p_value > self.to_remove]
        weak.sort(key=lambda at: (math.inf if tests[at].df == 0 else tests[at].p_value, at))
        for at in reversed(weak):
            if (fit := tester.fit(now.chosen, at)) is not None:
                return _Move("drop", at, tests[at], fit)
        return None

    def _add(self, tester: "_Tester", chosen: Chosen) -> _Move | None:
        """The term with the least p-value below the limit; of two that underflow, the stronger."""
        best: _Move | None = None
        for at in [] if self.direction == "backward" else self.scope.addable(chosen):
            fit = tester.fit(chosen, at)
            if fit is None or not (test := tester.tests(fit, [at])[at]).p_value < self.to_enter:
                continue
            if best is None or _rank(test) < _rank(best.test):
                best = _Move("add", at, test, fit)
        return best


def _rank(test: Test) -> tuple[float, float]:
    return test.p_value, -test.statistic


_CIRCLE = Notice(
    "circular_steps",
    "The search was ended because its next step leads back to an earlier model. Set 'p_to_enter' "
    "further below 'p_to_remove'.",
)


@dataclass(eq=False)
class _Tester:
    """Fits and tests, with a record of what could not be done."""

    scope: Scope
    test: TestName
    sandwich: Sandwich | None
    failed: set[int] = field(default_factory=set)
    notices: dict[Notice, None] = field(default_factory=dict)

    def first_fit(self, chosen: Chosen) -> _Fit | None:
        """None where no terms make no model, as when the intercept is absorbed."""
        try:
            problem = self.scope.prepare(chosen)
            model = problem.fit()
        except InputError as error:
            if chosen or error.code != "empty_model":
                raise
            return None
        if (fit := self._testable(chosen, problem, model)) is None:
            raise no_valid_start("tests")
        return fit

    def fit(self, chosen: Chosen, term: int) -> _Fit | None:
        """Of the model with `term` added or dropped."""
        try:
            problem = self.scope.prepare(chosen ^ {term})
            model = problem.fit()
        except InputError:
            fit = None
        else:
            fit = self._testable(chosen ^ {term}, problem, model)
        if fit is None:
            self.failed.add(term)
        return fit

    def _testable(self, chosen: Chosen, problem: Problem, model: Model) -> _Fit | None:
        """Under separation a likelihood ratio still means something, and a Wald test nothing."""
        if self.test == "wald" and model.covariance_root is None:
            detail = (
                f"This '{model.spec.type}' model has no standard errors, so its terms have no "
                "p-values. Choose among models with 'cross-validation'."
            )
            raise InputError("unsupported", detail, "model.type")
        estimated = model.trustworthy if self.test == "wald" else not model.failed
        usable = estimated and model.wald_df > 0 and not model.exact_fit
        return _Fit(chosen, problem, model) if usable else None

    def tests(self, fit: _Fit, places: Sequence[int]) -> dict[int, Test]:
        if not places:
            return {}
        terms = {term.label: term for term in model_terms(fit.problem.term_parts)}
        groups = [[terms[label] for label in self._labels(fit, at)] for at in places]
        tests = self._wald(fit, groups) if self.test == "wald" else self._refitted(fit, groups)
        found = dict(zip(places, tests, strict=True))
        self.failed.update(at for at, test in found.items() if test.df and math.isnan(test.p_value))
        return found

    def _labels(self, fit: _Fit, at: int) -> list[str]:
        """A smooth `by` a factor is a term for each level, which go together."""
        if not self.scope.terms[at].smooth:
            return [self.scope.terms[at].label]
        others = {
            one.label for one in model_terms(self.scope.prepare(fit.chosen - {at}).term_parts)
        }
        return [one.label for one in model_terms(fit.problem.term_parts) if one.label not in others]

    def _wald(self, fit: _Fit, groups: Sequence[Sequence[ModelTerm]]) -> list[Test]:
        """Of several smooths the strongest counts, with Bonferroni's correction."""
        robust = fit.model if self.sandwich is None else self.sandwich(fit.problem, fit.model)
        table = term_table(fit.problem, fit.model, robust, "II", "wald")
        rows, tests = {row.term: row.test for row in table.rows}, []
        for group in groups:
            test = min((rows[term.label] for term in group), key=_rank)
            tests.append(test._replace(p_value=float(np.minimum(test.p_value * len(group), 1))))
        return tests

    def _refitted(self, fit: _Fit, groups: Sequence[Sequence[ModelTerm]]) -> list[Test]:
        restriction = fit.problem.require(Restriction, f"The test '{self.test}'")
        submodels = restriction.submodels(fit.model)
        scale = restriction.table_scale(fit.model, self.test, sequential=False)
        self.notices.update(dict.fromkeys(scale.notices))
        larger, tests = submodels.without(np.empty(0, np.int64)), []
        for group in groups:
            smaller = submodels.without(np.concatenate([term.columns for term in group]))
            change, df = refitted_change(smaller, larger, restriction.penalised)
            if self.test == "score":
                change = submodels.score(smaller, larger)
            tests.append(scaled_test(scale, self.test, change, df))
        return tests
