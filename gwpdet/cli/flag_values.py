"""Parsing the text of the flags that hold several values: renamed columns, redshifts and the edges of bins."""

from pathlib import Path
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import is_read, normalise
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.io.documents import read_bins

_MOST_REDSHIFTS = 100_000
_REDSHIFT_DECIMALS = 12  # Even steps are rounded, so that 0.21 is not written out as 0.21000000000000002.


def parse_renames(pairs: list[str]) -> dict[str, str]:
    """Return the user's name for a column, by gwpdet's name for it.

    Args:
        pairs: The values of --column, each of the form ours=theirs.
    """
    renames: dict[str, str] = {}
    for pair in pairs:
        our_name, _, their_name = pair.partition("=")
        if not their_name or normalise(our_name) in renames:
            raise InvalidInputError(f"write ours=theirs, once for each of ours, not {excerpt(pair)}", field="--column")
        if not is_read(our_name):
            hint = "; our name comes first" if is_read(their_name) else suggestion(our_name, KNOWN_NAMES)
            raise InvalidInputError(f"{excerpt(our_name)} is not one of our fields{hint}", field="--column")
        renames[normalise(our_name)] = their_name
    return renames


def parse_labels(labels: list[str]) -> str | dict[str, str]:
    """Return the option `label`: one analysis for all events, or one for each of some events.

    Args:
        labels: The values of --label. Each is of the form EVENT=LABEL, unless the only one is a label.
    """
    if len(labels) == 1 and "=" not in labels[0]:
        return labels[0]
    label_by_event = {}
    for pair in labels:
        event, _, label = pair.partition("=")
        if not label or event in label_by_event:
            raise InvalidInputError(f"write EVENT=LABEL, once for each event, not {excerpt(pair)}", field="--label")
        label_by_event[event] = label
    return label_by_event


def parse_redshifts(text: str, flag: str) -> tuple[float, ...]:
    """Return the redshifts that a flag gives, in their order and without repeats.

    Args:
        text: A list such as 0.1,0.2,0.5, or first:last:count for even steps.
        flag: The flag's name, for an error to blame.
    """
    try:
        redshifts = _list_or_steps(text)
    except ValueError:
        redshifts = np.empty(0)

    is_valid = 0 < len(redshifts) <= _MOST_REDSHIFTS and np.isfinite(redshifts).all() and redshifts.min() >= 0
    if not is_valid:
        message = f"give up to {_MOST_REDSHIFTS:,} redshifts of 0 or more, as 0.1,0.2,0.5 or as first:last:count"
        raise InvalidInputError(f"{message}, not {excerpt(text)}", field=flag)
    return tuple(dict.fromkeys(redshifts.tolist()))


def _list_or_steps(text: str) -> Array:
    """Return the numbers in a list or in first:last:count. Raise ValueError if the text is neither."""
    if ":" not in text:
        return np.array([float(number) for number in text.split(",")])
    first, last, count = text.split(":")
    # One too many is enough to be refused, whereas the count that was typed might not fit in memory.
    capped_count = min(int(count), _MOST_REDSHIFTS + 1)
    return np.linspace(float(first), float(last), capped_count).round(_REDSHIFT_DECIMALS)


def bins_file(axes: list[str]) -> Path | None:
    """Return the file of grids that --bins names, or None if it gives the edges themselves.

    Args:
        axes: The values of --bins.
    """
    if len(axes) != 1:
        return None
    path = Path(axes[0])
    return path if path.suffix.lower() in (".json", ".toml") else None


def parse_bins(axes: list[str]) -> Any:
    """Return the option `bins`: the edges by axis, or whatever grids a file holds.

    Args:
        axes: The values of --bins. Each is of the form redshift=0,0.5,1, unless the only one names a file.
    """
    if file := bins_file(axes):
        return read_bins(file)

    edges_by_axis: dict[str, list[float]] = {}
    for axis in axes:
        name, _, edges = axis.partition("=")
        if name in edges_by_axis:
            raise InvalidInputError(f"names {excerpt(name)} twice", field="--bins")
        try:
            edges_by_axis[name] = [float(edge) for edge in edges.split(",")]
        except ValueError:
            raise InvalidInputError(f"write an axis as redshift=0,0.5,1, not {excerpt(axis)}", field="--bins") from None
    return edges_by_axis
