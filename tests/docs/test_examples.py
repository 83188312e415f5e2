"""Every example of the manual, as it is written."""

import json
import shlex
import sys

import pandas as pd
import pytest

from service.analyses.core.catalogue import analyses
from service.owners import read_owners
from tests.docs.examples import BLOCKS, blocks_of
from tests.docs.invented import invent
from tests.docs.programs import run_program
from tests.server import ROOT, serving, wait_until

TUTORIAL = "tutorial.md"
COMMANDS = [block for block in BLOCKS if block.is_command]
BODIES = [block for block in BLOCKS if block.language == "json"]

# Every address leads to the test's own server, and a status of 400 or more is a failure.
SHELL = """set -euo pipefail
curl() {{ command curl --fail-with-body --noproxy '*' --connect-to ::{address} "$@"; }}
glm-service() {{ {python} -m service "$@"; }}
"""
NEXT = "-- the next block --"

# A request has to be answered by one of its page's analyses, or of all, that has all of its fields.
ROUTES = {
    "effects.md": ["fit", "effects", "roc"],
    "means.md": ["means"],
    "resampling.md": ["bootstrap", "cross-validation"],
    "scoring.md": ["predict", "validate"],
    "selection.md": ["fit", "select", "principal-components"],
    "smoothing.md": ["smooth", "transform", "canonical-correlation"],
    "trees.md": ["fit", "cross-validation"],
}
# The model of a request that shows only its options.
MODELS = {
    "inference.md": {"formula": "y ~ race + I(x^2) + x1 + x2"},
    "means.md": {"formula": "event ~ variant + x", "family": "binomial"},
}


def test_every_block_is_run_or_has_a_rule():
    assert [str(block) for block in BLOCKS if not block.has_rule] == []


@pytest.mark.parametrize(
    "text",
    ["```\nls\n```", "```text\nls\n```", "- a\n  ~~~r\n  1\n  ~~~", "```sh\nmake run\nls\n```"],
)
def test_a_block_cannot_escape(text):
    assert [block.has_rule for block in blocks_of("new.md", text)] == [False]


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    (folder / "claims").mkdir()
    pd.DataFrame(invent("claims age")).to_parquet(folder / "claims/part-0.parquet")
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory, lake):
    """The service as the tutorial leaves it. The other pages use its `$DATASET` and its model."""
    with serving(tmp_path_factory.mktemp("store"), sources=f"lake={lake}") as server:
        run_page(TUTORIAL, server, tmp_path_factory.mktemp("tutorial"))
        (dataset,) = server.client.get("/v1/datasets").json()["items"]
        server.dataset = dataset["id"]
        yield server


def run_page(page, server, folder, **variables):
    """Its shell blocks as one script, and then its Python, in a folder that has `examples`."""
    (folder / "examples").symlink_to(ROOT / "examples")
    variables |= {"PYTHONPATH": str(ROOT), "GLM_DATA_DIR": str(server.log_path.parent)}
    address = server.url.removeprefix("http://")
    for language, start, between in (
        ("sh", SHELL.format(address=address, python=shlex.quote(sys.executable)), f"echo '{NEXT}'"),
        ("python", "", f"print('{NEXT}')"),
    ):
        blocks = [block for block in COMMANDS if (block.page, block.language) == (page, language)]
        if not blocks:
            continue
        code = start + f"{between}\n".join(block.code for block in blocks)
        printed = run_program(language, code, folder, **variables).split(f"{NEXT}\n")
        for block, output in zip(blocks, printed, strict=True):
            assert block.prints in (None, output), f"{block} prints\n{output}"


@pytest.mark.system
@pytest.mark.parametrize("page", sorted({block.page for block in COMMANDS} - {TUTORIAL}))
def test_the_commands_of_a_page(page, server, tmp_path):
    run_page(page, server, tmp_path, DATASET=server.dataset)


def fields_of(name):
    return {field.alias or key for key, field in analyses()[name].request.model_fields.items()}


def complete(block, body, server):
    """The routes and whole body of an example, which may be only a `model` and may lack data."""
    has_response = not body.get("formula", "~").startswith("~")
    if has_response and not body.keys() & {"dataset_id", "data"}:
        body = {"model": body}
    routes = [name for name in ROUTES.get(block.page, analyses()) if body.keys() <= fields_of(name)]
    if body.get("new_dataset_id") == "…":
        return routes, body | {"new_dataset_id": server.dataset}
    body = {key: value for key, value in body.items() if value not in ("…", {"...": "..."})}
    if block.page in MODELS and not body.keys() & {"model", "models"}:
        body["model"] = MODELS[block.page]
    if not body.keys() & {"data", "model_id"}:
        body["data"] = invent(json.dumps(body))
    return routes, body


@pytest.mark.system
@pytest.mark.parametrize("block", BODIES, ids=str)
def test_json(block, server, tmp_path):
    """An example is an error, a line of the log, a file of owners, or else a request."""
    shown = json.loads(block.code)
    if "request_id" in shown:
        body = {"data": {"dose": [1, 2], "dead": [0, 1]}, "model": {"formula": "dead ~ doze"}}
        headers = {"X-Request-ID": shown["request_id"]}
        problem = server.client.post("/v1/fit", json=body, headers=headers).json()
        if "logger" in shown:
            logged = wait_until(
                lambda: [one for one in server.logs() if one.keys() == shown.keys()]
            )
            assert logged[-1]["code"] == shown["code"]
        else:
            assert problem == shown
    elif all(isinstance(value, dict) and "keys" in value for value in shown.values()):
        first, *rest = block.code.split("…")
        text = first + "".join(f"key-{number}{after}" for number, after in enumerate(rest))
        (tmp_path / "owners.json").write_text(text, "utf-8")
        assert read_owners(tmp_path / "owners.json").keys() == shown.keys()
    else:
        routes, body = complete(block, shown, server)
        refusals = {}
        for route in routes:
            response = server.client.post(f"/v1/{route}", json=body)
            if response.status_code == 200:
                return
            refusals[route] = response.text
        pytest.fail(f"No analysis answers it: {refusals}")
