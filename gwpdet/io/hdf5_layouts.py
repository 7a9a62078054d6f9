"""The ways that an HDF5 file holds a table. Each gives its columns as things that can be sliced by row."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from gwpdet.arrays import Array


class Column(NamedTuple):
    name: str
    shape: tuple[int, ...]  # () is one value for every row
    read: Callable[[slice], Array]
    unit: str | None = None


def as_text(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def columns_of(node: Any) -> list[Column]:
    if isinstance(node, h5py.Dataset):
        return _compound(node)
    if "axis0" in node and "block0_items" in node:
        return _pandas_fixed(node)
    if "table" in node and "pandas_type" in node.attrs:
        return _pandas_table(node["table"])
    columns = [_dataset(as_text(name), item) for name, item in _datasets(node).items()]
    # PyCBC keeps the parameters that it did not vary as attributes.
    fixed = [name for name in map(as_text, np.atleast_1d(node.attrs.get("static_args", ()))) if name in node.attrs]
    values = {name: np.asarray(node.attrs[name]) for name in fixed if name not in node}
    return columns + [_constant(name, value) for name, value in values.items() if not value.shape]


def _constant(name: str, value: np.ndarray) -> Column:
    return Column(name, (), lambda _: value)


def _datasets(group: h5py.Group) -> dict[Any, h5py.Dataset]:
    found = {}
    for name in group:
        with suppress(KeyError):  # a link that leads nowhere. h5py's own `get` fails on names that are not UTF-8
            found[name] = group[name]
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset) and item.shape is not None}


def _dataset(name: str, dataset: h5py.Dataset) -> Column:
    stated = [np.ravel(dataset.attrs[key]) for key in ("units", "unit") if key in dataset.attrs]
    unit = as_text(stated[0][0]) if stated and stated[0].size == 1 else None
    return Column(
        name, dataset.shape, lambda rows: _read(dataset, rows) if dataset.shape else np.asarray(dataset[()]), unit
    )


class _Block:
    """A dataset that holds many columns, and is read once for all of them."""

    def __init__(self, dataset: h5py.Dataset, is_by_row: bool = True) -> None:
        self._dataset, self._is_by_row = dataset, is_by_row
        self._rows: slice | None = None

    def __call__(self, rows: slice) -> Array:
        if rows != self._rows:
            self._values = _read(self._dataset, rows) if self._is_by_row else _read(self._dataset, rows, axis=1).T
            self._rows = rows
        return self._values

    def column(self, name: str, length: int, pick: Callable[[Array], Array], inner: tuple[int, ...] = ()) -> Column:
        return Column(name, (length, *inner), lambda rows: pick(self(rows)))


def _compound(dataset: h5py.Dataset) -> list[Column]:
    names, block = (dataset.dtype.names or ()) if dataset.ndim == 1 else (), _Block(dataset)
    return [block.column(n, len(dataset), lambda values, n=n: values[n], dataset.dtype[n].shape) for n in names]  # type: ignore[misc]


def _pandas_fixed(group: h5py.Group) -> list[Column]:
    """Its columns of text are pickled, so they are given a shape that no table has, and are named as left out."""
    found = {}
    for number in range(len(group)):
        if f"block{number}_items" not in group:
            break
        values, names = group[f"block{number}_values"], list(map(as_text, group[f"block{number}_items"][()]))
        is_by_row = "transposed" not in values.attrs or _is_set(values, "transposed")
        block = _Block(values, is_by_row)
        is_plain = values.ndim == 2 and values.dtype.kind in "fiub" and "value_type" not in values.attrs
        for place, name in enumerate(names):
            length = values.shape[not is_by_row] if is_plain else -1
            found[name] = block.column(name, length, lambda rows, place=place: rows[:, place])  # type: ignore[misc]
    index = [_dataset("index", group["axis1"])] if "axis1" in group and "index" not in found else []
    return index + [found[name] for name in map(as_text, group["axis0"][()]) if name in found]


def _is_set(dataset: h5py.Dataset, name: str) -> bool:
    """Read an attribute that is a flag. PyTables writes a bitfield of one bit, which HDF5 converts to no other type."""
    attribute = dataset.attrs.get_id(name)
    stored = attribute.get_type()
    content = np.zeros((), f"u{stored.get_size()}")
    attribute.read(content, mtype=stored)
    return bool(content)


def _read(dataset: h5py.Dataset, rows: slice, axis: int = 0) -> Array:
    """Read some `rows` along an `axis`. With such a bitfield, the file's own type is used, to convert nothing."""
    stored = dataset.id.get_type()
    if not stored.detect_class(h5py.h5t.BITFIELD):
        return dataset[(slice(None),) * axis + (rows,)]
    first, stop, _ = rows.indices(dataset.shape[axis])
    starts, shape = [0] * dataset.ndim, list(dataset.shape)
    starts[axis], shape[axis] = first, stop - first
    values = np.zeros(shape, dataset.dtype)
    if values.size:
        chosen = dataset.id.get_space()
        chosen.select_hyperslab(tuple(starts), tuple(shape))
        dataset.id.read(h5py.h5s.create_simple(tuple(shape)), chosen, values, mtype=stored)
    return values


def _pandas_table(table: h5py.Dataset) -> list[Column]:
    columns, block = [], _Block(table)
    for column in _compound(table):
        if not column.name.startswith("values_block_"):
            columns.append(column)
            continue
        for place, name in enumerate(_strings_in_pickle(table.attrs.get(f"{column.name}_kind", b""))):
            columns.append(block.column(name, len(table), lambda rows, c=column, p=place: rows[c.name][:, p]))  # type: ignore[misc]
    return columns


def _strings_in_pickle(content: Any) -> list[str]:
    """Pandas pickles its lists of names. They are read off the pickle's text, and nothing in it is run."""
    import pickletools

    steps = pickletools.genops(content.encode() if isinstance(content, str) else bytes(content))
    return [str(value) for step, value, _ in steps if step.name.endswith(("UNICODE", "STRING", "INT"))]
