"""The text of the flags of `gwpdet predict`, as values."""

import numpy as np

from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import is_read, normalise
from gwpdet.errors import InvalidInputError, excerpt, suggestion

_MOST_REDSHIFTS = 100_000


def parse_renames(pairs: list[str]) -> dict[str, str]:
    renames: dict[str, str] = {}
    for pair in pairs:
        ours, _, theirs = pair.partition("=")
        if not theirs or normalise(ours) in renames:
            raise InvalidInputError(f"write ours=theirs, once for each of ours, not {excerpt(pair)}", field="--column")
        if not is_read(ours):
            hint = "; our name comes first" if is_read(theirs) else suggestion(ours, KNOWN_NAMES)
            raise InvalidInputError(f"{excerpt(ours)} is not one of our fields{hint}", field="--column")
        renames[normalise(ours)] = theirs
    return renames


def parse_redshifts(text: str) -> tuple[float, ...]:
    try:
        if ":" in text:
            first, last, count = text.split(":")
            grid = np.linspace(float(first), float(last), min(int(count), _MOST_REDSHIFTS + 1)).round(12)
        else:
            grid = np.array([float(part) for part in text.split(",")])
    except ValueError:
        grid = np.empty(0)
    if not (0 < len(grid) <= _MOST_REDSHIFTS and np.isfinite(grid).all() and grid.min() >= 0):
        message = f"give up to {_MOST_REDSHIFTS:,} redshifts of 0 or more, as 0.1,0.2,0.5 or as first:last:count"
        raise InvalidInputError(f"{message}, not {excerpt(text)}", field="--redshifts")
    return tuple(dict.fromkeys(grid.tolist()))


def parse_bins(axes: list[str]) -> dict[str, list[float]]:
    bins: dict[str, list[float]] = {}
    for axis in axes:
        name, _, edges = axis.partition("=")
        if name in bins:
            raise InvalidInputError(f"names {excerpt(name)} twice", field="--bins")
        try:
            bins[name] = [float(edge) for edge in edges.split(",")]
        except ValueError:
            raise InvalidInputError(f"write an axis as redshift=0,0.5,1, not {excerpt(axis)}", field="--bins") from None
    return bins
