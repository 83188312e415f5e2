"""Splitting delimited text into cells.

pyarrow splits regular files. The standard library's reader takes the rest: it is slower, but allows
rows of unequal length and can say on which line a fault is.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.csv

from service.data.cells import Row, is_number, tidy
from service.data.content import Content
from service.data.json_body import count_bytes
from service.data.layout import SAMPLE_ROWS
from service.data.notes import is_note
from service.data.spill import Spill, size_check
from service.data.spilled_cells import gathered
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import Limits

_DELIMITERS = "\t;|, "
"""In order of preference: a comma is often just a decimal mark, and a space just a space."""

_HINT = re.compile(rb'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_SAMPLE_CHARACTERS = 2**20
_BATCH_CELLS = 2**18
_LONGEST_STREAMED_ROW = 2**24
_CUTS_TRIED = 8
_END = "\0\uffff\0"


def _records(text: Content, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each row, with the number of the line that it ends on."""
    lines: Iterator[str] = io.TextIOWrapper(text.open(), "utf-8", newline="")
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    size = 0

    def measured(lines: Iterator[str]) -> Iterator[str]:
        nonlocal size
        for one in lines:
            if (size := size + len(one)) > _LONGEST_STREAMED_ROW:
                raise csv.Error
            yield one

    lines = measured(lines) if text.on_disk else lines
    # The reader takes an open quote to run to the end, which shows when it swallows this line.
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    return
                break
            line, size = reader.line_num, 0
            yield row, line
        else:
            return
    except csv.Error:
        pass
    raise InputError(
        "invalid_file",
        f"Line {line + 1} opens a quote that is not closed, or holds a cell of over "
        f"{csv.field_size_limit():,} characters. Close the quote, or double it inside quotes.",
    )


@dataclass(frozen=True)
class Sample:
    """The first rows under one delimiter."""

    delimiter: str
    rows: list[Row]
    lines: list[int]

    @classmethod
    def of(cls, text: Content, delimiter: str, extra_rows: int = 0) -> "Sample":
        rows: list[Row] = []
        lines, size = [], 0
        for row, line in islice(_records(text, delimiter), SAMPLE_ROWS + extra_rows):
            rows.append(list(map(tidy, row)))
            lines.append(line)
            size += len(row) + sum(map(len, row))
            if size > _SAMPLE_CHARACTERS and len(rows) > extra_rows + 5:
                break
        return cls(delimiter, rows, lines)

    @property
    def usual_width(self) -> int:
        widths = Counter(len(row) for row in self.rows if any(row))
        return max(widths, key=lambda width: (widths[width], width), default=0)

    def regular_rows(self) -> int:
        """How well the delimiter fits: the number of rows that it cuts into the usual width."""
        width = self.usual_width
        regular = [row for row in self.rows if len(row) == width and any(row)]
        if width < 2 or (self.delimiter == " " and not any(map(is_number, chain(*regular)))):
            return 0
        # One column of decimal commas has two cells in every row but its header.
        only_numbers = all(map(is_number, regular[0])) and len(self.rows[0]) == 1
        return 0 if self.delimiter == "," and width == 2 and only_numbers else len(regular)


def find_delimiter(text: Content, stated: str | None) -> tuple[Content, str]:
    """The delimiter, and the text with Excel's `sep=;` line made blank."""
    if hint := _HINT.match(text.head):
        return text.cut(hint.end()), stated or hint[1].decode()
    if stated:
        return text, stated
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter.encode() in text.head[:_SAMPLE_CHARACTERS]:
            try:
                scores[delimiter] = Sample.of(text, delimiter).regular_rows()
            except InputError:
                scores[delimiter] = 0
    if any(score for delimiter, score in scores.items() if delimiter != " "):
        scores.pop(" ", None)
    best = max(scores, key=scores.__getitem__, default=",")
    if scores.get(best):
        return text, best
    # One column, or a fault that reading will name.
    first_line = re.match(rb"\s*[^\r\n]*", text.head)
    in_header = (mark for mark in "\t;|," if first_line and mark.encode() in first_line[0])
    return text, next(in_header, ";" if "," in scores else ",")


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

    def quickly(self) -> Sequence[Any] | None:
        """Columns of strings, unless the file is irregular."""
        text, delimiter = self.text, self.delimiter.encode()
        quotes = sum(count_bytes(step, b'"') for step in text.steps())
        if quotes % 2 or (quotes and text.has(delimiter + b' "')):
            return None
        if delimiter == b" " and any(map(text.has, (b"  ", b"\n "))):
            return None
        try:
            if self.spill is None:
                return list(self._table(text.head, self.start_line, bool(quotes)).columns)
            batches = (x.columns for one in self._tables(bool(quotes)) for x in one.to_batches())
            return gathered(self._within_limits(batches), self.width, self.spill)
        except pa.ArrowInvalid:
            return None

    def _table(self, text: bytes, skipped: int, quotes: bool) -> Any:
        names = list(map(str, range(self.width)))
        return pyarrow.csv.read_csv(
            pa.py_buffer(text),
            pyarrow.csv.ReadOptions(
                column_names=names,
                skip_rows=skipped,
                block_size=min(max(2**22, 2000 * self.width, len(text) * bool(self.spill)), 2**30),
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

    def _tables(self, quotes: bool) -> Iterator[Any]:
        """The text a step at a time. pyarrow's own streaming reads far ahead, on its threads."""
        skipped, steps = self.start_line, self.text.steps()
        block = next(steps)
        for following in steps:
            if found := self._whole_rows(block, skipped, quotes):
                table, end = found
                yield table
                # The line end stays, so that the next block cannot begin with a byte-order mark.
                block, skipped = block[end:], 0
            elif len(block) > _LONGEST_STREAMED_ROW:
                raise pa.ArrowInvalid
            block += following
        yield self._table(block, skipped, quotes)

    def _whole_rows(self, block: bytes, skipped: int, quotes: bool) -> tuple[Any, int] | None:
        """The rows up to some line end near the end of the block, and its place.

        A line end may be inside quotes. It is not if a row that is put after it is read as one.
        """
        probe = b"\n" + self.delimiter.join([_END] * self.width).encode()
        end = len(block)
        for _ in range(_CUTS_TRIED):
            if (end := max(block.rfind(b"\n", 0, end), block.rfind(b"\r", 0, end))) <= 0:
                break
            with suppress(pa.ArrowInvalid):
                table = self._table(block[:end] + probe, skipped, quotes)
                if len(table) and all(column[-1].as_py() == _END for column in table.columns):
                    return table[:-1], end
            end = max(block.rfind(b'"', 0, end), 0)
        return None

    def plainly(self, footer: int | None) -> Sequence[Any]:
        """Columns of strings, without the last `footer` rows, which may be of any width.

        With no `footer`, notes that do not fit the table's width are left out.
        """
        rows, size = self._rows(footer), max(_BATCH_CELLS // self.width, 100)
        batches = (
            [pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)]
            for batch in iter(lambda: list(islice(rows, size)), [])
        )
        return gathered(self._within_limits(batches), self.width, self.spill)

    def _within_limits(self, batches: Iterable[Sequence[Any]]) -> Iterator[Sequence[Any]]:
        n_rows, require = 0, size_check(self.limits, self.spill)
        for batch in batches:
            require(n_rows := n_rows + len(batch[0]), self.width)
            yield batch

    def _rows(self, footer: int | None) -> Iterator[list[str]]:
        held: list[tuple[list[str], int]] = []
        in_notes = after_blank = False
        for row, line in _records(self.text, self.delimiter):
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
