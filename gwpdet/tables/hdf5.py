"""Tables in HDF5: a group of columns, or a compound dataset."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.tables.dialect import IsWanted

_COMPAS = "/BSE_Double_Compact_Objects"  # its other groups have masses too, of stars


def _names(node: Any) -> list[str]:
    if isinstance(node, h5py.Dataset):
        return list(node.dtype.names or ()) if node.ndim == 1 else []
    return [name for name, item in node.items() if isinstance(item, h5py.Dataset)]


def _find(file: h5py.File, group: str | None, is_wanted: IsWanted) -> Any:
    nodes = [file]
    file.visititems(lambda _, node: nodes.append(node) if isinstance(node, h5py.Dataset | h5py.Group) else None)
    tables = {node.name: node for node in nodes if sum(map(is_wanted, _names(node))) > 1}
    choices = ", ".join(map(excerpt, list(tables)[:20]))
    if group is not None:
        if group not in file:
            raise InvalidInputError(f"there is no {excerpt(group)} in the file; its tables are {choices or 'none'}")
        return file[group]
    if _COMPAS in tables or len(tables) == 1:
        return tables.get(_COMPAS, next(iter(tables.values())))
    if tables:
        raise InvalidInputError(f"the file holds several tables; choose one with --group, from {choices}")
    if any("pandas_type" in node.attrs for node in nodes):
        raise InvalidInputError("this is pandas' own HDF5 layout; convert it with pandas.read_hdf(...).to_parquet(...)")
    raise InvalidInputError(
        "no group or compound dataset has columns that we know, such as mass_1_source; --column ours=theirs maps others"
    )


def _columns(node: Any, is_wanted: IsWanted) -> tuple[list[str], int]:
    """The names of what has one value a row, or one for all, and the number of rows."""
    names = _names(node)
    if isinstance(node, h5py.Dataset):
        return [name for name in names if not node.dtype[name].shape], len(node) if names else 0
    shapes = {name: node[name].shape for name in names}
    shape = next((shapes[name] for name in names if is_wanted(name) and shapes[name]), (1,))
    for name in filter(is_wanted, names):
        if shapes[name] not in ((), shape[:1]):
            raise InvalidInputError(f"has shape {shapes[name]}, and a column needs {shape[:1]}", field=name)
    return [name for name in names if shapes[name] in ((), shape) and not node[name].dtype.names], shape[0]


def _as_arrow(values: Array) -> pa.Array:
    if values.dtype.kind in "fiub":
        native = np.float64 if values.dtype.itemsize > 8 else values.dtype.newbyteorder("=")
        return pa.array(np.ascontiguousarray(values, dtype=native))
    cells = [
        cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell) for cell in values.tolist()
    ]
    return pa.array(cells, pa.string())


def count_rows(path: Path, group: str | None, is_wanted: IsWanted) -> int:
    with h5py.File(path) as file:
        return _columns(_find(file, group, is_wanted), is_wanted)[1]


def read_hdf5(path: Path, group: str | None, is_wanted: IsWanted, cells: int) -> Iterator[pa.Table]:
    with h5py.File(path) as file:
        node = _find(file, group, is_wanted)
        names, rows = _columns(node, is_wanted)
        step = max(1, cells // max(len(names), 8))
        for start in range(0, max(rows, 1), step):
            part = slice(start, min(start + step, rows))
            if isinstance(node, h5py.Dataset):
                block = node[part]
                columns = [block[name] for name in names]
            else:
                columns = [node[n][part] if node[n].shape else np.full(part.stop - start, node[n][()]) for n in names]
            yield pa.table([_as_arrow(column) for column in columns], names)


class Hdf5Writer:
    """One dataset a column, at the root. Missing numbers become NaN, and anything but a number becomes text."""

    def __init__(self, path: Path) -> None:
        self._file = h5py.File(path, "w", track_order=True)

    def write(self, table: pa.Table) -> None:
        for index, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
            key = name.replace("/", "_") if name.strip(".") else f"column_{index}"
            values = _as_numpy(column)
            if len(self._file) == index:
                if key in self._file:
                    raise InvalidInputError("appears twice, which HDF5 cannot hold; write CSV or Parquet", field=name)
                kind = h5py.string_dtype() if values.dtype == object else values.dtype
                self._file.create_dataset(key, (0,), kind, maxshape=(None,), chunks=(8192,))
            dataset = self._file[key]
            if column.null_count and dataset.dtype.kind in "iub":
                raise InvalidInputError("has empty cells, which HDF5 integers cannot; write CSV or Parquet", field=name)
            dataset.resize(len(dataset) + len(values), axis=0)
            dataset[len(dataset) - len(values) :] = values

    def close(self) -> None:
        self._file.close()


def _as_numpy(column: pa.ChunkedArray) -> Array:
    if pa.types.is_boolean(column.type) and column.null_count:
        column = column.cast(pa.float64())
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column.to_numpy()
    return np.array(["" if cell is None else str(cell) for cell in column.to_pylist()], dtype=object)
