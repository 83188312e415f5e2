"""The signs of separation in a GLM's iteration, and which rows may run away.

A row gains from an infinite linear predictor if its response is a limit of the mean: 0 or 1 for a
logit, 0 for a log link.
"""

import math
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.families.families import BINOMIAL_WEIGHT_FLOOR
from service.engine.irls.observations import Observations
from service.engine.numerics.kernel import Sweep
from service.engine.numerics.separation import clearly_separates, infinite_columns

FULL_PROGRAMME_CELLS = 50_000
"""Past this size, rows that a converged fit leaves far from their limit are held still."""
VANISHED_WEIGHT = 1e4
"""In decrements. The weights of separated rows add up to about one; the rest is a safe margin,
since a false suspicion costs only the linear programme."""
AT_FLOOR = 10 * BINOMIAL_WEIGHT_FLOOR
"""A weight this near to its floor has vanished whatever the decrement is."""
SUSPECT_LEVERAGE = 0.02
"""Far below the 1 that separated rows share, and far above that of rows that are only far out."""


class Suspicion(NamedTuple):
    rows: IntArray
    """The rows whose working weights have all but vanished."""


def escape_signs(data: Observations) -> FloatArray:
    """+1 or −1 where a row gains from a linear predictor of ±∞, and 0 elsewhere."""
    low, high = data.means
    signs = np.zeros(len(data.response))
    for sign, limit in zip((-1, 1), data.link.limits, strict=True):
        if limit == low > -math.inf:
            signs[data.response <= low] = sign
        elif limit == high < math.inf:
            signs[data.response >= high] = sign
    return signs


def suspect_rows(
    data: Observations, coefficients: FloatArray, sums: Sweep, root: FloatArray, decrement: float
) -> Suspicion | None:
    """Whether a nearly converged fit needs the linear programme.

    Separated rows end with weights about as small as the decrement, and yet they alone determine
    one direction, so that their leverages add up to 1 or more. Rows that are merely far out have
    small weights and next to no leverage.
    """
    lightest = 1.0 if data.weights is None else float(data.weights.min())
    if not data.family.closed or sums.least_weight > vanished_weight(decrement, lightest):
        return None
    weights = data.row_terms(data.linear_predictor(coefficients)).information
    vanished = weights <= vanished_weight(decrement, 1.0 if data.weights is None else data.weights)
    rows = np.flatnonzero(vanished & (escape_signs(data) != 0))
    if not len(rows):
        return None
    suspects, weights, leverage = data.matrix.take(rows), data.weighted(weights)[rows], 0.0
    for block in suspects.blocks():
        leverage += float(suspects.take(block).row_squares(root) @ weights[block])
        if not leverage < SUSPECT_LEVERAGE:
            return Suspicion(rows)
    return None


def vanished_weight(decrement: float, weights: FloatArray | float) -> FloatArray | float:
    return VANISHED_WEIGHT * decrement / weights + AT_FLOOR


def diagnose(
    data: Observations, coefficients: FloatArray, suspicion: Suspicion | None
) -> tuple[int, ...]:
    """The infinite columns of a fit that looks suspect or has not converged."""
    signs = escape_signs(data)
    if suspicion is not None and len(signs) * data.matrix.n_columns > FULL_PROGRAMME_CELLS:
        if signs.all() and clearly_separates(data.matrix, signs, coefficients):
            return tuple(range(data.matrix.n_columns))
        held = np.ones(len(signs), dtype=bool)
        held[suspicion.rows] = False
        signs[held] = 0
    return infinite_columns(data.matrix, signs, coefficients)
