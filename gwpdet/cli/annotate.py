"""The columns that are added to one chunk of a catalogue."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from gwpdet.answers import Answer, Note, distinct, note
from gwpdet.arrays import Array
from gwpdet.binaries.codes import REPEATS
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import WEIGHTS
from gwpdet.binaries.names import is_known, is_read, normalise
from gwpdet.catalogues.partial_sums import PartialSums
from gwpdet.catalogues.source_rows import LARGEST_WEIGHT
from gwpdet.cli.grids import GRID_POINTS, VT_NODES, on_grid
from gwpdet.errors import GwpdetError, InvalidInputError, excerpt, suggestion
from gwpdet.interface import Interface
from gwpdet.io.arrow import answer_columns, groups_of, table_columns
from gwpdet.requests import PdetOptions, VtOptions

_SAID_BY_VT = ("columns_ignored",)  # where both are asked for, VT knows better
_CHUNK_BYTES = 16 << 20


@dataclass(frozen=True)
class Job:
    """`renames` maps our names to the user's. With `redshifts`, each row becomes one row for each of them."""

    options: PdetOptions = field(default_factory=PdetOptions)
    renames: dict[str, str] = field(default_factory=dict)
    redshifts: tuple[float, ...] = ()
    sensitive_vt: bool = False
    weight: str | None = None
    history: dict[str, Any] = field(default_factory=dict)  # the options that only /vt has
    dropped: tuple[str, ...] = ()  # columns that are passed through, and not read

    def is_wanted(self, name: str) -> bool:
        key = normalise(name)
        if key in map(normalise, (*self.renames.values(), *filter(None, [self.weight]))):
            return True
        is_ours = is_known(name) or (key in WEIGHTS and not self.weight)
        return is_ours and key not in map(normalise, self.dropped)

    @cached_property
    def vt_options(self) -> VtOptions:
        return self.options.for_vt(**self.history)

    def rows_for(self, table: pa.Table) -> int:
        """As many as fit in memory once each is repeated for every redshift."""
        return max(
            1, min(self.rows_at_once, _CHUNK_BYTES * table.num_rows // (max(len(self.redshifts), 1) * table.nbytes + 1))
        )

    @property
    def rows_at_once(self) -> int:
        return max(1, GRID_POINTS // max(len(self.redshifts), VT_NODES * self.sensitive_vt, 1))


@dataclass(frozen=True)
class Annotated:
    table: pa.Table
    rows: int  # of the input
    invalid: int
    totals: dict[str, float]  # weighted sums, by what they are of
    notes: list[Note]
    model: Answer
    sums: PartialSums | None = None


def annotate_all(backend: Interface, job: Job, tables: Iterator[pa.Table]) -> Iterator[Annotated]:
    first_row, previous = 0, None
    for table in tables:
        step = job.rows_for(table)
        for start in range(0, max(table.num_rows, 1), step):
            yield annotate(backend, job, part := table.slice(start, step), first_row + start, previous)
            previous = part.take([part.num_rows - 1]) if part.num_rows else previous
        first_row += table.num_rows


def annotate(
    backend: Interface, job: Job, table: pa.Table, first_row: int, previous: pa.Table | None = None
) -> Annotated:
    """`previous` is the row before these, which shows whether the first of them repeats a merger."""
    with in_the_users_terms(job, first_row):
        return _annotate(backend, job, table, first_row, previous)


@contextmanager
def in_the_users_terms(job: Job, first_row: int) -> Iterator[None]:
    """An error names the user's own column, and counts rows from the top of the file."""
    try:
        yield
    except GwpdetError as error:
        names = job.renames | ({"weight": job.weight} if job.weight else {})
        theirs = (fault._replace(field=names.get(fault.field or "", fault.field)) for fault in error.errors)
        raise error.from_faults(theirs).shifted(first_row) from None


def read_columns(job: Job, table: pa.Table, previous: pa.Table | None = None) -> Columns:
    """The columns that are read, under our names, with any weight as `weight`."""
    columns = _columns(table, job)
    if previous is None or not table.num_rows or (marked := columns.with_repeats_marked()) is columns:
        return columns.with_repeats_marked()
    before = _columns(previous, job).values
    pair = Columns({name: np.append(before[name], own[0]) for name, own in columns.values.items()}, 2)
    marked.values[REPEATS][0] = pair.with_repeats_marked().values[REPEATS][1]
    return marked


def _annotate(backend: Interface, job: Job, table: pa.Table, first_row: int, previous: pa.Table | None) -> Annotated:
    columns, weight_name = read_columns(job, table, previous), weight_column(table, job)
    weights = columns.values.get("weight")
    unweighted = replace(columns, values={n: c for n, c in columns.values.items() if n != "weight"}, groups=None)
    options = job.options.model_copy(update={"first_row": job.options.first_row + first_row})
    added: dict[str, Array] = {}
    summed: dict[str, Array] = {}
    answers, sums = [], None
    repeats = max(len(job.redshifts), 1)

    if job.redshifts:
        answers.append(on_grid(backend, unweighted, options, np.array(job.redshifts)))
        added["redshift"] = np.tile(job.redshifts, columns.rows)
        by_redshift = answers[0].pdet.reshape(-1, repeats).T
        summed |= {f"pdet at redshift {z:g}": p for z, p in zip(job.redshifts, by_redshift, strict=True)}
    elif not job.sensitive_vt or columns.distance_names():
        answers.append(backend.answer_pdet(unweighted, options))
        summed["pdet"] = answers[0].pdet
    if answers:
        added |= answer_columns(answers[0])
    if job.sensitive_vt:
        answers.append(backend.answer_vt(columns, job.vt_options.model_copy(update={"partial_sums": True})))
        sums = PartialSums.from_answer_field(answers[-1].partial_sums)
        added["sensitive_vt"] = pa.array(np.repeat(answers[-1].sensitive_vt, repeats), from_pandas=True)
        added["model_error"] = pa.array(np.repeat(answers[-1].model_error, repeats), from_pandas=True)
        added.setdefault("in_domain", answers[-1].in_domain)
        summed["sensitive_vt (Gpc³ yr)"] = answers[-1].sensitive_vt

    invalid = np.any([np.isnan(values) for values in summed.values()], axis=0)
    notes = [n for a in answers for n in a.notes if n.code not in _SAID_BY_VT or a is answers[-1]]
    if replaced := [name for name in table.column_names if name in added]:
        notes.append(note("columns_replaced", f"The table's own {', '.join(replaced)} gave way to new values."))
    totals = _totals(table, weight_name, weights, summed, invalid) if weight_name else {}
    table = table.select([index for index, name in enumerate(table.column_names) if name not in added])
    if repeats > 1:
        table = table.take(np.repeat(np.arange(columns.rows), repeats))
    for name, values in added.items():
        table = table.append_column(name, values if isinstance(values, pa.Array) else pa.array(values))
    return Annotated(table, columns.rows, int(invalid.sum()), totals, distinct(notes), answers[0].model, sums)


def _find(table: pa.Table, wanted: str) -> str:
    names = table.column_names
    matches = [name for name in names if name == wanted] or [n for n in names if normalise(n) == normalise(wanted)]
    if not matches and wanted.isdecimal() and 0 < int(wanted[:9]) <= len(names):
        matches = [name for name in names if name == names[int(wanted) - 1]]
    if len(matches) != 1:
        problem = "more than one column is" if matches else "no column is"
        raise InvalidInputError(f"{problem} named {excerpt(wanted)}{'' if matches else suggestion(wanted, names)}")
    return matches[0]


def weight_column(table: pa.Table, job: Job) -> str | None:
    if stated := job.weight or next((job.renames[name] for name in WEIGHTS if name in job.renames), None):
        return _find(table, stated)
    names = [name for name in table.column_names if normalise(name) in WEIGHTS and job.is_wanted(name)]
    if len(names) > 1:
        raise InvalidInputError(f"{names[0]} and {names[1]} could each be the weight; choose one with --weight")
    return names[0] if names else None


def _columns(table: pa.Table, job: Job) -> Columns:
    """A column that was mapped loses its own meaning, and displaces any that had the name it is given."""
    mapped = {ours: _find(table, theirs) for ours, theirs in job.renames.items() if ours not in WEIGHTS}
    mapped |= {"weight": name} if (name := weight_column(table, job)) else {}
    labelled = job.history.get("group_by") and _find(table, job.history["group_by"])
    taken = {*mapped.values(), *(_find(table, name) for name in job.dropped)}
    taken |= {labelled} if labelled and not is_read(labelled) else set()
    displaced = {*mapped, *(WEIGHTS if "weight" in mapped else ())}
    renamed = table.select(
        [i for i, n in enumerate(table.column_names) if n not in taken and normalise(n) not in displaced]
    )
    for ours, theirs in mapped.items():
        renamed = renamed.append_column(table.field(theirs).with_name(ours), table[theirs])
    columns = table_columns(renamed, lenient=job.options.on_invalid == "null")
    return replace(columns, groups=groups_of(table[labelled])) if labelled else columns


def _totals(table: pa.Table, name: str, weights: Array, summed: dict[str, Array], invalid: Array) -> dict[str, float]:
    weights = np.where(invalid, 0, weights)
    if (bad := np.flatnonzero(~(abs(weights) <= LARGEST_WEIGHT))).size:
        raise InvalidInputError(
            f"a weight must be a finite number of at most 1e100, not {excerpt(table[name][bad[0]].as_py())}",
            field=name,
            row=int(bad[0]),
        )
    return {f"{name} × {what}": float(np.nansum(weights * values)) for what, values in summed.items()}
