"""A table's binaries as sources that may merge at any redshift: their masses, spins, weights and births."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.fields import Convention
from gwpdet.binaries.names import is_distance, normalise, resolve
from gwpdet.binaries.quantities import LARGEST_BARE_DISTANCE
from gwpdet.binaries.validation import validate
from gwpdet.catalogues.history import Births, History
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.network.observation import Observation
from gwpdet.populations.metallicity import ROUNDING, Grid, nearest_in
from gwpdet.requests import VtOptions
from gwpdet.selection.probability import CheckedRows

ANY_REDSHIFT = 1e-3
LARGEST_WEIGHT = 1e100  # the square of weight × VT must be finite
_FIRST_ROWS = 1000


class SourceRows(NamedTuple):
    checked: CheckedRows
    births: Births
    weights: Array
    notes: list[Note]


def source_rows(model: Observation, columns: Columns, options: VtOptions, history: History) -> SourceRows:
    """From NumPy's columns or JAX's."""
    cosmology = cosmology_for(options.cosmology)  # it only places them at a redshift that stands for all
    rows = CheckedRows(model, _without_distance(columns.with_repeats_marked(), options), options, 0, cosmology)
    notes = []
    if unused := [excerpt(name) for name in columns.values if is_distance(name)]:
        message = f"VT is an integral over redshift, so it does not use {', '.join(unused)}."
        notes.append(note("distance_ignored", message))
    births, weights = _births(rows, history, notes), np.broadcast_to(1.0, columns.rows)
    if rows.histories and (weight := rows.histories.weight()):
        rows.require(abs(weight.values) <= LARGEST_WEIGHT, weight, "must be a finite number, of at most 1e100")
        weights = weight.values
    return SourceRows(rows, births, weights, notes)


def _births(rows: CheckedRows, history: History, notes: list[Note]) -> Births:
    delay = rows.histories and rows.histories.delay_gyr(rows.binaries.mass_1_source, rows.binaries.mass_2_source)
    if not history.is_of_births:
        message = "The delay times do not shape the merger rate. Give formation to use them."
        notes += [note("delay_times_ignored", message)] if delay else []
        return Births()
    if not delay:
        message = (
            "missing; formation needs it, or delay_time_gyr, or a code's own times, such as Time and Coalescence_Time"
        )
        raise InvalidInputError(message, field="delay_time_myr", fault="missing")
    rows.require(delay.values >= 0, delay, "must be given as numbers, for a delay of 0 or more")
    if delay.names[0].lower()[:5] != "delay":
        notes.append(note("delay_from_code", f"The delay times are from {' and '.join(delay.names)}."))
    return Births(delay.values, history.stars and _log_metallicity(rows, history.stars.sampled))


def _log_metallicity(rows: CheckedRows, sampled: list[float] | Grid) -> Array:
    values = sampled.grid if isinstance(sampled, Grid) else sampled
    if not (rows.histories and (metallicity := rows.histories.metallicity())):
        if len(values) == 1:
            return np.full(len(rows.binaries), np.log(values[0]))
        message = "missing; the option metallicity needs this column"
        raise InvalidInputError(message, field="metallicity", fault="missing")
    xp, known = namespace_of(metallicity.values), np.log(values)
    logs = xp.log(xp.where(metallicity.values > 0, xp.minimum(metallicity.values, 10), 10))
    if isinstance(sampled, Grid):
        is_sampled = abs(logs - xp.asarray(known)[nearest_in(sampled, logs)]) <= ROUNDING
        wanted = f"in the sampled grid, {excerpt(values)}"
    else:
        is_sampled = (logs >= known[0] - ROUNDING) & (logs <= known[1] + ROUNDING)
        wanted = f"within the sampled limits, {values[0]:g} to {values[1]:g}"
    rows.require(is_sampled, metallicity, f"must be a mass fraction {wanted}")
    return xp.where(is_sampled, logs, known[0])


def _without_distance(columns: Columns, options: VtOptions) -> Columns:
    """The columns that tie a binary to one distance give way to a redshift that stands for all."""
    values = {name: column for name, column in columns.values.items() if not is_distance(name)}
    # A distance in Mpc shows that bare masses are not in the convention pdet.
    if distances := [name for name in columns.distance_names() if namespace_of(columns.values[name]) is np]:
        first = columns.part(0, _FIRST_ROWS)
        if any(
            normalise(name).endswith("distance") and np.any(first.values[name] > LARGEST_BARE_DISTANCE)
            for name in distances
        ):
            validate(first, resolve(tuple(first.values), options.convention), cosmology_for(options.cosmology))
    redshifted = _require_source_frame(tuple(values), options.convention)
    kept = {name: column for name, column in values.items() if name not in redshifted}
    return replace(columns, values=kept | {"redshift": np.full(columns.rows, ANY_REDSHIFT)})


def _require_source_frame(names: tuple[str, ...], convention: Convention | None) -> list[str]:
    """Returns the columns that repeat the masses in the detector frame."""
    sources = resolve((*names, "redshift"), convention).sources
    redshifted = [s.column for quantity, group in sources.items() if quantity.endswith("_detector") for s in group]
    if redshifted and not any(quantity.endswith("_source") for quantity in sources):
        raise InvalidInputError("is in the detector frame, and VT needs source-frame masses", field=redshifted[0])
    return redshifted
