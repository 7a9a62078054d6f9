"""`gwpdet-train calibrate`, on a file in the O4a layout whose true sensitivity is known. No real O4 file is run."""

import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy.stats import qmc
from typer.testing import CliRunner

import planted
from gwpdet import Emulator, InvalidInputError, ModelError, check
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.io.files import sha256
from gwpdet.network.store import SHIPPED
from gwpdet_training.cli import app
from planted import POPULATION, draw, in_mass_and_distance, write_o4a
from support import ANGLE_RANGES, codes, expect_a_miss, listed, random_binaries

DRAWN = 1_800_000
ANGLES = tuple(ANGLE_RANGES)
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("calibrated")]


def calibrate(*arguments):
    done = CliRunner().invoke(app, ["calibrate", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    path = write_o4a(folder / "o4a.h5", draw("o4a", DRAWN, 2, in_mass_and_distance), DRAWN)
    printed = calibrate("o4a", path, "--store", folder / "models")
    emulator = Emulator("o4a", model_store=folder / "models")
    return SimpleNamespace(path=path, store=folder / "models", printed=printed, emulator=emulator)


def test_the_set_aside_rows_fail_before_and_agree_to_their_noise_after(calibrated):
    verdicts = [line for line in calibrated.printed.splitlines() if line.startswith("o4a and the injections")]
    assert verdicts == [
        "o4a and the injections do not agree.",
        "o4a and the injections agree, to within the injections' own noise.",
    ]
    card = calibrated.emulator.card()
    record = card.provenance.calibration
    assert (record.file, record.sha256) == ("o4a.h5", sha256(calibrated.path))
    assert record.from_model.sha256 == Emulator().card("o4a").sha256 != card.sha256
    assert record.found_rows_fitted / record.found_rows_set_aside == pytest.approx(4, rel=0.03)
    assert card.accuracy.set_aside_rows.after.agrees_within_noise


def test_it_agrees_with_a_fresh_file_and_says_which_it_was_fitted_to(calibrated, tmp_path):
    fresh = write_o4a(tmp_path / "a.h5", draw("o4a", 400_000, 3, in_mass_and_distance), 400_000)
    assert not check(fresh).agrees
    answer = check(fresh, model_store=calibrated.store)
    assert answer.agrees
    assert "fitted_to_file" not in codes(answer)
    assert "fitted_to_file" in codes(check(calibrated.path, model_store=calibrated.store))


def test_model_error_has_shrunk_and_covers_the_truth(calibrated):
    peaks = [{"model": "log_normal", "m1": mass, "m2": 0.8 * mass, "sigma": 0.1} for mass in (10, 20, 35, 70)]
    far = {"model": "power_law", "kappa": 6, "z_max": 1.5}
    populations = [POPULATION, POPULATION | {"redshift": far}, *(POPULATION | {"mass": peak} for peak in peaks)]
    for population in populations:
        before, after = (model.efficiency(population=population) for model in (Emulator("o4a"), calibrated.emulator))
        _, stored, true = planted.true_volumes("o4a", population, in_mass_and_distance)
        truth = before.efficiency * true.sum() / stored.sum()
        assert after.model_error < 0.7 * before.model_error
        assert abs(np.log(after.efficiency / truth)) < 2.5 * after.model_error


def test_where_the_file_has_no_rows_the_error_does_not_shrink(calibrated):
    before, after = (model.efficiency(population="injected_bns") for model in (Emulator("o4a"), calibrated.emulator))
    assert after.model_error > before.model_error


@pytest.mark.parametrize("angles", [ANGLES, ANGLES[4:6], ()])
@pytest.mark.parametrize("options", [{}, {"model_draw": 7, "far_threshold": 0.1}], ids=["best", "drawn"])
def test_probability_still_falls_with_distance(calibrated, angles, options):
    count, distances = 30, np.geomspace(1e-12, 1e4, 300)
    rows = random_binaries(count, angles=angles)
    masses = np.sort(10 ** np.random.default_rng(0).uniform(0.1, 3, (2, count)), axis=0)
    rows = {name: rows[name] for name in ("a_1", "a_2", *angles)}
    rows |= {"mass_1_detector": masses[1], "mass_2_detector": masses[0]}
    binaries = {name: np.repeat(column, len(distances)) for name, column in rows.items()}
    binaries["luminosity_distance_gpc"] = np.tile(distances, count)
    pdet = calibrated.emulator.predict(binaries, **options).reshape(count, -1)
    assert pdet[:, 0] == pytest.approx(0.830, abs=1e-3)
    assert np.diff(pdet, axis=1).max() <= 3e-7  # float32's rounding near the ceiling
    assert pdet[:, -1].max() < 1e-6


@pytest.mark.parametrize(("angle", "period"), [("right_ascension", 2 * np.pi), ("polarization_angle", np.pi)])
def test_there_is_still_no_seam(calibrated, angle, period):
    first, last = (calibrated.emulator.predict(random_binaries(200) | {angle: at}) for at in (1e-6, period - 1e-6))
    assert first == pytest.approx(last, abs=1e-4)


@pytest.mark.parametrize("missing", [ANGLES, (*ANGLES[:4], "phi_12"), ANGLES[1:4], ANGLES[4:]], ids="+".join)
def test_an_average_is_still_the_converged_mean(calibrated, missing):
    count = 30
    binaries = random_binaries(count, 1, [angle for angle in ANGLES if angle not in missing])
    points = qmc.Sobol(len(missing), rng=1).random(2**14).T
    filled = {name: np.repeat(column, points.shape[1]) for name, column in binaries.items()}
    for angle, u in zip(missing, points, strict=True):
        low, high = ANGLE_RANGES[angle]
        filled[angle] = np.tile(low + (high - low) * u, count)
    mean = calibrated.emulator.predict(filled).reshape(count, -1).mean(axis=1)
    assert (np.abs(calibrated.emulator.predict(binaries) - mean) <= np.where(mean > 0.05, 0.01 * mean, 0.001)).all()


def test_it_keeps_its_thresholds_and_its_place_in_sums(calibrated):
    def loss_at_a_stricter_threshold(model):
        strict, usual = (model.efficiency(population=POPULATION, far_threshold=far) for far in (0.1, 1))
        return strict.efficiency / usual.efficiency

    expected = loss_at_a_stricter_threshold(Emulator("o4a"))
    assert loss_at_a_stricter_threshold(calibrated.emulator) == pytest.approx(expected, rel=0.02)
    summed = calibrated.emulator.efficiency(population=POPULATION, model="gwtc4")
    alone = calibrated.emulator.efficiency(population=POPULATION)
    assert summed.by_run.o4a.sensitive_vt == pytest.approx(alone.sensitive_vt, rel=0.01)
    assert "run_replaced" in codes(summed)


def test_what_would_make_a_wrong_model_is_refused(calibrated, tmp_path):
    store, half = tmp_path / "models", shutil.copy(calibrated.path, tmp_path / "half.h5")
    with h5py.File(half, "a") as file:
        file.attrs["total_analysis_time"] = 1e7
    for arguments, words in {
        ("o3", calibrated.path): "none of o3",
        ("gwtc4", calibrated.path): "is a sum",
        ("o4c", calibrated.path): "no model is named",
        ("o4a", half): "give a file of the whole run",
        ("o4a", tmp_path / "absent.h5"): "no file",
        ("o4a", calibrated.path, "--name", "../up"): "--name",
    }.items():
        with pytest.raises(InvalidInputError, match=words):
            calibrate(*arguments, "--store", store)
    assert listed(store) == []

    shutil.copytree(SHIPPED / "o4a", store / "mine")
    with pytest.raises(InvalidInputError, match="would be replaced"):
        calibrate("mine", calibrated.path, "--store", store)
    shutil.copy(SHIPPED / "o4b/weights.npz", store / "mine")
    with pytest.raises(ModelError, match="is not its graphs'"):
        calibrate("mine", calibrated.path, "--store", store, "--name", "other")


@pytest.mark.parametrize("favours_face_on", [False, True])
def test_a_complete_file_with_another_sky_pattern_gives_the_true_volume(request, favours_face_on):
    """As in training, if a recipe gives the file no population. The network has Virgo, and the file's run had not."""
    from gwpdet_training.calibrate.stored_network import StoredNetwork
    from gwpdet_training.reach.likelihoods import AllRows, coefficients_of
    from gwpdet_training.reach.orientations import with_angles_to_fit, without_orientation
    from gwpdet_training.reach.posterior import find_posterior

    count, rng = 50_000, np.random.default_rng(1)
    columns = random_binaries(count, angles=ANGLES[4:]) | {"redshift": 0.8 * rng.random(count) ** 0.4}
    columns |= {angle: isotropic(angle, rng.random(count)) for angle in EXTRINSIC_ANGLES}
    if favours_face_on:
        columns["cos_inclination"] = np.cbrt(columns["cos_inclination"])
    binaries = Binaries.from_source_frame(np, cosmology_for("Planck15"), **columns)
    stored, truth = StoredNetwork.load(SHIPPED / "o3"), planted.STORE.get("o4a")
    pdet = truth.run("full", binaries)
    found = rng.random(count) < pdet
    # Scaled by the luck of the draw, which no fit can undo.
    true_volume = truth.run("averaged", without_orientation(binaries)).sum() * found.sum() / pdet.sum()

    def volume_over_the_truth(kind, rows):
        start, prior = stored.coefficients[0].ravel(), stored.network.trunk.steps.prior_root()
        best = find_posterior([AllRows(0, stored.response(kind, rows), found)], start, prior, start, 30).best
        fitted = stored.response("averaged", without_orientation(binaries)).probability(coefficients_of(best, 0))
        return fitted.sum() / true_volume

    miss = abs(volume_over_the_truth(*with_angles_to_fit(binaries)) - 1)
    reason = "the correction cannot change the dependence on inclination, and few rows are edge on"
    expect_a_miss(request, reason if favours_face_on else None, miss, ceiling=0.04)
    assert miss < 0.008
    assert volume_over_the_truth("full", binaries) > 1.012  # as a fit at each row's own angles would be
