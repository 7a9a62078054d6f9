"""P(det | θ) for a table of binaries: check every row, count the work, then do it."""

from dataclasses import dataclass

import numpy as np

from gwpdet.answers import Answer, distinct, note
from gwpdet.arrays import Array, parallel_map
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.isotropy import draw_missing
from gwpdet.binaries.names import resolve
from gwpdet.binaries.table import ANGLES, Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.averaging import Plan, angle_names, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.selection.requests import Limits, PdetOptions, TableOptions

_BLOCK = 32_000  # large enough that threads seldom wait for the interpreter, small enough for the cache


@dataclass(frozen=True)
class _Block:
    plan: Plan
    in_domain: Array
    notes: list[Answer]


def evaluate(model: Observation, columns: Columns, options: PdetOptions, limits: Limits) -> Answer:
    limits.check("binaries", columns.rows, "binaries")
    blocks = parallel_map(lambda start: _prepare(model, columns, options, start), range(0, columns.rows, _BLOCK))
    limits.check("evaluations", sum(block.plan.evaluations for block in blocks), "binaries")
    probabilities = parallel_map(lambda block: block.plan.run(), blocks)
    return Answer(
        pdet=np.concatenate([np.empty(0), *probabilities]),
        in_domain=np.concatenate([np.empty(0, dtype=bool), *(block.in_domain for block in blocks)]),
        notes=distinct([*columns.notes, *model.notes, *(n for block in blocks for n in block.notes)]),
        model=Answer(model.identity),
    )


def checked_rows(
    model: Observation, columns: Columns, options: TableOptions, start: int
) -> tuple[Binaries, Array, Array, list[Answer]]:
    """The binaries, which of them are valid, which are in the domain, and notes. `start` numbers the first row."""
    layout = resolve(tuple(columns.values), options.convention)
    try:
        checked = validate(columns, layout, cosmology_for(options.cosmology))
        if checked.faults and options.on_invalid == "error":
            raise InvalidInputError.from_faults(checked.faults)
    except InvalidInputError as error:
        raise error.shifted(start) from None

    binaries, notes, valid = checked.binaries, [*layout.notes, *checked.notes], ~checked.invalid
    if checked.faults:
        notes.append(
            note("invalid_rows", "Invalid rows have no probability. Without on_invalid, the error names them.")
        )
    in_domain = model.contains(binaries)
    if np.count_nonzero(valid & ~in_domain):
        notes.append(note("out_of_domain", "Some binaries lie outside what the model was trained on; see in_domain."))
    for run, unsupported in zip(model.runs, model.unsupported(binaries), strict=True):
        if np.count_nonzero(valid & unsupported):
            notes.append(note("simulation_only", f"Some binaries lie where no real injection supports {run.name}."))
    return binaries, valid, in_domain & valid, notes


def fill_notes(bits: Array, fill: str = "average") -> list[Answer]:
    return [_FILL_NOTES[fill, angle] for angle in angle_names(int(np.bitwise_or.reduce(bits)))]


def _prepare(model: Observation, columns: Columns, options: PdetOptions, start: int) -> _Block:
    binaries, valid, in_domain, notes = checked_rows(model, columns.part(start, start + _BLOCK), options, start)
    bits = missing_angles(binaries)
    notes += fill_notes(bits * valid, options.fill)
    if options.fill == "draw":
        binaries, bits = draw_missing(binaries, options.seed, options.first_row + start), np.zeros_like(bits)
    return _Block(Plan(model, binaries, bits, valid), in_domain, notes)


_FILL_NOTES = {
    (fill, angle): note(code, f"Where {angle} was left out, {action}.")
    for angle in ANGLES
    for fill, code, action in (
        ("average", "angles_averaged", "the answer is the isotropic mean over it"),
        ("draw", "angles_drawn", "it was drawn isotropically"),
    )
}
