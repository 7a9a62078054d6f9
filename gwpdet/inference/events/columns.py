"""From the forms in which users give posterior samples, to a list of the events' samples for each column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.histories import WEIGHTS
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.injections.samples import COLUMNS


def by_column(posteriors: Any) -> tuple[list[Any], Mapping[str, Sequence[Array]]]:
    """Return the events' names, and each column as a list by event. Events that have no names are numbered from zero.

    Args:
        posteriors: Events by name, a list of events, or columns that each hold all the events.
    """
    if not isinstance(posteriors, Mapping):
        events = dict(enumerate(posteriors))
    elif "prior" not in posteriors and all(hasattr(event, "keys") for event in posteriors.values()):
        events = dict(posteriors)
    else:
        event_count = len(posteriors.get("prior", ()))
        return list(range(event_count)), posteriors

    columns = {}
    for column in COLUMNS:
        with_it = [name for name, event in events.items() if column in event]
        without_it = [name for name, event in events.items() if column not in event]
        if with_it and without_it and column not in WEIGHTS:
            message = (
                f"is missing from the event {excerpt(without_it[0])}, though {excerpt(with_it[0])} has it; "
                "give every event the same columns"
            )
            raise InvalidInputError(message, field=column, fault="missing")
        if with_it:
            columns[column] = [_column_or_ones(event, column) for event in events.values()]
    return list(events), columns


def _column_or_ones(event: Any, column: str) -> Array:
    """Return a column of an event. Only weights can be missing, and the samples then count equally."""
    if column in event:
        return event[column]
    return np.ones(np.shape(event["prior"]) if "prior" in event else 0)
