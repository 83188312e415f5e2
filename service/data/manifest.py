"""The stored form of a dataset in parts: each column of each part, and then a list of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any

import orjson

from service.data import stored
from service.data.columns import Source
from service.data.dataset import Cell, Dataset
from service.data.joining import cut
from service.data.many_words import many_words
from service.data.parted import Part, PartedDataset, Remember
from service.data.spill import kept_numbers
from service.data.survey import LEAST_PART_ROWS, Survey
from service.engine.base.deadline import checked
from service.engine.frame.table import Numeric

PART_ROWS = 2**17
"""A megabyte of doubles: reading one row costs little more than finding it."""
_PART_CELLS = 2**23
_MARK = b"glm-service parts"
_PLACE_BYTES = 8


@dataclass(frozen=True)
class Manifest:
    about: Mapping[str, Any]
    """As `stored.about` gives it."""
    names: Sequence[str]
    numbers: Sequence[str]
    shown: Mapping[str, Mapping[str, Cell]]
    sizes: Sequence[int] = ()
    """The rows of each part."""
    places: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """For each column, the byte at which each part's run starts, and where the last one ends."""
    members: Sequence[Mapping[str, Any]] = ()
    """A combination has no parts of its own, but these datasets: `blob`, `n_rows`, whether it is
    `whole` and so one part, and the columns that are `blank` in it."""
    link: Mapping[str, Any] | None = None
    """Nor has a link, whose parts are in a source's files."""
    stride: int = 1
    """2 where a column's runs do not follow each other, so that `places` has each one's end too."""

    def segments(self, start: int) -> Iterator[bytes]:
        """Itself, to be written at this byte, and the tail that tells where it is."""
        yield orjson.dumps(self)
        yield start.to_bytes(_PLACE_BYTES, "little") + _MARK

    @staticmethod
    def place(tail: bytes) -> int | None:
        """Where a manifest starts, or None if this is the end of another form."""
        return int.from_bytes(tail[:_PLACE_BYTES], "little") if tail.endswith(_MARK) else None

    @classmethod
    def read(cls, content: bytes) -> "Manifest":
        return cls(**orjson.loads(content))

    def dataset(self, parts: Sequence[Part], remember: Remember) -> PartedDataset:
        known = {"numbers": frozenset(self.numbers), "shown": self.shown, "remember": remember}
        return PartedDataset.over(parts, self.names, **stored.fields_of(self.about), **known)


def segments(dataset: Dataset, survey: Survey | None = None) -> Iterator[bytes]:
    """The whole form, made from one column at a time. Each run is an Arrow file."""
    rows = min(PART_ROWS, max(_PART_CELLS // len(dataset.names), LEAST_PART_ROWS))
    sizes = [min(rows, dataset.n_rows - start) for start in range(0, dataset.n_rows, rows)]
    places, numbers, end = dict[str, list[int]](), dict[str, None](), 0
    for name in checked(dataset.names):
        places[name] = [end]
        for segment, numeric in _runs(dataset, name, sizes, survey):
            yield segment
            places[name].append(end := end + len(segment))
            numbers |= {name: None} if numeric else {}
    decimal = dataset.shown_decimal if survey is None else survey.decimal
    about = stored.about(replace(dataset, decimal=decimal))
    shown = {} if survey is None else survey.shown
    yield from Manifest(about, dataset.names, list(numbers), shown, sizes, places).segments(end)


def _runs(
    dataset: Dataset, name: str, sizes: Sequence[int], survey: Survey | None
) -> Iterator[tuple[bytes, bool]]:
    """Each run's stored form, and whether it holds numbers."""
    if survey and name in survey.words and (words := many_words(dataset.sources, name)):
        return ((segment, False) for segment in words.written(sizes))
    runs: Iterator[Source]
    if kept := kept_numbers(dataset.sources, name):
        ends = pairwise(accumulate(checked(sizes), initial=0))
        runs = (Numeric(kept[start:stop]) for start, stop in ends)
    else:
        runs = cut(dataset.sources[name], sizes)
    sized = zip(runs, sizes, strict=True)
    return ((stored.write_column(run, n), isinstance(run, Numeric)) for run, n in sized)
