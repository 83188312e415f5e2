"""The commands, as real processes."""

import json
import re
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

from service.analyses.core.examples import CHALLENGER_FIT
from service.cli.serve import refusal_to_serve
from service.settings import Settings
from tests.server import (
    ROOT,
    assert_problem,
    command,
    connect,
    environment,
    in_process,
    serving,
    wait_until,
)


def refused(tmp_path, *flags, **settings):
    done = subprocess.run(
        command("serve", *flags),
        env=environment(tmp_path, **settings),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    return done.stderr


def ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(
    ("address", "settings", "allowed"),
    [
        ("127.0.0.1", {}, True),
        ("::1", {}, True),
        ("0.0.0.0", {}, False),
        ("::", {}, False),
        ("192.0.2.7", {}, False),
        ("0.0.0.0", {"api_keys": "key"}, True),
        ("0.0.0.0", {"allow_unauthenticated": True}, True),
        ("127.0.0.1", {"cors_origins": "*"}, False),
        ("127.0.0.1", {"cors_origins": "*", "api_keys": "key"}, True),
    ],
)
def test_where_it_may_listen(address, settings, allowed):
    assert (refusal_to_serve(Settings(**settings), address) is None) == allowed


def test_it_says_why_it_does_not_start(tmp_path):
    assert "GLM_API_KEYS" in refused(tmp_path, "--port", "0", cors_origins="*")
    assert "GLM_MAX_ROWS" in refused(tmp_path, "--port", "0", max_rows="many")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        said = refused(tmp_path, "--port", str(taken.getsockname()[1]), api_key="secret")
    assert "cannot listen" in said
    assert "Did you mean 'GLM_API_KEYS'?" in said
    assert "secret" not in said


def test_the_threads_are_sized_before_numpy_is_loaded():
    script = "import sys, service.cli.serve, service.cli.worker; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_starting_imports_nothing_that_the_first_answer_does_not_need():
    script = (
        "import sys; from service.api.app import create_app; from service.settings import Settings;"
        "create_app(Settings()); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    slow = {
        "alembic",
        "pandas",
        "pyarrow",
        "scipy.optimize",
        "scipy.stats",
        "sklearn",
        "sqlalchemy",
    }
    assert not slow & set(loaded)


@contextmanager
def fit_in_flight(server):
    """A connection whose request has been taken up, and the function that sends its body."""
    body = json.dumps(CHALLENGER_FIT).encode()
    head = f"POST /v1/fit HTTP/1.1\r\nContent-Length: {len(body)}\r\nExpect: 100-continue\r\n\r\n"
    address = ("127.0.0.1", server.client.base_url.port)
    with socket.create_connection(address, timeout=60) as connection:
        connection.sendall(head.encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        yield connection, lambda: connection.sendall(body)


def is_closed(server):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", server.client.base_url.port)) != 0


def test_shutdown_finishes_requests_in_flight_and_sends_stragglers_away(tmp_path):
    with (
        serving(tmp_path, shutdown_seconds=3) as server,
        fit_in_flight(server) as (prompt, send_body),
        fit_in_flight(server) as (straggler, _),
    ):
        server.process.terminate()
        wait_until(lambda: is_closed(server))
        send_body()
        assert prompt.recv(12) == b"HTTP/1.1 200"
        assert straggler.recv(12) == b"HTTP/1.1 503"
        assert server.process.wait(60) == 0


def test_logs_and_metrics_hold_nothing_that_a_caller_sent(tmp_path):
    data = {"secret_y": [1, 2, "secret cell"], "x": [1, 2, 3]}
    with serving(tmp_path, api_keys="secret-key", log_level="debug") as server:
        client = server.client
        client.get("/v1/models", headers={"Authorization": "Bearer secret-guess"})
        client.headers["Authorization"] = "Bearer secret-key"
        fit = client.post("/v1/fit", json={"data": data, "model": {"formula": "secret_y ~ x"}})
        client.post("/v1/datasets", json=data).raise_for_status()
        for path in ("/secret", "/v1/models/secret", "/v1/models?limit=secret"):
            client.get(path)
        client.request("PROPFIND", "/health")
        metrics = client.get("/metrics").text
    assert "secret" in fit.text
    assert "secret" not in metrics + server.log_path.read_text()
    assert len(server.logs()) == len(server.log_path.read_text().splitlines())
    (line,) = [item for item in server.logs() if item.get("route") == "/v1/fit"]
    assert (line["request_id"], line["status"]) == (fit.headers["x-request-id"], 422)
    assert line["code"] == fit.json()["code"]
    assert 'glm_requests_total{method="GET",route="/v1/models/{id}",status="404"} 1.0' in metrics
    assert 'method="other"' in metrics


def test_a_store_that_cannot_be_used_is_a_503_until_it_can(tmp_path):
    obstacle = tmp_path / "volume"
    obstacle.write_text("a file where the directory should be")
    with in_process(obstacle / "data") as client:
        assert_problem(client.get("/ready"), 503, "store_unavailable")
        assert client.post("/v1/models", json=CHALLENGER_FIT).status_code == 503
        assert client.post("/v1/fit", json=CHALLENGER_FIT).status_code == 200
        obstacle.unlink()
        assert client.post("/v1/models", json=CHALLENGER_FIT).status_code == 201
        assert client.get("/ready").status_code == 200
        client.state.stopping.set()
        assert_problem(client.get("/ready"), 503, "shutting_down")


def job_succeeded(client, job):
    return client.get(job.headers["location"]).json()["status"] == "succeeded"


@pytest.mark.system
@pytest.mark.parametrize("stop", ["terminate", "kill"])
def test_several_workers_count_together_and_end_with_their_parent(tmp_path, stop):
    with serving(tmp_path, "--workers", "2") as server:
        sent = []

        def both_have_answered():
            with connect(server.url) as fresh:
                sent.append(fresh.get("/ready"))
            return len({line["pid"] for line in server.logs() if line.get("route") == "/ready"}) > 1

        wait_until(both_have_answered)
        total = rf'glm_requests_total{{method="GET",route="/ready",status="200"}} {len(sent)}\.0'
        wait_until(lambda: re.search(total, server.client.get("/metrics").text))
        job = server.client.post("/v1/jobs/fit", json=CHALLENGER_FIT)
        wait_until(lambda: job_succeeded(server.client, job))
        children = psutil.Process(server.process.pid).children(recursive=True)
        assert len(children) > 2
        getattr(server.process, stop)()
        wait_until(lambda: all(map(ended, children)))


@pytest.mark.system
def test_a_worker_runs_the_jobs_that_a_server_only_accepts(tmp_path):
    with serving(tmp_path, job_workers=0) as server:
        job = server.client.post("/v1/jobs/fit", json=CHALLENGER_FIT)
        assert job.json()["status"] == "queued"
        with subprocess.Popen(command("worker"), env=environment(tmp_path)) as worker:
            try:
                wait_until(lambda: job_succeeded(server.client, job))
            finally:
                worker.terminate()
        assert worker.returncode == 0


@pytest.mark.system
def test_under_load_nothing_fails_and_memory_stays_flat():
    load = [sys.executable, "benchmarks/load.py", "--seconds=18", "--clients=8", "--json"]
    done = subprocess.run(load, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(json.loads(done.stdout)["requests"]) == 6
