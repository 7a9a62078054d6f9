"""Writing a table to HDF5, with a dataset for each column at the file's root."""

import gc
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import LARGEST_EXACT_INTEGER, as_strings, is_number_or_flag, stated_unit
from gwpdet.version import VERSION

# HDF5 stores a dataset in chunks of equal size. Within these bounds, they are as long as the first rows written.
_FEWEST_ROWS_IN_A_CHUNK = 256
_MOST_ROWS_IN_A_CHUNK = 8192


class _FileThatDefersFailure(io.FileIO):
    """A file that records a failed write, such as to a full disk, and reports success.

    HDF5 crashes the process when it closes a file after a failed write, so the failure is kept from it.
    """

    _failure: OSError | None = None

    def write(self, content: Any) -> int:
        remaining = memoryview(content).cast("B")
        size = len(remaining)
        try:
            while len(remaining) and self._failure is None:
                written = super().write(remaining)
                remaining = remaining[written:]
        except OSError as error:
            self._failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def raise_any_failure(self) -> None:
        if self._failure is not None:
            raise self._failure


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the collector. HDF5 calls back into Python to write, and a collection there could close its objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Hdf5Writer:
    """Writes an HDF5 file in chunks.

    HDF5 has no null. A missing number becomes NaN, missing text is empty, and a type that HDF5 lacks becomes text.

    Args:
        path: The file to write.
    """

    def __init__(self, path: Path) -> None:
        self._stream = _FileThatDefersFailure(path, "w+")
        self._file = h5py.File(self._stream, "w", track_order=True, rdcc_nbytes=0)
        self._file.attrs["gwpdet_version"] = VERSION
        self._dataset_names: list[str] = []  # of each column, in order

    @_garbage_collection_paused()
    def write(self, table: pa.Table) -> None:
        """Append the rows of a `table`. The first table sets the columns."""
        try:
            for index, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
                values = _as_numpy(field.name, column)
                if index == len(self._dataset_names):
                    self._add_column(field.name, values)
                dataset_name = self._dataset_names[index]
                self._append(dataset_name, field.name, values)
                unit = stated_unit(field)
                if unit:
                    self._file[dataset_name].attrs["units"] = unit
        finally:
            self._stream.raise_any_failure()

    @_garbage_collection_paused()
    def close(self) -> None:
        """Finish the file."""
        try:
            self._file.close()
        finally:
            self._stream.close()
            self._stream.raise_any_failure()

    def _add_column(self, name: str, first_values: Array) -> None:
        # To HDF5, a slash or a name of dots is part of a path.
        dataset_name = name.replace("/", "_") if name.strip(".") else f"column_{len(self._dataset_names)}"
        if "\0" in dataset_name or dataset_name in self._file:
            raise InvalidInputError("appears twice, or is no name that HDF5 can hold; write CSV or Parquet", field=name)
        self._dataset_names.append(dataset_name)
        self._create_dataset(dataset_name, first_values)

    def _create_dataset(self, dataset_name: str, example: Array) -> h5py.Dataset:
        """Create an empty dataset that can grow, for rows of the type and shape of the `example`."""
        row_shape = example.shape[1:]
        chunk_rows = min(max(len(example), _FEWEST_ROWS_IN_A_CHUNK), _MOST_ROWS_IN_A_CHUNK)
        return self._file.create_dataset(
            dataset_name, (0, *row_shape), example.dtype, maxshape=(None, *row_shape), chunks=(chunk_rows, *row_shape)
        )

    def _append(self, dataset_name: str, column_name: str, values: Array) -> None:
        dataset = self._file[dataset_name]
        if dataset.dtype != values.dtype or dataset.shape[1:] != values.shape[1:]:
            if dataset.ndim > 1 or values.ndim > 1:
                message = "has empty cells among its lists, which HDF5 cannot; write Parquet"
                raise InvalidInputError(message, field=column_name)
            dataset, values = self._in_a_common_type(dataset_name, values)

        start = len(dataset)
        dataset.resize(start + len(values), axis=0)
        if not len(values):
            return
        if values.dtype == object:  # an assignment would stack lists that happen to be equally long
            dataset.write_direct(np.ascontiguousarray(values), dest_sel=np.s_[start:])
        else:
            dataset[start:] = values

    def _in_a_common_type(self, dataset_name: str, values: Array) -> tuple[h5py.Dataset, Array]:
        """Return a dataset and its next values, with one or both converted so that it can hold them.

        Integers with gaps are stored as floats where that is exact, and else as text. A later chunk can be the first
        to have a gap or a very large integer, and then the dataset is written again.
        """
        dataset = self._file[dataset_name]
        if dataset.dtype == object:
            return dataset, _integers_as_text(values)
        new_values_fit = values.dtype != object and _fit_a_float(values)
        if dataset.dtype.kind == "f" and new_values_fit:
            return dataset, values

        earlier_values = dataset[()]
        if not (new_values_fit and _fit_a_float(earlier_values)):
            earlier_values = _integers_as_text(earlier_values)
            values = _integers_as_text(values)
        del self._file[dataset_name]
        dataset = self._create_dataset(dataset_name, values)
        dataset.resize(len(earlier_values), axis=0)
        if len(earlier_values):
            dataset[:] = earlier_values
        return dataset, values


def _fit_a_float(values: Array) -> bool:
    """Return whether float64 holds all these numbers exactly."""
    if values.dtype.kind not in "iu" or not len(values):
        return True
    return int(values.min()) >= -LARGEST_EXACT_INTEGER and int(values.max()) <= LARGEST_EXACT_INTEGER


def _integers_as_text(values: Array) -> Array:
    """Return integers as text. They may have been stored as floats, with NaN for a gap, or be text already."""
    texts = []
    for cell in values.tolist():
        if isinstance(cell, str):
            texts.append(cell)
        elif math.isnan(cell):
            texts.append("")
        else:
            texts.append(str(int(cell)))
    return np.array(texts, dtype=h5py.string_dtype())


def _as_numpy(name: str, column: pa.ChunkedArray) -> Array:
    """Return a column in a type that h5py can write."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)

    if pa.types.is_fixed_size_list(column.type) and column.type.list_size and not column.null_count:
        items = _as_numpy(name, pa.chunked_array([column.combine_chunks().flatten()]))
        return items.reshape(len(column), column.type.list_size, *items.shape[1:])

    if pa.types.is_list(column.type):
        item_type = column.type.value_type
        if pa.types.is_floating(item_type) or pa.types.is_integer(item_type):
            return _lists_of_numbers(name, column)

    if is_number_or_flag(column.type):
        if pa.types.is_floating(column.type) or not column.null_count:
            return column.to_numpy()
        if _fit_a_float(column.drop_null().to_numpy()):  # so that a gap can be NaN
            return column.cast(pa.float64(), safe=False).to_numpy()

    texts = [cell or "" for cell in as_strings(column).to_pylist()]
    if "\0" in "".join(texts):
        raise InvalidInputError("has a NUL character, which HDF5 text cannot hold; write CSV or Parquet", field=name)
    return np.array(texts, dtype=h5py.string_dtype())


def _lists_of_numbers(name: str, column: pa.ChunkedArray) -> Array:
    """Return a column of lists, whose lengths may differ, as an array of arrays. A missing list becomes empty."""
    item_type = column.type.value_type
    if pa.types.is_integer(item_type) and column.combine_chunks().flatten().null_count:
        raise InvalidInputError("has gaps in lists of whole numbers, which HDF5 cannot; write Parquet", field=name)
    item_dtype = np.dtype(item_type.to_pandas_dtype())
    lists = np.empty(len(column), dtype=h5py.vlen_dtype(item_dtype))
    for row, items in enumerate(column.to_pylist()):
        lists[row] = np.array(items or [], dtype=item_dtype)
    return lists
