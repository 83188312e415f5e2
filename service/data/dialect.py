"""The rows of delimited text as the standard library reads them, and the delimiter they show."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from service.data.cells import Row, is_number, tidy
from service.data.content import Content
from service.data.layout import SAMPLE_ROWS
from service.engine.base.errors import InputError

_DELIMITERS = "\t;|, "
"""In order of preference: a comma is often just a decimal mark, and a space just a space."""

_HINT = re.compile(rb'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_SAMPLE_CHARACTERS = 2**20
LONGEST_STREAMED_ROW = 2**24
END = "\0\uffff\0"


def records(text: Content, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each row, with the number of the line that it ends on."""
    lines: Iterator[str] = io.TextIOWrapper(text.open(), "utf-8", newline="")
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    size = 0

    def measured(lines: Iterator[str]) -> Iterator[str]:
        nonlocal size
        for one in lines:
            if (size := size + len(one)) > LONGEST_STREAMED_ROW:
                raise csv.Error
            yield one

    lines = measured(lines) if text.on_disk else lines
    # The reader takes an open quote to run to the end, which shows when it swallows this line.
    reader = csv.reader(chain(lines, [END]), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if row and row[-1].endswith(END):
                if row == [END]:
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
        for row, line in islice(records(text, delimiter), SAMPLE_ROWS + extra_rows):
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
