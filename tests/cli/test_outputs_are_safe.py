"""No command writes over an input, outputs appear together, and each says which release wrote it."""

import json
import shutil
import tomllib

import h5py
import pandas as pd
import pyarrow.parquet as pq
import pytest

import gwpdet as package
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from populations.cases import GWTC3
from selection.test_where_a_population_ends import STARS
from support import ONE, ROOT, gwpdet, listed, outcome, run

LAW = {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [1e-4, 0.03]}
TABLE = {"z": [0, 5], "metallicity": [1e-4, 0.03], "rate": [[1, 1], [1, 1]], "sampled": [1e-4, 0.03]}
HISTORY = ["--formation", "formation.json", "--metallicity", "metallicity.json"]
# Each command line works as it stands. With it are the flags that name its outputs.
COMMANDS = [
    (["predict", "table.csv", *HISTORY, "--bins", "bins.json", "--summary", "s.json"], ["-o", "--summary", "--plot"]),
    (["predict", "table.csv", "--evolution", "formation.json"], ["-o", "--summary", "--plot"]),
    (["predict", "table.csv", "--star-formation", "stars.json"], ["-o", "--summary", "--plot"]),
    (["detections", "table.csv", "--binaries", *HISTORY, "-n", "1"], ["-o", "--posteriors"]),
    (["detections", "samples.csv", "--population-models", "models.json", "-n", "1"], ["-o", "--posteriors"]),
    (["injections", "samples.csv", "--population-models", "models.json", "--n-samples", "256"], ["-o"]),
    (["injections", "population.json", "--n-samples", "256"], ["-o"]),
]


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame([ONE | {"delay_time_myr": 100, "metallicity": 1e-3}]).to_csv("table.csv", index=False)
    pd.DataFrame([GWTC3 | {"lamb": 2.7}]).to_csv("samples.csv", index=False)
    documents = {"formation": STARS, "metallicity": LAW, "stars": TABLE, "bins": {"redshift": [0, 3]}}
    documents |= {"models": {"mass": "gwtc3_power_law_peak"}, "population": REFERENCE_POPULATIONS["gwtc3_bbh"]}
    for name, content in documents.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return {path.name: path.read_bytes() for path in tmp_path.iterdir()}


def spellings(folder, name):
    """Other paths to one file. The links have the endings that each kind of output wants."""
    (folder / "deep").mkdir(exist_ok=True)
    if not (folder / "here").exists():
        (folder / "here").symlink_to(".")
    yield from (name, f"./{name}", folder / name, f"deep/../{name}", f"here/here/{name}")
    for ending in (".csv", ".json", ".png"):
        for kind, link in (("soft", "symlink_to"), ("hard", "hardlink_to")):
            if not (path := folder / f"{kind}_{name}{ending}").exists():
                getattr(path, link)(folder / name)
            yield path


@pytest.mark.parametrize(("command", "flags"), COMMANDS, ids=lambda words: " ".join(words[:3]))
def test_no_output_may_be_an_input_by_any_spelling(tmp_path, inputs, command, flags):
    assert outcome(*command).exit_code == 0
    for name in filter(inputs.__contains__, command):
        for flag in flags:
            for path in spellings(tmp_path, name):
                assert f"{flag}: is an input too" in outcome(*command, flag, path).stderr
    assert {name: (tmp_path / name).read_bytes() for name in inputs} == inputs


def test_nor_a_part_of_an_input_folder_or_of_a_model(tmp_path, inputs, monkeypatch):
    (tmp_path / "parts/a=1").mkdir(parents=True)
    pd.DataFrame([ONE]).to_parquet("parts/a=1/one.parquet")
    pd.DataFrame([ONE]).to_parquet("elsewhere.parquet")
    (tmp_path / "parts/a=1/two.parquet").symlink_to(tmp_path / "elsewhere.parquet")
    (tmp_path / "door").symlink_to("parts/a=1")
    for output in ("parts/a=1/one.parquet", "parts/new.parquet", "door/new.csv", "elsewhere.parquet"):
        assert "an input" in outcome("predict", "parts", "-o", output).stderr
    assert listed(tmp_path / "door") == ["one.parquet", "two.parquet"]
    shutil.copytree(ROOT / "model_store/o1", tmp_path / "store/mine")
    monkeypatch.setenv("GWPDET_MODEL_STORE", "store")
    assert "an input" in outcome("predict", "table.csv", "--summary", "store/mine/card.json").stderr


@pytest.mark.parametrize(
    "command",
    [
        "predict - -o table.csv < table.csv",
        "predict table.csv >> table.csv",
        "detections - -n 1 -o population.json < population.json",
        "injections /dev/stdin -o population.json < population.json",
    ],
)
def test_nor_the_file_behind_a_standard_stream(tmp_path, inputs, command):
    done = run("bash", "-c", f"gwpdet {command}", cwd=tmp_path, check=False)
    assert (done.returncode, "an input too" in done.stderr) == (1, True)
    assert {name: (tmp_path / name).read_bytes() for name in inputs} == inputs


def test_training_replaces_no_folder_that_holds_more_than_a_model(tmp_path):
    (tmp_path / "o5").mkdir()
    (tmp_path / "o5/noise.txt").write_text("kept")
    done = run("gwpdet-train", "o5", "--store", tmp_path, check=False)
    assert (done.returncode, "holds noise.txt" in done.stderr, listed(tmp_path / "o5")) == (1, True, ["noise.txt"])


@pytest.mark.parametrize("command", [["predict", "none.csv"], ["detections", "none.json"], ["injections", "none.json"]])
def test_a_missing_folder_is_found_before_anything_is_read(inputs, command):
    assert "-o: cannot write" in outcome(*command, "-o", "nowhere/a.h5").stderr


@pytest.mark.parametrize(
    "command",
    [
        "detections gwtc3_bbh -n 9 --posterior-samples 900 -o a.csv --posteriors b.parquet",
        "detections gwtc3_bbh -n 3000 --posterior-samples 1 -o b.parquet --posteriors a.csv",
        "predict table.csv -o a.csv --summary b.parquet --plot c.svg",
    ],
)
@pytest.mark.slow
def test_when_the_disk_fills_no_output_is_replaced(tmp_path, inputs, command):
    for name in ("a.csv", "b.parquet"):
        (tmp_path / name).write_text("old")
    done = run("bash", "-c", f"ulimit -f 40; gwpdet {command}", cwd=tmp_path, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert [(tmp_path / name).read_text() for name in ("a.csv", "b.parquet")] == ["old", "old"]
    assert listed(tmp_path) == sorted([*inputs, "a.csv", "b.parquet"])


@pytest.mark.slow
def test_running_out_of_memory_is_a_message(tmp_path):
    done = run(
        "bash", "-c", "ulimit -v 3145728; gwpdet injections --n-samples 16777216 -o a.h5", cwd=tmp_path, check=False
    )
    assert (done.returncode, done.stderr.count("\n"), listed(tmp_path)) == (1, 1, []), done.stderr
    assert "not enough memory" in done.stderr


def test_the_version_is_the_same_everywhere():
    version = package.__version__
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == version
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_every_answer_has_the_version(backend):
    for answer in (
        backend.evaluate(ONE),
        backend.sensitive_vt(ONE),
        backend.efficiency(population=["gwtc3_bbh"]),
        backend.efficiency(population="gwtc3_bbh"),
        backend.detections(population="gwtc3_bbh", n_detections=1),
        backend.detections(binaries=ONE, n_detections=1),
        backend.injections(n_samples=64),
    ):
        assert answer.model.gwpdet_version == package.__version__


def test_so_has_every_file_with_a_place_for_it(tmp_path, inputs):
    version = package.__version__
    for table, plot in (("a.parquet", "a.png"), ("a.h5", "a.svg"), ("a.csv", "a.pdf")):
        gwpdet("predict", "table.csv", "-o", table, "--summary", "a.json", "--plot", plot)
        assert f"gwpdet {version}".encode() in (tmp_path / plot).read_bytes()
    gwpdet("injections", "--n-samples", 64, "-o", "b.h5")
    gwpdet("detections", "gwtc3_bbh", "-n", 1, "--posterior-samples", 2, "-o", "c.h5", "--posteriors", "c.parquet")
    for name in ("a.h5", "b.h5", "c.h5"):
        with h5py.File(name) as file:
            assert file.attrs["gwpdet_version"] == version
    assert {pq.read_schema(name).metadata[b"gwpdet_version"] for name in ("a.parquet", "c.parquet")} == {
        version.encode()
    }
    assert json.loads((tmp_path / "a.json").read_text())["model"]["gwpdet_version"] == version
