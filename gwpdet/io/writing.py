"""Tables out to CSV, Parquet or HDF5, in chunks. A file appears whole or not at all."""

import gzip
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import HEADING, UNIT, as_strings
from gwpdet.io.files import name_when_whole, written_whole
from gwpdet.io.hdf5_writer import Hdf5Writer
from gwpdet.io.parquet import ParquetWriter

_TYPED = dict.fromkeys((".parquet", ".parq", ".pq"), ParquetWriter) | dict.fromkeys(
    (".h5", ".hdf5", ".hdf"), Hdf5Writer
)
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_SIGNED_NUMBER = r"(?i)^[+-]((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity|nan|-)?\s*$"


def _cells(column: Any, delimiter: str) -> Any:
    text = as_strings(column)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return pc.fill_null(text, "")
    text = pc.fill_null(text, "")
    # A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text.
    formula = pc.and_not(
        pc.match_substring_regex(text, r"^[=+\-@\t\r]"), pc.match_substring_regex(text, _SIGNED_NUMBER)
    )
    if pc.any(formula).as_py():
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    awkward = pc.match_substring_regex(text, f'["\n\r;{delimiter}]')
    if pc.any(awkward).as_py():
        text = pc.if_else(
            awkward, pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', ""), text
        )
    return text


def csv_bytes(table: pa.Table, *, header: bool = True, delimiter: str = ",") -> bytes:
    parts = []
    if header:
        marks = [field.metadata or {} for field in table.schema]
        headings = [
            own[HEADING].decode() if HEADING in own else name
            for own, name in zip(marks, table.column_names, strict=True)
        ]
        names = _cells(pa.chunked_array([headings], pa.string()), delimiter).to_pylist()
        parts.append(delimiter.join(names).encode() + b"\n")
        if any(units := [b"" if HEADING in own else own.get(UNIT, b"") for own in marks]):
            cells = _cells(pa.chunked_array([units], pa.binary()).cast(pa.string()), delimiter).to_pylist()
            parts.append(delimiter.join(cells).encode() + b"\n")
    if table.num_rows:
        rows = pc.binary_join_element_wise(*(_cells(column, delimiter) for column in table.columns), delimiter)
        for chunk in rows.chunks:
            if len(chunk):
                parts += [pc.binary_join(pa.ListArray.from_arrays([0, len(chunk)], chunk), "\n")[0].as_buffer(), b"\n"]
    return b"".join(parts)


class _CsvWriter:
    def __init__(self, stream: Any, delimiter: str = ",") -> None:
        self._stream, self._delimiter, self._header = stream, delimiter, True

    def write(self, table: pa.Table) -> None:
        self._stream.write(csv_bytes(table, header=self._header, delimiter=self._delimiter))
        self._header = False


def is_typed(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in _TYPED


def require_a_table_name(path: Path) -> str:
    """The suffix that gives the format of a table at `path`. Any other is an error."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not is_typed(path) and suffix not in _DELIMITERS:
        raise InvalidInputError(f"cannot tell a format from {path.name}; end it in .csv, .tsv, .parquet or .h5")
    return suffix


@contextmanager
def table_writer(path: Path | None) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that appends a table. With no path, CSV goes to standard output."""
    if path is None:
        yield _CsvWriter(sys.stdout.buffer).write
        sys.stdout.buffer.flush()
        return
    suffix = require_a_table_name(path)
    with written_whole(path) as draft:
        if is_typed(path):
            with closing(_TYPED[suffix](draft)) as writer:
                yield writer.write
        else:
            is_zipped = path.suffix.lower() == ".gz"
            with (
                draft.open("wb") as file,
                gzip.GzipFile(name_when_whole(path), "wb", 4, file) if is_zipped else nullcontext(file) as stream,
            ):
                yield _CsvWriter(stream, _DELIMITERS[suffix]).write
