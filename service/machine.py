"""The processors and memory that this process may use, which in a container is not the host's."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def cpu_count(root: Path = Path("/")) -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for group in _groups("cpu", root):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and min(quota) > 0:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min((count for count in counts if count), default=1)


def memory_bytes(root: Path = Path("/")) -> int:
    sizes = [psutil.virtual_memory().total]
    for group in _groups("memory", root):
        sizes += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(sizes)


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """This process's control groups, version 1 and 2, and their parents, whose limits bind too."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / (controller if controllers else "")
        path = Path(name.lstrip("/"))
        yield from (mount / part for part in (path, *path.parents))


def _numbers(path: Path) -> list[int]:
    """The file's integers; none if it is absent or says `max`."""
    try:
        return [int(word) for word in _text(path).split()]
    except ValueError:
        return []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
