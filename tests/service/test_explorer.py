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
SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
PHONE = {"width": 390, "height": 844}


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
    """The numbers in the page's text, which writes them as 48,547 or 1.83×10⁻⁴."""
    text = re.sub(r"(?<=\d),(?=\d{3})", "", text).replace("×10", "e").translate(SUPERSCRIPTS)
    return [float(number) for number in re.findall(r"(?<![\w.])\d+(?:\.\d+)?(?:e-?\d+)?", text)]


def number_at(page, selector):
    (number,) = numbers_in(page.text_content(selector))
    return number


def readout(page, chart):
    return page.locator(f"figure:has(#{chart}) output").first


def read_out(page, chart):
    return numbers_in(readout(page, chart).text_content())


def settle(page):
    """Wait until every figure has its answer or its error."""
    expect(page.locator("section[aria-busy=false]")).to_have_count(2, timeout=60_000)


def press(page, chart, key, times):
    page.locator(f"figure:has(#{chart}) .chart").first.focus()
    for _ in range(times):
        page.keyboard.press(key)


def drag(page, x, y, right, up):
    touchscreen = page.context.new_cdp_session(page)
    for kind, done in (("touchStart", 0), *(("touchMove", step / 8) for step in range(1, 9))):
        finger = {"x": x + done * right, "y": y - done * up}
        touchscreen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [finger]})
    touchscreen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def box_in_view(page, selector):
    page.locator(selector).evaluate("node => node.scrollIntoView({block: 'center'})")
    return page.locator(selector).bounding_box()


def assert_nothing_overflows(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    too_wide = "all => all.filter(one => one.scrollWidth > one.clientWidth + 1).map(one => one.textContent)"
    assert page.locator("section, table, tr, td, dd, dt").evaluate_all(too_wide) == []


def assert_row_shows(page, row, answer, years):
    cells = page.locator(f"#by-run [data-row={row}] td").all_text_contents()
    shown_years, *figures, percent = numbers_in(" ".join(cells))
    count = answer["expected_detections"]
    assert shown_years == round(years, 2)
    assert figures == pytest.approx([count, count / years, answer["efficiency"], answer["sensitive_vt"]], rel=0.006)
    assert percent == round(100 * answer["model_error"], 1)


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
    phone.goto(f"{server.url}/#run-et_2ce=1&run-ce=1&mixed=1&share=0.01&second_mass=1.5&v=2")
    expect(phone.locator("#by-component tbody tr")).to_have_count(6, timeout=30_000)
    settle(phone)
    assert_nothing_overflows(phone, 320)
    for chart in ("curve", "map", "masses"):
        boxes = phone.locator(f"#{chart} text").evaluate_all(
            "all => all.map(one => one.getBoundingClientRect().toJSON())"
        )
        for one, other in itertools.combinations(boxes, 2):
            across = min(one["right"], other["right"]) - max(one["left"], other["left"])
            assert across <= 0 or min(one["bottom"], other["bottom"]) - max(one["top"], other["top"]) < 3
    for control, result in (("#second_width", "#yearly-ce"), ("#cos_tilt_2", "#pdet-ce")):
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
    phone.touchscreen.tap(start[0], start[1] - 60)
    assert read_out(phone, "map")[1] > 4 * lower


def test_a_swipe_on_the_map_scrolls_the_page(phone):
    box = box_in_view(phone, "#map")
    before = phone.evaluate("scrollY")
    drag(phone, box["x"] + box["width"] / 2, box["y"] + 200, 0, 160)
    assert phone.evaluate("scrollY") > before + 50


def test_a_damaged_link_says_what_was_not_understood(page, server):
    for damaged, named in {
        "#kappa=2&redsh": "“redsh”",
        "#kappa=2&redshift": "“redshift” (it has no value)",
        "#kapa=2": "“kapa=2”",
        "#kappa=2&amp;alpha=-2": "&amp;",
        "#model=gwtc4": "“model=gwtc4”",
        "#alpha=banana": "“alpha=banana” (it must be a number from -8 to 4",
        "#alpha=50": "“alpha=50”",
        "#f_peak=-2&v=2": "“f_peak=-2” (it must be a number from 0.000001 to 1",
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
    expect(page.locator("#snr_threshold-error")).to_contain_text("No chosen run takes it")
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
    settle(page)
    press(page, "masses", "ArrowRight", 35)
    assert read_out(page, "masses")[0] > 150 * np.exp(3.5 * 0.5)
    expect(readout(page, "masses")).to_contain_text(re.compile("per M☉.*outside the model's domain"))
    expect(page.locator("#masses polyline.untrained")).to_have_count(1)  # the stretch above 300 M☉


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
    page.click("button:has-text('GWTC-4')")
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
    expect(page.locator("#by-run tbody tr")).to_have_count(5)
    expect(page.locator("#by-component tbody tr")).to_have_count(2)
    expect(page.locator("#binary .caption")).to_contain_text("mean by observing time")
    answer = json.loads(run("bash", "-c", page.text_content("#population .curl")).stdout)
    for row, part, model in (("o4a", answer["by_run"]["o4a"], "o4a"), ("sum", answer, "gwtc4")):
        assert_row_shows(page, row, part, o3.card(model).observing_time_yr)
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
    expect(page.locator("#pdet + .warning")).to_have_text("Outside domain")
    expect(page.locator("#curve polyline.untrained")).to_have_count(2)
    page.fill("#a_1", "0.3")
    expect(page.locator("#binary .simulation_only")).to_contain_text("simulation alone in O1.")
    settle(page)
    expect(page.locator("#curve polyline.simulated")).to_have_count(1)
    expect(page.locator("#map circle.simulated").first).to_be_attached()
    press(page, "curve", "ArrowLeft", 15)
    z, mpc, *_, in_o3 = read_out(page, "curve")
    assert mpc == pytest.approx(Planck15.luminosity_distance(z).value, rel=0.01)
    assert in_o3 == pytest.approx(o3.predict({"mass_1": 1.4, "mass_2": 1.4, "a_1": 0.3, "z": z})[0], rel=0.02)


def test_a_newcomer_on_a_phone_reads_each_detectors_mergers_a_year(page, server, client):
    page.set_viewport_size(PHONE)
    page.goto(server.url)
    for words in ("O4b", "O5", "Einstein Telescope"):
        page.get_by_label(words, exact=True).check()
    page.get_by_text("Count a population's detections").click()
    page.get_by_label("Start from").select_option(label="GWTC-5's fit")
    settle(page)

    # O3 is still ticked, as it is at first, and changes nobody else's figure.
    expect(page.locator("#population dt")).to_have_text(["O3", "O4b", "O5", "Einstein Telescope"])
    expect(page.locator("#population .caption")).to_contain_text(re.compile("Detections a year.*turns over"))
    expect(page.locator("#population .caption")).to_be_in_viewport(ratio=1)
    for model in ("o4b", "o5", "et"):
        count = client.efficiency(population="forecast_bbh", model=model).expected_detections
        a_year = count / client.card(model).observing_time_yr
        assert number_at(page, f"#yearly-{model}") == pytest.approx(a_year, rel=0.01)
        expect(page.locator(f"#yearly-{model}")).to_be_in_viewport(ratio=1)
    assert_nothing_overflows(page, PHONE["width"])


def test_a_forecast_stands_beside_the_real_runs_and_is_not_summed(page, server, client):
    page.goto(f"{server.url}/#run-o4b=1&run-et=1&start=gwtc5_bbh")
    settle(page)
    for model in ("o3", "o4b", "et"):
        assert number_at(page, f"#pdet-{model}") == pytest.approx(client.predict(ONE, model=model)[0], rel=0.006)
    expect(page.locator("#by-run tbody th")).to_have_text(["O3", "O4b", "Real runs together", "Einstein Telescope"])
    for row, model in (("sum", "o3+o4b"), ("et", "et")):
        answer = client.efficiency(population="forecast_bbh", model=model)
        assert_row_shows(page, row, answer, client.card(model).observing_time_yr)

    # Each map spans its own domain. What is grey lies along its edges, where one body is too light or too heavy.
    expect(page.locator("#map h3")).to_contain_text(["O3 + O4b", "Einstein Telescope"])
    for chart in page.locator("#map .chart").all():
        assert chart.locator("rect[fill='#999']").count() < 0.1 * chart.locator("rect").count()
    answers = run("bash", "-c", page.text_content("#binary .curl")).stdout.splitlines()
    assert [json.loads(answer)["model"]["name"] for answer in answers] == ["o3", "o4b", "et"]


def test_runs_thresholds_and_notes_are_in_the_pages_words(page, server):
    page.goto(f"{server.url}/#run-o1=1&far_threshold=0.25&a_2=&mixed=1&alpha=2")
    settle(page)
    expect(page.locator("#forecasts label")).to_contain_text(["O5", "A#", "Einstein", "Cosmic Explorer", "Einstein"])
    expect(page.locator("#thresholds")).to_contain_text(re.compile(r"O1: .* above 10\b.* O3: .* below 0\.25 per year"))
    expect(page.locator("#binary .zero_spin_assumed")).to_have_text("A spin that is left blank is zero.")
    page.fill("#snr_threshold", "9")
    expect(page.locator("#thresholds")).to_contain_text("SNR above 9,")
    words = " ".join(page.locator("#settings, #thresholds, .headline, .notes, table, .key").all_inner_texts())
    assert re.findall(r"\w+_\w+|\b(?:o\d[ab]?|gwtc\d|asharp)\b", words) == []


def test_a_negligible_probability_has_no_digits(page, server):
    page.set_viewport_size(PHONE)
    page.goto(f"{server.url}/#mass_1_source=1.4&mass_2_source=1.4")
    settle(page)
    expect(page.locator("#pdet")).to_have_text("Below 10⁻⁶")
    press(page, "curve", "ArrowRight", 45)
    expect(readout(page, "curve")).to_contain_text("Below 10⁻⁶")
    assert not re.search(r"\de[-+]?\d", " ".join(page.locator("dl, table, figure").all_text_contents()))


def test_what_lies_outside_the_domain_is_marked(page, server, client):
    page.goto(f"{server.url}/#run-et=1&mass_2_source=3")
    settle(page)
    expect(page.locator("#curve-key")).to_contain_text("Outside the model's domain")
    expect(page.locator("#curve polyline.untrained")).to_have_count(1)
    for key, is_outside in (("ArrowRight", True), ("ArrowLeft", False)):
        press(page, "curve", key, 40)
        assert (read_out(page, "curve")[0] > client.card("o3").domain["redshift_max"]) == is_outside
        in_o3, in_et = readout(page, "curve").text_content().split(";")
        assert ("outside" in in_o3, "outside" in in_et) == (is_outside, False)
    press(page, "map", "ArrowUp", 1)
    expect(readout(page, "map")).not_to_contain_text("outside")
    press(page, "map", "ArrowRight", 18)
    expect(readout(page, "map")).to_contain_text("outside the model's domain")


@pytest.mark.parametrize("size", [PHONE, {"width": 1280, "height": 900}], ids=["phone", "desktop"])
def test_no_control_moves_when_an_error_appears(page, server, size):
    def places():
        settle(page)
        place = "one => [one.id, Math.round(one.getBoundingClientRect().top + scrollY)]"
        return page.locator(":is(input, select, button, .chart):visible").evaluate_all(f"all => all.map({place})")

    page.set_viewport_size(size)
    page.goto(f"{server.url}/#m_high=40")
    before = places()
    for name, value in (("a_1", "2"), ("m_low", "50"), ("far_threshold", "50")):
        page.fill(f"#{name}", value)
        expect(page.locator(f"#{name}-error")).to_be_visible()
        assert places() == before
    expect(page.locator("#probability-error")).to_contain_text("“False alarms a year” must be a number from")


def test_a_link_has_a_logarithmic_sliders_value(page, server):
    # Each of these numbers could be either a value or a logarithm.
    page.goto(f"{server.url}/#delta_m_low=0.5&mixed=1&second_mass=1.5")
    expect(page.locator("#population .curl")).to_contain_text(re.compile('"delta_m_low": 3.2,.*"m1": 32,'))
    page.fill("#f_peak", "-2")
    link = page.url
    assert link.endswith("#f_peak=0.01&delta_m_low=3.2&mixed=1&second_mass=32&v=2")
    for address, request in {
        f"{server.url}/#delta_m_low=0.5&mixed=1&second_mass=1.5&v=2": '"delta_m_low": 0.5,.*"m1": 1.5,',
        link: '"f_peak": 0.01,.*"delta_m_low": 3.2,.*"m1": 32,',
        f"{server.url}/#f_peak=0.003": '"f_peak": 0.003,',  # this can only be a value
    }.items():
        page.goto(address)
        expect(page.locator("#population .curl")).to_contain_text(re.compile(request))
        expect(page.locator("#link-error")).to_be_hidden()


def test_the_axes_and_limits_follow_a_forecast(page, server, client):
    page.goto(server.url)
    page.uncheck("#run-o3")
    page.check("#run-et")
    page.fill("#mass_2_source", "0.2")
    limits = "{mass_min:g} to {mass_max:g} M☉, redshifts to {redshift_max:g}, and mass ratios"
    expect(page.locator("#binary .out_of_domain")).to_contain_text(limits.format(**client.card("et").domain))
    expect(page.locator("#snr_threshold")).to_have_attribute("placeholder", "8 to 100")
    expect(page.locator("#map text:text-is('1000')")).to_be_attached()
    expect(page.locator("#curve text:text-is('100')")).to_be_attached()
    press(page, "curve", "ArrowRight", 45)
    z, mpc, *_ = read_out(page, "curve")
    assert (z > 90, mpc) == (True, pytest.approx(Planck15.luminosity_distance(z).value, rel=0.005))


@pytest.mark.parametrize("operation", ["pdet", "vt", "efficiency", "detections", "model"])
def test_swagger_runs_an_example(page, server, operation):
    page.goto(f"{server.url}/docs")
    page.click(f"#operations-default-{operation} .opblock-summary-control")
    page.click("text=Try it out")
    page.click("button.execute")
    expect(page.locator(".live-responses-table tbody .response-col_status")).to_have_text("200")
