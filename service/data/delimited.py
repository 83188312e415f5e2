"""CSV and its relatives."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from service.data.cell_runs import HEAD, Cells, plain_numbers, without_blank_rows
from service.data.cells import (
    MARKERS,
    SAMPLE_COLUMNS,
    DecimalMark,
    Row,
    Spelling,
    shown_marks,
    spell_numbers,
    tidy,
)
from service.data.columns import Held, Text
from service.data.content import Content
from service.data.dataset import Dataset, require_size
from service.data.dialect import Sample, find_delimiter
from service.data.dressed import code_lists, undress
from service.data.grid import Grid, numbers_of
from service.data.json_body import count_bytes
from service.data.layout import Layout, assemble, column_names, find_layout
from service.data.many_words import ListedWords
from service.data.notes import notes_notice
from service.data.options import FileOptions
from service.data.spill import KeptColumn, Spill, size_check
from service.data.splitting import Splitter
from service.data.strings import kept_text, text_by_chunks
from service.data.summaries import rows_to_leave_out
from service.data.text_reader import spelling_notes
from service.engine.base.arrays import FloatArray
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.base.limits import Limits
from service.engine.frame.table import Numeric

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")


def read_delimited(
    text: Content,
    options: FileOptions,
    limits: Limits,
    verbatim: Collection[str] = (),
    spill: Spill | None = None,
) -> Dataset:
    """With a `spill`, the cells and then the columns are kept there."""
    stated = options.delimiter or ("\t" if options.format == "tsv" else None)
    _require_narrow(text.head, limits)
    text, delimiter = find_delimiter(text, stated)
    n_cells = count_bytes(text.head, delimiter.encode() + b"\r\n")
    limits.require_memory(2 * len(text.head) + 20 * n_cells, "Reading the file")
    sample = Sample.of(text, delimiter, (options.header_row or 0) + (options.skip_rows or 0))
    sample = _with_row_names(text.head, sample, options)
    layout = find_layout(sample.rows, options)
    columns, notices = _split(text, sample, layout, options, limits, spill)
    names = column_names(layout, len(columns))
    size_check(limits, spill)(len(columns[0]), len(columns))
    dataset = _typed(names, columns, delimiter, options, verbatim, spill)
    read_as: dict[str, str | int] = {
        "format": "tsv" if delimiter == "\t" else "csv",
        "delimiter": delimiter,
        "header_row": layout.header_row,
    }
    return replace(dataset, read_as=read_as, notices=layout.notices + notices + dataset.notices)


def _require_narrow(text: bytes, limits: Limits) -> None:
    """The first rows become Python objects, so a huge line is refused before it is split."""
    if all(b"\n" in text[at : at + 2**19] for at in range(0, min(len(text), 2**22), 2**19)):
        return
    at = 0
    for line_end in re.finditer(rb"[\r\n]+|\Z", text):
        if line_end.start() - at > 2**20:
            limits.require_memory(200 * (line_end.start() - at), "A line of the file")
        at = line_end.end()
        if at > 2**21:
            return


def _with_row_names(text: bytes, sample: Sample, options: FileOptions) -> Sample:
    """R's `write.table` writes no header cell at all above the row names; add an empty one."""
    header, *rows = sample.rows
    rows = [row for row in rows if any(row)]
    is_short = rows and all(len(row) == len(header) + 1 for row in rows)
    if options.header_row not in (None, 1) or not is_short or not all(header):
        return sample
    # Unquoted, one cell may be a title, and a comma too many may be a decimal mark.
    deliberate = text.startswith(b'"') or (len(header) > 1 and sample.delimiter in "\t ")
    named = len({row[0] for row in rows}) == len(rows) and any(row[-1] for row in rows)
    return (
        replace(sample, rows=[["", *header], *sample.rows[1:]]) if deliberate and named else sample
    )


def _split(
    text: Content,
    sample: Sample,
    layout: Layout,
    options: FileOptions,
    limits: Limits,
    spill: Spill | None,
) -> tuple[Sequence[Cells], tuple[Notice, ...]]:
    """The cells of the data's rows, as columns of strings."""
    header = layout.header or [""] * sample.usual_width
    start_line = sample.lines[min(layout.start, len(sample.lines)) - 1] if layout.start else 0
    # R quotes every word, so that there an NA without quotes is no category.
    quotes_words = text.head.startswith(b'"') and text.head.count(b'"', 0, 2**20) > 2 * len(header)
    named = max((at + 1 for at, name in enumerate(header) if name), default=len(header))
    width = min(len(header), max(named, sample.usual_width))
    require_size(0, width, limits)
    if not width:
        raise InputError("empty_data", "The file has no cells in its first rows.")
    splitter = Splitter(text, sample.delimiter, start_line, width, quotes_words, limits, spill)
    commas = any(map(_DECIMAL_COMMA.fullmatch, chain(*sample.rows[layout.start :])))
    likely = options.decimal_mark or ("," if commas and sample.delimiter != "," else ".")
    columns = None if options.skip_footer else splitter.quickly(likely)
    columns = without_blank_rows(columns or splitter.plainly(options.skip_footer))
    columns, notices = _without_summaries(columns, options, spill)
    if splitter.notes:
        notices += (notes_notice(splitter.notes[0], len(splitter.notes)),)
    return columns, notices


def _without_summaries(
    columns: Sequence[Cells], options: FileOptions, spill: Spill | None
) -> tuple[Sequence[Cells], tuple[Notice, ...]]:
    shown = columns[:SAMPLE_COLUMNS]

    def rows(start: int, stop: int) -> list[Row]:
        return list(zip(*(_cells(column[start:stop]) for column in shown), strict=True))

    def numbers(at: int, start: int, stop: int) -> FloatArray | KeptColumn:
        column = columns[at][start:stop]
        if plain := plain_numbers(column, options.decimal_mark or ".", spill):
            return plain.values if isinstance(plain, Numeric) else plain
        text = _text(column, spill)
        values: FloatArray = np.append(numbers_of(text.cells, options), np.nan)[text.codes]
        return values

    n_rows = len(columns[0])
    grid = Grid(n_rows, len(shown), rows, numbers, spill)
    left_out, notices = rows_to_leave_out(grid, options)
    if left_out and left_out[0] == n_rows - len(left_out):
        return [column[: left_out[0]] for column in columns], notices
    if left_out:
        kept = np.ones(n_rows, bool)
        kept[left_out] = False
        return [column.filter(kept) for column in columns], notices
    return columns, notices


def _text(column: Cells, spill: Spill | None) -> Text:
    return text_by_chunks(column.chunks(), len(column), "bare", spill)


def _held_text(column: Cells, spill: Spill | None) -> Held:
    if spill is None:
        return _text(column, None)
    return ListedWords.of(column, spill) or kept_text(column.chunks(), len(column), "bare", spill)


def _cells(column: Cells) -> list[str]:
    return [tidy(cell or "") for chunk in column.chunks() for cell in chunk.to_pylist()]


def _typed(
    names: Sequence[str],
    columns: Sequence[Cells],
    delimiter: str,
    options: FileOptions,
    verbatim: Collection[str],
    spill: Spill | None,
) -> Dataset:
    stated = options.decimal_mark
    tops = [_cells(column[:HEAD]) for column in columns]
    heads = [_head_spelling(cells, stated) for cells in tops]
    lists = [None if stated else code_lists(cells) for cells in tops]
    # What may be a list of codes shows no decimal mark, least of all where commas separate cells.
    silent = ("likely", "possible") if delimiter == "," else ("likely",)
    telling = (head for head, listed in zip(heads, lists, strict=True) if listed not in silent)
    marks = {stated} if stated else shown_marks(telling)
    if not marks and delimiter == ",":
        # Those who write decimal commas separate cells with something else.
        marks = {"."}
    mark = next(iter(marks)) if len(marks) == 1 else None
    sources: list[Held] = []
    notes, doubts = {}, []
    for name, column, head, listed in checked(zip(names, columns, heads, lists, strict=True)):
        own = stated or (head.decimal if head.proven else mark)
        in_doubt = own is None and delimiter == ";" and head.doubtful is not None
        as_text = in_doubt or listed == "likely" or options.types.get(name) == "category"
        as_written = as_text or name in verbatim
        numeric = None if as_written else plain_numbers(column, own or ".", spill)
        if in_doubt and name not in verbatim:
            _require_settled(name, _text(column, spill), options)
        sources.append(numeric or _held_text(column, spill))
        if numeric and own == ",":
            notes[name] = spelling_notes(replace(head, decimal=","))
        by_others = delimiter == "," and "," in (head.doubtful or "") and head.mostly_numbers
        if own == "," and not (stated or as_text) and ("." in marks or by_others):
            doubts.append(name)
    dataset = assemble(names, sources, len(columns[0]))
    warnings = tuple(_comma_doubt(name) for name in doubts if name in dataset.sources)
    return replace(dataset, decimal=mark, column_notes=notes, column_warnings=warnings)


def _comma_doubt(name: str) -> Notice:
    message = (
        f"The comma in column {quoted(name)} was read as a decimal mark, but may separate codes "
        "or thousands. The upload options 'decimal' and 'types' settle it."
    )
    return Notice("column_type", message, (name,))


def _head_spelling(cells: Sequence[str], decimal: DecimalMark | None) -> Spelling:
    cells = [cell for cell in cells if cell not in MARKERS]
    spelling = spell_numbers(cells, decimal)
    if np.isnan(spelling.values).any() and (found := undress(cells)):
        return spell_numbers(list(filter(None, found.cells)), decimal)
    return spelling


def _require_settled(name: str, text: Text, options: FileOptions) -> None:
    """Where semicolons separate cells, 1.234 is as likely a thousand as a little over one."""
    spelling = text.number_spelling
    if "." in (spelling.doubtful or "") and spelling.mostly_numbers:
        if options.types.get(name) == "category":
            return
        raise InputError(
            "ambiguous_number",
            f"Column {quoted(name)} holds {quoted(spelling.doubtful or '')}, where the point may "
            "mark decimals or thousands. Set 'decimal' to '.' or ','.",
            "decimal",
        )
