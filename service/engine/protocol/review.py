"""What is asked of every first fit, whatever its type: do the data bear out its assumptions?

`group_by` skips this for groups that models/glm/screen.py clears, so a new doubt goes there too.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from service.engine.base.errors import Notice, listing, quoted
from service.engine.numerics.weights import total
from service.engine.protocol.distribution import Distribution
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import REJECTION_P, Remedy, unmended
from service.engine.protocol.scores import Scores
from service.engine.protocol.variances import understated
from service.engine.protocol.weighting import (
    HARMFUL_RATIO,
    look_counted,
    look_sampled,
    precision_misfit,
)

M = TypeVar("M", bound=Model)

EVENTS_PER_SLOPE = 10
"""The rule of thumb for logistic regression."""
OVERDISPERSION_P = 0.01


def reviewed(problem: Problem, model: M) -> M:
    """The fit with a warning for each doubt."""
    if model.failed or model.exact_fit:
        return model
    with np.errstate(all="ignore"):
        notices = _doubts(problem, model)
    if model.spec.own_clusters:
        notices = list(unmended(notices, clustered=True))
    return replace(model, notices=(*model.notices, *notices)) if notices else model


def _doubts(problem: Problem, model: Model) -> list[Notice]:
    distribution = problem.find(Distribution)
    if distribution is None:
        return _rejections(problem, model)
    # Weights of the wrong kind void the other tests.
    if weights := _weights(distribution, model):
        return weights
    found = _few_events(distribution, model) + _overdispersion(distribution, model)
    found += _unequal_variances(distribution, model)
    return found + _small_sample(distribution, model) + _rejections(problem, model)


def _small_sample(distribution: Distribution, model: Model) -> list[Notice]:
    """Normal limits take an estimated spread as known, and maximum likelihood understates it."""
    need, problem = distribution.rows_per_parameter, distribution.problem
    weights = problem.sample.weights if distribution.counts_weights else None
    size = model.n_obs if weights is None else total(weights, problem.sample.frequency)
    if model.covariance_root is None or model.on_boundary or size >= need * model.n_parameters:
        return []
    finding = (
        f"The spread is estimated from {size:,.0f} observations for {model.n_parameters:.3g} "
        f"parameters, fewer than {need} each, so it tends to be too small and intervals too short."
    )
    return [Remedy("fewer terms or more rows").notice("small_sample", finding)]


def _few_events(distribution: Distribution, model: Model) -> list[Notice]:
    events = distribution.events(model)
    if events is None or not events.times < EVENTS_PER_SLOPE * events.slopes:
        return []
    finding = (
        f"{events.what} occurs {events.times:.4g} times for {events.slopes:.3g} "
        f"slope{'s' * (events.slopes != 1)}, fewer than {EVENTS_PER_SLOPE} each, so estimates tend "
        "to be too large and Wald intervals inexact."
    )
    return [events.remedy.notice("few_events", finding)]


def _weights(distribution: Distribution, model: Model) -> list[Notice]:
    problem = distribution.problem
    name, weights = model.spec.weights, problem.sample.weights
    if name is None or weights is None or model.covariance_root is None:
        return []
    if distribution.lacks("variance") or problem.find(Scores) is None:
        return []
    rows = distribution.rows(model)
    sampled = Remedy("" if model.spec.no_sampling_weights else "them as 'sampling_weights'", "rows")
    if distribution.counts_weights:
        if not look_sampled(problem, model, rows, weights):
            return []
        finding = (
            f"The weights {quoted(name)} look like a survey's, but each counts as that many "
            f"observations: {weights.sum():,.6g} in {len(weights):,} rows. So standard errors, "
            "tests and AIC are wrong."
        )
        remedy = sampled if distribution.sandwich_mends_weights else Remedy(sampled.change)
        return [remedy.notice("weights_as_counts", finding, (name,))]
    if distribution.discrete:
        return []
    if look_counted(problem, model, rows, weights):
        finding = (
            f"The weights {quoted(name)} look like counts of the rows of a 0/1 response, but are "
            "taken as precisions, so standard errors are too large."
        )
        remedy = Remedy("them as 'frequency_weights'")
        return [remedy.notice("weights_not_precisions", finding, (name,))]
    ratio = precision_misfit(rows, weights, problem.sample.frequency)
    finding = (
        f"The weights {quoted(name)} are taken as precisions, but heavy rows vary more than that "
        f"allows, so variances are about {ratio:.2g} times too small if they are a survey's."
    )
    notice = sampled.notice("weights_not_precisions", finding, (name,))
    return [] if math.isnan(ratio) else [notice]


def _overdispersion(distribution: Distribution, model: Model) -> list[Notice]:
    ratio, p_value = distribution.spread_test(model) or (math.nan, math.nan)
    if not (ratio > HARMFUL_RATIO and p_value < OVERDISPERSION_P):
        return []
    harm = "standard errors and p-values are too small"
    if model.covariance_root is None:
        harm = "AIC and whatever is drawn from the model understate the noise"
    finding = f"The counts vary {ratio:.3g} times as much as the model allows, so {harm}."
    return [distribution.spread_remedy.notice("overdispersion", finding)]


def _unequal_variances(distribution: Distribution, model: Model) -> list[Notice]:
    """For independent rows whose dispersion is estimated, and taken to be the same in all."""
    problem = distribution.problem
    if math.isinf(model.wald_df) or not distribution.exponential_family:
        return []
    if problem.units is not None or len(problem.predictors) != 1 or problem.find(Scores) is None:
        return []
    rows = distribution.rows(model)
    assert isinstance(rows, FamilyRows)
    if not (factors := understated(problem, model, rows)):
        return []
    finding = (
        "Some rows vary more than the model allows, so the standard errors of "
        f"{listing([*factors])} are too small, by a factor of up to "
        f"{math.sqrt(max(factors.values())):.2g}."
    )
    return [Remedy(sandwich="rows").notice("unequal_variances", finding, tuple(factors))]


def _rejections(problem: Problem, model: Model) -> list[Notice]:
    return [
        test.remedy.notice(
            "assumption_rejected",
            f"The test '{test.name}' in 'details' has p = {test.p_value:.2g}: {test.meaning}.",
            tuple(term for term, p_value in test.terms if p_value < REJECTION_P),
        )
        for test in problem.assumptions(model)
        if test.p_value < REJECTION_P
    ]
