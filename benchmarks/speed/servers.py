"""Servers on loopback for the benchmarks, and one plain client for all of them."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

HERE = Path(__file__).parent
COMMANDS: dict[str, Callable[[str], list[str]]] = {
    "glm-service": lambda port: [sys.executable, "-m", "service", "serve", "--port", port],
    "FastAPI wrapper": lambda port: [
        *(sys.executable, "-m", "uvicorn", "benchmarks.speed.wrapper:app"),
        *("--port", port, "--no-access-log"),
    ],
    "R plumber": lambda port: ["Rscript", str(HERE / "plumber.R"), port],
}


def encode(body: Any) -> bytes:
    return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


class Client:
    def __init__(self, port: int, *, keep_alive: bool, pid: int | None = None) -> None:
        self.pid = pid
        """The server's."""
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=600)
        self.keep_alive = keep_alive

    def call(self, path: str, body: bytes | None = None, method: str | None = None) -> Any:
        return orjson.loads(self.fetch(path, body, method))

    def fetch(self, path: str, body: bytes | None = None, method: str | None = None) -> bytes:
        method = method or ("GET" if body is None else "POST")
        try:
            self.connection.request(method, path, body, {"Content-Type": "application/json"})
            response = self.connection.getresponse()
        except ConnectionError:  # the server closed an idle connection
            self.connection.close()
            self.connection.request(method, path, body, {"Content-Type": "application/json"})
            response = self.connection.getresponse()
        content = response.read()
        if not self.keep_alive:
            self.connection.close()
        if response.status >= 300:
            raise RuntimeError(f"{path} answered {response.status}: {content[:300]!r}")
        return content


@contextmanager
def serving(name: str = "glm-service", **settings: object) -> Iterator[Client]:
    """A server that accepts connections, and is stopped afterwards."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        named = {f"GLM_{key.upper()}": str(value) for key, value in settings.items()}
        process = subprocess.Popen(
            COMMANDS[name](str(port)),
            env={**os.environ, "GLM_DATA_DIR": folder, **named},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            _wait_for(port, process)
            # On a kept connection plumber waits 40 ms for an acknowledgement; a new one is quicker.
            yield Client(port, keep_alive=name != "R plumber", pid=process.pid)
        finally:
            process.terminate()
            process.wait(60)


def _wait_for(port: int, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection(("127.0.0.1", port)).close()
        except OSError:
            time.sleep(0.005)
        else:
            return
    raise RuntimeError(f"{process.args} did not start")
