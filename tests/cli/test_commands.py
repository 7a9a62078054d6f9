"""The `gwpdet` command, on files in every format."""

import io
import json
import os
import pty
import signal
import subprocess

import astropy.cosmology
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import integrate

from gwpdet import InvalidInputError
from gwpdet.io import opening
from gwpdet.populations.reference import FIDUCIAL
from support import environment, gwpdet, random_binaries, run, wait_until

BINARIES = random_binaries(40, angles=("cos_tilt_1",))
FRAME = pd.DataFrame(BINARIES | {"name": [f"event {n}" for n in range(40)], "seed": np.arange(40) + 2**55})


def printed(*arguments):
    return pd.read_csv(io.StringIO(gwpdet(*arguments).stdout))


def write_group(path, columns, group="/"):
    with h5py.File(path, "a") as file:
        for name, values in columns.items():
            file.require_group(group)[name] = np.asarray(values, dtype="S" if name == "name" else None)


def write_compound(path):
    with h5py.File(path, "w") as file:
        file["run/posterior_samples"] = FRAME.to_records(index=False, column_dtypes={"name": "S12", "a_1": ">f8"})


def write_folder(path):
    path.mkdir()
    for part in range(20):
        FRAME[2 * part : 2 * part + 2].to_parquet(path / f"part.{part}.parquet", index=False)
    (path / "_SUCCESS").touch()


WRITERS = {
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "a.tsv": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
    "a.dat": lambda path: FRAME.to_csv(path, index=False, sep=" "),
    "columns.json": lambda path: path.write_text(json.dumps(FRAME.to_dict("list"))),
    "rows.json": lambda path: path.write_text(json.dumps({"binaries": FRAME.to_dict("records")})),
    "lines.json": lambda path: path.write_text("\n".join(map(json.dumps, FRAME.to_dict("records")))),
    "a.parquet": lambda path: FRAME.to_parquet(path, row_group_size=7),
    "folder": write_folder,
    "group.h5": lambda path: write_group(path, FRAME.to_dict("list"), "binaries"),
    "compound.hdf5": write_compound,
}


def read_output(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return pd.DataFrame({name: (file[name].asstr() if name == "name" else file[name])[()] for name in file})
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.h5"])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_in_and_out(o3, tmp_path, monkeypatch, name, output):
    monkeypatch.setattr(opening, "_CELLS_IN_A_CHUNK", 100)
    WRITERS[name](tmp_path / name)
    gwpdet("predict", tmp_path / name, "-o", tmp_path / output, "--fill", "draw", "--seed", 4)
    expected = FRAME.assign(pdet=o3.predict(BINARIES, fill="draw", seed=4), in_domain=True)
    pd.testing.assert_frame_equal(read_output(tmp_path / output), expected, check_like=True, check_exact=True)


@pytest.mark.parametrize("name", ["a.parquet", "group.h5", "columns.json"])
def test_a_truncated_file_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name)
    os.truncate(tmp_path / name, 900)
    with pytest.raises(InvalidInputError, match=r"truncated|not valid JSON"):
        gwpdet("predict", tmp_path / name)


def test_a_bilby_posterior_works_as_it_is(o3, tmp_path):
    b = pd.DataFrame(random_binaries(30))
    one, two, z, q = b.mass_1_source, b.mass_2_source, b.redshift, b.mass_2_source / b.mass_1_source
    distance = astropy.cosmology.Planck15.luminosity_distance(z.to_numpy()).value
    posterior = b[
        ["mass_1_source", "mass_2_source", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "phi_12"]
    ].assign(
        mass_1=one * (1 + z),
        mass_2=two * (1 + z),
        mass_ratio=q,
        total_mass=(one + two) * (1 + z),
        chirp_mass_source=one * q**0.6 / (1 + q) ** 0.2,
        chirp_mass=(1 + z) * one * q**0.6 / (1 + q) ** 0.2,
        luminosity_distance=distance,
        comoving_distance=distance / (1 + z),
        chi_eff=(b.a_1 * b.cos_tilt_1 + q * b.a_2 * b.cos_tilt_2) / (1 + q),
        iota=np.arccos(b.cos_inclination),
        theta_jn=1.0,
        psi=b.polarization_angle,
        ra=b.right_ascension,
        dec=np.arcsin(b.sin_declination),
        log_likelihood=-3.0,
    )
    for n, azimuth in ((1, 0.7), (2, 0.7 + b.phi_12)):
        a, tilt = b[f"a_{n}"], np.arccos(b[f"cos_tilt_{n}"])
        parts = (a * np.sin(tilt) * np.cos(azimuth), a * np.sin(tilt) * np.sin(azimuth), a * np.cos(tilt))
        posterior = posterior.assign(
            **{f"tilt_{n}": tilt}, **{f"spin_{n}{x}": v for x, v in zip("xyz", parts, strict=True)}
        )
    result = {"label": "x", "posterior": {"__dataframe__": True, "content": posterior.to_dict("list")}}
    (tmp_path / "result.json").write_text(json.dumps(result))
    for flags in ((), ("--convention", "bilby")):
        assert printed("predict", tmp_path / "result.json", *flags).pdet.to_numpy() == pytest.approx(
            o3.predict(b), abs=1e-4
        )


@pytest.fixture
def compas(tmp_path):
    columns = {"Mass(1)": [25.0, 1.4], "Mass(2)": [30.0, 1.3], "SEED": [7, 8], "mixture_weight": [2.0, 0.5]}
    write_group(tmp_path / "compas.h5", columns, "BSE_Double_Compact_Objects")
    write_group(tmp_path / "compas.h5", {"Mass(1)": [90.0], "Mass(2)": [80.0]}, "BSE_RLOF")
    return tmp_path / "compas.h5"


def test_a_grid_of_redshifts_with_weighted_totals(o3, compas):
    table = printed("predict", compas, "--redshifts", "0.01:0.41:3")
    assert (table.SEED.tolist(), table.redshift.tolist()) == ([7, 7, 7, 8, 8, 8], [0.01, 0.21, 0.41] * 2)
    assert np.array_equal(table.pdet, o3.predict(table))
    lines = gwpdet("predict", compas, "--redshifts", "0.01,0.21", "-o", compas.with_name("out.csv")).stdout.splitlines()
    assert float(lines[0].split()[-1]) == pytest.approx(2 * table.pdet[0] + 0.5 * table.pdet[3])
    assert "redshift 0.21" in lines[1]


def test_each_binarys_vt(o3, server, compas):
    table = printed("predict", compas, "--sensitive-vt")
    z = np.geomspace(1e-5, 3, 4001)
    volume = 4 * np.pi * astropy.cosmology.Planck15.differential_comoving_volume(z).to_value("Gpc3/sr") / (1 + z)
    for (one, two), vt in zip(((25, 30), (1.4, 1.3)), table.sensitive_vt, strict=True):
        p = o3.predict({"mass_1": one, "mass_2": two, "redshift": z})
        assert vt == pytest.approx(0.911019 * integrate.simpson(p * volume, x=z), rel=1e-3)
    assert printed("predict", compas, "--sensitive-vt", "--url", server.url).equals(table)


def test_posydon_rows_that_never_merge(o3, tmp_path):
    (tmp_path / "p.csv").write_text(
        "S1_mass,S2_mass,S1_spin,S2_spin,Z,weight\n30,25,0,0,0.02,3\nnan,nan,nan,nan,0.02,nan\n"
    )
    with pytest.raises(InvalidInputError, match="S1_mass, row 1: is missing"):
        gwpdet("predict", tmp_path / "p.csv", "--redshifts", "0.1,0.4")
    result = gwpdet("predict", tmp_path / "p.csv", "--redshifts", "0.4", "--on-invalid", "null")
    assert result.stdout.splitlines()[2].endswith(",0.4,,false")
    assert float(result.stderr.split()[-1]) == pytest.approx(3 * o3.predict({"mass_1": 30, "mass_2": 25, "z": 0.4})[0])


def test_columns_can_be_mapped(o3, tmp_path):
    (tmp_path / "a.csv").write_text("M prim,M sec,q,mass_1_source\n30,25,0.4,99\n30,25,-1,99\n")
    flags = ["--column", "mass_1_source=M prim", "--column", "mass_2_source=m sec", "--column", "redshift=q"]
    with pytest.raises(InvalidInputError, match="q, row 1"):
        gwpdet("predict", tmp_path / "a.csv", *flags)
    table = printed("predict", tmp_path / "a.csv", *flags, "--on-invalid", "null")
    assert table.pdet[0] == o3.predict({"mass_1": 30, "mass_2": 25, "z": 0.4})[0]
    assert table.columns.tolist() == ["M prim", "M sec", "q", "mass_1_source", "pdet", "in_domain"]


def test_a_table_with_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text("mass_1,mass_2,redshift\n")
    assert gwpdet("predict", tmp_path / "a.csv").stdout == "mass_1,mass_2,redshift,pdet,in_domain\n"


def test_a_late_error_leaves_the_old_output(tmp_path):
    redshift = np.full(600_000, 0.4)
    redshift[-2] = -1
    pq.write_table(
        pa.table({"mass_1": redshift * 0 + 30, "mass_2": redshift * 0 + 25, "z": redshift}), tmp_path / "a.parquet"
    )
    (tmp_path / "out.csv").write_text("precious")
    failure = run("gwpdet", "predict", "a.parquet", "-o", "out.csv", cwd=tmp_path, check=False)
    assert (failure.returncode, failure.stderr.startswith("error: z, row 599998")) == (1, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.parquet", "out.csv"]
    assert (tmp_path / "out.csv").read_text() == "precious"


def test_progress_shows_on_a_terminal_and_a_stop_leaves_no_file(tmp_path):
    pd.DataFrame(random_binaries(200_000, angles=())).drop(columns="redshift").to_parquet(tmp_path / "a.parquet")
    screen, terminal = pty.openpty()
    command = ["gwpdet", "predict", "a.parquet", "-o", "out.parquet", "--sensitive-vt"]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=terminal, env=environment(TERM="xterm"))
    os.close(terminal)
    wait_until(lambda: b"/200000" in os.read(screen, 4096) and len(list(tmp_path.iterdir())) == 2)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 128 + signal.SIGTERM
    os.close(screen)
    assert [path.name for path in tmp_path.iterdir()] == ["a.parquet"]


def test_populations_from_json_and_toml(o3, server, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"hyperparameters": FIDUCIAL, "rate": {"value": 28}}))
    (tmp_path / "a.toml").write_text(
        "".join(f"{name} = {value}\n" for name, value in FIDUCIAL.items()) + "rate.value = 28"
    )
    expected = o3.efficiency(
        hyperparameters=FIDUCIAL, rate={"value": 28}, gradient=True, cosmology={"H0": 70, "Om0": 0.3}
    )
    mock = pd.DataFrame(o3.detections(hyperparameters=FIDUCIAL, n_detections=5, seed=2).binaries)
    for arguments in ((tmp_path / "a.json",), (tmp_path / "a.toml", "--url", server.url)):
        assert (
            json.loads(gwpdet("efficiency", *arguments, "--gradient", "--cosmology", "H0=70,Om0=0.3").stdout)
            == expected
        )
        assert printed("detections", *arguments, "-n", 5, "--seed", 2).equals(mock)


def test_models_are_listed(server):
    assert "\no3 (version 3)" in gwpdet("models").stdout
    assert json.loads(gwpdet("models", "--cards", "--url", server.url).stdout)["models"][2]["ceiling"] == 0.9411
