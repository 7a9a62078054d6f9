"""How far columns that give one quantity may differ. Tables of medians, rounded, never quite agree."""

import numpy as np

from gwpdet.arrays import Array

CLOSE = 0.02  # no note is needed. It is relative for masses and distances, and absolute for spins and angles
AS_MEDIANS = 0.2
_FOLLOWS = 0.012  # how near to 1 + z a ratio is, if one of two columns is in the wrong frame
_MOST_ROWS = 2 / 3


def relative_gap(value: Array, reference: Array) -> Array:
    return np.abs(value - reference) / np.maximum(reference, 1e-15)


def periodic_gap(value: Array, reference: Array, period: float = 2 * np.pi) -> Array:
    return np.abs((value - reference + period / 2) % period - period / 2)


def relative_rounding(values: Array) -> Array:
    """Half of the last decimal place, over the value: a half for 0.01. Whole numbers are taken as they stand."""
    rounding = np.zeros(len(values))
    with np.errstate(all="ignore"):
        for places in (4, 3, 2, 1, 0):
            is_whole = np.abs(values * 10**places - np.round(values * 10**places)) < 1e-5
            rounding = np.where(
                is_whole & (values != 0), (0.5 / 10**places if places else 0) / np.abs(values), rounding
            )
    return rounding


def in_wrong_frame(ratio: Array, redshift: Array) -> Array:
    """The rows whose ratio is 1 + z or its inverse, if most that could show it do. A few medians will by chance."""
    with np.errstate(all="ignore"):
        can_show = (redshift > CLOSE) & (ratio > 0)
        follows = can_show & (np.abs(np.abs(np.log(ratio)) - np.log1p(redshift)) < np.minimum(_FOLLOWS, redshift / 4))
    return follows & (np.count_nonzero(follows) >= _MOST_ROWS * np.count_nonzero(can_show))
