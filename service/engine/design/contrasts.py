"""How a factor's levels become columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, listing, quoted
from service.engine.base.storable import Storable
from service.engine.base.threads import map_threads
from service.engine.numerics.matrix import Indicators, Part
from service.engine.numerics.tolerances import TINY

_SHIFTED_ROWS = 2**17
"""So many codes stay in the cache from one step to the next."""

MOST_POLYNOMIAL_LEVELS = 95
_TYPED_ROUNDING = 1e-3
"""A contrast that is typed as 0.667, -0.333, -0.333 is meant to sum to zero."""

Contrast = (
    Literal["treatment", "sum", "helmert", "poly", "SAS"]
    | tuple[tuple[float, ...], ...]
    | dict[str, tuple[float, ...]]
)
"""A coding's name; or a matrix, as a row for each level or as named columns."""


@dataclass(frozen=True)
class FactorCoding(Storable, stored_as="FactorCoding"):
    """`full` asks for a column for every level, where a term's margin is not in the model."""

    levels: tuple[str, ...]
    contrast: str = "treatment"
    column: str | None = None
    """The data column whose levels these are, unless the factor is computed."""
    matrix: dict[str, tuple[float, ...]] | None = None
    """For the contrast `matrix`, each column's suffix and its value at each level."""

    def width(self, full: bool) -> int:
        if self.matrix is not None and not full:
            return len(self.matrix)
        return len(self.levels) - (not full)

    @property
    def sums_to_zero(self) -> bool:
        """Whether each column does, so that other terms' effects are averages over the levels."""
        if self.matrix is None:
            return self.contrast != "treatment"
        sums, sizes = self._contrasts.sum(axis=1), np.abs(self._contrasts).sum(axis=1)
        return bool((np.abs(sums) <= _TYPED_ROUNDING * sizes).all())

    def is_sparse(self, full: bool) -> bool:
        return full or self.contrast == "treatment"

    def suffixes(self, full: bool) -> tuple[str, ...]:
        if self.is_sparse(full):
            return self.levels if full else self.levels[1:]
        if self.matrix is not None:
            return tuple(self.matrix)
        numbers = range(1, len(self.levels))
        if self.contrast == "poly":
            return tuple((".L", ".Q", ".C")[k - 1] if k < 4 else f"^{k}" for k in numbers)
        return tuple(map(str, numbers))

    def parts(self, codes: CodeArray, full: bool) -> list[Part]:
        if full:
            return [Indicators(codes, len(self.levels))]
        if self.contrast == "treatment":
            return [_without_reference(codes, len(self.levels) - 1)]
        return [contrast[codes] for contrast in self._contrasts]

    def columns(self) -> dict[str, tuple[float, ...]]:
        """Of any contrast but `treatment`, in the form of `matrix`."""
        return dict(zip(self.suffixes(False), map(tuple, self._contrasts.tolist()), strict=True))

    @cached_property
    def _contrasts(self) -> FloatArray:
        """A row for each column of the design, with its value at each level."""
        if self.matrix is not None:
            return np.array(list(self.matrix.values()), dtype=np.float64)
        count = len(self.levels)
        if self.contrast == "poly":
            return _polynomial_contrasts(count)
        if self.contrast == "sum":
            contrasts = np.eye(count - 1, count)
            contrasts[:, -1] = -1
            return contrasts
        steps = np.arange(1, count)[:, None]
        return np.eye(count - 1, count, 1) * steps - np.tri(count - 1, count)


def factor_coding(
    levels: tuple[str, ...], contrast: Contrast, column: str | None, listed: Sequence[str]
) -> FactorCoding:
    """A matrix has a row for each of the fitted `levels`, or for each one that is `listed`."""
    if contrast == "SAS":  # treatment contrasts against the last level
        indicators = {level: tuple(float(level == one) for one in levels) for level in levels[:-1]}
        return FactorCoding(levels, "matrix", column, indicators)
    if isinstance(contrast, str):
        return FactorCoding(levels, contrast, column)

    def refusal(problem: str) -> InputError:
        detail = f"The contrast matrix of {quoted(str(column))} {problem}"
        return InputError("invalid_contrasts", detail, f"model.contrasts.{column}")

    if isinstance(contrast, dict):
        names, parts = list(contrast), list(contrast.values())
    else:
        names, parts = [], list(contrast)
    if len(set(map(len, parts))) != 1 or not parts[0]:
        raise refusal(f"needs {'columns' if names else 'rows'} of one length, and none empty.")
    values = np.array(parts, dtype=np.float64)
    values = values.T if names else values
    rows, width = values.shape
    order = levels if rows == len(levels) else listed
    if rows != len(order):
        raise refusal(
            f"has {rows:,} rows, and needs one for each of the {len(levels):,} levels, in this "
            f"order: {listing(levels)}."
        )
    if width >= rows:
        raise refusal(f"has {width:,} columns, and {rows:,} levels allow at most {rows - 1:,}.")
    if not np.isfinite(values).all():
        raise refusal("must hold finite numbers.")
    scaled = values / np.maximum(np.abs(values).max(axis=0), TINY)
    if np.linalg.matrix_rank(np.column_stack([np.ones(rows), scaled])) <= width:
        raise refusal("is singular: a column is constant, or follows from the others.")
    place = {level: row for row, level in enumerate(order)}
    columns = values[[place[level] for level in levels]].T.tolist()
    names = names or [str(number) for number in range(1, width + 1)]
    return FactorCoding(
        levels, "matrix", column, dict(zip(names, map(tuple, columns), strict=True))
    )


def _without_reference(codes: CodeArray, width: int) -> Indicators:
    """The first level gets the code that stands for no column: unsigned, −1 is the largest."""
    shifted = np.empty(len(codes), np.int32)

    def fill(start: int) -> None:
        rows = slice(start, start + _SHIFTED_ROWS)
        unsigned = np.subtract(codes[rows], 1, out=shifted[rows]).view(np.uint32)
        np.minimum(unsigned, width, out=unsigned)

    map_threads(fill, range(0, len(codes), _SHIFTED_ROWS))
    return Indicators(shifted, width)


def _polynomial_contrasts(count: int) -> FloatArray:
    """Orthonormal polynomials on equally spaced scores, by Gram-Schmidt applied twice."""
    scores = np.arange(count) - (count - 1) / 2
    basis = np.full((count, count), count**-0.5)
    for degree in checked(range(1, count)):
        row = scores * basis[degree - 1]
        for _ in range(2):
            row -= (basis[:degree] @ row) @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    return basis[1:]
