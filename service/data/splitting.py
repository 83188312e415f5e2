"""Splitting delimited text into cells.

pyarrow splits regular files. The standard library's reader takes the rest: it is slower, but allows
rows of unequal length and can say on which line a fault is.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.csv

from service.data import content
from service.data.cell_runs import Cells, Numbers, Run, run_numbers
from service.data.cells import DecimalMark, Row, is_number, tidy
from service.data.content import Content
from service.data.dialect import END, LONGEST_STREAMED_ROW, records
from service.data.json_body import count_bytes
from service.data.layout import SAMPLE_ROWS
from service.data.notes import is_note
from service.data.spill import Spill, size_check
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import Limits
from service.engine.base.threads import map_threads, thread_count

_BATCH_CELLS = 2**18
_CUTS_TRIED = 8
_MOST_THREADS = 8
"""Each holds a few blocks."""
_COLUMNS_A_STEP = 2000
"""A wider file is cut into longer blocks, since each run of each column has its cost."""


@dataclass(frozen=True)
class _Block:
    """Whole rows."""

    text: Content
    skipped: int
    """How many of its lines come before the data."""
    table: Any = None
    """Its cells, if it had to be split to find where it ends."""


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
        try:
            return self._gathered(self._converted(bool(quotes), decimal))
        except pa.ArrowInvalid:
            return None

    def _converted(self, quotes: bool, decimal: DecimalMark) -> Iterator[list[Run]]:
        """Each block's runs. Threads split the blocks and convert their numbers."""

        def split(block: _Block) -> list[Any]:
            table = block.table or self._table(block.text.read(), block.skipped, quotes)
            return [x.chunk(0) if x.num_chunks == 1 else x.combine_chunks() for x in table.columns]

        def convert(block: _Block) -> list[tuple[Any, Numbers | None]]:
            return [(cells, run_numbers(cells, decimal)) for cells in split(block)]

        blocks = self._blocks(quotes)
        while some := list(islice(blocks, min(thread_count(), _MOST_THREADS))):
            for block, columns in zip(some, map_threads(convert, some), strict=True):
                if len(columns[0][0]):
                    yield self._runs(columns, partial(split, replace(block, table=None)))

    def _runs(
        self, columns: Sequence[tuple[Any, Numbers | None]], split: Callable[[], list[Any]]
    ) -> list[Run]:
        """The text of numbers is not written to the disk, unless it is asked for after all."""
        spill = self.spill
        again = cache(lambda: [Run.of(cells, spill) for cells in split()])

        def load(at: int) -> Any:
            return again()[at].load()

        return [
            Run(partial(load, at), len(cells), numbers.kept(spill))
            if spill and numbers
            else replace(Run.of(cells, spill), numbers=numbers)
            for at, (cells, numbers) in enumerate(columns)
        ]

    def _table(self, text: bytes, skipped: int, quotes: bool) -> Any:
        names = list(map(str, range(self.width)))
        return pyarrow.csv.read_csv(
            pa.py_buffer(text),
            pyarrow.csv.ReadOptions(
                column_names=names,
                skip_rows=skipped,
                block_size=min(len(text) + 1, 2**30),
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=quotes),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["NA"],
                strings_can_be_null=self.bare_na_is_null,
                quoted_strings_can_be_null=False,
            ),
        )

    def _blocks(self, quotes: bool) -> Iterator[_Block]:
        """The text a step at a time. pyarrow's own streaming reads far ahead, on its threads."""
        rest, skipped = self.text, self.start_line
        size = step = content.STEP_BYTES * (1 + self.width // _COLUMNS_A_STEP)
        while size < len(rest):
            if quotes or skipped:
                table, end = self._whole_rows(rest.read(0, size), skipped, quotes) or (None, 0)
            else:
                table, end = None, _last_line_end(rest.cut(0, size))
            if end > 0:
                yield _Block(rest.cut(0, end), skipped, table)
                # The line end stays, so that the next block cannot begin with a byte-order mark.
                rest, skipped, size = rest.cut(end), 0, step
            elif size > LONGEST_STREAMED_ROW and rest.on_disk:
                raise pa.ArrowInvalid
            else:
                size *= 2
        yield _Block(rest, skipped)

    def _whole_rows(self, block: bytes, skipped: int, quotes: bool) -> tuple[Any, int] | None:
        """The rows up to some line end near the end of the block, and its place.

        A line end may be inside quotes. It is not if a row that is put after it is read as one.
        """
        probe = b"\n" + self.delimiter.join([END] * self.width).encode()
        end = len(block)
        for _ in range(_CUTS_TRIED):
            if (end := max(block.rfind(b"\n", 0, end), block.rfind(b"\r", 0, end))) <= 0:
                break
            with suppress(pa.ArrowInvalid):
                table = self._table(block[:end] + probe, skipped, quotes)
                if len(table) and all(column[-1].as_py() == END for column in table.columns):
                    return table[:-1], end
            end = max(block.rfind(b'"', 0, end), 0)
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


def _last_line_end(text: Content) -> int:
    for start in (max(len(text) - 2**12, 0), 0):
        tail = text.read(start)
        if (end := max(tail.rfind(b"\n"), tail.rfind(b"\r"))) >= 0:
            return start + end
    return 0
