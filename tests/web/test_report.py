import base64
import hashlib
import re
from html.parser import HTMLParser

import pytest

from service.analyses.core.examples import CHALLENGER, CHALLENGER_MODEL
from service.web import report as reports
from service.web.tables import of_any
from tests.plots.drawing import HOSTILE, hostile_data, model_source
from tests.plots.test_every_source import AWKWARD
from tests.support.model_examples import EXAMPLES


class Report(HTMLParser):
    def __init__(self, data, model, most_seconds=60):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        self.html = reports.report(
            model_source(data, model), "id", "2026-01-28T16:38", most_seconds
        )
        self.feed(self.html)
        self.headings = re.findall("<h2>(.*?)</h2>", self.html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []

    def after(self, text, count):
        start = self.texts.index(text) + 1
        return self.texts[start : start + count]


@pytest.fixture(autouse=True)
def _no_images(monkeypatch):
    """Rendering has tests of its own, and takes most of a report's time."""
    monkeypatch.setattr(reports, "render", lambda *_: b"<svg/>")


def test_it_has_the_published_numbers_in_the_promised_order():
    report = Report(CHALLENGER, CHALLENGER_MODEL)
    # Dalal, Fowlkes and Hoadley (1989): 15.043 − 0.2322 × temperature.
    assert report.after("(Intercept)", 1) == ["15.04"]
    assert report.after("temperature", 2) == ["−0.2322", "0.1082"]
    assert report.headings[-5:] == [
        *("Coefficients", "Summary of the fit", "Deviance table", "Tests of fit", "Charts")
    ]
    assert all(address.startswith("data:") for address in report.addresses)


def test_its_policy_allows_its_style_and_no_other():
    html = Report(CHALLENGER, CHALLENGER_MODEL).html
    (style,) = re.findall("<style>(.*?)</style>", html, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    assert f"style-src 'sha256-{digest}';" in reports.policy()


def test_separation_comes_first_and_its_numbers_are_withheld():
    report = Report(*AWKWARD["separated"])
    assert report.headings[:2] == ["Do not rely on this fit", "Coefficients"]
    assert report.after("x", 1) == ["infinite"]


def test_names_stay_text():
    report = Report(hostile_data(), {"formula": "`</title>体重` ~ .", "family": "binomial"})
    assert "script" not in report.tags
    assert report.tags.count("title") == 1
    assert f"`{HOSTILE[0]}`" in report.texts
    assert "\x01" not in report.html


def test_what_would_be_slow_is_left_out_and_named():
    report = Report(CHALLENGER, CHALLENGER_MODEL, most_seconds=1e-9)
    assert report.headings[-3:] == ["Coefficients", "Summary of the fit", "Left out"]
    assert {"The deviance table", "The chart “ROC curve”"} <= set(report.texts)


@pytest.mark.system
@pytest.mark.parametrize("name", [*EXAMPLES, *AWKWARD])
def test_every_model_has_one(name):
    report = Report(*{**EXAMPLES, **AWKWARD}[name])
    assert "Summary of the fit" in report.headings
    assert "figure" in report.tags
    assert not {"nan", "None", "inf"} & set(report.texts)


def test_details_of_any_shape_become_tables():
    details = {
        "rho": 0.5,
        "terms": [{"term": "a", "p_value": 0.2, "curve": {"x": [1, 2], "y": [3, 4]}}],
        "by_size": {"size": [1, 2], "error": [0.5, None]},
    }
    single, terms, arrays = of_any("", details)
    assert single.rows == [("Rho", "0.5000")]
    assert (terms.caption, terms.headings, terms.rows) == (
        "Terms",
        ["Term", "p-value"],
        [["a", "0.2000"]],
    )
    assert arrays.rows == [["1", "0.5000"], ["2", "–"]]
