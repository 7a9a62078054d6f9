"""Columns that a population synthesis code keeps in another table of its file, joined to the mergers by their ids."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.dialect import IsWanted
from gwpdet.io.hdf5_layouts import Node, StoredColumn, as_text, columns_of

_ROWS_AT_ONCE = 2**18  # of the other table, so that memory does not grow with it

_ColumnsByName = dict[str, StoredColumn]


class _Join(NamedTuple):
    """A column to fetch from a table that lies beside the mergers' own."""

    table: str
    id_column: str  # which both tables have
    column: str
    is_flag: bool = False  # a flag is true if any of an id's rows has it; any other column must agree among them
    only_to: str | None = None  # the path of the one table in which the id means the same, if there is only one


_JOINS = (
    # COMPAS
    _Join("BSE_System_Parameters", "SEED", "Metallicity@ZAMS(1)"),
    _Join("BSE_Common_Envelopes", "SEED", "Optimistic_CE", is_flag=True),
    _Join("BSE_Common_Envelopes", "SEED", "Immediate_RLOF>CE", is_flag=True),
    # COSMIC, which has used both names for its initial conditions
    _Join("initC", "bin_num", "metallicity"),
    _Join("initCond", "bin_num", "metallicity"),
    # POSYDON
    _Join("oneline", "index", "metallicity", only_to="/history"),
    _Join("oneline", "index", "S1_spin_orbit_tilt_at_merger", only_to="/history"),
    _Join("oneline", "index", "S1_spin_orbit_tilt_merger", only_to="/history"),
    _Join("oneline", "index", "S1_spin_orbit_tilt_second_SN", only_to="/history"),
    _Join("oneline", "index", "S2_spin_orbit_tilt_at_merger", only_to="/history"),
    _Join("oneline", "index", "S2_spin_orbit_tilt_merger", only_to="/history"),
    _Join("oneline", "index", "S2_spin_orbit_tilt_second_SN", only_to="/history"),
)


class MassEvolved(NamedTuple):
    """The mass of the stars that a file's rows stand for."""

    solar_masses: float
    is_in_the_weights: bool = False  # true if each row's weight is per solar mass already


def joined_columns(mergers: Node, columns: list[StoredColumn], is_wanted: IsWanted) -> list[StoredColumn]:
    """Return the columns that other tables of the file hold for the mergers, and that their own table lacks.

    Args:
        mergers: The table that is being read.
        columns: That table's own columns.
        is_wanted: Whether a column will be read as numbers. It chooses among POSYDON's sets of weights.
    """
    merger_columns = {column.name: column for column in columns}
    candidates = [
        *_listed_joins(mergers, merger_columns),
        *_cosmic_columns(mergers, merger_columns),
        *_posydon_weights(mergers, merger_columns, is_wanted),
    ]
    joined: _ColumnsByName = {}
    for column in candidates:
        if column.name not in merger_columns:
            joined.setdefault(column.name, column)
    return list(joined.values())


def mass_evolved(mergers: Node, is_wanted: IsWanted) -> MassEvolved | None:
    """Return the mass of stars that the rows stand for, if their file says, as POSYDON's and COSMIC's do.

    Args:
        mergers: The table that is being read.
        is_wanted: Whether a column will be read as numbers.
    """
    if any(is_wanted(name) for name in _posydon_weight_tables(mergers)):
        # Each weight is per solar mass formed at its own metallicity, so the rows stand for one at each metallicity.
        metallicities = _columns_by_name(mergers.file.get("mass_per_metallicity")).get("index")
        if metallicities is None:
            return None
        return MassEvolved(float(metallicities.shape[0]), is_in_the_weights=True)

    # COSMIC adds a row to mass_stars at each step, with the mass of all the stars that it has sampled so far.
    mass_columns = _columns_by_name(mergers.parent.get("mass_stars"))
    mass_columns.pop("index", None)
    if len(mass_columns) != 1:
        return None
    (mass_column,) = mass_columns.values()
    masses = mass_column.read(slice(None))
    if not masses.size or masses.dtype.kind not in "fiu":
        return None
    return MassEvolved(float(masses.max()))


def _columns_by_name(table: Node | None) -> _ColumnsByName:
    """Return a table's columns, or none if the file has no such table."""
    if table is None:
        return {}
    return {column.name: column for column in columns_of(table)}


def _listed_joins(mergers: Node, merger_columns: _ColumnsByName) -> Iterator[StoredColumn]:
    """Yield each column of `_JOINS` that the file has."""
    for join in _JOINS:
        other_table = mergers.parent.get(join.table)
        merger_ids = merger_columns.get(join.id_column)
        if other_table == mergers or merger_ids is None or join.only_to not in (None, mergers.name):
            continue
        other_columns = _columns_by_name(other_table)
        other_ids = other_columns.get(join.id_column)
        values = other_columns.get(join.column)
        if other_ids is None or values is None:
            continue
        if len(other_ids.shape) == 1 and other_ids.shape == values.shape:
            lookup = _Lookup(merger_ids, other_ids, values, is_flag=join.is_flag)
            yield StoredColumn(join.column, merger_ids.shape, lookup.read, values.unit)


def _cosmic_columns(mergers: Node, merger_columns: _ColumnsByName) -> Iterator[StoredColumn]:
    """Yield a metallicity that all of COSMIC's binaries share, and the weights of a run of its adaptive sampler."""
    merger_ids = merger_columns.get("bin_num")
    if merger_ids is None:
        return

    metallicity = _columns_by_name(mergers.parent.get("initC_settings")).get("metallicity")
    if metallicity is not None and metallicity.shape == (1,):
        yield StoredColumn("metallicity", (), lambda _: metallicity.read(slice(None)).reshape(()))

    weights = _columns_by_name(mergers.parent.get("stroopwafel")).get("weights")
    if weights is not None and len(weights.shape) == 1:
        # The weights have no column of ids: each binary's weight is in the row whose number is its bin_num.
        row_numbers = StoredColumn("bin_num", weights.shape, lambda rows: np.arange(*rows.indices(weights.shape[0])))
        yield StoredColumn("weight", merger_ids.shape, _Lookup(merger_ids, row_numbers, weights).read)


def _posydon_weight_tables(mergers: Node) -> dict[str, Node]:
    """Return each set of weights that POSYDON has stored for a table of transients, by the name of its column."""
    if not (mergers.parent.name == "/transients" and isinstance(mergers, h5py.Group) and "weights" in mergers):
        return {}
    tables = {as_text(name): table for name, table in mergers["weights"].items()}
    if len(tables) == 1:
        return {"weight": next(iter(tables.values()))}
    return {f"weight_{name}": table for name, table in tables.items()}


def _posydon_weights(mergers: Node, merger_columns: _ColumnsByName, is_wanted: IsWanted) -> Iterator[StoredColumn]:
    """Yield a column for each of POSYDON's sets of weights. If there are several, the user must have chosen one."""
    tables = _posydon_weight_tables(mergers)
    if len(tables) > 1 and not any(is_wanted(name) for name in tables):
        choices = ", ".join(excerpt(name) for name in tables)
        raise InvalidInputError(f"the file holds several sets of weights; choose one with --weight, from {choices}")

    merger_ids = merger_columns.get("index")
    for name, table in tables.items():
        other_columns = _columns_by_name(table)
        other_ids = other_columns.pop("index", None)
        if merger_ids is not None and other_ids is not None and len(other_columns) == 1:
            (weights,) = other_columns.values()
            yield StoredColumn(name, merger_ids.shape, _Lookup(merger_ids, other_ids, weights).read)


class _Lookup:
    """Fetches a column of another table for the mergers, by matching their ids, a part of that table at a time."""

    def __init__(
        self, merger_ids: StoredColumn, other_ids: StoredColumn, values: StoredColumn, *, is_flag: bool = False
    ) -> None:
        self._merger_ids = merger_ids
        self._other_ids = other_ids
        self._values = values
        self._is_flag = is_flag
        # The least and greatest id in each part, by its first row. Ids mostly run in order, so once these are known,
        # most parts need not be read again for later mergers.
        self._id_ranges: dict[int, tuple[Any, Any]] = {}

    def read(self, rows: slice) -> Array:
        """Return the value for each of these mergers. It is NaN, or false for a flag, where no row has its id."""
        sorted_ids, id_of_each_merger = np.unique(self._merger_ids.read(rows), return_inverse=True)
        least, greatest = self._range_of_values(sorted_ids)
        if self._is_flag:
            return (greatest > 0)[id_of_each_merger]
        # Runs that were put together may reuse an id. If its values differ, the right one is unknown.
        return np.where(least == greatest, least, np.nan)[id_of_each_merger]

    def _range_of_values(self, sorted_ids: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value that the other table has for each id."""
        least = np.full(len(sorted_ids), np.nan)
        greatest = np.full(len(sorted_ids), np.nan)
        if not len(sorted_ids):
            return least, greatest

        for start in range(0, self._other_ids.shape[0], _ROWS_AT_ONCE):
            if start in self._id_ranges:
                least_id, greatest_id = self._id_ranges[start]
                if least_id > sorted_ids[-1] or greatest_id < sorted_ids[0]:
                    continue
            part = slice(start, start + _ROWS_AT_ONCE)
            other_ids = self._other_ids.read(part)
            self._id_ranges[start] = (other_ids.min(), other_ids.max())

            positions = np.minimum(np.searchsorted(sorted_ids, other_ids), len(sorted_ids) - 1)
            matches = sorted_ids[positions] == other_ids
            if matches.any():
                values = self._values.read(part)[matches].astype(float)
                np.fmin.at(least, positions[matches], values)
                np.fmax.at(greatest, positions[matches], values)
        return least, greatest
