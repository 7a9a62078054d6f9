"""The explorer page and Swagger UI, in Chromium."""

import itertools
import json
import re
import sys

import numpy as np
import pytest
from astropy.cosmology import Planck15
from playwright.sync_api import expect, sync_playwright

from gwpdet.populations.reference import CATALOGUE_POPULATIONS, CATALOGUE_RATES, FIDUCIAL
from proxy import proxying
from support import ONE, program, run, serving

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("explorer")]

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
    with browser.new_context(permissions=["clipboard-read"]) as context:
        page = context.new_page()
        expect.set_options(timeout=30_000)
        page.on("pageerror", faults.append)
        page.route(
            lambda url: not url.startswith("http://127.0.0.1:"), lambda route: (faults.append(route), route.abort())
        )
        yield page
    assert not faults


@pytest.fixture
def phone(browser, server):
    with browser.new_context(viewport={"width": 320, "height": 640}, has_touch=True, is_mobile=True) as context:
        page = context.new_page()
        page.goto(server.url)
        expect(page.locator(".chart > svg")).to_have_count(3, timeout=30_000)
        yield page


def numbers_in(text):
    return [float(number) for number in re.findall(r"(?<![\w.])\d[\d.]*(?:e[+-]?\d+)?", text)]


def read_out(page, chart):
    return numbers_in(page.text_content(f"#{chart} + output"))


def drag(page, x, y, right, up):
    touchscreen = page.context.new_cdp_session(page)
    for kind, done in (("touchStart", 0), *(("touchMove", step / 8) for step in range(1, 9))):
        finger = {"x": x + done * right, "y": y - done * up}
        touchscreen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [finger]})
    touchscreen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def box_in_view(page, selector):
    page.locator(selector).evaluate("node => node.scrollIntoView({block: 'center'})")
    return page.locator(selector).bounding_box()


def test_one_binary(page, server, o3):
    page.goto(server.url)
    page.fill("#mass_1_source", "41.5")
    expected = o3.predict(ONE | {"mass_1_source": 41.5})[0]
    expect(page.locator("#pdet")).to_have_text(f"{expected:#.3g}")
    expect(page.locator("#curve polyline")).to_be_visible()
    expect(page.locator("#map rect")).to_have_count(36 * 24)
    assert json.loads(run("bash", "-c", page.text_content("#binary .curl")).stdout)["pdet"] == [expected]
    page.click("#binary summary:text('Python')")
    page.click("#binary .python + button")
    copied = run(sys.executable, "-c", page.evaluate("navigator.clipboard.readText()"))
    assert (float(copied.stdout), copied.stderr) == (expected, "")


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
    expect(page.locator("#m_low-error")).to_contain_text("above “High taper at")


def test_it_fits_a_phone_with_no_label_on_another_and_the_result_in_view(phone, server):
    phone.goto(f"{server.url}/#run-o3=0&run-et_2ce=1&run-ce=1&mixed=1&continued=1")
    expect(phone.locator("#by-component tbody tr")).to_have_count(2, timeout=30_000)
    expect(phone.locator("section[aria-busy=false]")).to_have_count(2, timeout=30_000)
    assert phone.evaluate("document.documentElement.scrollWidth") <= 320
    for chart in ("curve", "map", "masses"):
        boxes = phone.locator(f"#{chart} text").evaluate_all(
            "all => all.map(one => one.getBoundingClientRect().toJSON())"
        )
        for one, other in itertools.combinations(boxes, 2):
            across = min(one["right"], other["right"]) - max(one["left"], other["left"])
            assert across <= 0 or min(one["bottom"], other["bottom"]) - max(one["top"], other["top"]) < 3
    for control, result in (("#second_width", "#expected"), ("#cos_tilt_2", "#pdet")):
        box_in_view(phone, control)
        expect(phone.locator(result)).to_be_in_viewport()
    expect(phone.locator("#map-key li")).to_contain_text(["Probability", "simulation", "domain", "This binary"])


def test_on_a_phone_a_scroll_that_starts_on_a_slider_only_scrolls(phone):
    slider, box = phone.locator("#kappa"), box_in_view(phone, "#kappa")
    first, before = slider.input_value(), phone.evaluate("scrollY")
    assert box["height"] >= 44
    drag(phone, box["x"] + 0.15 * box["width"], box["y"] + box["height"] / 2, 0, 160)
    assert phone.evaluate("scrollY") > before + 50
    assert slider.input_value() == first
    phone.wait_for_timeout(1000)  # the page glides on for a moment
    box = box_in_view(phone, "#kappa")
    drag(phone, box["x"] + 0.6 * box["width"], box["y"] + box["height"] / 2, -60, 0)
    expect(slider).not_to_have_value(first)


def test_a_tap_or_a_drag_reads_what_is_under_the_finger(phone):
    def at_tick(chart, tick):
        middle = box_in_view(phone, f"#{chart}")["y"] + 100
        label = phone.locator(f"#{chart} text[text-anchor=middle]:text-is('{tick}')").first.bounding_box()
        return label["x"] + label["width"] / 2, middle

    for chart, first, last in (("curve", 0.03, 3), ("map", 10, 300), ("masses", 3, 100)):
        phone.touchscreen.tap(*(start := at_tick(chart, first)))
        assert read_out(phone, chart)[0] == pytest.approx(first, rel=0.15)
        drag(phone, *start, at_tick(chart, last)[0] - start[0], 0)
        assert read_out(phone, chart)[0] == pytest.approx(last, rel=0.15)
    start = at_tick("map", 10)
    phone.touchscreen.tap(*start)
    lower = read_out(phone, "map")[1]
    drag(phone, *start, 0, 60)
    assert read_out(phone, "map")[1] > 4 * lower


def test_a_damaged_link_says_what_was_not_understood(page, server):
    for damaged, named in {
        "#kappa=2&redsh": "“redsh”",
        "#kappa=2&redshift": "“redshift” (it has no value)",
        "#kapa=2": "“kapa=2”",
        "#kappa=2&amp;alpha=-2": "&amp;",
        "#model=gwtc4": "“model=gwtc4”",
        "#alpha=banana": "“alpha=banana” (it must be a number from -8 to 4",
        "#alpha=50": "“alpha=50”",
        "#run-o4a=yes": "“run-o4a=yes”",
        "#start=<b>": "“start=<b>”",
        "#kappa=2&kappa=4": "given twice",
        "?kappa=2": "“?kappa=2”",
    }.items():
        page.goto(f"{server.url}/{damaged}")
        expect(page.locator("#link-error")).to_contain_text(named)
        expect(page.locator("#alpha")).to_have_value("-3")
    page.goto(f"{server.url}/#run-o3=0&run-o4a=1&a_1=&f_peak=-2.52&alpha=-2.3&mixed=1&second_mass=1.5&rate=30")
    expect(page.locator("#population .curl")).to_contain_text(re.compile('"alpha": -2.3,.*"f_peak": 0.003,.*"m1": 32,'))
    expect(page.locator("#link-error")).to_be_hidden()


def test_back_and_forward_move_through_the_edits(page, server, o3):
    page.goto(server.url)
    page.fill("#redshift", "0.2")
    page.check("#run-o4a")
    page.go_back()
    expect(page.locator("#run-o4a")).not_to_be_checked()
    expect(page.locator("#pdet")).to_have_text(f"{o3.predict(ONE | {'redshift': 0.2})[0]:#.3g}")
    page.go_back()
    expect(page.locator("#redshift")).to_have_value("0.4")
    page.go_forward()
    expect(page.locator("#redshift")).to_have_value("0.2")


def with_quick_timers(page):
    page.add_init_script("{ const set = setTimeout; window.setTimeout = (f, ms) => set(f, ms > 900 ? ms / 50 : ms) }")


def test_a_failing_map_leaves_the_rest_and_is_not_asked_for_for_ever(page, server):
    asked = []

    def network(route):
        is_map = isinstance(route.request.post_data_json["binaries"]["mass_1_source"], list)
        (asked.append(route), route.abort()) if is_map else route.fallback()

    with_quick_timers(page)
    page.route("**/pdet", network)
    page.goto(server.url)
    expect(page.locator("#map-error button")).to_be_visible()
    expect(page.locator("#pdet")).to_contain_text("0.1")
    expect(page.locator("#binary .stale")).to_have_count(1)
    page.wait_for_timeout(500)
    assert len(asked) == 6
    page.unroute("**/pdet")
    page.click("#map-error button")
    expect(page.locator("#map .mark")).to_be_visible()
    expect(page.locator("#map-error")).to_be_hidden()


@pytest.mark.parametrize("status", [502, 504, 429])
def test_it_recovers_when_the_service_is_back(page, server, status):
    with_quick_timers(page)
    page.goto(server.url)
    expect(page.locator("#pdet")).to_contain_text("0.1")
    page.route(
        away := re.compile("/(pdet|health/ready)$"), lambda route: route.fulfill(status=status, json={"error": "no"})
    )
    page.fill("#redshift", "0.01")
    expect(page.locator("#probability-error")).to_contain_text(re.compile(f"{status}.*Trying again"))
    page.wait_for_timeout(1000)  # longer than all of a figure's own tries
    page.unroute(away)
    expect(page.locator("#pdet")).to_contain_text("0.9")
    expect(page.locator("#binary .error:visible")).to_have_count(0)


def test_each_message_stays_until_its_own_cause_is_gone(page, server):
    page.goto(f"{server.url}/#snr_threshold=9&a_1=2")
    expect(page.locator("#snr_threshold-error")).to_contain_text("No chosen run takes this")
    expect(page.locator("#a_1-error")).to_contain_text("from 0 to 1")
    page.fill("#far_threshold", "50")
    page.fill("#redshift", "")
    expect(page.locator("#redshift-error")).to_have_text("needs a number")
    for name in ("snr_threshold", "far_threshold", "a_1"):
        expect(page.locator(f"#{name}-error")).to_be_visible()
    expect(page.locator("#binary .code")).to_have_class(re.compile("stale"))
    expect(page.locator("#binary .curl + button")).to_be_disabled()
    for name, value in (("redshift", "0.4"), ("far_threshold", "1"), ("a_1", "0"), ("snr_threshold", "")):
        page.fill(f"#{name}", value)
        expect(page.locator(f"#{name}-error")).to_be_hidden()
    expect(page.locator("#binary .curl + button")).to_be_enabled()


@pytest.mark.parametrize("name", CATALOGUE_RATES)
def test_a_catalogues_population_is_a_starting_point(page, server, o3, name):
    page.goto(server.url)
    page.select_option("#start", name)
    answer = o3.efficiency(population=name, rate=CATALOGUE_RATES[name])
    expect(page.locator("#vt")).to_have_text(f"{answer.sensitive_vt:#.3g}")
    parts = CATALOGUE_POPULATIONS[name]
    local_rate = CATALOGUE_RATES[name]["value"] / 1.2 ** parts["redshift"]["kappa"]
    expect(page.locator("#meaning")).to_contain_text(f"rate at z = 0, which is {local_rate:#.3g}")
    page.fill(f"#{name}-kappa", "1")
    moved = o3.efficiency(population=parts | {"redshift": parts["redshift"] | {"kappa": 1}})
    expect(page.locator("#efficiency")).to_have_text(f"{moved.efficiency:#.3g}")


def test_the_mass_plot_has_a_unit_and_covers_the_population(page, server):
    page.goto(f"{server.url}/#mixed=1&share=0.5&second_mass=2.17&second_width=0.5")
    expect(page.locator("#masses polyline")).to_have_count(2)
    page.focus("#masses")
    for _ in range(35):
        page.keyboard.press("ArrowRight")
    assert read_out(page, "masses")[0] > 150 * np.exp(3.5 * 0.5)
    expect(page.locator("#masses + output")).to_contain_text("per M☉")


def test_a_stalled_service_is_given_up_on_and_asked_again(page, server, o3):
    page.add_init_script("{ const f = AbortSignal.timeout.bind(AbortSignal); AbortSignal.timeout = ms => f(ms / 8) }")
    page.goto(server.url)
    expect(page.locator("#pdet")).to_contain_text("0.1")
    page.route("**/pdet", lambda _: None)
    page.fill("#redshift", "0.5")
    expect(page.locator("#binary .general")).to_contain_text("did not answer in time")
    page.unroute("**/pdet")
    expect(page.locator("#pdet")).to_have_text(f"{o3.predict(ONE | {'redshift': 0.5})[0]:#.3g}")


def test_it_asks_for_the_key_behind_nginx(page, tmp_path):
    with serving(GWPDET_API_KEY="s3cret") as replica, proxying(tmp_path, [replica.port] * 2) as server:
        page.goto(server.url)
        for key, words in (("", "needs its key"), ("wrong", "refused this key"), ("s3cret\u200b", "Copy it again")):
            page.fill("#key", key)
            expect(page.locator("#key-error")).to_contain_text(words)
        page.fill("#key", " s3cret ")
        expect(page.locator("#pdet")).to_contain_text("0.1")
        page.click("#share-view")
        assert "s3cret" not in page.url


def test_runs_a_threshold_and_a_mixture_travel_in_a_link(page, server, o3):
    page.goto(server.url)
    page.click("button:text('gwtc4')")
    page.fill("#far_threshold", "0.25")
    page.check("#mixed")
    page.fill("#share", "0.3")
    page.fill("#cos_tilt_1", "−0.5")
    page.click("#share-view")
    link = page.evaluate("navigator.clipboard.readText()")
    page.goto("about:blank")
    page.goto(link)
    expected = o3.predict(ONE, model="gwtc4", far_threshold=0.25)[0]
    expect(page.locator("#pdet")).to_have_text(f"{expected:#.3g}")
    expect(page.locator("#curve polyline")).to_have_count(4)
    expect(page.locator("#by-run tbody tr")).to_have_count(4)
    expect(page.locator("#by-component tbody tr")).to_have_count(2)
    expect(page.locator("#pdet-label")).to_contain_text("mean by observing time")
    answer = json.loads(run("bash", "-c", page.text_content("#population .curl")).stdout)
    for row, part in (("#by-run tr:has-text('o4a')", answer["by_run"]["o4a"]), ("#by-run tfoot", answer)):
        count, error = part["expected_detections"], part["model_error"]
        *shown, percent = numbers_in(" ".join(page.locator(f"{row} td").all_text_contents()))
        assert shown == pytest.approx([part["efficiency"], part["sensitive_vt"], count, count * error], rel=0.006)
        assert percent == round(100 * error, 1)
    assert '"weight": 0.3' in page.text_content("#population .curl")
    page.click("#reset-sliders")
    expect(page.locator("#by-component")).to_be_hidden()


def test_a_slow_answer_is_dropped_and_a_lost_one_is_asked_for_again(page, server, o3):
    page.goto(server.url)
    expect(page.locator("#pdet")).to_contain_text("0.1")
    held, lost = [], [0.5]

    def redshift(request):  # the charts' requests have lists, and may still be on their way
        return request.post_data_json["binaries"]["redshift"]

    def network(route):
        if redshift(route.request) == 0.01:
            held.append(route)
        else:
            route.abort() if redshift(route.request) in lost else route.fallback()

    page.route("**/pdet", network)
    with page.expect_request(lambda request: request.url.endswith("/pdet") and redshift(request) == 0.01):
        page.fill("#redshift", "0.01")
    expect(page.locator("#pdet")).to_have_text("…")
    page.fill("#redshift", "0.5")
    expect(page.locator("#binary .general")).to_contain_text("Trying again")
    lost.clear()
    held[0].continue_()
    expect(page.locator("#pdet")).to_have_text(f"{o3.predict(ONE | {'redshift': 0.5})[0]:#.3g}")
    expect(page.locator("#binary .general")).to_be_hidden()


def test_readouts_limits_and_where_only_simulation_speaks(page, server, o3):
    page.goto(f"{server.url}/#mass_1_source=1.4&mass_2_source=1.4&a_1=0.5&run-o1=1")
    expect(page.locator("#binary .out_of_domain")).to_contain_text("spins to 0.4 below 2")
    expect(page.locator("#curve polyline.simulated")).to_have_count(1)
    expect(page.locator("#map circle.simulated").first).to_be_attached()
    page.focus("#curve")
    for _ in range(15):
        page.keyboard.press("ArrowLeft")
    z, mpc, _, in_o3 = read_out(page, "curve")
    assert mpc == pytest.approx(Planck15.luminosity_distance(z).value, rel=0.01)
    assert in_o3 == pytest.approx(o3.predict({"mass_1": 1.4, "mass_2": 1.4, "a_1": 0.5, "z": z})[0], rel=0.02)


def test_a_ticked_forecast_shows_its_whole_count(page, server, o3):
    page.goto(server.url)
    page.select_option("#start", "gwtc5_bbh")
    page.check("#run-et_2ce")
    page.uncheck("#run-o3")
    whole = o3.efficiency(population="forecast_bbh", model="et_2ce").expected_detections
    expect(page.locator("#expected")).to_have_text(f"{whole:.0f}")
    expect(page.locator("#meaning")).to_contain_text("falls as star formation does")


def test_the_axes_and_limits_follow_a_forecast(page, server, o3):
    page.goto(server.url)
    page.uncheck("#run-o3")
    page.check("#run-et")
    page.fill("#mass_2_source", "0.2")
    expect(page.locator("#binary .out_of_domain")).to_contain_text("0.1 to 10000 M☉, redshifts to 100, and mass ratios")
    expect(page.locator("#snr_threshold")).to_have_attribute("placeholder", "8 to 100")
    expect(page.locator("#map text:text-is('10000')")).to_be_attached()
    expect(page.locator("#curve text:text-is('100')")).to_be_attached()
    page.focus("#curve")
    for _ in range(45):
        page.keyboard.press("ArrowRight")
    z, mpc, _ = read_out(page, "curve")
    assert (z > 90, mpc) == (True, pytest.approx(Planck15.luminosity_distance(z).value, rel=0.005))


@pytest.mark.parametrize("operation", ["pdet", "vt", "efficiency", "detections", "model"])
def test_swagger_runs_an_example(page, server, operation):
    page.goto(f"{server.url}/docs")
    page.click(f"#operations-default-{operation} .opblock-summary-control")
    page.click("text=Try it out")
    page.click("button.execute")
    expect(page.locator(".live-responses-table tbody .response-col_status")).to_have_text("200")
