"""What a folder and a bucket have in common: paths, listing, and a file that must not change."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from service.engine.base.errors import InputError, quoted

MAX_FILES = 100_000
"""Of one link, whose record is read at each use."""

_NOT_A_NAME = re.compile(r"\.{0,2}|.*[\x00-\x1f\\\ud800-\udfff].*", re.DOTALL)
_TABLE_FORMATS = re.compile(r"(^|/)(_delta_log|\.hoodie|metadata/[^/]+\.metadata\.json)(/|$)")


@dataclass(frozen=True)
class Found:
    path: str
    """From the source's root, as it was reached."""
    target: str
    """The same with every symbolic link resolved."""


@dataclass(frozen=True)
class OpenFile:
    size: int
    stamp: str
    """It differs once the file has been written again: its time, or its ETag."""
    read: Callable[[int, int], bytes]
    """So many bytes (the second argument) from an offset; fewer at the file's end."""
    remote: Any = None
    """pyarrow's own handle, where each read is a request: it joins them and sends them at once."""


class Place(ABC):
    """A source. It holds no connection, so it can be sent to another process."""

    name: str

    @abstractmethod
    def walk(self, path: str) -> Iterator[Found]:
        """The file at a `plain_path`, or the files below it that `is_data`."""

    @abstractmethod
    def open(self, target: str) -> AbstractContextManager[OpenFile]:
        """Leaving the block raises `changed` if the file was written to meanwhile, also in place
        of an error that this may have caused."""

    def files(self, path: str) -> list[Found]:
        """In the order of their paths, with numbers by value: part-2 comes before part-10."""
        found: dict[str, Found] = {}
        for file in self.walk(path):
            if (first := found.setdefault(file.target, file)) is not file:
                raise reached_twice(first.path, file.path)
            if len(found) > MAX_FILES:
                detail = (
                    f"{shown(path)} holds more than {MAX_FILES:,} files. Link its folders one by "
                    "one, or rewrite it in larger files."
                )
                raise InputError("too_many_files", detail, "path")
        return sorted(found.values(), key=lambda file: (_natural(file.path), file.path))

    def changed(self, target: str, how: str = "has changed") -> InputError:
        detail = (
            f"The file {shown(target)} of source {quoted(self.name)} {how} since it was linked. "
            "Link the data again, which gives a new dataset."
        )
        return InputError("source_changed", detail)

    def unavailable(self, reason: str) -> InputError:
        detail = f"Source {quoted(self.name)} cannot be read ({reason}). Try again, or tell its "
        return InputError("source_unavailable", detail + "operator.")

    def no_such_path(self, path: str) -> InputError:
        detail = f"Source {quoted(self.name)} has no file or folder {shown(path)}."
        return InputError("unknown_path", detail, "path")


def shown(path: str) -> str:
    """A path for a message. Its end tells most, so a long one loses its start."""
    return f"'{path}'" if len(path) <= 200 else f"'…{path[-200:]}'"


def plain_path(path: str) -> str:
    """A request's path as names joined by slashes; the empty one is the whole source."""
    if path in ("", "."):
        return ""
    plain = path.removeprefix("./").removesuffix("/")
    if any(map(_NOT_A_NAME.fullmatch, plain.split("/"))):
        detail = (
            f"{shown(path)} is not a path inside the source. Give names joined by '/', such as "
            "'claims/2026', with no '..', leading '/', backslash or URL."
        )
        raise InputError("invalid_path", detail, "path")
    return plain


def is_data(below: str) -> bool:
    """Whether to read what lies at this path below the linked folder. Writers keep their own
    files under names that start with '.' or '_'."""
    if _TABLE_FORMATS.search(below):
        detail = (
            f"The folder holds {shown(below)}, so it is a Delta, Hudi or Iceberg table, whose "
            "files include deleted and replaced rows. Export the table as plain Parquet."
        )
        raise InputError("unsupported", detail, "path")
    names = below.split("/")
    return not any(name[:1] == "." or (name[:1] == "_" and "=" not in name) for name in names)


def reached_twice(first: str, second: str) -> InputError:
    detail = (
        f"{shown(first)} and {shown(second)} are the same, through a symbolic link, so its rows "
        "would count twice. Link a folder that holds only one of them."
    )
    return InputError("invalid_path", detail, "path")


def _natural(path: str) -> list[str | int]:
    pieces = re.split(r"([0-9]+)", path)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]
