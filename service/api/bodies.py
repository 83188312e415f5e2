"""Receiving a body within bounds: of size, also once decompressed, of idle time and of memory."""

import asyncio
import zlib
from collections.abc import Iterator

from starlette.requests import ClientDisconnect, Request

from service.api.problems import HttpError
from service.api.spool import STEP, Spool, Spools
from service.data.content import Content
from service.data.spill import WHOLE_BYTES


class _Gunzip:
    """Inflates a stream of gzip members a step at a time, so that a bomb is seen early."""

    def __init__(self) -> None:
        self._member = zlib.decompressobj(wbits=31)

    def feed(self, data: bytes) -> Iterator[bytes]:
        while True:
            if self._member.eof:
                if not data:
                    return
                self._member = zlib.decompressobj(wbits=31)
            try:
                piece = self._member.decompress(data, STEP)
            except zlib.error:
                raise self._broken() from None
            yield piece
            data = self._member.unused_data if self._member.eof else self._member.unconsumed_tail
            if not data and len(piece) < STEP:
                return

    def finish(self) -> None:
        if not self._member.eof:
            raise self._broken()

    @staticmethod
    def _broken() -> HttpError:
        detail = "Content-Encoding says gzip, but the body is not gzip or is cut short."
        return HttpError(400, "invalid_encoding", detail)


class BodyReader:
    """Reads one request's body, and holds its room until `release`."""

    def __init__(self, spools: Spools, limit: int, idle_seconds: float) -> None:
        self._spool = Spool(spools)
        self._limit = limit
        self._idle_seconds = idle_seconds
        self._disk_limit: int | None = None
        self._in_place = False

    @property
    def size(self) -> int:
        """As far as memory is concerned."""
        return WHOLE_BYTES if self._in_place else self._spool.size

    async def read(self, request: Request) -> bytes:
        await self._receive_all(request)
        return await self._spool.content()

    async def read_in_place(self, request: Request, limit: int) -> Content:
        """A large body stays on disk, and may then reach `limit`."""
        self._disk_limit = limit
        await self._receive_all(request)
        content = await self._spool.in_place()
        self._in_place = content.on_disk
        return content

    async def _receive_all(self, request: Request) -> None:
        gunzip = _decoder(request)
        declared = request.headers.get("content-length", "")
        expected = int(declared) if declared.isdecimal() else 0
        await self._require_within_limit(expected)
        received, more = 0, True
        while more:
            data, more = await self._receive(request)
            received += len(data)
            await self._require_within_limit(received)
            if gunzip is None:
                await self._spool.add(data, expected)
                continue
            for piece in gunzip.feed(data):
                await self._require_within_limit(self._spool.size + len(piece))
                await self._spool.add(piece, expected)
                await asyncio.sleep(0)
        if gunzip is not None:
            gunzip.finish()

    def release(self) -> None:
        self._spool.release()

    async def _receive(self, request: Request) -> tuple[bytes, bool]:
        try:
            async with asyncio.timeout(self._idle_seconds):
                message = await request.receive()
        except TimeoutError:
            detail = f"No part of the body came for {self._idle_seconds:g} s. Send it again."
            raise HttpError(408, "body_timeout", detail, {"Connection": "close"}) from None
        if message["type"] != "http.request":
            raise ClientDisconnect
        return message.get("body", b""), message.get("more_body", False)

    async def _require_within_limit(self, size: int) -> None:
        if self._disk_limit is not None and size > min(WHOLE_BYTES, self._limit):
            limit, self._disk_limit = self._disk_limit, None
            if size > limit or await self._spool.keep_on_disk(size):
                self._limit = limit
        if size > self._limit:
            detail = (
                f"The body, once decompressed, is larger than the limit of {self._limit:,} bytes "
                "(GLM_MAX_BODY_BYTES; a quarter of GLM_MAX_MEMORY_BYTES too, unless it is a "
                "dataset's upload and a disk has room for it). Send fewer rows or columns, or "
                "upload the data as Parquet, or as several datasets and combine them."
            )
            raise HttpError(413, "body_too_large", detail)


def _decoder(request: Request) -> _Gunzip | None:
    encoding = request.headers.get("content-encoding", "").strip().lower()
    if encoding in ("", "identity"):
        return None
    if encoding in ("gzip", "x-gzip"):
        return _Gunzip()
    detail = "The only Content-Encoding that is understood is gzip."
    raise HttpError(415, "unsupported_encoding", detail, {"Accept-Encoding": "gzip"})
