"""The group that each binary belongs to, such as its formation channel, for the option `group_by`."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt, suggestion

_MOST_GROUPS = 1000
_LONGEST_LABEL = 200  # characters
_SPELLINGS_PER_GROUP = 2  # Room for values such as 3 and "3.0", which are counted before they are merged.
_WHOLE_FLOAT = re.compile(r"-?(0|[1-9]\d{0,14})\.0")  # A whole number, as a float is printed.


def _label_of(cell: Any) -> str:
    """Return one spelling for a value, whichever format held it: 3, 3.0 and "3.0" are all "3". A missing one is "".

    Other text stays as it is, because "1.10" may be another model than "1.1".
    """
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        text = unicodedata.normalize("NFC", cell.strip())
        return text.removesuffix(".0") if _WHOLE_FLOAT.fullmatch(text) else text
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    if cell is None:
        return ""
    if isinstance(cell, Real):
        is_nan = cell != cell
        return "" if is_nan else str(cell).removesuffix(".0")
    raise InvalidInputError(f"a group's label must be text or a number, not {excerpt(cell)}", field="group_by")


def similar_labels(labels: Iterable[str]) -> list[Note]:
    """Return a note if two of the `labels` may be one that was typed in two ways, such as "CE" and "ce"."""
    first_spellings: dict[str, str] = {}
    for label in labels:
        simplified = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        first = first_spellings.setdefault(simplified, label)
        if first != label:
            return [note("similar_groups", f"{excerpt(first)} and {excerpt(label)} are counted as different groups.")]
    return []


def check_group_count(count: int) -> None:
    """Raise an error if this `count` of groups is more than are allowed."""
    if count > _MOST_GROUPS:
        message = f"has more than {_MOST_GROUPS:,} different values, which is the limit; choose a column of labels"
        raise InvalidInputError(message, field="group_by", fault="too_large")


def column_named(wanted: str, names: Iterable[str]) -> str:
    """Return the name of the column to group by. Letter case matters only if some name matches exactly.

    Args:
        wanted: The value of the option `group_by`.
        names: The names of the table's columns.
    """
    names = list(names)
    matches = [name for name in names if name == wanted]
    if not matches:
        matches = [name for name in names if name.strip().lower() == wanted.lower()]
    if not matches:
        raise InvalidInputError(f"no column is named {excerpt(wanted)}{suggestion(wanted, names)}", field="group_by")
    if len(matches) > 1:
        raise InvalidInputError(f"more than one column is named {excerpt(wanted)}", field="group_by")
    return matches[0]


class Groups(NamedTuple):
    """The group of each row of a table.

    Attributes:
        labels: The distinct labels, in sorted order.
        places: For each row, the index of its label.
    """

    labels: tuple[str, ...]
    places: Array

    @classmethod
    def of_values(cls, values: Sequence[Any], places: Array) -> Self:
        """Return the groups of a column that is already encoded. Values with one spelling become one group.

        Args:
            values: The values that occur in the column.
            places: For each row, the index of its value.
        """
        check_group_count(len(values) // _SPELLINGS_PER_GROUP)  # Refuse a hopeless column before spelling all of it.
        spellings = np.array([_label_of(value) for value in values], object)
        labels, label_of_value = np.unique(spellings, return_inverse=True)
        check_group_count(len(labels))
        if any(len(label) > _LONGEST_LABEL for label in labels):
            raise InvalidInputError(f"a label is longer than {_LONGEST_LABEL} characters", field="group_by")
        return cls(tuple(labels), label_of_value.astype(np.int16)[places])

    @classmethod
    def of_cells(cls, cells: Iterable[Any]) -> Self:
        """Return the groups of a column whose `cells` are each row's label."""
        index_by_value: dict[Any, int] = {}
        places = []
        most_values = _SPELLINGS_PER_GROUP * _MOST_GROUPS
        for cell in cells:
            # Text and integers are spelt later, once for each value. Others make poor keys: True equals 1, and NaN
            # equals nothing.
            is_a_good_key = type(cell) is str or type(cell) is int
            value = cell if is_a_good_key else _label_of(cell)
            places.append(index_by_value.setdefault(value, len(index_by_value)))
            if len(index_by_value) > most_values:
                check_group_count(len(index_by_value))
        return cls.of_values(list(index_by_value), np.array(places, dtype=int))

    @classmethod
    def joined(cls, parts: Sequence["Groups"]) -> Self:
        """Return the groups of a whole table, from those of its `parts` in order."""
        all_labels = [label for part in parts for label in part.labels]
        labels, new_indices = np.unique(np.array(all_labels, object), return_inverse=True)

        places = [np.empty(0, int)]  # There may be no parts.
        first_label = 0
        for part in parts:
            places.append(new_indices[first_label + part.places.astype(int)])
            first_label += len(part.labels)
        return cls.of_values(list(labels), np.concatenate(places))
