"""Reading Parquet files and folders of them, and writing Parquet."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import rows_in_a_chunk
from gwpdet.version import VERSION

_SUFFIXES = (".parquet", ".parq", ".pq", "")  # of the files in a folder that belong to its table
_BUFFER_BYTES = 1 << 20
_FEWEST_ROWS_IN_A_BATCH = 65_536  # so that the rows before a small piece are passed over quickly


class Piece(NamedTuple):
    """Some rows of one row group, which a worker can read by itself. The rows count from the start of that group."""

    file: Path
    row_group: int
    start: int
    stop: int


class ParquetSet:
    """One Parquet file, or all those in a folder in the order of their names, as one table.

    Folders that are named key=value become columns of text, as in Hive's partitioning.

    Args:
        path: The file or folder.

    Attributes:
        root: That path, made absolute.
        files: The Parquet files, in order.
        rows: The number of rows in all of them.
    """

    def __init__(self, path: Path) -> None:
        self.root = path.resolve()
        self.files = _parquet_files(self.root)
        folder_keys = {tuple(_folder_values(file, self.root)) for file in self.files}
        if len(folder_keys) > 1:
            raise InvalidInputError("the files lie in key=value folders with different keys")

        with _open(self.files[0]) as reader:
            self._schema = reader.schema_arrow
        self._row_groups: list[Piece] = []
        for file in self.files:
            with _open(file) as reader:
                if not reader.schema_arrow.equals(self._schema):
                    raise InvalidInputError(f"{file.name} has other columns or types than {self.files[0].name}")
                for number in range(reader.num_row_groups):
                    self._row_groups.append(Piece(file, number, 0, reader.metadata.row_group(number).num_rows))
        self.rows = sum(row_group.stop for row_group in self._row_groups)

    def empty(self) -> pa.Table:
        """Return a table with all the columns and no rows."""
        return _with_folder_columns(self._schema.empty_table(), self.files[0], self.root)

    def tables(self, cells: int) -> Iterator[pa.Table]:
        """Yield the table in chunks. The first has the columns and no rows.

        Args:
            cells: The most cells in a chunk.
        """
        yield self.empty()
        rows = rows_in_a_chunk(cells, len(self._schema))
        for file in self.files:
            with _open(file) as reader:
                for batch in reader.iter_batches(rows, use_threads=False):
                    yield _with_folder_columns(pa.table(batch), file, self.root)

    def pieces(self, rows: int) -> list[Piece]:
        """Return pieces that cover the table, in order.

        Args:
            rows: The most rows in a piece.
        """
        pieces = []
        for row_group in self._row_groups:
            for start in range(0, row_group.stop, rows):
                pieces.append(row_group._replace(start=start, stop=min(start + rows, row_group.stop)))
        return pieces


def last_row_of(piece: Piece) -> Piece:
    """Return the piece that is only the last row of this `piece`."""
    return piece._replace(start=piece.stop - 1)


def read_piece(piece: Piece, root: Path) -> pa.Table:
    """Return the rows of a piece. A row group can only be read from its start, so the earlier rows are passed over.

    Args:
        piece: One of a `ParquetSet`'s pieces.
        root: That set's `root`. The key=value folders below it become columns.
    """
    rows = piece.stop - piece.start
    batches = []
    batch_start = 0
    with _open(piece.file) as reader:
        for batch in reader.iter_batches(max(rows, _FEWEST_ROWS_IN_A_BATCH), [piece.row_group], use_threads=False):
            batch_stop = batch_start + len(batch)
            if batch_stop > piece.start:
                batches.append(batch.slice(max(piece.start - batch_start, 0)))
            if batch_stop >= piece.stop:
                break
            batch_start = batch_stop
    table = pa.Table.from_batches(batches).slice(0, rows)
    return _with_folder_columns(table, piece.file, root)


def _open(file: Path) -> pq.ParquetFile:
    """Open a file for buffered reads, which keep memory flat however large a row group is."""
    return pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _parquet_files(root: Path) -> list[Path]:
    if root.is_file():
        return [root]
    import pyarrow.dataset as ds  # slow to import, as it loads pandas

    # Arrow leaves out hidden files and markers such as _SUCCESS. Given a schema, it opens none of the others.
    dataset = ds.dataset(root, format="parquet", schema=pa.schema([]))
    files = [Path(name) for name in dataset.files if Path(name).suffix.lower() in _SUFFIXES]
    if not files:
        raise InvalidInputError("the folder holds no Parquet files")
    return sorted(files, key=_shorter_names_first)


def _shorter_names_first(file: Path) -> list[tuple[int, str]]:
    """Return a key for sorting, by which part.10 follows part.9."""
    return [(len(part), part) for part in file.parts]


def _folder_values(file: Path, root: Path) -> dict[str, str | None]:
    """Return the values in the key=value folders above a file. They are text, so that 007 stays as it is."""
    folders = file.relative_to(root).parts[:-1]
    keys = dict.fromkeys(unquote(folder.partition("=")[0]) for folder in folders if "=" in folder)
    if not keys:
        return {}
    import pyarrow.dataset as ds  # slow to import, as it loads pandas

    partitioning = ds.partitioning(pa.schema((key, pa.string()) for key in keys), flavor="hive")
    values = ds.get_partition_keys(partitioning.parse("/".join((*folders, "file"))))
    return {key: values.get(key) for key in keys}


def _with_folder_columns(table: pa.Table, file: Path, root: Path) -> pa.Table:
    """Add a column for each key=value folder above a file, unless the file has that column itself."""
    for key, value in _folder_values(file, root).items():
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), table.num_rows))
    return table


class ParquetWriter:
    """Writes a Parquet file in chunks. The first chunk sets its columns.

    Args:
        path: The file to write.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: pq.ParquetWriter | None = None

    def write(self, table: pa.Table) -> None:
        """Append the rows of a `table`."""
        if self._writer is None:
            metadata = {**(table.schema.metadata or {}), b"gwpdet_version": VERSION}
            schema = table.schema.with_metadata(metadata)
            # Trying a dictionary on floats, which seldom repeat, doubles the time to write.
            not_floats = [field.name for field in schema if not pa.types.is_floating(field.type)]
            self._writer = pq.ParquetWriter(self._path, schema, use_dictionary=not_floats)
        if table.num_rows:
            self._writer.write_table(table)

    def close(self) -> None:
        """Finish the file."""
        if self._writer is not None:
            self._writer.close()
