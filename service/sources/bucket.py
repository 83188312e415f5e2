"""A source on S3, or on a server that speaks its protocol."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from service.engine.base.deadline import checked
from service.sources.place import Found, OpenFile, Place, is_data

_CONNECT_SECONDS, _SILENT_SECONDS, _ATTEMPTS = 5, 30, 3
_AWS_ERROR = re.compile(r"AWS Error ([A-Z_]+)")


@dataclass(frozen=True)
class Bucket(Place):
    name: str
    root: str
    """The bucket, and any prefix after a slash."""
    region: str | None = None
    endpoint_override: str | None = None
    scheme: str | None = None
    anonymous: bool = False
    access_key: str | None = field(default=None, repr=False)
    secret_key: str | None = field(default=None, repr=False)

    def walk(self, path: str) -> Iterator[Found]:
        from pyarrow.fs import FileSelector, FileType

        start = f"{self.root}/{path}".rstrip("/")
        with self._asking() as s3:
            kind = s3.get_file_info(start).type
            if kind == FileType.NotFound:
                raise self.no_such_path(path)
            is_file = kind == FileType.File
            listed = [] if is_file else s3.get_file_info(FileSelector(start, recursive=True))
        if is_file:
            yield Found(path, path)
        for info in checked(listed):
            if is_data(info.path[len(start) + 1 :]) and info.is_file:
                key = info.path[len(self.root) + 1 :]
                yield Found(key, key)

    @contextmanager
    def open(self, target: str) -> Iterator[OpenFile]:
        file, before = self._head(target)

        def read(offset: int, length: int) -> bytes:
            content: bytes = file.read_at(length, offset) if offset < file.size() else b""
            return content

        try:
            yield OpenFile(file.size(), (before[0] or before[1]).decode(), read, file)
        except OSError as error:
            if code := _AWS_ERROR.search(str(error)):
                raise self.unavailable(code[1]) from None
            raise
        finally:
            # Each range is a request of its own, and pyarrow sends no If-Match.
            if self._head(target)[1] != before:
                raise self.changed(target)

    def _head(self, target: str) -> tuple[Any, list[bytes]]:
        with self._asking() as s3:
            try:
                file = s3.open_input_file(f"{self.root}/{target}".rstrip("/"))
            except FileNotFoundError:
                raise self.changed(target, "has been removed") from None
            about = file.metadata()
        return file, [about.get(key, b"") for key in ("ETag", "Last-Modified", "VersionId")]

    @contextmanager
    def _asking(self) -> Iterator[Any]:
        """Of a failure only the code is passed on: its text may name the host or an access key."""
        import pyarrow as pa

        try:
            yield _filesystem(self)
        except (OSError, pa.ArrowInvalid) as error:
            code = _AWS_ERROR.search(str(error))
            raise self.unavailable(code[1] if code else "the request to S3 failed") from None


@cache
def _filesystem(bucket: Bucket) -> Any:
    """One for each process, which keeps its connections."""
    from pyarrow import fs

    variable = os.environ.get
    endpoint = (
        bucket.endpoint_override or variable("AWS_ENDPOINT_URL_S3") or variable("AWS_ENDPOINT_URL")
    )
    region = bucket.region or variable("AWS_REGION") or variable("AWS_DEFAULT_REGION")
    if not region:
        region = "us-east-1" if endpoint else fs.resolve_s3_region(bucket.root.partition("/")[0])
    return fs.S3FileSystem(
        access_key=bucket.access_key,
        secret_key=bucket.secret_key,
        anonymous=bucket.anonymous,
        region=region,
        endpoint_override=endpoint,
        scheme=bucket.scheme,
        connect_timeout=_CONNECT_SECONDS,
        request_timeout=_SILENT_SECONDS,
        retry_strategy=fs.AwsStandardS3RetryStrategy(_ATTEMPTS),
    )
