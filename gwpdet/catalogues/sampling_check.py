"""Whether a table's metallicities look as if they were sampled in the way that the request says.

Its rows are the binaries that merge, and far more of those form at low metallicity. So a tilt that way shows nothing,
and only a plain contradiction counts. A few fixed values are refused. A narrow range only gets a note, because a table
that was cut to one kind of merger may rightly have one.
"""

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.populations.metallicity import LOG_METALLICITY_TOLERANCE, Grid, nearest_grid_index

_BINS = 2048  # in ln Z, between the sampled limits
_MOST_FIXED_VALUES = 200  # as many as a grid may have
_FEW_VALUES = 10  # so few distinct values get a note, even in a table that is not refused
_FEWEST_ROWS_TO_REFUSE = 10
_FEWEST_ROWS_TO_JUDGE_SHAPE = 50
_LARGEST_SHARE_IN_UPPER_HALF = 0.85


def metallicity_counts(sampled: list[float] | Grid, log_metallicity: Array) -> Array:
    """Return a histogram of the rows' metallicities. The histograms of a table's parts add up.

    Args:
        sampled: The simulation's metallicities. A grid has a bin for each value, and two limits have fine bins in ln Z.
        log_metallicity: Each row's ln Z.
    """
    if isinstance(sampled, Grid):
        return np.bincount(nearest_grid_index(sampled, log_metallicity), minlength=len(sampled.grid))
    low, high = np.log(sampled)
    bins = np.clip((log_metallicity - low) / (high - low) * _BINS, 0, _BINS - 1).astype(int)
    return np.bincount(bins, minlength=_BINS)


def sampling_notes(sampled: list[float] | Grid, counts: Array) -> list[Note]:
    """Return a note if the metallicities look unlike what was said to be sampled. Refuse a plain contradiction.

    Args:
        sampled: The simulation's metallicities: a grid of fixed values, or the limits of a log-uniform draw.
        counts: The whole table's `metallicity_counts`.
    """
    if not counts.any():
        return []
    if isinstance(sampled, Grid):
        return _empty_grid_value_notes(sampled, counts)

    _refuse_fixed_values(counts)
    evidence = _evidence_against_log_uniform(sampled, counts)
    if evidence is None:
        return []
    message = (
        f"The metallicities are taken to be log-uniform between the sampled limits, but {evidence}. The totals may be "
        'far off. For a simulation that was run at fixed values, give sampled as {"grid": [...]}.'
    )
    return [note("metallicity_sampling", message)]


def _empty_grid_value_notes(sampled: Grid, counts: Array) -> list[Note]:
    """Return a note if some of the grid's metallicities have no row."""
    empty = [f"{value:g}" for value, count in zip(sampled.grid, counts, strict=True) if count == 0]
    if not empty:
        return []
    message = f"No merger has the grid's metallicity {', '.join(empty)}, so the stars that it stands for give none."
    return [note("metallicity_sampling", message)]


def _refuse_fixed_values(counts: Array) -> None:
    """Refuse metallicities that are said to be log-uniform, if they repeat a few separate values."""
    occupied_bins = np.flatnonzero(counts)
    row_count = counts.sum()
    value_count = len(occupied_bins)
    # A narrow range fills few bins too, but they lie side by side.
    has_gaps = value_count <= 1 or value_count < np.ptp(occupied_bins) / 4
    values_repeat = value_count <= min(row_count / 2, _MOST_FIXED_VALUES)
    if row_count >= _FEWEST_ROWS_TO_REFUSE and has_gaps and values_repeat:
        message = (
            f"says that the metallicities are log-uniform between two limits, but {row_count:,} rows have only "
            f'{value_count} of them. For a simulation that was run at fixed values, give {{"grid": [...]}}'
        )
        raise InvalidInputError(message, field="metallicity.sampled")


def _evidence_against_log_uniform(limits: list[float], counts: Array) -> str | None:
    """Return a clause that says why the metallicities do not look log-uniform, or None if they may be."""
    occupied_bins = np.flatnonzero(counts)
    row_count = counts.sum()
    value_count = len(occupied_bins)
    if value_count <= min(row_count / 2, _FEW_VALUES):
        noun = "values" if value_count > 1 else "value"
        return f"{row_count:,} rows have only {value_count} different {noun}"

    lowest_bin = occupied_bins[0]
    highest_bin = occupied_bins[-1]
    if row_count < _FEWEST_ROWS_TO_JUDGE_SHAPE:
        bins_of_rounding = max(int(LOG_METALLICITY_TOLERANCE / np.log(limits[1] / limits[0]) * _BINS), 1)
        if lowest_bin < bins_of_rounding and highest_bin >= _BINS - bins_of_rounding:
            return "the few rows lie exactly on both limits"
        return None

    if highest_bin - lowest_bin < _BINS / 3:
        return "they span under a third of that range"
    if counts[_BINS // 2 :].sum() > _LARGEST_SHARE_IN_UPPER_HALF * row_count:
        return "nearly all lie in its upper half"
    return None
