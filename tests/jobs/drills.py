"""Submitting and watching the `drill` analysis."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from service.analyses.core.catalogue import Call
from service.analyses.core.results import to_json
from service.engine.base.limits import DEFAULT_LIMITS
from service.jobs import JobSettings, Supervisor
from service.jobs.child import Assignment
from service.jobs.execution import Executor
from service.jobs.leases import Leases
from tests import server
from tests.jobs.site.analyses.drill import ANALYSIS
from tests.server import wait_until

SITE = Path(__file__).with_name("site")
PYTHONPATH = os.pathsep.join(map(str, (server.ROOT, SITE)))
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
"""Without these, Dask would look for the machine's outside address."""


class Drill:
    def __init__(self, parent, **options):
        self.folder = Path(tempfile.mkdtemp(dir=parent))
        self.body = {"folder": str(self.folder), **options}

    def submit(self, jobs, key=None):
        return jobs.submit(ANALYSIS, json.dumps(self.body).encode(), DEFAULT_LIMITS, key)["id"]

    def post(self, client):
        response = client.post("/v1/jobs/drill", json=self.body)
        assert response.status_code == 202, response.text
        return response.headers["location"]

    def journal(self, name):
        """The process id of each line of `started`, `finished` or `received`."""
        path = self.folder / name
        lines = path.read_text().splitlines() if path.exists() else []
        return [int(line.split()[0]) for line in lines]

    def go(self):
        (self.folder / "go").touch()

    def direct(self, result):
        """What a direct call returns with the seed that `result` reports."""
        shape = {name: self.body[name] for name in ("chunks", "stages") if name in self.body}
        twin = Drill(self.folder, seed=json.loads(result)["seed"], **shape)
        return to_json(Call(ANALYSIS, twin.body).run())


def execute(store, limits=DEFAULT_LIMITS):
    """Run the next job on this thread."""
    lease, row = Leases(store.database).claim(60)
    executor = Executor(store, JobSettings(), limits, lambda: 1)
    return executor.run(Assignment(lease.job_id, lease.token, row.analysis, row.seed))


def ended(get):
    """The job that `get` returns, once it has ended."""
    return wait_until(lambda: (job := get())["finished_at"] and job, 120)


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@contextmanager
def supervised(store, **settings):
    # At a low priority, a job could starve on a busy machine.
    supervisor = Supervisor(store, JobSettings(**{"nice": 0, **settings}))
    supervisor.start()
    try:
        yield supervisor
    finally:
        supervisor.stop()


@contextmanager
def dask_cluster(tmp_path, **settings):
    """The scheduler's address, and the processes of two workers with these settings."""
    about = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            environment = server.environment(tmp_path, **settings)
            process = stack.enter_context(subprocess.Popen(command, env=environment, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0", "--scheduler-file", about)
        wait_until(lambda: about.exists() and about.read_text().endswith("}"))
        address = json.loads(about.read_text())["address"]
        options = ("--nthreads", "1", "--no-nanny", "--local-directory", tmp_path)
        workers = [start("worker", address, *options) for _ in range(2)]
        wait_for = f"import distributed; distributed.Client('{address}').wait_for_workers(2, 90)"
        subprocess.run([sys.executable, "-c", wait_for], check=True)
        yield address, workers
