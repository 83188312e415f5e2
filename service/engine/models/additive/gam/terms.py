"""From a smooth in a formula to columns whose penalties are diagonal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import FloatArray
from service.engine.base.errors import RowError, new_level, quoted
from service.engine.base.limits import Limits
from service.engine.base.storable import Storable
from service.engine.design import Smooth, ordered_levels
from service.engine.frame.sample import Sample
from service.engine.frame.table import Categorical, Numeric, Table
from service.engine.models.additive.gam.bases import (
    BUILDERS,
    SmoothBasis,
    centred_combinations,
    distinct_points,
)
from service.engine.models.additive.gam.options import BasisOptions, read_options, smooth_refusal
from service.engine.models.additive.gam.tensors import TensorBasis, learn_margin, tensor_product
from service.engine.numerics.linalg import triangle
from service.engine.numerics.matrix import Matrix
from service.engine.numerics.tolerances import NULL_EIGENVALUE


@dataclass(frozen=True, eq=False)
class SmoothTerm(Storable, stored_as="SmoothTerm"):
    """One curve or surface. Its first `n_penalised` coefficients are shrunk, and the rest not."""

    label: str
    smooth: Smooth
    basis: SmoothBasis | TensorBasis
    n_penalised: int
    ranges: FloatArray
    """The least and the greatest value of each variable."""
    by_level: str | None = None
    by_levels: tuple[str, ...] = ()
    margin_penalties: FloatArray | None = None
    """A tensor product's `penalties`. Other terms have one, which shrinks coefficients alike."""

    @property
    def width(self) -> int:
        return self.basis.width

    @property
    def penalties(self) -> FloatArray:
        """A row for each smoothing parameter: the diagonal of its penalty."""
        if self.margin_penalties is not None:
            return self.margin_penalties
        shrunk = np.arange(self.width) < self.n_penalised
        return np.tile(shrunk.astype(np.float64), (int(shrunk.any()), 1))

    def columns(self, table: Table) -> FloatArray:
        return self._times_by(self.basis.evaluate(_points(self.smooth, table)), table)

    def slopes(self, table: Table, column: str) -> FloatArray:
        """The derivative of `columns` in a numeric column, which a variable or `by` may read."""
        smooth, points = self.smooth, _points(self.smooth, table)
        slopes = np.zeros((table.n_rows, self.width))
        for axis, variable in enumerate(smooth.variables):
            if column in variable.columns:
                inner = smooth.slope(table, variable, column)
                slopes += self.basis.slope(points, axis) * inner[:, None]
        slopes = self._times_by(slopes, table)
        if smooth.by is not None and self.by_level is None and column in smooth.by.columns:
            slopes += self.basis.evaluate(points) * smooth.slope(table, smooth.by, column)[:, None]
        return slopes

    def _times_by(self, values: FloatArray, table: Table) -> FloatArray:
        by = self.smooth.evaluate_by(table)
        if by is None:
            return values
        if self.by_level is None:
            assert isinstance(by, Numeric)
            return values * by.values[:, None]
        factor = by.categorical()
        unknown = np.array([name not in self.by_levels for name in factor.levels])[factor.codes]
        if unknown.any():
            level = quoted(factor.levels[factor.codes[unknown.argmax()]])
            detail = f"{self.smooth.call.label} has no curve for the level {level} of row {{row}}."
            rows, reason = table.row_numbers[unknown], new_level(self.smooth.call.label)
            raise RowError("new_level", detail, int(rows[0]), "new_data").among(rows, reason)
        own = np.array([name == self.by_level for name in factor.levels])[factor.codes]
        return np.asarray(values * own[:, None])


def with_smooths(parametric: Matrix, terms: Sequence[SmoothTerm], table: Table) -> Matrix:
    for term in terms:
        parametric = parametric.beside(Matrix.from_dense(term.columns(table)))
    return parametric


def spans(terms: Sequence[SmoothTerm], start: int) -> Iterator[tuple[SmoothTerm, slice]]:
    """Each term with its columns, which follow `start` parametric ones."""
    for term in terms:
        yield term, slice(start, start + term.width)
        start += term.width


def all_penalties(terms: Sequence[SmoothTerm], parametric: int) -> FloatArray:
    """A row for each smoothing parameter of the model, and a column for each coefficient."""
    width = parametric + sum(term.width for term in terms)
    blocks = [
        np.pad(term.penalties, ((0, 0), (span.start, width - span.stop)))
        for term, span in spans(terms, parametric)
    ]
    return np.vstack([np.empty((0, width)), *blocks])


def learn_smooth(
    smooth: Smooth,
    sample: Sample,
    levels: Mapping[str, Sequence[bool | int | float | str]],
    limits: Limits,
    room: int,
) -> Iterator[SmoothTerm]:
    """The term, or one for each level of a `by` factor, within `room` more columns."""
    options, smooth = read_options(smooth), smooth.learn(sample)
    points, by = _points(smooth, sample.table), smooth.evaluate_by(sample.table)
    label = smooth.label
    by_levels: tuple[str, ...] = ()
    if smooth.by is not None and by is not None:
        label += f":{smooth.by.label}"
        if isinstance(by, Categorical):
            by_levels = ordered_levels(by, smooth.by.label, levels).levels
    size = math.prod(each.size - smooth.is_interaction for each in options)
    width = size * max(1, len(by_levels))
    if width > room:
        problem = f"needs more than the {max(room, 0):,} columns that GLM_MAX_DESIGN_COLUMNS leaves"
        raise smooth_refusal(smooth, problem, "Lower k.")
    limits.require_memory(8.0 * len(points) * (width + 3 * size), smooth.call.label)

    shares = sample.copies / sample.n_obs
    # A curve's level belongs to the intercept, unless it multiplies a varying number.
    centred = not isinstance(by, Numeric) or by.values.min() == by.values.max()
    basis: SmoothBasis | TensorBasis
    if smooth.is_tensor:
        basis, penalties = _tensor(smooth, options, points, shares, centred)
        n_penalised = int(penalties.any(axis=0).sum())
    else:
        (kind, size, fixed), penalties = options[0], None
        rank = size - points.shape[1] - 1
        plain, penalty = BUILDERS[kind](_distinct(smooth, points, size), size)
        basis = _as_ridge(plain, penalty, rank, points, shares, centred)
        n_penalised = 0 if fixed else rank
    ranges = np.array([points.min(axis=0), points.max(axis=0)])
    for level in by_levels or (None,):
        name = label + (level or "")
        yield SmoothTerm(name, smooth, basis, n_penalised, ranges, level, by_levels, penalties)


def _tensor(
    smooth: Smooth,
    options: Sequence[BasisOptions],
    points: FloatArray,
    shares: FloatArray,
    centred: bool,
) -> tuple[TensorBasis, FloatArray]:
    """`te()` is centred as a whole. `ti()` centres each margin, which removes the main effects."""
    of_margins = shares if smooth.is_interaction else None
    of_product = shares if centred and not smooth.is_interaction else None
    margins = []
    for axis, (kind, size, _) in enumerate(options):
        x = points[:, [axis]]
        distinct = _distinct(smooth, x, size, f" of {quoted(smooth.variables[axis].label)}")
        margins.append(learn_margin(kind, size, x, distinct, of_margins))
    return tensor_product(margins, [each.fixed for each in options], points, of_product)


def _distinct(smooth: Smooth, points: FloatArray, size: int, whose: str = "") -> FloatArray:
    distinct = distinct_points(points)
    if len(distinct) < size or np.linalg.matrix_rank(distinct - distinct[0]) < points.shape[1]:
        problem = f"has too few distinct values{whose} ({len(distinct)}) for k = {size}"
        advice = "Lower k, or enter it as an ordinary term or a factor."
        raise smooth_refusal(smooth, problem, advice)
    return distinct


def _as_ridge(
    basis: SmoothBasis,
    penalty: FloatArray,
    rank: int,
    points: FloatArray,
    shares: FloatArray,
    centred: bool,
) -> SmoothBasis:
    """Functions that are orthogonal over the data, and whose penalty is the sum of squared weights.

    The smoothest comes first among the penalised ones; the straight lines come last.
    """
    values = basis.evaluate(points)
    free = centred_combinations(shares @ values) if centred else np.eye(len(penalty))
    factor = np.linalg.qr(triangle(Matrix.from_dense(values), shares) @ free, mode="r")
    orthonormal = free @ np.linalg.inv(factor)
    roughness, shapes = np.linalg.eigh(orthonormal.T @ penalty @ orthonormal)
    flat = len(roughness) - rank
    rough = np.maximum(roughness[flat:], NULL_EIGENVALUE * roughness[-1])
    combinations = orthonormal @ np.hstack(
        [shapes[:, flat:] * np.sqrt(rough[0] / rough), shapes[:, :flat]]
    )
    # Eigenvectors have no sign of their own, so each function is made positive at the far end.
    last = values[points[:, 0].argmax()] @ combinations
    return basis.combined(combinations * np.where(last < 0, -1, 1))


def _points(smooth: Smooth, table: Table) -> FloatArray:
    columns = smooth.evaluate(table)
    numbers = [column.values for column in columns if isinstance(column, Numeric)]
    if len(numbers) < len(columns):
        advice = f"For a curve by group write {smooth.call.text}(x, by = group)."
        raise smooth_refusal(smooth, "needs numbers", advice)
    return np.array(numbers).T
