"""A link: the files that were found in a source, as the store keeps them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from service.sources.parquet import LinkedFile, ParquetPart
from service.sources.place import Place

Span = tuple[int, int, int | None, int]
"""A part's first row group and the one after its last, its `start`, and its number of rows."""


@dataclass(frozen=True)
class Member:
    file: LinkedFile
    partition: dict[str, str | None]
    spans: list[Span]


@dataclass(frozen=True)
class Link:
    """It has the source's name, and neither its location nor its keys."""

    source: str
    columns: dict[str, str]
    """The files' own name of each column but those of the partition."""
    numbers: list[str]
    members: list[Member]

    def parts(self, place: Place) -> list[ParquetPart]:
        shared = self.columns, frozenset(self.numbers)
        return [
            ParquetPart(place, one.file, range(first, stop), start, n_rows, *shared, one.partition)
            for one in self.members
            for first, stop, start, n_rows in one.spans
        ]

    def form(self) -> dict[str, Any]:
        """For JSON."""
        return asdict(self)

    @classmethod
    def of(cls, form: Mapping[str, Any]) -> "Link":
        members = [Member(**{**x, "file": LinkedFile(**x["file"])}) for x in form["members"]]
        return cls(**{**form, "members": members})
