"""A model on its way into the store, from a direct call or a job."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from service.analyses import fit
from service.analyses.core.catalogue import Call
from service.analyses.core.context import Context, SavedModel
from service.analyses.core.declaration import Analysis
from service.analyses.core.results import count, to_json
from service.analyses.fit_single import FitRequest
from service.engine.base.errors import InputError
from service.store.entries import Entry
from service.store.forms import Part, Shared, dataset_form, model_form
from service.store.names import Description, Name

LABELS = (
    *("id", "created_at", "name", "version", "aliases"),
    *("description", "keep_data", "dataset_id"),
)
"""What the store adds to the result of a fit."""


class NewModelRequest(FitRequest):
    name: Name | None = None
    """Each model stored under a name gets its next `version`, and is then also `name@VERSION`."""
    description: Description | None = None
    """Your own words about this version."""
    keep_data: bool = True
    """Without its data a model is small and holds no rows. It predicts, but has no residuals."""


def _check(request: FitRequest, context: Context) -> float:
    if request.group_by:
        detail = (
            "A stored model is one fit. Send 'group_by' to 'fit', or store one group's model by "
            "choosing its rows with the model's 'subset'."
        )
        raise InputError("unsupported", detail, "group_by")
    return fit.check(request, context)


STORE_MODEL: Analysis[Any] = replace(
    fit.ANALYSIS, name="models", request=NewModelRequest, check=_check
)
"""The fit of `POST /v1/models`. Whoever runs it goes on to store the model."""


@dataclass(frozen=True)
class NewModel:
    saved: SavedModel
    result: bytes
    """The JSON of its fit."""
    name: str | None = None
    description: str | None = None
    keep_data: bool = True
    dataset_id: str | None = None
    """The stored dataset that it was fitted to."""
    model_id: str | None = None
    """The stored model whose data it has."""

    @classmethod
    def fitted(cls, call: Call, result: Mapping[str, Any]) -> "NewModel":
        request = call.request
        assert isinstance(request, NewModelRequest)
        saved = call.context.to_save()
        labels = request.name, request.description, request.keep_data
        return cls(saved, to_json(result), *labels, request.dataset_id, request.model_id)

    @property
    def has_data(self) -> bool:
        return self.keep_data and self.saved.has_data

    def about(self) -> dict[str, Any]:
        """What a list says of it."""
        spec = self.saved.model.spec
        return {
            "description": self.description,
            "keep_data": self.has_data,
            "type": spec.type,
            "formula": spec.formula,
            "family": getattr(spec, "family", None),
            "n_obs": count(self.saved.model.n_obs),
            "dataset_id": self.dataset_id,
        }

    def parts(self, stored_data: Shared | None = None) -> dict[str, Part]:
        own: dict[str, Part] = {"model": model_form(self.saved), "result": self.result}
        if self.saved.imported:
            own["imported"] = b"1"
        if self.has_data:
            own["data"] = stored_data or dataset_form(self.saved.dataset())
        return own


def stored_json(entry: Entry, result: bytes) -> bytes:
    """A model's entry and the result of its fit as one object, without parsing the result."""
    view = entry.view()
    head = to_json({key: view[key] for key in LABELS})
    return b"".join((head[:-1], b",", memoryview(result)[1:]))
