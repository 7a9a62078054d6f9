"""Sharing the rows of a Parquet table among the workers of a Dask cluster. Each worker reads its own rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from gwpdet.binaries.codes import REPEATS
from gwpdet.cli.annotate import AnnotatedChunk, TableJob, annotate
from gwpdet.cli.summary import Summary
from gwpdet.console import progress
from gwpdet.integrations.dask import map_on_cluster
from gwpdet.interface import Interface
from gwpdet.io.files import written_whole
from gwpdet.io.parquet import ParquetSet, Piece, last_row_of, read_piece
from gwpdet.io.writing import table_writer

# The workers are sent a function and not an emulator, so that each one loads the models for itself.
OpenBackend = Callable[[], Interface]

_CELLS_PER_TASK = 4_096_000  # This bounds the output's rows × columns, and so a worker's memory.


class _Task(NamedTuple):
    """The rows that a worker is given at one time. The fields are the last arguments of the function that it runs.

    Attributes:
        piece: Where the rows are.
        first_row: The number of the first of them in the whole table, from 0.
        previous_row: Where the row before them is, if the table may have several rows for one merger.
    """

    piece: Piece
    first_row: int
    previous_row: Piece | None


def annotate_on_cluster(
    open_backend: OpenBackend, job: TableJob, parquet: ParquetSet, scheduler: str
) -> Iterator[AnnotatedChunk]:
    """Yield the chunks of a table with their new columns, in order, as the workers send them back.

    Args:
        open_backend: A function that returns the emulator or the client that answers.
        job: What to compute.
        parquet: The table, at a path that every worker can read.
        scheduler: The address of the Dask scheduler.
    """
    # An empty chunk comes first. It finds any fault in the columns or the options before the cluster is troubled.
    yield annotate(open_backend(), job, parquet.empty(), 0)
    work = partial(_annotate_piece, open_backend, job, parquet.root)
    yield from map_on_cluster(scheduler, work, _tasks(job, parquet))


def write_folder_on_cluster(
    open_backend: OpenBackend, job: TableJob, parquet: ParquetSet, scheduler: str, output: Path
) -> Summary:
    """Have the workers write their own Parquet files into a folder, which appears only when all are there.

    Args:
        open_backend: A function that returns the emulator or the client that answers.
        job: What to compute.
        parquet: The table, at a path that every worker can read.
        scheduler: The address of the Dask scheduler.
        output: The folder, at a path where every worker can write.

    Returns:
        The sums over the whole table, on which `finish` is yet to be called.
    """
    tasks = _tasks(job, parquet)
    empty_chunk = annotate(open_backend(), job, parquet.empty(), 0)
    summary = Summary()
    summary.add(empty_chunk, job)

    with written_whole(output) as draft_folder, progress("Predicting", parquet.rows) as advance:
        draft_folder.mkdir()
        work = partial(_write_piece, open_backend, job, parquet.root, draft_folder)
        for chunk in map_on_cluster(scheduler, work, tasks):
            summary.add(chunk, job)
            advance(chunk.rows)

        # A worker that was lost while it wrote has left a hidden draft behind.
        for leftover in draft_folder.glob(".*"):
            leftover.unlink()
        # A table with no rows still gets one file, which has the columns.
        if not tasks:
            _write_table(empty_chunk.table, draft_folder / "part-0.parquet")
    return summary


def _tasks(job: TableJob, parquet: ParquetSet) -> list[_Task]:
    """Divide a table's rows into tasks, in order."""
    empty_table = parquet.empty()
    cells_per_row = job.copies_of_a_row * empty_table.num_columns
    rows_per_task = max(min(job.most_rows_at_once, _CELLS_PER_TASK // cells_per_row), 1)
    may_repeat_mergers = REPEATS in job.read_columns(empty_table).values

    tasks = []
    first_row = 0
    previous_row = None
    for piece in parquet.pieces(rows_per_task):
        tasks.append(_Task(piece, first_row, previous_row))
        first_row += piece.stop - piece.start
        if may_repeat_mergers:
            previous_row = last_row_of(piece)
    return tasks


def _annotate_piece(
    open_backend: OpenBackend, job: TableJob, root: Path, piece: Piece, first_row: int, previous_row: Piece | None
) -> AnnotatedChunk:
    """In a worker, read one task's rows from the table at `root`, and return them with their new columns."""
    table = read_piece(piece, root)
    previous_table = None if previous_row is None else read_piece(previous_row, root)
    return annotate(open_backend(), job, table, first_row, previous_table)


def _write_piece(
    open_backend: OpenBackend,
    job: TableJob,
    root: Path,
    folder: Path,
    piece: Piece,
    first_row: int,
    previous_row: Piece | None,
) -> AnnotatedChunk:
    """In a worker, write one task's rows with their new columns into `folder`, and return only their totals."""
    chunk = _annotate_piece(open_backend, job, root, piece, first_row, previous_row)
    # With leading zeros, the files' names sort in the order of their rows.
    _write_table(chunk.table, folder / f"part-{first_row:015}.parquet")
    return replace(chunk, table=None)


def _write_table(table: pa.Table, path: Path) -> None:
    """Write one table as a whole file."""
    with table_writer(path) as write:
        write(table)
