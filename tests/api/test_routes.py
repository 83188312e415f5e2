"""Conventions that hold for every route."""

import csv
import io
import json
import socket

import numpy as np
import pyarrow as pa
import pytest

from service.analyses.core.catalogue import Call, analyses
from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT
from service.analyses.core.results import to_json
from service.api.admission import Admission
from service.api.responses import json_steps, negotiate
from service.api.results import ARROW_FILE, ARROW_STREAM
from service.store.errors import unreachable
from tests.server import assert_problem, in_process


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("routes")) as client:
        yield client


def raw(client, message):
    """What the server answers to these bytes, up to its closing the connection."""
    with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=30) as connection:
        connection.sendall(message)
        with connection.makefile("rb") as stream:
            return stream.read()


def test_the_challenger_fit_has_the_published_coefficients(client):
    # curl's default content type
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    response = client.post("/v1/fit", content=json.dumps(CHALLENGER_FIT), headers=headers)
    estimates = [row["estimate"] for row in response.json()["coefficients"]]
    assert estimates == pytest.approx([15.0429, -0.23216], rel=2e-5)


@pytest.mark.parametrize("name", analyses())
def test_each_analysis_answers_its_example(client, name):
    response = client.post(f"/v1/{name}", json=analyses()[name].example)
    assert response.status_code == 200, response.text
    assert isinstance(response.json()["warnings"], list)


@pytest.mark.parametrize(
    ("method", "path", "content", "status", "code"),
    [
        ("GET", "/v1/absent", None, 404, "not_found"),
        ("GET", "/docs/secret.txt", None, 404, "not_found"),
        ("GET", "/v1/fit", None, 405, "method_not_allowed"),
        ("POST", "/v1/fit", b"", 400, "invalid_json"),
        ("POST", "/v1/fit", b'{"data": ', 400, "invalid_json"),
        ("POST", "/v1/fit", b"[]", 422, "invalid_field"),
        ("POST", "/v1/fit", b'{"a":' * 100 + b"1" + b"}" * 100, 422, "too_deep"),
        ("POST", "/v1/fit?level=0.9", b"{}", 422, "unknown_field"),
        ("POST", "/v1/predict", b'{"model_id": "none"}', 404, "unknown_model"),
        ("GET", "/v1/models?limit=0", None, 422, "invalid_field"),
        ("GET", "/v1/models?limit=1&limit=2", None, 422, "invalid_field"),
        ("GET", "/v1/models?limt=1", None, 422, "unknown_field"),
    ],
)
def test_every_refusal_is_a_problem(client, method, path, content, status, code):
    assert_problem(client.request(method, path, content=content), status, code)


def test_a_refusal_names_the_field_and_the_request(client):
    response = client.post("/v1/fit", json=CHALLENGER_FIT | {"level": 95})
    problem = assert_problem(response, 422, "invalid_field")
    assert problem["field"] == "level"
    assert problem["request_id"] == response.headers["x-request-id"]


def test_a_wrong_method_is_told_all_the_right_ones(client):
    assert client.put("/v1/models").headers["allow"] == "GET, HEAD, POST"


@pytest.mark.parametrize(
    ("error", "status", "code"),
    [
        (MemoryError(), 503, "out_of_memory"),
        (unreachable(), 503, "store_unavailable"),
        (KeyError("a secret cell"), 500, "internal_error"),
    ],
)
def test_failures_are_problems_that_quote_nothing(client, monkeypatch, error, status, code):
    def fail(_call):
        raise error

    monkeypatch.setattr(Call, "run", fail)
    response = client.post("/v1/fit", json=CHALLENGER_FIT)
    assert_problem(response, status, code)
    assert "secret" not in response.text


def test_a_request_id_is_echoed_only_if_it_is_plain(client):
    def answered(supplied):
        return client.get("/health", headers={"X-Request-ID": supplied}).headers["x-request-id"]

    assert answered("trace-1.a") == "trace-1.a"
    for odd in ('"} {"level": "error', "x" * 129):
        assert answered(odd).isalnum()
        assert len(answered(odd)) == 24


def test_rows_as_csv_and_arrow_equal_the_json_and_keep_the_warnings(client):
    data = CHALLENGER | {"temperature": [None, *CHALLENGER["temperature"][1:]]}
    body = CHALLENGER_FIT | {"data": data}
    expected = client.post("/v1/predict", json=body).json()

    def accepting(media_type):
        response = client.post("/v1/predict", json=body, headers={"Accept": media_type})
        assert response.headers["content-type"].startswith(media_type)
        assert "dropped_rows" in response.headers["glm-warnings"].split(", ")
        return response.content

    rows = csv.DictReader(io.StringIO(accepting("text/csv").decode("utf-8-sig")))
    fits = [float(row["fit"]) if row["fit"] else None for row in rows]
    assert fits == expected["predictions"]["fit"]
    for media_type, reader in ((ARROW_STREAM, pa.ipc.open_stream), (ARROW_FILE, pa.ipc.open_file)):
        table = reader(accepting(media_type)).read_all()
        assert table.to_pydict() == expected["predictions"]
        assert json.loads(table.schema.metadata[b"warnings"]) == expected["warnings"]


def test_a_result_without_rows_is_not_offered_as_csv(client):
    response = client.post("/v1/fit", json=CHALLENGER_FIT, headers={"Accept": "text/csv"})
    assert_problem(response, 406, "not_acceptable")


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ("", "application/json"),
        ("text/html, image/gif, *; q=.2, */*; q=.2", "application/json"),
        ("text/csv, */*", "text/csv"),
        ("TEXT/*", "text/csv"),
        ("application/json; q=0.5, text/csv; charset=utf-8; q=0.9", "text/csv"),
        ("application/json;q=0, */*", "text/csv"),
        ("text/csv;q=high", "text/csv"),
        ("image/png", None),
    ],
)
def test_negotiation(accept, expected):
    assert negotiate(accept, ("application/json", "text/csv")) == expected


def test_json_in_steps_equals_json_at_once():
    long = np.random.default_rng(0).normal(size=40_000)
    long[7] = np.nan
    value = {
        'a "key"': {"long": long, "strided": long[::2], "empty": []},
        "wide": long.reshape(2, -1),
        "tall": long.reshape(-1, 2).T.copy().T,
        "rows": [{"term": "x", "estimate": index} for index in range(20_000)],
        "tables": [{"x": long}, {}],
    }
    steps = list(json_steps(value))
    assert b"".join(steps) == to_json(value)
    assert max(map(len, steps)) < len(to_json(long)) / 2


@pytest.mark.parametrize("accept", ["application/json", "text/csv"])
def test_a_long_result_arrives_whole(client, accept):
    new_data = {"temperature": np.linspace(30, 80, 50_000).tolist()}
    body = CHALLENGER_FIT | {"new_data": new_data}
    response = client.post("/v1/predict", json=body, headers={"Accept": accept})
    if accept == "text/csv":
        assert len(response.text.splitlines()) == 50_001
    else:
        assert response.content == to_json(Call(analyses()["predict"], body).run())


def test_a_tiny_prediction_skips_the_threads_and_is_the_same(client, monkeypatch):
    model_id = client.post("/v1/models", json=CHALLENGER_FIT).json()["id"]
    body = json.dumps({"model_id": model_id, "new_data": [{"temperature": 31}]})
    on_a_thread = client.post("/v1/predict", content=body + " " * 4096).json()
    monkeypatch.delattr(Admission, "run")
    assert client.post("/v1/predict", content=body).json() == on_a_thread
    monkeypatch.undo()
    client.delete(f"/v1/models/{model_id}")
    assert_problem(client.post("/v1/predict", content=body), 404, "unknown_model")


def test_an_offer_to_upgrade_does_not_lose_the_body(client):
    headers = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AA"}
    assert client.post("/v1/fit", json=CHALLENGER_FIT, headers=headers).status_code == 200


def test_what_is_not_http_gets_a_problem_too(client):
    assert b'"code":"invalid_http"' in raw(client, b"hello\r\n\r\n")


def test_an_endless_header_is_cut_off(client):
    start = b"GET /health HTTP/1.1\r\nX-Long: "
    assert raw(client, start.ljust(2**17 + 1, b"a")).startswith(b"HTTP/1.1 431")


@pytest.mark.parametrize("stripped", [True, False])
def test_a_proxy_may_strip_the_prefix_or_keep_it(tmp_path, stripped):
    base = "" if stripped else "/tools/glm"
    with in_process(tmp_path, path_prefix="tools/glm/") as client:
        job = client.post(f"{base}/v1/jobs/fit", json=CHALLENGER_FIT)
        assert job.headers["location"] == f"/tools/glm/v1/jobs/{job.json()['id']}"
        assert client.get(f"{base}/openapi.json").json()["servers"] == [{"url": "/tools/glm"}]
        assert client.get("/tools/glm").headers["location"] == "/tools/glm/"
