"""A model of a survey, with the covariance and the degrees of freedom of its design."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.errors import InputError, Notice, listing
from service.engine.inference.few_clusters import LEAST_DF, Support
from service.engine.numerics.sandwich import RowScores, meat_root
from service.engine.numerics.survey import SurveyDesign
from service.engine.protocol.model import Model, Problem

MOST_LONE_LISTED = 8


def with_design(problem: Problem, model: Model, rows: RowScores, design: SurveyDesign) -> Model:
    """Tests have the design's df, less one for each coefficient after the first, as in R's survey
    package. What was maximised is no likelihood, so the model keeps nothing that rests on one."""
    if design.df < 1:
        field = "strata" if model.dependence.strata else "cluster"
        detail = (
            "No stratum has fitted rows in two clusters, so the design gives no variance. Merge "
            "strata, or widen the 'subset'."
        )
        raise InputError("too_few_clusters", detail, field)
    size = _whole(rows.n_obs - rows.df)  # with absorbed levels, and a smooth's effective df
    df = design.df + 1 - size
    notices = [*model.notices, *_lone(problem, design)]
    if df < 1:
        message = (
            f"The design has {design.df} df, too few for {size:.0f} coefficients, so tests are "
            "given 1. Use fewer terms."
        )
        notices.append(Notice("few_clusters", message))
    # A row's share of a variance grows with the square of its sampling weight.
    squared = replace(rows, copies=rows.copies**2)
    notices += Support.of(problem, model, squared, design.clusters).notices(LEAST_DF, "")
    n_obs = float(problem.sample.n_rows)
    return replace(
        model,
        covariance_root=meat_root(rows, design.meat(rows)),
        wald_df=float(max(df, 1)),
        coefficient_df=None,
        n_obs=n_obs,
        df_residual=_whole(model.df_residual),
        log_likelihood=math.nan,
        notices=tuple(notices),
        statistics={name: _statistic(name, value) for name, value in model.statistics.items()},
    )


def _statistic(name: str, value: float) -> float:
    if name.endswith("_std_error"):
        return math.nan
    return _whole(value) if name.startswith("df_") else value


def _whole(df: float) -> float:
    """The weights add up to the number of rows but for rounding."""
    return float(np.round(df, 6))


def _lone(problem: Problem, design: SurveyDesign) -> list[Notice]:
    rows = problem.sample.table.row_numbers[design.lone_rows]
    if not len(rows):
        return []
    message = (
        f"Strata with only one cluster show no variance of their own. There are {len(rows):,}: "
        f"those of rows {listing(rows[:MOST_LONE_LISTED].tolist())}. Each such cluster is measured "
        "from the whole sample's mean, which tends to make standard errors too large. Merge each "
        "with a similar stratum."
    )
    return [Notice("lone_cluster", message)]
