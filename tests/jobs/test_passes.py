"""A streamed fit as a job: its progress, its interruption, and its passes on Dask."""

import json
import pickle
from contextlib import closing

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.analyses.core.results import to_json
from service.data import from_python
from service.data.parted import split
from service.engine.base.errors import InputError
from service.engine.base.limits import Limits
from service.jobs import credentials, payloads
from service.jobs.checkpoints import Checkpoints
from service.jobs.passes import JobPasses
from service.jobs.pools import PoolFailed
from service.sources.setting import read_places
from service.store import Store
from service.store.stored_data import DataReader
from tests.jobs.drills import dask_cluster, ended
from tests.server import serving, wait_until

MODEL = {"formula": "y ~ x + g", "family": "binomial", "link": "cloglog"}
SMALL = 2**22


def rows(seed, n=5000):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    return {"y": 1.0 * (random.logistic(size=n) < x), "x": x, "g": random.choice(list("abc"), n)}


def fit_body(client):
    link = client.post("/v1/datasets/link", json={"source": "lake"})
    return {"dataset_id": link.json()["id"], "model": MODEL}


def submitted(client, body):
    """A function that gives the job, and one that waits for its result."""
    job = client.post("/v1/jobs/fit", json=body).headers["location"]

    def get():
        return client.get(job).json()

    return get, lambda: ended(get) and client.get(f"{job}/result").json()


def test_a_fit_that_resumes_repeats_no_iteration():
    whole = from_python(rows(0, 50_000))
    saved, progress = {}, []

    def save(new, done, total):
        saved.update(new)
        progress.append((done, total))

    class Counted(JobPasses):
        made = 0

        def __call__(self, work, parts):
            self.made += 1
            return super().__call__(work, parts)

    def attempt(model):
        data = split(whole, [25_000] * 2)
        checkpoints = Checkpoints(save, dict(saved), bytes)
        environment = Environment(Limits(memory_bytes=SMALL), part_map=Counted(checkpoints, None))
        result = Call(analyses()["fit"], {"data": data, "model": model}, environment).run()
        return to_json(result), environment.part_map.made, checkpoints.total

    first, passes, total = attempt(MODEL)
    kept = len(saved)
    assert kept >= json.loads(first)["convergence"]["iterations"] > 1
    assert progress == sorted(progress)
    assert attempt(MODEL) == (first, passes - kept, total)
    attempt(MODEL | {"link": "probit"})
    assert len(saved) > kept


def test_failures_of_the_cluster_cost_no_part_and_hide_no_error():
    class Failing:
        def in_order(self, work, parts):
            yield pickle.dumps(work(parts[0])) if parts[0] < 4 else None
            raise PoolFailed from OSError()

    def refuse(part):
        raise InputError("invalid_file", f"Part {part}")

    def passes():
        return JobPasses(Checkpoints(lambda *_: None, {}, bytes), Failing())

    own = passes()
    assert list(own(str, range(20))) == list(map(str, range(20)))
    assert len(own.lost_pools) == 1
    with pytest.raises(InputError, match="Part 7"):
        list(passes()(refuse, range(7, 9)))


def test_no_credentials_travel_and_a_worker_uses_its_own(tmp_path, monkeypatch):
    bucket = read_places("lake=s3://KEY:hidden@bucket/a?endpoint_override=127.0.0.1:1")["lake"]
    with closing(Store(tmp_path, "postgresql://glm:hidden@127.0.0.1:1/glm")) as store:
        payload = bucket, DataReader(store)

    def received(sources):
        monkeypatch.setenv("GLM_SOURCES", sources)
        label, packed = payloads.pack(lambda part: part, [payload], credentials.reduce_without)
        assert b"hidden" not in packed.tobytes()
        assert b"KEY" not in packed.tobytes()
        return payloads._unpack(label, packed, 1)[1][0]

    monkeypatch.setenv("GLM_DATABASE_URL", "postgresql://reader@127.0.0.1:1/glm")
    found, reader = received("lake=s3://OWN:own@bucket/a?endpoint_override=127.0.0.1:1")
    assert (found.secret_key, reader.store.database_url[13:19]) == ("own", "reader")
    assert (
        received("lake=s3://OWN:own@bucket/a?endpoint_override=127.0.0.1:2")[0].secret_key is None
    )


@pytest.mark.system
def test_a_fit_resumes_after_its_process_is_killed(tmp_path):
    (lake := tmp_path / "lake").mkdir()
    for at in range(40):
        pq.write_table(pa.table(rows(at, 2000)), lake / f"{at}.parquet")
    with serving(tmp_path / "store", sources=f"lake={lake}", max_memory_bytes=SMALL) as server:
        body = fit_body(server.client)
        get, result = submitted(server.client, body)
        # Levels, survey and opening come first; the first iteration has been saved after those.
        wait_until(lambda: get()["progress"]["total"] > 5 * 40)
        for child in psutil.Process(server.process.pid).children(recursive=True):
            if "service.jobs.process" in child.cmdline():
                child.kill()
        assert get()["finished_at"] is None
        assert result() == server.client.post("/v1/fit", json=body).json()
        assert get()["progress"]["done"] == get()["progress"]["total"] > 5 * 40
        assert "job process died" in server.log_path.read_text()
        # Only a pass can tell that the column is text, and a submission makes no long one.
        _, refused = submitted(server.client, body | {"model": MODEL | {"weights": "g"}})
        assert refused()["code"] == "not_numeric"


@pytest.mark.system
def test_a_fit_from_s3_survives_the_death_of_a_dask_worker(tmp_path, s3):
    from distributed import Client

    for at in range(8):
        s3.write(f"{at}.parquet", pa.table(rows(at, 10_000)))
    sources = f"lake={s3.url()}"
    with dask_cluster(tmp_path, sources=sources) as (address, workers):
        settings = {"sources": sources, "max_memory_bytes": SMALL, "dask_scheduler": address}
        with serving(tmp_path / "store", **settings) as server, Client(address) as watcher:

            def tasks_done():
                return watcher.run(lambda dask_worker: dask_worker.state.executed_count).values()

            body = fit_body(server.client)
            get, result = submitted(server.client, body)
            wait_until(lambda: min(tasks_done()) > 4)
            workers[0].kill()
            before = get()
            assert before["finished_at"] is None
            found = result()
            assert json.dumps(found) == json.dumps(server.client.post("/v1/fit", json=body).json())
            (survivor,) = tasks_done()
            assert survivor > 3 * 8
            assert "without a pool" not in server.log_path.read_text()
