"""Taking a whole table from its file to its output."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from gwpdet.answers import Note, note
from gwpdet.binaries.columns import Columns
from gwpdet.cli.annotate import AnnotatedChunk, TableJob, annotate_all, last_row
from gwpdet.cli.cluster import OpenBackend, annotate_on_cluster, write_folder_on_cluster
from gwpdet.cli.columns import ColumnChoices, errors_in_the_users_terms
from gwpdet.cli.summary import Summary
from gwpdet.console import progress
from gwpdet.errors import InvalidInputError
from gwpdet.io.opening import TableFile
from gwpdet.io.text_types import narrowest_types, with_types
from gwpdet.io.writing import has_column_types, table_writer


def predict_file(
    open_backend: OpenBackend,
    job: TableJob,
    table_file: TableFile,
    output: Path | None,
    *,
    scheduler: str | None = None,
) -> Summary:
    """Write a copy of a table with its new columns, and return its totals.

    Args:
        open_backend: A function that returns the emulator or the client that answers.
        job: What to compute.
        table_file: The table.
        output: The file to write, or None for standard output. With a scheduler, a path with no suffix is a folder.
        scheduler: The address of a Dask cluster to compute on, if any.
    """
    job, mass_notes = with_mass_evolved(job, table_file)

    if scheduler is None:
        chunks = annotate_all(open_backend(), job, _tables_for_output(table_file, job, output))
        summary = _write_chunks(chunks, job, output, table_file.rows)
    elif table_file.parquet is None:
        raise InvalidInputError("--scheduler needs a Parquet file, or a folder of them, that every worker can read")
    elif scheduler and output and not output.suffix:
        summary = write_folder_on_cluster(open_backend, job, table_file.parquet, scheduler, output)
    else:
        chunks = annotate_on_cluster(open_backend, job, table_file.parquet, scheduler)
        summary = _write_chunks(chunks, job, output, table_file.rows)

    summary.finish(job, [*mass_notes, *table_file.notes])
    return summary


def has_distances(table_file: TableFile, choices: ColumnChoices) -> bool:
    """Return whether a table's rows have their own redshifts or distances, or raise an error if that is in doubt.

    Args:
        table_file: The table.
        choices: Which of its columns are renamed or dropped.
    """
    first_chunk = table_file.parquet.empty() if table_file.parquet else next(table_file.tables())
    with errors_in_the_users_terms(choices, first_row=0):
        columns = choices.read(first_chunk.slice(0, 0), group_by=None, lenient=True)
        columns.require_no_unread_distance()
    return bool(columns.distance_names())


def _tables_for_output(table_file: TableFile, job: TableJob, output: Path | None) -> Iterator[pa.Table]:
    """Return the parts of a table. If text is to become Parquet or HDF5, a first pass finds each column's type."""
    if not (table_file.is_text and has_column_types(output)):
        return table_file.tables()
    types = narrowest_types(table_file.tables(), job.columns.is_wanted)
    return (with_types(table, types) for table in table_file.tables())


def _write_chunks(
    chunks: Iterator[AnnotatedChunk], job: TableJob, output: Path | None, total_rows: int | None
) -> Summary:
    """Write the chunks in order and add up their totals. A thread writes each one while the next is computed."""
    summary = Summary()
    with (
        table_writer(output) as write,
        progress("Predicting", total_rows) as advance,
        ThreadPoolExecutor(1) as writing_thread,
        closing(chunks),  # type: ignore[type-var]
    ):
        last_write: Future[None] | None = None
        empty_table = None
        for chunk in chunks:
            summary.add(chunk, job)
            if not chunk.rows:
                # The header is held back, so that an error in the first rows leaves standard output empty.
                empty_table = chunk.table
                continue
            if last_write is not None:
                last_write.result()
            last_write = writing_thread.submit(write, chunk.table)
            advance(chunk.rows)

        if last_write is None:
            last_write = writing_thread.submit(write, empty_table)
        last_write.result()
    return summary


def with_mass_evolved(job: TableJob, table_file: TableFile) -> tuple[TableJob, list[Note]]:
    """Take the option `mass_evolved` from the file, if the file states it and the user has not.

    It is the mass of stars that the simulation stands for. It turns volumes into expected detections, but only beside
    a rate of star formation in M☉ Gpc⁻³ yr⁻¹.

    Args:
        job: What to compute.
        table_file: The simulation's table.

    Returns:
        The job, with the mass if it can be used, and any note that tells the user so.
    """
    file_mass = table_file.mass_evolved
    has_star_formation = "formation" in job.vt_fields or "star_formation" in job.vt_fields
    if file_mass is None or not has_star_formation:
        return job, []
    if "mass_evolved" in job.vt_fields:
        if file_mass.is_in_the_weights:
            message = "must be left out, as the file's weights are per solar mass"
            raise InvalidInputError(message, field="--mass-evolved")
        return job, []

    if file_mass.is_in_the_weights:
        statement = "The file's weights are per solar mass formed"
    else:
        statement = f"The file stands for {file_mass.solar_masses:.6g} solar masses"

    has_absolute_rate = "formation_rate" in job.vt_fields or job.vt_options.has_absolute_formation_rate
    if not has_absolute_rate:
        return job, [note("formation_rate_missing", f"{statement}. Add --formation-rate for the expected detections.")]
    job_with_mass = replace(job, vt_fields=job.vt_fields | {"mass_evolved": file_mass.solar_masses})
    return job_with_mass, [note("mass_evolved_from_file", f"{statement}, which gives the mass evolved.")]


def read_whole_table(job: TableJob, table_file: TableFile) -> Columns:
    """Return every row of a table at once. Only the columns that bear on an answer are held in memory.

    Args:
        job: How the table is read.
        table_file: The table.
    """
    parts = []
    rows_before = 0
    previous_row = None
    for table in table_file.tables():
        with errors_in_the_users_terms(job.columns, rows_before):
            parts.append(job.read_columns(table, previous_row))
        rows_before += table.num_rows
        if table.num_rows:
            previous_row = last_row(table)
    return replace(Columns.joined(parts), notes=[*parts[0].notes, *table_file.notes])
