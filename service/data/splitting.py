"""Splitting delimited text into cells.

`blocks.py` splits regular files. The standard library's reader takes the rest: it is slower, but
allows rows of unequal length and can say on which line a fault is.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import pyarrow as pa

from service.data.blocks import BlockSplitter
from service.data.cell_runs import Cells, Run
from service.data.cells import DecimalMark, Row, is_number, tidy
from service.data.content import Content
from service.data.dialect import records
from service.data.json_body import count_bytes
from service.data.layout import SAMPLE_ROWS
from service.data.notes import is_note
from service.data.spill import Spill, size_check
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import Limits

_BATCH_CELLS = 2**18


@dataclass(frozen=True)
class Splitter:
    text: Content
    delimiter: str
    start_line: int
    """How many lines come before the data."""
    width: int
    bare_na_is_null: bool
    limits: Limits
    spill: Spill | None
    """Where the cells go, if not into memory."""
    notes: list[Row] = field(default_factory=list)
    """The notes below the table that `plainly` has left out."""

    def quickly(self, decimal: DecimalMark) -> Sequence[Cells] | None:
        """The columns, unless the file is irregular. `decimal` is the mark that is likely."""
        text, delimiter = self.text, self.delimiter.encode()
        quotes = sum(count_bytes(step, b'"') for step in text.steps() if b'"' in step)
        if quotes % 2 or (quotes and text.has(delimiter + b' "')):
            return None
        if delimiter == b" " and any(map(text.has, (b"  ", b"\n "))):
            return None
        how = self.delimiter, self.width, self.bare_na_is_null, bool(quotes), decimal, self.spill
        try:
            return self._gathered(BlockSplitter(*how).runs(text, self.start_line))
        except pa.ArrowInvalid:
            return None

    def plainly(self, footer: int | None) -> Sequence[Cells]:
        """Columns of strings, without the last `footer` rows, which may be of any width.

        With no `footer`, notes that do not fit the table's width are left out.
        """
        rows, size = self._rows(footer), max(_BATCH_CELLS // self.width, 100)
        batches = (
            [Run.of(pa.array(cells, pa.string()), self.spill) for cells in zip(*batch, strict=True)]
            for batch in iter(lambda: list(islice(rows, size)), [])
        )
        return self._gathered(batches)

    def _gathered(self, batches: Iterable[Sequence[Run]]) -> Sequence[Cells]:
        n_rows, require, kept = 0, size_check(self.limits, self.spill), []
        for batch in batches:
            require(n_rows := n_rows + batch[0].length, self.width)
            kept.append(batch)
        return [Cells([batch[at] for batch in kept]) for at in range(self.width)]

    def _rows(self, footer: int | None) -> Iterator[list[str]]:
        held: list[tuple[list[str], int]] = []
        in_notes = after_blank = False
        for row, line in records(self.text, self.delimiter):
            if line <= self.start_line or not any(map(tidy, row)):
                after_blank = line > self.start_line + 1
                continue
            if len(row) != self.width and row[0].startswith("#"):
                continue
            if footer is None and not in_notes and len(row) != self.width:
                in_notes = self._opens_notes(list(map(tidy, row)), after_blank)
            elif in_notes and (len(held) > SAMPLE_ROWS or self._is_data(row)):
                in_notes = False
            after_blank = False
            held.append((row, line))
            while not in_notes and len(held) > (footer or 0):
                yield self._fitted(*held.pop(0))
        if in_notes:
            self.notes.extend(row for row, _ in held)

    def _is_data(self, row: Row) -> bool:
        return len(row) == self.width and any(is_number(tidy(cell)) for cell in row)

    def _opens_notes(self, row: Row, after_blank: bool) -> bool:
        """A row that was cut short is no note, and is refused."""
        if is_note(row):
            return True
        if len(row) > self.width and not any(row[self.width :]):
            return False
        prose = ": " in row[0] or len(row[0].split()) > 3
        return (after_blank or prose) and not any(map(is_number, row))

    def _fitted(self, row: list[str], line: int) -> list[str]:
        if len(row) >= self.width and not any(map(tidy, row[self.width :])):
            return row[: self.width]
        advice = (
            "Put quotes around a cell that holds the delimiter"
            if len(row) > self.width
            else "Add the missing cells, or leave out notes below the table with 'skip_footer'"
        )
        raise InputError(
            "unequal_lengths",
            f"Line {line} has {len(row)} cells where the header has {self.width}, when split at "
            f"{self.delimiter!r}: {quoted(self.delimiter.join(row), 60)}. {advice}; or set "
            "'delimiter' or 'header_row'.",
        )
