"""Reading the columns of a user's table, as the flags --column, --weight and --drop ask."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from gwpdet.binaries.codes import REPEATS
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import WEIGHTS
from gwpdet.binaries.names import is_known, is_read, normalise
from gwpdet.cli.flag_values import parse_renames
from gwpdet.errors import GwpdetError, InvalidInputError, excerpt, suggestion
from gwpdet.io.arrow import groups_of, table_columns

_MOST_DIGITS = 9  # No table has this many columns, and Python refuses to convert very long numbers.


@dataclass(frozen=True)
class ColumnChoices:
    """What the user has said about the columns of a table.

    Attributes:
        renames: The user's name or number for a column, by gwpdet's name for it.
        weight: The column of weights, if the user named one.
        dropped: The columns that are copied to the output without being read.
    """

    renames: dict[str, str] = field(default_factory=dict)
    weight: str | None = None
    dropped: tuple[str, ...] = ()

    @classmethod
    def from_flags(cls, column: list[str] | None, weight: str | None, drop: list[str] | None) -> "ColumnChoices":
        """Return the choices that the flags make. Each argument is None if its flag was not typed.

        Args:
            column: The values of --column.
            weight: The value of --weight.
            drop: The values of --drop.
        """
        return cls(parse_renames(column or []), weight, tuple(drop or ()))

    def is_wanted(self, name: str) -> bool:
        """Return whether a column will be read as a binary's parameter or weight, and so must hold numbers.

        Args:
            name: The column's name in the file.
        """
        key = normalise(name)
        chosen_names = list(self.renames.values())
        if self.weight:
            chosen_names.append(self.weight)
        if key in map(normalise, chosen_names):
            return True
        if key in map(normalise, self.dropped):
            return False
        is_default_weight = key in WEIGHTS and not self.weight
        return is_known(name) or is_default_weight

    def weight_column(self, table: pa.Table) -> str | None:
        """Return the name of a table's column of weights, or None if it has none.

        Args:
            table: Any chunk of the user's table.
        """
        if self.weight:
            return _find_column(table, self.weight)
        for our_name in WEIGHTS:
            if our_name in self.renames:
                return _find_column(table, self.renames[our_name])

        names = [name for name in table.column_names if normalise(name) in WEIGHTS and self.is_wanted(name)]
        if len(names) > 1:
            raise InvalidInputError(f"{names[0]} and {names[1]} could each be the weight; choose one with --weight")
        return names[0] if names else None

    def read(self, table: pa.Table, *, group_by: str | None, lenient: bool) -> Columns:
        """Return the columns of a table that bear on an answer, as numbers. Any weight is named `weight`.

        A renamed column loses the meaning of its old name, and displaces any column that already had its new name.

        Args:
            table: A chunk of the user's table.
            group_by: The column of labels, if there is one.
            lenient: Whether a cell that is no number spoils only its own row.
        """
        renames = {}
        for our_name, their_name in self.renames.items():
            if our_name not in WEIGHTS:
                renames[our_name] = _find_column(table, their_name)
        if weight_name := self.weight_column(table):
            renames["weight"] = weight_name
        label_name = _find_column(table, group_by) if group_by else None

        hidden_names = set(renames.values())
        hidden_names.update(_find_column(table, name) for name in self.dropped)
        # A column of labels keeps any meaning that it has, as when the rows are grouped by metallicity.
        if label_name and not is_read(label_name):
            hidden_names.add(label_name)
        displaced_keys = set(renames)
        if weight_name:
            displaced_keys.update(WEIGHTS)

        # Columns are chosen by position, because a table may have two of one name.
        kept_positions = [
            position
            for position, name in enumerate(table.column_names)
            if name not in hidden_names and normalise(name) not in displaced_keys
        ]
        renamed = table.select(kept_positions)
        for our_name, their_name in renames.items():
            # The Arrow field carries any unit that the file states.
            renamed = renamed.append_column(table.field(their_name).with_name(our_name), table[their_name])

        columns = table_columns(renamed, lenient=lenient)
        if label_name:
            return replace(columns, groups=groups_of(table[label_name]))
        return columns


def _find_column(table: pa.Table, wanted: str) -> str:
    """Return the name of the column that the user means: by its exact name, a like spelling, or its number from 1."""
    names = table.column_names
    matches = [name for name in names if name == wanted]
    if not matches:
        matches = [name for name in names if normalise(name) == normalise(wanted)]
    if not matches and wanted.isdecimal() and 0 < int(wanted[:_MOST_DIGITS]) <= len(names):
        numbered_name = names[int(wanted) - 1]
        matches = [name for name in names if name == numbered_name]

    if not matches:
        raise InvalidInputError(f"no column is named {excerpt(wanted)}{suggestion(wanted, names)}")
    if len(matches) > 1:
        raise InvalidInputError(f"more than one column is named {excerpt(wanted)}")
    return matches[0]


def first_row_repeats(columns: Columns, previous_row: Columns) -> float:
    """Return 1 if the first row of a chunk is the same merger as the row before the chunk, and otherwise 0.

    Args:
        columns: The chunk, from a code whose output has several rows for one merger.
        previous_row: The last row before the chunk.
    """
    pair = {name: np.append(previous_row.values[name], column[0]) for name, column in columns.values.items()}
    marked_pair = Columns(pair, 2).with_repeats_marked()
    return marked_pair.values[REPEATS][1]


@contextmanager
def errors_in_the_users_terms(choices: ColumnChoices, first_row: int) -> Iterator[None]:
    """Make any error name the user's own column, and count its rows from the top of the file.

    Args:
        choices: How the columns were renamed.
        first_row: The number in the file, from 0, of the first row that is being worked on.
    """
    try:
        yield
    except GwpdetError as error:
        their_names = dict(choices.renames)
        if choices.weight:
            their_names["weight"] = choices.weight
        faults = []
        for fault in error.errors:
            if fault.field in their_names:
                fault = fault._replace(field=their_names[fault.field])
            faults.append(fault)
        raise error.from_faults(faults).shifted(first_row) from None
