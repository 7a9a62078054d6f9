"""Tables of hyperposterior samples under gwpopulation's names, and numbers that carry units."""

import json

import astropy.table
import astropy.units as u
import numpy as np
import pandas as pd
import pytest

from gwpdet import InvalidInputError
from gwpdet.populations.reference import FIDUCIAL, INJECTION_COSMOLOGY
from populations.cases import BASE, GWTC3, POWER_LAW
from support import ONE, expect_a_miss, gwpdet

MODELS = {"mass": "gwtc3_power_law_peak", "spin": "beta", "tilt": "gwtc3_mixture"}
ROW = GWTC3 | {"mu_chi": 0.25, "sigma_chi": 0.0375, "amax": 1, "xi_spin": 0.7, "sigma_spin": 0.9, "lamb": 2.7}
TABLE = pd.DataFrame([ROW, ROW | {"alpha": 3.0}]).assign(rate=[17.0, 20.0], log_likelihood=-3.0, ln_bf_0=1.0, label="a")
FULL_POPULATION = {"mass": "power_law_dip_break", "spin": "truncated_normal", "tilt": "gwtc3_mixture"}


def by_parts(alpha):
    return {
        "mass": {"model": "gwtc3_power_law_peak", **GWTC3, "alpha": alpha},
        "spin": {"model": "beta", "alpha_chi": 1.0, "beta_chi": 3.0},
        "tilt": {"model": "gwtc3_mixture", "xi_spin": 0.7, "sigma_spin": 0.9},
        "redshift": {"model": "power_law", "kappa": 2.7, "z_max": 2.3},
    }


def test_a_flat_table_gives_each_rows_answer(backend, server, tmp_path):
    rows = backend.efficiency(population=[by_parts(3.4), by_parts(3.0)], rate=[{"value": 17}, {"value": 20}]).results
    expected = pytest.approx([row.expected_detections for row in rows])
    for table in (TABLE, astropy.table.Table.from_pandas(TABLE), TABLE.to_dict("records")):
        answers = backend.efficiency(population=table, population_models=MODELS).results
        assert [answer.expected_detections for answer in answers] == expected
    sent = server.post("/efficiency", {"population": TABLE.to_dict("list"), "population_models": MODELS}).json()
    assert [answer["expected_detections"] for answer in sent["results"]] == expected
    assert backend.efficiency(population=TABLE.iloc[0], population_models=MODELS).sensitive_vt == pytest.approx(
        rows[0].sensitive_vt
    )
    assert backend.injections(population=TABLE, population_models=MODELS, n_samples=512).is_broad.any()
    assert backend.detections(population=TABLE, population_models=MODELS, n_detections=3).results[1].n_detections == 3

    TABLE.to_csv(tmp_path / "samples.csv")
    (tmp_path / "models.json").write_text(json.dumps(MODELS))
    printed = gwpdet("efficiency", tmp_path / "samples.csv", "--population-models", tmp_path / "models.json").stdout
    assert [answer["expected_detections"] for answer in json.loads(printed)["results"]] == expected


@pytest.mark.parametrize(
    ("table", "models", "words"),
    [
        (TABLE.assign(H0=70.0), MODELS, "H0: is no parameter of these models"),
        (TABLE.rename(columns={"mpp": "MPP"}).assign(Mpp=20.0), MODELS, "Mpp: is no parameter"),
        (TABLE, MODELS | {"tilt": "isotropic"}, "sigma_spin: is no parameter"),
        (TABLE.drop(columns="lamb"), MODELS, "lamb, row 0: missing"),
        (TABLE.assign(mpp=[34, "x"]), MODELS, "mpp, row 1: must be a number"),
        (TABLE.assign(lam=[0.1, 2]), MODELS, "lam, row 1"),
        (TABLE, MODELS | {"mass": "peak"}, "population_models.mass.*must be one of"),
        (TABLE, {"spin": "beta"}, "mass: Field required"),
        ("gwtc3_bbh", MODELS, "must be a table of samples"),
    ],
)
def test_a_table_that_does_not_fit_its_models_is_refused(backend, table, models, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.efficiency(population=table, population_models=models)


@pytest.mark.parametrize("pairing", ["normalised", "plain"])
def test_a_real_sample_of_the_lvks_fit_of_all_classes_has_its_volume(o3, data, pairing, request):
    table = pd.read_csv(data / "fullpop_samples.csv")
    options = {"population": table, "model": "gwtc4", "far_threshold": 0.25, "cosmology": INJECTION_COSMOLOGY}
    theirs = (table.selection * table.surveyed_hypervolume).item()
    models = FULL_POPULATION | {"mass": {"model": "power_law_dip_break", "pairing": pairing}}
    (ours,) = o3.efficiency(**options, population_models=models).results
    if pairing == "plain":
        assert ours.sensitive_vt < 0.75 * theirs
        (default,) = o3.efficiency(**options, population_models=FULL_POPULATION).results
        assert default.sensitive_vt > 1.4 * ours.sensitive_vt
        return
    reason = "5.7% above: 4% is unexplained in the sample's own normalisation, and o4a follows GWTC-5.0"
    expect_a_miss(request, reason, abs(ours.sensitive_vt / theirs - 1), ceiling=0.062)
    assert ours.sensitive_vt == pytest.approx(theirs, rel=0.05)


def test_quantities_are_converted(backend):
    per_mpc = 1e-9 / u.Mpc**3 / u.yr
    plain = {
        "population": BASE,
        "rate": {"value": 0.5, "mass_1": 20},
        "cosmology": {"H0": 70, "Om0": 0.3},
        "far_threshold": 0.5,
        "bins": {"mass_1_source": [5, 20]},
    }
    converted = {
        "population": BASE | {"mass": POWER_LAW | {"m1_max": (80 * u.M_sun).to("kg"), "alpha": -235 * u.percent}},
        "rate": {"value": 0.5 * per_mpc / u.M_sun, "mass_1": 20 * u.M_sun},
        "cosmology": {"H0": (70 * u.km / u.s / u.Mpc).to("Hz"), "Om0": 0.3},
        "far_threshold": (0.5 / u.yr).to("Hz"),
        "bins": {"mass_1_source": ([5, 20] * u.M_sun).to("g")},
    }
    one, two = backend.efficiency(**plain), backend.efficiency(**converted)
    assert two.expected_detections == pytest.approx(one.expected_detections, rel=1e-5)
    assert two.binned.sensitive_vt == pytest.approx(one.binned.sensitive_vt, rel=1e-5)

    table = astropy.table.Table({name: [value] * 2 for name, value in FIDUCIAL.items()})
    table["mu_m"] = ([35, 35] * u.M_sun).to("kg")
    counts = backend.efficiency(hyperparameters=table, rate={"value": [28, 14] * per_mpc, "redshift": 0.2}).results
    whole = backend.efficiency(hyperparameters=FIDUCIAL, rate={"value": 28, "redshift": 0.2}).expected_detections
    assert [row.expected_detections for row in counts] == pytest.approx([whole, whole / 2], rel=1e-5)


class OtherLibrarysQuantity(np.ndarray):
    units, to = "kg", None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": {"value": 28 / u.yr}}, r"rate.value: is in 1 / yr, which is not like 1 / \(Gpc3 yr\)"),
        ({"rate": {"value": 28 / u.Gpc**3 / u.yr, "mass_1": 20}}, "rate.value: .*solMass"),
        ({"rate": {"value": 28, "redshift": 200 * u.Mpc}}, "rate.redshift: .*a pure number"),
        ({"population": BASE | {"mass": POWER_LAW | {"m1_max": 80 * u.m}}}, "population.mass.m1_max: is in m"),
        ({"n_samples": 64 * u.s}, "n_samples: is in s"),
        ({"mass_1_bins": np.array([5.0, 20.0]).view(OtherLibrarysQuantity)}, "mass_1_bins: has units that are not"),
    ],
)
def test_quantities_that_do_not_fit_are_refused(backend, options, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.efficiency(**{"population": BASE} | options)


def test_histories_and_binaries_take_no_unit_that_they_would_drop(backend):
    with pytest.raises(InvalidInputError, match=r"formation\.rate: is in"):
        backend.sensitive_vt(ONE, formation={"model": "tabulated", "z": [0, 9], "rate": [1, 2] / u.Mpc**3})
    with pytest.raises(InvalidInputError, match="mass_1_source: has units that are not"):
        backend.predict(ONE | {"mass_1_source": np.array([6e31]).view(OtherLibrarysQuantity)})
