"""Binaries placed at many redshifts, and from that each one's VT = T ∫ P(z) (dV_c/dz) / (1 + z) dz."""

import numpy as np

from gwpdet.answers import Answer, note
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.names import resolve
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.interface import Interface
from gwpdet.selection.requests import PdetOptions

GRID_POINTS = 512_000  # at once
VT_NODES = 80
_NEAREST = 5e-4
_STILL_SEEN = 1e-3


def on_grid(door: Interface, columns: Columns, options: PdetOptions, redshifts: Array) -> Answer:
    """The answer for each row at each redshift, with a row's redshifts together."""
    if distances := columns.distance_names():
        raise InvalidInputError("gives a distance already; drop the column, or --redshifts", field=distances[0])
    count = len(redshifts)
    values = {name: np.repeat(column, count) for name, column in columns.values.items()}
    grid = Columns(values | {"redshift": np.tile(redshifts, columns.rows)}, columns.rows * count, columns.notes)
    try:
        return door.answer_pdet(grid, options.model_copy(update={"first_row": options.first_row * count}))
    except GwpdetError as error:
        faults = (f if f.row is None else f._replace(row=f.row // count) for f in error.errors)
        raise error.from_faults(dict.fromkeys(faults)) from None


def sensitive_vt(door: Interface, columns: Columns, options: PdetOptions) -> Answer:
    """In Gpc³ yr, for a constant rate per comoving volume, out to the edge of the model's domain."""
    card = door.card(options.model)
    z = np.geomspace(_NEAREST, card.domain.redshift_max, VT_NODES)
    # The trapezium rule in ln z, which converges very fast on a smooth peak.
    weights = z * np.log(z[1] / z[0]) * cosmology_for(options.cosmology).volume_element(z) / (1 + z)
    weights[-1] /= 2
    averaged = options.model_copy(update={"fill": "average"})
    answer = on_grid(door, _source_frame(columns, options), averaged, z)
    probability = answer.pdet.reshape(-1, VT_NODES)
    notes = list(answer.notes)
    if (probability[:, -1] > _STILL_SEEN).any():
        notes.append(note("vt_truncated", f"Some binaries are still seen at redshift {z[-1]:g}, where VT stops."))
    return Answer(
        sensitive_vt=card.observing_time_yr * np.einsum("rz,z->r", probability, weights),
        in_domain=answer.in_domain[::VT_NODES].copy(),
        notes=notes,
        model=answer.model,
    )


def _source_frame(columns: Columns, options: PdetOptions) -> Columns:
    """Without the columns that tie a binary to one distance."""
    values = {name: column for name, column in columns.values.items() if name not in columns.distance_names()}
    sources = resolve((*values, "redshift"), options.convention).sources
    redshifted = [s.column for quantity, group in sources.items() if quantity.endswith("_detector") for s in group]
    if redshifted and not any(quantity.endswith("_source") for quantity in sources):
        raise InvalidInputError("is in the detector frame, and VT needs source-frame masses", field=redshifted[0])
    return Columns({name: c for name, c in values.items() if name not in redshifted}, columns.rows, columns.notes)
