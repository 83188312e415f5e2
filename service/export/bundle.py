"""A stored model as one JSON document, and the reading of one that cannot be trusted."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import orjson
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from service.data import Dataset
from service.data.dataset import require_size
from service.data.isolation import isolated
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.export.declared import Unsound, require
from service.store.errors import StoreUnavailable
from service.store.forms import FORMAT, read_dataset, read_model
from service.store.names import Description
from service.store.new_models import LABELS, NewModel

_MARK: Literal["glm-service"] = "glm-service"
_SMALL_BYTES = 2**20
"""Plain damage to so small a bundle is found without the cost of a process."""
_USUAL_BYTES = 2**29
_BYTES_PER_BYTE = 10
"""Checking a bundle seldom takes more memory than that, and so much for each of its bytes."""
_PAST_LIMITS = ("too_many_rows", "too_many_columns", "too_much_memory", "formula_too_long")
"""Refusals that are due to this server's settings, and say so."""


class ModelBundle(TypedDict):
    """A model, whole. Its parts are strings, so that no JSON library changes them."""

    bundle: Literal["glm-service"]
    format: int
    """The stored format of the release that wrote it."""
    description: Description | None
    model: str
    """The model's stored form."""
    result: str
    """The JSON of its fit."""
    dataset: str | None
    """The training rows, as an Arrow file in base64."""
    sha256: str
    """Of `model`, `result` and `dataset`. It shows damage, and is no signature."""


def write_bundle(parts: Mapping[str, bytes], description: str | None) -> bytes:
    """From a model's stored parts, by role."""
    bundle = ModelBundle(
        bundle=_MARK,
        format=FORMAT,
        description=description,
        model=parts["model"].decode(),
        result=parts["result"].decode(),
        dataset=base64.b64encode(parts["data"]).decode() if "data" in parts else None,
        sha256="",
    )
    bundle["sha256"] = checksum(bundle)
    return orjson.dumps(bundle)


def checksum(bundle: ModelBundle) -> str:
    digest = hashlib.sha256()
    for part in (bundle["model"], bundle["result"], bundle["dataset"] or ""):
        digest.update(hashlib.sha256(part.encode()).digest())
    return digest.hexdigest()


def read_bundle(content: bytes, limits: Limits) -> NewModel:
    """It is opened and tried in a process of its own, under a cap on memory and time."""
    if _MARK.encode() not in content:
        raise _refusal("it is not what GET /v1/models/{id}/export?format=bundle gives")
    if len(content) < _SMALL_BYTES:
        try:
            _envelope(content)
        except Unsound as error:
            raise _refusal(str(error)) from None
    memory = _USUAL_BYTES + _BYTES_PER_BYTE * len(content)
    try:
        found = isolated(open_bundle, content, limits, memory, "a bundle")
    except InputError as error:
        if error.code == "invalid_file":
            raise _refusal("checking it does not come to an end") from None
        raise
    return new_model(found)


def new_model(found: Mapping[str, Any]) -> NewModel:
    """From what `open_bundle` gives."""
    dataset = found["dataset"]
    saved = read_model(found["model"].encode(), None if dataset is None else lambda: dataset)
    result = found["result"].encode()
    return NewModel(replace(saved, imported=True), result, description=found["description"])


def open_bundle(content: bytes, limits: Limits) -> dict[str, Any]:
    try:
        bundle = _envelope(content)
        from service.export.soundness import check_model  # loads every model type

        found: dict[str, Any] = dict(bundle)
        if bundle["dataset"] is not None:
            found["dataset"] = _dataset(base64.b64decode(bundle["dataset"], validate=True), limits)
        check_model(new_model(found).saved, limits)
    except Unsound as error:
        raise _refusal(str(error)) from None
    except StoreUnavailable:
        raise _refusal("it holds something that this release does not know") from None
    except InputError as error:
        if error.code in _PAST_LIMITS:
            raise
        raise _refusal(f"using it fails. {error.detail.rstrip('.')}") from None
    except MemoryError:
        raise
    except Exception:  # whatever damaged data makes the engine raise
        raise _refusal("its parts do not fit together") from None
    return found


def _envelope(content: bytes) -> ModelBundle:
    try:
        document = orjson.loads(content)
        require(document["format"] <= FORMAT, "a later release wrote it")
        bundle = TypeAdapter(ModelBundle).validate_python(document, strict=True)
    except ValidationError as error:
        raise Unsound(f"its field '{error.errors()[0]['loc'][0]}' is absent or invalid") from None
    except (ValueError, TypeError, KeyError):
        raise Unsound("it is cut short, or is not a bundle's JSON") from None
    require(bundle["sha256"] == checksum(bundle), "it was changed after it was written")
    require(_is_result(bundle["result"]), "its 'result' is not that of a fit")
    return bundle


def _is_result(text: str) -> bool:
    try:
        keys = orjson.loads(text).keys() if text.startswith("{") else set()
    except ValueError:
        return False
    return "warnings" in keys and keys.isdisjoint(LABELS)


def _dataset(content: bytes, limits: Limits) -> Dataset:
    import pyarrow as pa

    from service.export.soundness import checked_parts

    table = pa.ipc.open_file(pa.py_buffer(content)).read_all()
    table.validate(full=True)
    require_size(table.num_rows, table.num_columns, limits)
    dataset = read_dataset(content)
    checked_parts(dataset)
    shape = (dataset.n_rows, len(dataset.names))
    require(shape == table.shape, "its data does not have the size that it states")
    dataset.describe()
    return dataset


def _refusal(problem: str) -> InputError:
    return InputError(
        "invalid_bundle", f"The bundle cannot be imported: {problem}. Export it again."
    )
