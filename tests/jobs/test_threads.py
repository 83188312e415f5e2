"""Work that suits threads is spread over them, and gives what one thread gives."""

import threading

import numpy as np
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.context import Environment
from service.analyses.core.results import to_json
from service.engine.base.chunks import Threadable
from service.engine.base.limits import DEFAULT_LIMITS
from service.jobs.checkpoints import Checkpoints
from service.jobs.pools import ThreadPool
from service.jobs.runner import JobRunner


class Payload(Threadable):
    suits_threads = True


def runner(cores):
    return JobRunner(Checkpoints(lambda *_: None, {}, bytes), [], ThreadPool(cores))


def where(payload, index):
    return {"index": index, "spread": threading.current_thread().name.startswith("glm-chunk")}


@pytest.mark.parametrize(
    ("payload", "cores", "spread"),
    [(Payload(), 2, True), (Payload(), 1, False), (Payload(), 16, False), (None, 2, False)],
)
def test_threads_are_used_only_where_they_suit(payload, cores, spread):
    chunks = runner(lambda: cores)(where, payload, 20)
    assert chunks == [{"index": index, "spread": spread} for index in range(20)]


def test_a_job_gives_up_its_threads_with_its_cores():
    done = []

    def work(payload, index):
        done.append(index)
        return where(payload, index)

    chunks = runner(lambda: 1 if len(done) > 3 else 2)(work, Payload(), 30)
    assert sorted(done) == list(range(30))
    assert [chunks[0]["spread"], chunks[-1]["spread"]] == [True, False]


def test_the_first_error_is_raised():
    def work(payload, index):
        return {"value": {0: 1, 1: 1}[index]}

    with pytest.raises(KeyError, match="2"):
        runner(lambda: 3)(work, Payload(), 30)


@pytest.mark.usefixtures("compiled")
def test_a_long_bootstrap_in_threads_is_that_of_one_thread(monkeypatch):
    random, streamed, stream = np.random.default_rng(0), [], ThreadPool.stream
    monkeypatch.setattr(ThreadPool, "stream", lambda *given: streamed.append(1) or stream(*given))
    data = {f"x{j}": random.normal(size=90_000) for j in range(11)}
    data["y"] = 1.0 * (random.logistic(size=90_000) < data["x0"])
    model = {"formula": "y ~ .", "family": "binomial"}
    body = {"data": data, "model": model, "replicates": 24, "seed": 1}
    one, two = (
        Call(analyses()["bootstrap"], body, Environment(DEFAULT_LIMITS, runner=runner(cores))).run()
        for cores in (lambda: 1, lambda: 2)
    )
    assert streamed == [1]
    assert to_json(one) == to_json(two)
