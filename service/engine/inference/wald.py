"""Wald statistics from a root of the covariance, and what aliasing leaves testable."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from service.engine.base.arrays import BoolArray, FloatArray, IntArray
from service.engine.base.errors import InputError, Notice
from service.engine.numerics.distributions import chi_square_p, f_p
from service.engine.protocol.model import Model, Problem
from service.engine.protocol.restriction import Restriction

SINGULAR = 1e-12
"""A combination with this share of its standard error left, given earlier ones, has none."""
NEGLIGIBLE = 1e-8
"""Below this share, a column's part in a linear dependence is rounding error."""
NO_PART = 1e-11
"""The same for a direction that was just computed, which is as exact as the test for aliasing."""

SINGULAR_NOTICE = Notice(
    "singular_covariance",
    "The covariance of the tested coefficients is singular or undefined, so there is no Wald test. "
    "A clustered covariance needs more clusters than restrictions.",
)


class Test(NamedTuple):
    statistic: float = math.nan
    df: float = math.nan
    p_value: float = math.nan
    df_denominator: float = math.nan
    """NaN unless the statistic is an F."""


def chi_square_test(statistic: float, df: float) -> Test:
    if not (df > 0 and math.isfinite(statistic)):
        return Test(df=df)
    return Test(statistic, df, chi_square_p(statistic, df))


def f_test(chi_square: float, df: float, df_residual: float) -> Test:
    """`chi_square` is already divided by the dispersion."""
    test = chi_square_test(chi_square, df)
    if math.isnan(test.statistic):
        return test
    p_value = test.p_value if math.isinf(df_residual) else f_p(chi_square / df, df, df_residual)
    return Test(chi_square / df, df, p_value, df_residual)


def wald_statistic(chi_square: float, df: float, wald_df: float) -> Test:
    """F if `wald_df` is finite, and otherwise χ²."""
    if math.isinf(wald_df):
        return chi_square_test(chi_square, df)
    return f_test(chi_square, df, wald_df)


def require_covariance(model: Model, what: str) -> FloatArray:
    """The model's `covariance_root`, or a refusal."""
    if model.covariance_root is None:
        reason, field = model.spec.no_covariance
        detail = (
            f"{what} needs coefficients with a covariance, which this '{model.spec.type}' model "
            f"does not have: {reason}. Use 'bootstrap' or 'cross-validation'."
        )
        raise InputError("unsupported", detail, field)
    return model.covariance_root


def whitened(values: FloatArray, root: FloatArray) -> FloatArray:
    """Each value's z-score given those before it; NaN from where the covariance is singular.

    The values have the covariance `root @ root.T`. The first k squares add up to the Wald
    statistic of the first k values.
    """
    scores = np.full(len(values), np.nan)
    lengths = np.hypot.reduce(root, axis=1, initial=0.0)
    if not root.size or not np.isfinite(lengths).all():
        return scores
    lengths[lengths == 0] = 1
    upper = qr((root / lengths[:, None]).T, mode="r")[0]
    rank = int(np.append(np.abs(upper.diagonal()) > SINGULAR, False).argmin())
    if rank:
        scaled = (values / lengths)[:rank]
        scores[:rank] = solve_triangular(upper[:rank, :rank], scaled, trans="T", check_finite=False)
    return scores


def complement(vectors: FloatArray) -> FloatArray:
    """Orthonormal rows that are orthogonal to these columns, whose lengths are 1 or less."""
    if not vectors.size:
        return np.eye(len(vectors))
    basis, upper, _ = qr(vectors, pivoting=True)
    return np.asarray(basis[:, int((np.abs(upper.diagonal()) > NEGLIGIBLE).sum()) :].T)


@dataclass(frozen=True, eq=False)
class Undetermined:
    """The directions of the coefficients about which the data say nothing."""

    directions: FloatArray
    """Unit columns, for coefficients that are multiplied by `scales`."""
    scales: FloatArray

    @classmethod
    def along(cls, null_space: FloatArray, scales: FloatArray) -> "Undetermined":
        """`scales` are the lengths of the design's columns."""
        directions = null_space * scales[:, None]
        directions /= np.linalg.norm(directions, axis=0)
        directions[np.abs(directions) <= NO_PART] = 0
        return cls(directions, scales)

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Undetermined":
        aliased = np.isnan(model.coefficients)
        scales, known = np.ones(len(aliased)), np.empty((len(aliased), 0))
        restriction = problem.stand_in.find(Restriction) if aliased.any() else None
        if restriction is not None:
            known = restriction.null_space(model)
            for part, predictor in zip(
                problem.term_parts, restriction.form.predictors, strict=True
            ):
                lengths = np.sqrt(predictor.matrix.gram().diagonal())
                for positions in part.equations:
                    own = (positions >= 0) & (lengths > 0)
                    scales[positions[own]] = lengths[own]
        directions = cls.along(known, scales).directions
        # Any other aliased coefficient is undetermined by itself.
        alone = np.flatnonzero(aliased & ~directions.any(axis=1))
        units = np.zeros((len(aliased), len(alone)))
        units[alone, np.arange(len(alone))] = 1
        return cls(np.hstack([directions, units]), scales)

    def estimable(self, combinations: FloatArray) -> BoolArray:
        """Which rows of coefficients' weights have the same value for every solution."""
        scaled = combinations / self.scales
        sizes = np.abs(scaled) @ np.abs(self.directions)
        return np.asarray((np.abs(scaled @ self.directions) <= NEGLIGIBLE * sizes).all(axis=1))

    def restrictions(self, absent: IntArray, tested: IntArray) -> tuple[FloatArray, int]:
        """What leaving out the columns `absent`, and then `tested` too, sets to zero.

        Returns estimable combinations of those columns, and how many of the last are `tested`'s.
        """
        columns = np.concatenate([absent, tested])
        first = np.pad(complement(self.directions[absent]), ((0, 0), (0, len(tested))))
        second = complement(np.hstack([self.directions[columns], first.T]))
        return np.vstack([first, second]) * self.scales[columns], len(second)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Estimates and a root of their covariance: the quadratic approximation to a likelihood."""

    coefficients: FloatArray
    """NaN where aliased."""
    root: FloatArray
    undetermined: Undetermined

    def rise(self, absent: IntArray, tested: IntArray) -> tuple[float, int]:
        """The statistic for leaving out `tested` once `absent` is left out, and its df."""
        columns = np.concatenate([absent, tested])
        values, root, df = (
            np.nan_to_num(self.coefficients[columns]),
            self.root[columns],
            len(tested),
        )
        if self.undetermined.directions[columns].any():
            combinations, df = self.undetermined.restrictions(absent, tested)
            values, root = combinations @ values, combinations @ root
        scores = whitened(values, root)[len(values) - df :]
        return float(scores @ scores), df

    def sequential(self, groups: list[IntArray]) -> list[tuple[float, int]]:
        """`rise` for each group of columns with all later ones absent, from one factorisation."""
        kept = [group[~np.isnan(self.coefficients[group])] for group in reversed(groups)]
        if not kept:
            return []
        order = np.concatenate(kept)
        squares = whitened(self.coefficients[order], self.root[order]) ** 2
        pieces = np.split(squares, np.cumsum([len(group) for group in kept])[:-1])
        return [(float(piece.sum()), len(piece)) for piece in reversed(pieces)]
