"""A stored dataset that the memory limit cannot hold, through the API."""

import numpy as np
import pytest

from service.analyses.core.catalogue import analyses
from service.analyses.core.requests import ModelRequest
from tests.server import serving, wait_until

pytestmark = pytest.mark.system

MODEL = {"formula": "y ~ x + z + g", "family": "binomial"}
ROWS, COPIES = 4000, 50


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A client, the id of some rows, and that of many copies of them."""
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, ROWS))
    y, g = random.random(ROWS) < 1 / (1 + np.exp(-x)), random.choice(["a", "b", "c"], ROWS)
    rows = {"y": (1 * y).tolist(), "x": x.tolist(), "z": z.tolist(), "g": g.tolist()}
    with serving(tmp_path_factory.mktemp("large"), max_memory_bytes=5_000_000) as server:
        client = server.client
        ids = [client.post("/v1/datasets", json=rows).json()["id"] for _ in range(COPIES)]
        combined = client.post("/v1/datasets/combine", json={"dataset_ids": ids})
        yield client, ids[0], combined.json()["id"]


def column(result, name):
    return np.array([row[name] for row in result["coefficients"]])


def test_copies_keep_the_estimate_and_shrink_its_error(large):
    client, few, many = large
    body = {"model": MODEL, "covariance": "HC0"}
    small = client.post("/v1/fit", json=body | {"dataset_id": few}).json()
    stored = client.post("/v1/models", json=body | {"dataset_id": many}).json()
    assert stored["summary"]["n_obs"] == ROWS * COPIES
    assert column(stored, "estimate") == pytest.approx(column(small, "estimate"), rel=1e-9)
    errors = column(stored, "std_error") * np.sqrt(COPIES)
    assert errors == pytest.approx(column(small, "std_error"), rel=1e-9)
    new = {"x": [0.0, 1.0], "z": [0.0, 1.0], "g": ["a", "b"], "y": [0, 1]}
    for name, options in [
        ("fit", {}),
        ("fit", {"cluster": "g"}),
        ("predict", {"new_data": new, "terms": True}),
        ("validate", {"new_data": new}),
        ("hypothesis", {"hypotheses": ["x = 1"]}),
    ]:
        answer = client.post(f"/v1/{name}", json={"model_id": stored["id"], **options})
        assert answer.status_code == 200, answer.text


@pytest.mark.parametrize("route", ["fit", "models"])
def test_a_job_fits_it(large, route):
    client, _, many = large
    job = client.post(f"/v1/jobs/{route}", json={"model": MODEL, "dataset_id": many})
    address = job.headers["location"]
    wait_until(lambda: client.get(address).json()["status"] not in ("queued", "running"))
    assert client.get(f"{address}/result").json()["summary"]["n_obs"] == ROWS * COPIES


def test_other_analyses_answer_or_refuse_and_a_sample_serves_them(large):
    client, _, many = large
    for name, analysis in analyses().items():
        if issubclass(analysis.request, ModelRequest):
            few = {"replicates": 20} if name == "bootstrap" else {}
            answer = client.post(f"/v1/{name}", json={"model": MODEL, "dataset_id": many, **few})
            assert answer.status_code in (200, 422), answer.text
    body = {"model": MODEL, "dataset_id": many}
    assert "/v1/datasets/sample" in client.post("/v1/diagnostics", json=body).json()["detail"]
    drawn = [
        client.post("/v1/datasets/sample", json={"dataset_id": many, "rows": 500, "seed": seed})
        for seed in (1, 1, 2)
    ]
    first, again, other = (client.get(f"{x.headers['location']}/rows").json() for x in drawn)
    assert first == again != other
    assert first["total"] == 500
    body["dataset_id"] = drawn[0].json()["id"]
    assert client.post("/v1/diagnostics", json=body).status_code == 200


@pytest.mark.parametrize(
    ("more", "field"), [({"rows": ROWS + 1}, "rows"), ({"rows": 5, "columns": ["w"]}, "columns")]
)
def test_a_sample_that_cannot_be_taken_is_refused(large, more, field):
    client, few, _ = large
    answer = client.post("/v1/datasets/sample", json={"dataset_id": few, **more})
    assert (answer.status_code, answer.json()["field"]) == (422, field)
