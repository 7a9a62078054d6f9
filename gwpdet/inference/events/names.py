"""Events' names, and what they say of when each event was seen."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from typing import Any

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.network.observing_runs import OBSERVING_RUNS, run_on
from gwpdet.network.store import NAMED_SUMS, SHIPPED

_EVENT_NAME = re.compile(r"(?<![A-Za-z])GW\d{6}(_\d{6})?(?!\d)")
_DATED_NAME = re.compile(r"(?<![A-Za-z])(?:GW|S)(\d{6})(?!\d)")  # a candidate's name, such as S190521g, has a date too

# These events were announced under their date alone, which GWOSC's table keeps. The files add the time of day.
_FULL_NAMES_OF_EARLY_EVENTS = (
    "GW150914_095045",
    "GW151012_095443",
    "GW151226_033853",
    "GW170104_101158",
    "GW170608_020116",
    "GW170729_185629",
    "GW170809_082821",
    "GW170814_103043",
    "GW170817_124104",
    "GW170818_022509",
    "GW170823_131358",
    "GW190412_053044",
    "GW190425_081805",
    "GW190521_030229",
    "GW190814_211039",
)
_SHORT_NAMES = {name: name.partition("_")[0] for name in _FULL_NAMES_OF_EARLY_EVENTS}


def event_name_in(text: str) -> str | None:
    """Return the name of the event that some `text` mentions, as GWOSC spells it, or None if it mentions none."""
    match = _EVENT_NAME.search(text)
    if match is None:
        return None
    return _SHORT_NAMES.get(match[0], match[0])


def is_short_for(name: str, full_name: str) -> bool:
    """Return whether a `name` that has only a date, such as GW230529, may stand for the event with this `full_name`.

    GW190521 does not stand for GW190521_074359, because it is another event's own name.
    """
    return full_name.startswith(f"{name}_") and _EVENT_NAME.fullmatch(name) is not None and not _is_early(name)


def _is_early(name: str) -> bool:
    return name in _SHORT_NAMES.values()


def day_of(name: Any) -> date | None:
    """Return the day on which the event with this `name` was seen, or None if the name holds no date."""
    match = _DATED_NAME.search(str(name))
    if match is None:
        return None
    try:
        return datetime.strptime(match[1], "%y%m%d").date()
    except ValueError:  # The six digits are no date.
        return None


def run_of(name: Any) -> str | None:
    """Return the run in which the event with this `name` was seen, or None if it has no date or lies between runs."""
    day = day_of(name)
    return None if day is None else run_on(day)


def model_that_spans(names: Iterable[Any]) -> str | None:
    """Return the model of the runs from the first of these events to the last, or None if none lies in a run."""
    all_runs: list[str] = list(OBSERVING_RUNS)
    places = [all_runs.index(run) for run in map(run_of, names) if run]
    if not places:
        return None
    spanned = tuple(all_runs[min(places) : max(places) + 1])
    for name, runs in NAMED_SUMS.items():
        if runs == spanned:
            return name
    return "+".join(spanned)


def require_within_runs(sources: Mapping[Any, str], runs: Iterable[str]) -> None:
    """Refuse an event whose name, such as GW150914, dates it outside the runs that ξ is for.

    Args:
        sources: For each event's name, the file or the argument that an error blames. Names with no date pass.
        runs: The names of the selection's runs. If one is a user's own, its dates are unknown, and all events pass.
    """
    runs = list(runs)
    if not all((SHIPPED / run).is_dir() for run in runs):
        return
    dated = [name for name in sources if day_of(name)]
    outside = [name for name in dated if run_of(name) not in runs]
    if not outside:
        return

    between_runs = [name for name in outside if run_of(name) is None]
    if between_runs:
        outside = between_runs
        remedy = "No observing run that we model was under way, so leave such events out"
    else:
        remedy = f'Use the model "{model_that_spans(dated)}", or leave such events out'
    others = f", like {len(outside) - 1} more," if len(outside) > 1 else ""
    message = f"{excerpt(outside[0])}{others} was seen outside {'+'.join(runs)}, which the selection is for. {remedy}"
    raise InvalidInputError(message, field=sources[outside[0]])
