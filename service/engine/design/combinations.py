"""The groups of rows that share their levels in some columns, in fitted rows and in new ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from service.engine.base.arrays import CodeArray, IntArray
from service.engine.base.caching import cached_property
from service.engine.base.storable import Storable
from service.engine.frame.table import Table

Key = tuple[str, ...]


def combinations(table: Table, columns: Sequence[str]) -> tuple[CodeArray, tuple[Key, ...]]:
    """Each row's code, and the levels that each code stands for."""
    factors = [table.column(name).categorical().compact() for name in columns]
    if len(factors) == 1:
        return factors[0].codes, tuple(zip(factors[0].levels))
    codes = factors[0].codes.astype(np.int64)
    for factor in factors[1:]:
        combined = codes * len(factor.levels) + factor.codes
        _, rows, codes = np.unique(combined, return_index=True, return_inverse=True)
    labels = ([one.levels[code] for code in one.codes[rows].tolist()] for one in factors)
    return codes.astype(np.int32), tuple(zip(*labels, strict=True))


@dataclass(frozen=True, eq=False)
class Groups(Storable, stored_as="Groups"):
    label: str
    columns: tuple[str, ...]
    keys: tuple[Key, ...]
    """For each group, its level in each of `columns`."""

    @cached_property
    def _index(self) -> dict[Key, int]:
        return {key: at for at, key in reversed(list(enumerate(self.keys)))}

    def codes(self, table: Table) -> IntArray:
        """−1 for a group that was not fitted."""
        codes, keys = combinations(table, self.columns)
        return np.array([self._index.get(key, -1) for key in keys], np.int64)[codes]
