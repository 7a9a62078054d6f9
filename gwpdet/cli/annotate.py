"""Adding the columns pdet and sensitive_vt to a table, one chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from gwpdet.answers import Answer, Note, distinct_notes, note
from gwpdet.arrays import Array
from gwpdet.binaries.codes import REPEATS
from gwpdet.binaries.columns import Columns
from gwpdet.catalogues.merger_list import needs_sums
from gwpdet.catalogues.partial_sums import PartialSums
from gwpdet.cli.columns import ColumnChoices, errors_in_the_users_terms, first_row_repeats
from gwpdet.cli.grids import pdet_at_redshifts
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.interface import Interface
from gwpdet.io.answer_tables import answer_columns
from gwpdet.requests import PdetOptions, VtOptions
from gwpdet.selection.probability import LARGEST_WEIGHT

# These bound the memory that one chunk takes. A point is one binary at one redshift.
_CHUNK_POINTS = 512_000
_POINTS_PER_VT = 8  # One binary's VT takes about as much memory as this many points.
_CHUNK_BYTES = 16 * 2**20  # The size of the user's own columns, once each row is repeated for every redshift.


@dataclass(frozen=True)
class TableJob:
    """What is to be computed for a table, and how the table is read.

    Attributes:
        options: The options for pdet, which include those that VT shares. Without VT, they may ask for a list's totals.
        columns: Which of the user's columns are renamed, dropped or taken as weights.
        redshifts: If there are any, each row becomes one row at each of them.
        sensitive_vt: Whether to add each binary's VT, and to total the catalogue.
        vt_fields: The options that only VT has, such as the history of star formation. They are not yet parsed.
    """

    options: PdetOptions = field(default_factory=PdetOptions)
    columns: ColumnChoices = field(default_factory=ColumnChoices)
    redshifts: tuple[float, ...] = ()
    sensitive_vt: bool = False
    vt_fields: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def vt_options(self) -> VtOptions:
        """All the options for VT, parsed and checked."""
        return self.options.for_vt(**self.vt_fields)

    @property
    def totals_options(self) -> PdetOptions | VtOptions:
        """The options that say what is totalled: the volumes if there are any, and otherwise the detections."""
        return self.vt_options if self.sensitive_vt else self.options

    @property
    def copies_of_a_row(self) -> int:
        """How many rows of the output each row of the input becomes."""
        return max(len(self.redshifts), 1)

    @property
    def most_rows_at_once(self) -> int:
        """The most rows of the input whose answers are computed together."""
        points_per_row = self.copies_of_a_row
        if self.sensitive_vt:
            points_per_row = max(points_per_row, _POINTS_PER_VT)
        return max(_CHUNK_POINTS // points_per_row, 1)

    def rows_for(self, table: pa.Table) -> int:
        """Return how many rows of a table go in one chunk. A wide table gets fewer, because its columns are copied.

        Args:
            table: Rows of the user's table.
        """
        output_bytes = self.copies_of_a_row * table.nbytes + 1  # An empty table must not divide by zero.
        rows_that_fit = _CHUNK_BYTES * table.num_rows // output_bytes
        return max(min(self.most_rows_at_once, rows_that_fit), 1)

    def read_columns(self, table: pa.Table, previous_row: pa.Table | None = None) -> Columns:
        """Return the columns that bear on an answer, with a mark on any row that repeats the merger before it.

        Args:
            table: A chunk of the user's table.
            previous_row: The row before the chunk, which shows whether the chunk's first row is a repeat.
        """
        group_by = self.vt_fields.get("group_by", self.options.group_by)
        lenient = self.options.on_invalid == "null"
        columns = self.columns.read(table, group_by=group_by, lenient=lenient)
        marked = columns.with_repeats_marked()

        has_new_marks = marked is not columns
        if has_new_marks and previous_row is not None and table.num_rows:
            previous_columns = self.columns.read(previous_row, group_by=group_by, lenient=lenient)
            marked.values[REPEATS][0] = first_row_repeats(columns, previous_columns)
        return marked


@dataclass(frozen=True)
class AnnotatedChunk:
    """A chunk of the table with its new columns, and its part of the whole table's totals.

    Attributes:
        table: The chunk as it is to be written. It is None if a Dask worker has written it already.
        rows: How many rows of the input it stands for.
        invalid_rows: How many of those have no answer.
        weighted_totals: The sum of weight × value for each new quantity, by a label. It is empty without weights.
        notes: What was assumed in reading and answering it.
        model: The identity of the observing-run model that answered.
        partial_sums: The sums from which the whole table's totals are made, if it has any.
    """

    table: pa.Table
    rows: int
    invalid_rows: int
    weighted_totals: dict[str, float]
    notes: list[Note]
    model: Answer
    partial_sums: PartialSums | None = None


def annotate_all(backend: Interface, job: TableJob, tables: Iterator[pa.Table]) -> Iterator[AnnotatedChunk]:
    """Yield a whole table with its new columns, in chunks that fit in memory.

    Args:
        backend: The emulator or the client that answers.
        job: What to compute.
        tables: The parts of the user's table, in order. An empty one gives an empty chunk, which has the columns.
    """
    rows_before = 0
    previous_row = None
    for table in tables:
        chunk_rows = job.rows_for(table)
        for start in range(0, max(table.num_rows, 1), chunk_rows):
            chunk = table.slice(start, chunk_rows)
            yield annotate(backend, job, chunk, rows_before + start, previous_row)
            if chunk.num_rows:
                previous_row = last_row(chunk)
        rows_before += table.num_rows


def last_row(table: pa.Table) -> pa.Table:
    """Return a copy of a table's last row. A slice would keep the whole table in memory.

    Args:
        table: A table that has at least one row.
    """
    return table.take([table.num_rows - 1])


def annotate(
    backend: Interface, job: TableJob, table: pa.Table, first_row: int, previous_row: pa.Table | None = None
) -> AnnotatedChunk:
    """Return one chunk of a table with its new columns.

    Args:
        backend: The emulator or the client that answers.
        job: What to compute.
        table: The chunk.
        first_row: The number of its first row in the whole table, from 0.
        previous_row: The row before the chunk, which shows whether the chunk's first row repeats a merger.
    """
    with errors_in_the_users_terms(job.columns, first_row):
        columns = job.read_columns(table, previous_row)
        weight_name = job.columns.weight_column(table)

        results = _Results()
        if job.redshifts or columns.distance_names() or not job.sensitive_vt:
            results.add_pdet(_answer_pdet(backend, job, columns, first_row), job.redshifts, columns.rows)
        if job.sensitive_vt:
            vt_options = job.vt_options.model_copy(update={"partial_sums": True})
            results.add_vt(backend.answer_vt(columns, vt_options), job.copies_of_a_row)

        is_invalid = np.any([np.isnan(values) for values in results.quantities.values()], axis=0)
        weighted_totals = {}
        if weight_name:
            weights = np.where(is_invalid, 0, columns.values["weight"])
            _check_weights(weights, table, weight_name)
            for label, values in results.quantities.items():
                weighted_totals[f"{weight_name} × {label}"] = float(np.nansum(weights * values))

    notes = list(results.notes)
    if replaced := [name for name in table.column_names if name in results.new_columns]:
        notes.append(note("columns_replaced", f"The table's own {', '.join(replaced)} gave way to new values."))
    return AnnotatedChunk(
        table=_with_new_columns(table, results.new_columns, job.copies_of_a_row),
        rows=columns.rows,
        invalid_rows=int(is_invalid.sum()),
        weighted_totals=weighted_totals,
        notes=distinct_notes(notes),
        model=results.models[0],
        partial_sums=results.partial_sums,
    )


@dataclass
class _Results:
    """What the answers for pdet and for VT give one chunk. If there are both, pdet is added first.

    Attributes:
        new_columns: The columns to add, each with one value for each row of the output.
        quantities: The values to total, by their labels, each with one value for each row of the input.
        notes: The notes of the answers.
        models: The identity of the model that gave each answer.
        partial_sums: The sums for the table's totals, which come with VT or with a list of mergers.
    """

    new_columns: dict[str, pa.Array] = field(default_factory=dict)
    quantities: dict[str, Array] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    models: list[Answer] = field(default_factory=list)
    partial_sums: PartialSums | None = None

    def add_pdet(self, answer: Answer, redshifts: tuple[float, ...], rows: int) -> None:
        """Take in the answer for pdet of this many rows: at their own distances, or else at each of the redshifts."""
        if redshifts:
            self.new_columns["redshift"] = pa.array(np.tile(redshifts, rows))
            pdet_by_row = answer.pdet.reshape(-1, len(redshifts))
            for position, z in enumerate(redshifts):
                self.quantities[f"pdet at redshift {z:g}"] = pdet_by_row[:, position]
        else:
            self.quantities["pdet"] = answer.pdet
        self.new_columns.update(answer_columns(answer))
        if "partial_sums" in answer:
            self.partial_sums = PartialSums.from_answer_field(answer.partial_sums)
        self.notes.extend(answer.notes)
        self.models.append(answer.model)

    def add_vt(self, answer: Answer, copies_of_a_row: int) -> None:
        """Take in the answer for VT. Every copy of a row gets the same values."""
        for name in ("sensitive_vt", "model_error"):
            # With from_pandas, the NaN of a row that has no answer becomes an empty cell.
            self.new_columns[name] = pa.array(np.repeat(answer[name], copies_of_a_row), from_pandas=True)
        if "in_domain" not in self.new_columns:
            self.new_columns["in_domain"] = pa.array(answer.in_domain)
        self.quantities["sensitive_vt (Gpc³ yr)"] = answer.sensitive_vt
        self.partial_sums = PartialSums.from_answer_field(answer.partial_sums)

        # VT reads columns that pdet ignores, such as delay times, so only its own list of ignored columns is true.
        self.notes = [pdet_note for pdet_note in self.notes if pdet_note.code != "columns_ignored"]
        self.notes.extend(answer.notes)
        self.models.append(answer.model)


def _answer_pdet(backend: Interface, job: TableJob, columns: Columns, first_row: int) -> Answer:
    """Return the answer for pdet of a chunk: at each of the job's redshifts, or else at the rows' own distances."""
    # A row's number seeds any angles that are drawn for it, so the answer does not depend on the size of the chunks.
    options = job.options.model_copy(update={"first_row": job.options.first_row + first_row})
    is_a_list = not (job.sensitive_vt or job.redshifts)
    if is_a_list and needs_sums(columns, options):
        return backend.answer_pdet(columns, options.model_copy(update={"partial_sums": True}))

    parameters = {name: column for name, column in columns.values.items() if name != "weight"}
    binaries = replace(columns, values=parameters, groups=None)
    options = options.model_copy(update={"totals": False})
    if job.redshifts:
        return pdet_at_redshifts(backend, binaries, options, np.array(job.redshifts))
    return backend.answer_pdet(binaries, options)


def _check_weights(weights: Array, table: pa.Table, weight_name: str) -> None:
    """Raise an error for the first weight that is missing or too large, and quote its cell as the table has it."""
    is_usable = abs(weights) <= LARGEST_WEIGHT  # This is false for NaN.
    if is_usable.all():
        return
    row = int(np.flatnonzero(~is_usable)[0])
    cell = table[weight_name][row].as_py()
    message = f"a weight must be a finite number of at most 1e100, not {excerpt(cell)}"
    raise InvalidInputError(message, field=weight_name, row=row)


def _with_new_columns(table: pa.Table, new_columns: dict[str, pa.Array], copies_of_a_row: int) -> pa.Table:
    """Return a table with its rows repeated, and with new columns in place of any that had the same names."""
    kept_positions = [position for position, name in enumerate(table.column_names) if name not in new_columns]
    output = table.select(kept_positions)
    if copies_of_a_row > 1:
        output = output.take(np.repeat(np.arange(table.num_rows), copies_of_a_row))
    for name, values in new_columns.items():
        output = output.append_column(name, values)
    return output
