"""The merger rate from a count of detections."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

from gwpdet import Client, Density, Emulator, InvalidInputError
from gwpdet.requests import RateOptions
from gwpdet.selection.rate_estimate import rate_estimate
from support import STORED, gwpdet

LEVELS = {"median": 0.5, "low": 0.05, "high": 0.95, "upper_limit": 0.9}
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
TABLE = {"mass_1_source": [30, 10, 1.4], "mass_2_source": [25, 8, 1.4], "weight": [1, 4, 50]}


@pytest.mark.parametrize(("prior", "shape"), [("jeffreys", 0.5), ("uniform", 1)])
@pytest.mark.parametrize("count", [0, 1, 69, 10**6])
def test_with_no_model_error_it_is_a_gamma_distribution(count, prior, shape):
    exact = stats.gamma(count + shape, scale=1 / 2.5)
    estimate = rate_estimate(RateOptions(n_observed=count, rate_prior=prior), 2.5, 0.0)
    assert estimate == pytest.approx({name: exact.ppf(level) for name, level in LEVELS.items()}, rel=1e-8)


def test_no_detection_gives_the_limit_that_the_lvk_quotes(backend):
    answer = backend.efficiency(population="gwtc3_bbh", n_observed=0)
    assert answer.rate_estimate.upper_limit == pytest.approx(2.30 / answer.sensitive_vt, rel=0.003)
    answer = backend.sensitive_vt(TABLE, n_observed=0, rate_prior="jeffreys")
    assert answer.rate_estimate.upper_limit == pytest.approx(1.353 * 55 / answer.total, rel=0.003)


def test_a_limit_at_the_edge_of_what_is_known_is_sane_and_one_past_it_is_refused(o3):
    edge = {"mass_1_source": 599, "mass_2_source": 59.9}
    answer = o3.sensitive_vt(edge, n_observed=0)
    draws = [o3.sensitive_vt(edge, model_draw=draw).total for draw in range(1, 33)]
    assert answer.total_model_error == pytest.approx(np.std(np.log(draws)), rel=0.1)
    assert 2.3 < answer.rate_estimate.upper_limit * answer.total < 23
    stored = Emulator("o3_format_1", model_store=STORED / "models")
    for emulator, masses in ((o3, (601, 60.1)), (Emulator("ce"), (7000, 7000)), (stored, (30, 25))):
        binary = dict(zip(edge, masses, strict=True))
        assert np.isnan(emulator.sensitive_vt(binary).model_error).all()
        with pytest.raises(InvalidInputError, match="own error is unknown"):
            emulator.sensitive_vt(binary, n_observed=0)


@pytest.mark.parametrize(("prior", "power"), [("jeffreys", -0.5), ("uniform", 0)])
@pytest.mark.parametrize(("count", "width"), [(0, 0.05), (0, 0.8), (3, 0.4), (100, 0.05), (100, 0.3), (5000, 0.1)])
def test_with_a_model_error_it_matches_quadrature_of_the_posterior(count, width, prior, power):
    log_rate, normal = np.log(count + 1) + np.linspace(-25, 8, 6000) / (1 + count) ** 0.3, np.linspace(-6, 6, 500)
    means = 2.5 * np.exp(log_rate[:, None] + width * normal)
    density = np.exp((1 + power) * log_rate) * (stats.poisson.pmf(count, means) @ stats.norm.pdf(normal))
    below = integrate.cumulative_trapezoid(density, initial=0)
    expected = {name: np.exp(np.interp(level * below[-1], below, log_rate)) for name, level in LEVELS.items()}
    assert rate_estimate(RateOptions(n_observed=count, rate_prior=prior), 2.5, width) == pytest.approx(
        expected, rel=2e-3
    )


def test_it_covers_the_true_rate_when_the_volume_is_uncertain():
    rng = np.random.default_rng(0)
    counts, repeats = np.unique(rng.poisson(20 * 4 * np.exp(0.2 * rng.standard_normal(20_000))), return_counts=True)

    def coverage(width):
        estimates = [rate_estimate(RateOptions(n_observed=int(count)), 4, width) for count in counts]
        return np.average([one.low < 20 < one.high for one in estimates], weights=repeats)

    assert coverage(0.2) == pytest.approx(0.9, abs=0.015)
    assert coverage(0) < 0.7


def test_a_populations_estimate_has_its_volume_and_model_error(backend):
    answer = backend.efficiency(population="gwtc5_bbh", model="o4b", n_observed=104)
    assert answer.rate_estimate == rate_estimate(RateOptions(n_observed=104), answer.sensitive_vt, answer.model_error)
    assert answer.rate_estimate.median == pytest.approx(104 / answer.sensitive_vt, rel=0.01)


@pytest.mark.parametrize("history", [{}, {"evolution": STARS}, {"formation": STARS}])
def test_a_tables_estimate_is_for_its_rate_today(o3, server, history):
    table = TABLE | ({"delay_time_myr": [5000, 100, 2000]} if "formation" in history else {})
    whole = o3.sensitive_vt(table, **history, merger_rate_at=[0])
    expected = rate_estimate(RateOptions(n_observed=2), whole.total / whole.merger_rate[0], whole.total_model_error)
    with Client(server.url, rows_per_request=2) as in_parts:
        for backend in (o3, in_parts):
            assert backend.sensitive_vt(table, **history, n_observed=2).rate_estimate == pytest.approx(expected)


def test_a_volume_that_sets_no_rate_is_an_error(backend):
    late = {"model": "tabulated", "z": [0, 0.2, 0.3, 1], "rate": [0, 0, 1, 1]}
    population = {"mass": {"model": "log_normal", "m1": 30, "m2": 25, "sigma": 0.1}, "redshift": late}
    density = Density(
        lambda b: 0 * b["redshift"], {"mass_1_source": (20, 30), "mass_ratio": (0.5, 1), "redshift": (0, 1)}
    )
    for own in (population, density):
        with pytest.raises(InvalidInputError, match="n_observed: needs a merger rate at z = 0"):
            backend.efficiency(population=own, n_observed=1, n_samples=64)
    with pytest.raises(InvalidInputError, match="n_observed: needs a merger rate at z = 0"):
        backend.sensitive_vt(TABLE | {"delay_time_myr": 20_000}, formation=STARS, n_observed=1)
    with pytest.raises(InvalidInputError, match="none of these could be detected"):
        rate_estimate(RateOptions(n_observed=0), 0.0, 0.1)


def test_the_commands_give_the_rate(o3, tmp_path):
    printed = json.loads(gwpdet("efficiency", "gwtc3_bbh", "--n-observed", 0, "--rate-prior", "uniform").stdout)
    assert printed["rate_estimate"]["upper_limit"] == pytest.approx(np.log(10) / printed["sensitive_vt"], rel=0.001)
    (tmp_path / "event.csv").write_text("mass_1_source,mass_2_source\n85,66\n90,60\n")
    said = gwpdet("predict", tmp_path / "event.csv", "--sensitive-vt", "--n-observed", 1, "-o", tmp_path / "out.csv")
    median = o3.sensitive_vt({"mass_1_source": [85, 90], "mass_2_source": [66, 60]}, n_observed=1).rate_estimate.median
    assert f"merger rate at z = 0 (Gpc⁻³ yr⁻¹): {median:.3g} (" in said.stdout
