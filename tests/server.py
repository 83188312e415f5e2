"""The service for tests: in this process, or as a real server on a free loopback port."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import uvicorn

from service.api.app import create_app
from service.api.protocol import GuardedProtocol
from service.settings import Settings

ROOT = Path(__file__).parent.parent


@contextmanager
def in_process(data_dir, **settings):
    """A client of an application that runs on a thread of this process, with these `Settings`.

    `client.state` is its `State`, and patches made by the test apply to it.
    """
    app = create_app(Settings(data_dir=data_dir, **settings))
    config = uvicorn.Config(
        app, http=GuardedProtocol, log_config=None, ws="none", timeout_graceful_shutdown=5
    )
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener.dup()],))
    thread.start()
    try:
        with connect(url) as client:
            client.app, client.state = app, app.state.service
            wait_until(lambda: server.started)
            yield client
    finally:
        app.state.service.stopping.set()
        server.should_exit = True
        thread.join()


def connect(url):
    # Nothing here speaks TLS, and loading certificates would take longer than most tests.
    return httpx.Client(base_url=url, timeout=120, trust_env=False, verify=False)


def command(*words):
    return [sys.executable, "-m", "service", *words]


def environment(data_dir, **settings):
    """The environment of a `glm-service` command that has these settings and no others."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("GLM_")}
    given = {"data_dir": data_dir, **settings}
    named = {f"GLM_{name.upper()}": str(value) for name, value in given.items()}
    return {**inherited, **named, "PYTHONPATH": str(ROOT)}


def wait_until(condition, seconds=60):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


@dataclass
class Server:
    process: subprocess.Popen
    log_path: Path
    url: str = ""
    client: httpx.Client | None = None

    def logs(self):
        """The log so far, an object for each line."""
        lines = self.log_path.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def find_url(self):
        assert self.process.poll() is None, self.log_path.read_text()
        return next((line["url"] for line in self.logs() if line["message"] == "listening"), None)


@contextmanager
def serving(data_dir, *flags, **settings):
    """A `glm-service serve` process that has answered /health, and is stopped afterwards."""
    Path(data_dir).mkdir(parents=True, exist_ok=True)
    log_path = Path(data_dir, f"server-{time.monotonic_ns()}.log")
    with log_path.open("wb") as log:
        process = subprocess.Popen(
            command("serve", "--port", "0", *flags),
            env=environment(data_dir, **settings),
            stdout=log,
            stderr=log,
        )
    server = Server(process, log_path)
    try:
        server.url = wait_until(server.find_url)
        with connect(server.url) as server.client:
            server.client.get("/health").raise_for_status()
            yield server
    finally:
        process.terminate()
        try:
            process.wait(40)
        finally:
            process.kill()


def assert_problem(response, status, code):
    """The body of a response that has to be this refusal."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert (problem["status"], problem["code"]) == (status, code)
    assert ("retry-after" in response.headers) == (status in (429, 503))
    return problem
