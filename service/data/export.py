"""Per-row results as CSV, Arrow and Parquet.

A table here maps names to equally long arrays or lists. A nested mapping, such as `dfbeta` by term,
becomes the columns `dfbeta.term`. As in JSON, a value that is infinite or undefined is missing.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

# A spreadsheet runs a cell that starts with one of these. One that splits lines at semicolons or
# tabs ignores our quotes, so what follows such a character may start a cell too.
_FORMULA = r"""((?:^|[;\t\r\n])[\s"]*)([-+=@＝＋－＠])"""
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def to_csv(table: Mapping[str, Any]) -> bytes:
    """UTF-8, with an apostrophe before text that a spreadsheet would run as a formula."""
    columns = _arrow_table(table)
    names = _defused(pa.array(columns.column_names, pa.string())).to_pylist()
    arrays = [_defused(array) if pa.types.is_string(array.type) else array for array in columns]
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.Table.from_arrays(arrays, names), sink)
    return bytes(sink.getvalue())


def to_arrow(
    table: Mapping[str, Any], *, file: bool = False, metadata: Mapping[str, str] | None = None
) -> bytes:
    """Arrow's IPC stream format, or its file format (Feather), with `metadata` in its schema."""
    columns = _arrow_table(table).replace_schema_metadata(metadata)
    sink = pa.BufferOutputStream()
    with (pa.ipc.new_file if file else pa.ipc.new_stream)(sink, columns.schema) as writer:
        writer.write_table(columns)
    return bytes(sink.getvalue())


def to_parquet(table: Mapping[str, Any], metadata: Mapping[str, str] | None = None) -> bytes:
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(_arrow_table(table).replace_schema_metadata(metadata), sink)
    return bytes(sink.getvalue())


def _defused(text: Any) -> Any:
    marked = pc.replace_substring_regex(text, _FORMULA, r"\1'\2")
    marked = pc.replace_substring_regex(marked, r"^([\t\r])", r"'\1")
    return pc.if_else(pc.match_substring_regex(text, _NUMBER), text, marked)


def _arrow_table(table: Mapping[str, Any]) -> Any:
    columns = [(name, _array(values)) for name, values in flattened(table)]
    return pa.Table.from_arrays([array for _, array in columns], [name for name, _ in columns])


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, values in table.items():
        if isinstance(values, Mapping):
            yield from flattened(values, f"{prefix}{name}.")
        elif isinstance(values, np.ndarray) and values.ndim == 2:
            yield from flattened({f"{name}.{at}": part for at, part in enumerate(values.T)}, prefix)
        elif values is not None:
            yield prefix + name, values


def _array(values: Any) -> Any:
    try:
        array = pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        array = pa.array([None if value is None else str(value) for value in values])
    if pa.types.is_floating(array.type):
        return pc.if_else(pc.is_finite(array), array, None)
    return array
