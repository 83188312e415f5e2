"""Writing results, without holding the interpreter lock or the event loop for long."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from service.analyses.core.results import to_json

# One call of the JSON writer holds the interpreter lock; this many values take a few milliseconds.
_VALUES_PER_CALL = 2**16
_BYTES_PER_SEND = 2**20


class PiecesResponse(Response):
    """A body that is ready, and is sent in steps so that a slow reader is not buffered for."""

    def __init__(
        self,
        pieces: Iterable[bytes],
        media_type: str,
        status: int = 200,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        self._pieces = list(pieces)
        self.size = sum(map(len, self._pieces))
        super().__init__(
            None, status, {**(headers or {}), "content-length": str(self.size)}, media_type
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"type": "http.response.start", "status": self.status_code}
        await send({**start, "headers": self.raw_headers})
        if self.size <= _BYTES_PER_SEND:
            await send({"type": "http.response.body", "body": b"".join(self._pieces)})
            return
        self._pieces.reverse()
        while self._pieces:
            piece = self._pieces.pop()
            for at in range(0, len(piece), _BYTES_PER_SEND):
                step = piece[at : at + _BYTES_PER_SEND]
                await send({"type": "http.response.body", "body": step, "more_body": True})
        await send({"type": "http.response.body", "body": b""})


def json_response(
    value: Any, status: int = 200, headers: Mapping[str, str] | None = None
) -> PiecesResponse:
    """`value` as strict JSON. Call it inside `exchange.compute` if the value can be large."""
    return PiecesResponse(_json_pieces(value), "application/json", status, headers)


def _is_long(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(_is_long, value.values()))
    if isinstance(value, np.ndarray):
        return value.size > _VALUES_PER_CALL
    return isinstance(value, list) and len(value) > _VALUES_PER_CALL


def _json_pieces(value: Any) -> Iterator[bytes]:
    """The bytes of `to_json(value)`, with long arrays written a slice at a time."""
    if not _is_long(value):
        yield to_json(value)
    elif isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + to_json(key) + b":"
            yield from _json_pieces(item)
        yield b"}"
    else:
        width = value.size // len(value) if isinstance(value, np.ndarray) else 1
        step = max(1, _VALUES_PER_CALL // width)
        for at in range(0, len(value), step):
            yield b"," if at else b"["
            yield to_json(value[at : at + step])[1:-1]
        yield b"]"


def negotiate(accept: str, offers: Sequence[str]) -> str | None:
    """The offer that an Accept header likes best; among equals the most exact, then the first."""
    if accept in ("", "*/*"):
        return offers[0]
    wishes = dict(map(_wish, accept.lower().split(",")))

    def rank(offer: str) -> tuple[float, int]:
        patterns = (offer, offer.partition("/")[0] + "/*", "*/*")
        matches = ((wishes[item], -at) for at, item in enumerate(patterns) if item in wishes)
        return next(matches, (0.0, 0))

    best = max(offers, key=rank)
    return best if rank(best)[0] > 0 else None


def _wish(item: str) -> tuple[str, float]:
    media_type, *parameters = (part.strip() for part in item.split(";"))
    try:
        return media_type, next((float(p[2:]) for p in parameters if p.startswith("q=")), 1.0)
    except ValueError:
        return media_type, 1.0
