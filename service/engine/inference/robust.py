"""A model with a sandwich covariance, and the reasons why that may be too small."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.errors import Notice, listing
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.inference.few_clusters import LEAST_CORRECTED_DF, LEAST_DF, ROUNDING, Support
from service.engine.inference.serial import serial_rows, with_serial
from service.engine.inference.survey import with_design
from service.engine.inference.wald import f_test, whitened
from service.engine.numerics.cluster_df import effective_rows, satterthwaite_df
from service.engine.numerics.sandwich import RowScores, meat_root, multiway_meat, sandwich_root
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.dependence import Dependence, Ties
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import unmended
from service.engine.protocol.scores import Scores
from service.engine.protocol.terms import model_terms

MOST_DUMMY_WORK = 1e10
"""Satterthwaite's df for G dummies takes about G⁴ operations. Past this many, dummies of the
clusters, whose tests are void anyway, get 1."""

INDEFINITE = Notice(
    "indefinite_covariance",
    "Clustering in several ways gave some combinations of the coefficients a negative variance, "
    "as it can with few clusters or with the clusters' own dummies. These were given the largest "
    "variance of any one way. Compare with the errors from each 'cluster' alone.",
)


def with_sandwich(
    problem: Problem,
    model: Model,
    dependence: Dependence,
    ties: Ties,
    limits: Limits = DEFAULT_LIMITS,
) -> Model:
    """`ties` are what `dependence` names, in the sample's rows."""
    scores, kind = problem.require(Scores, "A sandwich covariance"), dependence.covariance
    notices = unmended(model.notices, clustered=dependence.ties_rows)
    model = replace(model, notices=notices, dependence=dependence)
    with np.errstate(all="ignore"):
        if ties.design is not None:
            rows = scores.sandwich_rows(model, kind, ties.design.clusters)[0]
            model = with_design(problem, model, rows, ties.design)
        elif kind == "HAC":
            rows, periods = serial_rows(problem, model, scores, ties.periods)
            model = with_serial(problem, model, rows, periods, limits)
        elif ties.ways:
            rows, ways = scores.multiway_rows(model, kind, ties.ways)
            model = _clustered(problem, model, rows, ways, limits)
        else:
            rows = scores.sandwich_rows(model, kind, None)[0]
            model = replace(model, covariance_root=sandwich_root(rows, kind, None))
            if rows.units is not None and rows.n_obs > rows.units.max() + 1:
                model = _by_units(problem, model, rows, rows.units)
        notices = model.notices + _leverage(problem, model, rows, bool(ties.ways or ties.design))
        return replace(model, notices=notices, statistics=wald_statistics(problem, model))


def _clustered(
    problem: Problem, model: Model, rows: RowScores, ways: Sequence[CodeArray], limits: Limits
) -> Model:
    meat, repaired = multiway_meat(rows, model.dependence.covariance, ways)
    supports = [Support.of(problem, model, rows, clusters) for clusters in ways]
    model = replace(model, covariance_root=meat_root(rows, meat))
    has_leverage = rows.weights is not None and rows.units is None
    each = ((rows, clusters) for clusters in ways)
    return with_clusters(model, supports, each, repaired, has_leverage, limits)


def with_clusters(
    model: Model,
    supports: Sequence[Support],
    rows: Iterator[tuple[RowScores, CodeArray]],
    repaired: bool,
    has_leverage: bool,
    limits: Limits,
) -> Model:
    """Tests have G − 1 df, and with HC2 each coefficient has Satterthwaite's, from each way's
    `rows` and their clusters. Of several ways, the one with the fewest decides."""
    kind = model.dependence.covariance
    remedy = "Use the 'covariance' HC2, whose df allow for that." * (has_leverage and kind != "HC2")
    notices, own_df = [*model.notices, *[INDEFINITE] * repaired], []
    for support in supports:
        if kind == "HC2":
            own_df.append(_own_df(model, *next(rows), support, limits))
            support = replace(support, df=np.minimum(support.df, own_df[-1]))
        notices += support.notices(LEAST_CORRECTED_DF.get(kind, LEAST_DF), remedy)
    return replace(
        model,
        wald_df=min(support.count for support in supports) - 1.0,
        coefficient_df=np.min(own_df, axis=0) if own_df else None,
        notices=tuple(notices),
    )


def _own_df(
    model: Model, rows: RowScores, clusters: CodeArray, support: Support, limits: Limits
) -> FloatArray:
    cells = float(np.minimum(np.bincount(clusters), rows.rank).sum()) * rows.rank
    limits.require_memory(8 * cells + 24.0 * support.count * rows.rank, "HC2 with 'cluster'")
    skipped = support.own_effects & (float(support.count) * rows.rank**3 > MOST_DUMMY_WORK)
    wanted = np.flatnonzero(~np.isnan(model.coefficients) & ~skipped)
    own_df = np.where(skipped, 1.0, np.nan)
    own_df[wanted] = np.minimum(satterthwaite_df(rows, clusters, wanted), support.count - 1)
    return own_df


def _by_units(problem: Problem, model: Model, rows: RowScores, units: CodeArray) -> Model:
    """The model's own groups of observations, such as a panel's entities, are its clusters."""
    support = Support.of(problem, model, rows, units)
    notices = model.notices + support.notices(LEAST_DF, "")
    return replace(model, wald_df=support.count - 1.0, notices=notices)


def wald_statistics(problem: Problem, model: Model) -> dict[str, float]:
    """The overall F becomes the Wald test of all terms; NaN if their covariance is singular."""
    terms = model_terms(problem.term_parts)
    if "f_statistic" not in model.statistics or not terms:
        return model.statistics
    assert model.covariance_root is not None
    columns = np.concatenate([term.columns for term in terms])
    columns = columns[~np.isnan(model.coefficients[columns])]
    scores = whitened(model.coefficients[columns], model.covariance_root[columns])
    test = f_test(float(scores @ scores), len(columns), model.df_of(columns))
    return model.statistics | {"f_statistic": test.statistic, "f_p_value": test.p_value}


def _leverage(
    problem: Problem, model: Model, rows: RowScores, clustered: bool
) -> tuple[Notice, ...]:
    if rows.weights is None or rows.units is not None:
        return ()
    if rows.leverage_bound() < (FULL_LEVERAGE if clustered else 1 / (1 + LEAST_DF)):
        return ()
    leverages = rows.leverages()
    exact = problem.sample.table.row_numbers[leverages * rows.copies >= FULL_LEVERAGE]
    most = 0.0 if clustered else float(leverages.max())
    return leverage_notices(problem, model, exact, most, partial(effective_rows, rows))


def leverage_notices(
    problem: Problem, model: Model, exact: IntArray, most: float, counts: Callable[[], FloatArray]
) -> tuple[Notice, ...]:
    """From the rows with a leverage of 1, the `most` that any has, and `effective_rows`."""
    if not len(exact):
        return _few_rows(problem, model, counts, most)
    message = (
        f"Rows {listing(exact.tolist())} have a leverage of 1, "
        "so their residuals are 0, and the sandwich misses their variance: standard errors that "
        "depend on them are too small. Merge rare levels, or use the covariance 'model'."
    )
    return (Notice("full_leverage", message),)


def _few_rows(
    problem: Problem, model: Model, effective: Callable[[], FloatArray], most_leverage: float
) -> tuple[Notice, ...]:
    """As for few clusters. No row has a larger share of a variance than its leverage, so most
    fits need no count. Only with clusters has HC2 the df that would let it do with fewer."""
    corrected = model.dependence.covariance == "HC3"
    least = 1 + (LEAST_CORRECTED_DF["HC3"] if corrected else LEAST_DF)
    if most_leverage * least <= 1:
        return ()
    counts = effective()
    weak = (counts < least - ROUNDING) & ~np.isnan(model.coefficients)
    for term in model_terms(problem.term_parts):
        weak[term.columns] &= not term.smooth
    if not weak.any():
        return ()
    terms, fewest = tuple(model.names[at] for at in np.flatnonzero(weak)), counts[weak].min()
    helped = not corrected and fewest >= 1 + LEAST_CORRECTED_DF["HC3"]
    message = (
        f"The sandwich standard errors of {listing(terms)} rest on few rows, in effect as few as "
        f"{fewest:.1f}, so they tend to be too small. "
    )
    advice = "Use the 'covariance' HC3." if helped else "Merge rare levels, or use more rows."
    return (Notice("small_sample", message + advice, terms),)
