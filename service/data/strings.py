"""Arrow's strings as a `Text`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from service.data.cells import PADDING, tidy
from service.data.columns import Origin, Text
from service.data.spill import KeptColumn, Spill
from service.data.stored import write_text
from service.engine.base.arrays import CodeArray

_ASCII_PADDING = "".join(filter(str.isascii, PADDING))
_WAITING_BYTES = 2**25
"""So much text, or as much as the distinct cells so far, is gathered before it is encoded."""


def of_strings(column: Any, origin: Origin) -> Text:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return text_by_chunks(chunks, len(column), origin, None)


def text_by_chunks(chunks: Iterable[Any], n_rows: int, origin: Origin, spill: Spill | None) -> Text:
    codes, cells = encoded(chunks, n_rows, spill)
    return Text(codes, tuple(cells.to_pylist()), origin)


def kept_text(chunks: Iterable[Any], n_rows: int, origin: Origin, spill: Spill) -> KeptColumn:
    """`spill.keep` of that text."""
    codes, cells = encoded(chunks, n_rows, spill)
    return KeptColumn([spill.add(write_text(codes, cells, Text(codes, (), origin)))], numbers=False)


def encoded(chunks: Iterable[Any], n_rows: int, spill: Spill | None) -> tuple[CodeArray, Any]:
    """The codes and the tidied cells. It never holds much more than the distinct ones."""
    codes, done = np.empty(n_rows, np.int32), 0
    cells, waiting, size = pa.array([], pa.large_string()), list[Any](), 0

    def encode() -> None:
        nonlocal cells, done
        # The known cells come first, and so keep their codes.
        coded = pa.chunked_array([cells, *waiting]).dictionary_encode()
        for chunk in coded.slice(len(cells)).chunks:
            codes[done : done + len(chunk)] = chunk.indices.fill_null(-1).to_numpy()
            done += len(chunk)
        cells = coded.chunks[-1].dictionary if coded.num_chunks else cells
        waiting.clear()
        if spill is not None:
            spill.require_distinct(len(cells), cells.nbytes)

    for chunk in chunks:
        if size > max(_WAITING_BYTES, cells.nbytes):
            encode()
            size = 0
        waiting.append(chunk.cast(pa.large_string()))
        size += waiting[-1].nbytes
    encode()
    return codes, tidied(cells)


def tidied(cells: Any) -> Any:
    trimmed = pc.ascii_trim(cells, _ASCII_PADDING)
    foreign = pc.invert(pc.string_is_ascii(cells))
    if not foreign.true_count:
        return trimmed
    own = pa.array(list(map(tidy, cells.filter(foreign).to_pylist())), cells.type)
    return pc.replace_with_mask(trimmed, foreign, own)
