"""What one owner has stored, decoded for analyses."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from service.analyses.core.context import SavedModel
from service.analyses.core.results import ModelVersion
from service.data import Dataset
from service.store.backend import Backend
from service.store.entries import is_id
from service.store.errors import NotFound
from service.store.forms import Gone, Shared, read_model
from service.store.names import LATEST, split_reference
from service.store.stored_data import DataReader

if TYPE_CHECKING:
    from service.store.datasets import Datasets
    from service.store.models import Models

_MODELS = "SELECT m.id, m.name, m.version FROM models m"
_BY_ID = f"{_MODELS} WHERE owner = ? AND id = ?"
_BY_VERSION = f"{_MODELS} WHERE owner = ? AND name = ? AND version = ?"
_NEWEST = f"{_MODELS} WHERE owner = ? AND name = ? ORDER BY version DESC LIMIT 1"
_BY_ALIAS = (
    f"{_MODELS} JOIN aliases USING (owner, name, version) "
    "WHERE owner = ? AND name = ? AND alias = ?"
)


class OwnerLibrary:
    """A `Library`. Making one costs nothing, and opens nothing."""

    def __init__(self, store: Backend, owner: str) -> None:
        self.store = store
        self.owner = owner

    @property
    def datasets(self) -> "Datasets":
        from service.store.datasets import Datasets

        return Datasets(self.store, "dataset", self.owner)

    @property
    def models(self) -> "Models":
        from service.store.models import Models

        return Models(self.store, "model", self.owner)

    def dataset(self, dataset_id: str) -> Dataset:
        with as_field("dataset", dataset_id):
            return self._data(self.datasets.parts(dataset_id)["data"], "dataset", dataset_id)

    def resolve(self, reference: str) -> ModelVersion:
        """The model that an id, `name@3`, `name@latest` or `name@ALIAS` stands for now. That is
        always the database's to say, since another process may have moved or deleted it."""
        look_up, owner = self.store.database.look_up, self.owner
        match split_reference(reference):
            case name, int(version):
                rows = look_up(_BY_VERSION, owner, name, version)
            case name, alias if alias != LATEST:
                rows = look_up(_BY_ALIAS, owner, name, alias)
            case name, _:
                rows = look_up(_NEWEST, owner, name)
            case _:
                rows = look_up(_BY_ID, owner, reference) if is_id(reference) else ()
        if not rows:
            raise NotFound("model", reference, "model_id")
        return ModelVersion(id=rows[0][0], name=rows[0][1], version=rows[0][2])

    def model(self, model_id: str) -> SavedModel:
        found = self.resolve(model_id)
        if (saved := self._cached(found)) is not None:
            return saved
        with as_field("model", model_id):
            parts = self.models.parts(found["id"])
            key = f"model {found['id']}"
            saved = self.store.cache.load(key, lambda: self._decode_model(found, parts))
        self.store.has_served_model = True
        return saved

    def at_hand(self, model_id: str) -> SavedModel | None:
        """The model, if it takes one query and no decoding."""
        return self._cached(self.resolve(model_id)) if self.store.has_served_model else None

    def _cached(self, found: ModelVersion) -> SavedModel | None:
        saved: SavedModel | None = self.store.cache.get(f"model {found['id']}")
        # A model is renamed when its owner is merged with another that has the same name.
        return saved if saved is None or saved.version == found else replace(saved, version=found)

    def _data(self, part: Shared, kind: str, entry_id: str) -> Dataset:
        granted = self.store.sources.granted(self.owner)
        return DataReader(self.store, (kind, entry_id), granted=granted).open(part)

    def _decode_model(
        self, found: ModelVersion, parts: dict[str, Shared]
    ) -> tuple[SavedModel, int]:
        def dataset() -> Dataset:
            return self._data(parts["data"], "model", found["id"])

        stored = self.store.read(parts["model"])
        # Python objects, and what a model computes once and keeps, outweigh their JSON.
        saved = read_model(stored, dataset if "data" in parts else None)
        return replace(saved, version=found, imported="imported" in parts), 4 * len(stored)


class RequestLibrary(OwnerLibrary):
    """For one request, all through which a reference means the same version."""

    def __init__(self, store: Backend, owner: str) -> None:
        super().__init__(store, owner)
        self._resolved: dict[str, ModelVersion] = {}
        self.used_import = False

    def model(self, model_id: str) -> SavedModel:
        saved = super().model(model_id)
        self.used_import |= saved.imported
        return saved

    def resolve(self, reference: str) -> ModelVersion:
        if reference not in self._resolved:
            self._resolved[reference] = super().resolve(reference)
        return self._resolved[reference]

    def versions_used(self) -> str:
        """Those that have names, as `churn@3, churn@4`."""
        named = (one for one in self._resolved.values() if one["name"])
        return ", ".join({f"{one['name']}@{one['version']}": None for one in named})


@contextmanager
def as_field(kind: str, entry_id: str) -> Iterator[None]:
    try:
        yield
    except (NotFound, Gone):
        raise NotFound(kind, entry_id, f"{kind}_id") from None
