"""Other tools' tables give the answer of the same binaries under explicit names."""

import gzip
import io
import json
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import integrate

from cli.test_commands import write_group
from gwpdet import InvalidInputError
from support import ONE, codes

H = "mass_1_source,mass_2_source,redshift"
SAMPLES = Path(__file__).parent / "samples"  # written by pandas itself, with PyTables
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
METALS = {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [1e-4, 0.03]}


SPINNING = {"a_1": 0.9, "a_2": 0.9}
READ = {
    "medians": (
        "mass_1_source,mass_2_source,chirp_mass_source,redshift|50,24,29,0.4",
        (),
        {"mass_1_source": 50, "mass_2_source": 24},
    ),
    "gwosc": (
        "mass_1_source,mass_1_source_lower,mass_2_source,chirp_mass_source,chirp_mass,luminosity_distance,redshift,chi_eff"
        "|35.6,-3.1,30.6,28.6,,440,0.09,-0.01",
        ("--convention", "bilby"),
        {"mass_1_source": 35.6, "mass_2_source": 30.6, "redshift": None, "luminosity_distance_mpc": 440}
        | {"chi_eff": -0.01},
    ),
    "dropped": (f"{H},chirp_mass_source|30,25,0.4,3", ("--drop", "chirp_mass_source"), {}),
    "in plane": (
        f"{H},chi_1,chi_2,chi_1_in_plane,chi_2_in_plane|30,25,0.4,0,0,0.9,0.9",
        (),
        SPINNING | {"cos_tilt_1": 0, "cos_tilt_2": 0},
    ),
    "lvk sky": (
        f"{H},longitude,latitude|30,25,0.4,1,0.5",
        ("--convention", "lvk"),
        {"right_ascension": 1, "declination": 0.5},
    ),
    "no header": (
        "30 25 0.4",
        ("--column", "mass_1_source=1", "--column", "mass_2_source=2", "--column", "redshift=3"),
        {},
    ),
    "two delimiters": (H.replace(",", "\t") + "|30,25,0.4", (), {}),
    "posydon's second supernova": (
        "S1_mass,S2_mass,S1_spin,S2_spin,S1_spin_orbit_tilt_second_SN,S2_spin_orbit_tilt_second_SN,z|30,25,.9,.9,0,0,.4",
        (),
        SPINNING | {"tilt_1": 0, "tilt_2": 0},
    ),
    "signed tilts": (
        "S1_mass,S2_mass,S1_spin,S2_spin,S1_spin_orbit_tilt_at_merger,S2_spin_orbit_tilt_at_merger,z"
        "|30,25,.9,.9,.3,-.2,.4",
        (),
        SPINNING | {"tilt_1": 0.3, "tilt_2": 0.2},
    ),
    "magnitudes": ("mass1_source,mass2_source,z_merger,spin1_magnitude,spin2_magnitude|30,25,.4,.9,.9", (), SPINNING),
    "cluster code": ("# m1 m2 q z|30 24 0.8 0.4", ("--convention", "rapster"), {"mass_2_source": 24}),
    "header with a line break": (f'{H},"two|lines"|30,25,0.4,x', (), {}),
    "dashes": (f"{H}|---,---,---|30,25,0.4", (), {}),
}


@pytest.mark.parametrize("name", READ)
def test_a_table_is_read_as_explicit_names_are(o3, predict, name):
    text, flags, changes = READ[name]
    table, said = predict(text, *flags)
    explicit = {key: value for key, value in (ONE | changes).items() if value is not None}
    assert table is not None, said
    assert table.pdet.tolist() == pytest.approx(o3.predict(explicit), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'{H},note|30,25,.1,"open|' + "30,25,.1,x|" * 1000, "line 2"),
        ("mass_1,mass_2,luminosity_distance,redshift|42,35,2238,0.4", "convention"),
        ("# m1 m2 q z|30 24 0.8 0.4", "m1"),
        ("mass_1_source;mass_2_source;luminosity_distance_mpc|30;25;2,200", "2,200"),
        ("mass_1_source;mass_2_source;luminosity_distance_mpc|35,6;25,5;440|30,5;25,1;5.300,5", "5.300,5"),
        (f"{H},mass_1_detector,mass_2_detector|30,25,0.1,30,25", "frame"),
        (f"{H},luminosity_distance_mpc|30,25,0.4,2.238", "disagrees"),
        (f"{H}|Gpc,Msun,|30,25,0.4", "Gpc"),
        ("30 25 0.4", "--column"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_table_is_refused_for_its_true_cause(predict, text, words):
    table, said = predict(text)
    assert table is None
    assert words in said


def test_a_row_of_totals_is_named(predict):
    assert "Total" in predict(f"name,{H}|a,10,8,0.1|b,20,17,0.3|Total,30,25,0.4")[1]


def test_many_notes_are_one_line_for_a_person(o3, predict):
    assert predict(f"{H},a_1|30,25,0.4,0.5")[1].count("isotropic") == 1
    assert sum(note.code == "angles_averaged" for note in o3.evaluate(ONE).notes) == 1


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("Mass(1),Mass(2),z,Merges_Hubble_Time|30,25,.4,1|30,25,.4,0", "never_merges"),
        ("Mass(1),Mass(2),z,Stellar_Type(1),Stellar_Type(2)|30,25,.4,14,13|1.3,1.2,.01,12,11", "not_compact"),
        ("mass_1,mass_2,z,kstar_1,kstar_2,sep|30,25,.4,14,14,5|30,25,.4,14,14,-1", "never_merges"),
        ("mass_1,mass_2,z,kstar_1,kstar_2|30,25,.4,14,14|30,0,.4,14,15", "not_compact"),
        ("S1_mass,S2_mass,z,S1_state,S2_state|30,25,.4,BH,BH|30,25,.4,BH,WD", "not_compact"),
        ("Mass_0,Mass_1,z,RemnantType_0,RemnantType_1|30,25,.4,6,6|30,1,.4,6,2", "not_compact"),
        ("Mass_0,Mass_1,z,RemnantType_0,Semimajor|30,25,.4,6,20|30,25,.4,6,nan", "never_merges"),
        ("S1_mass,S2_mass,z,state|30,25,.4,contact|30,25,.4,disrupted", "never_merges"),
    ],
)
def test_what_a_code_rules_out_counts_as_zero(backend, predict, text, code):
    table, _ = predict(text, "--sensitive-vt")
    assert table.pdet.tolist() == pytest.approx([backend.predict(ONE)[0], 0])
    assert table.sensitive_vt.tolist() == pytest.approx([backend.sensitive_vt(ONE).sensitive_vt[0], 0])
    frame = pd.read_csv(io.StringIO(text.replace("|", "\n")))
    assert code in codes(backend.evaluate(frame)) & codes(backend.sensitive_vt(frame))


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_pandas_hdf5(o3, predict, tmp_path, layout):
    (tmp_path / "a.h5").write_bytes(gzip.decompress((SAMPLES / f"pandas_{layout}.h5.gz").read_bytes()))
    table, said = predict(tmp_path / "a.h5")
    assert table.pdet.tolist() == pytest.approx([o3.predict(ONE)[0], 0])
    assert table.kstar_2.tolist() == [14, 11]
    assert "label" in (said if layout == "fixed" else table)


def test_pycbcs_fixed_parameters(o3, predict, tmp_path):
    fixed = {"spin2z": 0.5, "inclination": 0.2, "ra": 1.0, "dec": 0.3, "polarization": 0.1}
    write_group(tmp_path / "a.h5", {"mass1": [42.0], "mass2": [35.0], "distance": [2000.0]})
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.attrs.update(fixed | {"static_args": [*fixed, "approximant"], "approximant": "IMRPhenomD"})
    explicit = {"mass_1_detector": 42, "mass_2_detector": 35, "luminosity_distance_mpc": 2000} | fixed
    assert predict(tmp_path / "a.h5", "--convention", "pycbc")[0].pdet[0] == pytest.approx(o3.predict(explicit)[0])


def test_results_with_one_posterior(o3, predict, tmp_path):
    one, other = ({name: [value * scale] for name, value in ONE.items()} for scale in (1.0, 0.5))
    write_group(tmp_path / "bilby.h5", one, "posterior")
    write_group(tmp_path / "bilby.h5", other, "nested_samples")
    with h5py.File(tmp_path / "summary.h5", "w") as file:
        file["C01:Mixed/posterior_samples"], file["version/pesummary"] = pd.DataFrame(one).to_records(), "1"
    write_group(tmp_path / "summary.h5", other, "C01:Mixed/priors/samples")
    samples = {"parameter_names": list(ONE), "samples": [list(ONE.values())]}
    summary = {"history": {"creator": "x"}, "C01:Mixed": {"posterior_samples": samples}, "version": {"pesummary": [1]}}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    for name in ("bilby.h5", "summary.h5", "summary.json"):
        assert predict(tmp_path / name)[0].pdet.tolist() == pytest.approx(o3.predict(ONE)), name


def test_compas_times_and_a_metallicity_in_another_group(o3, server, predict, tmp_path):
    masses = {"Mass(1)": [30.0, 10.0], "Mass(2)": [25.0, 8.0]}
    times = {"SEED": [9, 4], "Time": [5.0, 20.0], "Coalescence_Time": [7000.0, 80.0]}
    write_group(tmp_path / "a.h5", masses | times, "BSE_Double_Compact_Objects")
    systems = {"SEED": [1, 4, 9], "Metallicity@ZAMS(1)": [0.001, 0.02, 0.008]}
    write_group(tmp_path / "a.h5", systems, "BSE_System_Parameters")
    flags = ["--sensitive-vt"]
    for name, option in (("formation", STARS), ("metallicity", METALS)):
        (tmp_path / f"{name}.json").write_text(json.dumps(option))
        flags += [f"--{name}", tmp_path / f"{name}.json"]
    explicit = masses | {"delay_time_myr": [7005, 100], "metallicity": [0.008, 0.02]}
    expected = o3.sensitive_vt(explicit, formation=STARS, metallicity=METALS).sensitive_vt
    for more in ((), ("--url", server.url)):
        assert predict(tmp_path / "a.h5", *flags, *more)[0].sensitive_vt.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("e", [0.0, 0.3, 0.9])
def test_cosmics_delay_is_peters(o3, e):
    from astropy.constants import G, c

    beta = 64 / 5 * G**3 * 30 * 25 * 55 * u.Msun**3 / c**5
    separation, stretch = 40 / (1 - e**2) ** 0.875, 0.25
    if e:
        scale = (1 - e**2) / e ** (12 / 19) / (1 + 121 / 304 * e**2) ** (870 / 2299)
        rest = integrate.quad(
            lambda x: x ** (29 / 19) * (1 + 121 / 304 * x**2) ** (1181 / 2299) / (1 - x**2) ** 1.5, 0, e
        )
        stretch = 12 / 19 * scale**4 * rest[0]
    delay = 5 + (stretch * (separation * u.Rsun) ** 4 / beta).to_value("Myr")
    masses = {"mass_1": 30, "mass_2": 25}
    ours, peters = (
        o3.sensitive_vt(masses | columns, formation=STARS).sensitive_vt
        for columns in ({"tphys": 5, "sep": separation, "ecc": e}, {"delay_time_myr": delay})
    )
    assert ours == pytest.approx(peters, rel=0.005)


def test_hive_folders_and_dictionaries(o3, predict, tmp_path):
    table = pa.table({name: pa.array([float(value)]).dictionary_encode() for name, value in ONE.items()})
    for folder in ("run=a%2Fb", "run=__HIVE_DEFAULT_PARTITION__"):
        (tmp_path / "set" / folder).mkdir(parents=True)
        pq.write_table(table, tmp_path / "set" / folder / "0.parquet")
    answered, _ = predict(tmp_path / "set")
    assert set(answered.run.fillna("none")) == {"a/b", "none"}
    assert answered.pdet.tolist() == pytest.approx([o3.predict(ONE)[0]] * 2)


def test_each_cells_own_unit_counts(o3):
    masses = {"mass_1_source": 30, "mass_2_source": 25}
    rows = [masses | {"luminosity_distance": distance} for distance in (400 * u.Mpc, 0.4 * u.Gpc)]
    assert o3.predict(rows) == pytest.approx(np.repeat(o3.predict(masses | {"luminosity_distance_mpc": 400}), 2))
    with pytest.raises(InvalidInputError, match="unit"):
        o3.predict([rows[0], masses | {"luminosity_distance": 400.0}])


@pytest.mark.parametrize("count", [11, 40_001])
def test_brackets_in_a_text_cell_at_any_size(server, count):
    rows = [ONE | {"redshift": "[missing]"}, *[ONE] * (count - 1)]
    answer = server.post("/pdet", {"binaries": rows, "on_invalid": "null"}).json()
    assert [p is None for p in answer["pdet"]] == [True] + [False] * (count - 1)


def test_arrow_bodies(server):
    def body(count):
        table, sink = (
            pa.table({k: pa.array([float(v)] * count).dictionary_encode() for k, v in ONE.items()}),
            io.BytesIO(),
        )
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.getvalue()

    headers = {"Content-Type": "application/vnd.apache.arrow.stream"}
    assert len(server.post("/pdet", content=body(3), headers=headers).json()["pdet"]) == 3
    assert server.post("/pdet", content=body(3) + body(5), headers=headers).status_code == 422


def test_a_misspelt_option_suggests_what_is_valid_there(server):
    assert "'far_threshold'" in server.post("/pdet", {"binaries": ONE, "far_treshold": 1}).json()["detail"]
    assert "kappa" not in server.post("/pdet", {"binaries": ONE, "kapa": 1}).json()["detail"]
