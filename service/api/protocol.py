"""uvicorn's fast HTTP parser, with the gaps closed that it leaves before a request is routed."""

import re

import orjson
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from service.api.problems import MEDIA_TYPE, problem_details

_MOST_HEAD_BYTES = 2**17
_UPGRADE = re.compile(rb"\r\nupgrade:[^\r\n]*(?=\r\n)", re.IGNORECASE)


class GuardedProtocol(HttpToolsProtocol):
    _in_message = False
    _head_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        super().data_received(data if self._in_message else _without_upgrade(data))
        # The parser itself would collect a URL, a header or a trailer without end.
        if self._head_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
            detail = f"The URL and headers are longer than {_MOST_HEAD_BYTES:,} bytes."
            self._refuse(431, "head_too_large", detail)

    def on_message_begin(self) -> None:
        self._in_message = True
        super().on_message_begin()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._in_message, self._head_bytes = False, 0
        super().on_message_complete()

    def send_400_response(self, msg: str) -> None:
        self._refuse(400, "invalid_http", "This is not a valid HTTP/1.1 request.")

    def _refuse(self, status: int, code: str, detail: str) -> None:
        problem = problem_details(status, code, detail)
        body = orjson.dumps(problem)
        head = (
            f"HTTP/1.1 {status} {problem['title']}\r\ncontent-type: {MEDIA_TYPE}\r\n"
            f"content-length: {len(body)}\r\nconnection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + body)
        self.transport.close()


def _without_upgrade(data: bytes) -> bytes:
    """Java's client offers to upgrade to HTTP/2, and the parser then drops the request's body."""
    end = data.find(b"\r\n\r\n")
    found = _UPGRADE.search(data, 0, len(data) if end < 0 else end + 2)
    return data if found is None else data[: found.start()] + data[found.end() :]
