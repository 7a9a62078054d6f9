"""A whole catalogue, from its file to its output."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa

from gwpdet.answers import Answer, distinct
from gwpdet.catalogues.annotate import Annotated, Job, annotate, annotate_all
from gwpdet.console import progress
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.integrations.dask import map_on_cluster
from gwpdet.interface import Interface
from gwpdet.tables.parquet import ParquetSet, Piece, read_piece
from gwpdet.tables.reading import TableFile, open_table
from gwpdet.tables.writing import is_typed, narrowest_types, table_writer, with_types

OpenDoor = Callable[[], Interface]  # a cluster's workers each open their own


@dataclass
class Summary:
    rows: int = 0
    invalid: int = 0
    totals: Counter[str] = field(default_factory=Counter)
    notes: list[Answer] = field(default_factory=list)
    model: Answer | None = None

    def add(self, part: Annotated) -> None:
        if self.model not in (None, part.model):
            raise GwpdetError("parts of the table were answered by different models; give every worker the same one")
        self.rows, self.invalid, self.model = self.rows + part.rows, self.invalid + part.invalid, part.model
        self.totals.update(part.totals)
        self.notes = distinct([*self.notes, *part.notes])


def predict_file(
    open_door: OpenDoor,
    job: Job,
    path: Path,
    output: Path | None,
    *,
    group: str | None = None,
    scheduler: str | None = None,
) -> Summary:
    source = open_table(path, job.is_wanted, group)
    if scheduler is None:
        parts = annotate_all(open_door(), job, _tables(source, output))
    elif source.parquet is None:
        raise InvalidInputError("--scheduler needs a Parquet file, or a folder of them, that every worker can read")
    else:
        parts = _on_cluster(open_door, job, source.parquet, scheduler)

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
            summary.add(part)
            if not part.rows:  # held back, so that an error in the first rows leaves standard output empty
                empty = part.table
                continue
            if writing:
                writing.result()
            writing = writer.submit(write, part.table)
            advance(part.rows)
        (writing or writer.submit(write, empty)).result()
    return summary


def _tables(source: TableFile, output: Path | None) -> Iterator[pa.Table]:
    if not (source.is_text and is_typed(output)):
        return source.tables()
    types = narrowest_types(source.tables())
    return (with_types(table, types) for table in source.tables())


def _annotate_piece(open_door: OpenDoor, job: Job, root: Path, piece: Piece, first_row: int) -> Annotated:
    return annotate(open_door(), job, read_piece(piece, root), first_row)


def _on_cluster(open_door: OpenDoor, job: Job, parquet: ParquetSet, scheduler: str) -> Iterator[Annotated]:
    yield annotate(open_door(), job, parquet.empty(), 0)
    tasks, first_row = [], 0
    for piece in parquet.pieces(job.rows_at_once):
        tasks.append((piece, first_row))
        first_row += piece.stop - piece.start
    yield from map_on_cluster(scheduler, partial(_annotate_piece, open_door, job, parquet.root), tasks)
