"""A GLM's rows in parts: each part is an ordinary problem, with the design of the whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from service.engine.base.arrays import FloatArray, IntArray
from service.engine.families.families import Family
from service.engine.frame.table import Table
from service.engine.irls.observations import Observations
from service.engine.models.glm.problem import GlmProblem
from service.engine.numerics.linalg import extended_product
from service.engine.numerics.matrix import Matrix
from service.engine.streaming.parts import Part, Parts, added
from service.engine.streaming.teaching import Selector

R = TypeVar("R")

_DENSE_CELLS = 2**21
"""Of a block of rows in another basis, which cannot keep factors as codes."""


def fields_of(problem: GlmProblem) -> dict[str, Any]:
    return {one.name: getattr(problem, one.name) for one in fields(problem)}


@dataclass(frozen=True, eq=False)
class PartProblem(GlmProblem):
    """Some rows of a larger problem, whose answers hold where a few rows could give others."""

    grouped: bool
    fractional: bool

    @property
    def has_groups(self) -> bool:
        return self.grouped

    @property
    def fractional_counts(self) -> bool:
        return self.fractional


@dataclass(frozen=True, eq=False)
class Builder:
    """Makes a part's problem where the part is read. It holds no rows."""

    selector: Selector
    empty: PartProblem

    @classmethod
    def like(cls, digest: GlmProblem, selector: Selector) -> "Builder":
        none = digest.take(np.empty(0, np.int64))
        sample = replace(none.sample, basis_table=none.sample.table, basis_frequency=None)
        own = fields_of(replace(none, sample=sample))
        empty = PartProblem(**own, grouped=digest.has_groups, fractional=digest.fractional_counts)
        return cls(selector, empty)

    def apply(self, work: Callable[[GlmProblem], R], table: Table) -> R | None:
        sample = self.selector.sample(table)
        return None if sample is None else work(self.empty.on(sample))


@dataclass(frozen=True, eq=False)
class GlmParts:
    parts: Parts
    builder: Builder

    def each(self, work: Callable[[GlmProblem], R]) -> Iterator[R]:
        """One pass: `work` of each part that has fitted rows. It has to be picklable."""
        return self.parts.each(partial(self.builder.apply, work))

    def beside(
        self, other: Parts | None, work: Callable[[GlmProblem, Table | None], R]
    ) -> Iterator[R]:
        """`each`, with the same part of `other` columns, which may be read in another way."""
        others = [None] * len(self.parts.parts) if other is None else other.parts
        pairs = list(zip(self.parts.parts, others, strict=True))
        found = self.parts.map(partial(_beside, self.builder, work), pairs)
        return (one for one in found if one is not None)

    def total(self, work: Callable[[GlmProblem], R], add: Callable[[R, R], R] = added) -> R:
        """The same, added up in the parts' order."""
        return reduce(add, self.each(work))


def _beside(
    builder: Builder, work: Callable[[GlmProblem, Table | None], R], pair: tuple[Part, Part | None]
) -> R | None:
    own, other = pair
    with np.errstate(all="ignore"):
        return builder.apply(lambda part: work(part, None if other is None else other()), own())


@dataclass(frozen=True, eq=False)
class View:
    """The family, columns and basis in which the rows are fitted."""

    family: Family
    columns: IntArray
    transform: FloatArray | None = None
    """T, where XT is fitted in place of ill-conditioned columns X."""

    def of(self, part: GlmProblem) -> Observations:
        """Before the transform."""
        return replace(part.observations(), family=self.family).select(self.columns)

    def total(
        self, work: Callable[[Observations], R], add: Callable[[R, R], R], part: GlmProblem
    ) -> R:
        data, transform = self.of(part), self.transform
        if transform is None:
            return work(data)
        size = max(_DENSE_CELLS // len(transform), 1)
        blocks = (data.take(slice(at, at + size)) for at in range(0, data.matrix.n_rows, size))
        turned = (
            replace(block, matrix=Matrix.from_dense(extended_product(block.matrix, transform)))
            for block in blocks
        )
        return reduce(add, map(work, turned))

    def untransformed(self, values: FloatArray) -> FloatArray:
        """Coefficients, or a root, for the columns themselves."""
        return values if self.transform is None else self.transform @ values
