"""P(det | θ) for a table of binaries: check every row, count the work, then do it."""

import math
from dataclasses import dataclass

import numpy as np

from gwpdet.answers import Note, distinct, listing_note, note
from gwpdet.arrays import Array, keep_freed_memory, namespace_of
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import Column
from gwpdet.binaries.isotropy import draw_missing
from gwpdet.binaries.names import ignored_columns_note, resolve
from gwpdet.binaries.table import Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import MAX_FAULTS, Fault, InvalidInputError
from gwpdet.network.averaging import Plan, angle_names, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.requests import PdetOptions, TableOptions
from gwpdet.results import (
    ModelIdentity,
    PdetAnswer,
)
from gwpdet.selection.costs import Limits
from gwpdet.selection.template_bank import UNSEARCHED_NOTE
from gwpdet.threads import cores, parallel_map

_BLOCKS = (16_000, 100_000)  # rows: enough that threads seldom wait for the interpreter, and each has the same
_FILL_NOTES = {
    "average": ("angles_averaged", "The answer is the isotropic mean over the angles that were left out"),
    "draw": ("angles_drawn", "The angles that were left out were drawn isotropically"),
}


@dataclass(frozen=True)
class _Block:
    plan: Plan
    in_domain: Array
    notes: list[Note]
    absent: Array
    given: tuple[Binaries, Array]  # the rows, and which of them are valid

    def run(self) -> Array:
        return self.plan.run() if self.absent is None else np.where(self.absent, 0.0, self.plan.run())


def evaluate(model: Observation, columns: Columns, options: PdetOptions, limits: Limits) -> PdetAnswer:
    """The answer of /pdet for a table of `columns`, with its `options`, in the run or sum `model`, within `limits`."""
    limits.check("binaries", columns.rows, "binaries")
    columns, size = columns.with_repeats_marked(), _block_size(columns.rows)
    if columns.rows > _BLOCKS[1]:
        keep_freed_memory(24)
    starts = range(0, columns.rows, size)
    blocks = parallel_map(lambda start: _prepare(model, columns.part(start, start + size), options, start), starts)
    limits.check("evaluations", sum(block.plan.evaluations for block in blocks), "binaries")
    probabilities = parallel_map(_Block.run, blocks)
    return PdetAnswer(
        pdet=np.concatenate([np.empty(0), *probabilities]),
        in_domain=np.concatenate([np.empty(0, dtype=bool), *(block.in_domain for block in blocks)]),
        **(_details(model, blocks) if options.details else {}),
        notes=distinct([*columns.notes, *model.notes, *(n for block in blocks for n in block.notes)]),
        model=ModelIdentity.in_this_release(model.identity),
    )


def _details(model: Observation, blocks: list[_Block]) -> dict[str, Array]:
    distances, is_supported = [np.empty(0)], [np.empty(0, dtype=bool)]
    for binaries, valid in (block.given for block in blocks):
        distances.append(np.where(valid, 1000 * binaries.luminosity_distance_gpc, np.nan))
        is_supported.append(valid & ~np.any(model.unsupported(binaries), axis=0))
    return {"luminosity_distance_mpc": np.concatenate(distances), "is_supported": np.concatenate(is_supported)}


def _block_size(rows: int) -> int:
    smallest, largest = _BLOCKS
    if rows <= smallest:
        return smallest
    count = cores() * math.ceil(rows / (cores() * largest))
    return max(math.ceil(rows / count), smallest)


class CheckedRows:
    """Validated binaries, and what is to be said of them. `start` is the first row's number."""

    def __init__(
        self, model: Observation, columns: Columns, options: TableOptions, start: int, cosmology: Cosmology
    ) -> None:
        self._model, self._start, self._lenient = model, start, options.on_invalid == "null"
        layout = resolve(tuple(columns.values), options.convention)
        self.histories = (
            columns.histories(options.convention, options.compas_cuts)
            if options.compas_cuts or len(layout.columns) < len(columns.values)
            else None
        )
        try:
            checked = validate(columns, layout, cosmology, self.histories)
        except InvalidInputError as error:
            raise error.shifted(start) from None
        self.binaries, self._notes, self._faults = checked.binaries, [*layout.notes, *checked.notes], checked.faults
        self.absent, self.masked, self.names_notes = checked.absent, checked.masked, layout.notes
        self.wanted = ~checked.invalid if self.absent is None else ~(checked.invalid | self.absent)

    def require(self, holds: Array, column: Column, message: str) -> None:
        """Of the rows that are still wanted."""
        bad = self.wanted & ~holds
        if namespace_of(bad) is not np:
            self.masked = self.masked | bad
            return
        for row in np.flatnonzero(bad)[:MAX_FAULTS]:
            value = column.values[row]
            self._faults.append(
                Fault(" + ".join(column.names), int(row), f"{message}{f', not {value:g}' * bool(np.isfinite(value))}")
            )
        self.wanted = self.wanted & holds

    def raise_faults(self) -> None:
        if self._faults and not self._lenient:
            raise InvalidInputError.from_faults(sorted(self._faults, key=lambda f: f.row or 0)).shifted(self._start)

    def finish(self) -> tuple[Array, list[Note]]:
        """Which rows are in the domain, and the notes. Faults are raised here, unless they are to give null."""
        model, notes = self._model, self._notes
        self.raise_faults()
        if self._faults:
            notes.append(note("invalid_rows", "Invalid rows have no answer. Without on_invalid, the error names them."))
        in_domain = model.contains(self.binaries) & self.wanted
        if np.count_nonzero(in_domain) < np.count_nonzero(self.wanted):
            notes.append(
                note("out_of_domain", "Some binaries lie outside what the model was trained on; see in_domain.")
            )
        unsupported = zip(model.runs, model.unsupported(self.binaries), strict=True)
        runs = [run.name for run, rows in unsupported if np.count_nonzero(self.wanted & rows)]
        notes += listing_note("simulation_only", "Some binaries lie where no real injection supports these runs", runs)
        notes += ignored_columns_note(self.histories.unused) if self.histories else []
        return in_domain if self.absent is None else in_domain | self.absent, notes


def fill_notes(bits: Array, fill: str = "average") -> list[Note]:
    """Return the note that lists the angles that any row leaves out. `bits` are the rows' `missing_angles`."""
    code, opening = _FILL_NOTES[fill]
    return listing_note(code, opening, angle_names(int(np.bitwise_or.reduce(bits))))


def _prepare(model: Observation, columns: Columns, options: PdetOptions, start: int) -> _Block:
    rows = CheckedRows(model, columns, options, start, cosmology_for(options.cosmology))
    (in_domain, notes), binaries, valid = rows.finish(), rows.binaries, rows.wanted
    bits = missing_angles(binaries)
    if (unsearched := model.unsearched(binaries)) and (too_light := valid & np.any(unsearched, axis=0)).any():
        notes.append(UNSEARCHED_NOTE)
        valid = valid & ~too_light
        in_domain = in_domain & ~too_light
    notes += fill_notes(bits * valid, options.fill)
    if options.fill == "draw":
        binaries, bits = draw_missing(binaries, options.seed, options.first_row + start), np.zeros_like(bits)
    return _Block(Plan(model, binaries, bits, valid), in_domain, notes, rows.absent, (binaries, rows.wanted))
