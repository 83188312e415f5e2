"""A large file of JSON records, one to a line, read a block at a time."""

import marshal
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from service.data.columns import Source, Unusable, all_exact, of_list, sources_of
from service.data.content import Content
from service.data.dataset import Dataset
from service.data.envelopes import spread
from service.data.joining import taken
from service.data.json_body import END_OF_RECORD, load_lines
from service.data.shapes import of_columns, record_names, require_dense, require_records
from service.data.spill import Spill
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.frame.table import Numeric

BLOCK_BYTES = 2**20
"""Parsing so much holds the interpreter lock for some milliseconds."""
_MOST_SHAPES = 10_000
_PLACE = re.compile(r"line (\d+)(, column \d+ \(position )(\d+)")
_CONTAINERS = frozenset({list, dict})

Records = list[dict[str, Any]]


class _Nested(Exception):
    """Some cell is an object or an array."""


def read_lines(text: Content, spill: Spill) -> Dataset | None:
    """What `parse_table` gives; or None if the records' objects have too many shapes."""
    try:
        return _of_blocks(_blocks(text, spill, nested=False), spill, flat=True)
    except _Nested:
        pass
    # Which objects become columns depends only on the shapes of the records, so a block that has
    # one record of each shape beside it is spread as it would be in the whole file.
    shapes: dict[object, None] = {}
    for records in _blocks(text, spill, nested=True):
        shapes |= dict.fromkeys(map(_shape, records))
        if len(shapes) > _MOST_SHAPES:
            return None
    examples = list(map(_example, shapes))
    holding = {key for one in examples for key, cell in one.items() if cell not in (None, 0)}
    names = [name for name in record_names(examples) if name in holding]

    def flattened(records: Records) -> Records:
        spread([*records, *map(_example, shapes)], names)
        return records

    return _of_blocks(map(flattened, _blocks(text, spill, nested=True)), spill, flat=False)


def _shape(cell: Any) -> Any:
    if type(cell) is dict:
        return tuple((key, _shape(inner)) for key, inner in cell.items())
    return None if cell is None else "array" if type(cell) is list else 0


def _example(shape: Any) -> Any:
    return {key: _example(inner) for key, inner in shape} if type(shape) is tuple else shape


def _blocks(text: Content, spill: Spill, nested: bool) -> Iterator[Records]:
    start = n_rows = n_lines = n_characters = 0
    while start < len(text):
        block = _block(text.cut(start), spill)
        try:
            records = load_lines(block, spill.limits, nested)
        except InputError as error:
            raise _moved(error, n_lines, n_characters + n_rows) from None
        require_records(records, n_rows)
        yield records
        start, n_rows = start + len(block), n_rows + len(records)
        n_lines, n_characters = n_lines + block.count(b"\n"), n_characters + len(block.decode())


def _block(rest: Content, spill: Spill) -> bytes:
    """Up to the end of the first record after `BLOCK_BYTES`."""
    size = 2 * BLOCK_BYTES
    while True:
        spill.limits.require_memory(4 * size, "A record of the file")
        window = rest.read(0, size)
        if end := END_OF_RECORD.search(window, BLOCK_BYTES):
            return window[: end.end()]
        if size >= len(rest):
            return window
        size *= 2


def _moved(error: InputError, n_lines: int, n_characters: int) -> InputError:
    """A fault in a block, at its place in the file."""

    def moved(place: re.Match[str]) -> str:
        return f"line {int(place[1]) + n_lines}{place[2]}{int(place[3]) + n_characters}"

    return InputError(error.code, _PLACE.sub(moved, error.detail), error.field)


def _of_blocks(blocks: Iterable[Records], spill: Spill, flat: bool) -> Dataset:
    runs: dict[str, list[tuple[int, Content]]] = {}
    n_rows = n_cells = 0
    for records in checked(blocks):
        names, filled = record_names(records), sum(map(len, records))
        require_dense(len(records), len(names), filled)
        for name in checked(names):
            cells = [record.get(name) for record in records]
            if flat and not _CONTAINERS.isdisjoint(map(type, cells)):
                raise _Nested
            runs.setdefault(name, []).append((n_rows, spill.add(marshal.dumps(cells))))
        n_rows, n_cells = n_rows + len(records), n_cells + filled
        spill.require_size(n_rows, len(runs))
    require_dense(n_rows, len(runs), n_cells)
    if not runs:
        return of_columns([], spill.limits)
    kept = {name: spill.keep(_column(own, n_rows, spill), n_rows) for name, own in runs.items()}
    return Dataset.of(sources_of(kept), n_rows)


def _column(runs: Sequence[tuple[int, Content]], n_rows: int, spill: Spill) -> Source:
    """`of_list` of all the cells. Rows that no run covers are null."""

    def lists() -> Iterator[tuple[int, list[Any]]]:
        return ((start, marshal.loads(run.read())) for start, run in checked(runs))

    values = np.full(n_rows, np.nan)
    for start, cells in lists():
        if not (isinstance(run := of_list(cells), Numeric) and all_exact(run.values)):
            break
        values[start : start + len(cells)] = run.values
    else:
        return Numeric(values)
    del values
    # What `of_list` makes of a cell depends only on which others there are, and in what order.
    index: dict[tuple[type, Any], int] = {(type(None), None): 0}
    codes, n_characters = np.zeros(n_rows, np.int32), 0
    for start, cells in lists():
        if not _CONTAINERS.isdisjoint(map(type, cells)):
            row = next(at for at, cell in enumerate(cells) if type(cell) in _CONTAINERS)
            return Unusable("a nested value", start + row)
        keys = [(type(cell), cell if cell == cell else math.nan) for cell in cells]
        new = [key for key in dict.fromkeys(keys) if key not in index]
        index.update((key, at) for at, key in enumerate(new, len(index)))
        codes[start : start + len(cells)] = list(map(index.__getitem__, keys))
        n_characters += sum(len(cell) for _, cell in new if isinstance(cell, str))
        spill.require_distinct(len(index), n_characters)
    return taken(of_list([cell for _, cell in index]), codes)
