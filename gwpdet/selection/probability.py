"""P(det | θ) for a table of binaries. Every row is checked and the work is counted before the network is run."""

import math
from dataclasses import dataclass

import numpy as np

from gwpdet.answers import Note, distinct_notes, listing_note, note
from gwpdet.arrays import Array, keep_freed_memory, namespace_of
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import HistoryValues
from gwpdet.binaries.isotropy import draw_missing
from gwpdet.binaries.names import ignored_columns_note, resolve_names
from gwpdet.binaries.table import Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import MAX_FAULTS, Fault, InvalidInputError
from gwpdet.network.averaging import Plan, angle_names, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.requests import PdetOptions, TableOptions
from gwpdet.results import ModelIdentity, PdetAnswer
from gwpdet.selection.costs import Limits
from gwpdet.selection.template_bank import UNSEARCHED_NOTE
from gwpdet.threads import cores, parallel_map

# A table is worked on in blocks, with enough rows that the threads seldom wait for the interpreter.
_FEWEST_ROWS_IN_A_BLOCK = 16_000
_MOST_ROWS_IN_A_BLOCK = 100_000
_KEPT_MEBIBYTES = 24  # of freed memory, which the next block of a large table uses again

LARGEST_WEIGHT = 1e100  # the square of weight × VT must be finite

# The code and the opening words of the note for each value of the option `fill`.
_FILL_NOTES = {
    "average": ("angles_averaged", "The answer is the isotropic mean over the angles that were left out"),
    "draw": ("angles_drawn", "The angles that were left out were drawn isotropically"),
}


class CheckedRows:
    """The validated rows of a table, with their faults and notes.

    A caller may make more demands of the rows with `require`, and then calls `finish`.

    Args:
        model: The observing run, or sum of runs, whose domain the rows are compared with.
        columns: The user's columns, which may be NumPy's or JAX's.
        options: Say how to read the columns, and whether a bad row is an error.
        start: The number of the first row in the whole table, for errors to count from.
        cosmology: The cosmology that relates the rows' distances and redshifts.

    Attributes:
        binaries: One binary for each row. An invalid row holds harmless stand-ins.
        wanted: Which rows need an answer worked out, as they are valid and not absent.
        absent: Which rows their simulation marks as no merger, so that they count as zero. None if no column could.
        masked: Which rows fail a test on JAX's columns, which cannot raise an error.
        histories: The table's delay times, weights and the like. None if it has no columns but the binaries' own.
        column_name_notes: The notes on how the columns' names were read.
    """

    def __init__(
        self, model: Observation, columns: Columns, options: TableOptions, start: int, cosmology: Cosmology
    ) -> None:
        self._model = model
        self._start = start
        self._faults_give_null = options.on_invalid == "null"

        layout = resolve_names(tuple(columns.values), options.convention)
        has_other_columns = len(layout.columns) < len(columns.values)
        needs_histories = has_other_columns or options.compas_cuts
        self.histories = columns.histories(options.convention, options.compas_cuts) if needs_histories else None
        try:
            validated = validate(columns, layout, cosmology, self.histories)
        except InvalidInputError as error:
            raise error.shifted(start) from None

        self.binaries = validated.binaries
        self.absent = validated.absent
        self.masked = validated.masked
        self.wanted = ~validated.invalid
        if self.absent is not None:
            self.wanted = self.wanted & ~self.absent
        self.column_name_notes = layout.notes
        self._notes = [*layout.notes, *validated.notes]
        self._faults = validated.faults

    def require(self, holds: Array, column: HistoryValues, message: str) -> None:
        """Make a fault of each wanted row that fails a condition. If the condition is JAX's, mask the row instead.

        Args:
            holds: Which rows meet the condition.
            column: The quantity that was tested, whose names and values the faults quote.
            message: What the quantity must be, such as "must be 0 or more".
        """
        fails = self.wanted & ~holds
        if namespace_of(fails) is not np:
            self.masked = self.masked | fails
            return
        field = " + ".join(column.names)
        for row in np.flatnonzero(fails)[:MAX_FAULTS]:
            value = column.values[row]
            full_message = f"{message}, not {value:g}" if np.isfinite(value) else message
            self._faults.append(Fault(field, int(row), full_message))
        self.wanted = self.wanted & holds

    def read_weights(self) -> Array:
        """Return each row's weight, which is 1 if the table has no such column. One that is no number is a fault."""
        weight = self.histories.weight() if self.histories else None
        if weight is None:
            return np.broadcast_to(1.0, len(self.wanted))
        self.require(abs(weight.values) <= LARGEST_WEIGHT, weight, "must be a finite number, of at most 1e100")
        return weight.values

    def raise_faults(self) -> None:
        """Raise one error for all the faults, in order of row, unless bad rows are to give null."""
        if self._faults and not self._faults_give_null:
            in_order = sorted(self._faults, key=lambda fault: fault.row or 0)
            raise InvalidInputError.from_faults(in_order).shifted(self._start)

    def finish(self) -> tuple[Array, list[Note]]:
        """Raise any faults as `raise_faults` does. Then return which rows are in the model's domain, and the notes."""
        self.raise_faults()
        notes = self._notes
        if self._faults:
            message = "Invalid rows have no answer. Without on_invalid, the error names them."
            notes.append(note("invalid_rows", message))

        in_domain = self._model.contains(self.binaries) & self.wanted
        if np.count_nonzero(in_domain) < np.count_nonzero(self.wanted):
            message = "Some binaries lie outside what the model was trained on; see in_domain."
            notes.append(note("out_of_domain", message))
        if self.absent is not None:
            in_domain = in_domain | self.absent  # their zero does not rest on the model

        opening = "Some binaries lie where no real injection supports these runs"
        notes += listing_note("simulation_only", opening, self._runs_without_support())
        if self.histories:
            notes += ignored_columns_note(self.histories.unused)
        return in_domain, notes

    def _runs_without_support(self) -> list[str]:
        """Return the names of the runs in which some wanted row lies where no real injection does."""
        names = []
        for run, is_unsupported in zip(self._model.runs, self._model.unsupported(self.binaries), strict=True):
            if np.count_nonzero(self.wanted & is_unsupported):
                names.append(run.name)
        return names


@dataclass(frozen=True)
class CheckedBlock:
    """Some rows of a table that have been checked, and are ready for the network.

    Attributes:
        start: The number of the first row in the table.
        plan: The network's work on the rows.
        binaries: One for each row, with any angles that were drawn for it.
        wanted: Which rows are valid mergers, as in `CheckedRows`.
        absent: Which rows count as zero, as in `CheckedRows`.
        is_below_the_bank: Which wanted rows are lighter than some run's templates. None if no row could be.
        weights: Each row's weight, if the rows are to be totalled, and otherwise None.
        in_domain: Which rows lie in the model's domain.
        notes: What an answer must say about the rows.
    """

    start: int
    plan: Plan
    binaries: Binaries
    wanted: Array
    absent: Array
    is_below_the_bank: Array
    weights: Array
    in_domain: Array
    notes: list[Note]

    def as_answered(self, probability: Array) -> Array:
        """Return the network's `probability` with zero for each row that is no merger, and NaN below the bank."""
        if self.is_below_the_bank is not None:
            probability = np.where(self.is_below_the_bank, np.nan, probability)
        return probability if self.absent is None else np.where(self.absent, 0.0, probability)


def evaluate(model: Observation, columns: Columns, options: PdetOptions, limits: Limits) -> PdetAnswer:
    """Return each binary's probability of detection, and whether it lies in the model's domain, with no totals.

    Args:
        model: The observing run, or sum of runs.
        columns: The user's table, with one binary in each row.
        options: Say how to read the table, and what to do about angles that it leaves out.
        limits: How many rows and how much work the request may ask for.
    """
    limits.check("binaries", columns.rows, "binaries")
    blocks = checked_blocks(model, columns, options, for_totals=False)
    limits.check("evaluations", sum(block.plan.evaluations for block in blocks), "binaries")
    probabilities = parallel_map(lambda block: block.plan.run(), blocks)
    return answer_for_rows(model, columns, options, blocks, probabilities)


def checked_blocks(model: Observation, columns: Columns, options: PdetOptions, for_totals: bool) -> list[CheckedBlock]:
    """Check every row of a table, and plan the network's work on it.

    Args:
        model: The observing run, or sum of runs.
        columns: The user's table.
        options: Say how to read the table, and what to do about angles that it leaves out.
        for_totals: Also read the weights, and plan for the rows below the template bank, whose share a total must know.
    """
    columns = columns.with_repeats_marked()
    if columns.rows > _MOST_ROWS_IN_A_BLOCK:
        keep_freed_memory(_KEPT_MEBIBYTES)
    block_size = _block_size(columns.rows)

    def prepare_block_at(start: int) -> CheckedBlock:
        return _prepare(model, columns.part(start, start + block_size), options, start, for_totals)

    return parallel_map(prepare_block_at, range(0, columns.rows, block_size))


def answer_for_rows(
    model: Observation, columns: Columns, options: PdetOptions, blocks: list[CheckedBlock], probabilities: list[Array]
) -> PdetAnswer:
    """Return the part of /pdet's answer that is about the rows: their columns, the notes and the model.

    Args:
        model: The observing run, or sum of runs.
        columns: The user's table.
        options: The request.
        blocks: The table's `checked_blocks`.
        probabilities: What each block's plan gave.
    """
    answer = PdetAnswer(
        pdet=_joined(list(map(CheckedBlock.as_answered, blocks, probabilities)), float),
        in_domain=_joined([block.in_domain for block in blocks], bool),
    )
    if options.details:
        answer.update(_details(model, blocks))
    notes = [*columns.notes, *model.notes]
    for block in blocks:
        notes += block.notes
    answer["notes"] = distinct_notes(notes)
    answer["model"] = ModelIdentity.in_this_release(model.identity)
    return answer


def fill_notes(bits: Array, fill: str = "average") -> list[Note]:
    """Return the note that lists the angles that any row leaves out, or no note if none does.

    Args:
        bits: Each row's `missing_angles`, with one bit for each angle.
        fill: What was done about them: "average" or "draw".
    """
    code, opening = _FILL_NOTES[fill]
    missing_from_any_row = int(np.bitwise_or.reduce(bits))
    return listing_note(code, opening, angle_names(missing_from_any_row))


def _block_size(rows: int) -> int:
    """Return the rows in each block of a table, such that every core gets as many blocks as the others."""
    if rows <= _FEWEST_ROWS_IN_A_BLOCK:
        return _FEWEST_ROWS_IN_A_BLOCK
    blocks_per_core = math.ceil(rows / (cores() * _MOST_ROWS_IN_A_BLOCK))
    size = math.ceil(rows / (cores() * blocks_per_core))
    return max(size, _FEWEST_ROWS_IN_A_BLOCK)


def _prepare(model: Observation, columns: Columns, options: PdetOptions, start: int, for_totals: bool) -> CheckedBlock:
    """Check the rows of the block that begins at row `start`, and plan the network's work on them."""
    rows = CheckedRows(model, columns, options, start, cosmology_for(options.cosmology))
    weights = rows.read_weights() if for_totals else None
    in_domain, notes = rows.finish()
    binaries = rows.binaries

    gets_an_answer = rows.wanted
    is_below_the_bank = None
    if unsearched_by_run := model.unsearched(binaries):
        is_below_the_bank = rows.wanted & np.any(unsearched_by_run, axis=0)
        if is_below_the_bank.any():
            notes.append(UNSEARCHED_NOTE)
            gets_an_answer = gets_an_answer & ~is_below_the_bank
            in_domain = in_domain & ~is_below_the_bank

    missing = missing_angles(binaries)
    notes += fill_notes(missing * gets_an_answer, options.fill)  # the other rows' missing angles do not count
    if options.fill == "draw":
        binaries = draw_missing(binaries, options.seed, options.first_row + start)
        missing = np.zeros_like(missing)
    plan = Plan(model, binaries, missing, rows.wanted if for_totals else gets_an_answer)
    return CheckedBlock(start, plan, binaries, rows.wanted, rows.absent, is_below_the_bank, weights, in_domain, notes)


def _details(model: Observation, blocks: list[CheckedBlock]) -> dict[str, Array]:
    """Return the columns that the option `details` adds."""
    distances = []
    is_supported = []
    for block in blocks:
        distances_mpc = 1000 * block.binaries.luminosity_distance_gpc
        distances.append(np.where(block.wanted, distances_mpc, np.nan))
        is_unsupported_in_any_run = np.any(model.unsupported(block.binaries), axis=0)
        is_supported.append(block.wanted & ~is_unsupported_in_any_run)
    return {"luminosity_distance_mpc": _joined(distances, float), "is_supported": _joined(is_supported, bool)}


def _joined(by_block: list[Array], dtype: type) -> Array:
    """Join the blocks' arrays into one column. An empty table has no blocks, and gives an empty column."""
    return np.concatenate([np.empty(0, dtype), *by_block])
