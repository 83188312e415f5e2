"""A job holds the dataset or model that it names, so that deleting that does not touch the job."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from service.analyses.core.context import SavedModel
from service.analyses.core.requests import Request
from service.data import Dataset
from service.store import NotFound, OwnerLibrary
from service.store.forms import Shared, read_dataset, read_model
from service.store.library import as_field


@contextmanager
def to_hold(library: OwnerLibrary, request: Request) -> Iterator[dict[str, Shared]]:
    """The parts that the request names, by the role that they get in the job."""
    model_id, dataset_id = request.option("model_id"), request.dataset_id
    if model_id is not None:
        with as_field("model", model_id):
            held = library.models.parts(model_id)
            yield {f"model {model_id}": held["model"], f"data {model_id}": held["data"]}
    elif dataset_id is not None:
        with as_field("dataset", dataset_id):
            yield {f"data {dataset_id}": library.datasets.parts(dataset_id)["data"]}
    else:
        yield {}


class HeldInputs:
    """The `Library` of a running job."""

    def __init__(self, held: Mapping[str, Shared], read: Callable[[Shared], bytes]) -> None:
        self._held = held
        self._read = read

    def dataset(self, dataset_id: str) -> Dataset:
        return read_dataset(self._part(f"data {dataset_id}", "dataset", dataset_id))

    def model(self, model_id: str) -> SavedModel:
        stored = self._part(f"model {model_id}", "model", model_id)
        return read_model(stored, lambda: self.dataset(model_id))

    def _part(self, role: str, kind: str, entry_id: str) -> bytes:
        if role not in self._held:
            raise NotFound(kind, entry_id, f"{kind}_id")
        return self._read(self._held[role])
