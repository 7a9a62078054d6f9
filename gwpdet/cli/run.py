"""A whole catalogue, from its file to its output."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import pyarrow as pa

from gwpdet.answers import Answer, Note, distinct, note
from gwpdet.binaries.codes import REPEATS
from gwpdet.binaries.columns import Columns
from gwpdet.catalogues.partial_sums import PartialSums
from gwpdet.catalogues.totals import summarised
from gwpdet.cli.annotate import Annotated, Job, annotate, annotate_all, in_the_users_terms, read_columns
from gwpdet.console import progress
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.integrations.dask import map_on_cluster
from gwpdet.interface import Interface
from gwpdet.io.files import written_whole
from gwpdet.io.opening import TableFile, open_table
from gwpdet.io.parquet import ParquetSet, Piece, last_row_of, read_piece
from gwpdet.io.passing import narrowest_types, with_types
from gwpdet.io.writing import is_typed, table_writer

_CELLS_A_TASK = 4_096_000
OpenBackend = Callable[[], Interface]  # a cluster's workers each open their own


@dataclass
class Summary:
    rows: int = 0
    invalid: int = 0
    totals: Counter[str] = field(default_factory=Counter)
    notes: list[Note] = field(default_factory=list)
    model: Answer | None = None
    sums: PartialSums | None = None
    catalogue: Answer | None = None  # with VT, the totals of the whole table, as /vt gives them

    def add(self, part: Annotated, job: Job) -> None:
        if self.model not in (None, part.model):
            raise GwpdetError("parts of the table were answered by different models; give every worker the same one")
        self.rows, self.invalid, self.model = self.rows + part.rows, self.invalid + part.invalid, part.model
        self.totals.update(part.totals)
        self.sums = self.sums.plus(part.sums, job.vt_options) if self.sums and part.sums else part.sums
        self.notes = distinct([*self.notes, *part.notes])

    def finish(self, job: Job, notes: list[Note]) -> "Summary":
        if self.sums:
            figures, own = summarised(self.sums, job.vt_options)
            self.catalogue, notes = Answer(figures), [*notes, *own]
        self.notes = distinct([*self.notes, *notes])
        return self


def predict_file(
    open_backend: OpenBackend,
    job: Job,
    path: Path,
    output: Path | None,
    *,
    group: str | None = None,
    scheduler: str | None = None,
) -> Summary:
    source = open_table(path, job.is_wanted, group)
    job, notes = with_mass_evolved(job, source)
    if scheduler and source.parquet and output and not output.suffix:
        return _parts_from_cluster(open_backend, job, source.parquet, scheduler, output).finish(job, notes)
    if scheduler is None:
        parts = annotate_all(open_backend(), job, _tables(source, job, output))
    elif source.parquet is None:
        raise InvalidInputError("--scheduler needs a Parquet file, or a folder of them, that every worker can read")
    else:
        parts = _on_cluster(open_backend, job, source.parquet, scheduler)

    summary = Summary()
    with (
        table_writer(output) as write,
        progress("Predicting", source.rows) as advance,
        ThreadPoolExecutor(1) as writer,  # one chunk is written while the next is computed
        closing(parts),  # type: ignore[type-var]
    ):
        writing: Future[None] | None = None
        empty = None
        for part in parts:
            summary.add(part, job)
            if not part.rows:  # held back, so that an error in the first rows leaves standard output empty
                empty = part.table
                continue
            if writing:
                writing.result()
            writing = writer.submit(write, part.table)
            advance(part.rows)
        (writing or writer.submit(write, empty)).result()
    return summary.finish(job, [*notes, *source.notes])


def with_mass_evolved(job: Job, source: TableFile) -> tuple[Job, list[Note]]:
    """If the file says what mass its simulation stands for, and the rate of formation is in solar masses."""
    history, stated = job.history, source.mass_evolved
    if stated is None or not history.keys() & {"formation", "star_formation"}:
        return job, []
    if "mass_evolved" in history:
        if stated.is_in_the_weights:
            raise InvalidInputError(
                "must be left out, as the file's weights are per solar mass", field="--mass-evolved"
            )
        return job, []
    if stated.is_in_the_weights:
        what = "The file's weights are per solar mass formed"
    else:
        what = f"The file stands for {stated.solar_masses:.6g} solar masses"
    if "formation_rate" in history or job.vt_options.is_in_solar_masses:
        scaled = replace(job, history=history | {"mass_evolved": stated.solar_masses})
        return scaled, [note("mass_evolved_from_file", f"{what}, which gives the mass evolved.")]
    return job, [note("formation_rate_missing", f"{what}. Add --formation-rate for the expected detections.")]


def whole_table(job: Job, source: TableFile) -> Columns:
    """Only the columns that are read are held."""
    parts, rows, previous = [], 0, None
    for table in source.tables():
        with in_the_users_terms(job, rows):
            parts.append(read_columns(job, table, previous))
        rows, previous = rows + table.num_rows, table.take([table.num_rows - 1]) if table.num_rows else previous
    return replace(Columns.joined(parts), notes=[*parts[0].notes, *source.notes])


def _tables(source: TableFile, job: Job, output: Path | None) -> Iterator[pa.Table]:
    if not (source.is_text and is_typed(output)):
        return source.tables()
    types = narrowest_types(source.tables(), job.is_wanted)
    return (with_types(table, types) for table in source.tables())


def _annotate_piece(
    open_backend: OpenBackend, job: Job, root: Path, piece: Piece, first_row: int, before: Piece | None
) -> Annotated:
    return annotate(open_backend(), job, read_piece(piece, root), first_row, before and read_piece(before, root))


def _tasks(job: Job, parquet: ParquetSet) -> list[tuple[Piece, int, Piece | None]]:
    """Each piece, with the number of its first row; and the row before it, if rows may repeat a merger."""
    pieces = parquet.pieces(
        max(1, min(job.rows_at_once, _CELLS_A_TASK // (max(len(job.redshifts), 1) * parquet.empty().num_columns)))
    )
    may_repeat = REPEATS in read_columns(job, parquet.empty()).values
    before = [None, *(last_row_of(piece) if may_repeat else None for piece in pieces)]
    return list(
        zip(pieces, accumulate((piece.stop - piece.start for piece in pieces), initial=0), before, strict=False)
    )


def _on_cluster(open_backend: OpenBackend, job: Job, parquet: ParquetSet, scheduler: str) -> Iterator[Annotated]:
    yield annotate(open_backend(), job, parquet.empty(), 0)
    yield from map_on_cluster(
        scheduler, partial(_annotate_piece, open_backend, job, parquet.root), _tasks(job, parquet)
    )


def _write_piece(
    open_backend: OpenBackend, job: Job, root: Path, folder: Path, piece: Piece, first_row: int, before: Piece | None
) -> Annotated:
    part = _annotate_piece(open_backend, job, root, piece, first_row, before)
    with table_writer(folder / f"part-{first_row:015}.parquet") as write:
        write(part.table)
    return replace(part, table=None)


def _parts_from_cluster(
    open_backend: OpenBackend, job: Job, parquet: ParquetSet, scheduler: str, output: Path
) -> Summary:
    """Each worker writes its own parts into a folder, which appears when all are there."""
    summary, tasks = Summary(), _tasks(job, parquet)
    summary.add(empty := annotate(open_backend(), job, parquet.empty(), 0), job)
    with written_whole(output) as draft, progress("Predicting", parquet.rows) as advance:
        draft.mkdir()
        for part in map_on_cluster(scheduler, partial(_write_piece, open_backend, job, parquet.root, draft), tasks):
            summary.add(part, job)
            advance(part.rows)
        for leftover in draft.glob(".*"):  # of a worker that was lost while it wrote
            leftover.unlink()
        if not tasks:
            with table_writer(draft / "part-0.parquet") as write:
                write(empty.table)
    return summary
