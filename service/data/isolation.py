"""Reading in a process of its own, under a cap on memory and time.

A few kilobytes of Excel, Parquet or Arrow can ask their reader for terabytes, in more ways than can
be checked beforehand, and calamine aborts the process when an allocation fails. A large JSON text
would hold the interpreter lock, and so the whole server, for seconds.
"""

import importlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from service.data.dataset import Dataset
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits

Reader = Callable[..., dict[str, Any]]
"""A module's function of the content, the limits and keywords. The values that it returns are
Datasets or can be written as JSON."""

_REFUSED, _DAMAGED, _OUT_OF_MEMORY = 10, 11, 12
_LIBRARY_BYTES = 2**28
"""What the interpreter and its libraries may take on top of the data."""

_LOOK_SECONDS = 0.1
"""Between two checkpoints while the child works."""

_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}


def isolated(
    reader: Reader,
    content: bytes,
    limits: Limits,
    usual_bytes: int,
    kind: str,
    descriptors: Sequence[int] = (),
    **keywords: Any,
) -> dict[str, Any]:
    """`reader(content, limits, **keywords)`, from a child process that has these files open."""
    from service.data import stored  # late, because the child keeps pandas out of pyarrow first

    task = {"reader": [reader.__module__, reader.__name__], "keywords": keywords}
    # Requests share the memory limit, so all of it is claimed only when the usual falls short.
    for memory in sorted({min(usual_bytes, limits.memory_bytes), limits.memory_bytes}):
        limits.require_memory(memory, "Reading the data")
        with _scratch() as answer:
            own = {**task, "limits": asdict(limits), "cap": memory}
            status = _run_child(own, content, answer, descriptors)
            answer.seek(0)
            if status == 0:
                fields, sizes = json.loads(answer.readline())
                tables = {name: stored.read(answer.read(n)) for name, n in sizes.items()}
                return {**fields, **tables}
            if status == _REFUSED:
                raise InputError(*json.loads(answer.read()))
        if status == _DAMAGED:
            raise InputError(
                "invalid_file",
                f"The data cannot be read as {kind}: it is damaged, cut short, encrypted or in "
                "another format. Save and send it again.",
            )
        if status == 1:
            raise RuntimeError("The process that reads data could not start.")
    raise InputError(
        "too_much_memory",
        f"The data expands to more than the limit of {limits.memory_bytes / 2**20:,.0f} MB "
        "(GLM_MAX_MEMORY_BYTES), or is damaged. Send fewer rows or columns; in a workbook, delete "
        "stray cells far from the table.",
    )


def _scratch() -> IO[bytes]:
    """A file without a name, in memory where the system can do that. A pipe is far slower."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("glm-service"), "w+b")
    return tempfile.TemporaryFile()


def _run_child(
    task: dict[str, Any], content: bytes, answer: IO[bytes], descriptors: Sequence[int]
) -> int:
    package_root = str(Path(__file__).parents[2])
    start = f"import sys; sys.path.append({package_root!a}); import {__name__} as m; m.serve()"
    environment = {name: value for name, value in os.environ.items() if name[:4] != "GLM_"}
    seconds = 60 + (len(content) + sum(os.fstat(one).st_size for one in descriptors)) / 2**18
    with _scratch() as question:
        question.writelines([json.dumps({**task, "size": len(content)}).encode(), b"\n", content])
        question.seek(0)
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", start],
            stdin=question,
            stdout=answer,
            stderr=subprocess.DEVNULL,
            pass_fds=descriptors,
            env=environment | _ENVIRONMENT,
        )
        try:
            for _ in checked(range(int(seconds / _LOOK_SECONDS))):
                with suppress(subprocess.TimeoutExpired):
                    return child.wait(_LOOK_SECONDS)
        finally:
            child.kill()
            child.wait()
    detail = f"The data could not be read in {seconds:,.0f} s. Send it as CSV."
    raise InputError("invalid_file", detail)


class _NoPandas:
    """pyarrow imports pandas if it can, which would double the time that the child takes."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def serve() -> None:
    """The child. A line of JSON comes before the content, and before the datasets that it gives."""
    sys.meta_path.insert(0, _NoPandas())
    task = json.loads(sys.stdin.buffer.readline())
    module, name = task["reader"]
    reader = getattr(importlib.import_module(module), name)
    importlib.import_module("service.data.stored")
    _cap_memory(_LIBRARY_BYTES + task["cap"])
    try:
        content = sys.stdin.buffer.read(task["size"])
        output, status = _written(reader(content, Limits(**task["limits"]), **task["keywords"])), 0
    except InputError as error:
        output, status = [json.dumps([error.code, error.detail, error.field]).encode()], _REFUSED
    except BaseException as error:  # A panic in Rust is no `Exception`.
        exhausted = isinstance(error, MemoryError) or re.search("alloc|limit exceeded", str(error))
        output, status = [], _OUT_OF_MEMORY if exhausted else _DAMAGED
    sys.stdout.buffer.writelines(output)
    sys.stdout.buffer.flush()
    os._exit(status)


def _written(values: dict[str, Any]) -> list[bytes]:
    from service.data import stored

    tables = {
        name: stored.write(item) for name, item in values.items() if isinstance(item, Dataset)
    }
    fields = {name: None if name in tables else item for name, item in values.items()}
    sizes = {name: len(table) for name, table in tables.items()}
    return [json.dumps([fields, sizes]).encode(), b"\n", *tables.values()]


def _cap_memory(n_bytes: int) -> None:
    with suppress(ImportError, ValueError):  # Windows has no such limit, and macOS may refuse it.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (n_bytes, n_bytes))
