"""A large Parquet or Arrow file, read a column at a time in a process of its own."""

import mmap
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from service.data.cells import tidy
from service.data.columnar import PANDAS_INDEX, named_sources, with_categories
from service.data.columns import Source
from service.data.content import Content
from service.data.dataset import Dataset
from service.data.isolation import isolated
from service.data.layout import assemble
from service.data.spill import KeptColumn, NoRoom, Spill
from service.data.strings import text_by_chunks
from service.engine.base.errors import Notice
from service.engine.base.limits import Limits

_USUAL_BYTES = 2**28
_MOST_PASSES = 32
"""A wide Arrow file is read some columns at a time, since each pass parses all their headers."""

_Named = Iterator[tuple[str, Source, int]]
"""Each column's name, cells and number of rows."""


def read_by_column(content: Content, kind: str, spill: Spill) -> Dataset:
    content = content if content.on_disk else spill.add(content.head)
    assert isinstance(content.held, int)
    files = [content.held, spill.descriptor]
    task: dict[str, Any] = {"files": files, "span": [content.start, content.stop], "form": kind}
    found = isolated(_spill_columns, b"", spill.limits, _USUAL_BYTES, kind, files, **task)
    if not found:
        raise NoRoom
    spill.require_size(found["n_rows"], len(found["names"]))
    columns = [KeptColumn([Content(spill.descriptor, *at)], own) for *at, own in found["columns"]]
    dataset = assemble(found["names"], columns, found["n_rows"])
    warnings = tuple(Notice(code, message, (name,)) for code, message, name in found["warnings"])
    return replace(dataset, read_as={"format": kind}, column_warnings=warnings)


def _spill_columns(
    _: bytes, limits: Limits, files: list[int], span: list[int], form: str
) -> dict[str, Any]:
    """The child. It gives nothing if the disk is full."""
    mapped, spill = mmap.mmap(files[0], span[1], access=mmap.ACCESS_READ), Spill(files[1], limits)
    file, warnings = pa.py_buffer(mapped)[span[0] :], list[Notice]()
    names, columns, n_rows = [], [], 0
    try:
        read = _of_parquet(file, spill, warnings) if form == "parquet" else _of_arrow(file, spill)
        for name, source, n_rows in read:
            kept = spill.keep(source, n_rows)
            del source
            names.append(name)
            columns.append((kept.pieces[0].start, kept.pieces[0].stop, kept.numbers))
            mapped.madvise(mmap.MADV_DONTNEED)  # or the pages that were read would add up
    except NoRoom:
        return {}
    said = [(one.code, one.message, *one.terms) for one in warnings]
    return {"names": names, "columns": columns, "n_rows": n_rows, "warnings": said}


def _of_parquet(content: Any, spill: Spill, warnings: list[Notice]) -> _Named:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    groups = range(file.num_row_groups)
    n_rows = sum(file.metadata.row_group(index).num_rows for index in groups)
    spill.require_size(n_rows, file.metadata.num_columns)
    schema = file.schema_arrow
    flat = len(schema) == file.metadata.num_columns
    for at, field in enumerate(schema):
        if flat and _is_text(field):
            batches = file.reader.iter_batches(2**16, groups, [at], use_threads=False)
            yield _text(field, (batch.column(0) for batch in batches), n_rows, spill)
            continue
        table = pa.table([file.reader.read_column(at)], schema=pa.schema([field]))
        if pa.types.is_primitive(field.type):
            table, unordered = with_categories(table, file.metadata.metadata)
            warnings += unordered
        yield from _of_table(table, n_rows)


def _of_arrow(content: Any, spill: Spill) -> _Named:
    is_file = content[:6].to_pybytes() == b"ARROW1"
    open_format = pa.ipc.open_file if is_file else pa.ipc.open_stream
    width, n_rows = len(open_format(content).schema), None
    step = max(width // _MOST_PASSES, 1)
    for start in range(0, width, step):
        fields = list(range(start, min(start + step, width)))
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        table = open_format(content, options=options).read_all()
        n_rows = table.num_rows if n_rows is None else n_rows
        spill.require_size(n_rows, width)
        yield from _of_table(table, n_rows)
        del table


def _is_text(field: Any) -> bool:
    text = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
    return text and not PANDAS_INDEX.fullmatch(field.name)


def _text(field: Any, chunks: Iterator[Any], n_rows: int, spill: Spill) -> tuple[str, Source, int]:
    """Text takes far more room than its codes, so it is never held whole."""

    def valid() -> Iterator[Any]:
        count = 0
        for chunk in chunks:
            chunk.validate(full=True)
            count += len(chunk)
            yield chunk
        _require_rows(count, n_rows)

    return tidy(field.name), text_by_chunks(valid(), n_rows, "string", spill), n_rows


def _of_table(table: Any, n_rows: int) -> _Named:
    _require_rows(table.num_rows, n_rows)
    return ((name, source, n_rows) for name, source in named_sources(table))


def _require_rows(count: int, n_rows: int) -> None:
    if count != n_rows:
        raise ValueError("The file is damaged.")
