"""A column of many different words, such as timestamps or ids, which is stored from Arrow's arrays.

It is described by the usual reader, from a few cells that are shown here to stand for the rest.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from service.data import stored
from service.data.cells import BOOLEANS, MARKERS
from service.data.columns import LazySources, Source, Text
from service.data.dressed import bare_number, is_gap
from service.data.joining import in_order_of_rows, renumbered
from service.data.reading import FEW_LEVELS
from service.data.similar import MOST_LEVELS
from service.data.spill import KeptColumn
from service.engine.base.arrays import CodeArray
from service.engine.base.deadline import checked
from service.engine.frame.dates import read_dates

_NO_NUMBER = r"[a-df-zA-DF-Z:/_]|\d-\d"
"""What no number has in any style, nor any list of codes."""


@dataclass(frozen=True)
class ManyWords:
    codes: CodeArray
    cells: Any
    kind: Text
    """What the column says of itself, without rows or cells."""

    @classmethod
    def of(cls, sources: Mapping[str, Source], name: str) -> "ManyWords | None":
        found: tuple[CodeArray, Any, Text] | None
        held = sources.loaders[name] if isinstance(sources, LazySources) else sources[name]
        if isinstance(held, Text) and len(held.cells) > MOST_LEVELS:
            kind = replace(held, codes=held.codes[:0], cells=())
            found = held.codes, pa.array(held.cells, pa.large_string()), kind
        elif isinstance(held, KeptColumn) and not held.numbers:
            found = stored.read_text(held.pieces[0].read())
        else:
            return None
        return cls(*found) if found and len(found[1]) > MOST_LEVELS else None

    def stand_in(self) -> Text | None:
        """Its markers and its lowest words, if these are read just as the whole would be."""
        kind, cells = self.kind, self.cells
        if kind.native or not kind.lenient or kind.origin not in ("string", "bare"):
            return None
        marker = pc.is_in(cells, pa.array(MARKERS, cells.type))
        words = cells.filter(pc.invert(marker)) if marker.true_count else cells
        if pc.match_substring_regex(words, _NO_NUMBER).false_count:
            return None
        if not in_order_of_rows(self.codes, len(cells)) or len(cells.unique()) < len(cells):
            return None
        lowest = words.take(pc.bottom_k_unstable(words, FEW_LEVELS + 1)).to_pylist()
        if all(is_gap(word) or bare_number(word) or word.lower() in BOOLEANS for word in lowest):
            return None  # They might be dressed numbers, or booleans.
        dated = bool(read_dates(lowest[:1], "any") and read_dates(words.to_pylist()))
        if dated != bool(read_dates(lowest)):
            return None
        listed = (*cells.filter(marker).to_pylist(), *lowest)
        codes = np.arange(len(listed), dtype=np.int32)
        return replace(kind, codes=codes, cells=listed, unlisted=len(cells) - len(listed))

    def count(self, cells: Sequence[str]) -> int:
        """The rows that are null, or hold one of these."""
        which = pc.is_in(self.cells, pa.array(cells, self.cells.type))
        return int(np.append(which.to_numpy(zero_copy_only=False), True)[self.codes].sum())

    def written(self, sizes: Sequence[int]) -> Iterator[bytes]:
        """The stored form of each run that `cut` gives, for a column that has a `stand_in`."""
        for start, stop in pairwise(accumulate(checked(sizes), initial=0)):
            codes, used = renumbered(self.codes[start:stop])
            yield stored.write_text(codes, self.cells.take(used), self.kind)
