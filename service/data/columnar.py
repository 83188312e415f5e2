"""Parquet and Arrow files, and Arrow's columns as ours."""

import base64
import json
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from service.data.cells import tidy
from service.data.columns import Source, Text, Unusable, all_exact, of_factor, of_list
from service.data.dataset import Dataset, require_size
from service.data.layout import assemble
from service.data.strings import of_strings
from service.engine.base.errors import Notice, quoted
from service.engine.base.limits import Limits
from service.engine.frame.table import Categorical, Numeric, number_label

PANDAS_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_BRACKETS = {b"left": "[)", b"right": "(]", b"both": "[]", b"neither": "()"}
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_parquet(content: bytes, limits: Limits) -> Dataset:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    require_size(sum(group.num_rows for group in groups), file.metadata.num_columns, limits)
    limits.require_memory(sum(group.total_byte_size for group in groups), "The Parquet file")
    table, unordered = with_categories(file.read(use_threads=False), file.metadata.metadata)
    return replace(_of_table(table, limits), column_warnings=unordered)


def with_categories(table: Any, metadata: Any) -> tuple[Any, tuple[Notice, ...]]:
    """Parquet restores a dictionary only of strings. Of any other it keeps just the values."""
    declared, unordered = _declared_categories(metadata or {}), []
    for at, field in enumerate(table.schema):
        if field.name in declared and _is_number(field.type):
            values = table.column(at).combine_chunks()
            levels = values.unique().drop_null().sort()
            column = pa.DictionaryArray.from_arrays(pc.index_in(values, levels), levels)
            table = table.set_column(at, field.name, column)
            unordered += [tidy(field.name)] * declared[field.name]
    return table, tuple(map(_order_lost, unordered))


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind)) or kind in (pa.float32(), pa.float64())


def _declared_categories(metadata: dict[bytes, bytes]) -> dict[str, bool]:
    """The columns that were categorical when they were written, and whether each was ordered."""
    declared = {}
    with suppress(KeyError, TypeError, ValueError):
        for column in json.loads(metadata[b"pandas"])["columns"]:
            if column["pandas_type"] == "categorical":
                declared[column["field_name"]] = bool(column["metadata"]["ordered"])
    with suppress(KeyError, ValueError, OSError):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        declared |= {x.name: x.type.ordered for x in schema if pa.types.is_dictionary(x.type)}
    return declared


def _order_lost(name: str) -> Notice:
    message = (
        f"Column {quoted(name)} is an ordered categorical of numbers, whose order Parquet does not "
        "keep. Its levels were sorted by value. Give their order in the model's 'levels', or send "
        "the data as Feather."
    )
    return Notice("level_order", message, (name,))


def read_arrow(content: bytes, limits: Limits) -> Dataset:
    open_format = pa.ipc.open_file if content.startswith(b"ARROW1") else pa.ipc.open_stream
    options = pa.ipc.IpcReadOptions(use_threads=False)
    return _of_table(open_format(pa.py_buffer(content), options=options).read_all(), limits)


def _of_table(table: Any, limits: Limits) -> Dataset:
    require_size(table.num_rows, table.num_columns, limits)
    columns = list(named_sources(table))
    return assemble([name for name, _ in columns], [own for _, own in columns], table.num_rows)


def named_sources(table: Any) -> Iterator[tuple[str, Source]]:
    table.validate(full=True)
    for field, column in zip(table.schema, table.columns, strict=True):
        if not PANDAS_INDEX.fullmatch(field.name):
            yield tidy(field.name), _of_field(field, column)


def _of_field(field: Any, column: Any) -> Source:
    """A type that is not understood must not keep the other columns from being used."""
    try:
        return _source(column, (field.metadata or {}).get(b"ARROW:extension:metadata", b""))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return Unusable(f"a value of type {field.type}", _first_filled(column))


def _source(column: Any, extension: bytes = b"") -> Source:
    """`extension` is what an extension type says of itself, such as an interval's closed side."""
    kind, types = column.type, pa.types
    if isinstance(kind, pa.BaseExtensionType):
        storage = pa.chunked_array([c.storage for c in column.chunks], kind.storage_type)
        if kind.extension_name == "arrow.uuid":
            return _of_uuids(storage)
        return _source(storage, getattr(kind, "__arrow_ext_serialize__", bytes)())
    if types.is_struct(kind) and [field.name for field in kind] == ["left", "right"]:
        return _of_intervals(column, extension)
    if types.is_run_end_encoded(kind):
        return _source(pc.run_end_decode(column))
    if types.is_dictionary(kind):
        return _of_dictionary(column.unify_dictionaries().combine_chunks(), extension)
    if types.is_boolean(kind):
        return Categorical.of_booleans(column.cast(pa.int32()).fill_null(-1).to_numpy())
    if types.is_floating(kind) or types.is_null(kind):
        return Numeric(_doubles(column))
    if types.is_integer(kind) or types.is_decimal(kind):
        return _of_exact_numbers(column)
    if types.is_duration(kind):
        return Numeric(_doubles(column.cast(pa.int64())) / _TICKS_PER_SECOND[kind.unit])
    if types.is_timestamp(kind) or types.is_date(kind):
        # Without its zone, a timestamp is in UTC.
        text = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return of_strings(pc.replace_substring_regex(text, r"( 00:00:00)?\.000000$", ""), "string")
    if types.is_nested(kind):
        return Unusable("a nested value", _first_filled(column))
    try:
        return of_strings(column.cast(pa.large_string()), "string")
    except pa.ArrowInvalid:
        # Older writers give a UUID no type of its own.
        if kind == pa.binary(16):
            return _of_uuids(column)
        raise


def _of_uuids(column: Any) -> Source:
    return of_list([cell and str(uuid.UUID(bytes=cell)) for cell in column.to_pylist()])


def _of_intervals(column: Any, extension: bytes) -> Source:
    """pandas' intervals, such as `cut` makes, as categories in the order of their ends."""
    closed = re.search(rb'"closed": *"(left|right|both|neither)"', extension)
    if closed is None:
        return Unusable("a nested value", _first_filled(column))
    brackets = _BRACKETS[closed[1]]
    cells = [cell and (cell["left"], cell["right"]) for cell in column.to_pylist()]
    ends = sorted({cell for cell in cells if cell and None not in cell})
    shown = ([number_label(x) if type(x) is float else str(x) for x in pair] for pair in ends)
    labels = [f"{brackets[0]}{left}, {right}{brackets[1]}" for left, right in shown]
    index = {pair: code for code, pair in enumerate(ends)}
    return of_factor(np.array([index.get(cell, -1) for cell in cells]), labels, ordered=True)


def _first_filled(column: Any) -> int:
    return max(int(pc.index(column.is_valid(), True).as_py()), 0)


def _doubles(column: Any) -> Any:
    return np.ascontiguousarray(column.cast(pa.float64(), safe=False).to_numpy())


def _of_exact_numbers(column: Any) -> Source:
    # A decimal's text gives the nearest double; Arrow's own cast can be off in the last place.
    values = _doubles(column.cast(pa.string()) if pa.types.is_decimal(column.type) else column)
    if all_exact(values):
        return Numeric(values)
    text = of_strings(column.cast(pa.string()), "bare")
    return replace(text, native=len(text.cells))


def _of_dictionary(array: Any, extension: bytes) -> Source:
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    levels = _source(pa.chunked_array([array.dictionary]), extension)
    if isinstance(levels, Unusable):
        return levels
    if isinstance(levels, Numeric):
        labels = [None if value != value else value for value in levels.values.tolist()]
    else:
        names = levels.cells if isinstance(levels, Text) else levels.levels
        labels = [None if code < 0 else names[code] for code in levels.codes.tolist()]
    return of_factor(codes, labels, array.type.ordered) if labels else of_list([None] * len(codes))
