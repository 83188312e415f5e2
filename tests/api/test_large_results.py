"""Results that are stored as datasets, and the life of a model whose rows do not fit in memory."""

import io
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from service.analyses.core.examples import CHALLENGER_FIT
from service.data import written
from service.engine.base.limits import DEFAULT_LIMITS
from service.engine.streaming.problem import StreamedGlm
from tests.jobs.drills import execute
from tests.server import in_process


@pytest.fixture
def client(tmp_path):
    with in_process(tmp_path, job_workers=0) as client:
        yield client


def post(client, route, body):
    response = client.post(f"/v1/{route}", json=body)
    assert response.is_success, response.text
    return response.json()


def job(client, name, body, limits=DEFAULT_LIMITS):
    url = f"/v1/jobs/{post(client, f'jobs/{name}', body)['id']}"
    execute(client.state.store, limits)
    return url, client.get(f"{url}/result").json()


def rows(client, dataset_id, limit=1000, offset=0):
    found = client.get(f"/v1/datasets/{dataset_id}/rows?limit={limit}&offset={offset}", headers=CSV)
    return pd.read_csv(io.BytesIO(found.content))


CSV = {"Accept": "text/csv"}
NEW = {"temperature": [50, None, 70, 60, 65], "key": ["a", "b", None, "d", "a"]}


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("residuals", {"kinds": ["leverage", "dfbeta"]}),
        ("predict", {"new_data": NEW, "keep": ["key"], "terms": True, "on_row_error": "null"}),
    ],
)
def test_a_stored_result_has_the_rows_of_the_file(client, monkeypatch, name, more):
    monkeypatch.setattr(written, "PART_ROWS", 2)
    body = CHALLENGER_FIT | more
    url, result = job(client, name, body | {"store": True})
    expected = pd.read_csv(io.BytesIO(client.post(f"/v1/{name}", json=body, headers=CSV).content))
    assert result["warnings"] == post(client, name, body)["warnings"]
    assert client.get(f"{url}/result", headers=CSV).status_code == 406
    assert client.get(f"{url}/report").status_code < 500
    client.delete(url)
    pd.testing.assert_frame_equal(rows(client, result["dataset_id"]), expected)
    about = client.get(f"/v1/datasets/{result['dataset_id']}").json()
    assert about["n_rows"] == result["n_rows"] == len(expected)
    assert [one["missing"] for one in about["columns"]] == expected.isna().sum().tolist()


def test_only_a_job_of_its_own_stores(client):
    for route, body in [
        ("predict", {"store": True}),
        ("jobs/fit", {"include": {"residuals": {"store": True}}}),
    ]:
        response = client.post(f"/v1/{route}", json=CHALLENGER_FIT | body)
        assert (response.status_code, response.json()["code"]) == (422, "conflicting_fields")


def upload(client, frame):
    response = client.post("/v1/datasets", content=frame.to_parquet())
    assert response.is_success, response.text
    return response.json()["id"]


@pytest.mark.system
def test_a_streamed_model_is_exported_refitted_and_scores_to_a_dataset(tmp_path, monkeypatch):
    random, size = np.random.default_rng(0), 60_000
    day = pd.DataFrame({"x": random.normal(size=size), "g": random.choice(list("abc"), size)})
    day["y"] = 1.0 * (random.random(size) < 1 / (1 + np.exp(-day.x - (day.g == "b"))))
    model, fits, fit = {"formula": "y ~ x + g", "family": "binomial"}, [], StreamedGlm.fit
    monkeypatch.setattr(StreamedGlm, "fit", lambda self: fits.append(self) or fit(self))

    with in_process(tmp_path, job_workers=0, max_memory_bytes=32 * 2**20) as client:
        small = upload(client, day)
        large, larger = (
            post(client, "datasets/combine", {"dataset_ids": [small] * n})["id"] for n in (6, 8)
        )
        # Copies of the rows leave the estimate as it is, and shrink its errors.
        plain = pd.DataFrame(
            post(client, "fit", {"dataset_id": small, "model": model})["coefficients"]
        )
        first = post(client, "models", {"dataset_id": large, "model": model, "name": "m"})
        second = post(client, "models/m@1/refit", {"dataset_id": larger})
        assert len(fits) == second["version"] == 2
        for found, copies in ((first, 6), (second, 8)):
            own = pd.DataFrame(found["coefficients"])
            np.testing.assert_allclose(own.estimate, plain.estimate, 1e-9)
            np.testing.assert_allclose(own.std_error * copies**0.5, plain.std_error, 1e-8)

        new = {"new_data": day[:5].to_dict("list")}
        expected = post(client, "predict", {"model_id": "m@1", **new})["predictions"]
        assert "keep_data=false" in client.get("/v1/models/m@1/export").json()["detail"]
        bundle = client.get("/v1/models/m@1/export?keep_data=false")
        imported = client.post("/v1/models/import", content=bundle.content).json()
        assert (
            post(client, "predict", {"model_id": imported["id"], **new})["predictions"] == expected
        )
        query = client.get("/v1/models/m@1/export?format=sql&dialect=sqlite&table=data").text
        with closing(sqlite3.connect(":memory:")) as database:
            day[:5].to_sql("data", database)
            np.testing.assert_allclose(pd.read_sql(query, database).iloc[:, -1], expected["fit"])
        assert client.get("/v1/models/m@1/export?format=onnx").is_success

        for name in ("anova", "effects", "roc", "cross-validation"):
            assert post(client, name, {"model_id": "m@1"})["model_used"]["version"] == 1

        limits = client.state.settings.limits
        refused = client.post("/v1/predict", json={"model_id": "m@1", "new_dataset_id": larger})
        assert (refused.status_code, refused.json()["field"]) == (422, "store")
        for name, body, n_rows in [
            ("predict", {"new_dataset_id": larger, "keep": ["g", "y"]}, 8 * size),
            ("residuals", {"kinds": ["fitted", "leverage"]}, 6 * size),
        ]:
            result = job(client, name, {"model_id": "m@1", "store": True, **body}, limits)[1]
            assert result["n_rows"] == n_rows
            last = rows(client, result["dataset_id"], 5, n_rows - size)
            np.testing.assert_allclose(last.get("fit", last.get("fitted")), expected["fit"])
            assert name != "predict" or last.g.tolist() == day.g[:5].tolist()
        assert len(fits) == 2
