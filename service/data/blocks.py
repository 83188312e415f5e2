"""Splitting a regular CSV a block of rows at a time, on several threads.

pyarrow can split any block. The optional compiled splitter, `_cells.c`, takes the usual ones in a
quarter of the time, because it reads plain decimals without first making strings of them.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from service.data import content
from service.data.cell_runs import Numbers, Run, run_numbers
from service.data.cells import DecimalMark
from service.data.content import Content
from service.data.dialect import END, LONGEST_STREAMED_ROW
from service.data.spill import Spill
from service.engine.base.threads import map_threads, thread_count

try:
    from service.data import _cells
except ImportError:
    compiled = False
else:
    compiled = True

_CUTS_TRIED = 8
_MOST_BLOCKS = 8
"""So many are shared among the threads at once."""
_COLUMNS_A_STEP = 2000
"""A wider file is cut into longer blocks, since each run of each column has its cost."""
_END_BLOCKS_A_STEP = 32
"""The first and last blocks are short, because the text of their numbers is needed too."""

Columns = list[Any]
"""Each is an Arrow array of strings, or `Numbers` that never were strings."""


@dataclass(frozen=True)
class _Block:
    """Whole rows."""

    text: Content
    skipped: int
    """How many of its lines come before the data."""
    columns: Columns | None = None
    """If it had to be split to find where it ends."""


@dataclass(frozen=True)
class BlockSplitter:
    delimiter: str
    width: int
    bare_na_is_null: bool
    quotes: bool
    """Whether the file has any."""
    decimal: DecimalMark
    """The mark that is likely."""
    spill: Spill | None

    def runs(self, text: Content, skipped: int) -> Iterator[list[Run]]:
        """Those of each block. It raises `ArrowInvalid` if the text is irregular."""
        blocks = self._blocks(text, skipped)
        # With quotes, a block that waits for a thread holds its cells.
        at_once = min(thread_count(), _MOST_BLOCKS) if self.quotes else _MOST_BLOCKS
        while some := list(islice(blocks, at_once)):
            yield from (runs for runs in map_threads(self._runs, some) if runs[0].length)

    def _runs(self, block: _Block) -> list[Run]:
        """The text of numbers is not written to the disk, unless it is asked for after all."""
        text, skipped, spill = block.text, block.skipped, self.spill
        again = cache(lambda: [Run.of(x, spill) for x in self.by_arrow(text.read(), skipped)])

        def load(at: int) -> Any:
            return again()[at].load()

        def run(at: int, cells: Any) -> Run:
            if isinstance(cells, Numbers):
                return Run(partial(load, at), len(cells.values), cells.kept(spill))
            numbers = run_numbers(cells, self.decimal)
            if spill and numbers:
                return Run(partial(load, at), len(cells), numbers.kept(spill))
            return replace(Run.of(cells, spill), numbers=numbers)

        if (columns := block.columns) is None:
            rows = text.read()
            columns = self.by_compiled(rows, skipped) or self.by_arrow(rows, skipped)
        return [run(at, cells) for at, cells in enumerate(columns)]

    def by_arrow(self, rows: bytes, skipped: int) -> Columns:
        names = list(map(str, range(self.width)))
        table = pyarrow.csv.read_csv(
            pa.py_buffer(rows),
            pyarrow.csv.ReadOptions(
                column_names=names,
                skip_rows=skipped,
                block_size=min(len(rows) + 1, 2**30),
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=self.quotes),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["NA"],
                strings_can_be_null=self.bare_na_is_null,
                quoted_strings_can_be_null=False,
            ),
        )
        return [x.chunk(0) if x.num_chunks == 1 else x.combine_chunks() for x in table.columns]

    def by_compiled(self, rows: bytes, skipped: int) -> Columns | None:
        """None for the first block, for an unusual one, and for one that ends inside quotes."""
        marks = self.delimiter.encode(), self.decimal.encode()
        if not compiled or skipped or not rows.startswith((b"\n", b"\r")) or len(marks[0]) > 1:
            return None
        found = _cells.split(rows, *marks, self.width)
        return None if found is None else list(map(self._column, found))

    def _column(self, found: memoryview | tuple[bytes, bytes, bytes]) -> Any:
        if isinstance(found, memoryview):
            return Numbers.of(np.frombuffer(found), self.decimal)
        offsets, letters, bare_na = found
        valid = None
        if self.bare_na_is_null:
            valid = pa.py_buffer(np.packbits(~np.frombuffer(bare_na, bool), bitorder="little"))
        buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(letters)]
        return pa.Array.from_buffers(pa.string(), len(bare_na), buffers)

    def _blocks(self, rest: Content, skipped: int) -> Iterator[_Block]:
        """The text a step at a time. pyarrow's own streaming reads far ahead, on its threads."""
        step = content.STEP_BYTES * (1 + self.width // _COLUMNS_A_STEP)
        short = step // _END_BLOCKS_A_STEP + 1
        size = short if len(rest) > step else step
        while size < len(rest):
            if self.quotes or skipped:
                columns, end = self._whole_rows(rest.read(0, size), skipped) or (None, 0)
            else:
                columns, end = None, rest.cut(0, size).last_line_end()
            if end > 0:
                yield _Block(rest.cut(0, end), skipped, columns)
                # The line end stays, so that the next block cannot begin with a byte-order mark.
                rest, skipped = rest.cut(end), 0
                size = min(step, max(len(rest) - short, 2 * short))
            elif size > LONGEST_STREAMED_ROW and rest.on_disk:
                raise pa.ArrowInvalid
            else:
                size *= 2
        yield _Block(rest, skipped)

    def _whole_rows(self, block: bytes, skipped: int) -> tuple[Columns, int] | None:
        """The rows up to some line end near the end of the block, and its place.

        A line end may be inside quotes. It is not if a row that is put after it is read as one.
        """
        probe = b"\n" + self.delimiter.join([END] * self.width).encode()
        end = len(block)
        for _ in range(_CUTS_TRIED):
            if (end := max(block.rfind(b"\n", 0, end), block.rfind(b"\r", 0, end))) <= 0:
                break
            if columns := self.by_compiled(block[:end], skipped):
                return columns, end
            with suppress(pa.ArrowInvalid):
                columns = self.by_arrow(block[:end] + probe, skipped)
                if len(columns[0]) and all(cells[-1].as_py() == END for cells in columns):
                    return [cells[:-1] for cells in columns], end
            end = max(block.rfind(b'"', 0, end), 0)
        return None
