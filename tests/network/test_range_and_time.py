"""A run with another range or length, on every route."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.cosmology import Planck15
from scipy import stats

from gwpdet import Density, Emulator, InvalidInputError
from support import ONE, STORED, codes, gwpdet, random_binaries

PAIR = {"mass_1_source": 30, "mass_2_source": 25}
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
ONE_MASS = {"mass": {"model": "log_normal", "m1": 30, "m2": 25, "sigma": 0}, "redshift": STARS}
STAND_IN = {"model": "o4b", "range_scale": 3, "observing_time_yr": 2.5}
REDSHIFTS = np.geomspace(1e-5, 20, 2000)


def stored_probability(emulator, masses, scale, **options):
    """P at each of the redshifts, from the unscaled model at a distance that is `scale` times nearer."""
    binaries = {f"mass_{body}_detector": masses[f"mass_{body}_source"] * (1 + REDSHIFTS) for body in (1, 2)}
    binaries["luminosity_distance_gpc"] = Planck15.luminosity_distance(REDSHIFTS).to_value("Gpc") / scale
    return emulator.predict(binaries, **options)


def mergers_per_redshift(rate=1):
    return rate * 4 * np.pi * Planck15.differential_comoving_volume(REDSHIFTS).to_value("Gpc3 / sr") / (1 + REDSHIFTS)


@pytest.fixture(scope="module")
def detections_per_redshift(o3):
    """Of ONE_MASS in STAND_IN, at a local rate of 1."""
    rate = (1 + REDSHIFTS) ** 2.7 / (1 + ((1 + REDSHIFTS) / 2.9) ** 5.6) * (1 + 2.9**-5.6)
    return 2.5 * stored_probability(o3, PAIR, 3, model="o4b") * mergers_per_redshift(rate)


@pytest.fixture(scope="module")
def volume(detections_per_redshift):
    return np.trapezoid(detections_per_redshift, REDSHIFTS)


@pytest.mark.parametrize("options", [{}, {"far_threshold": 0.1, "min_snr": 14}, {"model_draw": 5}])
def test_p_is_the_stored_models_at_a_nearer_distance(backend, options):
    answer = backend.evaluate(PAIR | {"redshift": REDSHIFTS}, **STAND_IN, **options)
    assert answer.pdet == pytest.approx(stored_probability(backend, PAIR, 3, model="o4b", **options), abs=1e-4)
    assert (answer.model.range_scale, answer.model.observing_time_yr) == (3, 2.5)
    assert answer.model.sha256 == backend.card("o4b").sha256


@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (0.25, {"model": "o1", "min_snr": 100}),
        (4, {"model": "o4b", "far_threshold": 10}),
        (4, {"model": "o3", "min_snr": 50}),
        (0.25, {"model": "et"}),
    ],
)
@pytest.mark.parametrize("mass", [1.3, 12, 200])
def test_volumes_match_quadrature_out_to_the_new_horizon(o3, scale, options, mass):
    masses = {"mass_1_source": mass, "mass_2_source": mass}
    seen = stored_probability(o3, masses, scale, **options) * mergers_per_redshift()
    answer = o3.sensitive_vt(masses, range_scale=scale, observing_time_yr=2, **options)
    assert answer.total == pytest.approx(2 * np.trapezoid(seen, REDSHIFTS), rel=0.005)
    assert "vt_truncated" not in codes(answer)


def test_volumes_counts_and_rates_agree_on_every_route(backend, volume):
    assert backend.sensitive_vt(PAIR, evolution=STARS, **STAND_IN).total == pytest.approx(volume, rel=0.005)

    answer = backend.efficiency(population=ONE_MASS, rate={"value": 2}, n_observed=400, **STAND_IN)
    assert answer.sensitive_vt == pytest.approx(volume, rel=0.005)
    assert answer.expected_detections == pytest.approx(2 * volume, rel=0.005)
    assert answer.rate_estimate.median == pytest.approx(400 / volume, rel=0.01)
    assert answer.error < 0.002 * answer.efficiency  # the draws follow the new reach

    for source in ({"population": ONE_MASS}, {"binaries": PAIR, "evolution": STARS}):
        mock = backend.detections(**source, rate={"value": 2}, **STAND_IN)
        assert mock.expected_detections == pytest.approx(2 * volume, rel=0.005)
        assert mock.model.range_scale == 3


def test_a_list_of_mergers_is_observed_for_the_new_time(backend):
    answer = backend.evaluate(PAIR | {"redshift": REDSHIFTS}, duration_yr=10, **STAND_IN)
    expected = stored_probability(backend, PAIR, 3, model="o4b").sum() * 2.5 / 10
    assert answer.expected_detections == pytest.approx(expected, rel=1e-4)


def test_mock_detections_lie_as_far_as_the_new_range(o3, detections_per_redshift):
    cumulative = np.cumsum(detections_per_redshift * REDSHIFTS)
    for source in ({"population": ONE_MASS}, {"binaries": PAIR, "evolution": STARS}):
        z = o3.detections(**source, n_detections=2000, **STAND_IN).binaries.redshift
        assert stats.kstest(z, lambda z: np.interp(z, REDSHIFTS, cumulative / cumulative[-1])).pvalue > 0.001


@pytest.mark.parametrize("options", [{}, {"far_threshold": 0.01}])
def test_mock_snrs_grow_with_the_range(o3, options):
    nearby = ONE_MASS | {"redshift": STARS | {"z_max": 0.05}}
    request = {"population": nearby, "model": "o4b", "n_detections": 3000, "observe": True} | options
    usual, scaled = (np.median(o3.detections(**request, range_scale=scale).snr) for scale in (None, 3))
    assert scaled == pytest.approx(3 * usual, rel=0.06)


def test_injections_have_the_new_time_and_cover_the_new_range(backend):
    draws = backend.injections(n_samples=2**14, **STAND_IN)
    assert draws.analysis_time == 2.5
    assert draws.has_forecast
    assert "3 times the run's range" in draws.threshold
    assert draws.binaries.redshift.max() > 4


def test_a_clients_density_follows_both_options(o3, client):
    bounds = {"mass_1_source": (10, 50), "mass_ratio": (0.5, 1), "redshift": (0.05, 6)}
    density = Density(lambda binaries: -2 * np.log(binaries["mass_1_source"]), bounds)
    ours, theirs = (backend.efficiency(population=density, **STAND_IN) for backend in (o3, client))
    assert theirs.efficiency == pytest.approx(ours.efficiency, rel=0.005)
    assert (theirs.model, codes(theirs)) == (ours.model, codes(ours))
    assert client.injections(population=density, n_samples=1024, **STAND_IN).analysis_time == 2.5


def test_model_error_is_the_scatter_of_the_scaled_draws(o3):
    draws = [o3.sensitive_vt(PAIR, model_draw=draw, **STAND_IN).total for draw in range(1, 33)]
    expected = max(np.std(np.log(draws)), o3.card("o4b").least_model_error)
    assert o3.sensitive_vt(PAIR, **STAND_IN).total_model_error == pytest.approx(expected, rel=0.15)


def test_the_domain_ends_as_many_times_farther_away(o3):
    """Four times the luminosity distance of z = 3 is that of z = 9.8."""
    binaries = PAIR | {"redshift": [2.9, 9.7, 10]}
    assert o3.evaluate(binaries, range_scale=4).in_domain.tolist() == [True, True, False]
    assert o3.evaluate(binaries, range_scale=0.25).in_domain.tolist() == [True, False, False]


def test_a_longer_range_is_a_forecast_and_a_longer_time_is_not(backend):
    request = {"population": "gwtc5_bbh", "model": "o4b"}
    with pytest.raises(InvalidInputError, match="never turns over"):
        backend.efficiency(**request, range_scale=2)
    assert codes(backend.efficiency(**request, range_scale=0.9)) == {"range_scaled"}

    usual = backend.efficiency(**request)
    longer = backend.efficiency(**request, range_scale=1, observing_time_yr=730.5 * units.day)
    assert (longer.efficiency, longer.notes) == (usual.efficiency, usual.notes)
    assert longer.sensitive_vt == pytest.approx(usual.sensitive_vt * 2 / backend.card("o4b").observing_time_yr)


def test_a_scaled_request_leaves_the_stored_model_as_it_was():
    fresh, used = Emulator("o4b"), Emulator("o4b")
    used.efficiency(population=ONE_MASS, **STAND_IN)
    used.sensitive_vt(PAIR, **STAND_IN)
    assert used.efficiency(population=ONE_MASS) == fresh.efficiency(population=ONE_MASS)
    assert used.sensitive_vt(PAIR).total == fresh.sensitive_vt(PAIR).total


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"range_scale": 4.1}, "range_scale: must be from 0.25 to 4"),
        ({"range_scale": float("nan")}, "range_scale: must be"),
        ({"observing_time_yr": 0}, "observing_time_yr: must be from 0.001 to 100 years"),
        ({"range_scale": 2, "model": "gwtc4"}, "range_scale: applies to one run, and gwtc4 is a sum"),
        ({"observing_time_yr": 2, "model": "o3+et"}, "observing_time_yr: applies to one run"),
    ],
)
def test_bad_options_are_named(backend, options, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.evaluate(ONE, **options)


def test_a_model_of_the_first_format_can_be_scaled():
    stored = Emulator("o3_format_1", model_store=STORED / "models")
    scaled = stored.predict(PAIR | {"redshift": REDSHIFTS}, range_scale=2)
    assert scaled == pytest.approx(stored_probability(stored, PAIR, 2), abs=1e-4)


def test_the_commands_take_both_flags(volume, tmp_path):
    flags = "--model", "o4b", "--range-scale", 3, "--observing-time-yr", 2.5
    pd.DataFrame([PAIR]).to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "stars.json").write_text(json.dumps(STARS))
    outputs = "-o", tmp_path / "out.csv", "--summary", tmp_path / "summary.json"
    gwpdet("predict", tmp_path / "in.csv", *flags, "--evolution", tmp_path / "stars.json", *outputs)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["total"] == pytest.approx(volume, rel=0.005)
    assert summary["model"]["range_scale"] == 3

    gwpdet("injections", *flags, "--n-samples", 1024, "--layout", "icarogw", "-o", tmp_path / "draws.h5")
    with h5py.File(tmp_path / "draws.h5") as file:
        assert file["Tobs"][()] == 2.5


@pytest.mark.slow
def test_jax_follows_both_options(o3, volume):
    import jax

    from gwpdet.integrations.jax import JaxEmulator

    traced = JaxEmulator(**STAND_IN)
    binaries = random_binaries(50)
    assert (traced.observing_time_yr, traced.has_forecast) == (2.5, True)
    assert np.asarray(jax.jit(traced.predict)(binaries)) == pytest.approx(o3.predict(binaries, **STAND_IN), abs=1e-4)
    assert traced.sensitive_vt(PAIR, evolution=STARS).total == pytest.approx(volume, rel=0.005)
    expected = o3.efficiency(population=ONE_MASS, **STAND_IN).efficiency
    assert traced.efficiency(population=ONE_MASS) == pytest.approx(expected, rel=0.005)


@pytest.mark.slow
def test_gwpopulation_follows_both_options(o3):
    from gwpopulation.hyperpe import Model
    from gwpopulation.models import mass, redshift

    from gwpdet.integrations.gwpopulation import SelectionFunction
    from populations.cases import GWTC3, from_gwpopulation

    parameters = GWTC3 | {"lamb": 2.7}
    model = Model([mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift(z_max=4)])
    selection = SelectionFunction(density=model, at=parameters, cosmology="Planck15", **STAND_IN)
    population = from_gwpopulation(parameters, redshift={"model": "power_law", "z_max": 4})
    expected = o3.efficiency(population=population, **STAND_IN)
    efficiency, _ = selection(parameters)
    assert efficiency * selection.surveyed_hypervolume(parameters) == pytest.approx(expected.sensitive_vt, rel=0.02)
