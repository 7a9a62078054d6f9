"""Finding the table in an HDF5 file, and reading it in chunks."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pyarrow as pa

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.binaries.columns import unit_conversion, unit_matters
from gwpdet.binaries.histories import WORDS
from gwpdet.binaries.names import normalise
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.cells import HEADING, UNIT, rows_in_a_chunk
from gwpdet.io.dialect import IsWanted
from gwpdet.io.hdf5_joins import MassEvolved, joined_columns, mass_evolved
from gwpdet.io.hdf5_layouts import PICKLED_SHAPE, Node, StoredColumn, as_text, columns_of
from gwpdet.io.units import as_astropy, is_blank_or_dashes, unit_named

# The tables of COMPAS, bilby and PESummary that are meant. Other groups of these files have masses too: those of stars,
# of the prior, or of the sampler's own points.
_PREFERRED_NAMES = ("BSE_Double_Compact_Objects", "posterior", "posterior_samples")
_COSMIC_MERGERS = "/conv"
_COSMIC_HISTORIES = "/bpp"
_COSMIC_FINAL_STATES = "/bcm"
_MOST_NAMES_LISTED = 20


class Survey(NamedTuple):
    """What is known of a file's table before its rows are read."""

    rows: int
    mass_evolved: MassEvolved | None
    notes: list[Note]


class _StoredTable(NamedTuple):
    """The columns that will be read, each with a value for every row or one for all, and a note on any others."""

    columns: list[StoredColumn]
    rows: int
    notes: list[Note]


def survey(path: Path, group: str | None, is_wanted: IsWanted) -> Survey:
    """Find the table in an HDF5 file, and describe it without reading its rows.

    Args:
        path: The file.
        group: The path within the file of the table, or of a group that holds it. By default, all is searched.
        is_wanted: Whether a column will be read as numbers. The table is found by these columns.
    """
    with h5py.File(path) as file:
        node = _find_table(file, group, is_wanted)
        table = _stored_table(node, is_wanted)
        return Survey(table.rows, mass_evolved(node, is_wanted), table.notes)


def read_hdf5(path: Path, group: str | None, is_wanted: IsWanted, cells: int) -> Iterator[pa.Table]:
    """Yield the table in an HDF5 file, in chunks. There is at least one, even if it has no rows.

    Args:
        path: The file.
        group: As for `survey`.
        is_wanted: As for `survey`.
        cells: The most cells in a chunk.
    """
    # With no cache of HDF5's own chunks, memory does not grow with the number of columns.
    with h5py.File(path, rdcc_nbytes=0) as file:
        table = _stored_table(_find_table(file, group, is_wanted), is_wanted)
        cells_in_a_row = sum(math.prod(column.shape[1:]) for column in table.columns)
        step = rows_in_a_chunk(cells, cells_in_a_row)
        unit_metadata = [_unit_metadata(column, is_wanted) for column in table.columns]

        for start in range(0, max(table.rows, 1), step):
            rows = slice(start, min(start + step, table.rows))
            arrays = []
            fields = []
            for column, metadata in zip(table.columns, unit_metadata, strict=True):
                array = _as_arrow(_read_column(column, rows))
                arrays.append(array)
                fields.append(pa.field(column.name, array.type, metadata=metadata))
            yield pa.table(arrays, schema=pa.schema(fields))


def _find_table(file: h5py.File, group: str | None, is_wanted: IsWanted) -> Node:
    """Return the one table that is meant, or raise an error that lists the choices."""
    tables = {as_text(node.name): node for node in _nodes(file) if _may_be_the_table(node, is_wanted)}
    if group is None:
        return _choose_table(tables)

    if not group.strip() or group not in file:
        choices = _listed(tables) or "none"
        raise InvalidInputError(f"there is no {excerpt(group)} in the file; its tables are {choices}")
    node = file[group]
    inner_tables = {path: table for path, table in tables.items() if path.startswith(f"{as_text(node.name)}/")}
    # A group with columns of its own is the table, unless it holds one such as PESummary's posterior_samples.
    holds_a_preferred_table = any(path.endswith(_PREFERRED_NAMES) for path in inner_tables)
    if (columns_of(node) and not holds_a_preferred_table) or not inner_tables:
        return node
    return _choose_table(inner_tables)


def _choose_table(tables: dict[str, Node]) -> Node:
    """Return the table of mergers or of posterior samples, from among some tables by their paths."""
    preferred_tables = {path: node for path, node in tables.items() if path.rpartition("/")[2] in _PREFERRED_NAMES}
    if preferred_tables:
        tables = preferred_tables
    if _COSMIC_HISTORIES in tables and _COSMIC_MERGERS in tables:
        return tables[_COSMIC_MERGERS]
    if _COSMIC_HISTORIES in tables and _COSMIC_FINAL_STATES in tables:
        return tables[_COSMIC_HISTORIES]
    if len(tables) > 1:
        raise InvalidInputError(f"the file holds several tables; choose one with --group, from {_listed(tables)}")
    if not tables:
        raise InvalidInputError(
            "no group or compound dataset has columns that we know, such as mass_1_source; "
            "--column ours=theirs maps others"
        )
    return next(iter(tables.values()))


def _nodes(file: h5py.File) -> list[Node]:
    """Return the file's root and all its groups and datasets, but for those that are parts of a pandas table."""
    nodes = [file]

    def visit(_name: str, node: object) -> None:
        if isinstance(node, Node) and "pandas_type" not in node.parent.attrs:
            nodes.append(node)

    file.visititems(visit)
    return nodes


def _may_be_the_table(node: Node, is_wanted: IsWanted) -> bool:
    """Return whether a node has several wanted columns.

    One that cannot be read counts too. It is then never passed over in silence, and spoils no other that is chosen.
    """
    try:
        return sum(is_wanted(column.name) for column in columns_of(node)) > 1
    except (OSError, TypeError, ValueError, KeyError):
        return True


def _listed(names: Iterable[str]) -> str:
    return ", ".join(excerpt(name) for name in list(names)[:_MOST_NAMES_LISTED])


def _stored_table(node: Node, is_wanted: IsWanted) -> _StoredTable:
    """Return a table's columns, with those joined from other tables. Raise an error if a needed one is unfit."""
    columns = columns_of(node)
    rows = _count_rows(columns, is_wanted)

    kept = []
    left_out = []
    for column in columns:
        _refuse_an_unfit_column(column, rows, is_wanted)
        if not column.shape or column.shape[0] == rows:
            kept.append(column)
        else:
            left_out.append(column.name)

    notes = []
    if left_out:
        notes.append(note("columns_left_out", f"Pickled, or not one value a row, and left out: {_listed(left_out)}."))
    return _StoredTable(kept + joined_columns(node, kept, is_wanted), rows, notes)


def _count_rows(columns: list[StoredColumn], is_wanted: IsWanted) -> int:
    """Return the length of the first wanted column, or else of any. Single values alone make one row."""
    wanted_columns = [column for column in columns if is_wanted(column.name)]
    for column in (*wanted_columns, *columns):
        if column.shape:
            return column.shape[0]
    return 1 if columns else 0


def _refuse_an_unfit_column(column: StoredColumn, rows: int, is_wanted: IsWanted) -> None:
    """Raise an error if the answer depends on a column, and it does not give one value for each row."""
    is_pickled = column.shape == PICKLED_SHAPE
    if is_wanted(column.name) and column.shape not in ((), (rows,)):
        cause = "is pickled, and only numbers are read" if is_pickled else f"has shape {column.shape}"
        raise InvalidInputError(f"{cause}, and a column needs {(rows,)}", field=column.name)
    if is_pickled and normalise(column.name) in WORDS:
        message = "says which rows are mergers, but is pickled, and nothing is unpickled; save with format='table'"
        raise InvalidInputError(message, field=column.name)


def _unit_metadata(column: StoredColumn, is_wanted: IsWanted) -> dict[bytes, str] | None:
    """Return a column's unit as a field's metadata. One that changes nothing is left out, so the name stays bare."""
    if column.unit is None or is_blank_or_dashes(column.unit):
        return None
    if not (is_wanted(column.name) or unit_matters(column.name)):
        return None
    unit = unit_named(column.unit) or column.unit
    if _is_our_own_unit(column.name, unit):
        return None
    return {UNIT: unit, HEADING: f"{column.name}[{unit}]"}


def _is_our_own_unit(name: str, unit: str) -> bool:
    """Return whether a column of this name would be read in this unit anyway."""
    if not unit_matters(name):
        return False
    try:
        converted_name, factor = unit_conversion(name, as_astropy(unit, name))
    except InvalidInputError:  # the unit is refused later, if the column is read
        return False
    return converted_name == name and factor == 1


def _read_column(column: StoredColumn, rows: slice) -> Array:
    """Return some rows of a column. A single value is repeated for each."""
    values = column.read(rows)
    return values if column.shape else np.broadcast_to(values, rows.stop - rows.start)


def _as_arrow(values: Array) -> pa.Array:
    """Return an array of any of HDF5's types as Arrow, with a cell for each row. What is no number becomes text."""
    if values.ndim > 1:
        inner_values = values.reshape(-1, *values.shape[2:])
        return pa.FixedSizeListArray.from_arrays(_as_arrow(inner_values), values.shape[1])
    if values.dtype.names:
        fields = [_as_arrow(values[name]) for name in values.dtype.names]
        return pa.StructArray.from_arrays(fields, values.dtype.names)
    if values.dtype.kind in "fiub":
        # Arrow has no long double, and takes only this machine's order of bytes.
        is_long_double = values.dtype.itemsize > 8
        native_type = np.float64 if is_long_double else values.dtype.newbyteorder("=")
        return pa.array(np.ascontiguousarray(values, dtype=native_type))

    item_type = h5py.check_vlen_dtype(values.dtype)  # of lists whose lengths vary
    if isinstance(item_type, np.dtype) and item_type.kind in "fiub":
        list_type = pa.list_(pa.from_numpy_dtype(item_type.newbyteorder("=")))
        return pa.array([cell.tolist() for cell in values], list_type)
    return pa.array([as_text(cell) for cell in values.tolist()], pa.string())
