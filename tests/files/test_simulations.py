"""The files of population synthesis codes, real ones and small ones, against the same binaries under explicit names."""

import json

import astropy.units as u
import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.constants import G, c
from matplotlib.image import imread
from scipy import integrate

from cli.test_commands import write_group
from files.test_layouts import METALS, STARS, H
from gwpdet import Client, InvalidInputError
from gwpdet.cli import annotate
from support import ONE, codes, outcome, unavailable


@pytest.fixture(scope="session")
def real_files(data):
    return (
        data / "catalogues"
        if (data / "catalogues").is_dir()
        else unavailable("needs other codes' files in catalogues/")
    )


@pytest.fixture
def history(tmp_path):
    def flags(**options):
        (tmp_path / "history.json").write_text(json.dumps({"formation": STARS} | options))
        return [
            "--sensitive-vt",
            *(x for name in ("formation", *options) for x in (f"--{name}", tmp_path / "history.json")),
        ]

    return flags


def merged_in_cosmic(bpp):
    """By COSMIC's own evolution: the rows in which two remnants touch."""
    rows = bpp[(bpp.evol_type == 3) & bpp.kstar_1.isin([13, 14]) & bpp.kstar_2.isin([13, 14])]
    return rows.bin_num.tolist(), {
        "mass_1_source": rows.mass_1,
        "mass_2_source": rows.mass_2,
        "delay_time_myr": rows.tphys,
    }


def peters_myr(mass_1, mass_2, separation, eccentricity):
    """By integrating Peters' equations for the orbit, in ln of the separation."""
    beta = (64 / 5 * G**3 * mass_1 * mass_2 * (mass_1 + mass_2) * u.Msun**3 / c**5).to_value("solRad4 / Myr")

    def slopes(log_a, state):
        e, growth = state[1], 1 + 73 / 24 * state[1] ** 2 + 37 / 96 * state[1] ** 4
        return -np.exp(4 * log_a) * (1 - e**2) ** 3.5 / beta / growth, 19 / 12 * e * (1 - e**2) * (
            1 + 121 / 304 * e**2
        ) / growth

    return integrate.solve_ivp(slopes, np.log([separation, separation / 1e4]), [0, eccentricity], rtol=1e-7).y[0, -1]


def test_each_of_cosmics_mergers_counts_once(o3, server, real_files, predict, history, monkeypatch):
    bpp = pd.read_csv(real_files / "cosmic_bpp.csv")
    numbers, mergers = merged_in_cosmic(bpp)
    table, _ = predict(real_files / "cosmic_bpp.csv", *history())
    assert (len(table), len(numbers)) == (len(bpp), 26)
    assert table.bin_num[table.sensitive_vt > 0].tolist() == numbers
    assert table.sensitive_vt.sum() == pytest.approx(o3.sensitive_vt(mergers, formation=STARS).total, rel=0.01)
    on_grid, _ = predict(real_files / "cosmic_bpp.csv", "--redshifts", "0.01,0.02")
    assert on_grid.bin_num[on_grid.pdet > 0].tolist() == np.repeat(numbers, 2).tolist()

    few = bpp[bpp.bin_num == numbers[0]]
    with Client(server.url, rows_per_request=1) as client:
        assert np.count_nonzero(client.sensitive_vt(few).sensitive_vt) == 1
    monkeypatch.setattr(annotate, "_CHUNK_BYTES", 1)
    assert np.count_nonzero(predict(few.to_csv(index=False).strip(), "--sensitive-vt")[0].sensitive_vt) == 1


def test_cosmics_own_file_gives_a_summary_and_a_figure(o3, real_files, predict, history, tmp_path):
    file = real_files / "cosmic_pop.h5"
    numbers, in_cosmic = merged_in_cosmic(predict(file, "--group", "bpp", "--sensitive-vt")[0])
    plain, _ = predict(file, "--sensitive-vt")
    assert (len(plain), plain.bin_num[plain.sensitive_vt > 0].tolist()) == (71, numbers)
    formed = plain[plain.sensitive_vt > 0]
    delays = [row.tphys + peters_myr(row.mass_1, row.mass_2, row.sep, row.ecc) for row in formed.itertuples()]
    assert delays == pytest.approx(in_cosmic["delay_time_myr"].to_numpy(), rel=0.08)  # its own steps are coarse
    mergers = in_cosmic | {"delay_time_myr": delays}
    assert "bcm" in predict(file, "--group", "bcm", "--sensitive-vt")[1]

    flags = [
        *history(metallicity=METALS | {"sampled": {"grid": [0.002], "limits": [1e-30, 1]}}),
        "--formation-rate",
        1.5e7,
        "--model",
        "gwtc4",
    ]
    _, said = predict(file, *flags, "--summary", tmp_path / "s.json", "--plot", tmp_path / "p.png")
    summary = json.loads((tmp_path / "s.json").read_text())
    expected = o3.sensitive_vt(mergers, formation=STARS, model="gwtc4", mass_evolved=408_943.39, formation_rate=1.5e7)
    for run, own in summary["by_run"].items():
        assert own == pytest.approx(expected.by_run[run], rel=1e-3)
        assert f"in {run}: " in said
    assert [np.sum(grid["sensitive_vt"]) for grid in summary["binned"]] == pytest.approx([summary["total"]] * 4)
    assert len(summary["merger_rate"]) == len(summary["merger_rate_at"])
    assert 0.02 < (imread(tmp_path / "p.png")[..., 0] < 0.9).mean() < 0.5


def real_table(path, **options):
    names = next(line for line in path.read_text().splitlines() if "m1" in line or "mass_1" in line).split()[1:]
    return pd.read_csv(path, sep=" ", comment="#", names=names, **options)


def test_rapster(o3, real_files, predict, history):
    rows = real_table(real_files / "rapster_mergers.txt")
    explicit = {"mass_1_source": rows.m1, "mass_2_source": rows.m2, "a_1": rows.chi1, "a_2": rows.chi2}
    explicit |= {"tilt_1": rows.theta1, "tilt_2": rows.theta2, "phi_12": rows.dPhi}
    table, said = predict(real_files / "rapster_mergers.txt", *history(), "--group-by", "channel", "--model", "o5")
    assert table.pdet.tolist() == pytest.approx(o3.predict(explicit | {"redshift": rows.z}, model="o5"), rel=1e-4)
    expected = o3.sensitive_vt(explicit | {"delay_time_myr": rows.t}, formation=STARS, model="o5")
    assert table.sensitive_vt.tolist() == pytest.approx(expected.sensitive_vt, rel=1e-4)
    assert "from '-3'" in said


def test_mcfacts_spins_give_its_own_chi_eff(o3, real_files, predict):
    rows = real_table(real_files / "mcfacts_mergers.dat")
    explicit = {
        "mass_1_source": rows.mass_1,
        "mass_2_source": rows.mass_2,
        "a_1": abs(rows.spin_1),
        "a_2": abs(rows.spin_2),
    }
    explicit |= {"tilt_1": rows.spin_angle_1, "tilt_2": rows.spin_angle_2, "chi_eff": rows.chi_eff, "redshift": 0.3}
    table, said = predict(real_files / "mcfacts_mergers.dat", "--redshifts", 0.3)
    assert table.pdet.tolist() == pytest.approx(o3.predict(explicit), rel=1e-4)
    assert "columns_differ" not in said


def test_lalinference_and_pycbc(o3, real_files, predict):
    with h5py.File(real_files / "lalinference.hdf5") as file:
        rows = file["lalinference/lalinference_nest/posterior_samples"][()]
    names = {
        "mass_1_detector": "m1",
        "mass_2_detector": "m2",
        "luminosity_distance_mpc": "dist",
        "a_1": "a1",
        "a_2": "a2",
    }
    names |= {"tilt_1": "tilt1", "tilt_2": "tilt2", "phi_12": "phi12"} | {n: n for n in ("iota", "psi", "ra", "dec")}
    table, said = predict(real_files / "lalinference.hdf5")
    assert table is not None, said
    assert table.pdet.tolist() == pytest.approx(o3.predict({ours: rows[own] for ours, own in names.items()}), rel=1e-4)
    source, detector = (
        predict(real_files / "pycbc_injections.hdf", *x)[0].pdet for x in ((), ("--convention", "pycbc"))
    )
    assert source.tolist() == pytest.approx(detector.tolist(), abs=0.01)


def test_cmc(o3, real_files, predict):
    header = (real_files / "cmc_output.bhmerger.dat").read_text()
    assert len(predict(real_files / "cmc_output.bhmerger.dat", "--sensitive-vt")[0]) == 0
    table, _ = predict(header + "0.1 binary-single 0.2 7 8 30 25 0.5 0.1" + " 1" * 12, "--redshifts", 0.4)
    assert table.pdet.tolist() == pytest.approx(o3.predict(ONE | {"a_1": 0.5, "a_2": 0.1}))
    flags = ("--column", "mass_1_source=16", "--column", "mass_2_source=17", "--redshifts", 0.1)
    assert "looks like a spin" in predict(real_files / "cmc_output.esc.dat", *flags)[1]
    flags += ("--column", "a_1=bhspin1", "--column", "a_2=bhspin2")
    assert "must be a positive mass" in predict(real_files / "cmc_output.esc.dat", *flags)[1]
    rows = len((real_files / "cmc_output.esc.dat").read_text().splitlines()) - 1
    assert len(predict(real_files / "cmc_output.esc.dat", *flags, "--on-invalid", "null")[0]) == rows


@pytest.mark.parametrize("first", ["1 bs 30 25", "z q 30 25", "id kind heavy light|1 bs 30 25", "1 bs na na"])
def test_columns_by_number_lose_no_row(o3, predict, first):
    flags = ("--column", "mass_1_source=3", "--column", "mass_2_source=4", "--redshifts", 0.1, "--on-invalid", "null")
    table, _ = predict(f"{first}|2 bs 20 10|3 bs 15 12|4 bs 40 35", *flags)
    assert len(table) == 4
    assert table.pdet[3] == pytest.approx(o3.predict({"mass_1_source": 40, "mass_2_source": 35, "redshift": 0.1})[0])


POSYDON = "binary_index,S1_mass,S2_mass,S1_state,S2_state,state,event,time"
HISTORIES = {
    "posydon": (
        f"{POSYDON}|0,60,50,H-rich,H-rich,detached,ZAMS,0|0,30,25,BH,BH,detached,,5e6|0,30,25,BH,BH,contact,CO_contact,1e9"
        "|0,30,25,BH,BH,contact,END,1e9|1,30,25,BH,BH,detached,maxtime,1.3e10|1,30,25,BH,BH,detached,END,1.3e10",
        2,
    ),
    "posydon's last rows": (f"{POSYDON}|0,30,25,BH,BH,detached,END,1.3e10|1,30,25,BH,BH,contact,END,1e9", 1),
    "wide in cosmic": ("mass_1,mass_2,kstar_1,kstar_2,tphys,sep,ecc|30,25,14,14,5,5000,0|30,25,14,14,1000,0.01,0", 1),
    "a long delay": ("mass_1,mass_2,delay_time_gyr|30,25,1|30,25,14", 0),
    "compas's names": (
        "Mass(1),Mass(2),Stellar_Type(1),Stellar_Type(2),Time,Coalescence_Time"
        "|30,25,Black_Hole,Black_Hole,5,995|30,1,Black_Hole,Carbon-Oxygen_White_Dwarf,5,995",
        0,
    ),
    "sevn in gyr": ("Mass_0,Mass_1,BWorldtime,GWtime|Msun,Msun,Gyr,Gyr|30,25,0.005,0.995|30,25,0.005,20", 0),
    "units beside names": ("mass_1 [Msun],mass_2 (Msun),delay_time_myr[yr]|30,25,1e9|30,25,2e10", 0),
    "cosmic in au": ("mass_1,mass_2,tphys,sep,ecc|Msun,Msun,Myr,AU,|30,25,1000,1e-5,0|30,25,5,1,0", 0),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_only_the_merger_counts_whichever_options_are_given(o3, predict, history, name):
    (text, row), one = HISTORIES[name], ONE | {"delay_time_gyr": 1}
    for flags, column, expected in (
        (history(), "sensitive_vt", o3.sensitive_vt(one, formation=STARS).total),
        (["--sensitive-vt"], "sensitive_vt", o3.sensitive_vt(one).total),
        (["--redshifts", 0.4], "pdet", o3.predict(ONE)[0]),
    ):
        table, said = predict(text, *flags)
        values = pd.to_numeric(table[column]).dropna()  # without any row of units
        assert values.tolist() == pytest.approx(expected * (np.arange(len(values)) == row), rel=1e-4)
        assert "count as zero" in said


@pytest.mark.parametrize(
    ("text", "flags", "changes"),
    [
        ("m1,m2,chi1,theta1,z|30,25,0.69,0.1,0.4", ("--convention", "rapster"), {"a_1": 0.69, "tilt_1": 0.1}),
        ("Mass_0,Mass_1,Xspin_0,Xspin_1,z|30,25,0.9,0.2,0.4", (), {"spin_1z": 0.9, "spin_2z": 0.2}),
        ("S1_mass,S2_mass,S1_spin,S1_spin_orbit_tilt_merger,z|30,25,0.9,0.3,0.4", (), {"a_1": 0.9, "tilt_1": 0.3}),
        ("m1_source,m2_source,a1,tilt1,redshift|30,25,0.9,0.3,0.4", (), {"a_1": 0.9, "tilt_1": 0.3}),
        (f"{H},dist,mc,event,t|30,25,0.4,far,yes,GW150914,soon", (), {}),
    ],
)
def test_each_codes_names(o3, predict, text, flags, changes):
    table, said = predict(text, *flags)
    assert table is not None, said
    assert table.pdet.tolist() == pytest.approx(o3.predict(ONE | changes), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mass_1,mass_2,delay_time_myr,metallicity|Msun,Msun,Myr,Zsun|30,25,5,0.02", "solar units"),
        ("mass_1,mass_2,delay_time_myr,metallicity|Msun,Msun,Myr,dex|30,25,5,0.02", "dex"),
        ("mass_1,mass_2,delay_time_myr,metallicity|Msun,Msun,t_Hubble,|30,25,5,0.02", "'t_Hubble'"),
        ("mass_1,mass_2,delay_time_myr[km],metallicity|30,25,5,0.02", "km"),
        ('# from run 5|[{"mass_1": 30, "mass_2": 25}]', "JSON after a comment"),
        ("mass_1,mass_2,delay_time_myr|30,25,5|30,2\x005,5", "line 3 holds a NUL"),
    ],
)
def test_a_file_is_refused_for_its_true_cause(predict, history, text, words):
    table, said = predict(text, *history(metallicity=METALS))
    assert table is None
    assert words in said


def test_an_empty_file_of_options(tmp_path):
    (tmp_path / "a.toml").touch()
    assert "a.toml is empty" in outcome("efficiency", tmp_path / "a.toml").stderr


def test_compass_flags_and_units(o3, predict, history, tmp_path):
    file, mergers = tmp_path / "a.h5", {"SEED": [9, 4, 6, 2], "Mass(1)": [30.0] * 4, "Mass(2)": [25.0] * 4}
    write_group(file, mergers | {"Time": [5.0] * 4, "Coalescence_Time": [0.995] * 4}, "BSE_Double_Compact_Objects")
    envelopes = {"SEED": [1, 4, 4, 6, 2], "Optimistic_CE": [1, 1, 0, 0, 0], "Immediate_RLOF>CE": [0, 0, 0, 1, 0]}
    write_group(file, envelopes, "BSE_Common_Envelopes")
    with h5py.File(file, "a") as opened:
        for name, unit in (("Mass(1)", b"Msol"), ("Time", "Myr"), ("Coalescence_Time", "Gyr"), ("SEED", "-")):
            opened["BSE_Double_Compact_Objects"][name].attrs["units"] = unit
    one = o3.sensitive_vt(ONE | {"delay_time_gyr": 1}, formation=STARS).total
    for more, expected, words in (
        (("--no-compas-cuts",), [one] * 4, "Ignored: 'Optimistic_CE'"),
        (("--compas-cuts",), [one, 0, 0, one], "as in COMPAS's own rates"),
        ((), [one, 0, 0, one], "as in COMPAS's own rates"),
    ):
        done = outcome("predict", file, *history(), *more, "-o", tmp_path / "out.h5")
        assert words in " ".join(done.stderr.split())
        again, _ = predict(tmp_path / "out.h5", *history(), *more)
        assert pd.to_numeric(again.sensitive_vt).dropna().tolist() == pytest.approx(expected, rel=1e-4)


def test_a_magnified_binary_looks_nearer_at_the_same_redshift(backend):
    from astropy.cosmology import Planck15

    nearer = {
        "mass_1_detector": 90,
        "mass_2_detector": 90,
        "luminosity_distance_mpc": Planck15.luminosity_distance(2).value / 10,
    }
    lensed = {"mass_1_source": 30, "mass_2_source": 30, "redshift": 2, "magnification": 100}
    assert backend.predict(lensed) == pytest.approx(backend.predict(nearer), rel=1e-4)
    assert "distance_ignored" in codes(backend.sensitive_vt(lensed))


@pytest.mark.parametrize("name", ["eccentricity", "lambda_2", "geocent_time"])
def test_a_quantity_that_is_not_modelled_is_called_that(backend, name):
    with pytest.raises(InvalidInputError, match="we know and do not model"):
        backend.predict(ONE | {name: 0.1})


def test_a_summary_cannot_replace_another_file(predict, tmp_path):
    assert "--summary" in predict(f"{H}|30,25,0.4", "--summary", tmp_path / "in.txt")[1]
    assert "--plot" in predict(f"{H}|30,25,0.4", "--plot", tmp_path / "a.gif")[1]
