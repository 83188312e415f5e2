"""Arrow's strings as a `Text`. Python sees each distinct cell once, and only to hold it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from service.data.cells import PADDING, tidy
from service.data.columns import Origin, Text
from service.data.spill import Spill

_WAITING_BYTES = 2**25
"""So much text, or as much as the distinct cells so far, is gathered before it is encoded."""


def of_strings(column: Any, origin: Origin) -> Text:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return text_by_chunks(chunks, len(column), origin, None)


def text_by_chunks(chunks: Iterable[Any], n_rows: int, origin: Origin, spill: Spill | None) -> Text:
    """It never holds much more than the distinct cells."""
    codes, done = np.empty(n_rows, np.int32), 0
    cells, waiting, size = pa.array([], pa.large_string()), [], 0

    def encode() -> None:
        nonlocal cells, done
        # The known cells come first, and so keep their codes.
        encoded = pa.chunked_array([cells, *waiting]).dictionary_encode()
        for chunk in encoded.slice(len(cells)).chunks:
            codes[done : done + len(chunk)] = chunk.indices.fill_null(-1).to_numpy()
            done += len(chunk)
        cells = encoded.chunks[-1].dictionary if encoded.num_chunks else cells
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
    return Text(codes, _tidied(cells), origin)


def _tidied(cells: Any) -> tuple[str, ...]:
    texts = cells.to_pylist()
    padded = pc.not_equal(pc.utf8_trim(cells, PADDING), cells)
    for at in pc.indices_nonzero(pc.or_(padded, pc.invert(pc.string_is_ascii(cells)))).to_pylist():
        texts[at] = tidy(texts[at])
    return tuple(texts)
