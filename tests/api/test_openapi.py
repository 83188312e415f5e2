"""The OpenAPI document, and tools that other people would point at it."""

import json
import os
import re
import shutil
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from service.analyses.core.examples import CHALLENGER_FIT
from service.api.openapi import document
from service.api.routing import operations
from service.cli import main
from tests.server import serving

FUZZ_SECONDS = int(os.environ.get("FUZZ_SECONDS", "90"))


@pytest.fixture(scope="module")
def described():
    return json.loads(json.dumps(document(operations())))


def entries(described):
    return [entry for path in described["paths"].values() for entry in path.values()]


def test_the_command_prints_what_is_served(client, described, capsys):
    assert main(["openapi"]) == 0
    assert json.loads(capsys.readouterr().out) == client.get("/openapi.json").json() == described


def test_every_reference_resolves(described):
    for kind, name in re.findall(r'"#/components/(\w+)/([^"]+)"', json.dumps(described)):
        assert name in described["components"][kind]


def test_names_are_unique_and_fit_for_a_generated_client(described):
    ids = [operation.operation_id for operation in operations()]
    assert len(set(ids)) == len(ids)
    assert all(re.fullmatch("[a-z][a-z_]+", name) for name in ids)
    # pydantic spells out the module when two classes have one name.
    assert not [name for name in described["components"]["schemas"] if "__" in name]


def test_each_route_has_an_example_and_each_example_suits_its_schema(described):
    for entry in entries(described):
        success = next(iter(entry["responses"].values()))
        bodies = list(entry.get("requestBody", {}).get("content", {}).values())
        parts = [*bodies, *entry.get("parameters", ()), *success.get("content", {}).values()]
        assert not bodies or any("example" in body for body in bodies), entry["operationId"]
        examples = [part for part in parts if "example" in part]
        assert examples or entry["operationId"] == "get_metrics", entry["operationId"]
        for part in examples:
            schema = part["schema"] | {"components": described["components"]}
            Draft202012Validator(schema).validate(part["example"])


def test_included_results_are_typed(described):
    for name in ("FitResult", "StoredModel"):
        included = described["components"]["schemas"][name]["properties"]["predict"]
        assert included == {"$ref": "#/components/schemas/PredictResult"}


def test_only_a_type_that_must_be_sent_has_a_plain_default(described):
    schemas = described["components"]["schemas"]
    plain = {
        (name, key)
        for name, schema in schemas.items()
        for key, field in schema.get("properties", {}).items()
        if "default" in field and name.endswith(("Request", "Spec"))
    }
    assert plain == {(name, "type") for name in schemas if re.fullmatch(r"(?!Glm)\w+Spec", name)}
    family = schemas["GlmSpec"]["properties"]["family"]
    assert family["x-default"] == "gaussian"
    assert family["description"].endswith('Default: `"gaussian"`.')


def test_schemas_reworded_for_clients_admit_the_same_values(described):
    def admitted(schema):
        validator = Draft202012Validator(schema | {"components": described["components"]})
        values = ("a,b", 1, True, None, [0.5], ["a"], ["a", 1], {"a": [0.5]}, {"a": "b"})
        return [value for value in values if validator.is_valid(value)]

    formats = described["paths"]["/v1/predict"]["post"]["responses"]["200"]["content"]
    assert admitted(formats["text/csv"]["schema"]) == ["a,b"]
    fit = described["components"]["schemas"]["Predictions"]["properties"]["fit"]
    assert admitted(fit) == [[0.5], {"a": [0.5]}]
    observed = described["components"]["schemas"]["HeldOutPredictions"]["properties"]["observed"]
    assert admitted(observed) == [[0.5], ["a"]]


def test_no_result_is_taken_for_an_earlier_one_of_its_union(described):
    schemas = described["components"]["schemas"]
    job = described["paths"]["/v1/jobs/{id}/result"]["get"]["responses"]["200"]["content"]
    for union in (job["application/json"]["schema"], schemas["FitResult"]["properties"]["details"]):
        kinds = [schemas[one["$ref"].split("/")[-1]] for one in union["anyOf"] if "$ref" in one]
        for first, later in combinations(kinds, 2):
            assert set(first["required"]) - set(later["properties"]), later["title"]


def test_the_docs_page_has_its_own_files(client):
    page = client.get("/docs")
    assert "unsafe" not in page.headers["content-security-policy"]
    addresses = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', page.text)
    assert len(addresses) == 3
    for address in addresses:
        assert address.startswith("docs/")
        assert client.get(address).status_code == 200


@pytest.mark.system
def test_the_docs_page_fits_a_model_in_a_browser(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    with serving(tmp_path, path_prefix="/glm") as server, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(120_000)
        errors, asked = [], []
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{server.url}/docs")
        page.click("#operations-Analyses-fit .opblock-summary-control")
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text("15.0429", timeout=60_000)
    assert errors == []
    assert all(url.startswith((server.url, "data:", "blob:")) for url in asked)


def tool(name, *words, cwd):
    scripts = Path(sys.executable).parent
    env = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "NO_PROXY": "*"}
    done = subprocess.run(
        [scripts / name, *words],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        timeout=FUZZ_SECONDS + 800,
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-5000:]
    return done.stdout


@pytest.mark.system
def test_schemathesis_finds_no_failure_and_nothing_outside_the_schema(tmp_path, monkeypatch):
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,"
        "response_headers_conformance,response_schema_conformance,use_after_free"
    )
    monkeypatch.setenv("SCHEMATHESIS_HOOKS", str(Path(__file__).with_name("schemathesis_hooks.py")))
    limits = {"max_direct_seconds": 3, "job_timeout_seconds": 5, "job_workers": 1}
    with serving(tmp_path / "data", api_keys="key", **limits) as server:
        flags = [f"--checks={checks}", "--header=Authorization: Bearer key", "--seed=1986"]
        flags += ["--phases=examples,fuzzing,stateful", "--max-examples=25"]
        flags += [f"--max-time={FUZZ_SECONDS}", "--request-timeout=60"]
        flags += ["--suppress-health-check=all", "--generation-database=none", "--no-shrink"]
        # The document is built when first asked for, and schemathesis would not wait for that.
        server.client.get("/openapi.json").raise_for_status()
        stored, key = CHALLENGER_FIT | {"name": "launches"}, {"Authorization": "Bearer key"}
        server.client.post("/v1/models", json=stored, headers=key).raise_for_status()
        tool("schemathesis", "run", f"{server.url}/openapi.json", *flags, cwd=tmp_path)
    # A job's failure is not a response, but it is in the log.
    logs = server.logs()
    assert [line for line in logs if line["level"] == "error"] == []
    reached = {(line.get("method"), line.get("route")) for line in logs}
    assert {(item.method, item.path) for item in operations() if item.documented} <= reached
