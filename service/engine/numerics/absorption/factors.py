"""Absorbed factors as codes: passes over their rows, and how their levels are linked."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from service.engine.base.arrays import CodeArray, FloatArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checkpoint
from service.engine.numerics import kernel
from service.engine.numerics.matrix import Indicators, Matrix

LANES = 4
"""The columns of one pass, as in levels.h."""
NONE, FIRST = range(0), range(1)
_LINKS_PER_LEVEL = 30
"""So many rows for each level nearly always link all levels, unless links are rare."""
_PARTNER_ROWS = 2**17


@dataclass(frozen=True, eq=False)
class Factors:
    """The levels of all factors are numbered through. The first factor should have the most."""

    codes: CodeArray
    """A line for each factor, and a column for each row."""
    sizes: tuple[int, ...]
    """Each factor's levels, among them any that no row has."""

    @classmethod
    def of(cls, codes: Sequence[CodeArray | IntArray], sizes: Sequence[int]) -> "Factors":
        """From each factor's own codes."""
        numbered = np.empty((len(codes), len(codes[0])), np.int32)
        for line, own, start in zip(numbered, codes, accumulate(sizes, initial=0), strict=False):
            np.add(own, start, out=line, casting="unsafe")
        return cls(numbered, tuple(sizes))

    @property
    def n_rows(self) -> int:
        return int(self.codes.shape[1])

    @property
    def n_levels(self) -> int:
        return sum(self.sizes)

    @property
    def every(self) -> range:
        return range(len(self.sizes))

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    def own_codes(self, factor: int) -> CodeArray:
        return self._own_codes[factor]

    @cached_property
    def _own_codes(self) -> list[CodeArray]:
        pairs = zip(self.codes, self.spans, strict=True)
        return [line - span.start if span.start else line for line, span in pairs]

    def take(self, rows: IntArray) -> "Factors":
        return Factors(np.take(self.codes, rows, axis=1), self.sizes)

    def select(self, factors: Sequence[int]) -> "Factors":
        return Factors.of(
            [self.own_codes(at) for at in factors], [self.sizes[at] for at in factors]
        )

    @cached_property
    def matrix(self) -> Matrix:
        """D, for its products with vectors."""
        parts = [Indicators(self.own_codes(at), self.sizes[at]) for at in self.every]
        return Matrix(self.n_rows, parts)

    def totals(self, values: FloatArray | None) -> FloatArray:
        """Dᵀv, or each level's number of rows."""
        return self.counts if values is None else self.matrix.transpose_matvec(values)

    @cached_property
    def counts(self) -> FloatArray:
        return self.totals(np.broadcast_to(1.0, self.n_rows))

    def level_pass(
        self,
        effects: FloatArray,
        taken: range,
        added: range,
        weights: FloatArray | None,
        columns: Sequence[FloatArray] = (),
        outputs: Sequence[FloatArray] = (),
    ) -> tuple[FloatArray, FloatArray]:
        """Take the `effects` of the factors `taken` off `columns`, or off zeros if there are none.

        What is left goes to `outputs`. Returned are its weighted sums in the levels of the factors
        `added`, shaped levels × `LANES` as `effects` are, and for columns its weighted squares.
        Spare lanes repeat the first column.
        """
        checkpoint()
        sums = np.zeros_like(effects)
        if kernel.enabled:
            arrays = (weights, effects, sums, tuple(columns), tuple(outputs))
            return sums, kernel.level_pass(self.codes, taken, added, *arrays)
        squares, lefts = np.zeros(LANES), []
        for lane in range(LANES):
            left = np.zeros(self.n_rows)
            if columns:
                left += columns[lane if lane < len(columns) else 0]
            for factor in taken:
                left -= effects[:, lane][self.codes[factor]]
            weighted = left if weights is None else left * weights
            for factor in added:
                sums[:, lane] += np.bincount(self.codes[factor], weighted, self.n_levels)
            squares[lane] = weighted @ left
            lefts.append(left)
        for output, left in zip(outputs, lefts, strict=False):
            output[:] = left
        return sums, squares

    def within(self, factor: int, groups: CodeArray) -> bool:
        """Whether all rows of each level are in one of these groups."""
        if np.array_equal(self.own_codes(factor), groups):
            return True
        codes, seen = self.codes[factor], np.zeros(self.n_levels, groups.dtype)
        for rows in (slice(self.sizes[factor] + 1000), slice(None)):  # most fail in the first few
            seen[codes[rows]] = groups[rows]
            if not np.array_equal(seen.take(codes[rows]), groups[rows]):
                return False
        return True

    def components(self, one: int, other: int) -> tuple[IntArray, IntArray]:
        """For the levels of two factors: numbers from 0 of the sets that chains of rows link.

        A constant can move between the two factors in each such set (Abowd, Creecy and Kramarz
        2002). A level without rows gets −1.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        left, right, size = self.own_codes(one), self.own_codes(other), self.sizes[other]
        partner = np.full(self.sizes[one], -1, np.int32)
        for start in range(0, self.n_rows, _PARTNER_ROWS):  # the first rows mostly have every level
            partner[left[start : start + _PARTNER_ROWS]] = right[start : start + _PARTNER_ROWS]
            if partner.min() >= 0:
                break
        present, labels = self.counts[self.spans[other]] > 0, np.full(size + 1, -1)
        for stride in dict.fromkeys((max(self.n_rows // (_LINKS_PER_LEVEL * size), 1), 1)):
            ends = partner[left[::stride]], right[::stride]
            graph = coo_array((np.ones(len(ends[0]), bool), ends), (size, size))
            found = connected_components(graph, directed=False)[1][present]
            labels[:-1][present] = np.unique(found, return_inverse=True)[1]
            if not labels.max():
                break
        return labels[partner], labels[:-1]

    @cached_property
    def links(self) -> list[tuple[IntArray, IntArray]]:
        """The `components` of the first factor with each of the others."""
        return [self.components(0, other) for other in self.every[1:]]
