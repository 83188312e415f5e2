"""Generates both clients with default settings, then type-checks and runs programs that use them.

Each language has the manual's program, and one that is written here from the document's examples
to cover every analysis and model type. `.ci/clients` runs this file, which needs Node and npm.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.server import ROOT, serving
from tests.support.model_examples import MODELS

HERE = Path(__file__).parent
RESULT = "/v1/jobs/{id}/result"
# R's slope and first fitted value of the manual's model.
SLOPE, RISK = 1.258949, 0.0563297


def run(folder, *words, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, **variables}
    done = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-10_000:] + done.stderr[-5000:]
    return done.stdout


def from_manual(name, language, url):
    text = (ROOT / "docs" / name).read_text("utf-8")
    blocks = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    code = "\n".join(blocks)
    assert "http://127.0.0.1:8000" in code
    return code.replace("http://127.0.0.1:8000", url)


def as_json(part):
    return part.get("content", {}).get("application/json", {})


def answer(operation):
    return as_json(next(iter(operation["responses"].values())))


def class_name(content):
    return content["schema"]["$ref"].rpartition("/")[2]


def jobs(document):
    """The route, an example body and the result's class of everything that can run as a job."""
    for path, methods in document["paths"].items():
        direct = document["paths"].get(path.replace("/jobs/", "/"), {}).get("post")
        if path.startswith("/v1/jobs/") and direct and "post" in methods:
            yield (
                path,
                as_json(methods["post"]["requestBody"])["example"],
                class_name(answer(direct)),
            )


def all_in_typescript(document):
    """Only compiled: every route's example and result, every model, and every job's result."""
    yield (HERE / "types.mts").read_text("utf-8")
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            options = {}
            for one in operation.get("parameters", ()):
                if one.get("required"):
                    place = options.setdefault("params", {}).setdefault(one["in"], {})
                    place[one["name"]] = one["schema"].get("enum", ["x"])[0]
            if body := operation.get("requestBody"):
                options["body"] = as_json(body).get("example", "")
            call = f'(await api.{method.upper()}("{path}", {json.dumps(options)})).data'
            if "$ref" in answer(operation).get("schema", {}):
                call = f'is<Schemas["{class_name(answer(operation))}"] | undefined>({call})'
            yield f"{call};"
    for model in MODELS.values():
        yield f'await api.POST("/v1/fit", {json.dumps({"body": {"model": model}})});'
    union = answer(document["paths"][RESULT]["get"])["schema"]
    marks = [re.findall(r"`(\w+)`", line) for line in union["description"].split("\n- ")[1:]]
    assert len(marks) == len(union["anyOf"])
    for name, has, *lacks in marks:
        tests = [f'"{has}" in result', *(f'!("{field}" in result)' for field in lacks)]
        yield f'if ({" && ".join(tests)}) is<Schemas["{name}"]>(result);'


def typescript(folder, document, url):
    for name in ("package.json", "package-lock.json"):
        shutil.copy(HERE / name, folder)
    (folder / "program.mts").write_text(from_manual("guide-javascript.md", "ts", url), "utf-8")
    (folder / "all.mts").write_text("\n".join(all_in_typescript(document)), "utf-8")
    run(folder, "npm", "ci", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund")
    run(folder, "node_modules/.bin/openapi-typescript", "openapi.json", "--output", "glm.d.ts")
    run(
        folder,
        "node_modules/.bin/tsc",
        "--strict",
        "--module",
        "nodenext",
        "program.mts",
        "all.mts",
    )
    return run(folder, "node", "program.mjs", no_proxy="*")


def python(folder, document, url):
    run(folder, "openapi-python-client", "generate", "--path", "openapi.json")
    folder /= "glm-service-client"
    (folder / "program.py").write_text(from_manual("api.md", "python", url), "utf-8")
    (folder / "jobs.json").write_text(json.dumps(list(jobs(document))), "utf-8")
    shutil.copy(HERE / "every_job.py", folder)
    run(folder, "mypy", "glm_service_client", "program.py")
    run(folder, "python", "every_job.py", url, no_proxy="*")
    return run(folder, "python", "program.py", no_proxy="*")


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """What each language's program prints, as a future: the two are made at once."""
    folder = tmp_path_factory.mktemp("clients")
    with serving(folder / "data") as server, ThreadPoolExecutor() as pool:
        response = server.client.get("/openapi.json")
        (folder / "openapi.json").write_bytes(response.content)
        yield {
            language: pool.submit(language, folder, response.json(), server.url)
            for language in (typescript, python)
        }


@pytest.mark.parametrize("language", [typescript, python])
def test_the_client_compiles_and_runs(language, printed):
    lines = {
        words[0]: words[1:] for words in map(str.split, printed[language].result().splitlines())
    }
    assert float(lines["slope"][0]) == pytest.approx(SLOPE, rel=1e-5)
    assert float(lines["risk"][0]) == pytest.approx(RISK, rel=1e-5)
    low, high = map(float, lines["limits"])
    assert low < SLOPE < high
