"""Tests between neighbours in a list of models of the same data."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from service.engine.base.errors import Notice
from service.engine.inference.methods import (
    APPROXIMATE_NOTICE,
    NO_FREEDOM,
    NO_SCORE,
    SANDWICH_TESTS,
    is_robust,
    scaled_test,
    settled_change,
    wald_denominator,
)
from service.engine.inference.nested_wald import beyond_smaller
from service.engine.inference.nesting import Fitted, find_nesting
from service.engine.inference.wald import SINGULAR_NOTICE, Test, wald_statistic, whitened
from service.engine.numerics.distributions import chi_square_p
from service.engine.protocol.capability import Lack
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.restriction import Nesting, Restriction, Scale, TestName, same_columns

AT_BOUNDARY = 1e-8
"""A smaller statistic is that of an estimate on the boundary, apart from rounding."""


class Comparison(NamedTuple):
    test: Test = Test()
    name: TestName | None = None
    notices: tuple[Notice, ...] = ()


def comparable(fits: Sequence[Fitted]) -> tuple[list[Fitted], tuple[Notice, ...]]:
    """The fits, by maximum likelihood where their REML likelihoods could not be compared."""
    restrictions = [fit.problem.find(Restriction) for fit in fits]
    others = [None if one is None else one.unrestricted() for one in restrictions]
    if not any(others) or (
        all(others)
        and all(
            same_columns(*(one.restriction.form.predictors[0] for one in pair))
            for pair in pairwise(fits)
        )
    ):
        return list(fits), ()
    message = (
        "REML likelihoods compare only models with the same fixed terms, so the mixed models were "
        "refitted by maximum likelihood."
    )
    found = list(fits)
    for number, problem in enumerate(others):
        if problem is not None:
            model = problem.fit()
            found[number] = Fitted(problem, model, model)
    return found, (Notice("refitted_by_ml", message),)


def compare_models(fits: Sequence[Fitted], test: TestName | None) -> list[Comparison]:
    """One comparison for each model with the one before it, whichever of the two is the larger."""
    nested = cache(find_nesting)
    comparisons = [Comparison(notices=_criterion_notices(fits))]
    for number, pair in enumerate(pairwise(fits), start=1):
        subject = f"Models {number - 1} and {number}"
        smaller, larger = sorted(pair, key=lambda fit: fit.model.n_parameters)
        if nested(smaller, larger) is None:
            smaller, larger = larger, smaller
        nesting = nested(smaller, larger)
        if nesting is None:
            comparisons.append(Comparison(notices=(_not_nested(pair, number, subject),)))
            continue
        largest = larger
        scaled = larger.restriction.by_deviance and math.isfinite(larger.model.wald_df)
        for other in fits if scaled else ():
            wider = other.model.df_residual < largest.model.df_residual and nested(larger, other)
            if wider and other.restriction.by_deviance:
                largest = other
        comparisons.append(_compare(smaller, larger, largest, nesting, test, subject))
    return comparisons


def _not_nested(pair: Sequence[Fitted], last: int, subject: str) -> Notice:
    for number, fit in enumerate(pair, start=last - 1):
        if isinstance(lack := Restriction.of(fit.problem), Lack):
            message = (
                f"{subject} have no p-value, since model {number} has no test of nested models: "
                f"{lack.reason}. Compare them by cross-validation."
            )
            return Notice("not_nested", message)
    message = (
        f"{subject} are not nested, or not in a way that can be checked, so there is no "
        "p-value. Compare them by AIC or BIC, or by cross-validation."
    )
    return Notice("not_nested", message)


def _no_test(message: str, test: Test | None = None, name: TestName | None = None) -> Comparison:
    return Comparison(test or Test(), name, (Notice("no_test", message),))


def _compare(
    smaller: Fitted,
    larger: Fitted,
    largest: Fitted,
    nesting: Nesting,
    asked: TestName | None,
    subject: str,
) -> Comparison:
    """The dispersion is that of `largest`, which holds both."""
    restriction, model, choice = larger.restriction, larger.model, nesting.tests
    if not choice.allowed:
        return _no_test(f"{subject} have no test: {choice.reason}.")
    if is_robust(model, larger.wald_model):
        if "wald" not in choice.allowed:
            return _no_test(f"{subject} have no test with a sandwich covariance: {choice.reason}.")
        choice = SANDWICH_TESTS
    name = choice.pick(asked)
    df = restriction.size(model) - smaller.restriction.size(smaller.model)
    if abs(df) <= NO_FREEDOM:
        message = f"{subject} are the same model in another form, so there is nothing to test."
        return _no_test(message, Test(df=0), name)
    if name == "wald":
        return _wald(smaller, larger, nesting, subject)
    fitted = not (smaller.model.failed or model.failed)
    change = restriction.change(model, smaller.model, nesting, name) if fitted else math.nan
    if fitted and name == "score" and math.isnan(change):
        return _no_test(f"{subject} have no score test: {NO_SCORE}.", Test(df=df), name)
    penalised = restriction.penalised or smaller.restriction.penalised
    change, df = settled_change(change, model.deviance, df, penalised)
    if not math.isfinite(change):
        message = f"{subject} have no test, because a fit did not reach a finite maximum."
        return Comparison(Test(df=df), name, (Notice("not_converged", message),))
    scale = largest.restriction.scale(largest.model, name) if restriction.by_deviance else Scale()
    test = scaled_test(scale, name, change, df)
    notices = scale.notices + (APPROXIMATE_NOTICE,) * penalised
    if nesting.boundary is None:
        return Comparison(test, name, notices)
    message = (
        f"{subject} are nested on a boundary, {nesting.boundary}, so the p-value averages those of "
        f"χ² with {df - 1:g} and {df:g} df."
    )
    return Comparison(_on_boundary(test), name, (*notices, Notice("boundary_test", message)))


def _on_boundary(test: Test) -> Test:
    """With one parameter at an end of its range, where half of its estimates fall, the statistic
    is ½χ²(df − 1) + ½χ²(df) (Self and Liang 1987)."""
    statistic = test.statistic if test.statistic > AT_BOUNDARY else 0.0
    fewer = chi_square_p(statistic, test.df - 1) if test.df > 1 else float(statistic == 0)
    return Test(statistic, test.df, (fewer + chi_square_p(statistic, test.df)) / 2)


def _wald(smaller: Fitted, larger: Fitted, nesting: Nesting, subject: str) -> Comparison:
    found = beyond_smaller(smaller, larger, nesting)
    if isinstance(found, str):
        return _no_test(f"{subject} have no Wald test: {found}.")
    scores = whitened(*found)
    df = wald_denominator(larger.problem, larger.model, larger.wald_model)
    if larger.wald_model.coefficient_df is not None:
        added = np.isin(larger.model.names, smaller.model.names, invert=True)
        df = larger.wald_model.df_of(np.flatnonzero(added if added.any() else ~added))
    test = wald_statistic(float(scores @ scores), len(scores), df)
    return Comparison(test, "wald", (SINGULAR_NOTICE,) if math.isnan(test.statistic) else ())


def _criterion_notices(fits: Sequence[Fitted]) -> tuple[Notice, ...]:
    """Why the likelihoods, and so AIC and BIC, may not be compared."""
    notices = []
    scored = [fit for fit in fits if math.isfinite(fit.model.log_likelihood)]
    restricted = [fit.model.spec.restricted_likelihood for fit in scored]
    if any(restricted) and not (all(restricted) and len({one.model.names for one in scored}) == 1):
        message = (
            "A REML likelihood is comparable only with another of the same coefficients. Do not "
            "rank these models by log-likelihood, AIC or BIC."
        )
        notices.append(Notice("not_comparable", message))
    if len({_kind_of_likelihood(fit) for fit in scored}) > 1:
        message = (
            "These likelihoods are of different kinds (probabilities, densities, conditional or "
            "transformed data). Do not rank the models by log-likelihood, AIC or BIC; use "
            "cross-validation."
        )
        notices.append(Notice("not_comparable", message))
    return tuple(notices)


def _kind_of_likelihood(fit: Fitted) -> object:
    spec = fit.model.spec
    if spec.own_likelihood is not None:
        return spec.own_likelihood
    distribution = fit.problem.find(Distribution)
    if distribution is not None:
        return distribution.likelihood_kind
    return "probability" if fit.model.classifier else "density"
