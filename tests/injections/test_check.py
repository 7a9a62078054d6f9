"""`gwpdet check`, on files whose true sensitivity is known, and on the real injections of O3."""

import json
import os
import re

import astropy.cosmology
import h5py
import numpy as np
import pytest

import planted
from gwpdet import AssumptionWarning, InvalidInputError, check
from gwpdet.binaries.table import chirp_mass
from gwpdet.cosmology import cosmology_for
from gwpdet.injections import lvk_files
from gwpdet.network.observation import Variant
from planted import POPULATION, draw, write_mixture, write_o4a
from support import ROOT, codes, gwpdet, listed

DRAWN = 400_000
PLANTED = {
    "level": lambda mass, distance: 0.9,
    "mass": lambda mass, distance: (mass / 100) ** 0.15,
    "distance": lambda mass, distance: 1.15 * (1 + distance) ** -0.15,
}


@pytest.fixture(scope="module")
def rows():
    return draw("o4a", DRAWN, seed=0)


@pytest.fixture(scope="module")
def faultless(rows, tmp_path_factory):
    return write_o4a(tmp_path_factory.mktemp("faultless") / "o4a.h5", rows, DRAWN)


@pytest.fixture
def small(rows, tmp_path):
    return write_o4a(tmp_path / "a.h5", {name: column[:200] for name, column in rows.items()}, DRAWN)


@pytest.fixture(scope="module")
def real_fields(data):
    """Those of the real mixture, and of the real O4a file."""
    layouts = json.loads((data / "lvk_injection_layouts.json").read_text())
    mixture, o4a = (layout["fields_of_events"] for layout in layouts.values())
    return mixture, o4a


def pulls(answer):
    return [np.log(ratio.ratio) / ratio.noise for ratios in answer.bins.values() for ratio in ratios]


@pytest.mark.parametrize("kind", ["level", *(pytest.param(k, marks=pytest.mark.slow) for k in ("mass", "distance"))])
def test_a_planted_error_is_recovered_within_its_noise(tmp_path, kind):
    path = write_o4a(tmp_path / "a.h5", draw("o4a", DRAWN, 1, PLANTED[kind]), DRAWN)
    answer = check(path, population=POPULATION)
    binaries, ours, true = planted.true_volumes("o4a", POPULATION, PLANTED[kind])

    assert not answer.agrees
    assert answer.ratio == pytest.approx(ours.sum() / true.sum(), rel=3 * answer.noise)
    log_1_plus_z = np.log1p(binaries.redshift)
    true_slope = np.average(log_1_plus_z, weights=ours) - np.average(log_1_plus_z, weights=true)
    assert answer.kappa.slope == pytest.approx(true_slope, abs=3 * answer.kappa.noise)
    steeper, steepening = answer.kappa.ratios[-1], (1 + binaries.redshift) ** 2
    assert steeper.ratio == pytest.approx(ours @ steepening / (true @ steepening), rel=3 * steeper.noise)

    values = {"chirp_mass_source": chirp_mass(binaries.mass_1_source, binaries.mass_2_source)}
    offsets = []
    for axis, ratios in answer.bins.items():
        column = values[axis] if axis in values else getattr(binaries, axis)
        for ratio in ratios:
            inside = (column >= ratio.low) & (column < ratio.high)
            offsets.append(np.log(ratio.ratio * true[inside].sum() / ours[inside].sum()) / ratio.noise)
    assert np.abs(offsets).max() < 4
    assert 0.6 < np.sqrt(np.mean(np.square(offsets))) < 1.5
    assert np.abs(pulls(answer)).max() > 6  # so the error that was planted is no mere noise


@pytest.mark.slow
def test_files_with_no_error_raise_no_alarm_and_scatter_as_stated(tmp_path):
    answers = []
    for seed in range(10, 22):
        path = write_o4a(tmp_path / "a.h5", draw("o4a", 100_000, seed), 100_000)
        answers.append(check(path, population=POPULATION))
    assert all(answer.agrees for answer in answers)
    # With no allowance for the model's error, one faultless file in a hundred fails by chance.
    assert sum(not answer.agrees_within_noise for answer in answers) <= 1
    assert np.std([pull for answer in answers for pull in pulls(answer)]) == pytest.approx(1, abs=0.15)
    assert np.mean([answer.ratio for answer in answers]) == pytest.approx(1, abs=3 * answers[0].noise / 12**0.5)


def test_the_real_o4a_layout_gives_the_volume_and_error_of_efficiency(o3, rows, real_fields, tmp_path):
    answer = check(write_o4a(tmp_path / "a.h5", rows, DRAWN, real_fields[1]), population=POPULATION)
    stated = o3.efficiency(population=POPULATION, model="o4a")
    assert (answer.runs, answer.agrees_within_noise, codes(answer)) == (["o4a"], True, set())
    assert answer.sensitive_vt == pytest.approx(stated.sensitive_vt, rel=0.005)
    assert answer.file_vt == pytest.approx(stated.sensitive_vt, rel=3 * answer.noise)
    assert answer.model_error == pytest.approx(stated.model_error, rel=0.1)


@pytest.mark.slow
def test_each_run_of_a_weighted_mixture_is_checked(real_fields, tmp_path):
    """O2's reach is short by a tenth, and the runs have very different numbers of draws for their times."""
    by_run = {
        "o1": (draw("o1", 600_000, 2, z_max=1.5), 600_000),
        "o2": (draw("o2", 600_000, 3, PLANTED["level"]), 600_000),
        "o3": (draw("o3", 200_000, 4), 200_000),
    }
    path = write_mixture(tmp_path / "a.h5", by_run, real_fields[0])
    answer = check(path, population=POPULATION)
    _, ours, true = planted.true_volumes("o2", POPULATION, PLANTED["level"])
    for name, expected in {"o1": 1, "o2": ours.sum() / true.sum(), "o3": 1}.items():
        assert answer.by_run[name].ratio == pytest.approx(expected, rel=3 * answer.by_run[name].noise)
        assert answer.by_run[name].agrees == (name != "o2")
    assert not answer.agrees
    assert answer.file_vt == pytest.approx(sum(run.file_vt for run in answer.by_run.values()))
    assert "snr_cuts_differ" in codes(answer)

    part = check(path, population=POPULATION, model="o3+o4a")
    assert (part.runs, part.ratio) == (["o3"], answer.by_run.o3.ratio)
    assert [entry.message[-7:] for entry in part.notes] == ["s: o4a.", "o1, o2."]


def test_what_the_file_does_not_cover_is_left_out_of_both_sides(o3, faultless):
    heavier = POPULATION | {"mass": POPULATION["mass"] | {"m1_max": 200}}
    with pytest.warns(AssumptionWarning, match="limited_coverage.*masses of 5 to 100"):
        answer = check(faultless, population=heavier, model="o4a")
    shares = o3.efficiency(population=heavier, model="o4a", mass_1_bins=[6, 100, 200]).mass_1_shares.detected
    assert shares[1] > 0.1
    assert answer.uncovered_share == pytest.approx(shares[1], abs=0.01)
    assert answer.agrees_within_noise


@pytest.mark.slow
def test_a_mixture_of_populations_at_another_threshold(tmp_path, monkeypatch):
    stricter = planted.STORE.get("o4a").variant(Variant(far_threshold=0.01))
    monkeypatch.setattr(planted, "STORE", {"o4a": stricter})
    rows = draw("o4a", DRAWN, 5)
    path = write_o4a(tmp_path / "a.h5", rows | {"far": rows["far"] / 100}, DRAWN)
    peak = POPULATION | {"mass": {"model": "log_normal", "m1": 40, "m2": 30, "sigma": 0.2}}
    mixture = {"mixture": [POPULATION | {"weight": 0.9}, peak | {"weight": 0.1}]}
    assert check(path, population=mixture, far_threshold=0.01).agrees_within_noise
    assert not check(path, population=mixture).agrees


def test_a_file_made_in_another_cosmology_raises_no_alarm(tmp_path):
    rows = draw("o4a", DRAWN, 6, universe=astropy.cosmology.FlatLambdaCDM(H0=76, Om0=0.25))
    assert check(write_o4a(tmp_path / "a.h5", rows, DRAWN), population=POPULATION, model="o4a").agrees_within_noise


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"population": "injected_bns"}, "100.0% of the detections in o4a lie where the file has no injections"),
        ({"population": {key: POPULATION[key] for key in ("mass", "redshift")}}, "holds a_1, a_2.* at one value"),
        ({"population": POPULATION}, "count as only"),
        ({"population": [POPULATION] * 2}, "one population"),
        ({"model": "o3"}, "holds injections of o4a, and none of o3"),
        ({"model": "gwtc4", "snr_threshold": 9}, "no SNRs to cut on"),
        ({"min_snr": 12}, "min_snr"),
    ],
)
def test_what_cannot_be_checked_is_refused(small, options, words):
    with pytest.raises(InvalidInputError, match=words):
        check(small, **options)


@pytest.mark.parametrize("field", ["lnpdraw_z", "lnpdraw_mass1_source", "mbta_far", "weights", "luminosity_distance"])
def test_a_field_that_is_missing_is_named(small, field):
    with h5py.File(small, "a") as file:
        events = file.pop("events")[()]
        file["events"] = events[[name for name in events.dtype.names if name != field]]
    with pytest.raises(InvalidInputError, match=rf"a\.h5 cannot be read as injections: it lacks {field}$"):
        check(small)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_file_that_is_cut_short_is_named_and_nothing_is_written(small, share):
    os.truncate(small, int(share * small.stat().st_size))
    with pytest.raises(InvalidInputError, match=r"a\.h5 is not a whole HDF5 file"):
        gwpdet("check", small, "--summary", small.with_name("check.json"))
    assert listed(small.parent) == ["a.h5"]


def test_blocks_change_no_row_and_no_rows_number(small, monkeypatch):
    whole = lvk_files.read_injection_file(small, cosmology_for("Planck15"))
    monkeypatch.setattr(lvk_files, "_ROWS_PER_BLOCK", 128)
    in_blocks = lvk_files.read_injection_file(small, cosmology_for("Planck15"))
    for name in ("found", "log_draw", "row_runs"):
        assert np.array_equal(getattr(whole, name), getattr(in_blocks, name))
    assert np.array_equal(whole.binaries.chi_eff, in_blocks.binaries.chi_eff)
    with h5py.File(small, "a") as file:
        file["events"][150, "mass1_source"] = -1
    with pytest.raises(InvalidInputError, match="mass1_source, row 150"):
        check(small)


def test_the_command_prints_and_draws_the_agreement_of_o3(data, tmp_path):
    summary, plot = tmp_path / "check.json", tmp_path / "check.svg"
    done = gwpdet("check", data / "o3_bbh_found.h5", "--model", "o3", "--summary", summary, "--plot", plot)
    answer = json.loads(summary.read_text())
    assert done.stdout.splitlines()[-1].startswith("o3 and the injections agree")
    assert float(re.search(r"Whole population +(\S+)", done.stdout)[1]) == pytest.approx(answer["ratio"], abs=5e-4)
    assert answer["ratio"] == pytest.approx(1, abs=0.02)
    assert list(answer["bins"]) == ["chirp_mass_source", "mass_ratio", "chi_eff", "redshift"]
    assert codes(answer) == {"fitted_to_file"}
    assert f"whole ratio {answer['ratio']:.3f}" in plot.read_text()


def test_an_output_may_not_replace_the_injections(small):
    with pytest.raises(InvalidInputError, match="is an input too"):
        gwpdet("check", small, "--summary", small)


@pytest.mark.slow
def test_the_manual_shows_what_the_command_prints(data):
    shown = re.search(r"```text\n(.*?)```", (ROOT / "docs/real-injections.md").read_text(), re.DOTALL)[1]
    printed = gwpdet("check", data / "o3_bbh_found.h5", "--model", "o3", "--population", "gwtc4_bbh").stdout
    assert set(shown.splitlines()) - set(printed.splitlines()) == {"  ..."}
