import re

import pytest
from starlette.datastructures import Headers

from service.analyses.core.examples import CHALLENGER_FIT
from service.api.access import Access
from service.api.problems import HttpError
from service.api.routing import operations
from service.settings import Settings
from tests.server import assert_problem, in_process

DASHBOARD = "https://dashboard.example"
FOREIGN = "https://foreign.example"
WAIVED = {"allow_unauthenticated": True}
BROWSER = {"user-agent": "Mozilla/5.0"}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keyed")
    with in_process(folder, api_keys="first, second", cors_origins=DASHBOARD) as client:
        yield client


def test_every_route_but_the_probes_and_pages_needs_a_key(keyed):
    for operation in operations():
        if operation.path.startswith("/v1/") or operation.path == "/metrics":
            response = keyed.request(operation.method, re.sub(r"{\w+}", "x", operation.path))
            assert_problem(response, 401, "unauthorized")
            assert response.headers["www-authenticate"] == "Bearer"
    for path in ("/health", "/ready", "/docs", "/docs/start.js", "/openapi.json"):
        assert keyed.get(path).status_code == 200


@pytest.mark.parametrize(
    "authorization",
    [b"Bearer firs", b"Bearer first,second", b"Basic first", b"first", b"Bearer \xff"],
)
def test_only_a_whole_key_will_do(keyed, authorization):
    response = keyed.get("/v1/models", headers={"Authorization": authorization})
    assert_problem(response, 401, "unauthorized")


def test_what_one_key_stores_another_cannot_reach(keyed):
    model_id = keyed.post("/v1/models", json=CHALLENGER_FIT, headers=bearer("first")).json()["id"]
    predict = {"model_id": model_id, "new_data": [{"temperature": 31}]}
    for key, status in (("first", 200), ("second", 404), ("first", 200)):
        assert keyed.post("/v1/predict", json=predict, headers=bearer(key)).status_code == status
        assert keyed.get(f"/v1/models/{model_id}", headers=bearer(key)).status_code == status
        assert (model_id in keyed.get("/v1/models", headers=bearer(key)).text) == (status == 200)
    assert keyed.delete(f"/v1/models/{model_id}", headers=bearer("second")).status_code == 404


def test_an_owner_does_not_depend_on_the_other_keys():
    headers = Headers(bearer("second"))
    owners = {Access(Settings(api_keys=keys)).owner(headers) for keys in ("second", "a,second")}
    # Stored things are filed under it, so it may never change.
    assert owners == {"685cd0aacae7f9c24522ceed01abb5df"}


def test_cors_answers_listed_origins_only_and_covers_refusals(keyed):
    def preflight(origin):
        asks = {"Access-Control-Request-Method": "POST"}
        asks["Access-Control-Request-Headers"] = "authorization, content-type"
        return keyed.options("/v1/fit", headers={"Origin": origin, **asks}).headers

    assert preflight(DASHBOARD)["access-control-allow-origin"] == DASHBOARD
    assert "access-control-allow-origin" not in preflight(FOREIGN)
    refusal = keyed.post("/v1/fit", headers={"Origin": DASHBOARD})
    assert refusal.headers["access-control-allow-origin"] == DASHBOARD


def test_a_foreign_page_can_neither_write_to_nor_read_a_keyless_service(client):
    form = {"Origin": FOREIGN, "Content-Type": "text/plain"}
    response = client.post("/v1/models", json=CHALLENGER_FIT, headers=form)
    assert_problem(response, 403, "forbidden_origin")
    assert "access-control-allow-origin" not in response.headers
    rebound = {"Host": "foreign.example:8000", "Sec-Fetch-Site": "same-origin"}
    assert_problem(client.get("/v1/models", headers=rebound), 403, "forbidden_host")
    assert client.get("/v1/models").json()["items"] == []


@pytest.mark.parametrize(
    ("settings", "headers", "refusal"),
    [
        ({}, {}, None),
        ({}, {"host": "[::1]:8000"}, None),
        ({}, {"host": "LOCALHOST"}, None),
        ({}, {"origin": "http://localhost:8000", "sec-fetch-site": "same-origin"}, None),
        ({}, {"origin": "http://localhost:8000"}, None),
        ({}, {"sec-fetch-site": "none"}, None),
        ({}, {"origin": "https://glm.example", "sec-fetch-site": "same-origin"}, None),
        ({}, {"origin": "http://glm.example", "x-forwarded-host": "glm.example"}, None),
        ({}, {"origin": "http://localhost:3000"}, "forbidden_origin"),
        ({}, {"origin": "null"}, "forbidden_origin"),
        ({}, {"sec-fetch-site": "cross-site"}, "forbidden_origin"),
        ({}, {"sec-fetch-site": "same-site"}, "forbidden_origin"),
        ({}, {"host": "localhost.foreign.example"}, "forbidden_host"),
        ({}, {"host": "api:8000"}, "forbidden_host"),
        (WAIVED, {"host": "api:8000"}, None),
        (WAIVED, {"host": "192.0.2.7:8000"}, None),
        (WAIVED, {"host": "glm.default.svc"}, None),
        (WAIVED, {"host": "glm.example", **BROWSER, "sec-fetch-site": "same-origin"}, None),
        (WAIVED, {"host": "foreign.example", **BROWSER}, "forbidden_host"),
        (WAIVED, {"host": "foreign.example", "origin": "http://foreign.example"}, "forbidden_host"),
        (WAIVED | {"allowed_hosts": "glm.example"}, {"host": "other.example"}, "forbidden_host"),
        (WAIVED, {"origin": FOREIGN}, "forbidden_origin"),
        ({"allowed_hosts": "GLM.example"}, {"host": "glm.example:443"}, None),
        ({"allowed_hosts": "*"}, {"host": "glm.example"}, None),
        ({"cors_origins": DASHBOARD}, {"origin": DASHBOARD, "sec-fetch-site": "cross-site"}, None),
        ({"cors_origins": DASHBOARD}, {"origin": f"{DASHBOARD}.foreign"}, "forbidden_origin"),
        (
            {"cors_origins": DASHBOARD},
            {"referer": f"{DASHBOARD}/", "sec-fetch-site": "cross-site"},
            None,
        ),
        ({"api_keys": "key"}, {"host": "any.example", "origin": FOREIGN, **bearer("key")}, None),
    ],
)
def test_who_may_call(settings, headers, refusal):
    try:
        Access(Settings(**settings)).owner(Headers({"host": "localhost:8000"} | headers))
        code = None
    except HttpError as error:
        code = error.code
    assert code == refusal
