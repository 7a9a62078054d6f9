"""Reading a CSV table of sensitive volumes in cells."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.encoding import decoded

_MASSES = ("mass_1_min", "mass_1_max", "mass_2_min", "mass_2_max")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # a row may start with a spreadsheet's error, such as #DIV/0!


@dataclass(frozen=True)
class VolumeTable:
    """Spans are by cell, then low and high. A layer is a span of redshift or of χ_eff."""

    by: Literal["z", "chi_eff"]
    mass_1: Array
    mass_2: Array
    layer: Array
    vt: Array
    sigma: Array

    def joined(self, other: "VolumeTable") -> "VolumeTable":
        if other.by != self.by:
            raise InvalidInputError(f"one table has layers of {self.by}, and its test file of {other.by}")
        arrays = (np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items() if name != "by")
        return VolumeTable(self.by, *arrays)


def read_volume_table(path: Path) -> VolumeTable:
    try:
        return _table(_lines(path))
    except (ValueError, csv.Error) as error:
        raise InvalidInputError(f"{path.name} cannot be read as volumes in cells: {error}") from None


def _lines(path: Path) -> list[tuple[int, list[str]]]:
    """Each line's number and cells, but for blank lines and comments."""
    lines = ["" if _COMMENT.match(line) else line for line in decoded(path.read_bytes()).splitlines()]
    header = next((line for line in lines if line.strip()), "")
    reader = csv.reader(lines, delimiter=max(",;\t", key=header.count), strict=True)
    return [(reader.line_num, cells) for row in reader if any(cells := [cell.strip() for cell in row])]


def _table(lines: list[tuple[int, list[str]]]) -> VolumeTable:
    header = [name.lower() for name in lines[0][1]] if lines else []
    by: Literal["z", "chi_eff"] = "chi_eff" if "chi_eff_min" in header else "z"
    names = (*_MASSES, f"{by}_min", f"{by}_max", "vt", "sigma")
    if wrong := [name for name in names if header.count(name) != 1]:
        raise ValueError(f"its first line must name {', '.join(wrong)} once each")
    if by == "chi_eff" and "z_min" in header:
        raise ValueError("it has layers of both z and chi_eff, and only one can be used")
    if len(lines) < 2:
        raise ValueError("it has no cells")
    rows = np.array([_numbers(number, cells, header, names) for number, cells in lines[1:]])
    table = VolumeTable(by, rows[:, :2], rows[:, 2:4], rows[:, 4:6], rows[:, 6], rows[:, 7])
    lowest, highest = (0, 100) if by == "z" else (-0.99, 0.99)
    _, first = np.unique(rows[:, :6], axis=0, return_index=True)
    rules = {
        "each minimum must be below its maximum": (rows[:, 0:6:2] < rows[:, 1:6:2]).all(axis=1),
        "masses must be positive, and mass_2_min no more than mass_1_min": (rows[:, 2] > 0)
        & (rows[:, 2] <= rows[:, 0]),
        f"{by} must be from {lowest} to {highest}": (rows[:, 4] >= lowest) & (rows[:, 5] <= highest),
        "vt must not be negative, and sigma must be positive where vt is": (table.vt == 0)
        | (rows[:, 6:] > 0).all(axis=1),
        "the cell is given twice": np.isin(np.arange(len(rows)), first),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise ValueError(f"line {lines[1 + int(np.argmin(holds))][0]}: {rule}")
    if not table.vt.any():
        raise ValueError("every vt is zero")
    return table


def _numbers(line: int, cells: list[str], header: list[str], names: tuple[str, ...]) -> list[float]:
    if len(cells) < len(header) or any(cells[len(header) :]):
        raise ValueError(f"line {line} has {len(cells)} cells, and the header {len(header)}")
    numbers = []
    for name in names:
        cell = cells[header.index(name)]
        try:
            numbers.append(float(cell.replace("\N{MINUS SIGN}", "-")))
        except ValueError:
            numbers.append(np.nan)
        if not np.isfinite(numbers[-1]):
            raise ValueError(f"line {line}: {name} must be a number, not {excerpt(cell)}")
    return numbers
