"""Parquet files and folders of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from gwpdet.errors import InvalidInputError
from gwpdet.version import VERSION

_SUFFIXES = (".parquet", ".parq", ".pq", "")


class Piece(NamedTuple):
    """Rows of one row group, which a worker can read by itself."""

    file: Path
    row_group: int
    start: int
    stop: int


def _open(file: Path) -> pq.ParquetFile:
    # Buffered reads keep memory flat however large a row group is.
    return pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)


class ParquetSet:
    """Files in order of name. Folders named key=value become text columns, as in Hive's partitioning."""

    def __init__(self, path: Path) -> None:
        self.root = path.resolve()
        found = [Path(file) for file in ds.dataset(self.root, format="parquet", schema=pa.schema([])).files]
        self.files = (
            [self.root]
            if path.is_file()
            else sorted((file for file in found if file.suffix.lower() in _SUFFIXES), key=_natural)
        )
        if not self.files:
            raise InvalidInputError("the folder holds no Parquet files")
        keys = [list(_folder_values(file, self.root)) for file in self.files]
        if any(own != keys[0] for own in keys):
            raise InvalidInputError("the files lie in key=value folders with different keys")
        self._row_groups: list[list[int]] = []
        schema = None
        for file in self.files:
            with _open(file) as reader:
                schema = schema or reader.schema_arrow
                if not reader.schema_arrow.equals(schema):
                    raise InvalidInputError(f"{file.name} has other columns or types than {self.files[0].name}")
                self._row_groups.append([reader.metadata.row_group(g).num_rows for g in range(reader.num_row_groups)])
        self.rows = sum(map(sum, self._row_groups))

    def empty(self) -> pa.Table:
        with _open(self.files[0]) as reader:
            return _labelled(reader.schema_arrow.empty_table(), self.files[0], self.root)

    def tables(self, cells: int) -> Iterator[pa.Table]:
        yield self.empty()
        for file in self.files:
            with _open(file) as reader:
                for batch in reader.iter_batches(max(1, cells // max(len(reader.schema_arrow), 8)), use_threads=False):
                    yield _labelled(pa.table(batch), file, self.root)

    def pieces(self, rows: int) -> list[Piece]:
        return [
            Piece(file, group, start, min(start + rows, size))
            for file, sizes in zip(self.files, self._row_groups, strict=True)
            for group, size in enumerate(sizes)
            for start in range(0, size, rows)
        ]


def last_row_of(piece: Piece) -> Piece:
    return piece._replace(start=piece.stop - 1)


def read_piece(piece: Piece, root: Path) -> pa.Table:
    size = piece.stop - piece.start
    kept, position = [], 0
    with _open(piece.file) as reader:
        for batch in reader.iter_batches(max(size, 65_536), [piece.row_group], use_threads=False):
            if position + len(batch) > piece.start:
                kept.append(batch.slice(max(piece.start - position, 0)))
            position += len(batch)
            if position >= piece.stop:
                break
    return _labelled(pa.Table.from_batches(kept).slice(0, size), piece.file, root)


def _natural(file: Path) -> list[tuple[int, str]]:
    """So that part.10 follows part.9."""
    return [(len(part), part) for part in file.parts]


def _folder_values(file: Path, root: Path) -> dict[str, str | None]:
    """As text, so that 007 stays as it is."""
    folders = file.relative_to(root).parts[:-1]
    keys = dict.fromkeys(unquote(folder.partition("=")[0]) for folder in folders if "=" in folder)
    partitioning = ds.partitioning(pa.schema((key, pa.string()) for key in keys), flavor="hive")
    values = ds.get_partition_keys(partitioning.parse("/".join((*folders, "file")))) if keys else {}
    return {key: values.get(key) for key in keys}


def _labelled(table: pa.Table, file: Path, root: Path) -> pa.Table:
    for key, value in _folder_values(file, root).items():
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), table.num_rows))
    return table


class ParquetWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: pq.ParquetWriter | None = None

    def write(self, table: pa.Table) -> None:
        if self._writer is None:
            # Trying a dictionary on floats, which seldom repeat, doubles the time to write.
            repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
            schema = table.schema.with_metadata({**(table.schema.metadata or {}), b"gwpdet_version": VERSION})
            self._writer = pq.ParquetWriter(self._path, schema, use_dictionary=repeating)
        if table.num_rows:
            self._writer.write_table(table)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
