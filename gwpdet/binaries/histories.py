"""What population synthesis codes say of a binary's past: whether it merges, when, and from stars of what metallicity.

A cell of these columns that cannot be read is −inf. It spoils its row only if the answer needs it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.codes import ANY_CODE, CODES, COMPAS_CUTS, IN_SOLAR_UNITS, Code, Delay, Rule, Words, recognised
from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.errors import InvalidInputError

UNREADABLE = -np.inf
WEIGHTS = ("weight", "weights", "mixture_weight")
_ALL_CODES = (ANY_CODE, *CODES)
METALLICITIES = tuple(dict.fromkeys(name for code in _ALL_CODES for name in code.metallicities))
UNITS = {name: unit for code in _ALL_CODES for name, unit in code.units.items()} | dict.fromkeys(METALLICITIES, "")
WORDS = {name: words for code in _ALL_CODES for name, words in code.words.items()}
_FLAGS = Words({"true": 1.0, "false": 0.0}, UNREADABLE)


def _names_in(code: Code) -> list[str]:
    parts: tuple[Rule | Delay, ...] = (*code.rules, *code.delays, *filter(None, [code.repeats, code.unusable]))
    return [name for names in (*code.signatures, *(part.columns for part in parts)) for name in names]


_LISTED = (*WEIGHTS, *UNITS, *(rule.columns[0] for rule in COMPAS_CUTS), *(n for c in _ALL_CODES for n in _names_in(c)))
NAMES = tuple(dict.fromkeys(name for name in _LISTED if name not in KNOWN_NAMES))


class Column(NamedTuple):
    """A quantity, and the user's names for the columns that gave it."""

    values: Array
    names: tuple[str, ...]


class Mark(NamedTuple):
    """The rows that one rule counts as no merger of ours, and those whose cell for it cannot be read."""

    note: str
    rows: Column
    unreadable: Array


def cell_value(key: str, cell: Any) -> float:
    """A code's words become numbers. `key` is the column's name, as `normalise` gives it."""
    text = cell.strip().lower() if isinstance(cell, str) else None
    if cell is None or text == "":
        return np.nan
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        words = WORDS.get(key, _FLAGS)
        return words.known.get(text, words.other) if text else UNREADABLE


class Histories:
    """`columns` and `names` are by each name as `normalise` gives it, and `names` has the user's spelling."""

    def __init__(
        self,
        columns: Mapping[str, Array],
        names: Mapping[str, str],
        convention: str | None = None,
        compas_cuts: bool | None = None,
    ) -> None:
        self._columns, self._names, self._used = columns, names, set[str]()
        own = recognised(names, convention)
        self._codes = [*own, ANY_CODE, *(c for c in CODES if c not in own and not c.history_needs_recognising)]
        self._compas_cuts = compas_cuts

    def _has(self, *keys: str) -> bool:
        return all(key in self._columns for key in keys)

    def _take(self, *keys: str) -> list[Array]:
        self._used |= set(keys)
        return [self._columns.get(key, np.nan) for key in keys]

    def _column(self, values: Array, *keys: str) -> Column:
        return Column(values, tuple(self._names[key] for key in keys))

    def _marked_by(self, rule: Rule) -> Array:
        with np.errstate(all="ignore"):
            return rule.marks(*self._take(*rule.columns, *rule.optional))

    @property
    def unused(self) -> list[str]:
        return [self._names[key] for key in self._columns if key in NAMES and key not in self._used]

    def marks(self) -> list[Mark]:
        if self._compas_cuts and not any(self._has(*rule.columns) for rule in COMPAS_CUTS):
            message = "needs COMPAS's columns Optimistic_CE or Immediate_RLOF>CE, or its group BSE_Common_Envelopes"
            raise InvalidInputError(message, field="compas_cuts")
        cuts = () if self._compas_cuts is False else COMPAS_CUTS
        found = []
        for rule in (*(rule for code in self._codes for rule in code.rules), *cuts):
            if self._has(*rule.columns):
                unreadable = self._columns[rule.columns[0]] == UNREADABLE
                found.append(
                    Mark(rule.note, self._column(self._marked_by(rule) & ~unreadable, rule.columns[0]), unreadable)
                )
        return found

    def repeats(self) -> Array:
        """The rows that give the previous row's merger again. None if the table's columns cannot show any."""
        rules = (code.repeats for code in self._codes if code.repeats and self._has(*code.repeats.columns))
        return next(map(self._marked_by, rules), None)

    def unusable(self) -> list[tuple[Column, str]]:
        """The rows of mergers that no answer can be had for, by each rule that marks some, with the reason."""
        rules = (code.unusable for code in self._codes if code.unusable and self._has(*code.unusable.columns))
        return [(self._column(self._marked_by(rule), *rule.columns), rule.note) for rule in rules]

    def weight(self) -> Column | None:
        key = next(filter(self._has, WEIGHTS), None)
        return self._column(*self._take(key), key) if key else None

    def metallicity(self) -> Column | None:
        """As a mass fraction."""
        for code in self._codes:
            for key, factor in code.metallicities.items():
                if self._has(key):
                    return self._column(self._take(key)[0] * factor, key)
        if self._has(IN_SOLAR_UNITS):
            message = "is in solar units, for which codes take 0.0142 to 0.02; give it as a mass fraction"
            raise InvalidInputError(message, field="metallicity")
        return None

    def delay_gyr(self, mass_1: Array, mass_2: Array) -> Column | None:
        """From the stars' birth to the merger, for source-frame masses in solar masses. Our own columns come first."""
        for code in (ANY_CODE, *self._codes):
            for delay in code.delays:
                if self._has(*delay.columns):
                    with np.errstate(all="ignore"):
                        return self._column(
                            delay.myr(mass_1, mass_2, *self._take(*delay.columns)) / 1000, *delay.columns
                        )
        return None
