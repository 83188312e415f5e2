"""The page, in the Chromium that is on PATH."""

import csv
import dataclasses
import io
import shutil
from contextlib import contextmanager

import pytest

from service.analyses.core.examples import CHALLENGER_FIT
from service.engine.models import MODEL_TYPES
from service.web.examples import example_csv
from tests.docs.programs import has_httr, run_program
from tests.plots.drawing import HOSTILE, hostile_data
from tests.server import serving

pytestmark = pytest.mark.system

KEY = "a-key-for-the-page-test"
PATIENCE_MS = 120_000
VALUES, IDS = (f"nodes => nodes.map(node => node.{name})" for name in ("value", "id"))
ELSEWHERE = {"type", "formula", "levels"}
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    assert shutil.which("chromium"), "these tests need chromium on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)


@pytest.fixture(scope="module")
def expect():
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE_MS)
    return expect


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("open")) as server:
        yield server


@contextmanager
def visiting(browser, url, refusals=(), charts=True, **options):
    """The page. It may log no error but the browser's own line for each of these statuses."""
    with browser.new_context(**options) as context:
        errors, asked = [], []
        context.set_default_timeout(PATIENCE_MS)
        context.on("console", lambda line: line.type == "error" and errors.append(line.text))
        context.on("weberror", lambda error: errors.append(str(error.error)))
        context.on("dialog", lambda dialog: errors.append(dialog.message) or dialog.dismiss())
        context.on("request", lambda request: asked.append(request.url))
        if not charts:  # They stay on their way, which saves the time to draw them.
            context.route("**/plots/*", lambda _: None)
        page = context.new_page()
        page.goto(url)
        yield page
    assert len(errors) == len(refusals), errors
    assert all(f"status of {status}" in text for status, text in zip(refusals, errors, strict=True))
    origin = url.partition("#")[0]
    assert all(address.startswith((origin, "blob:", "data:")) for address in asked)


def upload(page, content, name="data.csv", to="#file"):
    page.set_input_files(to, {"name": name, "mimeType": "text/csv", "buffer": content})


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def picture(page, name):
    page.locator(f"[data-chart={name}]").scroll_into_view_if_needed()
    return page.locator(f"[data-chart={name}] img")


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def table(page, name):
    return page.get_by_role("region", name=name, exact=True)


def shown(value):
    return f"{value:#.4g}".replace("-", "−")


def stored_models(server):
    return server.client.get("/v1/models").json()["items"]


def test_an_analysts_whole_job(browser, server, expect):
    def direct(analysis, **options):
        body = {"dataset_id": dataset, "model": model, "cluster": "age", "level": 0.9, **options}
        answer = server.client.post(f"/v1/{analysis}", json=body)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def expect_the_model(page):
        for words in (model["formula"], "Binomial", "recovered = no", "Clustersage"):
            expect(page.locator("#verdict")).to_contain_text(words)
        expect(table(page, "Odds ratios")).to_contain_text("Lower 90%")
        expect(table(page, "Odds ratios")).to_contain_text(shown(ratio["conf_low"]))
        expect(page.locator("#formula")).to_have_value(model["formula"])

    model = {"formula": "recovered ~ treatment + log(severity) + smoker", "family": "binomial"}
    model["levels"] = {"recovered": ["yes", "no"]}
    before = stored_models(server)
    clipboard = ["clipboard-read", "clipboard-write"]
    with visiting(browser, server.url, charts=False, permissions=clipboard) as page:
        upload(page, example_csv("trial"))
        page.fill("#formula", "recovered ~ treatment + log(severity)")
        dataset = server.client.get("/v1/datasets").json()["items"][0]["id"]
        page.get_by_text("Reference levels and order").click()
        page.get_by_label("Event of recovered").select_option("no")
        page.get_by_text("Clusters and groups").click()
        page.select_option("#set-cluster", label="age")
        press(page, "Fit the model")
        expect(page.locator("#standing")).to_contain_text("Fit 1 is not saved")
        page.get_by_role("checkbox", name="smoker").check()
        press(page, "Fit the model")
        expect(page.locator("#standing")).to_contain_text("Fit 2")
        page.fill("#level", "90")
        page.press("#level", "Enter")
        ratio = direct("fit", exponentiate=True)["coefficients"][1]
        expect_the_model(page)
        expect(page.locator("#overview")).to_contain_text("Nagelkerke")
        tested = direct("anova", type="II")["table"][-1]
        expect(table(page, "Tests of terms")).to_contain_text(shown(tested["statistic"]))

        open_tab(page, "Checks")
        expect(table(page, "Collinearity")).to_contain_text("log(severity)")
        page.fill("#cut-off", "0.3")
        page.press("#cut-off", "Enter")
        counts = direct("fit", include={"roc": {"threshold": 0.3}})["roc"]["confusion"]
        cells = ("true_positive", "false_negative", "false_positive", "true_negative")
        expect(table(page, "Classification").locator("td")).to_have_text(
            [f"{counts[cell]:.0f}" for cell in cells]
        )
        open_tab(page, "Effects")
        effect = direct("effects")["effects"][0]
        expect(table(page, "Marginal effects")).to_contain_text(shown(effect["conf_high"]))
        mean = direct("means", by="treatment")["means"][0]
        expect(table(page, "Adjusted means")).to_contain_text(shown(mean["conf_low"]))
        open_tab(page, "Compare")
        expect(table(page, "Tests between models")).to_contain_text(f"{tested['p_value']:.4f}")

        open_tab(page, "Predict")
        page.locator("#predict").get_by_label("severity").fill("5")
        press(page, "Predict")
        case = {"treatment": "control", "severity": 5, "smoker": "no"}
        predicted = direct("predict", new_data=[case])["predictions"]
        expect(table(page, "Prediction")).to_contain_text(shown(predicted["conf_low"][0]))
        upload(page, b"id,treatment,severity,smoker\nA7,control,5,no\n", to="#predict-file")
        with page.expect_download() as download:
            press(page, "Download all as CSV")
        (row,) = csv.DictReader(download.value.path().read_text().splitlines())
        assert (row["id"], float(row["fit"])) == ("A7", pytest.approx(predicted["fit"][0]))
        assert server.client.get("/v1/datasets").json()["items"][0]["id"] == dataset

        open_tab(page, "Overview")
        page.reload()
        expect_the_model(page)
        assert stored_models(server) == before
        press(page, "Save")
        page.get_by_role("textbox", name="Name").fill("recovery")
        press(page, "Save the model")
        expect(page.locator("#standing")).to_have_text("Saved as recovery@1.")
        press(page, "Copy link")
        expect(page.locator("#standing")).to_contain_text("The link is copied.")
        link = page.evaluate("navigator.clipboard.readText()")
    assert len(stored_models(server)) == len(before) + 1

    with visiting(browser, link, charts=False) as page:
        expect_the_model(page)
        press(page, "Fit the model")  # The form has all of the linked model.
        expect(page.locator("#standing")).to_contain_text("is not saved")
        expect_the_model(page)
        press(page, "Saved models")
        page.get_by_role("link", name="recovery@1").click()
        expect(page.locator("#standing")).to_have_text("Saved as recovery@1.")
        press(page, "Saved models")
        press(page, "Delete recovery@1")
        press(page, "Delete recovery@1 for good?")
        expect(page.locator("#standing")).to_contain_text("is not saved")
    assert stored_models(server) == before


def test_the_model_that_is_chosen_is_fitted(browser, server, expect):
    def fit():
        with page.expect_request("**/v1/fit") as sent:
            press(page, "Fit the model")
        return sent.value.post_data_json

    with visiting(browser, server.url, charts=False) as page:
        press(page, "Bike rentals Simulated, counts")
        page.select_option("#set-model-family", label="Negative binomial: a spread-out count")
        assert sorted(page.locator("#type option").evaluate_all(VALUES)) == sorted(MODEL_TYPES)
        for name in (*MODEL_TYPES, "glm"):
            page.select_option("#type", name)
            fields = {item.name for item in dataclasses.fields(MODEL_TYPES[name])}
            controls = page.locator("[id^=set-model-]").evaluate_all(IDS)
            assert {f"set-model-{field}" for field in fields - ELSEWHERE} <= set(controls)
        page.select_option("#set-model-family", label="Negative binomial: a spread-out count")
        page.select_option("#type", "zero_inflated")
        assert fit()["model"]["family"] == "negative_binomial"
        expect(page.locator(".settings dd")).to_have_text(["Zero-inflated", "Negative binomial"])

        page.select_option("#type", "glm")
        page.get_by_text("Exposure, weights and rows").click()
        page.select_option("#set-exposure", label="temperature")
        page.fill("#set-model-subset", "temperature > 0")
        page.get_by_text("Clusters and groups").click()
        page.select_option("#set-group_by", label="weekend")
        sent = fit()
        assert (sent["model"]["formula"], sent["group_by"]) == ("rentals ~ weather", ["weekend"])
        expect(page.locator("#verdict")).to_contain_text("log(temperature)")
        expect(table(page, "Coefficients for weekend = yes")).to_contain_text("weatherrain")
        page.select_option("#set-model-family", label="Gaussian: a measurement")
        press(page, "Fit the model")
        expect(page.locator(".field:has(#set-exposure) .error")).to_contain_text("the log link")


def test_edits_keep_the_rest_of_a_formula(browser, server):
    edits = [
        ("withTerm", "log(y) ~ ns(x, 3) * g", "z", "log(y) ~ ns(x, 3) * g + z"),
        ("withTerm", "y ~ 1 | w", "a b", "y ~ `a b` | w"),
        ("withTerm", "y ~ . - z", "z", "y ~ ."),
        ("withoutTerm", "y ~ .", "z", "y ~ . - z"),
        ("withoutTerm", "y ~ ns(x, 3) * g + x:z - 1", "x", "y ~ g - 1"),
        ("withoutTerm", "y ~ (a + b + c)^2 + I(a - c)", "b", "y ~ (a + c)^2 + I(a - c)"),
        ("withoutTerm", "y ~ x + (x | g) + offset(x)", "x", "y ~ (x | g) + offset(x)"),
        ("withoutTerm", "y ~ log + log(x) + `log+1`", "log", "y ~ log(x) + `log+1`"),
        ("withoutTerm", "y ~ x | x + z", "x", "y ~ 1 | z"),
        ("withResponse", "y ~ s(x) + z", "z", "z ~ s(x)"),
        ("withGroup", "y ~ x + g", "g", "y ~ x + (1 | g)"),
        ("withoutGroup", "y ~ x + (x || g) + (1 | h)", "g", "y ~ x + (1 | h)"),
    ]
    script = """async (edits) => {
        const formula = await import("./page/formula.js");
        return edits.map(([edit, text, name]) => formula[edit](text, name));
    }"""
    with visiting(browser, server.url) as page:
        assert page.evaluate(script, edits) == [edit[-1] for edit in edits]


def test_links_to_a_model_without_data_and_to_none(browser, server, expect):
    body = CHALLENGER_FIT | {"name": "rings", "keep_data": False}
    server.client.post("/v1/models", json=body).raise_for_status()
    with visiting(browser, f"{server.url}/#model=rings@latest", refusals=[422, 404]) as page:
        expect(table(page, "Coefficients")).to_contain_text("−0.2322")
        open_tab(page, "Predict")
        page.get_by_label("temperature").fill("66")
        press(page, "Predict")
        expect(table(page, "Prediction")).to_contain_text("0.4305")
        page.goto(f"{server.url}/#model=gone")
        expect(page.locator("#trouble")).to_contain_text("could not be opened")


def test_from_upload_to_a_finished_bootstrap(browser, server, expect):
    with visiting(browser, server.url) as page:
        upload(page, example_csv("challenger"))
        expect(page.locator("#columns")).to_contain_text("23 rows, 2 columns")
        expect(page.locator("#formula")).to_have_value("failure ~ temperature")
        press(page, "Fit the model")
        expect(table(page, "Coefficients")).to_contain_text("−0.2322")
        expect(table(page, "Tests of terms")).to_contain_text("7.952")
        expect(picture(page, "fitted")).to_be_visible()
        open_tab(page, "Checks")
        expect(table(page, "Tests of fit")).to_contain_text("Stukel")
        assert "AUC 0.781" in picture(page, "roc").get_attribute("alt")

        open_tab(page, "Resampling")
        page.fill("#bootstrap-seed", "7")
        with page.expect_request("**/v1/jobs/bootstrap") as submitted:
            press(page, "Run the bootstrap")
        direct = server.client.post("/v1/bootstrap", json=submitted.value.post_data_json).json()
        limit = shown(direct["intervals"][1]["conf_low"])
        expect(table(page, "Bootstrap intervals")).to_contain_text(limit)
        expect(picture(page, "bootstrap")).to_be_visible()
        press(page, "Cross-validate")
        expect(page.locator("#cross-validation-form")).to_contain_text("Brier score")


def test_a_job_is_cancelled(browser, server, expect):
    header, _, rows = example_csv("trial").partition(b"\n")
    with visiting(browser, server.url) as page:
        upload(page, header + b"\n" + rows * 50)
        press(page, "Fit the model")
        open_tab(page, "Resampling")
        page.fill("#replicates", "100000")
        press(page, "Run the bootstrap")
        expect(page.get_by_role("progressbar", name="Bootstrap")).to_be_visible()
        press(page, "Cancel")
        expect(page.locator("#bootstrap-form .outcome")).to_have_text("Cancelled.")
    assert server.client.get("/v1/jobs").json()["items"][0]["status"] == "cancelled"


def test_errors_stand_beside_their_fields(browser, server, expect):
    def expect_error(control, text):
        expect(page.locator(f".field:has({control}) .error")).to_contain_text(text)
        expect(page.locator(control)).to_be_focused()
        expect(page.locator(".error")).to_have_count(1)

    with visiting(browser, server.url, refusals=[422] * 4) as page:
        upload(page, b"")
        expect_error("#file", "empty")
        press(page, "Bike rentals Simulated, counts")
        page.fill("#formula", "rentals ~ temprature")
        page.press("#formula", "Enter")
        expect_error("#formula", "Did you mean 'temperature'?")
        page.fill("#formula", "rentals ~ temperature")
        page.get_by_text("Exposure, weights and rows").click()
        page.fill("#set-model-frequency_weights", "temperature")
        press(page, "Fit the model")
        expect_error("#set-model-frequency_weights", "whole numbers")
        page.fill("#set-model-frequency_weights", "")
        press(page, "Fit the model")
        expect(page.locator("#verdict .notice")).to_contain_text("poisson")
        open_tab(page, "Resampling")
        page.fill("#replicates", "many")
        press(page, "Run the bootstrap")
        expect_error("#replicates", "replicates")


def test_by_keyboard_on_a_phone_in_the_dark(browser, server, expect):
    def tab_to(selector):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"the keyboard does not reach {selector}")

    phone = {"viewport": {"width": 340, "height": 700}, "color_scheme": "dark"}
    with visiting(browser, server.url, **phone) as page:
        tab_to("#examples button:last-child")
        page.keyboard.press("Enter")
        expect(page.locator("#formula")).to_have_value("price ~ area + age + district")
        tab_to("#fit")
        with page.expect_request("**/fitted.svg*") as chart:
            page.keyboard.press("Enter")
            expect(page.locator("#results-title")).to_be_focused()
            expect(picture(page, "fitted")).to_be_visible()
        assert "theme=dark" in chart.value.url
        tab_to("[role=tab]")
        for panel in ("checks", "effects", "compare", "predict", "resampling", "code", "overview"):
            page.keyboard.press("ArrowRight")
            expect(page.locator(f"#{panel}")).to_be_visible()
            assert page.locator("html").evaluate("node => node.scrollWidth") <= 340


def test_a_key_a_prefix_and_hostile_names(browser, expect, tmp_path):
    data, text = hostile_data(), io.StringIO()
    csv.writer(text).writerows([data, *zip(*data.values(), strict=True)])
    with (
        serving(tmp_path, api_keys=KEY, path_prefix="/glm") as server,
        visiting(browser, f"{server.url.removesuffix('/glm')}/glm/", refusals=[401]) as page,
    ):
        upload(page, text.getvalue().encode(), "<img src=x>.csv")
        for key in ("a-wrong-key", KEY):
            page.get_by_label("API key").fill(key)
            press(page, "Use this key")
        expect(page.locator("#columns tbody")).to_contain_text(HOSTILE[0])
        formula = page.input_value("#formula")
        assert all(part in formula for part in ("alert(1)", '"]};', "$(id)", "__proto__"))
        press(page, "Fit the model")
        expect(table(page, "Coefficients")).to_contain_text(HOSTILE[0])
        expect(picture(page, "coefficients")).to_be_visible()
        assert page.locator("script").count() == 1

        open_tab(page, "Code")
        server.client.headers["Authorization"] = f"Bearer {KEY}"
        languages = ["curl", "Python", *(["R"] if has_httr() else [])]
        for language in languages:
            page.get_by_role("radio", name=language, exact=True).check()
            code = page.locator("#calls code").text_content()
            assert KEY not in code
            # The same call, sent where its formula can be read back.
            run_program(language, code.replace("/v1/fit", "/v1/models"), tmp_path, API_KEY=KEY)
        assert [model["formula"] for model in stored_models(server)] == [formula] * len(languages)

        with page.expect_popup() as opened:
            press(page, "Open the report")
        expect(opened.value.locator("h1")).to_contain_text(HOSTILE[0])
        expect(opened.value.locator("h1")).to_have_css("margin-top", "4px")
