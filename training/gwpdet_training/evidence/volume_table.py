"""Reading a text table of sensitive volumes, in cells of mass and of either redshift or χ_eff."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.cells import parse_numbers, stated_unit
from gwpdet.io.dialect import NoHeaderError
from gwpdet.io.text import read_text

_LayerVariable = Literal["z", "chi_eff"]

_COMMON_COLUMNS = ("mass_1_min", "mass_1_max", "mass_2_min", "mass_2_max", "vt", "sigma")
_LAYER_COLUMNS = {"z": ("z_min", "z_max"), "chi_eff": ("chi_eff_min", "chi_eff_max")}
_LAYER_RANGES = {"z": (0, 100), "chi_eff": (-0.99, 0.99)}


@dataclass(frozen=True)
class VolumeTable:
    """Sensitive volumes in cells. Each span has the shape (cells, 2), with a cell's low edge and then its high one.

    Attributes:
        by: The variable that cuts each pair of mass bins into layers.
        mass_1: The span of the primary's mass, in solar masses in the source frame.
        mass_2: The same, of the secondary's.
        layer: The span of redshift or of χ_eff.
        vt: Each cell's sensitive volume, in Gpc³ yr.
        sigma: Its one-sigma error, in Gpc³ yr.
    """

    by: _LayerVariable
    mass_1: Array
    mass_2: Array
    layer: Array
    vt: Array
    sigma: Array

    def joined(self, other: "VolumeTable") -> "VolumeTable":
        """Return a table of these cells, and then those of another.

        Args:
            other: The cells of the test file. Their layers must be of the same variable.
        """
        if other.by != self.by:
            raise InvalidInputError(f"one table has layers of {self.by}, and its test file of {other.by}")
        return VolumeTable(
            by=self.by,
            mass_1=np.concatenate([self.mass_1, other.mass_1]),
            mass_2=np.concatenate([self.mass_2, other.mass_2]),
            layer=np.concatenate([self.layer, other.layer]),
            vt=np.concatenate([self.vt, other.vt]),
            sigma=np.concatenate([self.sigma, other.sigma]),
        )


def read_volume_table(path: Path) -> VolumeTable:
    """Read and check a table of sensitive volumes. An error names the row at fault, counting from zero.

    Args:
        path: A text table with a row for each cell. Its columns are `mass_1_min`, `mass_1_max`, `mass_2_min` and
            `mass_2_max`; `z_min` and `z_max`, or `chi_eff_min` and `chi_eff_max`; and `vt` and `sigma`.
    """
    try:
        volumes = _volumes_in(_read_cells(path))
        _check_cells(volumes)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path.name} cannot be read as volumes in cells: {error}") from None
    return volumes


def _is_wanted(name: str) -> bool:
    return name.lower() in (*_COMMON_COLUMNS, *_LAYER_COLUMNS["z"], *_LAYER_COLUMNS["chi_eff"])


def _read_cells(path: Path) -> pa.Table:
    """Return a file's table, with every cell as text."""
    with path.open("rb") as stream:
        try:
            return pa.concat_tables(read_text(stream, _is_wanted))
        except NoHeaderError:
            return pa.table({})  # which is refused for the columns that it lacks, and not for lacking a binary's


def _volumes_in(table: pa.Table) -> VolumeTable:
    """Return the numbers in a table of text, or raise an error if its columns are not the right ones."""
    header = [name.lower() for name in table.column_names]
    by: _LayerVariable = "chi_eff" if "chi_eff_min" in header else "z"
    names = (*_COMMON_COLUMNS, *_LAYER_COLUMNS[by])
    missing_or_repeated = [name for name in names if header.count(name) != 1]
    if missing_or_repeated:
        raise InvalidInputError(f"its header must name {', '.join(missing_or_repeated)} once each")
    if by == "chi_eff" and "z_min" in header:
        raise InvalidInputError("it has layers of both z and chi_eff, and only one can be used")
    if not table.num_rows:
        raise InvalidInputError("it has no cells")

    numbers = {name: _finite_numbers(table, header.index(name)) for name in names}

    def span(variable: str) -> Array:
        return np.column_stack([numbers[f"{variable}_min"], numbers[f"{variable}_max"]])

    return VolumeTable(by, span("mass_1"), span("mass_2"), span(by), numbers["vt"], numbers["sigma"])


def _finite_numbers(table: pa.Table, column: int) -> Array:
    field = table.field(column)
    if stated_unit(field):
        message = "states a unit, and none is converted here; give solar masses and Gpc³ yr, and leave the unit out"
        raise InvalidInputError(message, field=field.name)
    numbers = np.array(parse_numbers(table[column]).numbers)
    is_finite = np.isfinite(numbers)
    if not is_finite.all():
        row = int(np.argmin(is_finite))
        cell = table[column][row].as_py()
        raise InvalidInputError(f"must be a number, not {excerpt(cell)}", field=field.name, row=row)
    return numbers


def _check_cells(volumes: VolumeTable) -> None:
    """Raise an error if a cell's edges or volume make no sense."""
    edges = np.stack([volumes.mass_1, volumes.mass_2, volumes.layer], axis=1)  # by cell, variable, and low or high
    _require((edges[:, :, 0] < edges[:, :, 1]).all(axis=1), "each minimum must be below its maximum")

    mass_1_min = volumes.mass_1[:, 0]
    mass_2_min = volumes.mass_2[:, 0]
    are_masses_in_order = (mass_2_min > 0) & (mass_2_min <= mass_1_min)
    _require(are_masses_in_order, "masses must be positive, and mass_2_min no more than mass_1_min")

    lowest, highest = _LAYER_RANGES[volumes.by]
    is_in_range = (volumes.layer[:, 0] >= lowest) & (volumes.layer[:, 1] <= highest)
    _require(is_in_range, f"{volumes.by} must be from {lowest} to {highest}")

    is_measured = (volumes.vt > 0) & (volumes.sigma > 0)
    _require(is_measured | (volumes.vt == 0), "vt must not be negative, and sigma must be positive where vt is")

    _, first_rows = np.unique(edges, axis=0, return_index=True)
    _require(np.isin(np.arange(len(edges)), first_rows), "the cell is given twice")

    if not volumes.vt.any():
        raise InvalidInputError("every vt is zero")


def _require(holds: Array, rule: str) -> None:
    """Raise an error that names the first row for which a rule does not hold."""
    if not holds.all():
        raise InvalidInputError(rule, row=int(np.argmin(holds)))
