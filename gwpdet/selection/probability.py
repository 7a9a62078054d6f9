"""P(det | θ) for a table of binaries: check every row, count the work, then do it."""

from dataclasses import dataclass

import numpy as np

from gwpdet.answers import Answer, distinct, note
from gwpdet.arrays import Array, parallel_map
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.isotropy import draw_missing
from gwpdet.binaries.names import resolve
from gwpdet.binaries.table import ANGLES
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.averaging import Group, angle_names, missing_angles, plan, run_plan
from gwpdet.network.model import Model
from gwpdet.selection.requests import Limits, PdetOptions

_BLOCK = 32_000  # large enough that threads seldom wait for the interpreter, small enough for the cache


@dataclass(frozen=True)
class _Block:
    groups: list[Group]
    in_domain: Array
    notes: list[Answer]


def evaluate(model: Model, columns: Columns, options: PdetOptions, limits: Limits) -> Answer:
    limits.check("binaries", columns.rows, "binaries")
    blocks = parallel_map(lambda start: _prepare(model, columns, options, start), range(0, columns.rows, _BLOCK))
    limits.check("evaluations", sum(group.evaluations for block in blocks for group in block.groups), "binaries")
    probabilities = parallel_map(lambda block: run_plan(model, block.groups, len(block.in_domain)), blocks)
    return Answer(
        pdet=np.concatenate([np.empty(0), *probabilities]),
        in_domain=np.concatenate([np.empty(0, dtype=bool), *(block.in_domain for block in blocks)]),
        notes=distinct([*columns.notes, *(n for block in blocks for n in block.notes)]),
        model=Answer(model.identity),
    )


def _prepare(model: Model, columns: Columns, options: PdetOptions, start: int) -> _Block:
    layout = resolve(tuple(columns.values), options.convention)
    try:
        checked = validate(columns.part(start, start + _BLOCK), layout, cosmology_for(options.cosmology))
        if checked.faults and options.on_invalid == "error":
            raise InvalidInputError.from_faults(checked.faults)
    except InvalidInputError as error:
        raise error.shifted(start) from None

    binaries, notes, valid = checked.binaries, [*layout.notes, *checked.notes], ~checked.invalid
    if checked.faults:
        notes.append(
            note("invalid_rows", "Invalid rows have no probability. Without on_invalid, the error names them.")
        )
    in_domain = model.card.domain.contains(binaries)
    if np.count_nonzero(valid & ~in_domain):
        notes.append(note("out_of_domain", "Some binaries lie outside what the model was trained on; see in_domain."))

    bits = missing_angles(binaries)
    if lacking := angle_names(int(np.bitwise_or.reduce(bits * valid))):
        notes += [_FILL_NOTES[options.fill, angle] for angle in lacking]
    if options.fill == "draw":
        binaries, bits = draw_missing(binaries, options.seed, options.first_row + start), np.zeros_like(bits)
    return _Block(plan(model, binaries, bits, valid), in_domain & valid, notes)


_FILL_NOTES = {
    (fill, angle): note(code, f"Where {angle} was left out, {action}.")
    for angle in ANGLES
    for fill, code, action in (
        ("average", "angles_averaged", "the answer is the isotropic mean over it"),
        ("draw", "angles_drawn", "it was drawn isotropically"),
    )
}
