"""Reading a file of any format, which is recognised by its content."""

import json
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from service.data.archives import unpacked
from service.data.cells import spell_numbers, tidy
from service.data.columns import Held, LazySources, Source, Text, sources_of
from service.data.content import STEP_BYTES, Content
from service.data.dataset import Dataset
from service.data.encodings import as_utf8
from service.data.json_body import parse_table
from service.data.json_lines import read_lines
from service.data.options import LABELLED_FORMATS, FileOptions, Format
from service.data.signatures import FORMATS, binary_format, not_read
from service.data.spill import Spill, held
from service.engine.base.errors import InputError, Notice
from service.engine.base.limits import DEFAULT_LIMITS, Limits
from service.engine.frame.dates import iso_dates
from service.engine.frame.table import Categorical, Numeric

# JSON under a line of comment is still JSON, and is refused as such.
_JSON = re.compile(rb'\s*(//[^\r\n]*+\s*+)*+(\{|\[\s*[\[\]{"\d])')
_JSON_LINES = re.compile(rb"\s*(\{[^\r\n]*\}[ \t]*[\r\n]\s*\{|\[[^\r\n]*\][ \t]*[\r\n]\s*\[)")
# One string that has line ends or a JSON table in it, alone or under one key.
_JSON_STRING = re.compile(
    rb'\s*+(\{\s*+"\w++"\s*+:\s*+)?"(?>[\[{]|[^\r\n]*?\\[rn])[^\r\n]*+\s*+\}?\s*+\Z'
)
_MARKUP = re.compile(rb"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_FENCE = re.compile(rb"\s*```\w*[ \t]*(?=[\r\n])")
_USUAL_EXPANSION = 40
_WHOLE_COLUMNAR_BYTES = 2**20
"""Less than for text, since these files are compressed."""
_LONGEST_LINE = 2**21


def read_file(
    content: bytes,
    options: FileOptions | None = None,
    limits: Limits = DEFAULT_LIMITS,
    verbatim: Collection[str] = (),
) -> Dataset:
    """The `verbatim` columns of a CSV keep their spelling, even if they hold numbers."""
    return read_content(Content.of(content), options or FileOptions(), limits, verbatim)


def read_content(
    content: Content,
    options: FileOptions,
    limits: Limits,
    verbatim: Collection[str] = (),
    spill: Spill | None = None,
) -> Dataset:
    """The same dataset with a `spill` as without. If it is large, its columns then lie there."""
    content, member, notices = unpacked(content, options.member, limits, spill)
    ends = content.head + content.read(max(len(content) - 4, len(content.head)))
    found = options.format or binary_format(ends)
    if found in ("parquet", "arrow") and spill and len(content) > _WHOLE_COLUMNAR_BYTES:
        from service.data.by_column import read_by_column

        options.require_applicable(found)
        dataset = read_by_column(content, found, spill)
    elif found in ("parquet", "arrow", "excel", *LABELLED_FORMATS):
        from service.data.isolation import isolated

        options.require_applicable(found)
        whole, usual = content.whole(limits), 2**26 + _USUAL_EXPANSION * len(content)
        stated = options.model_dump() | {"format": found}
        dataset = isolated(_read_binary, whole, limits, usual, found, (), **stated)["data"]
    else:
        dataset = _read_text(content, options, limits, verbatim, spill)
    if not dataset.n_rows:
        notices += (Notice("no_rows", "The file has names of columns, but no rows."),)
    read_as = {**dataset.read_as, **({"member": member} if member else {})}
    dataset = replace(dataset, read_as=read_as, notices=notices + dataset.notices)
    return _with_options(
        dataset, options, spill if isinstance(dataset.sources, LazySources) else None
    )


def _read_binary(content: bytes, limits: Limits, **stated: Any) -> dict[str, Dataset]:
    from service.data.columnar import read_arrow, read_parquet
    from service.data.workbook import read_workbook

    kind = stated["format"]
    if kind == "excel":
        dataset = read_workbook(content, FileOptions(**stated), limits)
    elif kind in LABELLED_FORMATS:
        from service.data.labelled import read_labelled

        dataset = read_labelled(content, FileOptions(**stated), limits)
    else:
        dataset = (read_parquet if kind == "parquet" else read_arrow)(content, limits)
    return {"data": replace(dataset, read_as={"format": kind, **dataset.read_as})}


def _read_text(
    content: Content,
    options: FileOptions,
    limits: Limits,
    verbatim: Collection[str],
    spill: Spill | None,
) -> Dataset:
    text, encoding, notices = as_utf8(content, options.encoding, limits, spill)
    dataset = _streamed(text, options, limits, spill) if spill and text.on_disk else None
    dataset = dataset or _read_whole(text.whole(limits), options, limits, verbatim)
    read_as = {"format": dataset.read_as["format"], "encoding": encoding, **dataset.read_as}
    return replace(dataset, read_as=read_as, notices=notices + dataset.notices)


def _streamed(text: Content, options: FileOptions, limits: Limits, spill: Spill) -> Dataset | None:
    """None unless the text is a plain table in lines."""
    head = text.head
    if _FENCE.match(head) or _JSON_STRING.match(head) or not head.strip():
        return None
    steps = (text.cut(at, at + STEP_BYTES) for at in range(0, len(text), STEP_BYTES))
    if any(len(step) > _LONGEST_LINE and step.last_line_end() < 0 for step in steps):
        return None
    found = options.format or _text_format(head)
    options.require_applicable(found)
    if found in ("csv", "tsv"):
        from service.data.delimited import read_delimited

        return read_delimited(text, options, limits, spill=spill)
    if found == "jsonl" and options.header_row is None and head.lstrip().startswith(b"{"):
        dataset = read_lines(text, spill)
        return dataset and replace(dataset, read_as={"format": found})
    return None


def _read_whole(
    text: bytes, options: FileOptions, limits: Limits, verbatim: Collection[str]
) -> Dataset:
    notices: tuple[Notice, ...] = ()
    if fence := _FENCE.match(text):
        text = text[fence.end() :].rstrip().removesuffix(b"```")
    if (inner := _in_json_string(text, limits)) is not None:
        message = "The file is one JSON string, and the text in it was read as the file."
        text, notices = inner, (Notice("json_shape", message),)
    if not text or text.isspace():
        raise InputError("empty_data", f"The file is empty. {FORMATS}")
    found = options.format or _text_format(text)
    options.require_applicable(found)
    if found in ("json", "jsonl"):
        dataset = parse_table(text, limits, options, lines=found == "jsonl")
    else:
        from service.data.delimited import read_delimited

        dataset = read_delimited(Content.of(text), options, limits, verbatim)
    read_as = {"format": found, **dataset.read_as}
    return replace(dataset, read_as=read_as, notices=notices + dataset.notices)


def _in_json_string(text: bytes, limits: Limits) -> bytes | None:
    """The file that a client has encoded as JSON once too often."""
    if not _JSON_STRING.match(text):
        return None
    limits.require_memory(10 * len(text), "Decoding the file")
    decoder = json.JSONDecoder()
    document = text.decode().strip()
    keyed = document.startswith("{")
    try:
        start = document.index('"', document.index(":") if keyed else 0)
        inner, end = decoder.raw_decode(document, start)
        whole = document[end:].strip() == "}" * keyed
        return str(inner).removeprefix("\ufeff").encode() if whole else None
    except ValueError:
        return None


def _text_format(text: bytes) -> Format:
    head = text[:2000]
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head))
    if _MARKUP.match(head):
        raise not_read("HTML or XML")
    if controls > len(head) / 25:
        raise InputError("unknown_format", f"The file is in no format that is read. {FORMATS}")
    if _JSON.match(text):
        return "jsonl" if _JSON_LINES.match(text) else "json"
    return "csv"


def _with_options(dataset: Dataset, options: FileOptions, spill: Spill | None) -> Dataset:
    """Apply what holds for every format: the decimal mark, missing values and types."""
    decimal, missing = options.decimal_mark, frozenset(map(tidy, options.missing))
    lazy = dataset.sources
    sources = dict[str, Held](lazy.loaders if isinstance(lazy, LazySources) else lazy)
    for name in sources if decimal or missing else ():
        source = dataset.sources[name]
        if decimal and isinstance(source, Text):
            source = replace(source, decimal=decimal)
        source = _without(source, missing, options) if missing else source
        sources[name] = held(source, dataset.n_rows, spill)
    dataset = replace(dataset, sources=sources_of(sources))
    settled, notes = dict(sources), dict(dataset.column_notes)
    for name, kind in options.types.items():
        dataset.require(name, "types")
        reading = dataset.read(name, kind)
        source = column = reading.column
        if kind.startswith("date_") and isinstance(column, Categorical):
            # Stored text has no order of day and month, so it is spelt to need none.
            source = Text(column.codes, iso_dates(column.levels, column.date_order), "bare")
        else:
            if kind == "category" and dataset.level_orders([name]):
                source = dataset.sources[name]
            elif isinstance(column, Categorical) and not column.boolean:
                source = Text(column.codes, column.levels, "ordered")
            notes[name] = (*notes.get(name, ()), *reading.notes)
        settled[name] = held(source, dataset.n_rows, spill)
    return replace(dataset, sources=sources_of(settled), column_notes=notes)


def _without(source: Source, missing: frozenset[str], options: FileOptions) -> Source:
    """The column with these cells, and the numbers that they spell, made null."""
    numbers = spell_numbers(sorted(missing), options.decimal_mark).values
    if isinstance(source, Numeric):
        return Numeric(np.where(np.isin(source.values, numbers), np.nan, source.values))
    if not isinstance(source, Text):
        return source
    values = source.values(source.spelling)
    kept = np.array([cell not in missing for cell in source.cells], dtype=bool)
    return source.keeping(kept & ~np.isin(values, numbers))
