"""Read the LVK's injection files: those of O3, those of GWTC-4 and later, and files of found injections alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.names import resolve_names
from gwpdet.binaries.table import Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.injections.campaign import SEMIANALYTIC_RUNS, InjectionCampaign, SnrKind
from gwpdet.network.observing_runs import OBSERVING_RUNS

_SECONDS_PER_YEAR = 365.25 * 86400
_ROWS_PER_BLOCK = 1 << 17  # Checking a table takes several times its size in memory, so it is done in blocks.

_ANGLES = ("inclination", "polarization", "right_ascension", "declination")
_CARTESIAN_SPINS = ("spin1x", "spin1y", "spin1z", "spin2x", "spin2y", "spin2z")
_POLAR_SPINS = (
    "spin1_magnitude",
    "spin1_polar_angle",
    "spin1_azimuthal_angle",
    "spin2_magnitude",
    "spin2_polar_angle",
    "spin2_azimuthal_angle",
)
_FOUND_ONLY_BINARY = ("mass_1_source", "mass_ratio", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "redshift")
_JOINT_DRAW = "lnpdraw_mass1_source_mass2_source_redshift_"
_SEMIANALYTIC_SNR = "semianalytic_observed_phase_maximized_snr_net"

_Block = dict[str, Array]  # Some rows of each field, by the file's name for it.


def read_injection_file(
    path: Path, cosmology: Cosmology, far_threshold: float = 1, snr_threshold: float = 10
) -> InjectionCampaign:
    """Read a file of injections. Of its fields, only those that are needed are read.

    Args:
        path: An HDF5 file in one of the LVK's layouts.
        cosmology: Gives the distances, if the file has only redshifts.
        far_threshold: A row is found if any search gave it a false-alarm rate below this, per year.
        snr_threshold: A row of O1 or O2, where no search was run, is found if its network SNR is above this.

    Raises:
        InvalidInputError: The file is cut short, lacks a field or holds a value that cannot be used.
    """
    if not path.is_file():
        raise InvalidInputError(f"there is no file {path}")
    try:
        with h5py.File(path) as file, np.errstate(divide="ignore", invalid="ignore"):
            layout = _layout_of(file, _Thresholds(far_threshold, snr_threshold))
            campaign = _read_campaign(layout, cosmology)
        _require_usable(campaign)
    except OSError as error:
        raise InvalidInputError(f"{path.name} is not a whole HDF5 file; it may be truncated ({error})") from None
    except (ValueError, TypeError) as error:
        raise InvalidInputError(f"{path.name} cannot be read as injections: {error}") from None
    return campaign


@dataclass(frozen=True)
class _Thresholds:
    far: float
    snr: float


class _Table:
    """Fields and attributes, whether the file holds a group of datasets or one compound dataset."""

    def __init__(self, node: Any) -> None:
        self._node = node
        self._is_compound = isinstance(node, h5py.Dataset)
        self.names = list(node.dtype.names or ()) if self._is_compound else list(node)

    def present(self, *names: str) -> list[str]:
        return [name for name in names if name in self.names]

    def require(self, *names: str) -> None:
        missing = [name for name in names if name not in self.names]
        if missing:
            raise InvalidInputError(f"it lacks {', '.join(missing)}")

    def attribute(self, name: str) -> Any:
        for node in (self._node, self._node.file):
            if name in node.attrs:
                return node.attrs[name]
        raise InvalidInputError(f"it lacks the attribute {name}")

    def count_rows(self, names: list[str]) -> int:
        if self._is_compound:
            return len(self._node)
        rows = len(self._node[names[0]])
        for name in names:
            if self._node[name].shape != (rows,):
                raise InvalidInputError(f"{name} has {self._node[name].size} rows, and {names[0]} has {rows}")
        return rows

    def read(self, names: list[str], rows: slice) -> _Block:
        if self._is_compound:
            # A row's fields lie together on the disk, so they are fetched in one pass.
            stored = self._node.fields(names)[rows]
        else:
            stored = {name: self._node[name][rows] for name in names}
        return {name: stored[name].astype(str if name == "name" else float) for name in names}


class _Layout(ABC):
    """What the fields of one kind of file mean.

    Attributes:
        binary_fields: The fields that describe the binary.
        distance_field: The field with the luminosity distance in Mpc, if there is one.
        other_fields: The fields that `found` and `log_draw` read.
        generated: The number of injections that were drawn.
        time_yr: The time over which they were spread.
        snr_kind: Which SNR the file has, if any.
    """

    binary_fields: list[str]
    distance_field: str | None
    other_fields: list[str]
    generated: float
    time_yr: float
    snr_kind: SnrKind | None = None

    def __init__(self, table: _Table, thresholds: _Thresholds) -> None:
        self.table = table
        self.thresholds = thresholds

    @abstractmethod
    def found(self, block: _Block) -> Array:
        """Return whether each row was found."""

    @abstractmethod
    def log_draw(self, block: _Block, binaries: Binaries) -> Array:
        """Return each row's `InjectionCampaign.log_draw`."""


class _O3Layout(_Layout):
    """The releases of GWTC-3, with a group `injections`."""

    def __init__(self, table: _Table, thresholds: _Thresholds) -> None:
        super().__init__(table, thresholds)
        # A far_ field holds 0 or -1 where a search had no statistic, which would pass for a detection.
        self._ifar_fields = [name for name in table.names if name.startswith("ifar_")]
        if not self._ifar_fields:
            raise InvalidInputError("it lacks the searches' ifar_ columns, such as ifar_gstlal")
        self.binary_fields = _lvk_binary_fields(table)
        self.distance_field = "distance"
        self.other_fields = ["sampling_pdf", *self._ifar_fields, *table.present("mixture_weight", "optimal_snr_net")]
        self.generated = float(table.attribute("total_generated"))
        self.time_yr = float(table.attribute("analysis_time_s")) / _SECONDS_PER_YEAR
        self.snr_kind = "optimal" if "optimal_snr_net" in table.names else None

    def found(self, block: _Block) -> Array:
        by_a_search = np.any([block[name] > 1 / self.thresholds.far for name in self._ifar_fields], axis=0)
        is_semianalytic = np.isin(_runs_of(block), SEMIANALYTIC_RUNS)
        if not is_semianalytic.any():
            return by_a_search
        self.table.require("optimal_snr_net")
        return np.where(is_semianalytic, block["optimal_snr_net"] > self.thresholds.snr, by_a_search)

    def log_draw(self, block: _Block, binaries: Binaries) -> Array:
        return np.log(block["sampling_pdf"] / block.get("mixture_weight", 1.0)) + _log_cartesian_jacobian(binaries)


class _Gwtc4Layout(_Layout):
    """The releases of GWTC-4 and later, with a dataset `events`. They hold one run, or a mixture of several."""

    def __init__(self, table: _Table, thresholds: _Thresholds) -> None:
        super().__init__(table, thresholds)
        searches = np.atleast_1d(table.attribute("searches")).astype(str)
        self._far_fields = [f"{search}_far" for search in searches]

        factors = ("mass1_source", "mass2_source_GIVEN_mass1_source", "z", *_POLAR_SPINS)
        factor_fields = [f"lnpdraw_{name}" for name in factors]
        joint_polar_field = _JOINT_DRAW + "_".join(_POLAR_SPINS)
        joint_cartesian_field = _JOINT_DRAW + "_".join(_CARTESIAN_SPINS)
        if joint_polar_field in table.names:
            self._draw_fields = [joint_polar_field]
            self._log_jacobian = _log_polar_jacobian
        elif table.present(*factor_fields) and joint_cartesian_field not in table.names:
            self._draw_fields = factor_fields
            self._log_jacobian = _log_polar_jacobian
        else:
            self._draw_fields = [joint_cartesian_field]
            self._log_jacobian = _log_cartesian_jacobian

        self.binary_fields = _lvk_binary_fields(table)
        self.distance_field = "luminosity_distance"
        self.other_fields = ["weights", *self._draw_fields, *self._far_fields, *table.present(_SEMIANALYTIC_SNR)]
        self.generated = float(table.attribute("total_generated"))
        self.time_yr = float(table.attribute("total_analysis_time")) / _SECONDS_PER_YEAR
        self.snr_kind = "observed" if _SEMIANALYTIC_SNR in table.names else None

    def found(self, block: _Block) -> Array:
        fars = np.array([block[name] for name in self._far_fields])
        by_a_search = np.any((fars >= 0) & (fars < self.thresholds.far), axis=0)
        if _SEMIANALYTIC_SNR in block:
            return by_a_search | (block[_SEMIANALYTIC_SNR] > self.thresholds.snr)
        if np.isin(_runs_of(block), SEMIANALYTIC_RUNS).any():
            self.table.require(_SEMIANALYTIC_SNR)
        return by_a_search

    def log_draw(self, block: _Block, binaries: Binaries) -> Array:
        log_density = sum(block[name] for name in self._draw_fields) + self._log_jacobian(binaries)
        return log_density - np.log(block["weights"])


class _FoundOnlyLayout(_Layout):
    """The found rows alone, with gwpopulation's names, as datasets at the top of the file."""

    def __init__(self, table: _Table, thresholds: _Thresholds, file: h5py.File) -> None:
        super().__init__(table, thresholds)
        if thresholds.far != 1:
            raise InvalidInputError("it has no false-alarm rates, so far_threshold cannot be changed")
        table.require(*_FOUND_ONLY_BINARY, "prior", "total", "time")
        self.binary_fields = [*_FOUND_ONLY_BINARY, *table.present(*_ANGLES)]
        self.distance_field = None
        self.other_fields = ["prior"]
        self.generated = float(np.asarray(file["total"]).item())
        self.time_yr = float(np.asarray(file["time"]).item())

    def found(self, block: _Block) -> Array:
        return np.ones(len(block["prior"]), dtype=bool)

    def log_draw(self, block: _Block, binaries: Binaries) -> Array:
        return np.log(block["prior"])


def _layout_of(file: h5py.File, thresholds: _Thresholds) -> _Layout:
    if "injections" in file:
        return _O3Layout(_Table(file["injections"]), thresholds)
    if "events" in file:
        return _Gwtc4Layout(_Table(file["events"]), thresholds)
    if set(file) & {"prior", "total", *_FOUND_ONLY_BINARY}:
        return _FoundOnlyLayout(_Table(file), thresholds, file)
    raise InvalidInputError(
        "it has no group `injections` (O3), no dataset `events` (GWTC-4) and no `prior` and `total` "
        f"(found rows alone), only {list(file)[:10]}"
    )


def _lvk_binary_fields(table: _Table) -> list[str]:
    """Return the fields that describe a binary, in whichever of the LVK's spellings the table has."""
    redshift = "z" if "z" in table.names else "redshift"
    has_more_polar_spins = len(table.present(*_POLAR_SPINS)) > len(table.present(*_CARTESIAN_SPINS))
    spins = _POLAR_SPINS if has_more_polar_spins else _CARTESIAN_SPINS
    return ["mass1_source", "mass2_source", redshift, *spins, *table.present(*_ANGLES)]


def _read_campaign(layout: _Layout, cosmology: Cosmology) -> InjectionCampaign:
    table = layout.table
    names = [*layout.binary_fields, *layout.other_fields, *table.present("name", "time_geocenter")]
    if layout.distance_field:
        names.append(layout.distance_field)
    table.require(*names)
    rows = table.count_rows(names)
    if not rows:
        raise InvalidInputError("it has no rows")

    columns: dict[str, Array] = {}
    found = np.empty(rows, dtype=bool)
    log_draw = np.empty(rows)
    runs = []
    for start in range(0, rows, _ROWS_PER_BLOCK):
        place = slice(start, start + _ROWS_PER_BLOCK)
        block = table.read(names, place)
        binaries = _binaries_of(block, layout, cosmology, start)
        for name, column in binaries.columns().items():
            if name not in columns:
                columns[name] = np.full(rows, np.nan)
            columns[name][place] = column
        found[place] = layout.found(block)
        log_draw[place] = layout.log_draw(block, binaries)
        runs.append(_runs_of(block))

    row_runs = None if runs[0] is None else np.concatenate(runs)
    is_semianalytic = row_runs is not None and bool(np.isin(row_runs, SEMIANALYTIC_RUNS).all())
    return InjectionCampaign(
        Binaries(**columns),
        found,
        log_draw,
        layout.generated,
        layout.time_yr,
        is_semianalytic,
        row_runs,
        layout.snr_kind,
    )


def _binaries_of(block: _Block, layout: _Layout, cosmology: Cosmology, first_row: int) -> Binaries:
    values = {name: block[name] for name in layout.binary_fields}
    rows = len(values[layout.binary_fields[0]])
    checked = validate(Columns(values, rows), resolve_names(tuple(values), "lvk"), cosmology)
    if checked.faults:
        raise InvalidInputError.from_faults(checked.faults[:1]).shifted(first_row)
    if layout.distance_field is None:
        return checked.binaries

    # The searches saw each signal at the distance that it was injected at, whatever our cosmology is.
    distance_mpc = block[layout.distance_field]
    is_usable = np.isfinite(distance_mpc) & (distance_mpc > 0)
    if not is_usable.all():
        row = first_row + int(np.argmin(is_usable))
        raise InvalidInputError("must be a positive number", field=layout.distance_field, row=row)
    return checked.binaries.replace(luminosity_distance_gpc=distance_mpc / 1000)


def _runs_of(block: _Block) -> Array:
    """Return each row's observing run, from its name or its time, or None if the file has neither."""
    if "name" in block:
        names = np.strings.lower(np.strings.strip(block["name"]))
        return np.where(np.isin(names, ("o3a", "o3b")), "o3", names)
    if "time_geocenter" in block:
        gps = block["time_geocenter"]
        is_within = [(gps >= run.start_gps) & (gps <= run.end_gps) for run in OBSERVING_RUNS.values()]
        return np.select(is_within, list(OBSERVING_RUNS), "")
    return None


def _log_cartesian_jacobian(binaries: Binaries) -> Array:
    """Return ln of the Jacobian from (m1, m2, Cartesian spins) to (m1, q, magnitudes, cosine tilts)."""
    return np.log(binaries.mass_1_source * (2 * np.pi * binaries.a_1 * binaries.a_2) ** 2)


def _log_polar_jacobian(binaries: Binaries) -> Array:
    """Return ln of the Jacobian from (m1, m2, magnitudes, polar angles, azimuths) to the same variables."""
    sines_squared = (1 - binaries.cos_tilt_1**2) * (1 - binaries.cos_tilt_2**2)
    return np.log(binaries.mass_1_source * (2 * np.pi) ** 2) - np.log(sines_squared) / 2


def _require_usable(campaign: InjectionCampaign) -> None:
    # An infinite density is a weight of zero, which mixtures use.
    has_density = campaign.log_draw > -np.inf
    if not has_density.all():
        raise InvalidInputError(f"row {np.argmin(has_density)} has no positive draw density")
    if not len(campaign.found) <= campaign.generated < np.inf:
        raise InvalidInputError(f"it has {len(campaign.found)} rows of {campaign.generated:g} generated")
    if not 0 < campaign.time_yr < np.inf:
        raise InvalidInputError(f"its analysis time is {campaign.time_yr:g} years")
    if not campaign.found.any():
        raise InvalidInputError("no injection passes the threshold")
