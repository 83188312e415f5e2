"""Whether rows vary unequally in a way that makes a model's own standard errors too small."""

import math
from dataclasses import replace

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.threads import single_threaded_blas
from service.engine.numerics.distributions import chi_square_p
from service.engine.numerics.linalg import cholesky_root
from service.engine.numerics.tolerances import FULL_LEVERAGE
from service.engine.protocol.family_rows import FamilyRows
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.notices import REJECTION_P
from service.engine.protocol.terms import model_terms
from service.engine.protocol.weighting import HARMFUL_RATIO

MOST_ROWS = 4_000
MOST_COLUMNS = 60
"""A harm that matters shows in so many rows. With both bounds the check takes milliseconds."""
ROWS_PER_COLUMN = 10
"""With fewer, the test's χ² is too rough."""
_MOST_INFLATION = 1e4
"""Up to here Cholesky's method keeps twelve digits of R², and the rank is not in doubt."""
_GOLDEN = (math.sqrt(5) - 1) / 2


@single_threaded_blas()
def understated(problem: Problem, model: Model, rows: FamilyRows) -> dict[str, float]:
    """The coefficients whose variances are harmfully too small, each with the factor.

    Row i moves coefficient j by aᵢⱼ rᵢ, for its standardised residual r, so the factor is
    Σ aᵢⱼ² rᵢ² / Σ aᵢⱼ². It counts only if r² depends on the columns and the leverage, by the test
    of Koenker (1981): n R² is χ², whatever the errors' distribution.
    """
    (matrix,), root, size = problem.predictors, model.covariance_root, problem.sample.n_rows
    assert root is not None
    if not matrix.n_columns <= min(MOST_COLUMNS, model.n_obs / ROWS_PER_COLUMN):
        return {}
    # Steps of the golden ratio spread evenly, and follow no period that the rows may have.
    spread = (np.arange(MOST_ROWS) * _GOLDEN % 1 * size).astype(np.int64)
    at = np.arange(size) if size <= MOST_ROWS else np.unique(spread)
    some = replace(
        rows,
        observed=rows.observed[at],
        linear_predictor=rows.linear_predictor[at],
        weights=rows.weights[at],
    )
    columns, weights = matrix.take(at).matmul(root), some.working_weights / rows.dispersion
    leverage = np.einsum("ij,ij->i", columns, columns) * weights
    copies = np.ones(len(at)) if problem.sample.frequency is None else problem.sample.frequency[at]
    copies = copies * (leverage < FULL_LEVERAGE)
    squares = np.where(copies > 0, some.pearson**2 / (1 - leverage), 0.0)
    squares /= copies @ squares / copies.sum()
    moves = columns @ root.T
    moves *= np.sqrt(weights * copies)[:, None]
    shares = np.square(moves, out=moves)
    factors = squares @ shares / shares.sum(axis=0)
    harmed = {
        model.names[column]: float(factors[column])
        for term in model_terms(problem.term_parts)
        for column in term.columns.tolist()
        if not term.smooth and factors[column] > HARMFUL_RATIO
    }
    if not harmed:
        return {}
    constant = [] if matrix.has_intercept else [np.ones(len(at))]
    design = np.column_stack([*constant, columns, leverage])
    return harmed if _koenker_p(squares, design, copies) < REJECTION_P else {}


def _koenker_p(squares: FloatArray, design: FloatArray, copies: FloatArray) -> float:
    """`design` spans a constant, and is overwritten."""
    roots, size = np.sqrt(copies), float(copies.sum())
    design *= roots[:, None]
    centred = (squares - 1) * roots
    if not np.isfinite(design).all():
        return math.nan
    if (root := cholesky_root(design.T @ design, _MOST_INFLATION)) is not None:
        explained, rank = float(np.square(centred @ design @ root).sum()), len(root)
    else:
        slopes, _, found, _ = np.linalg.lstsq(design, centred)
        explained, rank = float(centred @ design @ slopes), int(found)
    return chi_square_p(size * float(explained / (centred @ centred)), rank - 1)
