"""No key or password goes to Dask. A task names a place, and the worker finds its own way in."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from service.sources.bucket import Bucket
from service.sources.setting import read_places
from service.store.backend import FILE_NAME, Backend, in_this_process
from service.store.stored_data import DataReader


def reduce_without(value: object) -> Any:
    """A pickler's `reducer_override`."""
    if isinstance(value, Bucket):
        return _own_bucket, tuple(vars(_keyless(value)).values())
    if isinstance(value, Backend):
        return _own_store, (value.data_dir if value.embedded else None,)
    if isinstance(value, DataReader):  # A worker does not wait for a store that it cannot reach.
        return DataReader, (value.store, value.holder)
    return NotImplemented


def _keyless(bucket: Bucket) -> Bucket:
    return replace(bucket, access_key=None, secret_key=None)


def _own_bucket(*fields: Any) -> Bucket:
    """The worker's keys for a source are used only at the place that it has them for."""
    named = Bucket(*fields)
    own = read_places(os.environ.get("GLM_SOURCES", "")).get(named.name)
    return own if isinstance(own, Bucket) and _keyless(own) == named else named


def _own_store(data_dir: Path | None) -> Backend:
    if data_dir is None:
        return in_this_process(Path(), os.environ["GLM_DATABASE_URL"])
    (data_dir / FILE_NAME).stat()  # Opening would create an empty one.
    return in_this_process(data_dir, None)
