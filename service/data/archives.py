"""Undoing compression and archives, without ever holding more than the limit on a body."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from service.data.content import Content
from service.data.signatures import not_read
from service.data.spill import Spill
from service.engine.base.errors import InputError, Notice, listing, quoted, suggestion
from service.engine.base.limits import Limits

_STEP = 2**22
_MOST_LAYERS = 4
"""Enough for a gzipped file in a gzipped tar file. An archive can be made to hold itself."""

_BYTES_PER_MEMBER = 1000
_WORKBOOK_PARTS = ("[Content_Types].xml", "xl/workbook.xml", "mimetype")
_DAMAGE = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError, MemoryError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_TAR = re.compile(rb".{257}ustar(\0|  \0)", re.DOTALL)
_SYSTEM_FILE = re.compile(r"(^|/)(__MACOSX/|\.[^./]|Thumbs\.db$|desktop\.ini$)")
_DOCUMENT = re.compile(
    r"(^|/)(read[-_ ]?me|licen[cs]e|copying|citation|changelog|notes?|codebook|metadata|manifest"
    r"|data[-_ ]?(package|dictionary))([-_ .][^/]*)?$"
    r"|\.(md|rst|pdf|html?|docx?|rtf|png|jpe?g|svg|xml|ya?ml|bib|names|do|sps|sas|r|rmd|py|ipynb)$",
    re.IGNORECASE,
)


def _zstandard(file: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": _zstandard,
}


class Unpacked(NamedTuple):
    content: Content
    member: str | None = None
    """The name of the file that was taken from an archive."""
    notices: tuple[Notice, ...] = ()


def unpacked(content: Content, member: str | None, limits: Limits, spill: Spill | None) -> Unpacked:
    """The file inside any compression and archive. A workbook, also a zip, stays as it is."""
    _require_size(len(content), limits)
    found = Unpacked(content)
    for _ in range(_MOST_LAYERS + 1):
        try:
            inner = _inside(found.content, None if found.member else member, limits, spill)
        except InputError:
            raise
        except _DAMAGE:
            detail = "The compressed file is damaged, cut short or encrypted. Send it again."
            raise InputError("invalid_file", detail) from None
        if inner is None:
            if member is not None and found.member is None:
                detail = "'member' does not apply to this file, which is no zip or tar archive."
                raise InputError("invalid_field", detail, "member")
            return found
        found = Unpacked(inner.content, found.member or inner.member, found.notices + inner.notices)
    detail = f"The file is packed more than {_MOST_LAYERS} times over. Unpack it first."
    raise InputError("invalid_file", detail)


def _inside(
    content: Content, member: str | None, limits: Limits, spill: Spill | None
) -> Unpacked | None:
    for signature, opened in _COMPRESSIONS.items():
        if re.match(signature, content.head):
            return Unpacked(_read(opened(content.open()), limits, spill))
    if content.head.startswith(b"PK\x03\x04"):
        return _of_zip(content, member, limits, spill)
    return _of_tar(content, member, limits, spill) if _TAR.match(content.head) else None


def _of_zip(
    content: Content, member: str | None, limits: Limits, spill: Spill | None
) -> Unpacked | None:
    # The list of members is read whole, and each costs far more than its 46 bytes.
    listed = _BYTES_PER_MEMBER * sum(step.count(b"PK\x01\x02") for step in content.steps(3))
    limits.require_memory(listed, "The zip file's list of files")
    with zipfile.ZipFile(content.open()) as archive:
        files = {item.filename: item for item in archive.infolist() if not item.is_dir()}
        if "word/document.xml" in files:
            raise not_read("a Word document")
        if "Index/Document.iwa" in files:
            raise not_read("an Apple Numbers document", "Export it to Excel or CSV.")
        if any(part in files for part in _WORKBOOK_PARTS):
            _require_size(sum(item.file_size for item in archive.infolist()), limits)
            return None
        name, notices = _choose(list(files), member)
        _require_size(files[name].file_size, limits)
        # Python inflates the other methods in one step, whatever size comes out.
        if files[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("invalid_file", "The zip file uses a rare method. Use gzip instead.")
        return Unpacked(_read(archive.open(files[name]), limits, spill), name, notices)


def _of_tar(content: Content, member: str | None, limits: Limits, spill: Spill | None) -> Unpacked:
    files = {}
    with tarfile.open(fileobj=content.open(), mode="r:", errors="replace") as archive:
        for count, item in enumerate(archive, 1):
            limits.require_memory(_BYTES_PER_MEMBER * count, "The tar file's list of files")
            if item.size < 0:
                raise tarfile.TarError  # Older Pythons would read the same header for ever.
            if item.isfile():
                files[item.name.encode(errors="replace").decode()] = item
        name, notices = _choose(list(files), member)
        return Unpacked(_read(archive.extractfile(files[name]), limits, spill), name, notices)


def _choose(names: list[str], wanted: str | None) -> tuple[str, tuple[Notice, ...]]:
    """The file that is asked for, or the only one that is not documentation."""
    shown = [name for name in names if not _SYSTEM_FILE.search(name)] or names
    if wanted is not None:
        found = [wanted] if wanted in names else [x for x in shown if x.endswith(f"/{wanted}")]
        if len(found) != 1:
            detail = f"The archive has no file {quoted(wanted)}. {suggestion(wanted, shown)}"
            raise InputError("invalid_field", detail, "member")
        return found[0], ()
    if not shown:
        raise InputError("invalid_file", "The archive holds no file.")
    tables = [name for name in shown if not _DOCUMENT.search(name)] or shown
    if len(tables) > 1:
        detail = f"The archive holds several files: {listing(tables)}. Name one with 'member'."
        raise InputError("invalid_file", detail, "member")
    others = [quoted(name) for name in shown if name != tables[0]]
    message = f"The file {quoted(tables[0])} was read. 'member' picks another: {listing(others)}."
    return tables[0], (Notice("member", message),) if others else ()


def _read(stream: Any, limits: Limits, spill: Spill | None) -> Content:
    def pieces() -> Iterator[bytes]:
        size = 0
        while piece := stream.read(_STEP):
            size += len(piece)
            _require_size(size, limits)
            limits.require_memory(2 * (len(piece) if spill else size), "The decompressed file")
            yield piece

    with stream:
        return spill.gather(pieces()) if spill else Content.of(b"".join(pieces()))


def _require_size(size: int, limits: Limits) -> None:
    if size > limits.body_bytes:
        raise InputError(
            "body_too_large",
            f"The file, once decompressed, is larger than the limit of {limits.body_bytes:,} "
            "bytes (GLM_MAX_BODY_BYTES). Send fewer rows or columns.",
        )
