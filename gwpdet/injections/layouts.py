"""Write injections as other codes' files.

A layout is a renaming of the columns, and a choice of the variables that the prior is a density in. `rows.py` has the
Jacobians. To add a layout, write a function that returns its `_File`, and list it in `Layout` and `_LAYOUTS`.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import orjson

from gwpdet.answers import Note, note
from gwpdet.binaries.table import SPINS
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.injections.rows import LVK_VARIABLES, InjectionRows
from gwpdet.io.files import written_whole
from gwpdet.results import InjectionsAnswer

Layout = Literal["gwpopulation", "lvk_gwtc4", "lvk_o3", "icarogw", "gwcosmo", "chimera"]
_SECONDS_PER_YEAR = 365.25 * 86400
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_ICAROGW_SPINS = {"chi_1": "a_1", "chi_2": "a_2", "cos_t_1": "cos_tilt_1", "cos_t_2": "cos_tilt_2"}

_ALREADY_SELECTED = note(
    "already_selected",
    "Every row is already weighted by the chance that it passes our threshold. The SNRs and false-alarm rates are "
    "placeholders that pass any cut, so a cut in the reader changes nothing: set the threshold here.",
)
_NOT_INDEPENDENT = note(
    "variance_overstated", "The rows are quasi-random. A code that takes them as independent overstates their variance."
)
_SPINS_MARGINALISED = note("uniform_spins_assumed", "The prior without spins is for uniform, isotropic spins.")


@dataclass
class _File:
    """What a layout puts in a file."""

    datasets: dict[str, Any]  # columns and single numbers, by their path in the file
    variables: list[str]  # the layout's names for the variables that its prior is a density in
    units: str
    notes: list[Note] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)  # they are set on the root, and on each group


def _gwpopulation(rows: InjectionRows) -> _File:
    """Return the found injections that gwpopulation's `ResamplingVT` takes."""
    # A spin that is no variable of the prior is left out, so that a model of it fails and does not mislead.
    spins = [name for name in SPINS if rows.has_spins and name not in rows.answer.fixed]
    datasets = {
        "mass_1": rows.mass_1,
        "mass_2": rows.mass_2,
        "mass_ratio": rows.columns["mass_ratio"],
        "redshift": rows.z,
        **{name: rows.columns[name] for name in spins},
        **rows.angles("ra", "dec", "iota", "psi"),
        "prior": rows.prior if rows.has_spins else rows.spinless_prior(),
        "total_generated": rows.answer.total_generated,
        "analysis_time": rows.answer.analysis_time,
    }
    variables = ["mass_1", "mass_ratio", "redshift", *spins]
    return _File(datasets, variables, "Source-frame solar masses, and analysis_time in years")


def _lvk_gwtc4(rows: InjectionRows) -> _File:
    """Return the layout of the LVK's injections for GWTC-4, which is one table named `events`."""
    # Readers look the prior up under this name, whether or not they fit the spins.
    prior_name = f"lnpdraw_{'_'.join(LVK_VARIABLES)}"
    columns = {
        prior_name: np.log(rows.lvk_prior()),
        **rows.lvk_columns(),
        "luminosity_distance": rows.distance,
        "dluminosity_distance_dredshift": rows.distance_slope,
        "weights": np.ones(len(rows.z)),
        "gwpdet_far": 1 / rows.passing,
        "semianalytic_observed_phase_maximized_snr_net": rows.passing,
    }
    record_type = [(name, float) for name in columns]
    events = np.column_stack(list(columns.values())).view(record_type).ravel()
    attributes = {
        "total_generated": rows.answer.total_generated,
        "total_analysis_time": rows.answer.analysis_time * _SECONDS_PER_YEAR,
        "searches": ["gwpdet"],
    }
    units = "Source-frame solar masses, Mpc, false-alarm rates per year, and total_analysis_time in seconds"
    return _File({"events": events}, rows.lvk_variables, units, [_ALREADY_SELECTED], attributes)


def _lvk_o3(rows: InjectionRows) -> _File:
    """Return the layout of the LVK's injections for O3, which is a group of columns named `injections`."""
    columns = {
        "sampling_pdf": rows.lvk_prior(),
        "distance": rows.distance,
        **rows.lvk_columns(),
        "mixture_weight": np.ones(len(rows.z)),
        "ifar_gwpdet": rows.passing,
        "optimal_snr_net": rows.passing,
    }
    datasets = {f"injections/{name}": column for name, column in columns.items()}
    attributes = {
        "total_generated": rows.answer.total_generated,
        "analysis_time_s": rows.answer.analysis_time * _SECONDS_PER_YEAR,
    }
    units = "Source-frame solar masses, Mpc, ifar in years, and analysis_time_s in seconds"
    return _File(datasets, rows.lvk_variables, units, [_ALREADY_SELECTED], attributes)


def _icarogw(rows: InjectionRows) -> _File:
    """Return icarogw's columns, which are in the detector frame, with a second prior for a fit that has no spins."""
    variables = {"mass_1": rows.mass_1_detector, "mass_2": rows.mass_2_detector, "luminosity_distance": rows.distance}
    if rows.has_spins:
        variables |= {its_name: rows.columns[our_name] for its_name, our_name in _ICAROGW_SPINS.items()}
    datasets = {
        **variables,
        **rows.angles("right_ascension", "declination"),
        "prior": rows.detector_prior() if rows.has_spins else rows.spinless_detector_prior(),
        "ntotal": rows.answer.total_generated,
        "Tobs": rows.answer.analysis_time,
    }
    if rows.answer.covers_all_spins:
        datasets["prior_no_spins"] = rows.spinless_detector_prior()
        notes = [_SPINS_MARGINALISED]
    else:
        notes = [note("limited_coverage", "prior_no_spins is left out, as the draws do not cover all spins.")]
    return _File(datasets, list(variables), "Detector-frame solar masses, Mpc, and Tobs in years", notes)


def _gwcosmo(rows: InjectionRows) -> _File:
    """Return gwcosmo's columns, which are in the detector frame and have no spins."""
    datasets = {
        "m1d": rows.mass_1_detector,
        "m2d": rows.mass_2_detector,
        "dl": rows.distance,
        "pini": rows.spinless_detector_prior(),
        "snr": rows.passing,
        "ifar": rows.passing,
        "ntotal": rows.answer.total_generated,
        "Tobs": rows.answer.analysis_time,
        **rows.angles("ra", "dec"),
    }
    units = "Detector-frame solar masses, Mpc, and ifar and Tobs in years"
    return _File(datasets, ["m1d", "m2d", "dl"], units, [_ALREADY_SELECTED, _SPINS_MARGINALISED])


def _chimera(rows: InjectionRows) -> _File:
    """Return CHIMERA's columns, which have distances in Gpc and no spins."""
    prior_per_gpc = 1000 * rows.spinless_detector_prior()
    datasets = {
        "m1src": rows.mass_1,
        "m2src": rows.mass_2,
        "z": rows.z,
        "dL": rows.distance / 1000,
        "m1det": rows.mass_1_detector,
        "m2det": rows.mass_2_detector,
        "SNR_net": rows.passing,
        "log_p_draw_nospin": np.log(prior_per_gpc),
        **rows.angles("ra", "dec"),
    }
    # CHIMERA slices every dataset, so the two totals are attributes, which the user has to pass on.
    count = rows.answer.total_generated
    years = rows.answer.analysis_time
    totals_to_pass = note("totals_to_pass", f"Give CHIMERA N_inj = {count} and Tobs = {years:.6g} years.")
    notes = [_ALREADY_SELECTED, _SPINS_MARGINALISED, totals_to_pass]
    units = "Solar masses, Gpc, and Tobs in years"
    return _File(datasets, ["m1det", "m2det", "dL"], units, notes, {"N_inj": count, "Tobs": years})


_LAYOUTS: dict[str, Callable[[InjectionRows], _File]] = {
    "gwpopulation": _gwpopulation,
    "lvk_gwtc4": _lvk_gwtc4,
    "lvk_o3": _lvk_o3,
    "icarogw": _icarogw,
    "gwcosmo": _gwcosmo,
    "chimera": _chimera,
}


def require_writable(path: Path | None, layout: str) -> None:
    """Raise an error if a layout is unknown, or cannot go in this kind of file. This needs no injections yet.

    Args:
        path: The file to write, or None if the injections are to be printed as JSON.
        layout: The layout's name.
    """
    if layout not in _LAYOUTS:
        message = f"must be one of {list(_LAYOUTS)}, not {excerpt(layout)}{suggestion(str(layout), _LAYOUTS)}"
        raise InvalidInputError(message, field="layout")
    suffix = path.suffix.lower() if path else ".json"
    may_be_json = layout == "gwpopulation"
    if suffix in _HDF5_SUFFIXES or (suffix == ".json" and may_be_json):
        return
    endings = ".h5 or .json, which can hold total_generated as one number" if may_be_json else ".h5"
    raise InvalidInputError(f"the layout {layout} needs a file (-o) that ends in {endings}")


def encode_injections(
    answer: InjectionsAnswer, layout: str, *, as_json: bool, spins: bool = True
) -> tuple[bytes | memoryview, list[Note]]:
    """Return the content of a file of injections, and the notes that it records.

    Args:
        answer: The injections.
        layout: The layout's name, which `require_writable` has accepted.
        as_json: Whether the file is JSON. Otherwise it is HDF5.
        spins: False makes a file for a fit that has no spin model.
    """
    file = _LAYOUTS[layout](InjectionRows(answer, has_spins=spins))
    notes = [*answer.notes, *file.notes, _NOT_INDEPENDENT]
    if not spins and _SPINS_MARGINALISED not in notes:
        notes.append(_SPINS_MARGINALISED)
    metadata = {
        "layout": layout,
        **_provenance(answer),
        "prior_variables": file.variables,
        "units": file.units,
        "notes": notes,
    }
    content = _as_json(file, metadata) if as_json else _as_hdf5(file, metadata)
    return content, notes


def _provenance(answer: InjectionsAnswer) -> dict[str, Any]:
    """Return what a file records of the model and the options that its injections were made with."""
    identity = dict(answer.model)
    provenance = {
        "model": identity.pop("name"),
        "model_version": identity.pop("version"),
        "model_sha256": identity.pop("sha256"),
    }
    provenance |= identity
    for name in ("model_error", "threshold", "cosmology", "seed", "ranges"):
        provenance[name] = answer[name]
    return provenance


def _as_json(file: _File, metadata: dict[str, Any]) -> bytes:
    """Return a JSON object of the datasets and `metadata`. What JSON cannot hold, such as a cosmology, is its repr."""
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    return orjson.dumps(file.datasets | {"metadata": metadata}, default=repr, option=options)


def _as_hdf5(file: _File, metadata: dict[str, Any]) -> memoryview:
    """Return an HDF5 file with the `metadata` in its root's attributes, as JSON text where it is not a plain value."""
    # The file is built in memory, because HDF5 does not survive a failed write of its own.
    content = io.BytesIO()
    with h5py.File(content, "w") as root:
        root.update(file.datasets)
        groups = [node for node in root.values() if isinstance(node, h5py.Group)]
        for node in (root, *groups):
            node.attrs.update(file.attributes)
        for name, value in metadata.items():
            is_plain = isinstance(value, str | int | float)
            root.attrs[name] = value if is_plain else orjson.dumps(value, default=repr).decode()
    return content.getbuffer()


def write_injections(answer: InjectionsAnswer, path: Path, layout: str, *, spins: bool = True) -> list[Note]:
    """Write a file of injections, whole or not at all, and return the notes that it records.

    Args:
        answer: The injections.
        path: The file to write. Its suffix says whether it is HDF5 or JSON.
        layout: The layout's name.
        spins: False writes a file for a fit that has no spin model.
    """
    require_writable(path, layout)
    content, notes = encode_injections(answer, layout, as_json=path.suffix.lower() == ".json", spins=spins)
    with written_whole(path) as draft:
        draft.write_bytes(content)
    return notes
