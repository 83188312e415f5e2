"""Chunks on a real scheduler."""

import logging
import socket

import pytest

from tests.jobs.drills import Drill, dask_cluster, ended, supervised
from tests.server import wait_until

pytestmark = [pytest.mark.system, pytest.mark.parametrize("database_url", [None], ids=["sqlite"])]


@pytest.fixture
def cluster(tmp_path):
    with dask_cluster(tmp_path) as found:
        yield found


def test_a_job_survives_the_death_of_one_worker_and_then_of_all(store, jobs, tmp_path, cluster):
    address, workers = cluster
    pids = sorted(worker.pid for worker in workers)
    with supervised(store, dask_scheduler=address):
        drill = Drill(tmp_path, chunks=60, pause=0.05, guess=1000, wait_from=30)
        job_id = drill.submit(jobs)
        wait_until(lambda: len(drill.journal("finished")) >= 10)
        wait_until(lambda: sorted(set(drill.journal("started"))) == pids)
        workers[0].kill()
        drill.go()
        assert ended(lambda: jobs.get(job_id))["status"] == "succeeded"
        assert sorted(set(drill.journal("started"))) == sorted(drill.journal("received")) == pids
        assert jobs.result(job_id) == drill.direct(jobs.result(job_id))

        drill = Drill(tmp_path, chunks=8, guess=1000, wait_from=0)
        job_id = drill.submit(jobs)
        assert wait_until(lambda: drill.journal("started")) == [workers[1].pid]
        workers[1].kill()
        drill.go()
        assert ended(lambda: jobs.get(job_id))["status"] == "succeeded"
        assert jobs.result(job_id) == drill.direct(jobs.result(job_id))


def test_a_job_runs_here_when_the_scheduler_does_not_answer(
    store, jobs, tmp_path, caplog, monkeypatch
):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "1s")
    caplog.set_level(logging.WARNING)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with supervised(store, dask_scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}"):
            job_id = Drill(tmp_path, guess=1000).submit(jobs)
            assert ended(lambda: jobs.get(job_id))["status"] == "succeeded"
            wait_until(lambda: "job ran without a pool" in caplog.messages)
