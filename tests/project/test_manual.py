"""The examples in the README, the docs and examples/, run as they are written.

A page's `python` and `sh` blocks run in order, in one folder. A `text` or `json` block straight after one is what it
prints. Commands that install, train or deploy are fenced as `console`, and other tests cover them.
"""

import json
import re
import sys

import numpy as np
import pytest

from manual import BLOCK, printed_by
from support import ROOT, run, unavailable

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[+-]?\d+)?(?![\w.])")


def words_and_numbers(text):
    return re.sub(r"\s", "", NUMBER.sub("#", text)), [float(number) for number in NUMBER.findall(text)]


# The example in architecture.md has a test of its own, among the populations'.
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text()) and page.name != "architecture.md"]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_examples_print_what_it_shows(page, server, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if page.name == "inference.md":  # A fit calls its likelihood thousands of times.
        monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    blocks = BLOCK.findall(page.read_text())
    for printed, (*_, shown) in zip(printed_by(page, server.url, tmp_path), blocks, strict=True):
        assert '"urn:gwpdet' not in printed or "urn:gwpdet" in shown
        if shown:
            (words, numbers), (shown_words, shown_numbers) = map(words_and_numbers, (printed, shown))
            assert (words, numbers) == (shown_words, pytest.approx(shown_numbers, rel=0.005)), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    def leads_somewhere(file, anchor):
        target = page.parent / file if file else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.exists() else []
        anchors = {re.sub(r"[^\w\- ]", "", heading).replace(" ", "-").lower() for heading in headings}
        return anchor in anchors if anchor else target.exists()

    links = re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    )
    assert [link for link in links if not leads_somewhere(*link)] == []


def test_the_real_events_example(server, data):
    lines = run(sys.executable, ROOT / "examples/o3_events.py", "--url", server.url, "--data", data).stdout.splitlines()
    medians = [float(line.split()[1]) for line in lines if line.startswith("GW")]
    assert len(medians) == 59
    assert 0.001 < min(medians) < max(medians) < 0.9411
    assert float(NUMBER.findall(lines[-1])[0]) == pytest.approx(2.003e-3, rel=0.03)


@pytest.mark.slow
def test_the_narrow_populations_example(data, tmp_path):
    run(sys.executable, ROOT / "examples/narrow_populations.py", "--data", data, "--output", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_few_steps_of_the_inference_example(data, tmp_path):
    flags = ["--data", data, "--output", tmp_path, "--warmup", 4, "--draws", 6, "--depth", 2]
    run(sys.executable, ROOT / "examples/hierarchical_inference.py", *flags)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert len(summary["parameters"]) == 16
    assert summary["runs"]["emulator"]["effective_injections_per_event"][1] > 4
    assert (tmp_path / "inference.png").exists()
    noise = run(sys.executable, ROOT / "examples/injection_noise.py", "--data", data, "--fit", tmp_path, "--sets", 1)
    assert "of 1 mock sets" in noise.stdout


def test_the_expected_detections_example(server):
    lines = run(sys.executable, ROOT / "examples/expected_detections.py", "--url", server.url).stdout.splitlines()
    rows = {name: list(map(float, numbers)) for name, *numbers in map(str.split, lines[1:])}
    assert [row[-1] for row in rows.values()] == [3, 7, 59, 84, 153]
    assert all(abs(expected - found) < 3 * poisson for expected, _, poisson, found in rows.values())


def test_the_forecasts_example_prints_the_manuals_table(server, tmp_path):
    printed = run(sys.executable, ROOT / "examples/forecasts.py", "--url", server.url, cwd=tmp_path).stdout
    assert_prints(printed, shown_after("forecasts.md", "examples/forecasts.py"))
    assert (tmp_path / "forecasts.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_spectral_siren_finds_plancks_h0_at_the_masses_that_were_measured_with_it(data, monkeypatch):
    """The LVK put the peak at 34 solar masses with H0 = 68. A lighter peak lies farther, so it needs a higher H0."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    import jax

    from gwpdet import Emulator
    from gwpdet.inference.fitting import parse_fit
    from gwpdet.integrations.jax import HierarchicalLikelihood
    from public_data import gwtc3_posteriors

    prior, _ = parse_fit(ROOT / "examples/spectral_siren.toml", None, {})
    masses = {"alpha": -3.5, "mu_m": 34.0, "sigma_m": 4.0, "f_peak": 1e-3, "m_low": 9.0, "m_high": 75.0, "beta_q": 1.5}
    start = {f"mass.{name}": value for name, value in masses.items()} | {"redshift.gamma": 3.0}
    draws = Emulator("gwtc3").injections(n_samples=2**16)
    likelihood = HierarchicalLikelihood(gwtc3_posteriors(data), draws, samples_cosmology="Planck15")
    hubble_constants = np.linspace(25, 135, 23)

    @jax.jit
    def log_likelihood(values):
        return likelihood(population=prior.population_at(values), cosmology=prior.cosmology_at(values)).log_likelihood

    def best_h0(mu_m=34.0):
        scan = [log_likelihood(start | {"mass.mu_m": mu_m, "cosmology.H0": float(h0)}) for h0 in hubble_constants]
        assert not np.isnan(scan).any()
        return hubble_constants[np.argmax(scan)]

    assert best_h0() == pytest.approx(68, abs=15)
    assert best_h0(mu_m=28.0) > best_h0() + 10


@pytest.mark.slow
def test_a_few_steps_of_the_own_model_example(data, tmp_path):
    flags = ["--data", data, "--warmup", 4, "--draws", 6, "--output", tmp_path / "a.png"]
    printed = run(sys.executable, ROOT / "examples/own_model.py", *flags).stdout
    assert 0 < float(re.search(r"selection_variance: median (\S+),", printed)[1]) < 0.1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def shown_after(page, words):
    return re.search(rf"{words}.*?```text\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def assert_prints(printed, shown):
    (words, numbers), (shown_words, shown_numbers) = (words_and_numbers(t.replace(",", "")) for t in (printed, shown))
    assert (words, numbers) == (shown_words, pytest.approx(shown_numbers, rel=0.005)), printed


@pytest.mark.slow
def test_the_branching_fraction_example(data):
    printed = run(sys.executable, ROOT / "examples/branching_fraction.py", "--data", data).stdout
    assert_prints(printed, shown_after("catalogues.md", "branching_fraction.py"))
    for line in printed.splitlines()[:2]:
        from_density, from_rows = map(float, NUMBER.findall(line))
        assert from_density == pytest.approx(from_rows, rel=0.06)


def test_the_worked_example_of_a_catalogue(data, tmp_path):
    if not (data / "catalogues").is_dir():
        unavailable("needs other codes' files in catalogues/")
    page = (ROOT / "docs/catalogues.md").read_text()
    settings, command = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("toml", "console"))
    (tmp_path / "stars.toml").write_text(settings)
    (tmp_path / "cosmic_pop.h5").symlink_to(data / "catalogues/cosmic_pop.h5")
    assert_prints(run("bash", "-c", command, cwd=tmp_path).stdout, shown_after("catalogues.md", "cosmic_pop.h5"))
    assert (tmp_path / "cosmic.png").read_bytes().startswith(b"\x89PNG")
