"""The page, in the Chromium that is on PATH."""

import csv
import io
import shutil
from contextlib import contextmanager

import pytest

from service.web.examples import example_csv
from tests.docs.programs import has_httr, run_program
from tests.plots.drawing import HOSTILE, hostile_data
from tests.server import serving

pytestmark = pytest.mark.system

KEY = "a-key-for-the-page-test"
PATIENCE_MS = 120_000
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
def visiting(browser, url, refusals=(), **options):
    """The page. It may log no error but the browser's own line for each of these statuses."""
    with browser.new_context(**options) as context:
        errors, asked = [], []
        context.set_default_timeout(PATIENCE_MS)
        context.on("console", lambda line: line.type == "error" and errors.append(line.text))
        context.on("weberror", lambda error: errors.append(str(error.error)))
        context.on("dialog", lambda dialog: errors.append(dialog.message) or dialog.dismiss())
        context.on("request", lambda request: asked.append(request.url))
        page = context.new_page()
        page.goto(url)
        yield page
    assert len(errors) == len(refusals), errors
    assert all(f"status of {status}" in text for status, text in zip(refusals, errors, strict=True))
    assert all(address.startswith((url, "blob:", "data:")) for address in asked)


def upload(page, content, name="data.csv"):
    page.set_input_files("#file", {"name": name, "mimeType": "text/csv", "buffer": content})


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def picture(page, name):
    page.locator(f"[data-chart={name}]").scroll_into_view_if_needed()
    return page.locator(f"[data-chart={name}] img")


def test_from_upload_to_a_finished_bootstrap(browser, server, expect):
    with visiting(browser, server.url) as page:
        upload(page, example_csv("challenger"))
        expect(page.locator("#columns")).to_contain_text("23 rows, 2 columns")
        expect(page.locator("#formula")).to_have_value("failure ~ temperature")
        expect(page.locator("#family")).to_have_value("binomial")
        press(page, "Fit the model")
        expect(page.get_by_role("region", name="Coefficients")).to_contain_text("−0.2322")
        expect(page.get_by_role("region", name="Deviance table")).to_contain_text("7.952")
        expect(picture(page, "fitted")).to_be_visible()
        page.get_by_role("tab", name="Checks").click()
        expect(page.get_by_role("region", name="Tests of fit")).to_contain_text("Stukel")
        assert "AUC 0.781" in picture(page, "roc").get_attribute("alt")

        page.get_by_role("tab", name="Resampling").click()
        page.fill("#bootstrap-seed", "7")
        with page.expect_request("**/v1/jobs/bootstrap") as submitted:
            press(page, "Run the bootstrap")
        direct = server.client.post("/v1/bootstrap", json=submitted.value.post_data_json).json()
        limit = f"{direct['intervals'][1]['conf_low']:#.4g}".replace("-", "−")
        expect(page.get_by_role("region", name="Bootstrap intervals")).to_contain_text(limit)
        expect(picture(page, "bootstrap")).to_be_visible()
        press(page, "Cross-validate")
        expect(page.locator("#cross-validation-form")).to_contain_text("Brier score")


def test_a_job_is_cancelled(browser, server, expect):
    header, _, rows = example_csv("trial").partition(b"\n")
    with visiting(browser, server.url) as page:
        upload(page, header + b"\n" + rows * 50)
        press(page, "Fit the model")
        page.get_by_role("tab", name="Resampling").click()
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
        page.get_by_text("More options").click()
        page.select_option("#frequency_weights", label="temperature")
        press(page, "Fit the model")
        expect_error("#frequency_weights", "whole numbers")
        page.select_option("#frequency_weights", label="None")
        press(page, "Fit the model")
        expect(page.locator("#verdict .notice")).to_contain_text("poisson")
        page.get_by_role("tab", name="Resampling").click()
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
        for panel in ("#checks", "#resampling", "#code", "#overview"):
            page.keyboard.press("ArrowRight")
            expect(page.locator(panel)).to_be_visible()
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
        expect(page.get_by_role("region", name="Coefficients")).to_contain_text(HOSTILE[0])
        expect(picture(page, "coefficients")).to_be_visible()
        assert page.locator("script").count() == 1

        page.get_by_role("tab", name="Code").click()
        server.client.headers["Authorization"] = f"Bearer {KEY}"
        languages = ["curl", "Python", *(["R"] if has_httr() else [])]
        for count, language in enumerate(languages, start=2):
            page.get_by_role("radio", name=language, exact=True).check()
            code = page.locator("#calls code").text_content()
            assert KEY not in code
            run_program(language, code, tmp_path, API_KEY=KEY)
            stored = server.client.get("/v1/models").json()["items"]
            assert [model["formula"] for model in stored] == [formula] * count

        with page.expect_popup() as opened:
            press(page, "Open the report")
        expect(opened.value.locator("h1")).to_contain_text(HOSTILE[0])
        expect(opened.value.locator("h1")).to_have_css("margin-top", "4px")
