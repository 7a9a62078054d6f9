"""The manual as a static site: built as `make docs` builds it, and read in Chromium."""

import inspect
import re
import shutil
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from playwright.sync_api import expect, sync_playwright

import gwpdet
from gwpdet import inference
from gwpdet.integrations import jax
from gwpdet.integrations.gwpopulation import SelectionFunction
from gwpdet.results import EfficiencyAnswer, declared_fields
from support import ROOT, program, run

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    run("mkdocs", "build", "--site-dir", folder, cwd=ROOT)
    return folder


@pytest.fixture(scope="module")
def browser_page(site):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        with sync_playwright() as playwright:
            chromium = program("chromium", "chromium-browser", "google-chrome")
            browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
            yield browser.new_page(base_url=url), url
        server.shutdown()


@pytest.fixture
def page(browser_page):
    """A test fails if a script does, or if the page asks another host for anything."""
    page, url = browser_page
    faults = []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    page.on("pageerror", lambda error: faults.append(error))
    page.route(lambda address: not address.startswith(url), refuse)
    yield page
    assert faults == []


def test_every_equation_is_mathml_with_no_latex_left(site):
    fences = sum(source.read_text().count("```math\n") for source in (ROOT / "docs").glob("*.md"))
    html = "".join(built.read_text() for built in site.glob("*.html"))
    equations = re.findall(r"<math .*?</math>", html, re.DOTALL)
    assert len(equations) == fences > 0
    assert [equation for equation in equations if "\\" in equation] == []


def test_a_fraction_is_drawn_with_its_numerator_above(page):
    page.goto("populations.html")
    numerator, denominator = page.locator("mfrac").first.locator("> *").all()
    above = numerator.bounding_box()
    assert above["y"] + above["height"] <= denominator.bounding_box()["y"]


def test_a_search_finds_an_option_in_its_guide_and_in_the_reference(page):
    page.goto("index.html")
    page.get_by_role("textbox", name="Search").press_sequentially("broad_share")
    for found in ("injections.html", "reference/emulator.html"):
        expect(page.locator(f".md-search-result a[href*='/{found}']").first).to_be_visible(timeout=60_000)


@pytest.mark.parametrize(
    ("address", "anchor", "function"),
    [
        ("emulator", "gwpdet.Emulator.predict", gwpdet.Emulator.predict),
        ("emulator", "gwpdet.Emulator.efficiency", gwpdet.Emulator.efficiency),
        ("emulator", "gwpdet.Emulator.card", gwpdet.Emulator.card),
        ("emulator", "gwpdet.Client", gwpdet.Client),
        ("density-and-check", "gwpdet.Density", gwpdet.Density),
        ("density-and-check", "gwpdet.check", gwpdet.check),
        ("inference", "gwpdet.inference.fit", inference.fit),
        ("inference", "gwpdet.inference.load_events", inference.load_events),
        ("jax", "gwpdet.integrations.jax.JaxEmulator", jax.JaxEmulator),
        ("gwpopulation", "gwpdet.integrations.gwpopulation.SelectionFunction", SelectionFunction),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_reference_shows_and_describes_every_argument(page, address, anchor, function):
    page.goto(f"reference/{address}.html")
    signature = page.locator(f"[id='{anchor}'] ~ .doc-signature").inner_text()
    described = page.locator(f"[id='{anchor}'] ~ .doc-contents > ul > li > b").all_inner_texts()
    arguments = inspect.signature(function).parameters.keys() - {"self"}
    assert arguments <= set(re.findall(r"\w+", signature))
    assert arguments <= set(described)


def test_the_reference_describes_an_answers_fields(page):
    page.goto("reference/results.html")
    contents = page.locator("[id='gwpdet.results.EfficiencyAnswer'] ~ .doc-contents")
    assert set(contents.locator("li > b").all_inner_texts()) == set(declared_fields(EfficiencyAnswer))
    assert "One-sigma sampling error of efficiency" in contents.inner_text()


def test_the_reference_has_every_exported_name(site):
    html = "".join(built.read_text() for built in site.glob("reference/*.html"))
    names = [f"{module.__name__}.{name}" for module in (gwpdet, inference, jax) for name in module.__all__]
    assert [name for name in names if f'id="{name}"' not in html] == []


def test_links_to_files_outside_the_docs_lead_to_their_text(page):
    page.goto("deployment.html")
    page.get_by_role("link", name="deploy/nginx.conf").click()
    expect(page.locator("article pre")).to_have_text((ROOT / "deploy/nginx.conf").read_text())
    page.goto("api.html")
    page.locator("article").get_by_role("link", name="changelog").click()
    expect(page.locator("h1")).to_contain_text("Changelog")


def test_no_page_names_a_script_style_or_picture_on_another_host(site):
    from_another_host = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//[^"]*')
    assert [found for built in site.rglob("*.html") for found in from_another_host.findall(built.read_text())] == []


def test_an_unlisted_page_and_broken_links_fail_the_build(tmp_path):
    for name in ("docs", "scripts"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for path in ROOT.iterdir():
        if not (tmp_path / path.name).exists() and path.name not in ("site", "mkdocs.yml"):
            (tmp_path / path.name).symlink_to(path)
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    (tmp_path / "docs/stray.md").write_text("# Stray\n\n[A file](../gwpdet/gone.py), [a heading](api.md#gone)\n")

    build = run("mkdocs", "build", cwd=tmp_path, check=False)
    warnings = re.findall(r"^WARNING.*(?:\n +- .*)*", build.stderr, re.MULTILINE)
    assert build.returncode != 0
    for cause in ('not included in the "nav"', "gone.py", "#gone"):
        assert any(cause in warning and "stray.md" in warning for warning in warnings), build.stderr
