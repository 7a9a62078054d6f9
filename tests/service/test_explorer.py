"""The explorer page and Swagger UI, in Chromium."""

import json
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from gwpdet.populations.reference import FIDUCIAL
from support import ONE, program, run, serving

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program("chromium", "chromium-browser", "google-chrome"), args=QUIET
        )


@pytest.fixture
def page(browser):
    faults = []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.route(
            lambda url: not url.startswith("http://127.0.0.1:"), lambda route: (faults.append(route), route.abort())
        )
        yield page
    assert not faults


def test_one_binary(page, server, o3):
    page.goto(server.url)
    page.fill("#mass_1_source", "41.5")
    expected = o3.predict(ONE | {"mass_1_source": 41.5})[0]
    expect(page.locator("#pdet")).to_have_text(f"{expected:#.3g}")
    expect(page.locator("#curve polyline")).to_be_visible()
    assert page.locator("#map rect").count() > 800
    assert json.loads(run("bash", "-c", page.text_content("#binary .curl")).stdout)["pdet"] == [expected]
    assert float(run(sys.executable, "-c", page.text_content("#binary .python")).stdout) == expected


def test_a_population(page, server, o3):
    page.goto(server.url)
    page.fill("#kappa", "1.5")
    expected = o3.efficiency(hyperparameters=FIDUCIAL | {"kappa": 1.5}, rate={"value": 28, "redshift": 0.2})
    for name, key in (("efficiency", "efficiency"), ("vt", "sensitive_vt"), ("expected", "expected_detections")):
        expect(page.locator(f"#{name}")).to_have_text(f"{expected[key]:#.3g}".rstrip("."))
    expect(page.locator("#masses polyline")).to_have_count(2)
    assert json.loads(run("bash", "-c", page.text_content("#population .curl")).stdout) == expected
    assert str(expected.efficiency) in run(sys.executable, "-c", page.text_content("#population .python")).stdout


def test_errors_appear_beside_their_field_as_text(page, server):
    page.goto(server.url)
    page.fill("#a_1", "<img src=x>")
    expect(page.locator("#a_1-error")).to_contain_text("<img src=x>")
    expect(page.locator("#pdet")).to_have_text("–")
    page.fill("#a_1", "0.5")
    expect(page.locator("#a_1-error")).to_be_hidden()
    page.fill("#m_low", "50")
    page.fill("#m_high", "40")
    expect(page.locator("#m_low-error")).to_contain_text("above m_high")


def test_it_fits_a_phone(page, server):
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(server.url)
    expect(page.locator("svg")).to_have_count(3)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_it_asks_for_the_key(page):
    with serving(GWPDET_API_KEY="s3cret") as server:
        page.goto(server.url)
        page.fill("#key", "s3cret")
        page.press("#key", "Tab")
        expect(page.locator("#pdet")).to_contain_text("0.1")


def test_swagger_runs_an_example(page, server):
    page.goto(f"{server.url}/docs")
    page.click("#operations-default-pdet .opblock-summary-control")
    page.click("text=Try it out")
    page.click("button.execute")
    expect(page.locator(".live-responses-table tbody .response-col_status")).to_have_text("200")
