"""The group that each binary belongs to, such as its formation channel."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt, suggestion

MOST_GROUPS, _LONGEST_LABEL = 1000, 200
_WHOLE_FLOAT = re.compile(r"-?(0|[1-9]\d{0,14})\.0")


def label_of(cell: Any) -> str:
    """One spelling for a value, whichever format held it: 3, 3.0 and "3.0" are all "3". A missing one is "".

    Other text stays as it is, because "1.10" may be another model than "1.1".
    """
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        cell = unicodedata.normalize("NFC", cell.strip())
        return cell.removesuffix(".0") if _WHOLE_FLOAT.fullmatch(cell) else cell
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    if cell is None or (isinstance(cell, Real) and cell != cell):
        return ""
    if isinstance(cell, Real):
        return str(cell).removesuffix(".0")
    raise InvalidInputError(f"a group's label must be text or a number, not {excerpt(cell)}", field="group_by")


def similar_labels(labels: Iterable[str]) -> list[Note]:
    """A note if two may be one that was typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        if (first := seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)) != label:
            return [note("similar_groups", f"{excerpt(first)} and {excerpt(label)} are counted as different groups.")]
    return []


def check_group_count(count: int) -> None:
    if count > MOST_GROUPS:
        message = f"has more than {MOST_GROUPS:,} different values, which is the limit; choose a column of labels"
        raise InvalidInputError(message, field="group_by", fault="too_large")


def column_named(wanted: str, names: Iterable[str]) -> str:
    names = list(names)
    found = [name for name in names if name == wanted] or [n for n in names if n.strip().lower() == wanted.lower()]
    if len(found) != 1:
        problem = "more than one column is" if found else "no column is"
        hint = "" if found else suggestion(wanted, names)
        raise InvalidInputError(f"{problem} named {excerpt(wanted)}{hint}", field="group_by")
    return found[0]


class Groups(NamedTuple):
    labels: tuple[str, ...]
    places: Array  # of each row's label

    @classmethod
    def of_values(cls, values: Sequence[Any], places: Array) -> Self:
        """From the values that occur, and each row's place among them. Values with one spelling become one group."""
        check_group_count(len(values) // 2)  # before they are each spelt
        labels, merged = np.unique(np.array([label_of(value) for value in values], object), return_inverse=True)
        check_group_count(len(labels))
        if max(map(len, labels), default=0) > _LONGEST_LABEL:
            raise InvalidInputError(f"a label is longer than {_LONGEST_LABEL} characters", field="group_by")
        return cls(tuple(labels), merged.astype(np.int16)[places])

    @classmethod
    def of_cells(cls, cells: Iterable[Any]) -> Self:
        known: dict[Any, int] = {}
        places = []
        for cell in cells:
            is_plain = type(cell) is str or type(cell) is int
            places.append(known.setdefault(cell if is_plain else label_of(cell), len(known)))
            if len(known) > 2 * MOST_GROUPS:
                check_group_count(len(known))
        return cls.of_values(list(known), np.array(places, dtype=int))

    @classmethod
    def joined(cls, parts: Sequence["Groups"]) -> Self:
        starts = np.cumsum([0, *(len(part.labels) for part in parts)])
        spellings, merged = np.unique(np.array([x for part in parts for x in part.labels], object), return_inverse=True)
        places = [merged[start + part.places.astype(int)] for start, part in zip(starts, parts, strict=False)]
        return cls.of_values(list(spellings), np.concatenate([np.empty(0, int), *places]))
