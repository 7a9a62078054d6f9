"""Injections as other codes' files. A layout is a renaming of the columns and a Jacobian.

With p the prior in (m1, q, z, a_1, a_2, cos θ1, cos θ2) and source-frame masses:

    p_cartesian = p / (m1 (2π a_1²) (2π a_2²))    in (m1, m2, z, six Cartesian spins)
    p_detector  = p / (m1 (1 + z)² dD_L/dz)       in detector-frame m1 and m2, D_L, and the four spin variables
    p_no_spins  = 4 p_detector                    for uniform, isotropic spins, whose density is 1/4

A file for a fit with no spin model has no spin columns, and has their density divided out of its prior in the same way.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import orjson

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.io.files import written_whole
from gwpdet.populations.variables import log_to_standard
from gwpdet.requests import CommonOptions
from gwpdet.results import InjectionsAnswer

Layout = Literal["gwpopulation", "lvk_gwtc4", "lvk_o3", "icarogw", "gwcosmo", "chimera"]
_YEAR = 365.25 * 86400
_PASSES = 1e9  # an SNR, or an inverse false-alarm rate in years, that passes any reader's cut
_CARTESIAN = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
_LVK_VARIABLES = ["mass1_source", "mass2_source", "redshift", *_CARTESIAN]
_ALREADY_SELECTED = note(
    "already_selected",
    "Every row is already weighted by the chance that it passes our threshold. The SNRs and false-alarm rates are "
    "placeholders that pass any cut, so a cut in the reader changes nothing: set the threshold here.",
)
_NOT_INDEPENDENT = note(
    "variance_overstated", "The rows are quasi-random. A code that takes them as independent overstates their variance."
)
_SPINS_MARGINALISED = note("uniform_spins_assumed", "The prior without spins is for uniform, isotropic spins.")


class Draws:
    """An answer's rows, and their prior in each set of variables. Distances are in Mpc."""

    def __init__(self, answer: InjectionsAnswer, *, has_spins: bool = True) -> None:
        self.answer, self.columns, self.has_spins = answer, answer.binaries, has_spins
        self.cosmology = cosmology_for(CommonOptions.parse({"cosmology": answer.cosmology}).cosmology)
        self.mass_1, self.mass_2, self.z = (self.columns[n] for n in ("mass_1_source", "mass_2_source", "redshift"))
        self.distance, self.passing = self.columns["luminosity_distance_mpc"], np.full(len(self.z), _PASSES)

    @cached_property
    def prior(self) -> Array:
        """In the standard variables, less any that are fixed."""
        if self.answer.fixed:
            return self.answer.prior
        names = ("mass_1_source", "mass_2_source", "redshift", *SPINS)
        binaries = Binaries.from_source_frame(np, self.cosmology, **{name: self.columns[name] for name in names})
        return self.answer.prior * np.exp(log_to_standard(self.answer.variables, binaries))

    @cached_property
    def distance_slope(self) -> Array:
        return 1000 * self.cosmology.luminosity_distance.slope(self.z)

    def lvk_prior(self) -> Array:
        """In source-frame m1 and m2, z, and any Cartesian spins."""
        if not self.has_spins:
            return self.spinless_prior() / self.mass_1
        self._require_spins()
        return self.prior / (self.mass_1 * (2 * np.pi * self.columns["a_1"] * self.columns["a_2"]) ** 2)

    def detector_prior(self) -> Array:
        self._require_spins()
        return self.prior / self._detector_jacobian()

    def spinless_detector_prior(self) -> Array:
        return self.spinless_prior() / self._detector_jacobian()

    def _detector_jacobian(self) -> Array:
        return self.mass_1 * (1 + self.z) ** 2 * self.distance_slope

    def spinless_prior(self) -> Array:
        """In m1, q and z alone, for a population whose spins are uniform and isotropic."""
        self._require_spins()
        if not self.answer.covers_all_spins:
            message = (
                "has no spins, so it needs draws that cover all spin magnitudes and tilts, and these do not; "
                "give the population uniform, isotropic spins, or leave broad_share at its default"
            )
            raise InvalidInputError(message, field="layout")
        return 4 * self.prior

    def _require_spins(self) -> None:
        if self.answer.fixed:
            message = f"needs draws of {', '.join(self.answer.fixed)}, which this population holds at one value"
            raise InvalidInputError(f"{message}; give it uniform, isotropic spins", field="layout")

    def cartesian_spins(self) -> dict[str, Array]:
        """With uniform azimuths, which keep any phi_12 that P was found for."""
        first, between = np.random.default_rng([self.answer.seed, 1]).uniform(0, 2 * np.pi, (2, len(self.z)))
        parts = []
        for body, azimuth in ((1, first), (2, first + self.columns.get("phi_12", between))):
            size, cosine = self.columns[f"a_{body}"], self.columns[f"cos_tilt_{body}"]
            in_plane = size * np.sqrt(1 - cosine**2)
            parts += [in_plane * np.cos(azimuth), in_plane * np.sin(azimuth), size * cosine]
        return dict(zip(_CARTESIAN, parts, strict=True))

    def angles(self, *names: str) -> dict[str, Array]:
        """Right ascension, declination, inclination and polarisation in radians, under as many names as are given."""
        if "right_ascension" not in (own := self.columns):
            return {}
        sky = (own["right_ascension"], np.arcsin(own["sin_declination"]))
        return dict(zip(names, (*sky, np.arccos(own["cos_inclination"]), own["polarization_angle"]), strict=False))

    def lvk_columns(self) -> dict[str, Array]:
        columns = {"mass1_source": self.mass_1, "mass2_source": self.mass_2, "redshift": self.z}
        if self.has_spins:
            columns |= self.cartesian_spins()
        return columns | self.angles("right_ascension", "declination", "inclination", "polarization")

    @property
    def lvk_variables(self) -> list[str]:
        return [name for name in _LVK_VARIABLES if self.has_spins or name not in _CARTESIAN]


@dataclass
class _File:
    datasets: dict[str, Any]  # by path
    variables: list[str]  # that its prior is a density in
    units: str
    notes: list[Note] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)  # of the root, and of each group


def _gwpopulation(draws: Draws) -> _File:
    answer = draws.answer
    datasets: dict[str, Any] = {"mass_1": draws.mass_1, "mass_2": draws.mass_2}
    # A spin that is no variable of the prior is left out, so that a model of it fails and does not mislead.
    spins = [name for name in SPINS if draws.has_spins and name not in answer.fixed]
    datasets |= {name: draws.columns[name] for name in ("mass_ratio", "redshift", *spins)}
    datasets |= draws.angles("ra", "dec", "iota", "psi")
    datasets["prior"] = draws.prior if draws.has_spins else draws.spinless_prior()
    datasets |= {"total_generated": answer.total_generated, "analysis_time": answer.analysis_time}
    variables = ["mass_1", "mass_ratio", "redshift", *spins]
    return _File(datasets, variables, "Source-frame solar masses, and analysis_time in years")


def _lvk_gwtc4(draws: Draws) -> _File:
    # Readers look the prior up under this name, whether or not they fit the spins.
    columns = {f"lnpdraw_{'_'.join(_LVK_VARIABLES)}": np.log(draws.lvk_prior())} | draws.lvk_columns()
    columns |= {"luminosity_distance": draws.distance, "dluminosity_distance_dredshift": draws.distance_slope}
    columns |= {"weights": np.ones(len(draws.z)), "gwpdet_far": 1 / draws.passing}
    columns["semianalytic_observed_phase_maximized_snr_net"] = draws.passing
    totals = {
        "total_generated": draws.answer.total_generated,
        "total_analysis_time": draws.answer.analysis_time * _YEAR,
    }
    events = np.column_stack(list(columns.values())).view([(name, float) for name in columns]).ravel()
    units = "Source-frame solar masses, Mpc, false-alarm rates per year, and total_analysis_time in seconds"
    return _File({"events": events}, draws.lvk_variables, units, [_ALREADY_SELECTED], totals | {"searches": ["gwpdet"]})


def _lvk_o3(draws: Draws) -> _File:
    columns = {"sampling_pdf": draws.lvk_prior(), "distance": draws.distance} | draws.lvk_columns()
    columns |= {"mixture_weight": np.ones(len(draws.z)), "ifar_gwpdet": draws.passing, "optimal_snr_net": draws.passing}
    totals = {"total_generated": draws.answer.total_generated, "analysis_time_s": draws.answer.analysis_time * _YEAR}
    datasets = {f"injections/{name}": column for name, column in columns.items()}
    units = "Source-frame solar masses, Mpc, ifar in years, and analysis_time_s in seconds"
    return _File(datasets, draws.lvk_variables, units, [_ALREADY_SELECTED], totals)


def _icarogw(draws: Draws) -> _File:
    answer = draws.answer
    datasets: dict[str, Any] = {"mass_1": draws.mass_1 * (1 + draws.z), "mass_2": draws.mass_2 * (1 + draws.z)}
    datasets["luminosity_distance"] = draws.distance
    if draws.has_spins:
        datasets |= zip(("chi_1", "chi_2", "cos_t_1", "cos_t_2"), (draws.columns[name] for name in SPINS), strict=True)
    variables = list(datasets)
    datasets |= draws.angles("right_ascension", "declination")
    datasets["prior"] = draws.detector_prior() if draws.has_spins else draws.spinless_detector_prior()
    datasets |= {"ntotal": answer.total_generated, "Tobs": answer.analysis_time}
    if answer.covers_all_spins:
        datasets["prior_no_spins"], said = draws.spinless_detector_prior(), _SPINS_MARGINALISED
    else:
        said = note("limited_coverage", "prior_no_spins is left out, as the draws do not cover all spins.")
    return _File(datasets, variables, "Detector-frame solar masses, Mpc, and Tobs in years", [said])


def _gwcosmo(draws: Draws) -> _File:
    datasets: dict[str, Any] = {
        "m1d": draws.mass_1 * (1 + draws.z),
        "m2d": draws.mass_2 * (1 + draws.z),
        "dl": draws.distance,
    }
    datasets |= {"pini": draws.spinless_detector_prior(), "snr": draws.passing, "ifar": draws.passing}
    datasets |= {"ntotal": draws.answer.total_generated, "Tobs": draws.answer.analysis_time} | draws.angles("ra", "dec")
    units = "Detector-frame solar masses, Mpc, and ifar and Tobs in years"
    return _File(datasets, ["m1d", "m2d", "dl"], units, [_ALREADY_SELECTED, _SPINS_MARGINALISED])


def _chimera(draws: Draws) -> _File:
    """CHIMERA slices every dataset, so the two totals are attributes."""
    count, time = draws.answer.total_generated, draws.answer.analysis_time
    datasets = {"m1src": draws.mass_1, "m2src": draws.mass_2, "z": draws.z, "dL": draws.distance / 1000}
    datasets |= {"m1det": draws.mass_1 * (1 + draws.z), "m2det": draws.mass_2 * (1 + draws.z), "SNR_net": draws.passing}
    datasets |= {"log_p_draw_nospin": np.log(1000 * draws.spinless_detector_prior())} | draws.angles("ra", "dec")
    totals = note("totals_to_pass", f"Give CHIMERA N_inj = {count} and Tobs = {time:.6g} years.")
    notes = [_ALREADY_SELECTED, _SPINS_MARGINALISED, totals]
    units = "Solar masses, Gpc, and Tobs in years"
    return _File(datasets, ["m1det", "m2det", "dL"], units, notes, {"N_inj": count, "Tobs": time})


_LAYOUTS: dict[str, Callable[[Draws], _File]] = {
    "gwpopulation": _gwpopulation,
    "lvk_gwtc4": _lvk_gwtc4,
    "lvk_o3": _lvk_o3,
    "icarogw": _icarogw,
    "gwcosmo": _gwcosmo,
    "chimera": _chimera,
}


def require_writable(path: Path | None, layout: str) -> None:
    """Before the work is done. With no path, JSON is printed."""
    if layout not in _LAYOUTS:
        message = f"must be one of {list(_LAYOUTS)}, not {excerpt(layout)}{suggestion(str(layout), _LAYOUTS)}"
        raise InvalidInputError(message, field="layout")
    suffix = path.suffix.lower() if path else ".json"
    if suffix not in (".h5", ".hdf5", ".hdf", *[".json"] * (layout == "gwpopulation")):
        endings = ".h5 or .json, which can hold total_generated as one number" if layout == "gwpopulation" else ".h5"
        raise InvalidInputError(f"the layout {layout} needs a file (-o) that ends in {endings}")


def encoded(
    answer: InjectionsAnswer, layout: str, *, as_json: bool, spins: bool = True
) -> tuple[bytes | memoryview, list[Note]]:
    """A file's content, and the notes that it records. Without `spins`, it is for a fit that has no spin model."""
    file = _LAYOUTS[layout](Draws(answer, has_spins=spins))
    notes = [*answer.notes, *file.notes, _NOT_INDEPENDENT]
    if not spins and _SPINS_MARGINALISED not in notes:
        notes.append(_SPINS_MARGINALISED)
    record: dict[str, Any] = {"layout": layout, "model": answer.model.name}
    record |= {f"model_{name}": answer.model[name] for name in ("version", "sha256")}
    record |= {name: value for name, value in answer.model.items() if name not in ("name", "version", "sha256")}
    record |= {name: answer[name] for name in ("model_error", "threshold", "cosmology", "seed", "ranges")}
    record |= {"prior_variables": file.variables, "units": file.units, "notes": notes}
    if as_json:
        options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
        return orjson.dumps(file.datasets | {"metadata": record}, repr, options), notes
    content = io.BytesIO()  # HDF5 does not survive a failed write of its own
    with h5py.File(content, "w") as stored:
        stored.update(file.datasets)
        for node in (stored, *(own for own in stored.values() if isinstance(own, h5py.Group))):
            node.attrs.update(file.attributes)
        for name, value in record.items():
            stored.attrs[name] = value if isinstance(value, str | int | float) else orjson.dumps(value, repr).decode()
    return content.getbuffer(), notes


def write_injections(answer: InjectionsAnswer, path: Path, layout: str, *, spins: bool = True) -> list[Note]:
    """Returns the notes that the file records."""
    require_writable(path, layout)
    content, notes = encoded(answer, layout, as_json=path.suffix.lower() == ".json", spins=spins)
    with written_whole(path) as draft:
        draft.write_bytes(content)
    return notes
