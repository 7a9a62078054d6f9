"""A file of hyperposterior samples works as a population, whichever code wrote it."""

import json
import shutil

import h5py
import numpy as np
import pytest
from scipy import stats

from gwpdet import AssumptionWarning, InvalidInputError
from gwpdet.inference import load_fit
from inference.event_files import write_with_bilby
from support import STORED, gwpdet

SAMPLES = {
    "alpha": [3.4, 2.9, 3.8],
    "beta": [1.1, 0.5, 2.0],
    "mmin": [5.1, 4.5, 5.0],
    "mmax": [87.0, 80.0, 90.0],
    "lam": [0.04, 0.02, 0.06],
    "mpp": [34.0, 33.0, 35.0],
    "sigpp": [3.6, 5.0, 2.0],
    "delta_m": [4.8, 3.0, 6.0],
    "alpha_chi": [1.6, 2.0, 1.2],
    "beta_chi": [4.1, 5.0, 3.0],
    "xi_spin": [0.7, 0.3, 0.9],
    "sigma_spin": [1.5, 0.8, 2.0],
    "lamb": [2.9, 1.0, 4.0],
    "rate": [17.0, 25.0, 12.0],
    "log_likelihood": [100.0, 101.0, 99.0],
    "variance": [0.5, 1.4, 0.9],
}
GWPOPULATIONS = {
    "mass": "SinglePeakSmoothedMassDistribution",
    "magnitude": "gwpopulation.models.spin.iid_spin_magnitude_beta",
    "tilt": "iid_spin_orientation_gaussian_isotropic",
    "redshift": "gwpopulation.models.redshift.PowerLawRedshift",
}
OURS = {"mass": "gwtc3_power_law_peak", "spin": "beta", "tilt": "gwtc3_mixture", "redshift": "power_law"}
STORED_FIT = STORED / "fit_format_1.h5"


def written_by(code, folder, models):
    if code == "popsummary":
        from popsummary import PopulationResult

        names = [*models.values(), "vt:iid_spin"] if models else None
        file = PopulationResult(str(folder / "theirs.h5"), hyperparameters=list(SAMPLES), model_names=names)
        file.set_hyperparameter_samples(np.column_stack(list(SAMPLES.values())))
        return folder / "theirs.h5"
    from bilby.core.prior import Uniform

    return write_with_bilby(folder, "theirs", SAMPLES, {"alpha": Uniform(-4, 12)}, code, meta_data={"models": models})


def spelt_out(row):
    number = {name: column[row] for name, column in SAMPLES.items()}
    parts = {
        "mass": ("alpha", "beta", "mmin", "mmax", "lam", "mpp", "sigpp", "delta_m"),
        "spin": ("alpha_chi", "beta_chi"),
        "tilt": ("xi_spin", "sigma_spin"),
    }
    population = {part: {"model": OURS[part]} | {name: number[name] for name in names} for part, names in parts.items()}
    population["redshift"] = {"model": "power_law", "kappa": number["lamb"], "z_max": 2.3}
    return {"population": population, "rate": {"value": number["rate"]}}


@pytest.mark.parametrize("code", ["popsummary", "json", "hdf5"])
def test_another_codes_result_gives_the_answers_of_its_rows_below_the_variance_cut(o3, client, tmp_path, code):
    expected = pytest.approx([o3.efficiency(**spelt_out(row)).expected_detections for row in (0, 2)])
    path = written_by(code, tmp_path, GWPOPULATIONS)
    with pytest.warns(AssumptionWarning, match="1 of 3 samples are left out"):
        assert [one.expected_detections for one in o3.efficiency(population=path).results] == expected
    assert [one.expected_detections for one in client.efficiency(population=str(path)).results] == expected
    done = gwpdet("efficiency", path)
    assert [one["expected_detections"] for one in json.loads(done.stdout)["results"]] == expected
    assert "note (samples_over_variance): 1 of 3" in done.stderr


@pytest.mark.parametrize("code", ["popsummary", "json", "hdf5"])
@pytest.mark.parametrize("models", [{}, GWPOPULATIONS | {"mass": "my_code.Spline"}])
def test_a_file_that_does_not_settle_its_models_needs_them_named(o3, tmp_path, code, models):
    path = written_by(code, tmp_path, models)
    with pytest.raises(InvalidInputError, match=r"theirs.*give population_models"):
        o3.efficiency(population=path)
    answer = o3.efficiency(population=path, population_models=OURS)
    assert answer.results[0].efficiency == pytest.approx(o3.efficiency(**spelt_out(0)).efficiency)


def test_the_service_never_opens_a_file_that_a_request_names(server):
    import httpx

    refusal = httpx.post(f"{server.url}/efficiency", json={"population": str(STORED_FIT)})
    assert (refusal.status_code, "gwtc4_bbh" in refusal.text) == (422, True)


def test_a_stored_fit_opens_whole(o3, tmp_path):
    """It is a fit of alpha and kappa to 20 mock events in o3, with no spin model. The file is never made again."""
    result = load_fit(STORED_FIT)
    assert (len(result.samples["rate"]), len(result.event_samples), result.summary.format_version) == (100, 20, 1)
    assert np.median(result.samples["mass.alpha"]) == pytest.approx(result.summary.parameters["mass.alpha"].median)
    result.plot(tmp_path / "again.svg")
    assert "<svg" in (tmp_path / "again.svg").read_text()

    done = gwpdet("efficiency", STORED_FIT)
    expected = [one["expected_detections"] for one in json.loads(done.stdout)["results"]]
    assert stats.kstest(expected, stats.gamma(20).cdf).pvalue > 0.01
    assert f"o3 expects {np.median(expected):.1f} detections" in done.stderr
    assert "zero_spin_assumed" not in done.stdout  # It has the spins that its ξ was for.
    assert len(o3.detections(population=result, n_detections=1).results) == 100


def test_a_damaged_or_newer_fit_is_refused(o3, tmp_path):
    (tmp_path / "cut.h5").write_bytes(STORED_FIT.read_bytes()[:20_000])
    with pytest.raises(InvalidInputError, match=r"cut\.h5.*truncated"):
        o3.efficiency(population=tmp_path / "cut.h5")
    with h5py.File(shutil.copy(STORED_FIT, tmp_path / "newer.h5"), "a") as file:
        file.attrs["gwpdet_fit"] = json.dumps(json.loads(file.attrs["gwpdet_fit"]) | {"format_version": 2})
    with pytest.raises(InvalidInputError, match=r"newer\.h5.*later release"):
        load_fit(tmp_path / "newer.h5")
