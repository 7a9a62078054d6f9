"""Finding the table in an HDF5 file, and reading it in chunks."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import pyarrow as pa

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.binaries.columns import conversion, has_a_unit
from gwpdet.binaries.histories import WORDS
from gwpdet.binaries.names import normalise
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.cells import HEADING, UNIT
from gwpdet.io.dialect import IsWanted
from gwpdet.io.hdf5_joins import MassEvolved, joined_columns, mass_evolved
from gwpdet.io.hdf5_layouts import Column, as_text, columns_of
from gwpdet.io.units import RULE, as_astropy, unit_named

# Other groups of these files have masses too: of stars, of the prior, or of the sampler's own points.
_PREFERRED = ("BSE_Double_Compact_Objects", "posterior", "posterior_samples")
_COSMIC_MERGERS, _COSMIC_HISTORIES, _COSMIC_FINAL_STATES = "/conv", "/bpp", "/bcm"


class Survey(NamedTuple):
    """What is known of a file's table before its rows are read."""

    rows: int
    mass_evolved: MassEvolved | None
    notes: list[Note]


def _nodes(file: h5py.File) -> list[Any]:
    nodes = [file]
    file.visititems(lambda _, node: nodes.append(node) if isinstance(node, h5py.Dataset | h5py.Group) else None)
    return nodes


def _find(file: h5py.File, group: str | None, is_wanted: IsWanted) -> Any:
    nodes = [node for node in _nodes(file) if "pandas_type" not in node.parent.attrs or node == file]
    tables = {as_text(node.name): node for node in nodes if _may_be_the_table(node, is_wanted)}
    if group is not None:
        if not group.strip() or group not in file:
            raise InvalidInputError(
                f"there is no {excerpt(group)} in the file; its tables are {_listed(tables) or 'none'}"
            )
        name = as_text(file[group].name)
        tables = {path: node for path, node in tables.items() if path.startswith(f"{name}/")}
        if (columns_of(file[group]) and not any(path.endswith(_PREFERRED) for path in tables)) or not tables:
            return file[group]
    tables = {path: node for path, node in tables.items() if path.rpartition("/")[2] in _PREFERRED} or tables
    if _COSMIC_HISTORIES in tables and tables.keys() & {_COSMIC_MERGERS, _COSMIC_FINAL_STATES}:
        return tables.get(_COSMIC_MERGERS, tables[_COSMIC_HISTORIES])
    if len(tables) > 1:
        raise InvalidInputError(f"the file holds several tables; choose one with --group, from {_listed(tables)}")
    if not tables:
        raise InvalidInputError(
            "no group or compound dataset has columns that we know, such as mass_1_source; "
            "--column ours=theirs maps others"
        )
    return next(iter(tables.values()))


def _may_be_the_table(node: Any, is_wanted: IsWanted) -> bool:
    """One that cannot be read may be, so that it is never passed over in silence. It spoils no other that is chosen."""
    try:
        return sum(is_wanted(column.name) for column in columns_of(node)) > 1
    except (OSError, TypeError, ValueError, KeyError):
        return True


def _listed(names: Any) -> str:
    return ", ".join(map(excerpt, list(names)[:20]))


def _table(node: Any, is_wanted: IsWanted) -> tuple[list[Column], int, list[Note]]:
    """Return the columns that have one value a row, or one for all; the number of rows; and a note on the others."""
    columns = columns_of(node)
    ordered = sorted(columns, key=lambda column: not is_wanted(column.name))
    rows = next((column.shape[0] for column in ordered if column.shape), int(bool(columns)))
    for column in columns:
        if is_wanted(column.name) and column.shape not in ((), (rows,)):
            shape = "is pickled, and only numbers are read" if column.shape == (-1,) else f"has shape {column.shape}"
            raise InvalidInputError(f"{shape}, and a column needs {(rows,)}", field=column.name)
        if column.shape == (-1,) and normalise(column.name) in WORDS:
            message = "says which rows are mergers, but is pickled, and nothing is unpickled; save with format='table'"
            raise InvalidInputError(message, field=column.name)
    kept = [column for column in columns if column.shape[:1] in ((), (rows,))]
    notes = []
    if left_out := [column.name for column in columns if column.shape[:1] not in ((), (rows,))]:
        notes.append(note("columns_left_out", f"Pickled, or not one value a row, and left out: {_listed(left_out)}."))
    return [*kept, *joined_columns(node, kept, is_wanted)], rows, notes


def _as_arrow(values: Array) -> pa.Array:
    if values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(_as_arrow(values.reshape(-1, *values.shape[2:])), values.shape[1])
    if values.dtype.names:
        return pa.StructArray.from_arrays([_as_arrow(values[name]) for name in values.dtype.names], values.dtype.names)
    if values.dtype.kind in "fiub":
        native = np.float64 if values.dtype.itemsize > 8 else values.dtype.newbyteorder("=")
        return pa.array(np.ascontiguousarray(values, dtype=native))
    inner = h5py.check_vlen_dtype(values.dtype)
    if isinstance(inner, np.dtype) and inner.kind in "fiub":
        return pa.array([cell.tolist() for cell in values], pa.list_(pa.from_numpy_dtype(inner.newbyteorder("="))))
    return pa.array([as_text(cell) for cell in values.tolist()], pa.string())


def survey(path: Path, group: str | None, is_wanted: IsWanted) -> Survey:
    """Find the table in the file at `path`, within any `group`, by the columns that are wanted."""
    with h5py.File(path) as file:
        node = _find(file, group, is_wanted)
        _, rows, notes = _table(node, is_wanted)
        return Survey(rows, mass_evolved(node, is_wanted), notes)


def _stated_unit(column: Column, is_wanted: IsWanted) -> dict[bytes, str] | None:
    """As a field's metadata. A unit that changes nothing is left out, so that the name stays as it is."""
    if column.unit is None or RULE.fullmatch(column.unit) or not (is_wanted(column.name) or has_a_unit(column.name)):
        return None
    unit = unit_named(column.unit) or column.unit
    with suppress(InvalidInputError):  # it is refused later, if the column is read
        if has_a_unit(column.name) and conversion(column.name, as_astropy(unit, column.name)) == (column.name, 1):
            return None
    return {UNIT: unit, HEADING: f"{column.name}[{unit}]"}


def read_hdf5(path: Path, group: str | None, is_wanted: IsWanted, cells: int) -> Iterator[pa.Table]:
    # With no cache of chunks, memory does not grow with the number of columns.
    with h5py.File(path, rdcc_nbytes=0) as file:
        columns, rows, _ = _table(_find(file, group, is_wanted), is_wanted)
        step = max(1, cells // max(sum(int(np.prod(column.shape[1:])) for column in columns), 8))
        units = [_stated_unit(column, is_wanted) for column in columns]
        for start in range(0, max(rows, 1), step):
            part = slice(start, min(start + step, rows))
            values = (c.read(part) if c.shape else np.broadcast_to(c.read(part), part.stop - start) for c in columns)
            arrays = list(map(_as_arrow, values))
            fields = (
                pa.field(c.name, a.type, metadata=unit) for c, a, unit in zip(columns, arrays, units, strict=True)
            )
            yield pa.table(arrays, schema=pa.schema(fields))
