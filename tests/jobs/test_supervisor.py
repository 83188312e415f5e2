"""Jobs in real processes, under a supervisor in this one."""

import os
import signal

import psutil
import pytest

from service.jobs.leases import Leases
from tests.jobs.drills import Drill, alive, ended, supervised
from tests.server import wait_until
from tests.store.stores import count_rows


def first_process(drill):
    return psutil.Process(wait_until(lambda: drill.journal("started"))[0])


def test_short_jobs_share_a_process_that_a_cancellation_kills(store, jobs, tmp_path):
    short, stuck = Drill(tmp_path, chunks=20), Drill(tmp_path, fault="hog")
    with supervised(store, workers=2):
        job_id = short.submit(jobs)
        assert ended(lambda: jobs.get(job_id))["status"] == "succeeded"
        assert first_process(short).children() == []
        wait_until(lambda: first_process(short).status() == psutil.STATUS_SLEEPING)
        job_id = stuck.submit(jobs)
        process = first_process(stuck)
        assert jobs.cancel(job_id)["status"] == "cancelled"
        wait_until(lambda: not alive([process]), 20)


@pytest.mark.system
def test_a_long_job_is_spread_and_gives_the_direct_result(store, jobs, tmp_path):
    drill = Drill(tmp_path, chunks=40, stages=2, pause=0.01, guess=1000, wait_from=0)
    with supervised(store, workers=2):
        job_id = drill.submit(jobs)
        workers = wait_until(lambda: len(pids := set(drill.journal("started"))) == 2 and pids)
        assert sorted(drill.journal("received")) == sorted(workers)
        family = first_process(drill).parent().children()
        drill.go()
        assert ended(lambda: jobs.get(job_id))["status"] == "succeeded"
        assert jobs.result(job_id) == drill.direct(jobs.result(job_id))
        assert len(drill.journal("received")) <= 4  # once for each worker and stage

        refusing = Drill(tmp_path, chunks=40, guess=1000, fault="refuse", fault_from=7)
        job_id = refusing.submit(jobs)
        assert ended(lambda: jobs.get(job_id))["error"]["detail"] == "Chunk 7 refuses."
    wait_until(lambda: not alive(family), 20)


@pytest.mark.system
@pytest.mark.parametrize("database_url", [None], ids=["sqlite"])
class TestOnOneDatabase:
    def test_a_job_that_kills_its_process_fails_and_the_queue_goes_on(self, store, jobs, tmp_path):
        poison = Drill(tmp_path, fault="die")
        first, second = poison.submit(jobs), Drill(tmp_path).submit(jobs)
        with supervised(store, attempts=2):
            assert ended(lambda: jobs.get(second))["status"] == "succeeded"
        assert jobs.get(first)["error"]["code"] == "worker_died"
        assert len(set(poison.journal("started"))) == 2

    def test_a_job_that_kills_its_pool_fails(self, store, jobs, tmp_path):
        job_id = Drill(tmp_path, fault="die", guess=1000).submit(jobs)
        with supervised(store, workers=2, attempts=1):
            assert ended(lambda: jobs.get(job_id))["error"]["code"] == "worker_died"

    def test_the_time_limit_counts_earlier_tries(self, store, jobs, tmp_path):
        job_id = Drill(tmp_path, wait_from=0).submit(jobs)
        leases = Leases(store.database)
        leases.hand_back(leases.claim(60)[0], used=999)
        with supervised(store, timeout_seconds=1000):
            assert ended(lambda: jobs.get(job_id))["error"]["code"] == "time_limit"

    def test_a_graceful_stop_is_not_a_try(self, store, jobs, tmp_path):
        drill = Drill(tmp_path, wait_from=0)
        job_id = drill.submit(jobs)
        with supervised(store, attempts=1, nice=1):
            process = first_process(drill)
            assert process.nice() == min(19, os.nice(0) + 1)
            process.send_signal(signal.SIGTERM)
            wait_until(lambda: len(drill.journal("started")) == 2)
        assert jobs.get(job_id)["status"] == "queued"

    def test_a_second_job_takes_its_share_of_the_cores(self, store, jobs, tmp_path):
        long = Drill(tmp_path, chunks=20_000, pause=0.05, guess=1000)
        with supervised(store, workers=2):
            long.submit(jobs)
            coordinator = first_process(long).ppid()
            other = Drill(tmp_path, wait_from=0)
            other.submit(jobs)
            wait_until(lambda: long.journal("started")[-1] == coordinator)
            other.go()
            wait_until(lambda: long.journal("started")[-1] != coordinator)


def test_a_supervisor_without_workers_only_cleans_up(store, jobs, tmp_path):
    cancelled, waiting = (Drill(tmp_path).submit(jobs) for _ in range(2))
    jobs.cancel(cancelled)
    with supervised(store, workers=0, retention_seconds=0.1):
        wait_until(lambda: count_rows(store, "jobs") == 1)
    assert jobs.get(waiting)["status"] == "queued"
