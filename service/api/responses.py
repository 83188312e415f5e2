"""Writing results, without holding the event loop for long or a second copy in memory."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from starlette.responses import Response
from starlette.types import Send

from service.analyses.core.results import to_json

# Either is a millisecond or so of work.
_VALUES_PER_STEP = 2**14
_BYTES_PER_STEP = 2**20
# A result this small is written at once, and has a Content-Length.
_MOST_VALUES_AT_ONCE = 2**17


class LongResponse(Response):
    """A body that is made and sent a step at a time, at the pace of its reader."""

    def __init__(
        self,
        steps: Iterator[bytes],
        held_bytes: int,
        media_type: str,
        status: int,
        headers: Mapping[str, str] | None,
    ) -> None:
        self.held_bytes = held_bytes
        """The memory that is taken until the last step has gone."""
        self._steps = steps
        self.media_type = media_type
        self.status_code = status
        self.init_headers(headers)

    async def deliver(self, send: Send, idle_seconds: float) -> None:
        """Raises `TimeoutError` if the reader stops reading."""
        start = {"type": "http.response.start", "status": self.status_code}
        await send({**start, "headers": self.raw_headers})
        for step in self._steps:
            async with asyncio.timeout(idle_seconds):
                await send({"type": "http.response.body", "body": step, "more_body": True})
            await asyncio.sleep(0)
        await send({"type": "http.response.body", "body": b""})


def bytes_response(
    content: bytes, media_type: str, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """For a body that can be long, which a plain `Response` would copy into the socket's buffer."""
    size = len(content)
    if size <= _BYTES_PER_STEP:
        return Response(content, status, headers, media_type)
    steps = (content[at : at + _BYTES_PER_STEP] for at in range(0, size, _BYTES_PER_STEP))
    headers = {**(headers or {}), "content-length": str(size)}
    return LongResponse(steps, size, media_type, status, headers)


def json_response(
    value: Any, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """`value` as strict JSON. Call it inside `exchange.compute` if the value can be large."""
    count = _count_values(value)
    if count <= _MOST_VALUES_AT_ONCE:
        return bytes_response(to_json(value), "application/json", status, headers)
    return LongResponse(json_steps(value), 8 * count, "application/json", status, headers)


def _count_values(value: object) -> int:
    """Roughly: the items of a list are taken to be alike."""
    if isinstance(value, dict):
        return sum(map(_count_values, value.values()))
    if isinstance(value, list):
        return len(value) * _count_values(value[0]) if value else 0
    return value.size if isinstance(value, np.ndarray) else 1


def json_steps(value: Any) -> Iterator[bytes]:
    """The bytes of `to_json(value)`, with long arrays written a slice at a time."""
    count = _count_values(value)
    if count <= _VALUES_PER_STEP:
        yield to_json(value)
    elif isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + to_json(key) + b":"
            yield from json_steps(item)
        yield b"}"
    elif step := _VALUES_PER_STEP * len(value) // count:
        for at in range(0, len(value), step):
            yield (b"," if at else b"[") + to_json(value[at : at + step])[1:-1]
        yield b"]"
    else:
        for index, item in enumerate(value):
            yield b"," if index else b"["
            yield from json_steps(item)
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
