"""Tables out to HDF5: one dataset a column, at the root."""

import gc
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import UNIT, as_strings
from gwpdet.version import VERSION

_EXACT_IN_A_FLOAT = 2**53


class _PatientFile(io.FileIO):
    """HDF5 crashes the process when it closes a file after a failed write, so the failure is kept from it."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        size = len(view)
        try:
            while len(view) and not self.failure:
                view = view[super().write(view) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def _no_collection() -> Iterator[None]:
    """HDF5 calls back into Python to write. A collection there could close other HDF5 objects in the midst of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Hdf5Writer:
    """HDF5 has no null. A missing number becomes NaN, missing text is empty, and what has no type here becomes text."""

    def __init__(self, path: Path) -> None:
        self._stream = _PatientFile(path, "w+")
        self._file = h5py.File(self._stream, "w", track_order=True, rdcc_nbytes=0)
        self._file.attrs["gwpdet_version"] = VERSION
        self._keys: list[str] = []

    @_no_collection()
    def write(self, table: pa.Table) -> None:
        try:
            for index, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
                self._append(index, name, column)
                if unit := (table.field(index).metadata or {}).get(UNIT):
                    self._file[self._keys[index]].attrs["units"] = unit.decode(errors="replace")
        finally:
            self._raise_any_failure()

    def _append(self, index: int, name: str, column: pa.ChunkedArray) -> None:
        values = _as_numpy(name, column)
        if index == len(self._keys):
            key = name.replace("/", "_") if name.strip(".") else f"column_{index}"
            if "\0" in key or key in self._file:
                raise InvalidInputError(
                    "appears twice, or is no name that HDF5 can hold; write CSV or Parquet", field=name
                )
            self._keys.append(key)
            self._create(key, values)
        dataset = self._file[self._keys[index]]
        if dataset.dtype != values.dtype or dataset.shape[1:] != values.shape[1:]:
            dataset, values = self._widened(self._keys[index], name, values)
        start = len(dataset)
        dataset.resize(start + len(values), axis=0)
        if len(values) and values.dtype == object:  # an assignment would stack lists that happen to be equally long
            dataset.write_direct(np.ascontiguousarray(values), dest_sel=np.s_[start:])
        elif len(values):
            dataset[start:] = values

    def _create(self, key: str, like: Array) -> h5py.Dataset:
        rows = int(np.clip(len(like), 256, 8192))
        return self._file.create_dataset(
            key, (0, *like.shape[1:]), like.dtype, maxshape=(None, *like.shape[1:]), chunks=(rows, *like.shape[1:])
        )

    def _widened(self, key: str, name: str, values: Array) -> tuple[h5py.Dataset, Array]:
        """Whole numbers with gaps are floats where that is exact, and else text. A later chunk can change which."""
        dataset = self._file[key]
        if dataset.ndim > 1 or values.ndim > 1:
            raise InvalidInputError("has empty cells among its lists, which HDF5 cannot; write Parquet", field=name)
        if dataset.dtype == object or (dataset.dtype.kind == "f" and values.dtype != object and _fit_a_float(values)):
            return dataset, _as_whole_text(values) if dataset.dtype == object else values
        so_far = dataset[()]
        if values.dtype == object or not (_fit_a_float(so_far) and _fit_a_float(values)):
            so_far, values = _as_whole_text(so_far), _as_whole_text(values)
        del self._file[key]
        dataset = self._create(key, values)
        dataset.resize(len(so_far), axis=0)
        if len(so_far):
            dataset[:] = so_far
        return dataset, values

    def _raise_any_failure(self) -> None:
        if self._stream.failure:
            raise self._stream.failure

    @_no_collection()
    def close(self) -> None:
        try:
            self._file.close()
        finally:
            self._stream.close()
            self._raise_any_failure()


def _fit_a_float(values: Array) -> bool:
    return (
        values.dtype.kind not in "iu"
        or not len(values)
        or -_EXACT_IN_A_FLOAT <= int(values.min()) <= int(values.max()) <= _EXACT_IN_A_FLOAT
    )


def _as_whole_text(values: Array) -> Array:
    cells = (cell if isinstance(cell, str) else "" if cell != cell else str(int(cell)) for cell in values.tolist())
    return np.array(list(cells), dtype=h5py.string_dtype())


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _as_numpy(name: str, column: pa.ChunkedArray) -> Array:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_fixed_size_list(kind) and kind.list_size and not column.null_count:
        inner = _as_numpy(name, pa.chunked_array([column.combine_chunks().flatten()]))
        return inner.reshape(len(column), kind.list_size, *inner.shape[1:])
    if pa.types.is_list(kind) and _is_number(kind.value_type) and not pa.types.is_boolean(kind.value_type):
        if not pa.types.is_floating(kind.value_type) and column.combine_chunks().flatten().null_count:
            raise InvalidInputError("has gaps in lists of whole numbers, which HDF5 cannot; write Parquet", field=name)
        inner = np.dtype(kind.value_type.to_pandas_dtype())
        lists = np.empty(len(column), dtype=h5py.vlen_dtype(inner))
        for row, cells in enumerate(column.to_pylist()):
            lists[row] = np.array(cells or [], dtype=inner)
        return lists
    if _is_number(kind) and (pa.types.is_floating(kind) or not column.null_count):
        return column.to_numpy()
    if _is_number(kind) and _fit_a_float(column.drop_null().to_numpy()):
        return column.cast(pa.float64(), safe=False).to_numpy()
    cells = [cell or "" for cell in as_strings(column).to_pylist()]
    if "\0" in "".join(cells):
        raise InvalidInputError("has a NUL character, which HDF5 text cannot hold; write CSV or Parquet", field=name)
    return np.array(cells, dtype=h5py.string_dtype())
