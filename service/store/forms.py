"""The stored forms of datasets and models."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from service.analyses.core.context import SavedModel
from service.data import Dataset
from service.data.survey import Survey, is_large
from service.engine.base.errors import InputError
from service.store import codec

FORMAT = codec.FORMAT
"""It is written in every row."""


@dataclass(frozen=True)
class Shared:
    """A blob that is already stored."""

    blob: str


@dataclass(frozen=True)
class Segments:
    """A blob that is made while it is written. Each segment can later be read by itself."""

    content: Iterable[bytes | memoryview]
    holds: tuple[str, ...] = ()
    """Blobs that it refers to, which hold none themselves. They stay as long as it does."""


Part = bytes | memoryview | Segments | Shared


class Gone(Exception):
    """The blob's last holder was deleted while it was being used."""


def dataset_form(dataset: Dataset, survey: Survey | None = None) -> bytes | Segments:
    from service.data.manifest import segments  # loads pyarrow

    return Segments(segments(dataset, survey)) if is_large(dataset) else whole_form(dataset)


def whole_form(dataset: Dataset) -> bytes:
    from service.data.stored import write  # loads pyarrow

    return write(dataset)


def read_dataset(stored: bytes) -> Dataset:
    from service.data.stored import read  # loads pyarrow

    return read(stored)


def model_form(saved: SavedModel) -> bytes:
    return codec.encode(
        {
            "model": saved.model,
            "wald_model": None if saved.wald_model is saved.model else saved.wald_model,
            "types": dict(saved.types),
            "notices": saved.notices,
            "date_orders": dict(saved.date_orders),
            "baseline": saved.baseline,
        }
    )


def _no_data() -> Dataset:
    detail = (
        "This needs the model's training rows, and it was stored without them (keep_data: false). "
        "It predicts 'new_data'. For anything else, send 'model' and the data, or refit it with "
        "keep_data: true."
    )
    raise InputError("no_training_data", detail, "model_id")


def read_model(stored: bytes, dataset: Callable[[], Dataset] | None) -> SavedModel:
    """`dataset` is None for a model that was stored without its data."""
    form = codec.decode(stored)
    model = form["model"]
    return SavedModel(
        model,
        form["wald_model"] or model,
        form["types"],
        form["notices"],
        dataset or _no_data,
        form.get("date_orders", {}),
        form.get("baseline"),
        has_data=dataset is not None,
    )
