"""Taking the file, and the options beside it, out of an upload."""

import logging
import re
import secrets
from itertools import islice, pairwise
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from python_multipart import FormParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from service.analyses.core.validation import explain
from service.api.results import ARROW_FILE, CSV
from service.data.content import Content
from service.engine.base.errors import InputError, quoted
from service.engine.base.limits import Limits

# Its complaints quote the body, and data must not reach the logs.
logging.getLogger("python_multipart").setLevel(logging.CRITICAL)

_MOST_PARTS = 50
_MOST_HEADER_BYTES = 2**16
_ENDS = (b"\r\n", b"--")
_ENCODED = re.compile(rb"content-transfer-encoding: *(base64|quoted)", re.IGNORECASE)
_HEAD = 1000
"""A SAS transport file begins with 640 bytes of plain text."""

_HOW = "Send one file in the part 'file', as curl -F file=@data.csv does."

Q = TypeVar("Q", bound=BaseModel)

_FILE = {"type": "string", "format": "binary"}
UPLOADS: dict[str, dict[str, Any]] = {
    "application/octet-stream": {"schema": _FILE},
    CSV: {"schema": {"type": "string"}, "example": "temperature,failure\n66,0\n70,1\n57,1\n"},
    # With no `type`, which lets a TypeScript client send a Blob or bytes.
    ARROW_FILE: {"schema": {"contentMediaType": ARROW_FILE}},
    "multipart/form-data": {
        "schema": {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}
    },
}


def merged_options(kind: type[Q], query: dict[str, str], form: dict[str, str]) -> Q:
    """The options of an upload, which the query and the form may share between them."""
    for name in form:
        if name in query:
            detail = f"{quoted(name)} is given both in the query and in the form."
            raise InputError("conflicting_fields", detail, name)
    try:
        return kind.model_validate(query | form)
    except ValidationError as error:
        raise explain(error, kind) from None


def file_and_options(body: bytes, content_type: str) -> tuple[bytes, dict[str, str]]:
    """A multipart form's file and other fields. Any other body is the file, whatever its type."""
    media_type, parameters = parse_options_header(content_type)
    if media_type.lower() == b"multipart/form-data":
        return _of_form(_parts(body, parameters.get(b"boundary")))
    if media_type.lower() == b"application/x-www-form-urlencoded":
        _require_lines(body)
    return body, {}


def content_and_options(
    body: Content, content_type: str, limits: Limits
) -> tuple[Content, dict[str, str]]:
    """`file_and_options`, which leaves a large file on disk where it lies in the body."""
    media_type, parameters = parse_options_header(content_type)
    if body.on_disk and media_type.lower() != b"multipart/form-data":
        file_and_options(body.head, content_type)  # for its refusal of a single line
        return body, {}
    if body.on_disk and (span := _largest_part(body, parameters.get(b"boundary", b""))):
        stand_in = secrets.token_hex(16).encode()
        before, after = body.cut(0, span[0]).whole(limits), body.cut(span[1]).whole(limits)
        content, options = file_and_options(before + stand_in + after, content_type)
        if content == stand_in:
            return body.cut(*span), options
    content, options = file_and_options(body.whole(limits), content_type)
    return Content.of(content), options


def _largest_part(body: Content, boundary: bytes) -> tuple[int, int] | None:
    """Where the content of a form's largest part starts and stops, unless it is encoded."""
    mark = b"\r\n--" + boundary
    ends = (
        at for at in body.places(mark) if body.read(at + len(mark), at + len(mark) + 2) in _ENDS
    )
    spans = pairwise([0, *islice(ends, _MOST_PARTS + 2)])
    start, stop = max(spans, key=lambda span: span[1] - span[0], default=(0, 0))
    headers, blank_line, _ = body.read(start, min(start + _MOST_HEADER_BYTES, stop)).partition(
        b"\r\n\r\n"
    )
    if not blank_line or _ENCODED.search(headers):
        return None
    return start + len(headers) + len(blank_line), stop


def _require_lines(body: bytes) -> None:
    start = body[:_HEAD].lstrip(b"\xef\xbb\xbf \t")
    is_json = start[:1] in (b"{", b"[") or (start[:1] == b'"' and b"\\" in body)
    is_text = bool(start) and not is_json and min(start) >= 9 and start[0] != 0x1F
    if is_text and b"\n" not in body and b"\r" not in body:
        raise InputError(
            "invalid_file",
            "The body is a single line. curl's -d takes the line ends out of a file; use "
            "--data-binary @FILE, or -F file=@FILE.",
        )


def _parts(body: bytes, boundary: bytes | None) -> list[tuple[str, bool, bytes]]:
    """Each part's name, whether it is a file, and its content."""
    parts: list[tuple[str, bool, bytes]] = []
    ended = []

    def keep(name: bytes | None, is_file: bool, content: bytes | None) -> None:
        if len(parts) == _MOST_PARTS:
            raise InputError("invalid_upload", f"The form has too many parts. {_HOW}")
        parts.append(((name or b"").decode(errors="replace"), is_file, content or b""))

    def keep_file(file: Any) -> None:
        keep(file.field_name, True, file.file_object.getvalue())

    try:
        parser = FormParser(
            "multipart/form-data",
            lambda field: keep(field.field_name, False, field.value),
            keep_file,
            lambda: ended.append(True),
            boundary=boundary,
            config={"MAX_MEMORY_FILE_SIZE": len(body) + 1},
        )
        parser.write(body)
        parser.finalize()
    except InputError:
        raise
    except (FormParserError, ValueError):
        ended.clear()
    if not ended:
        raise InputError("invalid_upload", f"The multipart body is malformed or cut short. {_HOW}")
    return parts


def _of_form(parts: list[tuple[str, bool, bytes]]) -> tuple[bytes, dict[str, str]]:
    # Some clients give every part a file name, so the name 'file' comes first.
    files = [part for part in parts if part[0] == "file"] or [part for part in parts if part[1]]
    if len(files) != 1:
        raise InputError("invalid_upload", f"The form holds {len(files)} files. {_HOW}", "file")
    options: dict[str, str] = {}
    for part in parts:
        name, _, content = part
        if part is files[0] or not content:
            continue
        if name in options:
            raise InputError("invalid_field", f"{quoted(name)} is given more than once.", name)
        options[name] = content.decode(errors="replace")
    return files[0][2], options
