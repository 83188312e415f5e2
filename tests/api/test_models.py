import pytest

from service.analyses.core.examples import CHALLENGER_FIT
from tests.server import in_process

NEW = {"temperature": [31]}


def test_a_model_is_stored_read_used_listed_and_deleted(client):
    created = client.post("/v1/models", json=CHALLENGER_FIT)
    assert created.status_code == 201
    model, url = created.json(), created.headers["location"]
    stamp = {name: model[name] for name in ("id", "created_at")}
    stamp |= {"name": None, "version": None, "aliases": [], "description": None, "keep_data": True}
    stamp |= {"dataset_id": None}
    assert model == stamp | client.post("/v1/fit", json=CHALLENGER_FIT).json()
    assert client.get(url).json() == model
    stored = {"model_id": model["id"], "new_data": NEW}
    direct = client.post("/v1/predict", json=CHALLENGER_FIT | {"new_data": NEW})
    assert client.post("/v1/predict", json=stored).content == direct.content
    about = {"type": "glm", "formula": "failure ~ temperature", "n_obs": 23, "dataset_id": None}
    about["family"] = "binomial"
    page = {"items": [stamp | about], "total": 1, "limit": 100, "offset": 0}
    assert client.get("/v1/models").json() == page
    assert client.delete(url).status_code == 204
    for response in (client.get(url), client.delete(url), client.post("/v1/predict", json=stored)):
        assert (response.status_code, response.json()["code"]) == (404, "unknown_model")


def test_a_stored_model_can_be_stored_again_with_another_covariance(client):
    first = client.post("/v1/models", json=CHALLENGER_FIT).json()["id"]
    second = client.post("/v1/models", json={"model_id": first, "covariance": "HC3"}).json()["id"]
    client.delete(f"/v1/models/{first}")
    direct = client.post("/v1/predict", json=CHALLENGER_FIT | {"covariance": "HC3"})
    assert client.post("/v1/predict", json={"model_id": second}).content == direct.content


@pytest.mark.parametrize("route", ["/v1/models", "/v1/jobs/fit"])
def test_what_one_key_stores_another_cannot_reach(tmp_path, route):
    ann, bob = ({"Authorization": f"Bearer {name * 8}"} for name in ("ann", "bob"))
    with in_process(tmp_path, api_keys=f"{'ann' * 8},{'bob' * 8}", job_workers=0) as client:
        url = client.post(route, json=CHALLENGER_FIT, headers=ann).headers["location"]
        listing = url.rpartition("/")[0]
        assert client.get(listing, headers=bob).json()["items"] == []
        assert client.get(url, headers=bob).status_code == 404
        assert client.delete(url, headers=bob).status_code == 404
        assert client.get(url, headers=ann).status_code == 200


def test_stateless_analyses_need_no_data_directory(tmp_path):
    (tmp_path / "file").touch()
    with in_process(tmp_path / "file" / "store") as client:
        assert client.post("/v1/fit", json=CHALLENGER_FIT).status_code == 200
        assert client.post("/v1/models", json=CHALLENGER_FIT).status_code == 503
