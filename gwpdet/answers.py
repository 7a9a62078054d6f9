"""Answers, which are the service's JSON objects as Python dictionaries, and the notes that come with them."""

import inspect
import traceback
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from gwpdet.errors import AssumptionWarning

# A note with one of these codes ends in a list, of angles or of runs. Two such notes merge into one.
_LISTING_CODES = frozenset(("angles_averaged", "angles_drawn", "simulation_only", "threshold_kept", "run_replaced"))


class Answer(dict[str, Any]):
    """A dictionary whose keys are also attributes: `answer["efficiency"]` and `answer.efficiency` are the same."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"this answer has no {name!r}, but only {', '.join(map(str, self))}") from None


class Note(Answer):
    """An assumption that was made for you, or a caution. Its code is stable across releases."""

    code: str
    message: str


def note(code: str, message: str) -> Note:
    """Return a note with a `code` for programs to test, and a `message` for people to read."""
    return Note(code=code, message=message)


def listing_note(code: str, opening: str, names: Iterable[str]) -> list[Note]:
    """Return one note that lists some names, or no note if there are none.

    Args:
        code: The note's code.
        opening: The words before the list, without a colon.
        names: What to list, in any order.
    """
    listed = ", ".join(sorted(names))
    if not listed:
        return []
    return [note(code, f"{opening}: {listed}.")]


def distinct_notes(notes: Iterable[Mapping[str, Any]]) -> list[Note]:
    """Return each of the `notes` once, in words and an order that do not depend on how a table's rows were split."""
    messages_by_code: dict[str, set[str]] = defaultdict(set)
    for entry in notes:
        messages_by_code[entry["code"]].add(entry["message"])

    kept_notes = []
    for code in sorted(messages_by_code):
        messages = sorted(messages_by_code[code])
        if code in _LISTING_CODES and len(messages) > 1:
            kept_notes += _merge_listings(code, messages)
        else:
            kept_notes += [note(code, message) for message in messages]
    return kept_notes


def _merge_listings(code: str, messages: Iterable[str]) -> list[Note]:
    """Join the lists of those messages from `listing_note` that open with the same words."""
    names_by_opening: dict[str, set[str]] = defaultdict(set)
    for message in messages:
        opening, _, listed = message.removesuffix(".").rpartition(": ")
        names_by_opening[opening].update(listed.split(", "))

    merged = []
    for opening, names in names_by_opening.items():
        merged += listing_note(code, opening, names)
    return merged


def as_answer(value: Any) -> Any:
    """Return a `value` of parsed JSON, with every object in it, at any depth, made an `Answer`."""
    if isinstance(value, dict):
        return Answer({key: as_answer(item) for key, item in value.items()})
    if isinstance(value, list):
        return [as_answer(item) for item in value]
    return value


def warn_of(notes: Iterable[Note]) -> None:
    """Issue each of the `notes` as an AssumptionWarning, which points to the user's own line of code."""
    stack_level = _stack_level_of_the_user()
    for entry in distinct_notes(notes):
        warnings.warn("{code}: {message}".format_map(entry), AssumptionWarning, stacklevel=stack_level)


def _stack_level_of_the_user() -> int:
    """Return the `stacklevel` of the nearest caller outside gwpdet, where `warn_of` is level 1."""
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe())):
        module = frame.f_globals.get("__name__", "")
        if not module.startswith("gwpdet."):
            return level
    return 1
