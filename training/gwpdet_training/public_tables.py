"""From the public files as they are downloaded to those that recipes name, each with its test fifth set aside."""

from pathlib import Path

import h5py
import numpy as np

from gwpdet.arrays import Array
from gwpdet.io.files import written_whole
from gwpdet.network.observing_runs import OBSERVING_RUNS, RunName

ALL_FOUND, MIXTURE = "o3_bbh_all.h5", "gwtc3_bbh_all.h5"
_TEST_EVERY = 5
# The copy does not name its runs. A step in its draw density shows where each begins.
_MIXTURE_ROWS: dict[RunName, slice] = {"o2": slice(35465, 39346), "o1": slice(39346, None)}
_MIXTURE_COLUMNS = ("mass_ratio", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "prior")
_MASS_EDGES = np.geomspace(5, 200, 23)
_WIDEST_CHI_EFF = 0.6  # beyond it, a layer depends too much on the limit that was assumed for the spins
# By the source's name for each table: our name, the quantity of its layers, and their edges.
VOLUME_TABLES = {
    "m1m2z": ("gwtc4_vt_by_redshift", "z", (0.01, 0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2)),
    "m1m2chi": (
        "gwtc4_vt_by_spin",
        "chi_eff",
        (-1, -0.6, -0.4, -0.3, -0.2, -0.1, -0.05, 0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 1),
    ),
}


def volume_source(kind: str, part: str) -> str:
    return f"gppop/vt_{part}_GWTC4_newbins3_{kind}.txt"


def _is_test(count: int) -> Array:
    return np.arange(count) % _TEST_EVERY == _TEST_EVERY - 1


def set_test_rows_aside(folder: Path) -> None:
    with h5py.File(folder / ALL_FOUND) as source:
        columns = {name: np.asarray(source[name]) for name in source}
    generated, time = columns.pop("total").item(), columns.pop("time").item()
    _write_rows(folder, "o3", columns, generated, time)


def split_mixture(folder: Path) -> None:
    with h5py.File(folder / MIXTURE) as source:
        columns = {name: np.asarray(source[name]) for name in _MIXTURE_COLUMNS}
        columns["mass_1_source"] = np.asarray(source["mass_1"])
        generated = np.asarray(source["total_generated"]).item()
    times = {run: OBSERVING_RUNS[run].time_yr for run in ("o1", "o2", "o3")}
    for run, rows in _MIXTURE_ROWS.items():
        own = {name: column[rows] for name, column in columns.items()}
        _write_rows(folder, run, own, generated * times[run] / sum(times.values()), times[run])


def _write_rows(folder: Path, run: str, columns: dict[str, Array], generated: float, time: float) -> None:
    is_test = _is_test(len(columns["prior"]))
    for name, rows, share in (("found", ~is_test, 1 - 1 / _TEST_EVERY), ("test", is_test, 1 / _TEST_EVERY)):
        with written_whole(folder / f"{run}_bbh_{name}.h5") as draft, h5py.File(draft, "w") as file:
            file.update({column: values[rows] for column, values in columns.items()})
            file.update(total=[round(generated * share)], time=[time])


def tabulate_volumes(folder: Path, kind: str) -> None:
    """The source has one number a line: layer by layer, and in each the lower triangle of the masses."""
    name, quantity, edges = VOLUME_TABLES[kind]
    vt, sigma = (np.loadtxt(folder / volume_source(kind, part)) for part in ("means", "sigmas"))
    cell, (first, second) = np.arange(len(vt)), np.tril_indices(len(_MASS_EDGES) - 1)
    layer, pair = np.divmod(cell, len(first))
    places = ((_MASS_EDGES, first[pair]), (_MASS_EDGES, second[pair]), (np.array(edges), layer))
    spans = [axis[place + end] for axis, place in places for end in (0, 1)]
    kept = (quantity == "z") | (np.abs(spans[-2:]).max(axis=0) <= _WIDEST_CHI_EFF)
    header = f"cell,mass_1_min,mass_1_max,mass_2_min,mass_2_max,{quantity}_min,{quantity}_max,vt,sigma"
    table = np.transpose([cell, *spans, vt, sigma])
    for suffix, rows in (("", ~_is_test(len(vt))), ("_test", _is_test(len(vt)))):
        with written_whole(folder / f"{name}{suffix}.csv") as draft:
            np.savetxt(draft, table[kept & rows], fmt="%.6g", delimiter=",", header=header, comments="")
