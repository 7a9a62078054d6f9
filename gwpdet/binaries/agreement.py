"""Measure how far two columns that give one quantity differ. Tables of rounded medians never quite agree.

A "gap" is such a difference. It is relative for masses and distances, and absolute for spins and angles.
"""

import numpy as np

from gwpdet.arrays import Array, namespace_of

NEGLIGIBLE_GAP = 0.02  # A gap up to this needs no note.
GAP_OF_MEDIANS = 0.2  # The medians of one posterior may differ by this much, which gives a note and not an error.
SMALLEST_DIVISOR = 1e-15

_FRAME_TOLERANCE = 0.012  # A ratio of two columns is within this fraction of 1 + z, if one is in the wrong frame.
_SHARE_IN_WRONG_FRAME = 2 / 3  # So many of the rows must show a wrong frame, because a few medians will by chance.


def relative_gap(value: Array, reference: Array) -> Array:
    """Return how far a `value` is from a positive `reference`, as a fraction of the reference."""
    xp = namespace_of(reference)
    return abs(value - reference) / xp.maximum(reference, SMALLEST_DIVISOR)


def periodic_gap(value: Array, reference: Array, period: float = 2 * np.pi) -> Array:
    """Return how far a `value` is from a `reference` the shorter way round, for angles of this `period` in radians."""
    return abs((value - reference + period / 2) % period - period / 2)


def relative_rounding(values: Array) -> Array:
    """Return the fraction by which each of a column's `values` may have been rounded.

    That is half of its last decimal place, over the value: 0.5 for the value 0.01. It is zero for a value that has
    more than four places, and for a whole number, which is taken as it stands.
    """
    xp = namespace_of(values)
    float_precision = xp.finfo(values.dtype).eps
    rounding = np.zeros(len(values))
    with np.errstate(all="ignore"):
        for places in (4, 3, 2, 1, 0):  # The fewest places that fit come last, and so win.
            scaled = values * 10**places
            fits = abs(scaled - xp.round(scaled)) < 1e-5 + 2 * float_precision * abs(scaled)
            half_a_place = 0.5 / 10**places if places else 0
            rounding = xp.where(fits & (values != 0), half_a_place / abs(values), rounding)
    return rounding


def in_wrong_frame(ratio: Array, redshift: Array) -> Array:
    """Return the rows in which two columns differ by a factor of 1 + z, if most of the rows that could show it do.

    Args:
        ratio: One column over the other, either way up. It is 1 where they agree.
        redshift: Each row's redshift.
    """
    xp = namespace_of(ratio, redshift)
    with np.errstate(all="ignore"):
        could_show_it = (redshift > NEGLIGIBLE_GAP) & (ratio > 0)
        log_mismatch = abs(abs(xp.log(ratio)) - xp.log1p(redshift))
        tolerance = xp.minimum(_FRAME_TOLERANCE, redshift / 4)  # A ratio of 1 must not pass for 1 + z at small z.
        shows_it = could_show_it & (log_mismatch < tolerance)
    most_show_it = xp.count_nonzero(shows_it) >= _SHARE_IN_WRONG_FRAME * xp.count_nonzero(could_show_it)
    return shows_it & most_show_it
