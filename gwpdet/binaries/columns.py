"""Gather whatever holds a user's binaries into float columns of one length, still under the user's own names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from gwpdet.answers import Note
from gwpdet.arrays import Array
from gwpdet.binaries import histories
from gwpdet.binaries.codes import IN_SOLAR_UNITS, REPEATS
from gwpdet.binaries.fields import unit_of
from gwpdet.binaries.groups import Groups, column_named
from gwpdet.binaries.histories import Histories
from gwpdet.binaries.names import (
    account_for_unread,
    is_distance,
    is_history,
    is_known,
    is_read,
    looks_like_a_distance,
    may_hold_text,
    names_by_key,
    normalise,
    refuse_unknown,
)
from gwpdet.errors import LONGEST_NAME, MAX_FAULTS, Fault, InvalidInputError, excerpt
from gwpdet.schema import has_unit

_PLAIN_CELL_TYPES = {float, int, type(None), np.float64}
_MOST_BITS_OF_A_FLOAT = 1000  # A Python integer with many more would overflow.


@dataclass(frozen=True)
class Columns:
    """Those columns of a user's table that we read. Their values have not been checked yet.

    Attributes:
        values: Each column as floats, by the user's name for it. NaN is a missing value.
        rows: The length of every column.
        notes: Which of the table's other columns were ignored.
        groups: Each row's group, if the option `group_by` was given.
        unread_names: The names of the table's other columns.
    """

    values: dict[str, Array]
    rows: int
    notes: Sequence[Note] = ()
    groups: Groups | None = None
    unread_names: Sequence[str] = ()

    def part(self, start: int, stop: int) -> "Columns":
        """Return the rows from `start` up to `stop`, which may lie past the end, without copying them."""
        if start == 0 and stop >= self.rows:
            return self
        values = {name: column[start:stop] for name, column in self.values.items()}
        groups = None
        if self.groups is not None:
            groups = Groups(self.groups.labels, self.groups.places[start:stop])
        return replace(self, values=values, rows=min(stop, self.rows) - start, groups=groups)

    @staticmethod
    def joined(parts: Sequence["Columns"]) -> "Columns":
        """Return a whole table from its `parts`, in order. They all have the first one's names and notes."""
        first = parts[0]
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in first.values}
        rows = sum(part.rows for part in parts)
        groups_of_parts = [part.groups for part in parts if part.groups]
        groups = Groups.joined(groups_of_parts) if groups_of_parts else None
        return replace(first, values=values, rows=rows, groups=groups)

    def distance_names(self) -> list[str]:
        """Return the names of the columns that give a distance or a redshift."""
        return [name for name in self.values if is_distance(name)]

    def require_no_unread_distance(self) -> None:
        """Raise an error if the table's only distances seem to be in a column that we do not read.

        Call it wherever a table with no distances is spread over all redshifts unasked, as a merger list must not be.
        """
        suspects = [name for name in self.unread_names if looks_like_a_distance(name)]
        if suspects and not self.distance_names():
            message = (
                "looks like a redshift or a distance, but is no name that we know, so the binaries would be spread "
                "over all redshifts. Name it redshift or luminosity_distance_mpc (--column ours=theirs renames), or "
                "leave it out (--drop COLUMN)"
            )
            raise InvalidInputError(message, field=suspects[0][:LONGEST_NAME], fault="unknown_field")

    def histories(self, convention: str | None = None, compas_cuts: bool | None = None) -> Histories:
        """Return a reader of the binaries' past. `Histories` describes the options `convention` and `compas_cuts`."""
        names = names_by_key(tuple(self.values))
        columns = {key: self.values[name] for key, name in names.items()}
        return Histories(columns, names, convention, compas_cuts)

    def with_repeats_marked(self) -> "Columns":
        """Return the table with a column that marks each row which gives the previous row's merger again.

        A code's history has several rows for one merger. Once they are marked, the table can be split anywhere.
        """
        if REPEATS in self.values or not any(is_history(name) for name in self.values):
            return self
        is_repeat = self.histories().repeats()
        if is_repeat is None:
            return self
        return replace(self, values=self.values | {REPEATS: 1.0 * is_repeat})


def as_columns(binaries: Any, *, lenient: bool = False, group_by: str | None = None) -> Columns:
    """Gather a user's binaries into columns. A single number stands for every row.

    An unknown name in a mapping or a row is likely a typing slip, and is refused. A table's is ignored, with a note.

    Args:
        binaries: A mapping of names to columns or numbers, a list of rows, a structured array, or a table of pandas,
            astropy, Arrow or the like.
        lenient: Whether a cell that is no number spoils only its row. Otherwise it raises an error.
        group_by: The name of a column of labels.
    """
    if isinstance(binaries, Columns):
        return binaries
    if isinstance(binaries, list | tuple):
        binaries = _transpose_rows(binaries, group_by)
    is_mapping = isinstance(binaries, Mapping)
    names = list(binaries) if is_mapping else _names_in_table(binaries)

    labels = None
    if group_by is not None and names:
        names_by_text = {str(name): name for name in names}
        labels_name = names_by_text[column_named(group_by, names_by_text)]
        labels = binaries[labels_name]
        if not is_read(str(labels_name)):
            names = [name for name in names if name != labels_name]

    unread_names: list[str] = []
    if is_mapping:
        refuse_unknown(map(str, names))
        notes: list[Note] = []
    else:
        unread_names = [str(name) for name in names if not is_read(str(name))]
        names, notes = _without_unread_columns(binaries, names)

    values = _read_floats(binaries, names, lenient)
    if labels is None:
        rows = _common_length(values)
        return Columns(_broadcast_numbers(values, rows), rows, notes, unread_names=unread_names)

    groups = _as_groups(labels)
    rows = _common_length(values if group_by in values else values | {str(group_by): groups.places})
    groups = Groups(groups.labels, np.broadcast_to(groups.places, rows))
    return Columns(_broadcast_numbers(values, rows), rows, notes, groups, unread_names)


def _transpose_rows(rows: Sequence[Any], group_by: str | None) -> dict[str, list[Any]]:
    """Return a list of rows as columns, with None wherever a row lacks a field."""
    fields: dict[str, Any] = {}  # Only its keys matter, which keep the order in which they first appear.
    for index, row in enumerate(rows):
        if not isinstance(row, dict | Mapping):  # The test for dict is much the faster, and comes first.
            message = f"a row must be an object of fields, not {excerpt(row)}"
            raise InvalidInputError(message, field="binaries", row=index)
        fields.update(row)

    # Refuse unknown names before building a whole column for each.
    names = [str(name) for name in fields]
    if group_by:
        names = [name for name in names if name.lower() != group_by.lower()]
    refuse_unknown(names)
    if rows and not fields:
        raise InvalidInputError("the rows are empty; give masses and a distance", field="binaries", row=0)
    return {name: [row.get(name) for row in rows] for name in fields}


def _names_in_table(table: Any) -> list[Any]:
    """Return the names of a table's columns, from wherever its library keeps them."""
    for attribute in ("colnames", "column_names", "columns"):  # astropy's, Arrow's, and pandas' or polars'
        if hasattr(table, attribute):
            return list(getattr(table, attribute))
    if isinstance(table, np.ndarray) and table.dtype.names:
        return list(table.dtype.names)
    message = f"must be an object of columns, a list of rows or a table, not {type(table).__name__}"
    raise InvalidInputError(message, field="binaries")


def _without_unread_columns(table: Any, names: list[Any]) -> tuple[list[Any], list[Note]]:
    """Return those of a table's names that we read, and a note that lists the rest."""
    notes = account_for_unread([str(name) for name in names])
    names_to_read = [name for name in names if is_read(str(name))]
    if not names_to_read and len(table):
        ignored = notes[0].message if notes else ""
        raise InvalidInputError(f"no column has a name that we know. {ignored}")
    return names_to_read, notes


def _read_floats(table: Any, names: list[Any], lenient: bool) -> dict[str, Array]:
    """Return the columns of these names as floats, in our units."""
    values = {}
    for name in names:
        final_name, column = without_unit(name, table[name])
        if final_name in values or names.count(name) > 1:
            raise InvalidInputError("appears twice; keep one of the two", field=final_name)
        values[final_name] = as_floats(name, column, lenient=lenient)
    return values


def _as_groups(labels: Any) -> Groups:
    """Return the groups of a column of labels. For a single label, `places` has no dimensions."""
    if isinstance(labels, Groups):
        return labels
    if hasattr(labels, "isna"):  # pandas has a missing value of its own.
        labels = labels.to_numpy(dtype=object, na_value=None)
    if isinstance(labels, list | tuple):
        return Groups.of_cells(labels)
    if np.ndim(labels):
        return Groups.of_cells(np.ma.asarray(labels).tolist())  # A masked cell becomes None.
    groups = Groups.of_cells([labels])
    return Groups(groups.labels, groups.places.reshape(()))


def _common_length(values: dict[str, Array]) -> int:
    """Return the length that all the columns must share. Single numbers alone make one row."""
    lengths = {name: len(column) for name, column in values.items() if column.ndim}
    if not lengths:
        return 1 if values else 0
    first_name, rows = next(iter(lengths.items()))
    for name, length in lengths.items():
        if length != rows:
            message = f"has {length} values but {first_name} has {rows}; give columns of one length, or a single number"
            raise InvalidInputError(message, field=name)
    return rows


def _broadcast_numbers(values: dict[str, Array], rows: int) -> dict[str, Array]:
    """Return the columns, with each single number spread over all the rows."""
    columns = {}
    for name, column in values.items():
        if column.ndim:
            columns[name] = column
        elif rows == 1:
            columns[name] = column.reshape(1)  # broadcast_to is slow beside one binary's own cost.
        else:
            columns[name] = np.broadcast_to(column, rows)
    return columns


# From cells to floats.


def as_floats(name: str, column: Any, *, lenient: bool = False) -> Array:
    """Return one column, or one number, as float64. A missing or masked value becomes NaN.

    Args:
        name: The user's name for it.
        column: A list, an array, a column of some library's table, or a single value.
        lenient: Whether a cell that is no number becomes infinite, and so invalid. Otherwise it raises an error.
    """
    if type(column) is float or (type(column) is int and column.bit_length() < 64):
        return np.array(column, dtype=float)

    is_list = isinstance(column, list | tuple)
    if may_hold_text(name):
        cells = np.asarray(column, dtype=object if is_list else None)
        if cells.dtype.kind in "bOUS" and cells.ndim < 2:  # booleans, objects, text or bytes
            return _words_as_floats(name, cells)
    if is_list:
        return _cells_as_floats(name, column, lenient)
    if np.ma.isMaskedArray(column):
        values = as_floats(name, np.asarray(column), lenient=lenient)
        return np.where(np.ma.getmaskarray(column), np.nan, values)
    if column is None or isinstance(column, dict | str | bool | int):
        return _cells_as_floats(name, [column], lenient).reshape(())
    if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):  # pandas has a missing value of its own.
        column = column.to_numpy(dtype=object, na_value=None)

    array = np.asarray(column)
    if array.ndim > 1:
        raise InvalidInputError(f"must be one number or one column, not of shape {array.shape}", field=name)
    if array.dtype.kind in "fiu":
        return array.astype(float, copy=False)
    return _cells_as_floats(name, array.reshape(-1).tolist(), lenient).reshape(array.shape)


def _words_as_floats(name: str, cells: Array) -> Array:
    """Return the numbers that a column's words stand for, such as a code's names for the types of star."""
    key = normalise(name)
    values = []
    for cell in cells.ravel().tolist():
        text_or_number = cell.decode() if isinstance(cell, bytes) else cell
        values.append(histories.cell_value(key, text_or_number))
    return np.array(values, dtype=float).reshape(cells.shape)


def _cells_as_floats(name: str, cells: Sequence[Any], lenient: bool) -> Array:
    """Return Python objects as floats. NumPy alone would also accept booleans and text."""
    if set(map(type, cells)) <= _PLAIN_CELL_TYPES:
        try:
            return np.array(cells, dtype=float)
        except OverflowError:
            pass  # Some integer is too large, and the loop below deals with it.

    floats = np.empty(len(cells))
    faults = []
    for row, cell in enumerate(cells):
        if cell is None or (isinstance(cell, str) and not cell.strip()):
            floats[row] = np.nan
        elif isinstance(cell, int) and cell.bit_length() > _MOST_BITS_OF_A_FLOAT:
            floats[row] = np.inf
        elif isinstance(cell, Real) and not isinstance(cell, bool):
            floats[row] = float(cell)
        elif lenient:
            floats[row] = np.inf  # It is invalid in every field, where NaN would pass for an angle left out.
        else:
            faults.append(Fault(name, row, f"must be a number, not {excerpt(cell)}"))
            if len(faults) == MAX_FAULTS:
                break
    if faults:
        raise InvalidInputError.from_faults(faults)
    return floats


# From astropy's units to ours.


def without_unit(name: str, column: Any) -> tuple[str, Any]:
    """Convert a column that has an astropy unit to plain numbers in our unit. Any other is returned as it is.

    Args:
        name: The user's name for it.
        column: A column, a single value, or a list of quantities.

    Returns:
        Its name, which `conversion` may change, and its values.
    """
    if type(column) is float:
        return name, column
    if isinstance(column, list | tuple):
        cell_types = set(map(type, column))
        if any(hasattr(cell_type, "unit") for cell_type in cell_types):
            return _cells_without_units(name, column)

    unit = getattr(column, "unit", None)
    if unit is None:
        if has_unit(column):
            raise InvalidInputError("has units that are not astropy's; give plain numbers", field=name)
        return name, column
    name, factor = unit_conversion(name, unit)
    values = as_floats(name, np.asarray(column))
    is_masked = getattr(column, "mask", False)
    return name, np.where(is_masked, np.nan, values * factor)


def _cells_without_units(name: str, cells: Sequence[Any]) -> tuple[str, list[Any]]:
    """Convert a list in which every cell that is not missing must carry a unit of its own."""
    final_name = name
    values = []
    for row, cell in enumerate(cells):
        if hasattr(cell, "unit"):
            final_name, cell = without_unit(name, cell)
        elif cell is not None and cell == cell:  # NaN is missing too, and is unequal to itself.
            raise InvalidInputError("has no unit, and other cells have; give all a unit, or none", field=name, row=row)
        values.append(None if cell is None else float(cell))
    return final_name, values


def unit_matters(name: str) -> bool:
    """Return whether a unit that a file states for the column of this `name` must be checked."""
    return is_known(name) or normalise(name) in histories.UNITS


def unit_conversion(name: str, unit: Any) -> tuple[str, float]:
    """Return how to read a column that states its unit, or raise an error if that unit cannot be right.

    Args:
        name: The user's name for a column that we read.
        unit: Its astropy unit.

    Returns:
        The name to read it under, and the factor that takes its values to our unit. A bare distance is no longer
        ambiguous once it has a unit, so it is renamed. So is a metallicity in solar units.
    """
    key = normalise(name)
    if key in histories.METALLICITIES and str(unit).lower() == "zsun":
        return IN_SOLAR_UNITS, 1.0
    if key.endswith("distance") or key == "dist":
        key = "comoving_distance_gpc" if key.startswith("comoving") else "luminosity_distance_gpc"
        name = key

    if key not in histories.HISTORY_NAMES:
        our_unit = unit_of(key)
    elif key in histories.UNITS:
        our_unit = histories.UNITS[key]
    else:
        return name, 1.0  # A weight or a flag may have any unit.

    message = f"is in {unit}, which is not like {our_unit or 'a pure number'}"
    if str(unit).startswith("dex"):  # astropy would take 10 to the power of the factor, and not of the values.
        raise InvalidInputError(message, field=name)
    try:
        return name, unit.to(our_unit)
    except (ValueError, TypeError, AttributeError):
        raise InvalidInputError(message, field=name) from None
