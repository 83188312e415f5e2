"""The design matrix, held as the data's own columns and as factors' integer codes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked, checkpoint
from service.engine.base.threads import map_threads
from service.engine.numerics import kernel

R = TypeVar("R")

SMALL_CELLS = 2**17
"""A matrix of at most this many cells is simply kept as one dense array."""
BLOCK_CELLS = 2**17
"""Cells in a block of rows: about what the processor's cache holds."""
MAX_SPANS = 8
"""The most runs of rows that threads share."""
_ONE = np.ones(1)
_FEWEST_BLOCK_ROWS = 1024
"""In a shorter block, the overhead of calls would outweigh what the cache saves."""
_ONE_CALL_CELLS = 2**24
"""A larger dense result is made in blocks, between which the work can be stopped."""
_COPIED_COLUMNS = 8
"""As many as share a line of the cache."""
_WIDE = 200
"""Each run may hold a p × p sum, so a matrix with more columns gets at most four runs."""
_VERY_WIDE = 1000
"""And one with more than this, two."""
_GRAM_WIDTH = 64
"""Blocks for cross-products stop shrinking at this width: BLAS is faster on long ones."""


@dataclass(frozen=True, eq=False)
class Indicators:
    """`width` columns of which a row has at most one that is not zero.

    Row i holds `values[i]` (or 1) in column `codes[i]`. The code `width` stands for no column.
    """

    codes: CodeArray
    width: int
    values: FloatArray | None = None

    def take(self, rows: IntArray | slice) -> "Indicators":
        values = None if self.values is None else self.values[rows]
        return Indicators(self.codes[rows], self.width, values)

    def scaled(self, vector: FloatArray) -> FloatArray:
        return vector if self.values is None else vector * self.values

    def totals(self, vector: FloatArray) -> FloatArray:
        """These columns, transposed, times `vector`."""
        sums = np.bincount(self.codes, self.scaled(vector), self.width + 1)
        return np.asarray(sums[:-1], dtype=np.float64)

    def crossed(self, other: "Indicators", weights: FloatArray) -> FloatArray:
        """These columns, transposed, times the weighted columns of `other`."""
        shape = (self.width + 1, other.width + 1)
        cells = self.codes.astype(np.int64) * shape[1] + other.codes
        sums = np.bincount(cells, other.scaled(self.scaled(weights)), shape[0] * shape[1])
        return np.asarray(sums.reshape(shape)[:-1, :-1], dtype=np.float64)


Part = FloatArray | Indicators
"""One column of numbers, or the columns of a factor."""


def ones(n_rows: int) -> FloatArray:
    """A read-only column of ones that takes no memory."""
    return _repeated(_ONE, n_rows)


def _repeated(values: FloatArray, count: int) -> FloatArray:
    """The first value, `count` times over; `np.broadcast_to` does the same more slowly."""
    return np.ndarray(count, np.float64, np.float64(values[0]).tobytes(), strides=(0,))


class Matrix:
    """An immutable n × p matrix. Products work on blocks of rows and never copy the whole."""

    def __init__(self, n_rows: int, parts: Sequence[Part]) -> None:
        self.n_rows = n_rows
        self.parts = tuple(parts)
        self.numeric: list[tuple[int, FloatArray]] = []
        self.factors: list[tuple[int, Indicators]] = []
        position = 0
        for part in self.parts:
            if isinstance(part, Indicators):
                self.factors.append((position, part))
                position += part.width
            else:
                self.numeric.append((position, part))
                position += 1
        self.n_columns = position
        self.is_small = n_rows * position <= SMALL_CELLS

    @classmethod
    def from_dense(cls, array: FloatArray) -> "Matrix":
        if array.size <= _ONE_CALL_CELLS or array.flags.f_contiguous:
            columns = np.ascontiguousarray(array.T, dtype=np.float64)
        else:
            columns = np.empty(array.shape[::-1])
            for at in checked(range(0, len(columns), _COPIED_COLUMNS)):
                columns[at : at + _COPIED_COLUMNS] = array[:, at : at + _COPIED_COLUMNS].T
        matrix = cls(len(array), list(columns))
        if matrix.is_small:
            matrix.__dict__["_whole"] = columns.T
        return matrix

    def __reduce__(self) -> tuple[type["Matrix"], tuple[int, tuple[Part, ...]]]:
        return Matrix, (self.n_rows, self.parts)

    @cached_property
    def kernel_parts(self) -> kernel.Parts:
        return tuple(
            (part.codes.astype(np.int32, copy=False), part.width, kernel.doubles(part.values))
            if isinstance(part, Indicators)
            else np.asarray(part, dtype=np.float64)
            for part in self.parts
        )

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is `ones`."""
        first = self.parts[0] if self.parts and self.n_rows else None
        return isinstance(first, np.ndarray) and first.strides == (0,) and bool(first[0] == 1)

    @property
    def has_kernel_products(self) -> bool:
        return kernel.enabled and len(self.numeric) <= kernel.MAX_PRODUCT_COLUMNS

    def _kernel_sums(
        self, span: slice, vector: FloatArray | None, weights: FloatArray | None
    ) -> kernel.Sweep:
        return kernel.sums(
            kernel.Kind.GIVEN,
            self.kernel_parts,
            self.n_columns,
            span,
            [kernel.Fit(vector, weights)],
            information=vector is None,
        )[0]

    @cached_property
    def _whole(self) -> FloatArray:
        whole = self._expand()
        whole.flags.writeable = False
        return whole

    def _expand(self) -> FloatArray:
        columns = (np.zeros if self.factors else np.empty)((self.n_columns, self.n_rows))
        for position, values in self.numeric:
            columns[position] = values
        for position, part in self.factors:
            rows = np.flatnonzero(part.codes < part.width)
            columns[position + part.codes[rows], rows] = (
                1.0 if part.values is None else part.values[rows]
            )
        return columns.T

    def dense(self, rows: IntArray | slice | None = None) -> FloatArray:
        """These rows, or all, as an array that must not be written to."""
        if self.is_small:
            return self._whole if rows is None else self._whole[rows]
        return (self if rows is None else self.take(rows))._expand()

    def take(self, rows: IntArray | slice) -> "Matrix":
        """The matrix of these rows; a slice copies nothing."""
        count = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)

        def taken(part: Part) -> Part:
            if isinstance(part, Indicators):
                return part.take(rows)
            return _repeated(part, count) if part.strides == (0,) and count else part[rows]

        return Matrix(
            count,
            [taken(part) for part in self.parts],
        )

    def select(self, columns: IntArray | Sequence[int]) -> "Matrix":
        """The matrix of these columns, given in increasing order."""
        if len(columns) == self.n_columns:
            return self
        wanted = np.zeros(self.n_columns, dtype=bool)
        wanted[np.asarray(columns, dtype=np.int64)] = True
        parts: dict[int, Part] = {at: values for at, values in self.numeric if wanted[at]}
        for position, part in self.factors:
            keep = wanted[position : position + part.width]
            width = int(keep.sum())
            if width == part.width:
                parts[position] = part
            elif width:
                recode = np.append(np.where(keep, np.cumsum(keep) - 1, width), width)
                parts[position] = Indicators(
                    recode.astype(np.int32)[part.codes], width, part.values
                )
        return Matrix(self.n_rows, [parts[position] for position in sorted(parts)])

    def column(self, index: int) -> FloatArray:
        return self.select([index]).dense()[:, 0]

    def beside(self, other: "Matrix") -> "Matrix":
        return Matrix(self.n_rows, self.parts + other.parts)

    def blocks(self, span: slice | None = None, width: int | None = None) -> Iterator[slice]:
        """Consecutive blocks of rows that fit the cache when each row takes `width` numbers."""
        start, stop, _ = (span or slice(None)).indices(self.n_rows)
        size = max(
            _FEWEST_BLOCK_ROWS, BLOCK_CELLS // max(4, self.n_columns if width is None else width)
        )
        return (slice(at, min(at + size, stop)) for at in checked(range(start, stop, size)))

    def map_spans(self, function: Callable[[slice], R]) -> list[R]:
        """`function` of a few long runs of rows, in threads.

        The runs depend on the shape alone, so sums come out the same on any number of threads.
        """
        count = min(MAX_SPANS, self.n_rows * (len(self.parts) + 4) // (4 * BLOCK_CELLS))
        if self.n_columns > _WIDE:
            count = min(count, 2 if self.n_columns > _VERY_WIDE else 4)
        if count < 2:
            checkpoint()
            return [function(slice(0, self.n_rows))]
        count -= count % 2
        edges = [self.n_rows * index // count for index in range(count + 1)]
        return map_threads(function, [slice(*edges[at : at + 2]) for at in range(count)])

    def matvec(self, vector: FloatArray) -> FloatArray:
        """Xv. Equal rows give exactly equal results, which BLAS does not promise."""
        if kernel.enabled:
            result = np.empty(self.n_rows)
            self.map_spans(lambda span: kernel.predict(self.kernel_parts, span, vector, result))
            return result
        if self.is_small:
            return np.asarray(np.add.reduce(self._whole.T * vector[:, None], axis=0))
        result = np.zeros(self.n_rows)

        def fill(span: slice) -> None:
            for rows in self.blocks(span, 4):
                out = result[rows]
                for position, values in self.numeric:
                    out += values[rows] * vector[position]
                for position, part in self.factors:
                    lookup = np.append(vector[position : position + part.width], 0.0)
                    out += part.take(rows).scaled(lookup[part.codes[rows]])

        self.map_spans(fill)
        return result

    def transpose_matvec(self, vector: FloatArray) -> FloatArray:
        """Xᵀv."""
        if kernel.enabled:
            sums = self.map_spans(lambda span: self._kernel_sums(span, vector, None).gradient)
            return np.asarray(sum(sums))
        if self.is_small:
            return vector @ self._whole
        result = np.empty(self.n_columns)
        for position, values in self.numeric:
            constant = values.strides == (0,)
            result[position] = vector.sum() * values[0] if constant else values @ vector
        for position, part in self.factors:
            result[position : position + part.width] = part.totals(vector)
        return result

    def gram(self, weights: FloatArray | None = None) -> FloatArray:
        """XᵀWX for a diagonal W, whose entries may be negative."""
        if self.has_kernel_products:
            sums = self.map_spans(lambda span: self._kernel_sums(span, None, weights).information)
            return np.asarray(sum(sums))
        diagonal = ones(self.n_rows) if weights is None else weights
        if self.is_small:
            return (self._whole.T * diagonal) @ self._whole

        def add_up(span: slice) -> FloatArray:
            total = np.zeros((self.n_columns, self.n_columns))
            for rows in self.blocks(span, min(len(self.numeric), _GRAM_WIDTH)):
                self.take(rows)._add_gram(diagonal[rows], total)
            return total

        return np.asarray(sum(self.map_spans(add_up)))

    def _add_gram(self, weights: FloatArray, total: FloatArray) -> None:
        """For factors the product is a weighted cross-tabulation of their codes."""
        at = [position for position, _ in self.numeric]
        if at:
            numbers = np.array([values for _, values in self.numeric])
            if weights.min() >= 0:
                numbers *= np.sqrt(weights)
                products = numbers @ numbers.T
            else:
                products = (numbers * weights) @ numbers.T
            total[np.ix_(at, at) if self.factors else ...] += products
        for index, (position, part) in enumerate(self.factors):
            own = slice(position, position + part.width)
            diagonal = np.arange(own.start, own.stop)
            total[diagonal, diagonal] += part.totals(part.scaled(weights))
            for other, values in self.numeric:
                sums = part.totals(weights * values)
                total[own, other] += sums
                total[other, own] += sums
            for start, earlier in self.factors[:index]:
                table = part.crossed(earlier, weights)
                total[own, start : start + earlier.width] += table
                total[start : start + earlier.width, own] += table.T

    def matmul(self, other: FloatArray) -> FloatArray:
        """XB as a dense array. On large data, call it on a block: `take(rows).matmul(B)`."""
        if self.is_small or not self.factors:
            return self.dense() @ other
        if self.n_rows > _FEWEST_BLOCK_ROWS and self.n_rows * other.shape[1] > _ONE_CALL_CELLS:
            result = np.empty((self.n_rows, other.shape[1]))
            for rows in self.blocks(width=other.shape[1]):
                result[rows] = self.take(rows).matmul(other)
            return result
        numbers = Matrix(self.n_rows, [values for _, values in self.numeric])
        result = numbers.dense() @ other[[position for position, _ in self.numeric]]
        for position, part in self.factors:
            lookup = np.vstack([other[position : position + part.width], np.zeros(other.shape[1])])
            picked = lookup[part.codes]
            result += picked if part.values is None else picked * part.values[:, None]
        return result

    def row_squares(self, root: FloatArray) -> FloatArray:
        """The diagonal of X(LLᵀ)Xᵀ for `root` L: variances of predictions, and leverages."""
        result = np.empty(self.n_rows)

        def fill(span: slice) -> None:
            for rows in self.blocks(span):
                if self.is_small:
                    product = self._whole[rows] @ root
                elif self.factors or not self.numeric:
                    product = self.take(rows).matmul(root)
                else:
                    product = (root.T @ np.array([values[rows] for _, values in self.numeric])).T
                result[rows] = np.einsum("ij,ij->i", product, product)

        self.map_spans(fill)
        return result
