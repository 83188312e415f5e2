"""Opening a stored dataset in any of its forms, to be read only as far as it is used."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import TYPE_CHECKING, Any

from service.data import Dataset
from service.memory import claims
from service.store.backend import Backend
from service.store.errors import NotFound
from service.store.forms import Gone, Shared, read_dataset

if TYPE_CHECKING:
    from service.data.manifest import Manifest
    from service.data.parted import Part

_OBJECT_BYTES_PER_BYTE = 8
"""Of a manifest as Python objects, to its JSON."""


@dataclass(frozen=True)
class DataReader:
    """Pickled, it is the store's address."""

    store: Backend
    holder: tuple[str, str] | None = None
    """The kind and id of what the caller named, for the 404 if it is deleted while it is read."""
    attempt: Callable[[Callable[[], Any]], Any] = call
    """Makes each read. A job's waits for a store that is away."""
    granted: tuple[str, ...] = ()
    """The sources whose links it may open."""

    def open(self, data: Shared) -> Dataset:
        # Only this look-up takes the cache's lock, since the others happen under one.
        form = self.store.cache.load(data.blob, partial(self._decode, data.blob, claims.load))
        if isinstance(form, Dataset):
            return form

        parts = self._parts(data.blob, form)
        all_stored = not any(self._is_link(x) for x in form.members) and form.link is None

        def remember(key: str, make: Callable[[], tuple[Any, int]]) -> Any:
            if key.startswith("column ") and not all_stored:
                return make()[0]  # A kept column would hide that its file has changed.
            return self.store.cache.load(f"{data.blob} {key}", make)

        return form.dataset(parts, remember)

    def members(self, data: Shared, blank: frozenset[str]) -> list[dict[str, Any]]:
        """What a combination lists for this dataset. It never lists another combination."""
        form = self.form(data.blob)
        if not isinstance(form, Dataset) and form.members:
            return [{**one, "blank": sorted(blank.union(one["blank"]))} for one in form.members]
        whole = isinstance(form, Dataset)
        n_rows = form.n_rows if isinstance(form, Dataset) else self.open(data).n_rows
        return [{"blob": data.blob, "n_rows": n_rows, "whole": whole, "blank": sorted(blank)}]

    def form(self, blob: str) -> "Dataset | Manifest":
        return self.store.cache.keep(blob, partial(self._decode, blob, claims.expect))

    def _decode(self, blob: str, claim: Callable[[int], None]) -> "tuple[Dataset | Manifest, int]":
        from service.data.manifest import Manifest  # loads pyarrow
        from service.store import parts

        start, tail = self._ask(parts.last_piece, blob)
        if (place := Manifest.place(tail)) is not None:
            content = self.read(blob, place, start)
            return Manifest.read(content), _OBJECT_BYTES_PER_BYTE * len(content)
        claim(start + len(tail))
        dataset = read_dataset(self.read(blob, 0, start + len(tail)) if start else tail)
        return dataset, dataset.nbytes

    def _parts(self, blob: str, manifest: "Manifest") -> "list[Part]":
        from service.data.combining import blanked

        parts: list[Part] = [
            StoredPart(self, blob, size, manifest.places, at * manifest.stride)
            for at, size in enumerate(manifest.sizes)
        ]
        if manifest.link is not None:
            from service.sources.link import Link

            link = Link.of(manifest.link)
            parts += link.parts(self.store.sources.place(link.source, self.granted))
        for member in manifest.members:
            parts += blanked(self._of_member(member), frozenset(member["blank"]))
        return parts

    def _is_link(self, member: Mapping[str, Any]) -> bool:
        form = None if member["whole"] else self.form(member["blob"])
        return getattr(form, "link", None) is not None

    def _of_member(self, member: Mapping[str, Any]) -> "Sequence[Part]":
        from service.data.parted import PartedDataset

        if member["whole"]:
            return [WholePart(self, member["blob"], member["n_rows"])]
        dataset = self.open(Shared(member["blob"]))
        assert isinstance(dataset, PartedDataset)
        return dataset.parts

    def read(self, blob: str, start: int, stop: int) -> bytes:
        from service.store import parts

        content: bytes = self._ask(parts.read_range, blob, start, stop)
        return content

    def _ask(self, read: Callable[..., Any], *arguments: object) -> Any:
        try:
            return self.attempt(lambda: read(self.store.database, *arguments))
        except Gone:
            if self.holder is None:
                raise
            raise NotFound(*self.holder, f"{self.holder[0]}_id") from None


@dataclass(frozen=True, eq=False)
class StoredPart:
    reader: DataReader
    blob: str
    n_rows: int
    places: Mapping[str, Sequence[int]]
    index: int

    def load(self, columns: Sequence[str]) -> Dataset:
        from service.data.stored import read_column

        claims.expect(8 * self.n_rows * len(columns))
        spans = {name: self.places[name][self.index : self.index + 2] for name in columns}
        runs = {name: read_column(self.reader.read(self.blob, *at)) for name, at in spans.items()}
        return Dataset(runs, self.n_rows, False)


@dataclass(frozen=True, eq=False)
class WholePart:
    """A dataset that is stored in one piece, as a part of a combination."""

    reader: DataReader
    blob: str
    n_rows: int

    def load(self, columns: Sequence[str]) -> Dataset:
        dataset = self.reader.form(self.blob)
        assert isinstance(dataset, Dataset)
        return dataset
