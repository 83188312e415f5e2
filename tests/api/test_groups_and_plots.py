"""`group_by` over HTTP, and charts with nothing stored."""

import json

import pytest
from jsonschema import Draft202012Validator

from service.analyses.core.examples import CHALLENGER_FIT
from tests.server import assert_problem, wait_until
from tests.support.model_examples import DATA, MODELS

GROUPED = {"data": DATA, "model": {"formula": "y ~ x"}, "group_by": ["group"]}


def test_groups_suit_the_schema_and_cannot_be_stored(client):
    components = client.get("/openapi.json").json()["components"]
    schema = {"$ref": "#/components/schemas/FitResult", "components": components}
    result = client.post(
        "/v1/fit", json=GROUPED | {"model": {"formula": "y ~ grade"}, "group_by": ["count"]}
    ).json()
    assert {"error" in group for group in result["groups"]} == {True, False}
    Draft202012Validator(schema).validate(result)
    for route in ("/v1/models", "/v1/jobs/models", "/v1/plots/qq.json"):
        assert_problem(client.post(route, json=GROUPED), 422, "unsupported")


@pytest.mark.system
def test_a_job_gives_the_same_groups(server):
    client = server.client
    new = client.post("/v1/datasets", json={"x": [0, 1]}).json()["id"]
    body = GROUPED | {"group_by": ["unit"], "include": {"predict": {"new_dataset_id": new}}}
    path = client.post("/v1/jobs/fit", json=body).headers["location"]
    wait_until(lambda: client.get(path).json()["status"] not in ("queued", "running"))
    result = client.get(f"{path}/result").json()
    assert result == client.post("/v1/fit", json=body).json()
    assert len(result["groups"][39]["predict"]["predictions"]["fit"]) == 2
    assert_problem(client.get(f"{path}/plots/qq.json"), 422, "unsupported")


@pytest.mark.parametrize("name", ["coefficients", "fitted", "roc", "residuals"])
def test_a_chart_is_that_of_the_stored_model(client, name):
    body = {"data": DATA, "model": MODELS["glm"], "cluster": "unit"}
    drawn = client.post(f"/v1/plots/{name}.json?theme=dark", json=body)
    assert drawn.status_code == 200
    assert client.get("/v1/models").json()["total"] == 0
    stored = client.post("/v1/models", json=body).headers["location"]
    assert drawn.json() == client.get(f"{stored}/plots/{name}.json?theme=dark").json()


def test_the_list_and_the_report_need_nothing_stored(client):
    def without_urls(listing):
        return listing | {"plots": [entry | {"url": ""} for entry in listing["plots"]]}

    body = {"data": DATA, "model": MODELS["glm"], "cluster": "unit"}
    listing = client.post("/v1/plots", json=body).json()
    assert client.post(listing["plots"][0]["url"][:-3] + "json", json=body).status_code == 200
    assert_problem(
        client.post("/v1/report", json=body | {"group_by": ["group"]}), 422, "unsupported"
    )
    stored = client.post("/v1/models", json=body)
    assert client.get("/v1/models").json()["total"] == 1
    assert without_urls(listing) == without_urls(
        client.get(f"{stored.headers['location']}/plots").json()
    )
    again = {"data": DATA, "model": stored.json()["model"], **stored.json()["dependence"]}
    assert (
        client.post("/v1/fit", json=again).json()["coefficients"] == stored.json()["coefficients"]
    )


def test_a_column_has_the_levels_that_a_model_gives_it(client):
    content = "y,g,k\n1,b,10\n2,B,9\n4,a,10\n3,,2\n5,a,2\n"
    dataset = client.post("/v1/datasets", content=content).json()["id"]
    for name in "gk":
        body = {"dataset_id": dataset, "model": {"formula": f"y ~ factor({name})"}}
        (column,) = client.post("/v1/fit", json=body).json()["inputs"]
        found = client.get(f"/v1/datasets/{dataset}/levels", params={"column": name}).json()
        assert found == {"levels": column["levels"], "total": 3}
    assert_problem(client.get(f"/v1/datasets/{dataset}/levels?column=h"), 422, "unknown_column")


def test_the_body_has_options_that_the_query_overrides(client):
    def chart(query="", **options):
        response = client.post(f"/v1/plots/coefficients.json{query}", json=CHALLENGER_FIT | options)
        return json.dumps(response.raise_for_status().json())

    options = {"level": 0.8, "exponentiate": True}
    assert chart(**options) == chart("?level=0.8&exponentiate=true") != chart()
    assert chart("?level=0.95&exponentiate=false", **options) == chart()


def test_an_image_and_refusals(client):
    image = client.post("/v1/plots/fitted.svg", json=CHALLENGER_FIT)
    assert image.headers["content-type"].startswith("image/svg+xml")
    assert_problem(client.post("/v1/plots/none.svg", json=CHALLENGER_FIT), 404, "not_found")
    assert_problem(client.post("/v1/plots/tree.svg", json=CHALLENGER_FIT), 422, "unsupported")
    assert_problem(client.post("/v1/plots/qq.svg", json={"data": DATA}), 422, "missing_field")
    assert_problem(client.post("/v1/plots/qq.svg", json=[]), 422, "invalid_field")
