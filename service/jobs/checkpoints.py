"""A job's finished chunks, saved in batches so that a quick chunk costs no transaction."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

import service
from service.engine.base.chunks import Chunk
from service.store import StoreUnavailable, codec
from service.store.entries import new_id
from service.store.forms import Part, Shared

_ROLE = "chunks"
_SHORTEST_GAP, _LONGEST_GAP = 0.25, 5.0


def _copied(chunk: Chunk) -> Chunk:
    """The analysis may change the arrays before they are saved."""
    return {name: np.array(array) for name, array in chunk.items()}


class Checkpoints:
    def __init__(
        self,
        save: Callable[[Mapping[str, Part], int, int], None],
        held: Mapping[str, Shared],
        read: Callable[[Shared], bytes],
    ) -> None:
        self.total = 0
        """Of the chunks, and of the parts in passes."""
        self._chunks = 0
        self._passes = 0
        self._save = save
        self._done = 0
        self._stage = ""
        self._earlier: defaultdict[str, dict[int, Chunk]] = defaultdict(dict)
        self._unsaved: list[tuple[str, int, Chunk]] = []
        self._started = self._due = time.monotonic()
        for role, part in held.items():
            if role.startswith(_ROLE):
                for stage, index, chunk in codec.decode(read(part)):
                    self._earlier[stage][index] = chunk

    def begin(self, work: str, count: int) -> dict[int, Chunk]:
        """Start the next call of the runner. Returns the chunks of it that earlier tries saved."""
        # Another release may cut or compute the work differently, so its chunks do not match.
        self._stage = f"{service.__version__} {work} {self._chunks} {count}"
        finished = self._earlier.pop(self._stage, {})
        self._chunks += count
        self.total += count
        self._done += len(finished)
        if not finished:
            self._save_if_due()
        return finished

    def add(self, index: int, chunk: Chunk) -> None:
        self._done += 1
        self._unsaved.append((self._stage, index, _copied(chunk)))
        self._save_if_due()

    def count_parts(self, done: int, begun: int) -> None:
        self._done += done
        self.total += begun
        self._save_if_due()

    def kept(self, key: str, n_parts: int, make: Callable[[], Chunk]) -> Chunk:
        """The sums of a pass, which an earlier try may have saved. New ones are saved at once."""
        stage, index = f"{service.__version__} pass {key}", self._passes
        self._passes += 1
        if (sums := self._earlier[stage].pop(index, None)) is not None:
            self.count_parts(n_parts, n_parts)
            return sums
        sums = make()
        self._unsaved.append((stage, index, _copied(sums)))
        self._due = 0.0
        self._save_if_due()
        return sums

    def _save_if_due(self) -> None:
        if time.monotonic() < self._due:
            return
        new = {f"{_ROLE} {new_id()}": codec.encode(tuple(self._unsaved))} if self._unsaved else {}
        # The work goes on without the store, and these chunks go with the next batch.
        with suppress(StoreUnavailable):
            self._save(new, self._done, self.total)
            self._unsaved = []
        now = time.monotonic()
        self._due = now + min(max(_SHORTEST_GAP, (now - self._started) / 100), _LONGEST_GAP)
