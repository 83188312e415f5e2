"""A job process as its supervisor sees it, and what the two say to each other."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing import Pipe
from pathlib import Path

from service.engine.base.limits import Limits
from service.jobs.settings import JobSettings
from service.sources.setting import Sources

_ONE_THREAD = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


@dataclass(frozen=True)
class Setup:
    data_dir: Path
    database_url: str | None = field(repr=False)
    settings: JobSettings
    limits: Limits
    sources: Sources


@dataclass(frozen=True)
class Assignment:
    job_id: str
    token: str
    analysis: str
    seed: int


@dataclass(frozen=True)
class Report:
    outcome: str
    """`succeeded`, `revoked`, or the code of the job's error."""
    fault: str | None = None
    """For the log: the kind and place of a failure of ours, with none of its message."""
    lost_pools: tuple[str, ...] = ()
    """For the log: each pool that the job had to go on without, and the kind of its failure."""


@dataclass(frozen=True)
class Need:
    """A job process asks for memory, and waits for a `Grant`."""

    size: int
    """What it would grow to."""
    workers: int = 0
    """The pool that it would like. It gets what there is room for, without a wait."""


@dataclass(frozen=True)
class Grant:
    workers: int


class Child:
    """It leads a process group of its own, which its pool of workers joins."""

    def __init__(self, setup: Setup) -> None:
        self.connection, theirs = Pipe()
        self._cores = 0
        environment = {
            **os.environ,
            **dict.fromkeys(_ONE_THREAD, "1"),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "service.jobs.process", str(os.getpid())],
                stdin=theirs.fileno(),
                env=environment,
                process_group=0,
            )
        self.pid = self._process.pid
        self.send(setup)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: Setup | Assignment | Grant | int) -> None:
        with suppress(OSError):  # A death is noticed by `report`.
            self.connection.send(message)

    def allow(self, cores: int) -> None:
        """Say how many cores its job may use from now on."""
        if cores != self._cores:
            self._cores = cores
            self.send(cores)

    def grant(self, workers: int) -> None:
        self.send(Grant(workers))

    def report(self) -> Report | Need | None:
        """How its job ended, or what it waits for. Raises `EOFError` if the process has died."""
        try:
            report: Report | Need | None = (
                self.connection.recv() if self.connection.poll() else None
            )
        except (EOFError, OSError):
            # The pipe closes a moment before the exit, and `kill` must not replace the exit code.
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            raise EOFError from None
        return report

    def kill(self) -> int:
        """End it and all that it started, and return its exit code."""
        # SIGTERM ends all of them at once except joblib's resource trackers, which then delete
        # the shared files and semaphores, and exit.
        self._signal(signal.SIGTERM)
        try:
            self._process.wait(1)
        except subprocess.TimeoutExpired:
            self._signal(signal.SIGKILL)
            self._process.wait()
        self.connection.close()
        # As process 1 of a container we inherit the orphans, and have to collect them.
        with suppress(ChildProcessError):
            while True:
                os.waitpid(-self.pid, 0)
        return self._process.returncode

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, number)
