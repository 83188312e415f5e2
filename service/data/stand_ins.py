"""A few cells that the usual reader takes just as it would a whole column of many words.

The column is looked at a run at a time, in Arrow's arrays, to show that they do stand for it.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from service.data.cell_runs import Cells, Run
from service.data.cells import BOOLEANS, MARKERS
from service.data.columns import Text
from service.data.dressed import bare_number, is_gap
from service.data.spill import Spill
from service.data.strings import encoded, text_by_chunks
from service.data.text_reader import FEW_LEVELS
from service.engine.base.threads import map_threads
from service.engine.frame.dates import read_dates

_NO_NUMBER = r"[a-df-zA-DF-Z:/_]|\d-\d"
"""What no number has in any style, nor any list of codes."""
_SURE_DATE = (
    r"^[12]\d{3}-((0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)"
    r"([T ]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?(Z| UTC|[-+]\d\d(:?\d\d)?)?)?$"
)
"""ISO 8601, without the leap day. `read_dates` takes these whatever else the column holds."""
_LOWEST = FEW_LEVELS + 1
_HASHED_WORDS = 4
_MIXER = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio, as in Knuth's multiplicative hashing."""


@dataclass(frozen=True)
class StandIn:
    text: Text
    """The markers and the lowest words."""
    markers: Counter[str | None]
    """How many of the cells are each, with None for a null."""

    @property
    def n_distinct(self) -> int:
        return len(self.text.cells) + self.text.unlisted


@dataclass(frozen=True)
class _Look:
    """At one run."""

    markers: Counter[str | None]
    words: Run
    hashes: NDArray[np.uint64]
    lowest: list[str]
    telling: Run
    """Words that are all dates only if all the words are."""


def stand_in(cells: Cells, kind: Text, spill: Spill | None) -> StandIn | None:
    """Of tidy cells that may repeat, in a column like `kind`. None if a few do not suffice."""
    if kind.native or not kind.lenient or kind.origin not in ("string", "bare"):
        return None
    looks = list(filter(None, map_threads(_look, cells.runs)))
    if len(looks) < len(cells.runs):
        return None
    lowest = sorted({word for look in looks for word in look.lowest})[:_LOWEST]
    if all(is_gap(word) or bare_number(word) or word.lower() in BOOLEANS for word in lowest):
        return None  # They might be dressed numbers, or booleans.
    telling = Cells([look.telling for look in looks])
    dated = bool(
        read_dates(lowest[:1], "any")
        and read_dates(text_by_chunks(telling.chunks(), len(telling), kind.origin, spill).cells)
    )
    if dated != bool(read_dates(lowest)):
        return None
    markers = sum((look.markers for look in looks), Counter[str | None]())
    listed = (*(cell for cell in markers if cell is not None), *lowest)
    codes, unlisted = np.arange(len(listed), dtype=np.int32), _n_words(looks, spill) - len(lowest)
    return StandIn(replace(kind, codes=codes, cells=listed, unlisted=unlisted), markers)


def _look(run: Run) -> _Look | None:
    """None if some word may be a number."""
    cells = run.load()
    marker = pc.is_in(cells, pa.array([*MARKERS, None], cells.type))
    counts = cells.filter(marker).value_counts().tolist()
    markers = Counter({one["values"]: one["counts"] for one in counts})
    is_word = ~marker.to_numpy(zero_copy_only=False)
    words, run = cells.filter(is_word) if markers else cells, run.filtered(is_word)
    sure = pc.match_substring_regex(words, _SURE_DATE).to_numpy(zero_copy_only=False)
    if pc.match_substring_regex(words.filter(~sure), _NO_NUMBER).false_count:
        return None
    sure[np.flatnonzero(sure)[:1]] = False
    lowest = _lowest(words, 10 * _LOWEST).unique()
    if len(lowest) < _LOWEST:
        lowest = _lowest(words.unique(), _LOWEST)
    return _Look(markers, run, _hashes(words), lowest.to_pylist(), run.filtered(~sure))


def _lowest(words: Any, count: int) -> Any:
    return words.take(pc.bottom_k_unstable(words, count)) if len(words) > count else words


def _hashes(words: Any) -> NDArray[np.uint64]:
    """Of their lengths, and of eight bytes at each of a few places."""
    hashes = np.zeros(len(words), np.uint64)
    if len(words):
        _, offsets, letters = pc.ascii_rpad(words.cast(pa.large_string()), 8).buffers()
        bounds = np.frombuffer(offsets, np.int64, len(words) + 1)
        eights = np.ndarray(bounds[-1] - 7, np.uint64, letters, strides=(1,))
        spare = np.diff(bounds) - 8
        hashes += spare.view(np.uint64)
        for at in range(_HASHED_WORDS):
            hashes ^= (hashes >> 32) ^ eights[bounds[:-1] + spare * at // (_HASHED_WORDS - 1)]
            hashes *= _MIXER
    return hashes


def _n_words(looks: list[_Look], spill: Spill | None) -> int:
    """Exactly how many differ. Only those that share a hash are compared."""
    keys = np.concatenate([look.hashes for look in looks])
    # A key's lowest bits become its row, since sorting values is far quicker than sorting places.
    row_bits = np.uint64(2 ** len(keys).bit_length() - 1)
    keys &= ~row_bits
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    tied = (keys[1:] ^ keys[:-1]) <= row_bits
    shares = np.zeros(len(keys), bool)
    for side in (keys[1:], keys[:-1]):
        shares[side[tied] & row_bits] = True
    compared = Cells([look.words for look in looks]).filter(shares)
    return len(keys) - len(compared) + len(encoded(compared.chunks(), len(compared), spill)[1])
