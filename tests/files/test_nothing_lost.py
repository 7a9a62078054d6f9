"""No row, value or file is lost, whatever the formats and whatever goes wrong."""

import csv
import gzip
import json
import math
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gwpdet import InvalidInputError
from gwpdet.binaries.names import is_known
from gwpdet.cli.annotate import TableJob
from gwpdet.cli.run import predict_file
from gwpdet.io.opening import open_table
from support import ONE, environment, listed, outcome, run, wait_until

LABELS = st.sampled_from(["1D2", "12e3", "007", "0x10", "1_000", "true", "a,b", 'say "x"', "é", "two\nlines", "a\tb"])
ROW = st.fixed_dictionaries(
    {
        "mass_1_source": st.floats(10, 50),
        "mass_2_source": st.floats(5, 10),
        "redshift": st.floats(0.01, 1),
        "seed": st.integers(-(2**63), 2**63 - 1) | st.just(2**53 + 1),
        "extra": st.floats(allow_nan=False),
        "label": LABELS,
    }
)


def write_text(path, rows, delimiter=","):
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=delimiter)
        writer.writeheader()
        writer.writerows(rows)


def by_column(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def write_hdf5(path, rows):
    with h5py.File(path, "w") as file:
        file.update(by_column(rows))


INPUTS = {
    "a.csv": write_text,
    "a.csv.gz": write_text,
    "a.tsv": lambda path, rows: write_text(path, rows, "\t"),
    "rows.json": lambda path, rows: path.write_text(json.dumps(rows)),
    "columns.json": lambda path, rows: path.write_text(json.dumps(by_column(rows))),
    "lines.json": lambda path, rows: path.write_text("".join(json.dumps(row) + "\n" for row in rows)),
    "a.parquet": lambda path, rows: pq.write_table(pa.Table.from_pylist(rows), path),
    "a.h5": write_hdf5,
}


def read_back(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pydict()
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return {n: (d.asstr() if h5py.check_string_dtype(d.dtype) else d)[()].tolist() for n, d in file.items()}
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="") as file:
        return by_column(list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ",")))


@pytest.mark.parametrize("output", ["b.csv", "b.tsv", "b.csv.gz", "b.parquet", "b.h5"])
@pytest.mark.parametrize("source", INPUTS)
@settings(max_examples=12)
@given(rows=st.lists(ROW, min_size=1, max_size=6))
def test_rows_and_values_come_out_as_they_went_in(o3, source, output, rows):
    with tempfile.TemporaryDirectory() as folder:
        INPUTS[source](Path(folder, source), rows)
        predict_file(lambda: o3, TableJob(), open_table(Path(folder, source), is_known), Path(folder, output))
        written = read_back(Path(folder, output))
    for name, values in by_column(rows).items():
        kind = type(values[0])
        assert [cell if kind is str or not isinstance(cell, str) else kind(cell) for cell in written[name]] == values
    assert list(map(float, written["pdet"])) == pytest.approx(o3.predict([{k: row[k] for k in ONE} for row in rows]))


@pytest.mark.parametrize("output", ["b.parquet", "b.h5"])
def test_a_long_integer_beside_an_empty_cell(tmp_path, output):
    write_text(tmp_path / "a.csv", [ONE | {"seed": 2**53 + 1}, ONE | {"seed": ""}])
    outcome("predict", tmp_path / "a.csv", "-o", tmp_path / output)
    first, second = read_back(tmp_path / output)["seed"]
    assert (int(first), second or None) == (2**53 + 1, None)


@pytest.mark.parametrize("output", ["b.parquet", "b.h5", "b.csv"])
def test_vectors_and_odd_names_in_hdf5(tmp_path, output):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({name: [value] * 2 for name, value in ONE.items()} | {"kick": [[1, 2, 3], [4, 5, 6]]})
        file.create_dataset("ragged", (2,), h5py.vlen_dtype(float))[:] = [np.arange(1.0), np.arange(2000.0)]
        file["é".encode("latin-1")], file["settings"] = [7, 8], np.arange(5)
    done = outcome("predict", tmp_path / "a.h5", "-o", tmp_path / output)
    assert (done.exit_code, "settings" in done.stderr) == (0, True)
    written = read_back(tmp_path / output)
    kick, ragged = (
        json.loads(c) if isinstance(c, str) else list(c) for c in (written["kick"][1], written["ragged"][1])
    )
    assert (kick, ragged, int(written["é"][1])) == ([4, 5, 6], list(range(2000)), 8)


def test_a_links_target_is_written_and_keeps_its_mode(tmp_path):
    write_text(tmp_path / "a.csv", [ONE])
    (tmp_path / "target.csv.gz").touch(0o640)
    (tmp_path / "link.csv.gz").symlink_to("target.csv.gz")
    outcome("predict", tmp_path / "a.csv", "-o", tmp_path / "link.csv.gz")
    assert ((tmp_path / "link.csv.gz").is_symlink(), (tmp_path / "target.csv.gz").stat().st_mode & 0o777) == (
        True,
        0o640,
    )
    assert "pdet" in read_back(tmp_path / "target.csv.gz")
    assert (tmp_path / "target.csv.gz").read_bytes()[10:19] == b"link.csv\0"


@pytest.mark.parametrize("output", ["b.h5", "b.parquet", "b.csv"])
@pytest.mark.slow
def test_a_full_disk_leaves_the_old_file(tmp_path, output):
    pd.DataFrame(ONE | {"extra": np.random.default_rng(0).random(100_000)}).to_parquet(tmp_path / "a.parquet")
    (tmp_path / output).write_text("old")
    done = run("bash", "-c", f"ulimit -f 100; gwpdet predict a.parquet -o {output}", cwd=tmp_path, check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert ({path.name for path in tmp_path.iterdir()}, (tmp_path / output).read_text()) == (
        {"a.parquet", output},
        "old",
    )


def test_a_closed_terminal_leaves_no_draft(tmp_path):
    pd.DataFrame(ONE | {"a_1": np.linspace(0, 1, 10**6)}).to_parquet(tmp_path / "a.parquet")
    command = ["gwpdet", "predict", "a.parquet", "--sensitive-vt", "-o", "b.h5"]
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup, the command would rightly go on
    process = subprocess.Popen(command, cwd=tmp_path, env=environment(), stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGHUP, before)
    with process:
        wait_until(lambda: len(listed(tmp_path)) > 1)
        process.send_signal(signal.SIGHUP)
        assert "Traceback" not in process.stderr.read()
    assert listed(tmp_path) == ["a.parquet"]


def test_text_that_hdf5_cannot_hold(tmp_path):
    pd.DataFrame([ONE | {"label": "a\0b"}]).to_parquet(tmp_path / "a.parquet")
    done = outcome("predict", tmp_path / "a.parquet", "-o", tmp_path / "b.h5")
    assert (done.exit_code, "label" in done.stderr, listed(tmp_path)) == (1, True, ["a.parquet"])


def test_chunks_are_sized_in_bytes():
    wide = pa.table({f"c{n}": np.zeros(5000) for n in range(200)})
    rows = TableJob(redshifts=tuple(np.linspace(0.01, 1, 200))).rows_for(wide)
    assert 1 <= rows <= math.ceil(2**24 / (200 * 200 * 8))


@pytest.mark.parametrize("source", INPUTS)
@settings(max_examples=80)
@given(changes=st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 3), st.binary(max_size=3)), max_size=4))
def test_a_damaged_file_gives_a_table_or_a_cause(source, changes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, source)
        INPUTS[source](path, [ONE | {"seed": n} for n in range(5)])
        content = bytearray(path.read_bytes())
        for place, length, new in changes:
            start = int(place * len(content))
            content[start : start + length] = new
        path.write_bytes(content)
        with suppress(InvalidInputError):
            assert all(table.num_rows < 20 for table in open_table(path, is_known).tables())


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(
                [*ONE, "binaries", "posterior", "content", "posterior_samples", "samples", "parameter_names"]
            ),
            inner,
            max_size=4,
        )
    ),
)


@settings(max_examples=400)
@given(JSON)
def test_any_json_gives_all_its_rows_or_a_cause(o3, document):
    with tempfile.TemporaryDirectory() as folder, suppress(InvalidInputError):
        Path(folder, "a.json").write_text(json.dumps(document))
        summary = predict_file(
            lambda: o3, TableJob(), open_table(Path(folder, "a.json"), is_known), Path(folder, "b.parquet")
        )
        assert pq.read_metadata(Path(folder, "b.parquet")).num_rows == summary.rows
