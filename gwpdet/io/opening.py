"""A user's file as a stream of Arrow tables, whatever its format. The content decides, not the name."""

import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import pyarrow as pa

from gwpdet.answers import Note
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.io import hdf5
from gwpdet.io.dialect import IsWanted
from gwpdet.io.encoding import encoding_of
from gwpdet.io.hdf5_joins import MassEvolved
from gwpdet.io.json import JsonTable
from gwpdet.io.parquet import ParquetSet
from gwpdet.io.text import read_text

_CELLS = 2_048_000  # in a chunk
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class TableFile:
    """`tables` starts again at each call, and gives at least one table."""

    tables: Callable[[], Iterator[pa.Table]]
    rows: int | None = None
    is_text: bool = False
    parquet: ParquetSet | None = None
    notes: list[Note] = field(default_factory=list)
    mass_evolved: MassEvolved | None = None  # if the file says how much its simulation stands for


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except GwpdetError:
        raise
    except (pa.ArrowException, OSError, EOFError, zlib.error, ValueError, KeyError, RuntimeError) as error:
        raise InvalidInputError(f"{path.name} cannot be read, and may be truncated or damaged: {error}") from None


def open_table(path: Path, is_wanted: IsWanted, group: str | None = None) -> TableFile:
    """The path `-` is standard input."""
    if str(path) != "-" and not path.exists():
        raise InvalidInputError(f"there is no file {path}")
    with _blaming(path):
        source = _open(path, is_wanted, group)

    def tables() -> Iterator[pa.Table]:
        with _blaming(path):
            yield from source.tables()

    return replace(source, tables=tables)


def _open(path: Path, is_wanted: IsWanted, group: str | None) -> TableFile:
    if str(path) == "-" or path.is_fifo():
        content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        return _open_text(lambda: io.BytesIO(content), is_wanted, group)
    start = b""
    if not path.is_dir():
        with path.open("rb") as file:
            start = file.read(8)
    if path.is_dir() or start.startswith(b"PAR1"):
        _refuse_a_group(group)
        parquet = ParquetSet(path)
        return TableFile(lambda: parquet.tables(_CELLS), parquet.rows, parquet=parquet)
    if h5py.is_hdf5(path):
        found = hdf5.survey(path, group, is_wanted)
        tables = partial(hdf5.read_hdf5, path, group, is_wanted, _CELLS)
        return TableFile(tables, found.rows, notes=found.notes, mass_evolved=found.mass_evolved)
    if start.startswith(_SPREADSHEETS):
        raise InvalidInputError(f"{path.name} is a spreadsheet or an archive; save the table as CSV")
    return _open_text(lambda: gzip.open(path) if start.startswith(b"\x1f\x8b") else path.open("rb"), is_wanted, group)


def _open_text(opener: Callable[[], Any], is_wanted: IsWanted, group: str | None) -> TableFile:
    with opener() as stream:
        encoding = encoding_of(stream)
        start = stream.read(4096).decode(encoding, errors="ignore")
    if start.lstrip().startswith(("{", "[")):
        return TableFile(JsonTable(opener, group).tables)
    _refuse_a_group(group)

    def tables() -> Iterator[pa.Table]:
        with opener() as stream:
            yield from read_text(stream, is_wanted)

    return TableFile(tables, is_text=True)


def _refuse_a_group(group: str | None) -> None:
    if group is not None:
        message = (
            "chooses a table within an HDF5 or JSON file, and this is neither; for totals by label, use --group-by"
        )
        raise InvalidInputError(message, field="--group")
