"""Finding the table in a grid of cells, as people lay one out in CSV files and spreadsheets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from service.data.cells import MARKERS, Row, is_number, tidy
from service.data.columns import Held, Source, Text, loaded, sources_of
from service.data.dataset import Dataset
from service.data.headers import check_names, count_extra_rows, is_answer_row
from service.data.options import FileOptions
from service.data.spill import KeptColumn
from service.engine.base.errors import InputError, Notice, listing, quoted
from service.engine.frame.table import Numeric

SAMPLE_ROWS = 100
"""How many rows are looked at to find the header."""

_ROW_NAMES = ("", "Unnamed: 0")


@dataclass(frozen=True)
class Layout:
    header: Row | None
    header_row: int
    """Counted from 1; 0 when there is none."""
    start: int
    """How many rows come before the data."""
    notices: tuple[Notice, ...] = ()


def find_layout(sample: Sequence[Row], options: FileOptions) -> Layout:
    """`sample` holds the first rows, blank ones included, with their cells trimmed."""
    number = options.header_row
    notices = []
    if number is None:
        number = _header_index(sample) + 1
        if doubt := check_names(sample[number - 1], sample[number:], number):
            notices.append(doubt)
        if any(map(any, sample[: number - 1])):
            message = f"Row {number} was taken as the header, and what is above it left out."
            notices.append(Notice("skipped_rows", f"{message} 'header_row' sets another."))
    elif number > len(sample) or (number and not any(sample[number - 1])):
        detail = f"'header_row' is {number}, but that row is empty. Rows count from 1."
        raise InputError("invalid_field", detail, "header_row")
    header = sample[number - 1] if number else None
    skipped = options.skip_rows or 0
    if options.skip_rows is None and header:
        skipped = count_extra_rows(header, sample[number:])
        if skipped and is_answer_row(header, sample[number]):
            header = [
                name or answer for name, answer in zip_longest(header, sample[number], fillvalue="")
            ]
        if skipped:
            message = (
                f"Below the header, {skipped} row(s) seemed to hold units or questions, and were "
                "left out. 'skip_rows' 0 keeps them."
            )
            notices.append(Notice("skipped_rows", message))
    return Layout(header, number, number + skipped, tuple(notices))


def _header_index(sample: Sequence[Row]) -> int:
    """The first row that spans the table; or a fuller one of words only, above the numbers."""
    rows = {index: row for index, row in enumerate(sample) if any(row)}
    if not rows:
        raise InputError("empty_data", "The file has no cells in its first rows.")
    if len(sample) > 1 and is_answer_row(sample[0], sample[1]):
        return 0
    later = list(rows.values())[len(rows) // 2 :]
    used = {column for row in later for column, cell in enumerate(row) if cell}
    first = min(used)

    def span(row: Row) -> int:
        named = {column for column, cell in enumerate(row) if cell}
        # R and pandas leave the column of row names without a name.
        return len((named | {first} if first + 1 in named else named) & used)

    spans = {index: span(row) for index, row in rows.items()}
    plain = [index for index, row in rows.items() if not is_comment(row, len(used))]
    wide = [index for index in plain if 2 * spans[index] > len(used)] or list(rows)
    if not any(any(map(is_number, row)) for row in later):
        return wide[0]
    wordy = [
        index
        for index in wide[:10]
        if not any(is_number(cell) or (cell and cell in MARKERS) for cell in rows[index])
    ]
    best = max(wordy, key=spans.__getitem__, default=wide[0])
    if spans[best] > spans[wide[0]] and best <= _first_full(wide, spans, len(used)):
        return best
    return wide[0]


def _first_full(wide: Sequence[int], spans: dict[int, int], width: int) -> int:
    return next((index for index in wide if spans[index] == width), wide[-1])


def is_comment(row: Row, width: int) -> bool:
    """`#` also starts the names of columns, so a row that fills the table is no comment."""
    return bool(row) and row[0].startswith("#") and (width == 1 or sum(map(bool, row)) != width)


def column_names(layout: Layout, width: int) -> list[str]:
    header = [" ".join(tidy(cell).splitlines()) for cell in layout.header or ()]
    return (header + [""] * width)[:width]


def assemble(names: Sequence[str], sources: Sequence[Held], n_rows: int) -> Dataset:
    """The columns under their names, without empty margins. Nameless ones get their position."""
    columns = [
        (name or f"column_{position}", source, name)
        for position, (name, source) in enumerate(zip(names, sources, strict=True), 1)
        if name or not _is_empty(loaded(source))
    ]
    if not columns:
        raise InputError("empty_data", "The file has no columns.")
    notices: tuple[Notice, ...] = ()
    nameless = any(names) and len(columns) > 1 and columns[0][2] in _ROW_NAMES
    if nameless and _unique(loaded(columns[0][1])):
        del columns[0]
        message = "The first column has no name and no repeats, so it was left out as row names."
        notices = (Notice("row_names", message),)
    given = [name for name, _, _ in columns]
    distinct = _numbered(given)
    if renamed := [quoted(new) for new, old in zip(distinct, given, strict=True) if new != old]:
        message = f"Columns that share a name were numbered from the left: {listing(renamed)}."
        notices += (Notice("duplicate_column", message),)
    named = {name: source for name, (_, source, _) in zip(distinct, columns, strict=True)}
    kept = (x for x in named.values() if isinstance(x, KeptColumn) and x.numbers)
    if any(not np.isnan(x[:1]).all() for x in kept):  # which saves loading a column to find out
        return Dataset(sources_of(named), n_rows, has_numbers=True, notices=notices)
    return replace(Dataset.of(sources_of(named), n_rows), notices=notices)


def _numbered(names: Sequence[str]) -> list[str]:
    """No column keeps a shared name, so that a model cannot use the wrong one unawares."""
    counts, last = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        new = name
        while counts[name] > 1 and new in counts:
            last[name] += 1
            new = f"{name}_{last[name]}"
        distinct.append(new)
    return distinct


def _is_empty(source: Source) -> bool:
    if isinstance(source, Text):
        return not any(source.cells)
    return isinstance(source, Numeric) and bool(np.isnan(source.values).all())


def _unique(source: Source) -> bool:
    if isinstance(source, Numeric):
        return len(np.unique(source.values)) == len(source.values)
    return isinstance(source, Text) and source.counts.max(initial=0) <= 1
