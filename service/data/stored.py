"""The stored form of a dataset: an Arrow IPC file, with what its types omit in the metadata."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from service.data.columns import Source, Text, Unusable
from service.data.dataset import Dataset
from service.data.packing import pack, unpack
from service.engine.base.arrays import CodeArray
from service.engine.base.errors import Notice
from service.engine.frame.table import Categorical, Numeric

FORMAT_VERSION = 1
_KEY = b"glm-service"


def about(dataset: Dataset) -> dict[str, Any]:
    """All but its columns, as JSON."""
    return {
        "version": FORMAT_VERSION,
        "n_rows": dataset.n_rows,
        "has_numbers": dataset.has_numbers,
        "decimal": dataset.decimal,
        "read_as": dict(dataset.read_as),
        "notices": [(notice.code, notice.message) for notice in dataset.notices],
        "column_notes": dict(dataset.column_notes),
        "column_warnings": [(x.code, x.message, *x.terms) for x in dataset.column_warnings],
    }


def fields_of(about: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the dataset again, but for `n_rows`."""
    if about["version"] > FORMAT_VERSION:
        raise ValueError(f"A later release stored this dataset, in format {about['version']}.")
    warnings = about.get("column_warnings", ())
    return {
        "has_numbers": about["has_numbers"],
        "decimal": about["decimal"],
        "read_as": about["read_as"],
        "notices": tuple(Notice(code, message) for code, message in about["notices"]),
        "column_notes": {name: tuple(notes) for name, notes in about["column_notes"].items()},
        "column_warnings": tuple(Notice(code, text, (name,)) for code, text, name in warnings),
    }


def write(dataset: Dataset) -> bytes:
    encoded = [_encode(source, dataset.n_rows) for source in dataset.sources.values()]
    return _written(dataset, encoded)


def _written(dataset: Dataset, encoded: Sequence[tuple[Any, dict[str, Any]]]) -> bytes:
    metadata = {**about(dataset), "columns": [details for _, details in encoded]}
    arrays = [array for array, _ in encoded]
    table = pa.Table.from_arrays(
        arrays, list(dataset.names), metadata={_KEY: orjson.dumps(metadata)}
    )
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def write_column(source: Source, n_rows: int) -> bytes:
    """Unlike `write`, it packs numbers of few digits."""
    alone = Dataset({"": source}, n_rows, False)
    if isinstance(source, Numeric) and (packed := pack(source.values)):
        return _written(alone, [(pa.array(packed[0]), {"kind": "packed", "places": packed[1]})])
    return write(alone)


def read_column(content: bytes) -> Source:
    return read(content).sources[""]


def write_text(codes: CodeArray, cells: Any, kind: Text) -> bytes:
    """`write_column` of a text like `kind`, whose cells are an Arrow array."""
    return _written(Dataset({"": kind}, len(codes), False), [_encode_text(codes, cells, kind)])


def read_text(content: bytes) -> tuple[CodeArray, Any, Text] | None:
    """The arguments of `write_text`, if the column is text."""
    table = pa.ipc.open_file(pa.py_buffer(content)).read_all()
    (details,) = orjson.loads(table.schema.metadata[_KEY])["columns"]
    return _decode_text(_whole(table.column(0)), details) if details["kind"] == "text" else None


def _encode(source: Source, n_rows: int) -> tuple[Any, dict[str, Any]]:
    if isinstance(source, Numeric):
        return pa.array(source.values), {"kind": "number"}
    if isinstance(source, Unusable):
        return pa.nulls(n_rows), {"kind": "unusable", "holds": source.holds, "row": source.row}
    if isinstance(source, Categorical):
        return pa.array(source.codes == 1, mask=source.codes < 0), {"kind": "boolean"}
    return _encode_text(source.codes, pa.array(source.cells, pa.large_string()), source)


def _encode_text(codes: CodeArray, cells: Any, kind: Text) -> tuple[Any, dict[str, Any]]:
    array = pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), cells)
    details = {"origin": kind.origin, "native": kind.native, "decimal": kind.decimal}
    return array, {"kind": "text", "lenient": kind.lenient, **details}


def read(content: bytes) -> Dataset:
    table = pa.ipc.open_file(pa.py_buffer(content)).read_all()
    metadata = orjson.loads(table.schema.metadata[_KEY])
    fields = fields_of(metadata)
    columns = zip(table.column_names, table.columns, metadata["columns"], strict=True)
    sources = {name: _decode(column, details) for name, column, details in columns}
    return Dataset(sources, metadata["n_rows"], **fields)


def _decode(column: Any, details: dict[str, Any]) -> Source:
    if details["kind"] == "unusable":
        return Unusable(details["holds"], details["row"])
    array = _whole(column)
    if details["kind"] == "number":
        return Numeric(np.require(array.to_numpy(), requirements="A"))
    if details["kind"] == "packed":
        return Numeric(unpack(array.to_numpy(), details["places"]))
    if details["kind"] == "boolean":
        return Categorical.of_booleans(array.cast(pa.int32()).fill_null(-1).to_numpy())
    codes, cells, kind = _decode_text(array, details)
    return replace(kind, codes=codes, cells=tuple(cells.to_pylist()))


def _whole(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _decode_text(array: Any, details: dict[str, Any]) -> tuple[CodeArray, Any, Text]:
    codes = array.indices.fill_null(-1).to_numpy()
    said = details["origin"], details["native"], details["decimal"], details.get("lenient", False)
    return codes, array.dictionary, Text(codes[:0], (), *said)
