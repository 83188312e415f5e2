"""A job holds the datasets and models that it names, so that neither deleting them nor moving an
alias touches it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import orjson

from service.analyses.core.context import SavedModel
from service.analyses.core.requests import Request
from service.data import Dataset
from service.store import NotFound
from service.store.forms import Gone, Part, Shared, read_model
from service.store.library import RequestLibrary, as_field
from service.store.stored_data import DataReader


class NamedInputs:
    """The `Library` of a submission: it notes which stored things the check asks for."""

    def __init__(self, library: RequestLibrary) -> None:
        self._library = library
        self._datasets: set[str] = set()
        self._models: set[str] = set()

    def dataset(self, dataset_id: str) -> Dataset:
        self._datasets.add(dataset_id)
        return self._library.dataset(dataset_id)

    def model(self, model_id: str) -> SavedModel:
        self._models.add(model_id)
        return self._library.model(model_id)

    @contextmanager
    def to_hold(self, request: Request) -> Iterator[dict[str, Part]]:
        """Their parts, by the role that they get in the job. A check need not read its sources, so
        the request's own are added."""
        if request.dataset_id is not None:
            self._datasets.add(request.dataset_id)
        if (model_id := request.stored_model()) is not None:
            self._models.add(model_id)
        try:
            yield self._parts()
        except Gone:
            self._parts()  # Names the one that has just been deleted.
            raise

    def _parts(self) -> dict[str, Part]:
        found: dict[str, Part] = {}
        for dataset_id in sorted(self._datasets):
            with as_field("dataset", dataset_id):
                found[f"data {dataset_id}"] = self._library.datasets.parts(dataset_id)["data"]
        for model_id in sorted(self._models):
            with as_field("model", model_id):
                version = self._library.resolve(model_id)
                held = self._library.models.parts(version["id"])
            roles = held.keys() & {"model", "data", "imported"}
            found |= {f"{role} {model_id}": held[role] for role in roles}
            found[f"version {model_id}"] = orjson.dumps(version)
        # A worker has no owners file, so the job keeps what its owner was granted.
        if found and (granted := self._library.store.sources.granted(self._library.owner)):
            found["sources"] = orjson.dumps(granted)
        return found


class HeldInputs:
    """The `Library` of a running job."""

    def __init__(
        self, held: Mapping[str, Shared], read: Callable[[Shared], bytes], data: DataReader
    ) -> None:
        self._held = held
        self._read = read
        granted = orjson.loads(read(held["sources"])) if "sources" in held else ()
        self._data = replace(data, granted=tuple(granted))

    def dataset(self, dataset_id: str) -> Dataset:
        return self._data.open(self._part(f"data {dataset_id}", "dataset", dataset_id))

    def model(self, model_id: str) -> SavedModel:
        stored = self._read(self._part(f"model {model_id}", "model", model_id))
        has_data = f"data {model_id}" in self._held
        saved = read_model(stored, partial(self.dataset, model_id) if has_data else None)
        saved = replace(saved, imported=f"imported {model_id}" in self._held)
        version = self._held.get(f"version {model_id}")  # A job of format 1 has none.
        return replace(saved, version=orjson.loads(self._read(version)) if version else None)

    def _part(self, role: str, kind: str, entry_id: str) -> Shared:
        if role not in self._held:
            raise NotFound(kind, entry_id, f"{kind}_id")
        return self._held[role]
