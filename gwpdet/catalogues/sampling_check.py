"""Whether a table's metallicities look as if they were sampled in the way that the request says.

Its rows are the binaries that merge, and far more of those form at low metallicity. So a tilt that way shows nothing,
and only a plain contradiction counts. A few fixed values are refused. A narrow range only gets a note, because a table
that was cut to one kind of merger may rightly have one.
"""

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.populations.metallicity import ROUNDING, Grid, nearest_in

_BINS, _MOST_FIXED_VALUES = 2048, 200
_ENOUGH_FOR_FIXED_VALUES, _ENOUGH_ROWS = 10, 50


def metallicity_counts(sampled: list[float] | Grid, log_metallicity: Array) -> Array:
    """The rows at each value of a grid, or in fine bins between the limits. The counts of a table's parts add up."""
    if isinstance(sampled, Grid):
        return np.bincount(nearest_in(sampled, log_metallicity), minlength=len(sampled.grid))
    low, high = np.log(sampled)
    places = np.clip((log_metallicity - low) / (high - low) * _BINS, 0, _BINS - 1).astype(int)
    return np.bincount(places, minlength=_BINS)


def sampling_notes(sampled: list[float] | Grid, counts: Array) -> list[Note]:
    if not counts.any():
        return []
    if isinstance(sampled, Grid):
        empty = ", ".join(f"{value:g}" for value, count in zip(sampled.grid, counts, strict=True) if not count)
        message = f"No merger has the grid's metallicity {empty}, so the stars that it stands for give none."
        return [note("metallicity_sampling", message)] if empty else []
    occupied = np.flatnonzero(counts)
    rows, values = counts.sum(), len(occupied)
    has_gaps = values <= 1 or values < np.ptp(occupied) / 4  # a narrow range fills few bins too, but side by side
    if rows >= _ENOUGH_FOR_FIXED_VALUES and has_gaps and values <= min(rows / 2, _MOST_FIXED_VALUES):
        message = (
            f"says that the metallicities are log-uniform between two limits, but {rows:,} rows have only {values} "
            'of them. For a simulation that was run at fixed values, give {"grid": [...]}'
        )
        raise InvalidInputError(message, field="metallicity.sampled")
    if not (sign := _sign_against_log_uniform(counts, ROUNDING / np.log(sampled[1] / sampled[0]))):
        return []
    message = (
        f"The metallicities are taken to be log-uniform between the sampled limits, but {sign}. The totals may be far "
        'off. For a simulation that was run at fixed values, give sampled as {"grid": [...]}.'
    )
    return [note("metallicity_sampling", message)]


def _sign_against_log_uniform(counts: Array, rounding: float) -> str | None:
    rows, occupied, near = counts.sum(), np.flatnonzero(counts), max(int(rounding * _BINS), 1)
    if len(occupied) <= min(rows / 2, _ENOUGH_FOR_FIXED_VALUES):
        return f"{rows:,} rows have only {len(occupied)} different value{'s' * (len(occupied) > 1)}"
    if rows < _ENOUGH_ROWS:
        return (
            "the few rows lie exactly on both limits" if occupied[0] < near and occupied[-1] >= _BINS - near else None
        )
    if occupied[-1] - occupied[0] < _BINS / 3:
        return "they span under a third of that range"
    return "nearly all lie in its upper half" if counts[_BINS // 2 :].sum() > 0.85 * rows else None
