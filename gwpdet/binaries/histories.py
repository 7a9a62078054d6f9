"""What population synthesis codes say of a binary's past: whether it merges, when, and from stars of what metallicity.

`codes.py` says which columns tell this, in each code. A cell of those columns that cannot be read is −inf, and it
spoils its row only if the answer needs it. A "key" here is a column's name as `names.normalise` gives it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.codes import ANY_CODE, CODES, COMPAS_CUTS, IN_SOLAR_UNITS, Code, Rule, Words, recognised
from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.errors import InvalidInputError

UNREADABLE = -np.inf
WEIGHTS = ("weight", "weights", "mixture_weight")  # The first of these that a table has is used.

_ALL_CODES = (ANY_CODE, *CODES)
_TRUE_OR_FALSE = Words({"true": 1.0, "false": 0.0}, other=UNREADABLE)

# These gather the codes' tables, by key.
METALLICITIES = tuple(dict.fromkeys(key for code in _ALL_CODES for key in code.metallicities))
UNITS = {key: unit for code in _ALL_CODES for key, unit in code.units.items()} | dict.fromkeys(METALLICITIES, "")
WORDS = {key: words for code in _ALL_CODES for key, words in code.words.items()}


def _keys_read_by(code: Code) -> list[str]:
    """Return the columns that identify a code's tables, and those that its rules and delays need."""
    keys: list[str] = []
    for signature in code.signatures:
        keys += signature
    for reader in (*code.rules, *code.delays, code.repeats, code.unusable):
        if reader is not None:
            keys += reader.columns
    return keys


def _history_keys() -> tuple[str, ...]:
    """Return every column that tells of a binary's past, once each. Masses and the like belong to `fields.py`."""
    keys = [*WEIGHTS, *UNITS]
    for rule in COMPAS_CUTS:
        keys += rule.columns
    for code in _ALL_CODES:
        keys += _keys_read_by(code)
    return tuple(key for key in dict.fromkeys(keys) if key not in KNOWN_NAMES)


HISTORY_NAMES = _history_keys()


class HistoryValues(NamedTuple):
    """A quantity from a binary's past, with what an error needs to say where it came from.

    Attributes:
        values: Its value in each row.
        names: The user's names for the columns that gave it.
    """

    values: Array
    names: tuple[str, ...]


class Mark(NamedTuple):
    """The rows that one of a code's rules marks.

    Attributes:
        note: The rule's `note`.
        column: The user's name for the column that the rule tests.
        rows: Whether each row is marked.
        unreadable: Whether each row's cell in that column cannot be read.
    """

    note: str
    column: str
    rows: Array
    unreadable: Array


def cell_value(key: str, cell: Any) -> float:
    """Return one cell as a number. A blank is NaN, and a word is the number that its code gives it, or UNREADABLE.

    Args:
        key: The column's normalised name.
        cell: A number, text or None.
    """
    word = cell.strip().lower() if isinstance(cell, str) else None
    if cell is None or word == "":
        return np.nan
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        if word is None:
            return UNREADABLE
        words = WORDS.get(key, _TRUE_OR_FALSE)
        return words.known.get(word, words.other)


class Histories:
    """Reads the columns of a table that tell of its binaries' past, and keeps track of which it has used.

    Args:
        columns: All of the table's columns, by key.
        names: The user's spelling of each key.
        convention: The option that says whose names the table has.
        compas_cuts: Whether to leave out the binaries that COMPAS's own rates do. None does so if the table has the
            columns for it, and True requires them.
    """

    def __init__(
        self,
        columns: Mapping[str, Array],
        names: Mapping[str, str],
        convention: str | None = None,
        compas_cuts: bool | None = None,
    ) -> None:
        self._columns = columns
        self._user_names = names
        self._compas_cuts = compas_cuts
        self._used_keys: set[str] = set()

        # The table's own codes come first. Another code's columns are read too, if their names mean only one thing.
        table_codes = recognised(names, convention)
        other_codes = [code for code in CODES if code not in table_codes and not code.history_needs_recognising]
        self._codes = [*table_codes, ANY_CODE, *other_codes]

    def _has(self, *keys: str) -> bool:
        return all(key in self._columns for key in keys)

    def _use(self, key: str) -> Array:
        """Return a column, or NaN if the table lacks it, and record that it was used."""
        self._used_keys.add(key)
        return self._columns.get(key, np.nan)

    def _with_names(self, values: Array, *keys: str) -> HistoryValues:
        return HistoryValues(values, tuple(self._user_names[key] for key in keys))

    def _rows_marked_by(self, rule: Rule) -> Array:
        columns = [self._use(key) for key in (*rule.columns, *rule.optional)]
        with np.errstate(all="ignore"):
            return rule.marks(*columns)

    def _apply(self, rules: list[Rule]) -> list[Mark]:
        """Return a mark for each of these rules whose columns the table has."""
        marks = []
        for rule in rules:
            if not self._has(*rule.columns):
                continue
            key = rule.columns[0]
            unreadable = self._columns[key] == UNREADABLE
            rows = self._rows_marked_by(rule) & ~unreadable
            marks.append(Mark(rule.note, self._user_names[key], rows, unreadable))
        return marks

    @property
    def unused(self) -> list[str]:
        """The user's names for the columns of history that nothing has read so far."""
        return [self._user_names[key] for key in self._columns if key in HISTORY_NAMES and key not in self._used_keys]

    def marks(self) -> list[Mark]:
        """Return the rows that are no merger of compact objects, by each rule that the table has the columns for."""
        has_compas_flags = any(self._has(*rule.columns) for rule in COMPAS_CUTS)
        if self._compas_cuts and not has_compas_flags:
            message = "needs COMPAS's columns Optimistic_CE or Immediate_RLOF>CE, or its group BSE_Common_Envelopes"
            raise InvalidInputError(message, field="compas_cuts")
        rules = [rule for code in self._codes for rule in code.rules]
        if self._compas_cuts is not False:
            rules += COMPAS_CUTS
        return self._apply(rules)

    def repeats(self) -> Array:
        """Return whether each row gives the previous row's merger again, or None if no columns could show it."""
        for code in self._codes:
            if code.repeats and self._has(*code.repeats.columns):
                return self._rows_marked_by(code.repeats)
        return None

    def unusable(self) -> list[Mark]:
        """Return the rows of mergers that no answer can be had for, by each rule. A mark's `note` is the reason."""
        return self._apply([code.unusable for code in self._codes if code.unusable])

    def weight(self) -> HistoryValues | None:
        """Return each binary's weight, or None if the table has none."""
        for key in WEIGHTS:
            if self._has(key):
                return self._with_names(self._use(key), key)
        return None

    def metallicity(self) -> HistoryValues | None:
        """Return each binary's metallicity at birth, as a mass fraction, or None if the table has none."""
        for code in self._codes:
            for key, to_mass_fraction in code.metallicities.items():
                if self._has(key):
                    return self._with_names(self._use(key) * to_mass_fraction, key)
        if self._has(IN_SOLAR_UNITS):
            message = "is in solar units, for which codes take 0.0142 to 0.02; give it as a mass fraction"
            raise InvalidInputError(message, field="metallicity")
        return None

    def delay_gyr(self, mass_1: Array, mass_2: Array) -> HistoryValues | None:
        """Return the time from the stars' birth to the merger, in Gyr, or None if the table does not give it.

        Our own columns, such as `delay_time_myr`, take precedence over any code's.

        Args:
            mass_1: One body's source-frame mass, in solar masses.
            mass_2: The other's.
        """
        for code in (ANY_CODE, *self._codes):
            for delay in code.delays:
                if not self._has(*delay.columns):
                    continue
                columns = [self._use(key) for key in delay.columns]
                with np.errstate(all="ignore"):
                    delay_gyr = delay.myr(mass_1, mass_2, *columns) / 1000
                return self._with_names(delay_gyr, *delay.columns)
        return None
