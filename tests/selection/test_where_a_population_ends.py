"""A rate ends where it plainly does, and a forecast refuses one whose end would be a guess."""

import jax
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import Planck15

from gwpdet import InvalidInputError
from gwpdet.integrations.jax import HierarchicalLikelihood, JaxEmulator
from gwpdet.populations.reference import FIDUCIAL, FORECAST_RATES, REFERENCE_POPULATIONS
from gwpdet_training.evidence_recipe import InjectionFile
from populations.cases import GWTC3
from support import codes, gwpdet

PAIR = {"mass_1_source": 35, "mass_2_source": 30}
MASSES = {"model": "log_normal", "m1": 35, "m2": 30, "sigma": 0}
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
RISING = {"model": "power_law", "kappa": 2.7}


def stars(z):
    return (1 + z) ** 2.7 * (1 + 2.9**-5.6) / (1 + ((1 + z) / 2.9) ** 5.6)


def by_quadrature(emulator, model, rate, z_max, binary=PAIR):
    """VT in Gpc³ yr, from /pdet and astropy's volumes."""
    z = np.geomspace(1e-4, z_max, 4000)
    pdet = emulator.evaluate(binary | {"redshift": z}, model=model).pdet
    volumes = 4 * np.pi * Planck15.differential_comoving_volume(z).to_value("Gpc3/sr")
    return emulator.card(model).observing_time_yr * np.trapezoid(pdet * rate(z) * volumes / (1 + z), z)


@pytest.mark.parametrize("model", ["o3", "o5", "asharp", "et_2ce"])
def test_madau_dickinson_ends_at_twenty_wherever_it_is_used(o3, model):
    expected = by_quadrature(o3, model, stars, 20)
    answer = o3.efficiency(population={"mass": MASSES, "redshift": STARS}, model=model)
    assert (answer.sensitive_vt, answer.z_max) == (pytest.approx(expected, rel=0.003), 20)
    assert not codes(answer) & {"z_max_truncates", "out_of_domain"}
    assert o3.sensitive_vt(PAIR, evolution=STARS, model=model).total == pytest.approx(expected, rel=0.005)


def test_a_table_ends_where_it_does_wherever_it_is_used(backend):
    table = {"model": "tabulated", "z": [0, 2, 10, 30], "rate": [1, 1, 8, 8]}
    expected = by_quadrature(backend, "et", lambda z: np.interp(z, table["z"], table["rate"]), 30)
    answer = backend.efficiency(population={"mass": MASSES, "redshift": table}, model="et")
    assert (answer.sensitive_vt, answer.z_max) == (pytest.approx(expected, rel=0.003), 30)
    assert backend.sensitive_vt(PAIR, evolution=table, model="et").total == pytest.approx(expected, rel=0.005)
    born = backend.sensitive_vt(PAIR | {"delay_time_myr": 0}, formation=table, model="et")
    assert born.total == pytest.approx(expected, rel=0.005)


def test_a_table_that_leaves_out_the_nearest_mergers_is_refused(o3):
    at_bin_centres = {"model": "tabulated", "z": [0.05, 0.15, 0.25], "rate": [1, 2, 3]}
    with pytest.raises(InvalidInputError, match="add the rate at z = 0"):
        o3.efficiency(population={"mass": MASSES, "redshift": at_bin_centres})


def test_a_power_law_keeps_its_usual_ends_in_the_real_runs(o3):
    assert o3.efficiency(population={"mass": MASSES, "redshift": RISING}, model="gwtc5").z_max == 1.9
    assert o3.efficiency(population="gwtc3_bbh").z_max == 2.3
    flat_table = {"population": GWTC3 | {"lamb": 2.7}, "population_models": {"mass": "gwtc3_power_law_peak"}}
    assert o3.efficiency(**flat_table).z_max == 2.3
    expected = by_quadrature(o3, "o4b", lambda z: (1 + z) ** 2.7, 3)
    assert o3.sensitive_vt(PAIR, evolution=RISING, model="o4b").total == pytest.approx(expected, rel=0.005)


WITH_NO_END = {
    "parts": {"population": {"mass": MASSES, "redshift": RISING}},
    "named": {"population": "gwtc5_bbh"},
    "changed": {"population": {"name": "gwtc5_bbh", "spin": {"model": "zero"}}},
    "hyperparameters": {"hyperparameters": FIDUCIAL},
    "list": {"population": ["forecast_bbh", "gwtc3_bbh"]},
    "mixture": {"population": {"mixture": [{"name": "forecast_bbh", "weight": 9}, {"name": "gwtc4_bbh", "weight": 1}]}},
    "flat table": {"population": GWTC3 | {"lamb": [2.7, 3]}, "population_models": {"mass": "gwtc3_power_law_peak"}},
}


@pytest.mark.parametrize("model", ["o5", "et_2ce", "o3+et"])
@pytest.mark.parametrize("name", WITH_NO_END)
def test_a_forecast_refuses_a_power_law_with_no_end(backend, name, model):
    with pytest.raises(InvalidInputError, match=r"never turns over.*forecast_bbh.*z_max"):
        backend.efficiency(**WITH_NO_END[name], model=model)


def test_so_does_every_other_route_that_uses_the_rate(backend):
    for call in (
        lambda: backend.detections(population="gwtc5_bbh", n_detections=3, model="et"),
        lambda: backend.sensitive_vt(PAIR, evolution=RISING, model="et"),
        lambda: backend.sensitive_vt(PAIR | {"delay_time_myr": 100}, formation=RISING, model="et"),
        lambda: backend.detections(binaries=PAIR, evolution=RISING, n_detections=3, model="et"),
    ):
        with pytest.raises(InvalidInputError, match=r"never turns over.*z_max"):
            call()
    assert backend.injections(population="gwtc5_bbh", model="et", n_samples=2**14).ranges.redshift[1] > 20


def test_so_do_jax_and_the_likelihood(o3):
    forecast = JaxEmulator("o5")
    for call in (forecast.efficiency, jax.jit(forecast.efficiency)):
        with pytest.raises(InvalidInputError, match="never turns over"):
            call(FIDUCIAL)
    events = o3.detections(population="forecast_bbh", n_detections=20, posterior_samples=20, model="et").posteriors
    likelihood = HierarchicalLikelihood(events, o3.injections(population="gwtc5_bbh", model="et", n_samples=1024))
    with pytest.raises(InvalidInputError, match="of the events' samples lie past"):
        likelihood(population="gwtc5_bbh")


def test_an_end_that_was_chosen_or_that_changes_nothing_is_answered(backend):
    chosen = RISING | {"z_max": 1.9}
    expected = by_quadrature(backend, "et", lambda z: (1 + z) ** 2.7, 1.9)
    answer = backend.efficiency(population={"mass": MASSES, "redshift": chosen}, model="et")
    assert answer.sensitive_vt == pytest.approx(expected, rel=0.003)
    assert backend.sensitive_vt(PAIR, evolution=chosen, model="et").total == pytest.approx(expected, rel=0.005)
    light = {"mass_1_source": 1.4, "mass_2_source": 1.3}
    expected = by_quadrature(backend, "o5", lambda z: (1 + z) ** 2.7, 8, light)
    answer = backend.efficiency(population={"mass": MASSES | {"m1": 1.4, "m2": 1.3}, "redshift": RISING}, model="o5")
    assert answer.sensitive_vt == pytest.approx(expected, rel=0.003)
    assert backend.sensitive_vt(light, evolution=RISING, model="o5").total == pytest.approx(expected, rel=0.005)


def test_forecast_bbh_has_its_whole_year_of_detections(server, o3):
    answer = server.post("/efficiency", {"population": "forecast_bbh", "model": "et_2ce"}).json()
    rate = {"model": "madau_dickinson", "gamma": 2.5439, "kappa": 5.4439, "z_peak": 1.9, "z_max": 100}
    in_full = REFERENCE_POPULATIONS["gwtc5_bbh"] | {"redshift": rate}
    expected = o3.efficiency(population=in_full, rate={"value": 30, "redshift": 0.2}, model="et_2ce")
    assert answer["expected_detections"] == pytest.approx(expected.expected_detections, rel=0.002)
    assert {note["code"] for note in answer["notes"]} == {"simulation_only"}


def test_the_rates_of_neutron_stars_are_those_of_the_real_mergers(o3, data):
    events = pd.read_csv(data / "gwosc_events.csv")
    events = events[(events.far < 1) & (events.mass_2_source < 2.5) & (events.commonName != "GW230518_125908")]
    for name, count in (
        ("forecast_bns", sum(events.mass_1_source < 2.5)),
        ("forecast_nsbh", sum(events.mass_1_source > 2.5)),
    ):
        estimate = o3.efficiency(population=name, n_observed=count, model="gwtc5").rate_estimate
        assert FORECAST_RATES[name]["value"] == round(estimate.median)


@pytest.mark.parametrize(
    "part", [{"redshift": STARS}, {"spin": {"model": "gaussian_chi_eff", "mu_chi_eff": 0.4, "sigma_chi_eff": 0.1}}]
)
def test_a_named_population_is_changed_in_part(backend, part):
    explicit = REFERENCE_POPULATIONS["gwtc5_bbh"] | part
    if "spin" in part:
        del explicit["tilt"]
    assert backend.efficiency(population={"name": "gwtc5_bbh", **part}) == backend.efficiency(population=explicit)


def test_a_file_may_change_a_named_population(o3, tmp_path):
    (tmp_path / "a.toml").write_text('name = "gwtc5_bbh"\nspin = { model = "zero" }\nmodel = "o4b"\n')
    expected = o3.efficiency(population={"name": "gwtc5_bbh", "spin": {"model": "zero"}}, model="o4b")
    assert f"{expected.sensitive_vt}" in gwpdet("efficiency", tmp_path / "a.toml").stdout
    with pytest.raises(InvalidInputError, match="one of"):
        o3.efficiency(population={"name": "gwtc6_bbh"})


@pytest.mark.parametrize("name", ["forecast_bbh", "forecast_bns"])
def test_each_run_of_a_sum_has_its_own_answer(o3, name):
    answer = o3.efficiency(population=name, model="gwtc5+et_2ce")
    for run, part in answer.by_run.items():
        alone = o3.efficiency(population=name, model=run)
        assert part.expected_detections == pytest.approx(alone.expected_detections, rel=0.005)
        assert part.model_error == pytest.approx(alone.model_error, rel=0.15)
    assert "out_of_domain" not in codes(answer)
    assert answer.out_of_domain_detected_fraction < 1e-3


@pytest.mark.slow
def test_so_it_has_in_jax(o3):
    by_run = JaxEmulator("o1+et_2ce").by_run(population="forecast_bns")
    assert float(by_run["o1"]) == pytest.approx(
        o3.efficiency(population="forecast_bns", model="o1").efficiency, rel=0.005
    )


@pytest.mark.parametrize("rate", [STARS, RISING, {"model": "tabulated", "z": [0, 30], "rate": [1, 1]}])
def test_a_stored_recipes_population_ends_where_it_always_did(rate):
    stored = InjectionFile.parse({"file": "found.h5", "population": {"mass": MASSES, "redshift": rate}})
    assert stored.population.redshift.z_max == 1.9


def test_the_derivative_by_the_end_of_a_table_is_from_inside_it(o3):
    def answer(**end):
        rate = {"model": "tabulated", "z": [0, 1, 2], "rate": [2, 9, 5]} | end
        return o3.efficiency(population={"mass": MASSES, "redshift": rate}, gradient=True)

    difference = (answer().efficiency - answer(z_max=1.99).efficiency) / 0.01
    assert answer().gradient.redshift.z_max == pytest.approx(difference, rel=0.02)
