"""The routes of charts, the report and the page."""

import re
import struct

import pytest

from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT, CHALLENGER_MODEL
from service.web.examples import EXAMPLES
from tests.server import assert_problem, in_process, wait_until


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    settings = {"api_keys": ["first-key-0123456789", "other-key-0123456789"], "path_prefix": "/glm"}
    with in_process(tmp_path_factory.mktemp("plots"), **settings) as client:
        client.headers["Authorization"] = "Bearer first-key-0123456789"
        yield client


@pytest.fixture(scope="module")
def model(client):
    return client.post("/v1/models", json=CHALLENGER_FIT).headers["location"]


def finished(client, analysis, body):
    address = client.post(f"/v1/jobs/{analysis}", json=body).headers["location"]
    wait_until(lambda: client.get(address).json()["status"] == "succeeded")
    return address


def test_a_listed_chart_comes_in_three_formats(client, model):
    listing = client.get(f"{model}/plots").json()
    address = next(item["url"] for item in listing["plots"] if item["name"] == "roc")
    assert address == f"{model}/plots/roc.svg"
    svg = client.get(address)
    assert svg.headers["content-type"] == "image/svg+xml"
    assert "default-src 'none'" in svg.headers["content-security-policy"]
    assert "AUC 0.781" in svg.text
    png = client.get(f"{model}/plots/roc.png?width=400&theme=dark")
    assert png.headers["content-type"] == "image/png"
    assert struct.unpack(">I", png.content[16:20]) == (800,)
    assert "vega-lite" in client.get(f"{model}/plots/roc.json").json()["$schema"]


def test_a_chart_that_does_not_apply_is_refused_with_the_listed_reason(client, model):
    missing = client.get(f"{model}/plots").json()["unavailable"]
    assert {"bootstrap", "smooths", "box-cox"} <= {item["name"] for item in missing}
    for item in missing:
        response = client.get(f"{model}/plots/{item['name']}.svg")
        assert response.status_code == 422
        assert item["reason"] in response.json()["detail"]


@pytest.mark.parametrize(
    ("ending", "status", "code", "field"),
    [
        ("rock.svg", 404, "not_found", None),
        ("roc.gif", 404, "not_found", None),
        ("roc.svg?width=100000", 422, "invalid_field", "width"),
        ("roc.svg?colour=red", 422, "unknown_field", "colour"),
        ("roc.svg?term=temperature", 422, "conflicting_fields", "term"),
        ("profile.svg?term=temp", 422, "unknown_term", "term"),
        ("profile.svg?max_terms=25", 422, "invalid_field", "max_terms"),
        ("fitted.svg?column=failure", 422, "unknown_column", "column"),
        ("fitted.svg?by=temperature", 422, "invalid_field", "by"),
    ],
)
def test_bad_requests(client, model, ending, status, code, field):
    assert assert_problem(client.get(f"{model}/plots/{ending}"), status, code).get("field") == field


@pytest.mark.parametrize("ending", ["plots", "plots/roc.svg", "report"])
def test_only_its_owner_sees_a_model(client, model, ending):
    for key, status, code in (
        ("other-key-0123456789", 404, "unknown_model"),
        ("", 401, "unauthorized"),
    ):
        response = client.get(
            f"{model}/{ending}", headers={"Authorization": f"Bearer {key}".strip()}
        )
        assert_problem(response, status, code)


def test_a_job_keeps_its_own_charts_when_its_dataset_is_deleted(client):
    dataset = client.post("/v1/datasets", json=CHALLENGER).json()["id"]
    body = {"dataset_id": dataset, "model": CHALLENGER_MODEL, "include": ["roc"]}
    job = finished(client, "fit", body)

    def names():
        return [item["name"] for item in client.get(f"{job}/plots").json()["plots"]]

    assert "residuals" in names()
    assert_problem(client.get(f"{job}/plots/roc.json?level=0.5"), 422, "conflicting_fields")
    client.delete(f"/v1/datasets/{dataset}")
    assert names() == ["coefficients", "roc"]
    assert client.get(f"{job}/plots/coefficients.json").status_code == 200


def test_a_cancelled_job_has_no_charts(client):
    body = {**CHALLENGER_FIT, "replicates": 100_000, "scheme": "parametric"}
    job = client.post("/v1/jobs/bootstrap", json=body).headers["location"]
    client.post(f"{job}/cancel")
    assert_problem(client.get(f"{job}/plots"), 409, "job_cancelled")


def test_the_report_repeats_its_policy_in_the_file(client, model):
    response = client.get(f"{model}/report?level=0.9")
    assert response.headers["content-type"] == "text/html; charset=utf-8"
    assert "Lower 90%" in response.text
    written = re.search('Content-Security-Policy" content="([^"]+)"', response.text)[1]
    assert response.headers["content-security-policy"].startswith(written.replace("&#39;", "'"))


def test_the_page_needs_no_key_and_nothing_from_elsewhere(client):
    public = {"Authorization": ""}
    page = client.get("/glm/", headers=public)
    assert "unsafe" not in page.headers["content-security-policy"]
    assert 'data-keys="needed"' in page.text
    waiting, seen = set(re.findall(r'(?:src|href)="page/([^"]+)"', page.text)), set()
    assert not re.search(r'(?:src|href)="(?!page/|docs")', page.text)
    while waiting:
        seen.add(name := waiting.pop())
        response = client.get(f"/glm/page/{name}", headers=public)
        assert response.status_code == 200
        assert name.endswith(".svg") or not re.search("https?://|innerHTML", response.text)
        waiting |= set(re.findall(r'"\./(\w+\.js)"', response.text)) - seen
    assert "snippets.js" in seen
    assert_problem(client.get("/page/report.py"), 404, "not_found")


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_read_without_doubt(client, name):
    stored = client.post("/v1/datasets", content=client.get(f"/page/{name}.csv").content).json()
    assert stored["warnings"] == []
    assert [column["name"] for column in stored["columns"]] == [*EXAMPLES[name]()]
