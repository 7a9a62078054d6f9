"""Time and peak memory of `gwpdet predict`, start-up included: as tables grow, and for a simulated catalogue."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from gwpdet import Client
from harness import BIN, binaries, serving, show

COLUMNS = ("mass_1_source", "mass_2_source", "redshift", "a_1", "cos_tilt_1")
# A small process in between, because a child's peak memory starts from its parent's.
MEASURE = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"  # noqa: E501
HISTORY = {
    "formation": {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9},
    "metallicity": {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [1e-4, 0.03]},
}


EVERYTHING: list[object] = ["--group-by", "channel", "--summary", "summary.json", "--plot", "figure.png"]


def predict(*arguments: object, folder: Path | None = None, code: Path | None = None) -> tuple[float, float]:
    """Seconds, and MiB. It runs in `folder`, and takes the package from `code` if that is given."""
    settings = os.environ | ({"PYTHONPATH": str(code.resolve())} if code else {})
    start = time.perf_counter()
    command = [sys.executable, "-c", MEASURE, BIN / "gwpdet", "predict", *arguments]
    printed = subprocess.run(list(map(str, command)), capture_output=True, check=True, cwd=folder, env=settings).stdout
    return time.perf_counter() - start, int(printed.split()[-1]) / 1024


def write_hdf5(table: pa.Table, path: Path) -> None:
    with h5py.File(path, "w") as file:
        file.update({name: table[name].to_numpy() for name in table.column_names})


def write_json(table: pa.Table, path: Path) -> None:
    table.to_pandas().to_json(path, orient="records")


def growth(folder: Path, name: str, write: Callable[[pa.Table, Path], None], rows: int) -> None:
    cells = []
    for count, width in ((rows, 10), (10 * rows, 10), (rows, 100)):
        columns = {name: column for name, column in binaries(count).items() if name in COLUMNS}
        columns |= {f"extra_{n}": np.roll(columns["a_1"], n) for n in range(width - len(COLUMNS))}
        write(pa.table(columns), folder / name)
        seconds, memory = predict(folder / name, "-o", folder / "out.parquet")
        assert pq.read_metadata(folder / "out.parquet").num_rows == count
        cells.append(f"{seconds:.1f} s, {memory:.0f} MiB")
    show(f"`{Path(name).suffix}`, {rows:,} rows", *cells)


def write_compas(path: Path, rows: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    mass_1 = 1.2 * 40 ** rng.random(rows)
    mergers = {
        "SEED": np.arange(rows),
        "Mass(1)": mass_1,
        "Mass(2)": np.maximum(mass_1 * rng.uniform(0.3, 1, rows), 1.1),
    }
    mergers |= {"Time": rng.uniform(4, 50, rows), "Coalescence_Time": 10 ** rng.uniform(1, 4.1, rows)}
    metallicities = {"SEED": np.arange(rows), "Metallicity@ZAMS(1)": 1e-4 * 300 ** rng.random(rows)}
    with h5py.File(path, "w") as file:
        file.create_group("BSE_Double_Compact_Objects").update(mergers | {"channel": rng.integers(4, size=rows)})
        file.create_group("BSE_System_Parameters").update(metallicities)
    return mergers | metallicities


def catalogue(folder: Path, earlier: Path | None, rows: int = 10**6) -> None:
    """`earlier` is a checkout of an earlier release, which is timed on the same file."""
    columns = write_compas(folder / "compas.h5", rows)
    flags: list[object] = ["--sensitive-vt", "--model", "gwtc4", "-o", folder / "vt.parquet"]
    for name, option in HISTORY.items():
        (folder / f"{name}.json").write_text(json.dumps(option))
        flags += [f"--{name}", folder / f"{name}.json"]
    works = {
        "Each binary's VT": (flags, None),
        "With groups, bins, merger rates and the figure": (flags + EVERYTHING, None),
    }
    works = ({"VT in the earlier release": (flags, earlier)} if earlier else {}) | works
    print(f"| {rows:,} COMPAS binaries in `gwtc4` | Time | Memory | Time over the first |\n|---|---|---|---|")
    times = []
    for title, (own, code) in works.items():
        seconds, memory = predict(folder / "compas.h5", *own, folder=folder, code=code)
        times.append(seconds)
        show(title, f"{seconds:.0f} s", f"{memory:.0f} MiB", f"{seconds / times[0]:.2f}")

    some = slice(None, None, 50)
    with serving() as (port, _), Client(f"127.0.0.1:{port}", "gwtc4") as client:
        served = client.sensitive_vt({name: c[some] for name, c in columns.items() if name != "SEED"}, **HISTORY)
    np.testing.assert_allclose(
        served.sensitive_vt, pd.read_parquet(folder / "vt.parquet").sensitive_vt[some], rtol=1e-5
    )
    write_compas(folder / "compas.h5", 10 * rows)
    seconds, memory = predict(folder / "compas.h5", *flags, *EVERYTHING, folder=folder)
    show("The same for ten times the rows", f"{seconds:.0f} s", f"{memory:.0f} MiB", f"{seconds / times[0]:.2f}")


def merger_list(folder: Path, rows: int = 10**6) -> None:
    """Time a list of mergers in `et_2ce`, with its probabilities alone and with every total."""
    columns = {name: column for name, column in binaries(rows).items() if name in COLUMNS}
    pq.write_table(pa.table(columns | {"channel": np.arange(rows) % 4}), folder / "mergers.parquet")
    flags: list[object] = ["--model", "et_2ce", "-o", folder / "out.parquet"]
    print(f"\n| {rows:,} listed mergers in `et_2ce` | Time | Memory |\n|---|---|---|")
    for title, more_flags in (("Each merger's P", []), ("With groups, bins and the figure", EVERYTHING)):
        seconds, memory = predict(folder / "mergers.parquet", *flags, *more_flags, folder=folder)
        show(title, f"{seconds:.0f} s", f"{memory:.0f} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier release, to time beside this one")
    with tempfile.TemporaryDirectory() as scratch:
        catalogue(Path(scratch), parser.parse_args().earlier)
        merger_list(Path(scratch))
        print("\n| Input | 10 columns | Ten times the rows | Ten times the columns |\n|---|---|---|---|")
        growth(Path(scratch), "in.parquet", pq.write_table, 500_000)
        growth(Path(scratch), "in.h5", write_hdf5, 500_000)
        growth(Path(scratch), "in.csv", pyarrow.csv.write_csv, 200_000)
        growth(Path(scratch), "in.json", write_json, 100_000)
