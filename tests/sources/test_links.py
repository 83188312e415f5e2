"""Links through the API, in a folder and on S3."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from service.engine.base.errors import InputError
from service.sources import describing, linking
from service.sources.linking import make_link
from service.sources.setting import read_places
from tests.server import assert_problem, in_process, serving, wait_until

MODEL = {"formula": "y ~ x + region + year", "family": "binomial"}
LINK = {"source": "lake", "path": "claims"}


def claims(year, n=200):
    rng = np.random.default_rng(year)
    regions = ["north", "south", "", *["west"] * (year > 2025)]
    columns = {"y": rng.random(n) < 0.4, "x": rng.normal(size=n), "region": rng.choice(regions, n)}
    return pa.table(columns)


@pytest.fixture
def lake(tmp_path):
    for year in (2025, 2026):
        (folder := tmp_path / f"lake/claims/year={year}").mkdir(parents=True)
        pq.write_table(claims(year), folder / "0.parquet")
    return tmp_path / "lake"


@pytest.fixture
def client(tmp_path, lake):
    with in_process(tmp_path / "store", sources=f"lake={lake}") as client:
        yield client


def post(client, route, **body):
    response = client.post(f"/v1/{route}", json=body)
    assert response.is_success, response.text
    return response.json()


def upload(client, *years):
    tables = [claims(year).append_column("year", [[year] * 200]) for year in years]
    return post(client, "datasets", **pa.concat_tables(tables).to_pydict())


def rows(client, dataset, **page):
    return client.get(f"/v1/datasets/{dataset['id']}/rows", params=page)


def assert_same(client, dataset, other):
    assert rows(client, dataset).json() == rows(client, other).json()
    fits = [post(client, "fit", dataset_id=one["id"], model=MODEL) for one in (dataset, other)]
    assert fits[0]["coefficients"] == fits[1]["coefficients"]


def job_result(client, analysis, **body):
    job = post(client, f"jobs/{analysis}", **body)
    wait_until(lambda: client.get(f"/v1/jobs/{job['id']}").json()["finished_at"])
    return client.get(f"/v1/jobs/{job['id']}/result")


def test_a_link_serves_as_an_upload_does(client, lake):
    link, uploaded = post(client, "datasets/link", **LINK, name="n"), upload(client, 2025, 2026)
    assert (link["columns"], link["n_rows"], link["name"]) == (uploaded["columns"], 400, "n")
    assert link["read_as"] == {"format": "parquet", **LINK, "files": 2}
    assert_same(client, link, uploaded)
    both = post(client, "datasets/combine", dataset_ids=[link["id"], upload(client, 2027)["id"]])
    model = post(client, "models", dataset_id=link["id"], model=MODEL)
    assert client.delete(f"/v1/datasets/{link['id']}").status_code == 204
    assert_same(client, both, upload(client, 2025, 2026, 2027))
    residuals = post(client, "residuals", model_id=model["id"])["residuals"]
    assert (
        residuals == post(client, "residuals", dataset_id=uploaded["id"], model=MODEL)["residuals"]
    )

    pq.write_table(claims(2030), lake / "claims/year=2026/0.parquet")
    for refused in (
        rows(client, both),
        client.post("/v1/fit", json={"dataset_id": both["id"], "model": MODEL}),
        client.post("/v1/residuals", json={"model_id": model["id"]}),
    ):
        assert "year=2026/0.parquet" in assert_problem(refused, 409, "source_changed")["detail"]
    post(client, "predict", model_id=model["id"], new_data=[{"x": 0, "region": "west", "year": 1}])


def test_a_large_link_is_described_and_paged_without_reading_it_all(client, lake, monkeypatch):
    monkeypatch.setattr(describing, "READ_CELLS", 100)
    link, uploaded = post(client, "datasets/link", **LINK), upload(client, 2025, 2026)
    assert [x["type"] for x in link["columns"]] == [x["type"] for x in uploaded["columns"]]
    assert [x["code"] for x in link["warnings"]] == ["partly_described"]
    assert_same(client, link, uploaded)
    link = post(client, "datasets/link", **LINK)
    (lake / "claims/year=2025/0.parquet").unlink()
    assert rows(client, link, offset=390).json() == rows(client, uploaded, offset=390).json()


def test_only_granted_sources_can_be_linked_or_read(tmp_path, lake):
    def service(*granted):
        owners = {"a": {"keys": ["key-a"], "sources": granted}, "b": {"keys": ["key-b"]}}
        (file := tmp_path / "owners.json").write_text(json.dumps(owners))
        return in_process(tmp_path, sources=f"lake={lake}", owners_file=file, api_keys="lone")

    with service("lake") as client:
        for key in ("key-b", "lone"):
            client.headers["authorization"] = f"Bearer {key}"
            assert client.get("/v1/sources").json() == {"sources": []}
            refused = client.post("/v1/datasets/link", json=LINK)
            assert assert_problem(refused, 422, "unknown_source")["field"] == "source"
        client.headers["authorization"] = "Bearer key-a"
        assert client.get("/v1/sources").json() == {"sources": ["lake"]}
        link = post(client, "datasets/link", **LINK)
    with service() as client:
        client.headers["authorization"] = "Bearer key-a"
        assert_problem(rows(client, link), 422, "unknown_source")
        job = client.post("/v1/jobs/fit", json={"dataset_id": link["id"], "model": MODEL})
        assert_problem(job, 422, "unknown_source")


@pytest.mark.system
def test_a_server_fits_from_s3_and_keeps_its_keys_to_itself(tmp_path, s3):
    from tests.support.s3 import ACCESS_KEY, SECRET_KEY

    for year in (2025, 2026):
        s3.write(f"data/claims/year={year}/0.parquet", claims(year), row_group_size=50)
    s3.write("data/claims-old/0.parquet", claims(1))
    s3.write("private/0.parquet", claims(1))
    absent = s3.url().replace(s3.name, "absent")
    with serving(tmp_path, sources=f"lake={s3.url('data')},absent={absent}") as server:
        client = server.client
        link = post(client, "datasets/link", **LINK)
        assert_same(client, link, upload(client, 2025, 2026))
        asked = {"dataset_id": link["id"], "model": MODEL}
        result = job_result(client, "fit", **asked).json()
        assert result["coefficients"] == post(client, "fit", **asked)["coefficients"]
        for body, code in (
            ({**LINK, "path": "../private"}, "invalid_path"),
            ({**LINK, "path": "%2E%2E/private"}, "unknown_path"),
            ({**LINK, "path": "claim"}, "unknown_path"),
            ({"source": "absent"}, "unknown_path"),
        ):
            assert_problem(client.post("/v1/datasets/link", json=body), 422, code)
        s3.write("data/claims/year=2026/0.parquet", claims(2027))
        assert "has changed" in assert_problem(rows(client, link), 409, "source_changed")["detail"]
        s3.delete("data/claims/year=2026/0.parquet")
        assert "has been removed" in client.post("/v1/fit", json=asked).text
    kept = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert b"year=2026/0.parquet" in kept
    assert not any(word.encode() in kept for word in (ACCESS_KEY, SECRET_KEY, s3.endpoint))


@pytest.mark.system
def test_an_object_is_read_in_stretches_and_may_not_change_meanwhile(s3, monkeypatch):
    monkeypatch.setattr(linking, "PART_ROWS", 100)
    s3.write("a.parquet", claims(1), data_page_size=100, write_batch_size=10)
    place = read_places(f"lake={s3.url()}")["lake"]
    dataset = make_link(place, "a.parquet").dataset
    assert len(dataset.parts) == 4
    assert dataset.whole(["x"]).rows() == claims(1).select(["x"]).to_pydict()
    with pytest.raises(InputError, match="has changed"), place.open("a.parquet"):
        s3.write("a.parquet", claims(2))


@pytest.mark.system
def test_a_server_that_is_away(tmp_path, s3):
    from tests.support.s3 import s3_server

    with s3_server(tmp_path) as endpoint:
        url = s3.url().replace(s3.endpoint, endpoint)
    with in_process(tmp_path, sources=f"lake={url}") as client:
        refused = client.post("/v1/datasets/link", json=LINK)
    assert "NETWORK_CONNECTION" in assert_problem(refused, 503, "source_unavailable")["detail"]
    assert "127.0.0.1" not in refused.text
