"""A user's file as a stream of Arrow tables, whatever its format. The content decides the format, and not the name."""

import gzip
import io
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import h5py
import pyarrow as pa

from gwpdet.answers import Note
from gwpdet.errors import InvalidInputError
from gwpdet.io import hdf5
from gwpdet.io.damage import damage_reported
from gwpdet.io.dialect import IsWanted
from gwpdet.io.encoding import encoding_of
from gwpdet.io.hdf5_joins import MassEvolved
from gwpdet.io.json_tables import JsonTable, Opener
from gwpdet.io.parquet import ParquetSet
from gwpdet.io.text import read_text

_CELLS_IN_A_CHUNK = 2_048_000  # in each chunk of a Parquet or HDF5 file
_BYTES_SEARCHED_FOR_JSON = 4096  # for the first character that is no space

# The bytes that each format starts with.
_PARQUET_SIGNATURE = b"PAR1"
_GZIP_SIGNATURE = b"\x1f\x8b"
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, as .xlsx and .ods are; and .xls
_SIGNATURE_BYTES = 4


@dataclass(frozen=True)
class TableFile:
    """A user's table, ready to be read in chunks.

    Attributes:
        tables: Yields the chunks, and always at least one. Each call starts again from the top.
        rows: The number of rows, if the format says it without being read.
        is_text: Whether it is a text table, all of whose cells come as text.
        parquet: Its files, if it is Parquet, whose pieces workers can read by themselves.
        notes: What the user should know of how it is read.
        mass_evolved: The mass of stars that its simulation stands for, if the file says.
    """

    tables: Callable[[], Iterator[pa.Table]]
    rows: int | None = None
    is_text: bool = False
    parquet: ParquetSet | None = None
    notes: list[Note] = field(default_factory=list)
    mass_evolved: MassEvolved | None = None


def open_table(path: Path, is_wanted: IsWanted, group: str | None = None) -> TableFile:
    """Find the table in a file of text, JSON, Parquet or HDF5.

    Args:
        path: The file, or a folder of Parquet files. `-` is standard input.
        is_wanted: Whether a column will be read as numbers. A header, or a table in HDF5, is found by these columns.
        group: Which table to read, in an HDF5 or JSON file that holds several.
    """
    if str(path) != "-" and not path.exists():
        raise InvalidInputError(f"there is no file {path}")
    with damage_reported(path):
        table_file = _open_any_format(path, is_wanted, group)

    def tables() -> Iterator[pa.Table]:
        with damage_reported(path):
            yield from table_file.tables()

    return replace(table_file, tables=tables)


def _open_any_format(path: Path, is_wanted: IsWanted, group: str | None) -> TableFile:
    if str(path) == "-" or path.is_fifo():  # a pipe can be read only once, so it is held in memory
        content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        return _open_text_or_json(partial(io.BytesIO, content), is_wanted, group)
    if path.is_dir():
        return _open_parquet(path, group)

    with path.open("rb") as file:
        signature = file.read(_SIGNATURE_BYTES)
    if signature.startswith(_PARQUET_SIGNATURE):
        return _open_parquet(path, group)
    if h5py.is_hdf5(path):
        return _open_hdf5(path, is_wanted, group)
    if signature.startswith(_SPREADSHEET_SIGNATURES):
        raise InvalidInputError(f"{path.name} is a spreadsheet or an archive; save the table as CSV")
    if signature.startswith(_GZIP_SIGNATURE):
        return _open_text_or_json(partial(gzip.open, path), is_wanted, group)
    return _open_text_or_json(partial(path.open, "rb"), is_wanted, group)


def _open_parquet(path: Path, group: str | None) -> TableFile:
    _refuse_a_group(group)
    parquet = ParquetSet(path)
    return TableFile(partial(parquet.tables, _CELLS_IN_A_CHUNK), parquet.rows, parquet=parquet)


def _open_hdf5(path: Path, is_wanted: IsWanted, group: str | None) -> TableFile:
    survey = hdf5.survey(path, group, is_wanted)
    tables = partial(hdf5.read_hdf5, path, group, is_wanted, _CELLS_IN_A_CHUNK)
    return TableFile(tables, survey.rows, notes=survey.notes, mass_evolved=survey.mass_evolved)


def _open_text_or_json(opener: Opener, is_wanted: IsWanted, group: str | None) -> TableFile:
    with opener() as stream:
        encoding = encoding_of(stream)
        start = stream.read(_BYTES_SEARCHED_FOR_JSON).decode(encoding, errors="ignore")
    if start.lstrip().startswith(("{", "[")):
        return TableFile(JsonTable(opener, group).tables)
    _refuse_a_group(group)

    def tables() -> Iterator[pa.Table]:
        with opener() as stream:
            yield from read_text(stream, is_wanted)

    return TableFile(tables, is_text=True)


def _refuse_a_group(group: str | None) -> None:
    if group is not None:
        raise InvalidInputError(
            "chooses a table within an HDF5 or JSON file, and this is neither; for totals by label, use --group-by",
            field="--group",
        )
