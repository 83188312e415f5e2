"""A source that is a folder of this machine.

Symbolic links are resolved once, in listing, and must stay inside. After that every name is opened
from its parent's descriptor without following links, so one that is swapped in leads nowhere.
pyarrow's own filesystem follows them.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, quoted
from service.sources.place import Found, OpenFile, Place, is_data, reached_twice, shown

_NOT_THERE = (
    errno.ENOENT,
    errno.ENOTDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.ENXIO,
    errno.ESTALE,
)


@dataclass(frozen=True)
class Folder(Place):
    name: str
    root: Path

    def walk(self, path: str) -> Iterator[Found]:
        pending, folders = [Found(path, self._resolved(path, path))], dict[str, str]()
        while pending:
            found = pending.pop()
            with self._descriptor(found.target, self.no_such_path(found.path)) as descriptor:
                mode = os.fstat(descriptor).st_mode
                names = sorted(os.listdir(descriptor)) if stat.S_ISDIR(mode) else []  # noqa: PTH208
            if stat.S_ISREG(mode):
                yield found
            elif (first := folders.setdefault(found.target, found.path)) != found.path:
                raise reached_twice(first, found.path)
            for name in checked(names):
                reached = f"{found.path}/{name}".lstrip("/")
                if is_data(reached[len(path) :].lstrip("/")):
                    target = self._resolved(f"{found.target}/{name}".lstrip("/"), reached)
                    pending.append(Found(reached, target))

    @contextmanager
    def open(self, target: str) -> Iterator[OpenFile]:
        gone = self.changed(target, "has been removed or replaced")
        with self._descriptor(target, gone) as descriptor:
            before = os.fstat(descriptor)
            if not stat.S_ISREG(before.st_mode):
                raise gone
            try:
                read = partial(_read, descriptor)
                yield OpenFile(before.st_size, str(before.st_mtime_ns), read)
            finally:
                after = os.fstat(descriptor)
                # A writer can set the file's time back, but not the time of doing so.
                if (after.st_size, after.st_ctime_ns) != (before.st_size, before.st_ctime_ns):
                    raise self.changed(target)

    def _resolved(self, path: str, reached: str) -> str:
        root, real = os.path.realpath(self.root), Path(os.path.realpath(self.root / path))
        if not real.is_relative_to(root):
            detail = f"{shown(reached)} leads out of source {quoted(self.name)}."
            raise InputError("invalid_path", detail, "path")
        return "/".join(real.relative_to(root).parts)

    @contextmanager
    def _descriptor(self, target: str, if_absent: InputError) -> Iterator[int]:
        """Also explains the system's errors in the block. pyarrow's own have no number."""
        descriptor = None
        try:
            descriptor = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
            for name in filter(None, target.split("/")):
                if name == "..":
                    raise if_absent
                # Without O_NONBLOCK, opening a named pipe would wait for its writer.
                flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                parent, descriptor = descriptor, os.open(name, flags, dir_fd=descriptor)
                os.close(parent)
            yield descriptor
        except OSError as error:
            if error.errno is None:
                raise
            absent = descriptor is not None and error.errno in _NOT_THERE
            raise (if_absent if absent else self.unavailable(os.strerror(error.errno))) from None
        finally:
            if descriptor is not None:
                os.close(descriptor)


def _read(descriptor: int, offset: int, length: int) -> bytes:
    return os.pread(descriptor, length, offset)
