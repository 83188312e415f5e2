"""Tests of a binomial fit that hold for single trials too."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.diagnostics.calibration import Binning, RiskGroups, risk_groups
from service.engine.diagnostics.influence import Influence
from service.engine.diagnostics.outcome import Outcome, chi_square_test
from service.engine.numerics.distributions import two_sided_p
from service.engine.numerics.least_squares import least_squares
from service.engine.numerics.linalg import cholesky_root, inflation_limit
from service.engine.numerics.long_arrays import (
    blockwise,
    has_ties,
    run_starts,
    run_totals,
    sort_with_order,
)
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.roc import build_roc, split_trials
from service.engine.numerics.weights import product, total
from service.engine.protocol.family_rows import FamilyRows

NO_VARIANCE = 1e-12
"""A variance below this for each group is rounding error: the statistic is a constant."""
NO_TAIL = 1e-14
"""A linear predictor of exactly 0 may be computed as 1e-7, whose square is not a tail."""
LEAST_SLOPE = 1e-100
"""Stands in for a dμ/dη that underflows; its reciprocal can still be squared."""
IN_SPAN = 1e-9
"""A column of which the smooths leave less than this share of the squares adds nothing."""


def hosmer_lemeshow(
    rows: FamilyRows, copies: FloatArray | None, groups: int, binning: Binning, rank: float
) -> tuple[Outcome, RiskGroups]:
    """Pearson's statistic over groups of fitted probability, on 2 df less than there are groups."""
    link, rising = rows.link, not math.isnan(rows.link.limits[0])
    scores = rows.linear_predictor if rising else rows.mean
    trials = copies if (rows.weights == 1).all() else product(rows.weights, copies)
    roc = build_roc(scores, rows.observed, trials)
    risks = blockwise(link.inverse, roc.scores) if rising else roc.scores
    rest = blockwise(link.complement, roc.scores) if rising else 1 - risks
    table = risk_groups(roc, risks, rest, groups, binning)
    df = max(len(table.events) - 2, 0)
    # A model with a parameter for each distinct risk reproduces the table whatever the data.
    return chi_square_test(table.chi_square, df, valid=len(roc.scores) > rank), table


class _Pools(NamedTuple):
    """The rows with each distinct linear predictor."""

    eta: FloatArray
    events: FloatArray
    trials: FloatArray
    of_rows: FloatArray
    """For each row, the trials of its pool."""


def _pools(eta: FloatArray, events: FloatArray, others: FloatArray) -> _Pools:
    trials = events + others
    if not has_ties(np.sort(eta)):
        return _Pools(eta, events, trials, trials)
    ordered, order = sort_with_order(eta)
    starts = run_starts(ordered)
    events, trials = (run_totals(part[order], starts) for part in (events, trials))
    of_rows = np.empty(len(order))
    of_rows[order] = np.repeat(trials, np.diff(starts, append=len(order)))
    return _Pools(ordered[starts], events, trials, of_rows)


def osius_rojek(fit: Influence) -> Outcome | None:
    """Pearson's statistic over the distinct fitted values, standardised for small groups."""
    rows, link = fit.rows, fit.rows.link
    outcomes = split_trials(rows.observed, fit.data.weights)
    etas, events, trials, group_trials = _pools(rows.linear_predictor, *outcomes)
    if len(etas) <= fit.rank:
        return None
    squares = blockwise(
        lambda y, size, eta: size * rows.family.row_terms(link, y / size, eta).pearson,
        events,
        trials,
        etas,
    )
    # The variance is less by the part that estimating the coefficients takes up.
    lean = blockwise(
        lambda mean, eta, size: (1 - 2 * mean) / (size * _floored(link.derivative(eta))),
        rows.mean,
        rows.linear_predictor,
        group_trials,
    )
    if fit.regression.penalised:
        left = float(_unexplained(fit, Matrix(len(lean), [lean]))[0, 0])
    else:
        left = least_squares(fit.matrix, lean, fit.total_weights, fit.regression.limits).deviance
    variance = 2 * float((1 - 1 / trials).sum()) + left
    if not variance > NO_VARIANCE * len(etas):
        return None
    absorbed = total(fit.leverage * (1 - 1 / group_trials), fit.problem.sample.frequency)
    statistic = (float(squares.sum()) - len(etas) + absorbed) / math.sqrt(variance)
    return Outcome(statistic, math.nan, float(two_sided_p(statistic)))


def stukel(fit: Influence) -> Outcome | None:
    """The score test for bending each tail of the logistic curve (Stukel 1988)."""
    eta = fit.rows.linear_predictor
    squares = [blockwise(partial(_bend, side), eta) for side in (1, -1)]
    bends = Matrix(len(eta), [bend for bend in squares if bend.max() > NO_TAIL])
    if fit.rows.link.name != "logit" or not bends.n_columns:
        return None
    gaps = fit.data.weighted(fit.rows.response)
    if fit.regression.penalised:
        lengths = np.sqrt(bends.gram(fit.total_weights).diagonal())
        values, vectors = np.linalg.eigh(_unexplained(fit, bends) / np.outer(lengths, lengths))
        new = values > IN_SPAN
        score = (bends.transpose_matvec(gaps) / lengths) @ vectors[:, new] / np.sqrt(values[new])
        df = len(score)
    else:
        wider, weights = fit.matrix.beside(bends), fit.total_weights
        root, df = cholesky_root(wider.gram(weights), inflation_limit(wider)), bends.n_columns
        if root is None:  # a bend is in the model's span, or nearly
            solution = least_squares(wider, fit.rows.working, weights, fit.regression.limits)
            root, df = solution.root, solution.rank - len(fit.kept)
        score = wider.transpose_matvec(gaps) @ root
    return chi_square_test(float(score @ score), df) if df > 0 else None


def _bend(side: int, eta: FloatArray) -> FloatArray:
    return np.maximum(side * eta, 0) ** 2


def _unexplained(fit: Influence, columns: Matrix) -> FloatArray:
    """BᵀWB − BᵀWX (XᵀWX + S)⁻¹ XᵀWB: the information on more columns B, beside smooths."""
    weighted = (fit.total_weights * columns.column(at) for at in range(columns.n_columns))
    shared = np.array([fit.matrix.transpose_matvec(each) for each in weighted]) @ fit.root
    return np.asarray(columns.gram(fit.total_weights) - shared @ shared.T)


def _floored(slope: FloatArray) -> FloatArray:
    return np.copysign(np.maximum(np.abs(slope), LEAST_SLOPE), slope)
