"""A table's binaries as sources that may merge at any redshift: their masses, spins, weights and births."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.fields import Convention
from gwpdet.binaries.names import is_distance, normalise, resolve_names
from gwpdet.binaries.quantities import LARGEST_BARE_DISTANCE
from gwpdet.binaries.validation import validate
from gwpdet.catalogues.history import Births, History
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.network.observation import Observation
from gwpdet.populations.metallicity import LOG_METALLICITY_TOLERANCE, Grid, nearest_grid_index
from gwpdet.requests import VtOptions
from gwpdet.selection.probability import CheckedRows

_PLACEHOLDER_REDSHIFT = 1e-3  # a table of binaries needs some redshift, and VT does not depend on it
_ROWS_TO_CHECK_CONVENTION = 1000
_IMPOSSIBLE_METALLICITY = 10  # has a finite logarithm, and is outside anything that can have been sampled


class SourceRows(NamedTuple):
    """A simulation's table, validated.

    Args:
        checked: The binaries at a placeholder redshift, with their faults and which of them count.
        births: Each row's delay time and metallicity, if the history uses them.
        weights: How many binaries each row stands for.
        notes: What an answer must say about how the columns were read.
    """

    checked: CheckedRows
    births: Births
    weights: Array
    notes: list[Note]


def source_rows(model: Observation, columns: Columns, options: VtOptions, history: History) -> SourceRows:
    """Validate a simulation's table. Faults in single rows are kept in `checked`, for the caller to raise.

    Args:
        model: The run or sum of runs that will observe the binaries.
        columns: The user's table, in NumPy's arrays or JAX's.
        options: The request, which says how to read the columns.
        history: Says whether the rows need delay times and metallicities.
    """
    # This cosmology only places the binaries at the placeholder redshift, so it need not be the traced one.
    cosmology = cosmology_for(options.cosmology)
    source_columns = _at_placeholder_redshift(columns.with_repeats_marked(), options)
    checked = CheckedRows(model, source_columns, options, 0, cosmology)

    notes = []
    distance_names = [excerpt(name) for name in columns.values if is_distance(name)]
    if distance_names:
        message = f"VT is an integral over redshift, so it does not use {', '.join(distance_names)}."
        notes.append(note("distance_ignored", message))

    births, birth_notes = _read_births(checked, history)
    weights = checked.read_weights()
    return SourceRows(checked, births, weights, notes + birth_notes)


def _read_births(checked: CheckedRows, history: History) -> tuple[Births, list[Note]]:
    """Return the delay times and metallicities that the history needs, and any notes on them."""
    delay = None
    if checked.histories:
        delay = checked.histories.delay_gyr(checked.binaries.mass_1_source, checked.binaries.mass_2_source)

    notes = []
    if not history.uses_delay_times:
        if delay is not None:
            message = "The delay times do not shape the merger rate. Give formation to use them."
            notes.append(note("delay_times_ignored", message))
        return Births(), notes

    if delay is None:
        message = (
            "missing; formation needs it, or delay_time_gyr, or a code's own times, such as Time and Coalescence_Time"
        )
        raise InvalidInputError(message, field="delay_time_myr", fault="missing")
    checked.require(delay.values >= 0, delay, "must be given as numbers, for a delay of 0 or more")
    if not delay.names[0].lower().startswith("delay"):
        notes.append(note("delay_from_code", f"The delay times are from {' and '.join(delay.names)}."))
    log_metallicity = _read_log_metallicity(checked, history.stars.sampled) if history.stars else None
    return Births(delay.values, log_metallicity), notes


def _read_log_metallicity(checked: CheckedRows, sampled: list[float] | Grid) -> Array:
    """Return each row's ln Z. A row whose metallicity the simulation cannot have sampled is a fault."""
    sampled_values = sampled.grid if isinstance(sampled, Grid) else sampled
    metallicity = checked.histories.metallicity() if checked.histories else None
    if metallicity is None:
        if len(sampled_values) == 1:
            return np.full(len(checked.binaries), np.log(sampled_values[0]))
        message = "missing; the option metallicity needs this column"
        raise InvalidInputError(message, field="metallicity", fault="missing")

    xp = namespace_of(metallicity.values)
    capped = xp.minimum(metallicity.values, _IMPOSSIBLE_METALLICITY)
    log_metallicity = xp.log(xp.where(metallicity.values > 0, capped, _IMPOSSIBLE_METALLICITY))
    log_sampled = np.log(sampled_values)
    if isinstance(sampled, Grid):
        nearest = xp.asarray(log_sampled)[nearest_grid_index(sampled, log_metallicity)]
        is_sampled = abs(log_metallicity - nearest) <= LOG_METALLICITY_TOLERANCE
        allowed = f"in the sampled grid, {excerpt(sampled_values)}"
    else:
        is_sampled = (log_metallicity >= log_sampled[0] - LOG_METALLICITY_TOLERANCE) & (
            log_metallicity <= log_sampled[1] + LOG_METALLICITY_TOLERANCE
        )
        allowed = f"within the sampled limits, {sampled_values[0]:g} to {sampled_values[1]:g}"
    checked.require(is_sampled, metallicity, f"must be a mass fraction {allowed}")
    # Under JAX a faulty row is still worked out, and masked afterwards, so it needs a harmless value.
    return xp.where(is_sampled, log_metallicity, log_sampled[0])


def _at_placeholder_redshift(columns: Columns, options: VtOptions) -> Columns:
    """Return the table with the placeholder redshift, and without the columns that tie a binary to one distance."""
    _check_distances_fit_convention(columns, options)
    without_distances = {name: column for name, column in columns.values.items() if not is_distance(name)}
    redshifted_masses = _redundant_detector_masses(tuple(without_distances), options.convention)
    values = {name: column for name, column in without_distances.items() if name not in redshifted_masses}
    values["redshift"] = np.full(columns.rows, _PLACEHOLDER_REDSHIFT)
    return replace(columns, values=values)


def _check_distances_fit_convention(columns: Columns, options: VtOptions) -> None:
    """Validate the first rows with their distances, if those look like Mpc.

    A distance in Mpc shows that bare masses are not in the convention pdet. That evidence is lost once the distances
    are dropped.
    """
    untraced_names = [name for name in columns.distance_names() if namespace_of(columns.values[name]) is np]
    if not untraced_names:
        return
    first_rows = columns.part(0, _ROWS_TO_CHECK_CONVENTION)
    bare_names = [name for name in untraced_names if normalise(name).endswith("distance")]
    if any(np.any(first_rows.values[name] > LARGEST_BARE_DISTANCE) for name in bare_names):
        layout = resolve_names(tuple(first_rows.values), options.convention)
        validate(first_rows, layout, cosmology_for(options.cosmology))


def _redundant_detector_masses(names: tuple[str, ...], convention: Convention | None) -> list[str]:
    """Return the columns that repeat the masses in the detector frame. Refuse a table that has only those."""
    sources_by_quantity = resolve_names((*names, "redshift"), convention).sources
    detector_columns = []
    for quantity, sources in sources_by_quantity.items():
        if quantity.endswith("_detector"):
            detector_columns += [source.column for source in sources]
    has_source_frame = any(quantity.endswith("_source") for quantity in sources_by_quantity)
    if detector_columns and not has_source_frame:
        message = "is in the detector frame, and VT needs source-frame masses"
        raise InvalidInputError(message, field=detector_columns[0])
    return detector_columns
