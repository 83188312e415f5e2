import gzip

import pyarrow as pa
import pytest

from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT, CHALLENGER_MODEL
from tests.server import in_process, serving, wait_until

CSV = b"dose;site;note\n1,5;01;=1+1\nNA;02;b\n3;01;c\n"
ROWS = {"dose": [1.5, None, 3], "site": ["01", "02", "01"], "note": ["=1+1", "b", "c"]}
CURL = {"Content-Type": "application/x-www-form-urlencoded"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("datasets")) as client:
        yield client


def upload(client, **request):
    response = client.post("/v1/datasets", **request)
    assert response.status_code == 201, response.text
    return response.headers["location"], response.json()


@pytest.mark.parametrize(
    "sent",
    [
        {"content": CSV, "headers": CURL},
        {"content": CSV, "headers": {"Content-Type": "application/json"}},
        {"content": gzip.compress(CSV), "headers": CURL},
        {"content": gzip.compress(CSV), "headers": {"Content-Encoding": "gzip"}},
        {"files": {"file": ("data.xlsx", CSV)}},
        {"files": {"upload": ("data.csv.gz", gzip.compress(CSV))}},
        {"json": ROWS},
    ],
)
def test_ways_to_send_a_file(client, sent):
    path, _ = upload(client, **sent)
    assert client.get(f"{path}/rows").json()["data"] == ROWS


def test_the_answer_says_how_the_file_was_read(client):
    path, created = upload(client, content=CSV)
    assert client.get(path).json() == created
    assert created["n_rows"] == 3
    assert created["read_as"]["delimiter"] == ";"
    columns = [(c["name"], c["type"], c["missing"], c["n_levels"]) for c in created["columns"]]
    assert columns == [
        ("dose", "number", 1, None),
        ("site", "category", 0, 2),
        ("note", "category", 0, 3),
    ]
    assert created["columns"][0]["notes"] == ["The decimal mark is a comma."]
    assert [(w["code"], w["terms"]) for w in created["warnings"]] == [("column_type", ["site"])]


def test_options_come_in_the_query_or_the_form(client):
    sent = {"files": {"file": CSV}, "data": {"types": "site:number"}, "params": {"missing": "b"}}
    path, created = upload(client, **sent)
    assert created["warnings"] == []
    assert client.get(f"{path}/rows", params={"offset": 1, "limit": 1}).json() == {
        "data": {"dose": [None], "site": [2], "note": [None]},
        "total": 3,
        "limit": 1,
        "offset": 1,
    }


def test_rows_as_csv_and_arrow(client):
    path, _ = upload(client, content=CSV)
    text = client.get(f"{path}/rows", headers={"Accept": "text/csv"}).text
    assert text.splitlines()[1] == '1.5,"01","\'=1+1"'
    stream = client.get(f"{path}/rows", headers={"Accept": "application/vnd.apache.arrow.stream"})
    assert pa.ipc.open_stream(stream.content).read_all().to_pydict() == ROWS


def test_a_stored_dataset_fits_as_inline_data_until_it_is_deleted(client):
    path, created = upload(client, json=CHALLENGER)
    body = {"dataset_id": created["id"], "model": CHALLENGER_MODEL}
    inline = client.post("/v1/fit", json=CHALLENGER_FIT).json()
    assert client.post("/v1/fit", json=body).json() == inline
    (newest,) = client.get("/v1/datasets", params={"limit": 1}).json()["items"]
    assert (newest["id"], newest["n_columns"]) == (created["id"], 2)
    assert client.delete(path).status_code == 204
    after = [client.get(path), client.get(f"{path}/rows"), client.post("/v1/fit", json=body)]
    assert [response.status_code for response in after] == [404] * 3


FORM = {"Content-Type": "multipart/form-data; boundary=b"}
CUT_SHORT = b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\nx\n1\n'


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        ({"content": b""}, "empty"),
        ({"content": CSV.replace(b"\n", b""), "headers": CURL}, "--data-binary"),
        ({"content": CSV, "params": {"delimeter": ";"}}, "'delimiter'"),
        ({"content": CSV, "params": {"encoding": "morse"}}, "cp1252"),
        ({"files": {"a": CSV, "b": CSV}}, "2 files"),
        ({"files": {"file": CSV}, "data": {"shet": "1"}}, "'sheet'"),
        ({"files": {"file": CSV}, "data": {"decimal": ","}, "params": {"decimal": "."}}, "both"),
        ({"content": CSV, "headers": FORM}, "malformed"),
        ({"content": CUT_SHORT, "headers": FORM}, "cut short"),
        ({"content": CSV, "headers": {"Content-Type": "multipart/form-data"}}, "malformed"),
    ],
)
def test_refusals(client, sent, words):
    response = client.post("/v1/datasets", **sent)
    assert response.status_code == 422
    assert words in response.json()["detail"]


def test_combined_datasets_are_fitted_as_one(client):
    days = [{x: own[cut] for x, own in CHALLENGER.items()} for cut in (slice(9), slice(9, None))]
    ids = [upload(client, json=day)[1]["id"] for day in days]
    response = client.post("/v1/datasets/combine", json={"dataset_ids": ids, "name": "all"})
    assert (response.status_code, response.json()["name"]) == (201, "all")
    assert client.get(f"{response.headers['location']}/rows").json()["data"] == CHALLENGER
    fit = {"dataset_id": response.json()["id"], "model": CHALLENGER_MODEL}
    expected = client.post("/v1/fit", json=CHALLENGER_FIT).json()
    assert client.post("/v1/fit", json=fit).json() == expected
    for wrong, status in (([], 422), ([ids[0], "nothing"], 404)):
        refused = client.post("/v1/datasets/combine", json={"dataset_ids": wrong})
        assert (refused.status_code, refused.json()["field"]) == (status, "dataset_ids")


@pytest.mark.system
def test_an_upload_may_be_larger_than_the_memory_limit(tmp_path):
    cells = ["0.12345678901234567", "a label that is long"] * 5
    header = ",".join(f"c{at}" for at in range(len(cells)))
    text = (header + "\n" + (",".join(cells) + "\n") * 200_000).encode()
    with in_process(tmp_path, max_memory_bytes=len(text) - 1) as client:
        for sent in (
            {"content": text},
            {"content": gzip.compress(text, 1)},
            {"content": gzip.compress(text, 1), "headers": {"Content-Encoding": "gzip"}},
            {"files": {"file": ("data.csv", text)}, "data": {"name": "form"}},
        ):
            location, described = upload(client, **sent)
            last = client.get(f"{location}/rows", params={"offset": 199_999}).json()["data"]
            assert list(last.values()) == [[float(cells[0])], [cells[1]]] * 5
        assert described["name"] == "form"
        refused = client.post("/v1/datasets", content=b"[" + b"[1],\n" * 5_000_000 + b"[1]]")
        assert "read whole" in refused.json()["detail"]
        assert client.state.admission.bodies.on_disk.used == 0


@pytest.mark.system
def test_a_job_and_a_bundle_have_the_rows_of_a_combination_of_parts(tmp_path):
    copies = 8000
    table = pa.table({name: own * copies for name, own in CHALLENGER.items()})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    with serving(tmp_path, job_workers=1) as server:
        client = server.client
        location, day = upload(client, content=sink.getvalue().to_pybytes())
        both = client.post("/v1/datasets/combine", json={"dataset_ids": [day["id"]] * 2}).json()
        fit = {"dataset_id": both["id"], "model": CHALLENGER_MODEL}
        job = client.post("/v1/jobs/models", json=fit).headers["location"]
        for one in (location, f"/v1/datasets/{both['id']}"):
            assert client.delete(one).status_code == 204
        wait_until(lambda: client.get(job).json()["finished_at"])
        model = client.get(f"{job}/result").json()
        bundle = client.get(f"/v1/models/{model['id']}/export", params={"format": "bundle"})
        imported = client.post("/v1/models/import", content=bundle.content).json()
        anova = client.post("/v1/anova", json={"model_id": imported["id"]})
        assert anova.json() == client.post("/v1/anova", json={"model_id": model["id"]}).json()
        assert anova.status_code == 200
        once = client.post("/v1/fit", json=CHALLENGER_FIT).json()
    for many, one in zip(model["coefficients"], once["coefficients"], strict=True):
        assert many["std_error"] == pytest.approx(one["std_error"] / (2 * copies) ** 0.5, rel=1e-4)
