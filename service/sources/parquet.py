"""A linked Parquet file, and its rows as parts."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from service.data.columnar import named_sources, with_categories
from service.data.columns import Source, Text, Unusable
from service.data.dataset import Dataset
from service.data.strings import of_strings
from service.engine.base.caching import cached_property
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.frame.table import Numeric
from service.memory import claims
from service.sources import thrift
from service.sources.pages import Pages, View
from service.sources.place import OpenFile, Place, shown

MAGIC = b"PAR1"
_TAIL_BYTES = 2**16
"""Holds most footers, so that one read is enough."""
_MAX_FOOTER_BYTES = 2**26
_BUFFER_BYTES = 2**22
_LOCAL_BYTES = 2**20
"""Small reads reuse their memory. A whole column's would be new pages, which doubles the time."""
_BATCH_ROWS = 2**20
_STUMBLES = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    RecursionError,
    pa.ArrowException,
)


@dataclass(frozen=True)
class LinkedFile:
    target: str
    size: int
    stamp: str
    footer: str
    """Its digest."""


@dataclass(frozen=True)
class Footer:
    content: bytes
    metadata: Any
    schema: Any
    """Arrow's, as the file would be read whole."""
    leaves: dict[str, list[int]]
    """Where each of Arrow's columns is among Parquet's."""
    declared: frozenset[str]
    """Columns of numbers that were categories when they were written."""
    warnings: tuple[Notice, ...]

    @cached_property
    def groups(self) -> list[thrift.RowGroup]:
        return thrift.row_groups(self.content)

    def is_flat(self, name: str) -> bool:
        first, *others = self.leaves[name]
        return not others and not self.metadata.schema.column(first).max_repetition_level


@contextmanager
def opened(place: Place, target: str) -> Iterator[OpenFile]:
    """`place.open`, where whatever the reader stumbles on is the file's fault."""
    try:
        with place.open(target) as file:
            yield file
    except (InputError, MemoryError):
        raise
    except _STUMBLES as error:
        detail = (
            f"The file {shown(target)} of source {quoted(place.name)} cannot be read as Parquet: "
            "it is damaged, cut short, encrypted or in another format."
        )
        raise InputError("invalid_file", detail) from error


def identify(file: OpenFile, target: str) -> tuple[LinkedFile, bytes]:
    """With its footer, which is empty if it has none."""
    tail = file.read(max(file.size - _TAIL_BYTES, 0), min(file.size, _TAIL_BYTES))
    length = int.from_bytes(tail[-8:-4], "little") + 8
    footer = b""
    if tail.endswith(MAGIC) and length <= min(file.size, _MAX_FOOTER_BYTES):
        footer = tail[-length:] if length <= len(tail) else file.read(file.size - length, length)
    return LinkedFile(target, file.size, file.stamp, hashlib.sha256(footer).hexdigest()), footer


@lru_cache(maxsize=4)
def parsed(footer: bytes) -> Footer:
    file = pq.ParquetFile(pa.BufferReader(MAGIC + footer))
    leaves: dict[str, list[int]] = {}
    for at, path in enumerate(file.reader.column_paths):
        leaves.setdefault(path[0], []).append(at)
    schema, types = file.schema_arrow, pa.types
    numbers = pa.schema(
        [x for x in schema if types.is_integer(x.type) or types.is_floating(x.type)]
    )
    restored, warnings = with_categories(numbers.empty_table(), file.metadata.metadata)
    declared = frozenset(x.name for x in restored.schema if types.is_dictionary(x.type))
    return Footer(footer, file.metadata, schema, leaves, declared, warnings)


@contextmanager
def _unchanged(place: Place, linked: LinkedFile) -> Iterator[tuple[OpenFile, Footer]]:
    with opened(place, linked.target) as file:
        now, footer = identify(file, linked.target)
        if now != linked:
            raise place.changed(linked.target)
        yield file, parsed(footer)


@lru_cache(maxsize=256)
def _pages(place: Place, linked: LinkedFile, group: int, leaf: int) -> Pages:
    """It opens the file itself, so that nothing is remembered of one that changed meanwhile."""
    with _unchanged(place, linked) as (file, footer):
        return Pages.of(file, footer.groups[group].chunks[leaf])


@dataclass(frozen=True, eq=False)
class ParquetPart:
    """Whole row groups of one file, or some rows of a large one."""

    place: Place
    file: LinkedFile
    groups: range
    start: int | None
    """The first row within the one group, if the part is not all of it."""
    n_rows: int
    columns: Mapping[str, str]
    """The file's own name of each."""
    numbers: frozenset[str]
    partition: Mapping[str, str | None]

    def load(self, columns: Sequence[str]) -> Dataset:
        return self.load_rows(columns, slice(None))

    def load_rows(self, columns: Sequence[str], rows: slice) -> Dataset:
        n_rows = len(range(self.n_rows)[rows])
        folders = {x: constant(self.partition[x], n_rows) for x in columns if x in self.partition}
        names = [name for name in columns if name not in folders]
        return Dataset({**(self._read(names, rows) if names else {}), **folders}, n_rows, False)

    def _read(self, names: list[str], rows: slice) -> dict[str, Source]:
        claims.expect(8 * self.n_rows * len(names))
        sources: dict[str, Source] = {}
        with _unchanged(self.place, self.file) as (file, footer):
            fields = {x: footer.schema.field(self.columns[x]) for x in names}
            arrays = self._arrays(file, footer, [x for x in fields.values() if _is_read(x.type)])
            for name in checked(names):
                if (array := arrays.pop(fields[name].name, None)) is None:
                    sources[name] = Unusable("a nested value", 0)
                elif len(array) != self.n_rows:
                    raise ValueError("a column has other rows than the footer says")
                else:
                    sources[name] = _source(fields[name], array[rows], footer, name in self.numbers)
        return sources

    def _arrays(self, file: OpenFile, footer: Footer, fields: list[Any]) -> dict[str, Any]:
        if self.start is not None:
            return {x.name: self._stretch(file, footer, x, self.start) for x in checked(fields)}
        if not fields:
            return {}
        if file.remote:
            reader = _reader(file.remote, footer, fields, pre_buffer=True)
        else:
            reader = _reader(View(file), footer, fields, pre_buffer=False, buffer_size=_LOCAL_BYTES)
        leaves = [leaf for field in fields for leaf in footer.leaves[field.name]]
        table = reader.read_row_groups(list(self.groups), leaves, use_threads=False)
        return dict(zip(table.column_names, table.columns, strict=True))

    def _stretch(self, file: OpenFile, footer: Footer, field: Any, start: int) -> Any:
        view, skip, leaves = View(file), start, footer.leaves[field.name]
        if footer.is_flat(field.name):
            pages = _pages(self.place, self.file, self.groups[0], leaves[0])
            view, skip = pages.view(file, start, start + self.n_rows)
        reader = _reader(view, footer, [field], pre_buffer=False, buffer_size=_BUFFER_BYTES)
        stop, seen, chunks = skip + self.n_rows, 0, []
        batches = reader.iter_batches(min(stop, _BATCH_ROWS), self.groups, leaves, False)
        for batch in checked(batches):
            if seen + len(batch) > skip:
                chunks.append(batch.column(0)[max(skip - seen, 0) : stop - seen])
            if (seen := seen + len(batch)) >= stop:
                break
        return pa.chunked_array(chunks)


def _reader(file: Any, footer: Footer, fields: list[Any], **options: Any) -> Any:
    """Strings stay the codes that Parquet has them as."""
    strings = [footer.leaves[field.name][0] for field in fields if _is_string(field.type)]
    reader = pq.ParquetReader()
    reader.open(
        file,
        metadata=footer.metadata,
        read_dictionary=strings,
        page_checksum_verification=True,
        **options,
    )
    return reader


def _is_string(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string())


def _is_read(kind: Any) -> bool:
    """Of nested values, only pandas' intervals are of use."""
    if pa.types.is_struct(kind):
        return [field.name for field in kind] == ["left", "right"]
    return not pa.types.is_nested(kind)


def constant(value: str | None, n_rows: int) -> Text:
    """A folder's name does not tell its type, so it is read as a cell of a CSV file is."""
    cells = () if value is None else (value,)
    return Text(np.full(n_rows, len(cells) - 1, np.int32), cells, "bare")


def _source(field: Any, array: Any, footer: Footer, is_number: bool) -> Source:
    if field.name in footer.declared:
        table, _ = with_categories(pa.table({field.name: array}), footer.metadata.metadata)
        return _of_field(field, table.column(0))
    if pa.types.is_integer(field.type) or pa.types.is_decimal(field.type):
        return _of_exact_numbers(array, is_number)
    if pa.types.is_date(field.type) or pa.types.is_timestamp(field.type):
        return _of_codes(field, _in_one(array).dictionary_encode())
    if _is_string(field.type) and pa.types.is_dictionary(array.type):
        return _of_codes(field, _in_one(array))
    return _of_field(field, array)


def _of_field(field: Any, array: Any) -> Source:
    """As an upload's column is read."""
    schema = pa.schema([field.with_type(array.type).with_nullable(True)])
    return next(named_sources(pa.Table.from_arrays([array], schema=schema)))[1]


def _of_exact_numbers(array: Any, is_number: bool) -> Source:
    """If any part has one that a double would round, all keep their digits, and so agree."""
    if not is_number:
        text = of_strings(array.cast(pa.string()), "bare")
        return replace(text, native=len(text.cells))
    exact = array.cast(pa.string()) if pa.types.is_decimal(array.type) else array
    return Numeric(exact.cast(pa.float64(), safe=False).to_numpy())


def _in_one(array: Any) -> Any:
    """`combine_chunks` copies even a single one."""
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def _of_codes(field: Any, array: Any) -> Source:
    """What `_of_field` makes of the plain column, with each distinct value converted once."""
    if len(array.dictionary) > len(array):
        array = array.dictionary_decode().dictionary_encode()
    text = _of_field(field, pa.chunked_array([array.dictionary]))
    if not isinstance(text, Text):
        return text
    codes = (array.indices.fill_null(-1) if array.null_count else array.indices).to_numpy()
    if len(codes) and not -1 <= codes.min() <= codes.max() < len(text.codes):
        raise ValueError("a code lies outside the dictionary")
    if len(text.cells) < len(text.codes):
        codes = np.append(text.codes, np.int32(-1))[codes]
    return replace(text, codes=codes)
