"""A catalogue of events as users give it, and what their names say of when they were seen."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.histories import WEIGHTS
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.injections.samples import COLUMNS
from gwpdet.network.observing_runs import OBSERVING_RUNS, run_on
from gwpdet.network.store import NAMED_SUMS, SHIPPED

_DATED_NAME = re.compile(r"(?<![A-Za-z])(?:GW|S)(\d{6})(?!\d)")


def by_column(given: Any) -> tuple[list[Any], Mapping[str, Sequence[Array]]]:
    """Return the events' names, and each column as a list by event. Events that have no names are numbered from zero.

    Args:
        given: Events by name, a list of events, or columns that each hold all the events.
    """
    if isinstance(given, Mapping):
        is_by_name = "prior" not in given and all(hasattr(event, "keys") for event in given.values())
        if not is_by_name:
            return list(range(len(given.get("prior", ())))), given
    events = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    columns = {}
    for column in COLUMNS:
        having = [name for name, event in events.items() if column in event]
        lacking = [name for name, event in events.items() if column not in event]
        if having and lacking and column not in WEIGHTS:
            message = (
                f"is missing from the event {excerpt(lacking[0])}, though {excerpt(having[0])} has it; "
                "give every event the same columns"
            )
            raise InvalidInputError(message, field=column, fault="missing")
        if having:
            columns[column] = [_column_or_ones(event, column) for event in events.values()]
    return list(events), columns


def _column_or_ones(event: Any, column: str) -> Array:
    return event[column] if column in event else np.ones(np.shape(event["prior"]) if "prior" in event else 0)


def require_within_runs(names: Sequence[Any], runs: Sequence[str]) -> None:
    """Refuse an event whose name, such as GW150914, dates it outside the runs that ξ is for.

    Args:
        names: The events' names. Those that hold no date pass.
        runs: The names of the selection's runs. If one is a user's own, its dates are unknown, and all events pass.
    """
    if not all((SHIPPED / run).is_dir() for run in runs):
        return
    days = {name: day for name in names if (day := _day_of(str(name)))}
    outside = [name for name, day in days.items() if run_on(day) not in runs]
    if not outside:
        return
    if between_runs := [name for name in outside if run_on(days[name]) is None]:
        outside, remedy = between_runs, "No observing run that we model was under way, so leave such events out"
    else:
        remedy = f'Use the model "{_sum_that_spans(days)}", or leave such events out'
    others = f", like {len(outside) - 1} more," if len(outside) > 1 else ""
    message = f"{excerpt(outside[0])}{others} was seen outside {'+'.join(runs)}, which the selection is for. {remedy}"
    raise InvalidInputError(message, field="posteriors")


def _day_of(name: str) -> date | None:
    with suppress(ValueError):  # six digits that are no date
        if found := _DATED_NAME.search(name):
            return datetime.strptime(found[1], "%y%m%d").date()
    return None


def _sum_that_spans(days: Mapping[Any, date]) -> str:
    """Return the name of the runs from the first event's to the last one's."""
    known = list(OBSERVING_RUNS)
    places = [known.index(run) for run in map(run_on, days.values()) if run]
    runs = tuple(known[min(places) : max(places) + 1])
    return next((name for name, members in NAMED_SUMS.items() if members == runs), "+".join(runs))
