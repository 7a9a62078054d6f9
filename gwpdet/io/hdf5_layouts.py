"""The ways that an HDF5 file holds a table. Each gives columns that can be read a slice of rows at a time.

A table is a compound dataset, a group with a dataset for each column, or a group in either of pandas' two formats.
"""

import pickletools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import h5py
import numpy as np

from gwpdet.arrays import Array

Node: TypeAlias = h5py.Group | h5py.Dataset
PICKLED_SHAPE = (-1,)  # marks a column that pandas has pickled, and that is never read


class StoredColumn(NamedTuple):
    """A column of an HDF5 file, not yet read."""

    name: str
    shape: tuple[int, ...]  # the rows come first; () is one value that all rows share
    read: Callable[[slice], Array]  # returns these rows
    unit: str | None = None  # as the file spells it


def as_text(value: Any) -> str:
    """Return a name, an attribute or a cell as text. HDF5 gives bytes, which old files may not have in UTF-8."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def columns_of(node: Node) -> list[StoredColumn]:
    """Return the columns in a group or a dataset, in whichever layout it has.

    Args:
        node: A part of an open file. If it is no table, the columns are none, or have no length in common.
    """
    if isinstance(node, h5py.Dataset):
        return _compound_columns(node)
    if "axis0" in node and "block0_items" in node:
        return _pandas_fixed_columns(node)
    if "table" in node and "pandas_type" in node.attrs:
        return _pandas_table_columns(node["table"])
    return _dataset_columns(node) + _pycbc_static_columns(node)


def _dataset_columns(group: h5py.Group) -> list[StoredColumn]:
    """Return a column for each dataset in a group."""
    columns = []
    for name in group:
        member = None
        with suppress(KeyError):  # a link that leads nowhere; h5py's own `get` fails on names that are not UTF-8
            member = group[name]
        if isinstance(member, h5py.Dataset) and member.shape is not None:
            columns.append(_dataset_column(as_text(name), member))
    return columns


def _dataset_column(name: str, dataset: h5py.Dataset) -> StoredColumn:
    def read(rows: slice) -> Array:
        return _read_rows(dataset, rows) if dataset.shape else np.asarray(dataset[()])

    return StoredColumn(name, dataset.shape, read, _unit_attribute(dataset))


def _unit_attribute(dataset: h5py.Dataset) -> str | None:
    for key in ("units", "unit"):
        if key in dataset.attrs:
            values = np.ravel(dataset.attrs[key])
            return as_text(values[0]) if values.size == 1 else None
    return None


def _pycbc_static_columns(group: h5py.Group) -> list[StoredColumn]:
    """Return the parameters that PyCBC did not vary, which it keeps as attributes and lists in `static_args`."""
    columns = []
    for stored_name in np.atleast_1d(group.attrs.get("static_args", ())):
        name = as_text(stored_name)
        if name in group.attrs and name not in group:
            value = np.asarray(group.attrs[name])
            if value.ndim == 0:
                columns.append(_constant_column(name, value))
    return columns


def _constant_column(name: str, value: Array) -> StoredColumn:
    return StoredColumn(name, (), lambda _: value)


class _Block:
    """A dataset that holds many columns. It keeps the rows that it read last, so they are read once for all columns."""

    def __init__(self, dataset: h5py.Dataset, row_axis: int = 0) -> None:
        self._dataset = dataset
        self._row_axis = row_axis
        self._last_rows: slice | None = None
        self._last_values = np.empty(0)

    def column(
        self, name: str, shape: tuple[int, ...], *, field: str | None = None, index: int | None = None
    ) -> StoredColumn:
        """Return the column that is a `field` of each row, or is at an `index` in the row or in that field."""

        def read(rows: slice) -> Array:
            values = self._read(rows)
            if field is not None:
                values = values[field]
            if index is not None:
                values = values[:, index]
            return values

        return StoredColumn(name, shape, read)

    def _read(self, rows: slice) -> Array:
        """Return some rows of all the columns, with the rows along the first axis."""
        if rows != self._last_rows:
            values = _read_rows(self._dataset, rows, self._row_axis)
            self._last_values = values if self._row_axis == 0 else values.T
            self._last_rows = rows
        return self._last_values


def _compound_columns(dataset: h5py.Dataset) -> list[StoredColumn]:
    """Return a column for each field of a dataset of records. Any other dataset is no table, and has none."""
    if dataset.ndim != 1 or not dataset.dtype.names:
        return []
    block = _Block(dataset)
    return [block.column(name, (len(dataset), *dataset.dtype[name].shape), field=name) for name in dataset.dtype.names]


def _pandas_table_columns(table: h5py.Dataset) -> list[StoredColumn]:
    """Return the columns of pandas' format "table". It packs those of one type into a field named values_block_N."""
    block = _Block(table)
    columns = []
    for field in _compound_columns(table):
        if not field.name.startswith("values_block_"):
            columns.append(field)
            continue
        names = _names_in_pickle(table.attrs.get(f"{field.name}_kind", b""))
        for index, name in enumerate(names):
            columns.append(block.column(name, (len(table),), field=field.name, index=index))
    return columns


def _names_in_pickle(content: Any) -> list[str]:
    """Return the names in a list that pandas has pickled. They are read off its opcodes, and nothing in it is run."""
    pickled = content.encode() if isinstance(content, str) else bytes(content)
    names = []
    for opcode, argument, _ in pickletools.genops(pickled):
        if opcode.name.endswith(("UNICODE", "STRING", "INT")):
            names.append(str(argument))
    return names


def _pandas_fixed_columns(group: h5py.Group) -> list[StoredColumn]:
    """Return the columns of pandas' format "fixed", after its index.

    It has a block of values for each type. `axis0` lists all the names in order, and `axis1` is the index.
    """
    columns = {}
    number = 0
    while f"block{number}_items" in group:
        names = [as_text(name) for name in group[f"block{number}_items"][()]]
        for column in _pandas_block_columns(group[f"block{number}_values"], names):
            columns[column.name] = column
        number += 1

    ordered_names = [as_text(name) for name in group["axis0"][()]]
    ordered_columns = [columns[name] for name in ordered_names if name in columns]
    if "axis1" in group and "index" not in columns:
        ordered_columns.insert(0, _dataset_column("index", group["axis1"]))
    return ordered_columns


def _pandas_block_columns(values: h5py.Dataset, names: list[str]) -> list[StoredColumn]:
    """Return the columns in one block of the format "fixed". Text is pickled there, and so cannot be read."""
    has_rows_first = "transposed" not in values.attrs or _flag_attribute(values, "transposed")
    row_axis = 0 if has_rows_first else 1
    holds_plain_numbers = values.ndim == 2 and values.dtype.kind in "fiub" and "value_type" not in values.attrs
    shape = (values.shape[row_axis],) if holds_plain_numbers else PICKLED_SHAPE
    block = _Block(values, row_axis)
    return [block.column(name, shape, index=index) for index, name in enumerate(names)]


def _flag_attribute(dataset: h5py.Dataset, name: str) -> bool:
    """Read an attribute that is a flag. PyTables writes a bitfield of one bit, which HDF5 converts to no other type."""
    attribute = dataset.attrs.get_id(name)
    stored_type = attribute.get_type()
    content = np.zeros((), f"u{stored_type.get_size()}")
    attribute.read(content, mtype=stored_type)
    return bool(content)


def _read_rows(dataset: h5py.Dataset, rows: slice, axis: int = 0) -> Array:
    """Read a slice of a dataset along one axis."""
    stored_type = dataset.id.get_type()
    if not stored_type.detect_class(h5py.h5t.BITFIELD):
        earlier_axes = (slice(None),) * axis
        return dataset[(*earlier_axes, rows)]

    # Slicing fails on PyTables' bitfields. So read in the file's own type, which converts nothing.
    start, stop, _ = rows.indices(dataset.shape[axis])
    corner = [0] * dataset.ndim
    corner[axis] = start
    shape = list(dataset.shape)
    shape[axis] = stop - start
    values = np.zeros(shape, dataset.dtype)
    if values.size:
        selection = dataset.id.get_space()
        selection.select_hyperslab(tuple(corner), tuple(shape))
        dataset.id.read(h5py.h5s.create_simple(tuple(shape)), selection, values, mtype=stored_type)
    return values
