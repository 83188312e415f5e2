"""A result with a value for each row: joined from parts, or stored as a dataset."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NotRequired

import numpy as np

from service.analyses.core.context import Context
from service.analyses.core.results import Result
from service.data import Dataset
from service.data.columns import Source, Text
from service.data.sampling import rows_at
from service.engine.base.errors import InputError
from service.engine.frame.table import Numeric

Columns = Mapping[str, Any]
"""`row`, and arrays, lists or mappings of arrays that are as long."""

_CELL_BYTES = 40
"""A value in its part, in the joined column, and as JSON."""


class StoredRows(Result):
    """What a job with `store` answers."""

    dataset_id: str
    """A new dataset, with the columns that the result has as a file."""
    n_rows: int
    seed: NotRequired[int]
    """With `quantile` residuals."""


def check_store(context: Context, n_rows: int) -> None:
    if context.environment.keep_rows is None:
        detail = "'store' applies only to a job of this analysis. Send the request to /v1/jobs/."
        raise InputError("conflicting_fields", detail, "store")
    if not n_rows:
        raise InputError("no_rows", "There are no rows to 'store'.", "store")


def require_answer_room(context: Context, n_rows: int, n_columns: int) -> None:
    try:
        context.limits.require_memory(float(_CELL_BYTES) * n_rows * n_columns, "This answer")
    except InputError as error:
        detail = (
            f"An answer of {n_rows:,} rows does not fit in memory (GLM_MAX_MEMORY_BYTES). Send the "
            "request as a job with 'store': true, which writes it to a dataset."
        )
        raise InputError(error.code, detail, "store") from None


def joined_rows(parts: Sequence[Any]) -> Any:
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, Mapping):
        return {name: joined_rows([part[name] for part in parts]) for name in first}
    return list(chain(*parts)) if isinstance(first, list) else np.concatenate(parts)


def store_rows(
    context: Context,
    parts: Iterable[Columns],
    data: Dataset | None = None,
    keep: Sequence[str] = (),
) -> StoredRows:
    """With the columns `keep` of `data`. The job fills in the id, as it ends."""
    n_rows = 0

    def runs() -> Iterator[Dataset]:
        nonlocal n_rows
        for part in parts:
            own, size = dict(_sources(part)), len(part["row"])
            kept = rows_at(data, keep, part["row"]) if data is not None and keep else {}
            decimal = data.decimal if data is not None else None
            yield Dataset({"row": own["row"], **kept, **own}, size, True, decimal)
            n_rows += size

    assert context.environment.keep_rows is not None
    context.environment.keep_rows(runs())
    return StoredRows(dataset_id="", n_rows=n_rows, warnings=[])


def _sources(columns: Columns, prefix: str = "") -> Iterator[tuple[str, Source]]:
    """As in JSON, a value that is infinite is missing."""
    for name, values in columns.items():
        if isinstance(values, Mapping):
            yield from _sources(values, f"{prefix}{name}.")
        elif isinstance(values, list):
            cells = tuple(cell for cell in dict.fromkeys(values) if cell is not None)
            code = {None: -1} | {cell: at for at, cell in enumerate(cells)}
            codes = np.fromiter(map(code.__getitem__, values), np.int32, len(values))
            yield prefix + name, Text(codes, cells, "factor")
        else:
            yield prefix + name, Numeric(np.where(np.isfinite(values), values, np.nan))
