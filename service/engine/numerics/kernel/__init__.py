"""The optional compiled kernel: fused, vectorised passes over a design matrix.

It is built at installation if there is a C compiler. Without it `enabled` is false, and every
caller takes its NumPy twin, which gives the same results to rounding.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray

try:
    from service.engine.numerics.kernel import _native
except ImportError:
    enabled = False
else:
    enabled = True

register_bits = 512
"""The widest vector registers to use, if the processor has them: 128, 256 or 512."""

MAX_PRODUCT_COLUMNS = 96
"""With more numeric columns than this, BLAS makes their cross-products faster."""

Parts = tuple[FloatArray | tuple[CodeArray, int, FloatArray | None], ...]


class Kind(IntEnum):
    """As in job.h, like `Variance` and `LINKS`."""

    GIVEN = 0
    PREDICT = 1
    EXPECTED = 2
    OBSERVED = 3
    SCORE = 4
    """As `OBSERVED`, but with no sums other than the gradient and the information."""


class Variance(IntEnum):
    BINOMIAL = 0
    POWER = 1
    NEGATIVE_BINOMIAL = 2


LINKS = (
    *("identity", "log", "logit", "probit", "cloglog", "loglog", "cauchit"),
    *("inverse", "inverse_squared", "sqrt"),
)


class Likelihood(NamedTuple):
    variance: Variance
    link: int
    """Its place in `LINKS`."""
    parameter: float = 0.0
    """The variance's power, or θ."""


_UNUSED = Likelihood(Variance.POWER, 0)


class Sweep(NamedTuple):
    """Sums over rows at one value of the coefficients, at unit dispersion."""

    deviance: float
    """Infinite when some mean is outside its range."""
    pearson: float
    gradient: FloatArray
    """Of the log-likelihood."""
    information: FloatArray
    """Empty if it was not asked for."""
    least_weight: float
    """The smallest working weight, before prior and frequency weights."""
    theta_score: float = 0.0
    """Σ w [log(1 + s) − s] for s = (y − μ)/(θ + μ): what the means add to a negative binomial's
    score in θ. Only the kernel gives it."""
    theta_bend: float = 0.0
    """Its derivative in θ."""


class Fit(NamedTuple):
    """What a pass needs beside the matrix."""

    response: FloatArray | None = None
    weights: FloatArray | None = None
    offset: FloatArray | None = None
    coefficients: FloatArray | None = None


def sums(
    kind: Kind,
    parts: Parts,
    width: int,
    span: slice,
    fits: Sequence[Fit],
    *,
    likelihood: Likelihood = _UNUSED,
    information: bool = True,
) -> list[Sweep]:
    """Each fit's sums. For `GIVEN`, the gradient is Xᵀ`response` and the information XᵀWX."""
    size = width if information else 0
    gradients, products = np.zeros((len(fits), width)), np.zeros((len(fits), size, size))
    arrays = tuple(
        (*_inputs(fit), gradients[at], products[at].ravel() if information else None)
        for at, fit in enumerate(fits)
    )
    totals = _native.run(kind, likelihood, register_bits, parts, span.start, span.stop, arrays)
    return [Sweep(*own[:2], gradients[at], products[at], *own[2:]) for at, own in enumerate(totals)]


def by_row(
    kind: Kind, parts: Parts, width: int, span: slice, fit: Fit, model: Likelihood, out: FloatArray
) -> Sweep:
    """Write these rows' scores and weights into the two lines of `out`, and sum the rest."""
    arrays, none = (*_inputs(fit), np.empty(width), None, *out), np.empty(0)
    (own,) = _native.run(kind, model, register_bits, parts, span.start, span.stop, (arrays,))
    return Sweep(*own[:2], none, none, *own[2:])


def predict(parts: Parts, span: slice, coefficients: FloatArray, out: FloatArray) -> None:
    """Write these rows of Xβ into the same rows of `out`."""
    arrays = (*_inputs(Fit(coefficients=coefficients)), out, None)
    _native.run(Kind.PREDICT, _UNUSED, register_bits, parts, span.start, span.stop, (arrays,))


def cubics(
    knots: FloatArray, pieces: FloatArray, x: FloatArray, span: slice, out: FloatArray
) -> None:
    """Write piecewise cubics at `x[span]` into `out[:, span]`. All are contiguous; see cubics.h."""
    shape = (len(knots), *out.shape)
    _native.cubics(knots, pieces.ravel(), x, out.reshape(-1), shape, span.start, span.stop)


def _inputs(fit: Fit) -> tuple[FloatArray | None, ...]:
    vector = fit.coefficients
    contiguous = None if vector is None else np.ascontiguousarray(vector, dtype=np.float64)
    return doubles(fit.response), doubles(fit.weights), doubles(fit.offset), contiguous


def level_pass(
    codes: CodeArray,
    taken: range,
    added: range,
    weights: FloatArray | None,
    effects: FloatArray,
    sums: FloatArray,
    columns: tuple[FloatArray, ...],
    outputs: tuple[FloatArray, ...],
) -> FloatArray:
    """`Factors.level_pass`, which adds to `sums` and returns the squares."""
    shape = (codes.shape, len(effects), (taken.start, taken.stop), (added.start, added.stop))
    return np.array(_native.level_pass(codes, *shape, weights, effects, sums, columns, outputs))


def doubles(values: FloatArray | None) -> FloatArray | None:
    return None if values is None else np.asarray(values, dtype=np.float64)
