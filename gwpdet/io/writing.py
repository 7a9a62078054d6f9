"""Writing tables to CSV, Parquet or HDF5, in chunks. A file appears whole or not at all."""

import gzip
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import HEADING, as_strings, is_number_or_flag, stated_unit
from gwpdet.io.files import name_when_whole, written_whole
from gwpdet.io.hdf5_writer import Hdf5Writer
from gwpdet.io.parquet import ParquetWriter

_TYPED_WRITERS: dict[str, type[ParquetWriter | Hdf5Writer]] = {
    ".parquet": ParquetWriter,
    ".parq": ParquetWriter,
    ".pq": ParquetWriter,
    ".h5": Hdf5Writer,
    ".hdf5": Hdf5Writer,
    ".hdf": Hdf5Writer,
}
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_GZIP_LEVEL = 4  # of 9, which is far slower

_STARTS_LIKE_A_FORMULA = r"^[=+\-@\t\r]"
_SIGNED_NUMBER = r"(?i)^[+-]((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity|nan|-)?\s*$"  # or dashes, for a missing one


def has_column_types(path: Path | None) -> bool:
    """Return whether a `path` names a format whose columns have types, which Parquet and HDF5 do."""
    return path is not None and path.suffix.lower() in _TYPED_WRITERS


def require_a_table_name(path: Path) -> str:
    """Return the suffix that gives a table's format, or raise an error if it has none that we write.

    Args:
        path: The table to write. After .csv or .tsv, it may also end in .gz.
    """
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not has_column_types(path) and suffix not in _DELIMITERS:
        raise InvalidInputError(f"cannot tell a format from {path.name}; end it in .csv, .tsv, .parquet or .h5")
    return suffix


@contextmanager
def table_writer(path: Path | None) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that appends a chunk of rows to a table. The file appears when the block succeeds.

    Args:
        path: The file, whose suffix gives its format. With None, CSV goes to standard output.
    """
    if path is None:
        yield _CsvWriter(sys.stdout.buffer, ",").write
        sys.stdout.buffer.flush()
        return

    suffix = require_a_table_name(path)
    with written_whole(path) as draft:
        if has_column_types(path):
            with closing(_TYPED_WRITERS[suffix](draft)) as writer:
                yield writer.write
        elif path.suffix.lower() == ".gz":
            # A gzip file records its own name, which must not be the draft's.
            with draft.open("wb") as file, gzip.GzipFile(name_when_whole(path), "wb", _GZIP_LEVEL, file) as zipped:
                yield _CsvWriter(zipped, _DELIMITERS[suffix]).write
        else:
            with draft.open("wb") as file:
                yield _CsvWriter(file, _DELIMITERS[suffix]).write


class _CsvWriter:
    """Writes chunks of a table to a stream of bytes, with a header before the first."""

    def __init__(self, stream: Any, delimiter: str) -> None:
        self._stream = stream
        self._delimiter = delimiter
        self._needs_header = True

    def write(self, table: pa.Table) -> None:
        self._stream.write(csv_bytes(table, header=self._needs_header, delimiter=self._delimiter))
        self._needs_header = False


def csv_bytes(table: pa.Table, *, header: bool = True, delimiter: str = ",") -> bytes:
    """Return a table as CSV in UTF-8, with quotes only where a cell needs them.

    Args:
        table: Columns of any types. A null becomes an empty cell.
        header: Whether to start with the columns' names, and with any units where their file had them.
        delimiter: The character between cells.
    """
    pieces = _header_lines(table.schema, delimiter) if header else []
    if table.num_rows:
        columns = [_csv_cells(column, delimiter) for column in table.columns]
        lines = pc.binary_join_element_wise(*columns, delimiter)
        for chunk in lines.chunks:
            if len(chunk):
                # Arrow joins the lines as one list, so that no Python string is made for each.
                one_list = pa.ListArray.from_arrays([0, len(chunk)], chunk)
                pieces.append(pc.binary_join(one_list, "\n")[0].as_buffer())
                pieces.append(b"\n")
    return b"".join(pieces)


def _header_lines(schema: pa.Schema, delimiter: str) -> list[bytes]:
    """Return the line of headings, and a line of units if any column has one that is not in its heading."""
    headings = []
    units = []
    for field in schema:
        metadata = field.metadata or {}
        if HEADING in metadata:
            headings.append(metadata[HEADING].decode())
            units.append("")
        else:
            headings.append(field.name)
            units.append(stated_unit(field) or "")

    lines = [_csv_line(headings, delimiter)]
    if any(units):
        lines.append(_csv_line(units, delimiter))
    return lines


def _csv_line(texts: list[str], delimiter: str) -> bytes:
    cells = _csv_cells(pa.chunked_array([texts], pa.string()), delimiter)
    return delimiter.join(cells.to_pylist()).encode() + b"\n"


def _csv_cells(column: pa.ChunkedArray, delimiter: str) -> pa.ChunkedArray:
    """Return a column's cells as they are written in CSV."""
    cells = pc.fill_null(as_strings(column), "")
    if is_number_or_flag(column.type):
        return cells
    return _quoted_where_needed(_with_formulas_as_text(cells), delimiter)


def _with_formulas_as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before each cell that starts like a formula, which a spreadsheet would otherwise run."""
    starts_like_a_formula = pc.match_substring_regex(cells, _STARTS_LIKE_A_FORMULA)
    is_formula = pc.and_not(starts_like_a_formula, pc.match_substring_regex(cells, _SIGNED_NUMBER))
    if not pc.any(is_formula).as_py():
        return cells
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", cells, ""), cells)


def _quoted_where_needed(cells: pa.ChunkedArray, delimiter: str) -> pa.ChunkedArray:
    """Quote each cell that holds a quote, a line break, the delimiter, or a semicolon, where spreadsheets may split."""
    needs_quotes = pc.match_substring_regex(cells, f'["\n\r;{delimiter}]')
    if not pc.any(needs_quotes).as_py():
        return cells
    escaped = pc.replace_substring(cells, '"', '""')
    return pc.if_else(needs_quotes, pc.binary_join_element_wise('"', escaped, '"', ""), cells)
