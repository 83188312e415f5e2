"""A model with the covariance of Newey and West."""

from dataclasses import replace

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.errors import InputError, Notice, listing
from service.engine.base.limits import Limits
from service.engine.numerics.newey_west import automatic_lag, bartlett_meat, expected_coverage
from service.engine.numerics.sandwich import RowScores, meat_root, score_sums
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.scores import Scores
from service.engine.protocol.terms import model_terms

LEAST_COVERAGE = 0.92
"""Of a 95% interval, as for few clusters."""


def require_series(problem: Problem) -> None:
    """Refuse rows that cannot each be a period."""
    if problem.units is not None or problem.sample.frequency is not None:
        what = "are counted" if problem.units is None else "come in groups"
        detail = f"This model's rows {what}, so they are no series. HAC needs their 'time'."
        raise InputError("missing_field", detail, "time")


def serial_rows(
    problem: Problem, model: Model, scores: Scores, periods: CodeArray | None
) -> tuple[RowScores, CodeArray]:
    """The scores, and the period of each; without `periods` each row is one."""
    if periods is None:
        require_series(problem)
        rows = scores.rows(model)
        return rows, np.arange(len(rows.residuals), dtype=np.int32)
    try:
        rows, own = scores.sandwich_rows(model, "HC0", periods)
    except InputError as error:
        detail = f"HAC takes each period of 'time' as a cluster. {error.detail}"
        raise InputError(error.code, detail, "time") from error
    assert own is not None
    return rows, own


def with_serial(
    problem: Problem,
    model: Model,
    rows: RowScores,
    periods: CodeArray,
    limits: Limits,
    bread: RowScores | None = None,
) -> Model:
    """Tests keep the model's df, or have one fewer than the periods if those hold several rows.

    `bread` takes the place of `rows` in the covariance, where those are already sums.
    """
    count, lag = int(periods.max()) + 1, model.dependence.lag
    if count < 2:
        raise InputError("too_few_rows", "HAC needs at least two periods.", "time")
    if lag is not None and lag >= count:
        detail = f"'lag' must be less than the {count:,} periods of the fitted rows."
        raise InputError("invalid_field", detail, "lag")
    limits.require_memory(8.0 * rows.matrix.n_columns * (4 * count + 2 * (lag or 0)), "HAC")
    sums = score_sums(rows, periods, count)
    if lag is None:
        lag = automatic_lag(sums @ _slopes_direction(problem, rows))
    notices = model.notices + _short_series(problem, model, sums @ rows.root.T, lag)
    if count < len(periods) or rows.n_obs > len(periods):
        model = replace(model, wald_df=count - 1.0, coefficient_df=None)
    return replace(
        model,
        covariance_root=meat_root(bread or rows, bartlett_meat(sums, lag)),
        notices=notices,
        statistics=model.statistics | {"lag": lag},
    )


def _short_series(
    problem: Problem, model: Model, series: FloatArray, lag: int
) -> tuple[Notice, ...]:
    """`series` has each period's pull on each coefficient."""
    coverage = expected_coverage(series, lag)
    weak = coverage < LEAST_COVERAGE
    for term in model_terms(problem.term_parts):
        weak[term.columns] &= not term.smooth
    if model.exact_fit or not weak.any():
        return ()
    terms = tuple(model.names[at] for at in np.flatnonzero(weak))
    message = (
        f"With a lag of {lag:,} in {len(series):,} periods, the standard errors of "
        f"{listing(terms)} tend to be too small: a 95% interval may cover only "
        f"{coverage[weak].min():.0%} of the time. Use another 'lag' or a longer series, or model "
        "the correlation with the type 'gls'."
    )
    return (Notice("small_sample", message, terms),)


def _slopes_direction(problem: Problem, rows: RowScores) -> FloatArray:
    """What adds up the scores of all coefficients but intercepts, as Newey and West propose."""
    chosen, kept = np.zeros(len(rows.root)), rows.root.any(axis=1)
    for term in model_terms(problem.term_parts):
        chosen[term.columns] = 1
    if not np.isfinite(rows.root).all():
        return np.zeros(rows.rank)
    root, weights = rows.root[kept], chosen[kept] if chosen[kept].any() else np.ones(kept.sum())
    lengths = np.hypot.reduce(root, axis=1, initial=0.0)
    return np.asarray(np.linalg.lstsq(root / lengths[:, None], weights / lengths)[0])
