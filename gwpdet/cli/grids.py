"""The probability of detecting each binary of a table at each of several redshifts, for the flag --redshifts."""

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.interface import Interface
from gwpdet.requests import PdetOptions


def pdet_at_redshifts(backend: Interface, binaries: Columns, options: PdetOptions, redshifts: Array) -> Answer:
    """Return the answer for each binary at each redshift.

    Args:
        backend: The emulator or the client that answers.
        binaries: The binaries, which must have no distances of their own.
        options: The options for pdet. Their `first_row` counts binaries.
        redshifts: The redshifts, of shape (k,).

    Returns:
        An answer with k rows for each binary: the first binary at every redshift, then the second, and so on.
    """
    if distance_names := binaries.distance_names():
        raise InvalidInputError("gives a distance already; drop the column, or --redshifts", field=distance_names[0])

    copies = len(redshifts)
    values = {name: np.repeat(column, copies) for name, column in binaries.values.items()}
    values["redshift"] = np.tile(redshifts, binaries.rows)
    grid = Columns(values, binaries.rows * copies, binaries.notes)
    grid_options = options.model_copy(update={"first_row": options.first_row * copies})

    try:
        return backend.answer_pdet(grid, grid_options)
    except GwpdetError as error:
        # A bad binary is at fault in each of its copies. Blame it once, by its row in the user's table.
        faults = []
        for fault in error.errors:
            if fault.row is not None:
                fault = fault._replace(row=fault.row // copies)
            if fault not in faults:
                faults.append(fault)
        raise error.from_faults(faults) from None
