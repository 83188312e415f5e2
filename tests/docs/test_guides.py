"""The guides' code and tables, as they are written."""

import json
import re

import pytest

from service.plots.catalogue import CHARTS
from service.plots.declaration import ChartOptions
from tests.docs.programs import has_httr, run_program
from tests.server import ROOT, serving
from tests.support import analyse
from tests.support.model_examples import DATA, MODELS

ADDRESS = "http://127.0.0.1:8000"


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


ROWS = re.findall(r"(?:`/v1/([\w-]+)` \| )?`(\{.*\})` \|$", read("guide-from-r.md"), re.MULTILINE)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("guides")) as server:
        yield server


def run_guide(name, language, server, directory):
    code = "\n".join(
        re.findall(rf"^```{language}\n(.*?)^```", read(name), re.DOTALL | re.MULTILINE)
    )
    assert ADDRESS in code
    code = code.replace(ADDRESS, server.url)
    return run_program(language, code, directory, PYTHONPATH=str(ROOT))


@pytest.mark.system
def test_the_python_guide(server, tmp_path):
    printed = run_guide("guide-python.md", "python", server, tmp_path)
    assert all(word in printed for word in ("sexM", "cooks_distance", "bias", "AUC 0.8"))
    assert "Refused: unknown_column" in printed
    assert "Doubted: separation" in printed
    assert (tmp_path / "roc.png").read_bytes().startswith(b"\x89PNG")
    assert "dead ~ dose + sex" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.system
def test_the_production_guide(server, tmp_path):
    printed = run_guide("guide-production.md", "python", server, tmp_path).splitlines()
    trained, promoted, scored, drifted, candidate, retrained, rolled_back = printed
    assert trained == "trained version 1 on ['price', 'plan']"
    assert scored == "churn@1 scored 3000 customers"
    assert all(words in drifted for words in ("in ['price']", "'drift'", "'miscalibrated'"))
    assert candidate == "churn@2 drifted in [] warnings: []"
    # The simulation's true risks are 0.38 before the rise and 0.55 after it.
    for line, version, risk in ((promoted, "1", 0.38), (retrained, "2", 0.55)):
        assert (line.split()[1], float(line.split()[-1])) == (
            version,
            pytest.approx(risk, abs=0.05),
        )
    assert rolled_back == promoted


@pytest.mark.system
def test_the_javascript_guide(server, tmp_path):
    printed = run_guide("guide-javascript.md", "js", server, tmp_path)
    expected = ("log2(dose)", "model.formula: ", "img.src = blob:", "Fitted dead", "conf_high")
    assert all(words in printed for words in expected)


@pytest.mark.system
def test_the_r_guide(server, tmp_path):
    if not has_httr():
        pytest.skip("R with httr is not installed")
    # The slope of R's own glm(am ~ wt, binomial, mtcars).
    assert "-4.02397" in run_guide("guide-from-r.md", "r", server, tmp_path)


@pytest.mark.parametrize(("route", "text"), ROWS)
def test_each_row_of_the_table_of_calls_is_answered(route, text):
    fields = json.loads(text.replace(r"\|", "|"))
    if not route:
        assert analyse("fit", data=DATA, model=fields)["convergence"]["converged"]
        return
    model = {} if "models" in fields else {"model": MODELS["glm"]}
    assert analyse(route, data=DATA, **model, **fields).keys() > {"warnings"}


def test_no_row_of_that_table_is_missed():
    lines = read("guide-from-r.md").splitlines()
    assert len(ROWS) == sum(line.startswith("| ") for line in lines) - 4


def test_every_chart_and_option_is_documented():
    text = read("charts.md")
    assert [name for name in (*CHARTS, *ChartOptions.model_fields) if f"`{name}`" not in text] == []
