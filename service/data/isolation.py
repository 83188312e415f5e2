"""Reading binary formats in a process of their own, under a cap on memory and time.

A few kilobytes of Excel, Parquet or Arrow can ask their reader for terabytes, in more ways than can
be checked beforehand, and calamine aborts the process when an allocation fails.
"""

import os
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import orjson

from service.data.dataset import Dataset
from service.data.options import FileOptions
from service.engine.errors import InputError
from service.engine.limits import Limits

_REFUSED, _DAMAGED, _OUT_OF_MEMORY = 10, 11, 12
_LIBRARY_BYTES = 2**28
"""What the interpreter and its libraries may take on top of the data."""

_USUAL_EXPANSION = 40
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}


def read_isolated(content: bytes, options: FileOptions, limits: Limits) -> Dataset:
    # Requests share the memory limit, so all of it is claimed only when a usual share falls short.
    usual = min(2**26 + _USUAL_EXPANSION * len(content), limits.memory_bytes)
    for memory in sorted({usual, limits.memory_bytes}):
        limits.require_memory(memory, "Reading the file")
        child = _run_child(content, options, limits, memory)
        if child.returncode == 0:
            dataset = Dataset.from_arrow(child.stdout)
            return replace(dataset, read_as={"format": str(options.format), **dataset.read_as})
        if child.returncode == _REFUSED:
            raise InputError(*orjson.loads(child.stdout))
        if child.returncode == _DAMAGED:
            raise InputError(
                "invalid_file",
                f"The file cannot be read as {options.format}: it is damaged, cut short, "
                "encrypted or in another format. Save and send it again.",
            )
        if child.returncode == 1:
            raise RuntimeError("The process that reads binary files could not start.")
    raise InputError(
        "too_much_memory",
        f"The file expands to more than the limit of {limits.memory_bytes / 2**20:,.0f} MB "
        "(GLM_MAX_MEMORY_BYTES), or is damaged. Send fewer rows or columns; in a workbook, delete "
        "stray cells far from the table.",
    )


def _run_child(
    content: bytes, options: FileOptions, limits: Limits, memory: int
) -> subprocess.CompletedProcess[bytes]:
    task = {"options": options.model_dump(), "limits": asdict(limits), "memory": memory}
    package_root = str(Path(__file__).parents[2])
    start = f"import sys; sys.path.append({package_root!a}); import {__name__} as m; m.serve()"
    environment = {name: value for name, value in os.environ.items() if name[:4] != "GLM_"}
    seconds = 60 + len(content) / 2**18
    try:
        return subprocess.run(
            [sys.executable, "-P", "-c", start],
            input=orjson.dumps(task) + b"\n" + content,
            capture_output=True,
            env=environment | _ENVIRONMENT,
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        detail = f"The file could not be read in {seconds:,.0f} s. Send it as CSV, or in parts."
        raise InputError("invalid_file", detail) from None


class _NoPandas:
    """pyarrow imports pandas if it can, which would double the time that the child takes."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def serve() -> None:
    """The child: a task and a file on standard input, the stored form on standard output."""
    sys.meta_path.insert(0, _NoPandas())
    from service.data.columnar import read_arrow, read_parquet
    from service.data.workbook import read_workbook

    task = orjson.loads(sys.stdin.buffer.readline())
    options, limits = FileOptions(**task["options"]), Limits(**task["limits"])
    _cap_memory(_LIBRARY_BYTES + task["memory"])
    try:
        content = sys.stdin.buffer.read()
        if options.format == "excel":
            dataset = read_workbook(content, options, limits)
        else:
            dataset = (read_parquet if options.format == "parquet" else read_arrow)(content, limits)
        output, status = dataset.to_arrow(), 0
    except InputError as error:
        output, status = orjson.dumps([error.code, error.detail, error.field]), _REFUSED
    except BaseException as error:  # A panic in Rust is no `Exception`.
        exhausted = isinstance(error, MemoryError) or re.search("alloc|limit exceeded", str(error))
        output, status = b"", _OUT_OF_MEMORY if exhausted else _DAMAGED
    sys.stdout.buffer.write(output)
    sys.stdout.buffer.flush()
    os._exit(status)


def _cap_memory(n_bytes: int) -> None:
    with suppress(ImportError, ValueError):  # Windows has no such limit, and macOS may refuse it.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (n_bytes, n_bytes))
