"""Answers are the service's JSON objects, as dictionaries whose keys are also attributes."""

import inspect
import traceback
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from gwpdet.errors import AssumptionWarning

# A note with one of these codes ends in a list, of angles or of runs. Two such notes merge into one.
_LISTING_CODES = frozenset(("angles_averaged", "angles_drawn", "simulation_only", "threshold_kept", "run_replaced"))


class Answer(dict[str, Any]):
    """`answer["efficiency"]` and `answer.efficiency` are the same."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class Note(Answer):
    """An assumption that was made for you, or a caution. Its code is stable across releases."""

    code: str
    message: str


def note(code: str, message: str) -> Note:
    return Note(code=code, message=message)


def listing_note(code: str, opening: str, names: Iterable[str]) -> list[Note]:
    """Return one note that lists some `names` after its `opening` words, or no note if there are no names."""
    listed = ", ".join(sorted(names))
    return [note(code, f"{opening}: {listed}.")] if listed else []


def distinct(notes: Iterable[Mapping[str, Any]]) -> list[Note]:
    """Return each note once, in words and an order that do not depend on how a table's rows were split."""
    messages: dict[str, set[str]] = {}
    for one in notes:
        messages.setdefault(one["code"], set()).add(one["message"])
    merged = []
    for code in sorted(messages):
        if code in _LISTING_CODES and len(messages[code]) > 1:
            merged += _merged_listings(code, messages[code])
        else:
            merged += [note(code, message) for message in sorted(messages[code])]
    return merged


def _merged_listings(code: str, messages: Iterable[str]) -> list[Note]:
    names_by_opening: dict[str, set[str]] = {}
    for message in sorted(messages):
        opening, _, listed = message.removesuffix(".").rpartition(": ")
        names_by_opening.setdefault(opening, set()).update(listed.split(", "))
    return [one for opening, names in names_by_opening.items() for one in listing_note(code, opening, names)]


def as_answer(value: Any) -> Any:
    """Parsed JSON, with every object in it made an `Answer`."""
    if isinstance(value, dict):
        return Answer({key: as_answer(item) for key, item in value.items()})
    return [as_answer(item) for item in value] if isinstance(value, list) else value


def warn_of(notes: Iterable[Note]) -> None:
    """Give each of the `notes` as an AssumptionWarning."""
    for one in distinct(notes):
        warnings.warn(f"{one.code}: {one.message}", AssumptionWarning, stacklevel=_depth_of_the_caller())


def _depth_of_the_caller() -> int:
    """Counted from `warn_of`, so that a warning names the user's own line."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((depth for depth, name in enumerate(modules) if not name.startswith("gwpdet.")), 1)
