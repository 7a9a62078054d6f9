"""The LVK's O3 and GWTC-4 injection files, and files of found injections alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.names import resolve
from gwpdet.binaries.table import Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.observing_runs import OBSERVING_RUNS
from gwpdet_training.injections.table import Injections

_YEAR = 365.25 * 86400
_SPINS = tuple(f"spin{body}{axis}" for body in "12" for axis in "xyz")
_ANGLES = ("inclination", "polarization", "right_ascension", "declination")
_FOUND_ONLY = ("mass_1_source", "mass_ratio", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "redshift")
_POLAR_SPINS = tuple(f"spin{body}_{part}" for body in "12" for part in ("magnitude", "polar_angle", "azimuthal_angle"))
_JOINT_DRAW = "lnpdraw_mass1_source_mass2_source_redshift_"
_SEMIANALYTIC = "semianalytic_observed_phase_maximized_snr_net"


class _Table:
    """Columns and attributes, whether the file holds a group of datasets or one compound dataset."""

    def __init__(self, node: Any) -> None:
        self._attributes = {**node.file.attrs, **node.attrs}
        self._columns = node[()] if isinstance(node, h5py.Dataset) else node
        self.names = list(node.dtype.names or ()) if isinstance(node, h5py.Dataset) else list(node)
        self._length: int | None = None

    def require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self.names]:
            raise InvalidInputError(f"it lacks {', '.join(missing)}")

    def __getitem__(self, name: str) -> Array:
        self.require(name)
        column = np.atleast_1d(np.asarray(self._columns[name], dtype=float))
        self._length = self._length or len(column)
        if len(column) != self._length or not len(column):
            raise InvalidInputError(f"{name} has {len(column)} rows, and the columns before it {self._length}")
        return column

    def run_names(self) -> Array:
        """Each row's observing run, from its name or its time."""
        if "name" in self.names:
            cells = np.atleast_1d(self._columns["name"][()])
            names = np.array(
                [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip().lower() for c in cells]
            )
            if len(names) != self._length:
                raise InvalidInputError(f"name has {len(names)} rows, and the other columns {self._length}")
            return np.where(np.isin(names, ("o3a", "o3b")), "o3", names)
        if "time_geocenter" not in self.names:
            return None
        gps = self["time_geocenter"]
        within = [(gps >= run.start_gps) & (gps <= run.end_gps) for run in OBSERVING_RUNS.values()]
        return np.select(within, list(OBSERVING_RUNS), "")

    def attribute(self, name: str) -> Any:
        if name not in self._attributes:
            raise InvalidInputError(f"it lacks the attribute {name}")
        return self._attributes[name]

    def binaries(self, required: tuple[str, ...], cosmology: Cosmology) -> Binaries:
        self.require(*required)
        values = {name: self[name] for name in (*required, *(angle for angle in _ANGLES if angle in self.names))}
        rows = len(values[required[0]])
        checked = validate(Columns(values, rows), resolve(tuple(values), "lvk"), cosmology)
        if checked.faults:
            raise InvalidInputError(str(checked.faults[0]))
        return checked.binaries

    def lvk_binaries(self, distance: str, cosmology: Cosmology) -> Binaries:
        """With the distance as it was injected, whatever cosmology the recipe names."""
        redshift = "z" if "z" in self.names else "redshift"
        spins = _POLAR_SPINS if _POLAR_SPINS[0] in self.names and _SPINS[0] not in self.names else _SPINS
        self.require("mass1_source", "mass2_source", redshift, distance, *spins)
        binaries = self.binaries(("mass1_source", "mass2_source", redshift, *spins), cosmology)
        return binaries.replace(luminosity_distance_gpc=self[distance] / 1000)


def read_injections(
    path: Path, cosmology: Cosmology, far_threshold: float = 1, snr_threshold: float = 10
) -> Injections:
    """Found means a false-alarm rate below `far_threshold` a year, or a semianalytic SNR above `snr_threshold`."""
    try:
        with h5py.File(path) as file, np.errstate(divide="ignore", invalid="ignore"):
            if "injections" in file:
                injections = _read_o3(_Table(file["injections"]), cosmology, far_threshold, snr_threshold)
            elif "events" in file:
                injections = _read_gwtc4(_Table(file["events"]), cosmology, far_threshold, snr_threshold)
            elif set(file) & {"prior", "total", *_FOUND_ONLY}:
                injections = _read_found_only(file, cosmology, far_threshold)
            else:
                raise InvalidInputError(
                    "it has no group `injections` (O3), no dataset `events` (GWTC-4) and no `prior` and `total` "
                    f"(found rows alone), only {list(file)[:10]}"
                )
        _require_usable(injections)
    except OSError as error:
        raise InvalidInputError(f"{path.name} is not a whole HDF5 file; it may be truncated ({error})") from None
    except (ValueError, TypeError) as error:
        raise InvalidInputError(f"{path.name} cannot be read as injections: {error}") from None
    return injections


def _require_usable(injections: Injections) -> None:
    # An infinite density is a weight of zero, which mixtures use.
    if (bad := np.flatnonzero(~(injections.log_draw > -np.inf))).size:
        raise InvalidInputError(f"row {bad[0]} has no positive draw density")
    if not injections.generated >= len(injections.found):
        raise InvalidInputError(f"it has {len(injections.found)} rows of {injections.generated:g} generated")
    if not injections.found.any():
        raise InvalidInputError("no injection passes the threshold")


def _from_cartesian(binaries: Binaries) -> Array:
    """ln of the Jacobian from (m1, m2, Cartesian spins) to (m1, q, magnitudes, cosine tilts)."""
    return np.log(binaries.mass_1_source * (2 * np.pi * binaries.a_1 * binaries.a_2) ** 2)


def _from_polar(binaries: Binaries) -> Array:
    """The same, from magnitudes, polar angles and azimuths."""
    sines_squared = (1 - binaries.cos_tilt_1**2) * (1 - binaries.cos_tilt_2**2)
    return np.log(binaries.mass_1_source * (2 * np.pi) ** 2) - np.log(sines_squared) / 2


def _any(table: _Table, names: list[str], test: Callable[[Array], Array]) -> Array:
    table.require(*names)
    return np.logical_or.reduce([test(table[name]) for name in names])


def _read_o3(table: _Table, cosmology: Cosmology, far_threshold: float, snr_threshold: float) -> Injections:
    # A far_ column holds 0 or -1 where a search had no statistic, which would pass for a detection.
    searches = [name for name in table.names if name.startswith("ifar_")]
    if not searches:
        raise InvalidInputError("it lacks the searches' ifar_ columns, such as ifar_gstlal")
    binaries = table.lvk_binaries("distance", cosmology)
    weight = table["mixture_weight"] if "mixture_weight" in table.names else 1.0
    found, runs = _any(table, searches, lambda ifar: ifar > 1 / far_threshold), table.run_names()
    is_early = np.isin(runs, ("o1", "o2"))  # no search was run on those
    if is_early.any():
        found = np.where(is_early, table["optimal_snr_net"] > snr_threshold, found)
    return Injections(
        binaries,
        found,
        np.log(table["sampling_pdf"] / weight) + _from_cartesian(binaries),
        float(table.attribute("total_generated")),
        float(table.attribute("analysis_time_s")) / _YEAR,
        bool(is_early.all()),
        runs,
    )


def _read_gwtc4(table: _Table, cosmology: Cosmology, far_threshold: float, snr_threshold: float) -> Injections:
    binaries = table.lvk_binaries("luminosity_distance", cosmology)
    searches = [s.decode() if isinstance(s, bytes) else str(s) for s in np.atleast_1d(table.attribute("searches"))]
    found = _any(table, [f"{search}_far" for search in searches], lambda far: (far >= 0) & (far < far_threshold))
    if _SEMIANALYTIC in table.names:
        found |= table[_SEMIANALYTIC] > snr_threshold

    if "lnpdraw_mass1_source" in table.names:
        factors = ("mass1_source", "mass2_source_GIVEN_mass1_source", "z", *_POLAR_SPINS)
        log_draw = sum(table[f"lnpdraw_{name}"] for name in factors) + _from_polar(binaries)
    elif (polar := _JOINT_DRAW + "_".join(_POLAR_SPINS)) in table.names:
        log_draw = table[polar] + _from_polar(binaries)
    else:
        log_draw = table[_JOINT_DRAW + "_".join(_SPINS)] + _from_cartesian(binaries)
    return Injections(
        binaries,
        found,
        log_draw - np.log(table["weights"]),
        float(table.attribute("total_generated")),
        float(table.attribute("total_analysis_time")) / _YEAR,
        row_runs=table.run_names(),
    )


def _read_found_only(file: h5py.File, cosmology: Cosmology, far_threshold: float) -> Injections:
    if far_threshold != 1:
        raise InvalidInputError("it has no false-alarm rates, so far_threshold cannot be changed")
    table = _Table(file)
    table.require(*_FOUND_ONLY, "prior", "total", "time")
    binaries = table.binaries(_FOUND_ONLY, cosmology)
    generated, time = (float(np.asarray(file[name]).item()) for name in ("total", "time"))
    return Injections(binaries, np.ones(len(binaries), dtype=bool), np.log(table["prior"]), generated, time)
