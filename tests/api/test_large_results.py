"""Results that are stored as datasets, and the life of a model whose rows do not fit in memory."""

import io

import pandas as pd
import pytest

from service.analyses.core.examples import CHALLENGER_FIT
from service.data import written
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


def job(client, name, body, **how):
    url = f"/v1/jobs/{post(client, f'jobs/{name}', body)['id']}"
    execute(client.state.store, **how)
    return url, client.get(f"{url}/result").json()


def rows(client, dataset_id, limit=1000):
    found = client.get(f"/v1/datasets/{dataset_id}/rows?limit={limit}", headers=CSV)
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
