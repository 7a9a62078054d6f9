"""From whatever holds a user's binaries to float columns of one length, under the user's own names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from gwpdet.answers import Note
from gwpdet.arrays import Array
from gwpdet.binaries import histories
from gwpdet.binaries.codes import IN_SOLAR_UNITS, REPEATS
from gwpdet.binaries.fields import ALIASES, BARE_NAMES, FIELDS, OWN_NAMES
from gwpdet.binaries.groups import Groups, column_named
from gwpdet.binaries.histories import Histories
from gwpdet.binaries.names import (
    account_for_unread,
    is_distance,
    is_history,
    is_known,
    is_read,
    may_hold_text,
    normalise,
    normalised,
    refuse_unknown,
)
from gwpdet.errors import MAX_FAULTS, Fault, InvalidInputError, excerpt
from gwpdet.schema import has_unit


@dataclass(frozen=True)
class Columns:
    """The columns with known names. NaN is a missing value."""

    values: dict[str, Array]
    rows: int
    notes: Sequence[Note] = ()
    groups: Groups | None = None  # for the option group_by

    def part(self, start: int, stop: int) -> "Columns":
        if start == 0 and stop >= self.rows:
            return self
        values = {name: column[start:stop] for name, column in self.values.items()}
        groups = self.groups and self.groups._replace(places=self.groups.places[start:stop])
        return Columns(values, min(stop, self.rows) - start, self.notes, groups)

    @staticmethod
    def joined(parts: Sequence["Columns"]) -> "Columns":
        """The parts of one table, in order."""
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        groups = [part.groups for part in parts if part.groups]
        return Columns(
            values, sum(part.rows for part in parts), parts[0].notes, Groups.joined(groups) if groups else None
        )

    def distance_names(self) -> list[str]:
        return [name for name in self.values if is_distance(name)]

    def histories(self, convention: str | None = None, compas_cuts: bool | None = None) -> Histories:
        names = normalised(tuple(self.values))
        return Histories({key: self.values[name] for key, name in names.items()}, names, convention, compas_cuts)

    def with_repeats_marked(self) -> "Columns":
        """A code's history has several rows for one merger. Once they are marked, the table can be split anywhere."""
        if REPEATS in self.values or not any(map(is_history, self.values)):
            return self
        repeats = self.histories().repeats()
        return self if repeats is None else replace(self, values=self.values | {REPEATS: 1.0 * repeats})


def as_columns(binaries: Any, *, lenient: bool = False, group_by: str | None = None) -> Columns:
    """Gather a mapping, a list of rows or a table.

    If `lenient`, a cell that is no number spoils only its row. `group_by` names a column of labels.
    """
    if isinstance(binaries, Columns):
        return binaries
    if isinstance(binaries, list | tuple):
        binaries = transpose_rows(binaries, group_by)
    given = list(binaries) if isinstance(binaries, Mapping) else _table_names(binaries)
    labels = None
    if group_by is not None and given:
        by_text = {str(name): name for name in given}
        labelled = by_text[column_named(group_by, by_text)]
        labels, given = binaries[labelled], [name for name in given if name != labelled or is_read(str(name))]
    if isinstance(binaries, Mapping):
        names, notes = given, []
        refuse_unknown(map(str, names))
    else:
        notes = account_for_unread(list(map(str, given)))
        names = [name for name in given if is_read(str(name))]
        if not names and len(binaries):
            raise InvalidInputError(f"no column has a name that we know. {notes[0].message if notes else ''}")

    values = {}
    for name in names:
        explicit, column = without_unit(name, binaries[name])
        if explicit in values or names.count(name) > 1:
            raise InvalidInputError("appears twice; keep one of the two", field=explicit)
        values[explicit] = as_floats(name, column, lenient=lenient)
    groups = {} if labels is None else {str(group_by): _groups(labels)}
    rows = _common_length(values | {name: own.places for name, own in groups.items() if name not in values})
    spread: Any = (
        np.ndarray.reshape if rows == 1 else np.broadcast_to
    )  # the latter is slow beside one binary's own cost
    own = next((Groups(one.labels, np.broadcast_to(one.places, rows)) for one in groups.values()), None)
    return Columns({name: c if c.ndim else spread(c, rows) for name, c in values.items()}, rows, notes, own)


def _groups(column: Any) -> Groups:
    if isinstance(column, Groups):
        return column
    if hasattr(column, "isna"):  # pandas' own missing value
        column = column.to_numpy(dtype=object, na_value=None)
    if isinstance(column, list | tuple) or np.ndim(column):
        return Groups.of_cells(column if isinstance(column, list | tuple) else np.ma.asarray(column).tolist())
    one = Groups.of_cells([column])
    return one._replace(places=one.places[0, ...])


def transpose_rows(rows: Sequence[Any], group_by: str | None = None) -> dict[str, list[Any]]:
    names: dict[str, Any] = {}
    for index, row in enumerate(rows):
        if not isinstance(row, dict | Mapping):
            raise InvalidInputError(
                f"a row must be an object of fields, not {excerpt(row)}", field="binaries", row=index
            )
        names.update(row)
    refuse_unknown(name for name in map(str, names) if name.lower() != (group_by or "").lower() or not name)
    if rows and not names:
        raise InvalidInputError("the rows are empty; give masses and a distance", field="binaries", row=0)
    return {name: [row.get(name) for row in rows] for name in names}


def as_floats(name: str, column: Any, *, lenient: bool = False) -> Array:
    """One column, or one scalar, as float64."""
    if type(column) is float or (type(column) is int and column.bit_length() < 64):
        return np.array(column, dtype=float)
    if (
        may_hold_text(name)
        and (cells := np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)).dtype.kind
        in "bOUS"
        and cells.ndim < 2
    ):
        values = [
            histories.cell_value(normalise(name), c.decode() if isinstance(c, bytes) else c)
            for c in cells.ravel().tolist()
        ]
        return np.array(values, dtype=float).reshape(cells.shape)
    if isinstance(column, list | tuple):
        return _cells_as_floats(name, column, lenient)
    if np.ma.isMaskedArray(column):
        return np.where(np.ma.getmaskarray(column), np.nan, as_floats(name, np.asarray(column), lenient=lenient))
    if isinstance(column, dict | str | bool | int) or column is None:
        return _cells_as_floats(name, [column], lenient)[0, ...]
    if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):  # pandas' own missing value
        column = column.to_numpy(dtype=object, na_value=None)
    array = np.asarray(column)
    if array.ndim > 1:
        raise InvalidInputError(f"must be one number or one column, not of shape {array.shape}", field=name)
    if array.dtype.kind in "fiu":
        return array.astype(float, copy=False)
    return _cells_as_floats(name, array.reshape(-1).tolist(), lenient).reshape(array.shape)


def _cells_as_floats(name: str, cells: Sequence[Any], lenient: bool) -> Array:
    if set(map(type, cells)) <= {float, int, type(None), np.float64}:
        try:
            return np.array(cells, dtype=float)
        except OverflowError:
            pass
    floats, faults = np.empty(len(cells)), []
    for row, cell in enumerate(cells):
        if cell is None or (isinstance(cell, str) and not cell.strip()):
            floats[row] = np.nan
        elif isinstance(cell, Real) and not isinstance(cell, bool):
            floats[row] = np.inf if isinstance(cell, int) and cell.bit_length() > 1000 else float(cell)
        elif lenient:
            floats[row] = np.inf  # invalid in every field, where NaN would pass for an angle left out
        else:
            faults.append(Fault(name, row, f"must be a number, not {excerpt(cell)}"))
            if len(faults) == MAX_FAULTS:
                break
    if faults:
        raise InvalidInputError.from_faults(faults)
    return floats


def _table_names(table: Any) -> list[Any]:
    for holder, attribute in ((table, "colnames"), (table, "column_names"), (table, "columns")):
        if hasattr(holder, attribute):
            return list(getattr(holder, attribute))
    if isinstance(table, np.ndarray) and table.dtype.names:
        return list(table.dtype.names)
    message = f"must be an object of columns, a list of rows or a table, not {type(table).__name__}"
    raise InvalidInputError(message, field="binaries")


def without_unit(name: str, column: Any) -> tuple[str, Any]:
    """Convert an astropy quantity. A distance that carries its unit is no longer ambiguous, and is renamed."""
    if type(column) is float:
        return name, column
    if isinstance(column, list | tuple) and any(hasattr(kind, "unit") for kind in set(map(type, column))):
        return _cells_without_units(name, column)
    unit = getattr(column, "unit", None)
    if unit is None:
        if has_unit(column):
            raise InvalidInputError("has units that are not astropy's; give plain numbers", field=name)
        return name, column
    name, factor = conversion(name, unit)
    values = as_floats(name, np.asarray(column))
    return name, np.where(getattr(column, "mask", False), np.nan, values * factor)


def _cells_without_units(name: str, cells: Sequence[Any]) -> tuple[str, list[Any]]:
    explicit, values = name, []
    for row, cell in enumerate(cells):
        if hasattr(cell, "unit"):
            explicit, cell = without_unit(name, cell)
        elif cell is not None and cell == cell:
            raise InvalidInputError("has no unit, and other cells have; give all a unit, or none", field=name, row=row)
        values.append(None if cell is None else float(cell))
    return explicit, values


def has_a_unit(name: str) -> bool:
    """Whether a unit that a file states for this column must be checked."""
    return is_known(name) or normalise(name) in histories.UNITS


def conversion(name: str, unit: Any) -> tuple[str, float]:
    """The name of a column that has this astropy unit, and the factor that takes it to ours."""
    key = normalise(name)
    if key in histories.METALLICITIES and str(unit).lower() == "zsun":
        return IN_SOLAR_UNITS, 1.0
    if key.endswith("distance") or key == "dist":
        name = key = f"{'comoving' if key.startswith('comoving') else 'luminosity'}_distance_gpc"
    bare = {alias: ours for names in (OWN_NAMES | BARE_NAMES).values() for alias, ours in names.items()}
    wanted = FIELDS[key if key in FIELDS else (ALIASES | bare).get(key, "mass_1_source")].kind.unit
    if key in histories.NAMES:
        wanted = histories.UNITS.get(key, unit)  # a weight or a flag may have any
        if wanted is unit:
            return name, 1.0
    try:
        if str(unit).startswith("dex"):  # astropy would take 10 to the power of the factor, and not of the values
            raise TypeError
        return name, unit.to(wanted)
    except (ValueError, TypeError, AttributeError):
        raise InvalidInputError(f"is in {unit}, which is not like {wanted or 'a pure number'}", field=name) from None


def _common_length(values: dict[str, Array]) -> int:
    lengths = {name: len(column) for name, column in values.items() if column.ndim}
    if not lengths:
        return 1 if values else 0
    first, rows = next(iter(lengths.items()))
    for name, length in lengths.items():
        if length != rows:
            message = f"has {length} values but {first} has {rows}; give columns of one length, or a single number"
            raise InvalidInputError(message, field=name)
    return rows
