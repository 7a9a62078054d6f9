"""Binaries placed at many redshifts."""

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.interface import Interface
from gwpdet.requests import PdetOptions

GRID_POINTS = 512_000  # at once
VT_NODES = 8  # a row's VT takes about the memory of this many points


def on_grid(backend: Interface, columns: Columns, options: PdetOptions, redshifts: Array) -> Answer:
    """The answer for each row at each redshift, with a row's redshifts together."""
    if distances := columns.distance_names():
        raise InvalidInputError("gives a distance already; drop the column, or --redshifts", field=distances[0])
    count = len(redshifts)
    values = {name: np.repeat(column, count) for name, column in columns.values.items()}
    grid = Columns(values | {"redshift": np.tile(redshifts, columns.rows)}, columns.rows * count, columns.notes)
    try:
        return backend.answer_pdet(grid, options.model_copy(update={"first_row": options.first_row * count}))
    except GwpdetError as error:
        faults = (f if f.row is None else f._replace(row=f.row // count) for f in error.errors)
        raise error.from_faults(dict.fromkeys(faults)) from None
