"""What a file or a table gives is used, as the same binaries under explicit names show, or it is refused."""

import gzip
import io
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from gwpdet import InvalidInputError
from selection.test_where_a_population_ends import STARS
from support import ONE, codes, gwpdet, outcome, unavailable

PAIR = {"mass_1_source": 30, "mass_2_source": 25}
H = "mass_1_source,mass_2_source,redshift"


@pytest.fixture(scope="module")
def files(data):
    return data / "catalogues" if (data / "catalogues").is_dir() else unavailable("needs other codes' files")


def predicted(*arguments, text=None):
    return pd.read_csv(io.StringIO(gwpdet("predict", *arguments, stdin=text).stdout))


def summary_of(folder, *arguments):
    gwpdet("predict", *arguments, "--summary", folder / "summary.json")
    return json.loads((folder / "summary.json").read_text())


def flags_for(folder, **options):
    (folder / "history.json").write_text(json.dumps(options))
    return [x for name in options for x in (f"--{name}", folder / "history.json")]


@pytest.mark.parametrize(
    ("column", "meaning"),
    [
        ("chieff", "chi_eff"),
        ("Xeff", "chi_eff"),
        ("chiEff", "chi_eff"),
        ("s1z", "spin_1z"),
        ("chi2z", "spin_2z"),
        ("a1z", "spin_1z"),
    ],
)
def test_a_spins_name_with_one_meaning_is_read(backend, column, meaning):
    assert backend.predict(pd.DataFrame([ONE | {column: 0.8}])) == backend.predict(ONE | {meaning: 0.8})


@pytest.mark.parametrize("column", ["a1", "chi1", "spin1", "Spin(1)", "S_2", "chi_p", "bh_spin", "chi"])
def test_any_other_spin_is_refused_until_it_is_named_or_dropped(backend, column):
    with pytest.raises(InvalidInputError, match=r"looks like a spin.*--column.*--drop"):
        backend.predict(pd.DataFrame([ONE | {column: 0.8}]))
    text = f"{H},{column}\n30,25,0.4,0.8\n"
    assert predicted("-", "--column", f"a_1={column}", text=text).pdet[0] == pytest.approx(
        backend.predict(ONE | {"a_1": 0.8})[0]
    )
    assert predicted("-", "--drop", column, text=text).pdet[0] == pytest.approx(backend.predict(ONE)[0])


def test_one_bodys_spin_does_not_excuse_the_others(o3):
    with pytest.raises(InvalidInputError, match="a2: looks like a spin"):
        o3.predict(ONE | {"a_1": 0.3, "a2": 0.8})


def test_a_remnants_spin_or_a_repeated_one_is_only_noted(o3):
    for columns in ({"final_spin": 0.7, "chisq": 3, "chirp": 20}, {"chi_eff": 0.1, "chi_p": 0.3}):
        assert "columns_ignored" in codes(o3.evaluate(pd.DataFrame([ONE | columns])))


def test_an_angle_in_degrees_is_refused(o3):
    with pytest.raises(InvalidInputError, match=r"right_ascension, row 1: .*degrees"):
        o3.predict(ONE | {"right_ascension": [3, 180]})


@pytest.mark.parametrize(
    "binary",
    [
        {"mass_1": 30, "mass_2": 25, "kstar_1": 14, "kstar_2": 14, "bhspin_1": 0.5, "bhspin_2": 0.5},
        {"Mass_0": 30, "Mass_1": 25, "Xspin_0": 0.5, "Xspin_1": 0.5},
        {"S1_mass": 30, "S2_mass": 25, "S1_spin": 0.5, "S2_spin": 0.5},
        {"Mass(1)": 30, "Mass(2)": 25, "a_1": 0.5, "a_2": 0.5},
    ],
    ids=["COSMIC", "SEVN", "POSYDON", "COMPAS"],
)
def test_binaries_that_evolved_in_isolation_are_aligned_unless_they_have_tilts(backend, binary):
    answer = backend.sensitive_vt(binary, model="o4b")
    assert answer.total == pytest.approx(backend.sensitive_vt(PAIR | {"chi_eff": 0.5}, model="o4b").total)
    assert "aligned_spins_assumed" in codes(answer)
    tilts = {"tilt_1": 2.0, "tilt_2": 1.0}
    assert (
        backend.sensitive_vt(binary | tilts).total
        == backend.sensitive_vt(PAIR | {"a_1": 0.5, "a_2": 0.5} | tilts).total
    )


def test_compass_doubtful_rows_are_zero_unless_asked_for(backend):
    rows = ONE | {"Optimistic_CE": [0, 1, 0], "Immediate_RLOF>CE": [0, 0, 1]}
    assert (backend.predict(rows) > 0).tolist() == [True, False, False]
    assert (backend.predict(rows, compas_cuts=False) > 0).all()


def test_one_metallicity_stands_for_the_stars_within_its_limits(o3):
    from scipy import stats

    law = {"mean": 0.01, "slope": 0, "sigma": 1.0, "sampled": {"grid": [0.002], "limits": [0.001, 0.004]}}
    binary = PAIR | {"delay_time_myr": 1000}
    share = np.diff(stats.norm.cdf(np.log([0.001, 0.004]), np.log(0.01) - 0.5))[0]
    every_star = o3.sensitive_vt(binary, formation=STARS).total
    assert o3.sensitive_vt(binary, formation=STARS, metallicity=law).total == pytest.approx(
        share * every_star, rel=1e-3
    )


def test_cosmics_adaptive_weights_and_shared_metallicity(o3, files, tmp_path):
    file = files / "cosmic_stroopwafel.h5"
    bpp = pd.read_hdf(file, "bpp")
    pairs = bpp[(bpp.kstar_1 == 14) & (bpp.kstar_2 == 14)].groupby("bin_num").first()
    unweighted = o3.sensitive_vt({"mass_1_source": pairs.mass_1.values, "mass_2_source": pairs.mass_2.values}).total
    assert summary_of(tmp_path, file)["total"] == pytest.approx(unweighted / 100)
    assert summary_of(tmp_path, file, "--drop", "weight")["total"] == pytest.approx(unweighted)
    assert set(predicted(file, "--sensitive-vt").metallicity) == {0.001}


def test_each_of_cosmics_weights_goes_with_its_own_binary(files, tmp_path):
    import h5py

    shutil.copyfile(files / "cosmic_stroopwafel.h5", tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["stroopwafel/weights"][:] = 1 + np.arange(40)
    table = predicted(tmp_path / "a.h5", "--sensitive-vt")
    assert (table.weight == table.bin_num + 1).all()


def test_cosmics_final_states_are_refused(files):
    with pytest.raises(InvalidInputError, match=r"bin_state.*read conv or bpp"):
        gwpdet("predict", files / "cosmic_pop.h5", "--group", "bcm", "--sensitive-vt")


POSYDON = {"mass_1_source": [30, 9], "mass_2_source": [25, 7], "a_1": [0.6, 0.1], "a_2": [0.7, 0.4]}
POSYDON |= {"tilt_1": [0.1, 0.2], "tilt_2": [0.1, 0.2]}


def test_posydons_history_takes_its_tilts_and_metallicity_from_oneline(o3, files, tmp_path):
    flags = files / "posydon_population.h5", "--group", "history"
    assert summary_of(tmp_path, *flags)["total"] == pytest.approx(o3.sensitive_vt(POSYDON).total)
    assert predicted(*flags, "--sensitive-vt").metallicity.tolist() == [0.1] * 7 + [0.01] * 7


def test_posydons_weights_are_per_solar_mass(o3, files, tmp_path):
    flags = files / "posydon_population.h5", "--group", "transients/BBH"
    weights = np.array([2.4e-8, 3e-9])
    assert summary_of(tmp_path, *flags)["total"] == pytest.approx(o3.sensitive_vt(POSYDON | {"weight": weights}).total)

    # Half of the stars are born on each side of the median, which lies midway between the two metallicities.
    grid = [0.000142, 0.00142]
    law = {"mean": np.sqrt(np.prod(grid)) * np.exp(0.5), "slope": 0, "sigma": 1.0, "sampled": {"grid": grid}}
    history = [*flags_for(tmp_path, formation=STARS, metallicity=law), "--formation-rate", 1.5e7]
    volumes = o3.sensitive_vt(POSYDON | {"delay_time_gyr": [1, 2]}, formation=STARS).sensitive_vt
    assert summary_of(tmp_path, *flags, *history)["expected_detections"] == pytest.approx(
        1.5e7 / 2 * weights @ volumes, rel=1e-4
    )
    with pytest.raises(InvalidInputError, match="per solar mass"):
        summary_of(tmp_path, *flags, *history, "--mass-evolved", 5e7)


def test_one_of_posydons_sets_of_weights_must_be_chosen(o3, files, tmp_path):
    shutil.copyfile(files / "posydon_population.h5", file := tmp_path / "a.h5")
    pd.DataFrame({"other": [5.0, 2.0]}, index=[1, 0]).to_hdf(file, key="transients/BBH/weights/other")
    with pytest.raises(InvalidInputError, match="--weight, from 'weight_default', 'weight_other'"):
        gwpdet("predict", file, "--group", "transients/BBH", "--sensitive-vt")
    total = summary_of(tmp_path, file, "--group", "transients/BBH", "--weight", "weight_other")["total"]
    assert total == pytest.approx(o3.sensitive_vt(POSYDON | {"weight": [2, 5]}).total)


def test_sevns_rows_spins_and_metallicity(o3, files, tmp_path):
    assert summary_of(tmp_path, files / "sevn_output.csv")["total"] == pytest.approx(o3.sensitive_vt(PAIR).total)
    mixed = {"mass_1_source": 8.5, "mass_2_source": 1.3, "spin_1z": 0.1}
    assert summary_of(tmp_path, files / "sevn_bhns.csv")["total"] == pytest.approx(o3.sensitive_vt(mixed).total)
    history = {
        "formation": STARS,
        "metallicity": {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [1e-4, 0.03]},
    }
    expected = o3.sensitive_vt(PAIR | {"delay_time_myr": 587.6, "metallicity": 1e-3}, **history).total
    assert summary_of(tmp_path, files / "sevn_output.csv", *flags_for(tmp_path, **history))["total"] == pytest.approx(
        expected
    )


def test_mcfacts_retrograde_orbits(o3, files):
    expected = o3.predict(
        PAIR | {"redshift": 0.5, "a_1": 0.7, "a_2": 0.7, "tilt_1": np.pi - 0.1, "tilt_2": np.pi - 0.1}
    )
    assert predicted(files / "mcfacts_retrograde.dat", "--redshifts", 0.5).pdet[0] == pytest.approx(expected[0])


@pytest.mark.parametrize(
    "options", [{"format": "fixed"}, {"format": "table"}, {"format": "table", "data_columns": True}]
)
@pytest.mark.parametrize("compression", [0, 5])
def test_what_the_newest_pandas_and_pytables_write(o3, tmp_path, options, compression):
    rng = np.random.default_rng(0)
    binaries = {"mass_1_source": rng.uniform(20, 40, 50), "mass_2_source": 15, "redshift": rng.random(50).astype("f4")}
    frame = pd.DataFrame(binaries | {"Merges_Hubble_Time": rng.random(50) < 0.5, "kept": rng.random(50) < 0.5})
    frame.to_hdf(tmp_path / "a.h5", key="binaries", complevel=compression, **options)
    pd.DataFrame({"flag": [True], "note": ["another group"]}).to_hdf(tmp_path / "a.h5", key="settings", **options)
    table = predicted(tmp_path / "a.h5")
    assert table.pdet.tolist() == pytest.approx(o3.predict(binaries) * frame.Merges_Hubble_Time, abs=1e-9)
    assert table.kept.astype(bool).tolist() == frame.kept.tolist()


@pytest.mark.parametrize("name", ["pandas_fixed.h5", "pandas_table.h5"])
def test_pandas_files_from_elsewhere(o3, files, name):
    assert predicted(files / name).pdet.tolist() == pytest.approx(o3.predict(pd.read_hdf(files / name)))


def test_a_pickled_column_that_marks_the_mergers_is_refused(tmp_path):
    pd.DataFrame({"S1_mass": [30.0], "S2_mass": [25.0], "state": ["disrupted"]}).to_hdf(tmp_path / "a.h5", key="a")
    with pytest.raises(InvalidInputError, match=r"state: .*format='table'"):
        gwpdet("predict", tmp_path / "a.h5", "--sensitive-vt")


NAMES = "alpha,beta,mmin,mmax,lam,mpp,sigpp,delta_m,lamb,rate"
ROWS = "3.4,1.1,5.1,87,0.04,34,3.6,4.8,2.7,17\n3.1,0.8,4.9,82,0.03,33,4.5,5.5,3.3,14\n"


def detections_from(folder, name, text):
    (folder / "models.toml").write_text('mass = "gwtc3_power_law_peak"')
    (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    answer = json.loads(gwpdet("efficiency", folder / name, "--population-models", folder / "models.toml").stdout)
    return [one["expected_detections"] for one in answer["results"]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("title.csv", f"Hyperposterior samples, of May\n{NAMES}\n{ROWS}"),
        ("capitals.csv", f"{NAMES.upper()}\n{ROWS}"),
        ("spaces.dat", f"# {NAMES}\n{ROWS}".replace(",", " ")),
        ("no_ending", f"{NAMES}\n{ROWS}"),
        ("zipped.csv.gz", f"{NAMES}\n{ROWS}"),
        ("more.csv", f"{NAMES},min_event_n_effective,label\n" + ROWS.replace("\n", ",31.5,first try\n")),
        ("units.csv", f"{NAMES}\n{ROWS}".replace("delta_m", "delta_m [Msun]")),
        ("index.csv", f",{NAMES}\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split()))),
    ],
)
def test_a_table_of_samples_as_people_save_it(o3, tmp_path, name, text):
    samples = pd.read_csv(io.StringIO(f"{NAMES}\n{ROWS}"))
    expected = o3.efficiency(population=samples, population_models={"mass": "gwtc3_power_law_peak"}).results
    assert detections_from(tmp_path, name, text) == pytest.approx([one.expected_detections for one in expected])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            f"{NAMES}\n{ROWS}".replace(",4.8,", ",4.8 Msun,").replace(",5.5,", ",5.5 Msun,"),
            "delta_m, row 0: must be a number",
        ),
        (f"{NAMES},width\n" + ROWS.replace("\n", ",3 Msun\n"), "width: is no parameter"),
        (f"{NAMES}\n{ROWS}".replace("delta_m", "delta_m [Mpc]"), "delta_m.*Mpc"),
    ],
)
def test_text_or_a_unit_in_such_a_table_is_never_passed_over(tmp_path, text, words):
    with pytest.raises(InvalidInputError, match=words):
        detections_from(tmp_path, "a.csv", text)


def test_labels_that_are_equal_as_numbers_are_two_groups(tmp_path):
    (tmp_path / "a.csv").write_text("mass_1_source,mass_2_source,model\n30,25,1.1\n30,25,1.10\n")
    assert list(summary_of(tmp_path, tmp_path / "a.csv", "--group-by", "model")["by_group"]) == ["1.1", "1.10"]


def test_a_figure_covers_the_farthest_run_and_any_label(tmp_path):
    (tmp_path / "a.csv").write_text("mass_1_source,mass_2_source,kind\n30,25,a\x07b<\n")
    summary = summary_of(
        tmp_path, tmp_path / "a.csv", "--model", "o3+et", "--group-by", "kind", "--plot", tmp_path / "a.svg"
    )
    assert sum(summary["binned"][-1]["sensitive_vt"]) == pytest.approx(summary["total"])
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_a_history_implies_the_volumes(o3, tmp_path):
    text = "mass_1_source,mass_2_source,delay_time_myr\n30,25,1000\n"
    volume = predicted("-", *flags_for(tmp_path, formation=STARS), text=text).sensitive_vt[0]
    assert volume == pytest.approx(o3.sensitive_vt(PAIR | {"delay_time_myr": 1000}, formation=STARS).total)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["predict", "a.csv", "--group", "kind"], "use --group-by"),
        (["efficiency", "gwtc3_bbh", "--population-models", "models.toml"], "needs a table"),
        (["injections", "--population-models", "models.toml"], "needs a table"),
        (["detections", "gwtc3_bbh", "-n", 1, "--posterior-frame", "detector"], "needs --posteriors"),
    ],
)
def test_a_flag_that_could_change_nothing_is_refused(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(f"{H},kind\n30,25,0.4,a\n")
    (tmp_path / "models.toml").write_text('mass = "gwtc3_power_law_peak"')
    assert words in outcome(*arguments).stderr
