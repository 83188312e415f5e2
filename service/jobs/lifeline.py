"""Knowing that a process has died: a parent, or the holder of a lease."""

import ctypes
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_PR_SET_PDEATHSIG = 1


def die_with_parent(parent: int) -> None:
    """End this process when `parent` ends, however that happens."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        # The kernel does it even while a library call holds the interpreter lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM), 0, 0, 0)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, name="glm-lifeline", daemon=True).start()


@cache
def _machine() -> str:
    """The same for two processes only if a process id means the same to both."""
    names = [socket.gethostname()]
    with suppress(OSError):
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        names.append(str(Path("/proc/self/ns/pid").readlink()))
    return "/".join(names)


def identity() -> str:
    import psutil

    return f"{_machine()} {os.getpid()} {psutil.Process().create_time()}"


def known_dead(holder: str) -> bool:
    """Whether the process with this `identity` was on this machine, and is no more."""
    import psutil

    machine, pid, started = holder.rsplit(" ", 2)
    if machine != _machine():
        return False
    try:
        process = psutil.Process(int(pid))
        # Start times are worked out from the boot time, which moves a little with the clock.
        another = abs(process.create_time() - float(started)) > 2
        return another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False
