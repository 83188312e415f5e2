"""Tests of a model's terms: in sequence (type I), by marginality (II), or each last (III)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from service.engine.base.errors import Notice, listing
from service.engine.inference.methods import (
    APPROXIMATE_NOTICE,
    NO_SCORE,
    available_tests,
    is_robust,
    refitted_change,
    scaled_test,
    wald_denominator,
)
from service.engine.inference.terms import (
    TableType,
    columns_of,
    contrast_notices,
    set_aside,
    terms_of,
)
from service.engine.inference.wald import (
    SINGULAR_NOTICE,
    Quadratic,
    Test,
    Undetermined,
    require_covariance,
    wald_statistic,
)
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.restriction import Restriction, Scale, Subfit, Submodels, TestName
from service.engine.protocol.terms import ModelTerm

WHAT = "A table of terms"


class TermRow(NamedTuple):
    term: str
    test: Test
    deviance: float = math.nan
    """What the term takes off the deviance."""
    df_residual: float = math.nan
    residual_deviance: float = math.nan


@dataclass(frozen=True)
class TermTable:
    rows: list[TermRow]
    test: TestName
    scale: Scale
    notices: tuple[Notice, ...]


@dataclass
class _Changes:
    """What each term adds to the smaller of its two models."""

    deviances: list[float]
    dfs: list[float]
    scores: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    """For type I, the deviance before the first term and after each."""
    notices: tuple[Notice, ...] = ()


def term_table(
    problem: Problem,
    model: Model,
    wald_model: Model,
    kind: TableType = "I",
    test: TestName | None = None,
) -> TermTable:
    """`wald_model` is `model` with the covariance that Wald tests are to use."""
    choice = available_tests(problem, model, is_robust(model, wald_model))
    if "lr" not in choice.allowed:
        require_covariance(wald_model, WHAT)
    terms, test = terms_of(problem, WHAT), choice.pick(test)
    notices = contrast_notices(terms, problem.term_parts) if kind == "III" else ()

    # A sequence shows its deviances beside Wald tests too, unless smooths are out of its order.
    in_order = kind == "I" and not any(term.smooth for term in terms)
    changes = None
    if test != "wald" or (in_order and "lr" in available_tests(problem, model, False).allowed):
        changes = _changes(problem, model, terms, kind, test)
        notices += changes.notices
    if changes is None or test == "wald":
        scale = Scale(df=wald_denominator(problem, model, wald_model))
        tests = _wald_tests(problem, wald_model, terms, kind, scale.df)
        if any(one.df > 0 and math.isnan(one.statistic) for one in tests):
            notices += (SINGULAR_NOTICE,)
    else:
        restriction = problem.require(Restriction, WHAT)
        scale = restriction.table_scale(model, test, sequential=kind == "I")
        values = changes.scores if test == "score" else changes.deviances
        tests = [scaled_test(scale, test, *each) for each in zip(values, changes.dfs, strict=True)]
        notices += scale.notices + (APPROXIMATE_NOTICE,) * restriction.penalised
    rows = _rows(model, _df_residual(problem, model), terms, tests, changes, kind)
    return TermTable(rows, test, scale, notices)


def _df_residual(problem: Problem, model: Model) -> float:
    """Counted as the tests count, so that the terms' df add up to those of the null model."""
    restriction = problem.find(Restriction)
    if restriction is None or not restriction.penalised:
        return model.df_residual
    return model.df_residual - (restriction.size(model) - model.n_parameters)


def _wald_tests(
    problem: Problem, model: Model, terms: Sequence[ModelTerm], kind: TableType, df: float
) -> list[Test]:
    """Smooths are never set aside, and each is tested given all other terms."""
    root = require_covariance(model, "A Wald test")
    quadratic = Quadratic(model.coefficients, root, Undetermined.of(problem, model))
    rises = iter(_rises(quadratic, [term for term in terms if not term.smooth], kind))

    def test(term: ModelTerm, absent: Sequence[int]) -> Test:
        if term.smooth:
            return Test(*problem.require(Restriction, WHAT).smooth_test(model, term))
        own = df
        if model.coefficient_df is not None:
            own = model.df_of(term.columns, columns_of(terms, absent))
        return wald_statistic(*next(rises), own)

    return [test(*each) for each in zip(terms, set_aside(terms, kind), strict=True)]


def _rises(
    quadratic: Quadratic, terms: Sequence[ModelTerm], kind: TableType
) -> list[tuple[float, int]]:
    if kind == "I":
        return quadratic.sequential([term.columns for term in terms])
    return [
        quadratic.rise(columns_of(terms, absent), term.columns)
        for term, absent in zip(terms, set_aside(terms, kind), strict=True)
    ]


def _changes(
    problem: Problem, model: Model, terms: Sequence[ModelTerm], kind: TableType, test: TestName
) -> _Changes:
    restriction = problem.require(Restriction, WHAT)
    submodels = restriction.submodels(model)
    if submodels.exact_root is None:
        return _refitted(submodels, terms, kind, test == "score", restriction.penalised)
    quadratic = Quadratic(model.coefficients, submodels.exact_root, Undetermined.of(problem, model))
    rises = _rises(quadratic, terms, kind)
    squares = [rise for rise, _ in rises]
    residuals = list(accumulate(reversed(squares), initial=model.deviance))[::-1]
    return _Changes(squares, [df for _, df in rises], squares, residuals)


def _refitted(
    submodels: Submodels, terms: Sequence[ModelTerm], kind: TableType, scored: bool, penalised: bool
) -> _Changes:
    @cache
    def without(absent: frozenset[int]) -> Subfit:
        return submodels.without(columns_of(terms, sorted(absent)))

    changes = _Changes([], [])
    failed, doubtful, unscored = [], [], []
    for index, (term, absent) in enumerate(zip(terms, set_aside(terms, kind), strict=True)):
        smaller, larger = without(frozenset((*absent, index))), without(frozenset(absent))
        fall, df = refitted_change(smaller, larger, penalised)
        changes.deviances.append(fall)
        changes.dfs.append(df)
        changes.residuals.append(smaller.deviance)
        if scored:
            changes.scores.append(submodels.score(smaller, larger))
        if math.isnan(fall):
            failed.append(term.label)
        elif scored and df and math.isnan(changes.scores[-1]):
            unscored.append(term.label)
        if not (smaller.regular and larger.regular):
            doubtful.append(term.label)
    changes.residuals.append(without(frozenset()).deviance)
    changes.notices = _refit_notices(tuple(failed), tuple(doubtful), tuple(unscored))
    return changes


def _refit_notices(
    failed: tuple[str, ...], doubtful: tuple[str, ...], unscored: tuple[str, ...]
) -> tuple[Notice, ...]:
    notices = []
    if failed:
        message = (
            f"No test for {listing(failed)}: a model that the test needs has no valid fit, or did "
            "not converge. Try the test 'wald', or another link."
        )
        notices.append(Notice("not_converged", message, failed))
    if doubtful:
        message = (
            f"The tests of {listing(doubtful)} rest on smaller models whose estimates are infinite "
            "or on a boundary, so their p-values are rough."
        )
        notices.append(Notice("irregular_submodel", message, doubtful))
    if unscored:
        message = f"No score test for {listing(unscored)}: {NO_SCORE}."
        notices.append(Notice("no_test", message, unscored))
    return tuple(notices)


def _rows(
    model: Model,
    df_residual: float,
    terms: Sequence[ModelTerm],
    tests: Sequence[Test],
    changes: _Changes | None,
    kind: TableType,
) -> list[TermRow]:
    if kind != "I":
        return [TermRow(term.label, test) for term, test in zip(terms, tests, strict=True)]
    if changes is None:
        changes = _Changes([math.nan] * len(terms), [])
        changes.residuals = [*changes.deviances, model.deviance]
    dfs = list(accumulate((test.df for test in reversed(tests)), initial=df_residual))[::-1]
    labels = ["NULL", *(term.label for term in terms)]
    falls = [math.nan, *changes.deviances]
    rows = zip(labels, [Test(), *tests], falls, dfs, changes.residuals, strict=True)
    return [TermRow(*row) for row in rows]
