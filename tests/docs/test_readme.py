"""The README's commands as they are written, and the links between pages."""

import json
import re
import shutil
import subprocess

import pytest

from service.analyses.core.catalogue import analyses
from service.analyses.core.examples import CHALLENGER_FIT
from tests.docs.examples import PAGES
from tests.server import ROOT, serving


@pytest.mark.skipif(shutil.which("curl") is None, reason="curl is not installed")
def test_the_curl_commands(tmp_path):
    readme = PAGES[0].read_text("utf-8")
    commands = re.findall(r"^curl \S+ -d (?:'[^']*'|\S+)$", readme, re.MULTILINE)
    with serving(tmp_path) as server:
        typed = [
            line.replace("http://127.0.0.1:8000", f"--noproxy '*' {server.url}")
            for line in commands
        ]
        printed = [subprocess.check_output(line, shell=True, cwd=ROOT) for line in typed]
    fit, anova, residuals, predict, roc, both = map(json.loads, printed)
    assert both.keys() > {"anova", "roc"}
    estimates = [row["estimate"] for row in fit["coefficients"]]
    assert estimates == pytest.approx([15.0429, -0.23216], abs=5e-6)
    assert [warning["code"] for warning in fit["warnings"]] == ["few_events"]
    assert anova["table"][1]["residual_deviance"] == fit["summary"]["deviance"]
    assert residuals["residuals"]["fitted"] == pytest.approx(predict["predictions"]["fit"])
    assert roc["auc"] == 0.78125


def test_the_example_file_is_the_example_of_the_api():
    assert json.loads((ROOT / "examples/challenger.json").read_text()) == CHALLENGER_FIT


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{name}#{anchor}"


def test_the_table_of_analyses_is_whole():
    listed = re.findall(r"^\| \[`([\w-]+)`\]", PAGES[0].read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(analyses())


def test_each_route_is_listed_once():
    text = (ROOT / "docs/routes.md").read_text("utf-8")
    listed = [
        route.replace("<analysis>", name)
        for route in re.findall(r"^\| `([A-Z]+ \S+)` \|", text, re.MULTILINE)
        for name in (analyses() if "<analysis>" in route else [""])
    ]
    paths = json.loads((ROOT / "openapi/openapi.json").read_text("utf-8"))["paths"]
    served = [f"{method.upper()} {path}" for path in paths for method in paths[path]]
    assert sorted(listed) == sorted([*served, "GET /", "GET /docs", "GET /openapi.json"])
