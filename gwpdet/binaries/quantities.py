"""Reading quantities from a block of columns, while collecting what is wrong with which rows.

The columns may be NumPy's or JAX's, and both pass the same tests. A test on NumPy's gives faults, which the caller
raises. One on JAX's may be traced, so it adds to a mask instead.
"""

from collections.abc import Callable

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace, clipped, could_be_any, namespace_of
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.fields import PERIODIC, Kind
from gwpdet.binaries.names import DISTANCES, Layout, Source
from gwpdet.binaries.repeats import AS_MEDIANS, CLOSE, periodic_gap, relative_gap, relative_rounding
from gwpdet.errors import MAX_FAULTS, Fault, InvalidInputError

TOLERANCE = CLOSE
LARGEST_BARE_DISTANCE = 30.0  # a larger number is more likely Mpc than Gpc
_TWO_TURNS = 4 * np.pi + 1e-3  # a larger angle is more likely degrees than radians
_SAFE = 1e15  # holds what follows inside float32, far past where any answer still changes


class Reading:
    def __init__(self, columns: Columns, layout: Layout, xp: Namespace, excused: Array = None) -> None:
        """Nothing is held against the `excused` rows, whose values will not be used."""
        self._columns, self.layout, self._excused = columns, layout, excused
        self.rows = columns.rows
        self.xp = xp
        self.invalid = np.zeros(self.rows, dtype=bool)
        self.masked: Array = np.False_
        self.faults: list[Fault] = []
        self.notes: list[Note] = []

    @property
    def counted(self) -> Array:
        """Which rows will be answered for, as far as is known yet."""
        return ~self.invalid if self._excused is None else ~(self.invalid | self._excused)

    def has(self, quantity: str) -> bool:
        return quantity in self.layout.sources

    def column(self, quantity: str) -> str:
        """The user's name for a quantity."""
        return self.layout.sources[quantity][0].column

    def note(self, code: str, message: str) -> None:
        self.notes.append(note(code, message))

    def reject(self, bad: Array, column: str, message: Callable[[int], str]) -> None:
        bad = bad if self._excused is None else bad & ~self._excused
        if namespace_of(bad) is not np:
            self.masked = self.masked | bad
        elif np.count_nonzero(bad):
            self.faults += [Fault(column, int(row), message(row)) for row in np.flatnonzero(bad)[:MAX_FAULTS]]
            self.invalid |= bad

    def require_agreement(self, gap: Array, column: str, other: str, *, rounded: tuple[str, ...] = ()) -> None:
        """`other` names what is used. The gap may also be as large as the rounding of the columns in `rounded`."""
        if not could_be_any(differs := (gap > CLOSE) & ~self.invalid):
            return
        rounding = sum(relative_rounding(self._columns.values[name]) for name in rounded)
        self.reject_disagreement(differs & (gap > self.xp.maximum(AS_MEDIANS, CLOSE + rounding)), column, other)
        if could_be_any(differs & ~self.invalid):
            self.note(
                "columns_differ",
                f"{column} differs from {other}, as medians or rounded numbers do. The answer uses {other}.",
            )

    def reject_disagreement(self, bad: Array, column: str, other: str, how: str = "") -> None:
        self.reject(
            bad & ~self.invalid,
            column,
            lambda row: (
                f"{self._columns.values[column][row]:g} disagrees with {other} "
                f"{how or 'by more than medians or rounding would'}; "
                "check frames, units, convention and cosmology, or leave one out (--drop COLUMN)"
            ),
        )

    def require(self, values: Array, quantity: str) -> Array:
        """Reject the rows that are NaN, and give them a harmless value so that checking can go on."""
        if not could_be_any(missing := self.xp.isnan(values)):
            return values
        source = self.layout.sources[quantity][0]
        advice = f"give {source.field.kind.expected}, or set on_invalid to null to skip such rows"
        self.reject(missing & ~self.invalid, source.column, lambda _: f"is missing; {advice}")
        return self.xp.where(missing, 0.5, values)

    def get(self, quantity: str) -> Array:
        """In our units, or None if no column gives it. A row that lacks it is invalid, unless it is an angle."""
        values = self.optional(quantity)
        return (
            values
            if values is None or self.layout.sources[quantity][0].field.kind.is_angle
            else self.require(values, quantity)
        )

    def optional(self, quantity: str) -> Array:
        """The same, with NaN in the rows that lack it. Columns that repeat it must agree."""
        winner = None
        for source in self.layout.sources.get(quantity, ()):
            values = self._checked(source)
            if winner is None:
                winner = values
                continue
            if quantity in DISTANCES or "mass" in quantity:
                gap = relative_gap(values, winner)
            elif source.field.kind is PERIODIC:
                gap = periodic_gap(values, winner, np.pi if quantity == "polarization_angle" else 2 * np.pi)
            else:
                gap = abs(values - winner)
            self.require_agreement(gap, source.column, self.column(quantity))
            winner = self.xp.where(self.xp.isnan(winner), values, winner)
        return winner

    def _checked(self, source: Source) -> Array:
        kind, values = source.field.kind, self._columns.values[source.column]
        # Two passes clear a good column. NaN fails both comparisons, and so stands for values that cannot be seen.
        low = high = np.nan
        if namespace_of(values) is np:
            low, high = (values.item(),) * 2 if self.rows == 1 else (float(values.min()), float(values.max()))
        if not (kind.low <= low and high <= kind.high):
            values = self._repaired(source.column, kind, values)
            low, high = -np.inf, np.inf
        if kind is PERIODIC and max(-low, high) > _TWO_TURNS:
            message = "must be an angle in radians, within two turns of zero, not {:g}. Is it in degrees?"
            self.reject(abs(values) > _TWO_TURNS, source.column, lambda row: message.format(values[row]))
            values = self.xp.where(abs(values) > _TWO_TURNS, 0.5, values)
        elif kind.low > 0 and (low < 1 / _SAFE or high > _SAFE):
            values = clipped(values, 1 / _SAFE, _SAFE)
        elif high > _SAFE:
            values = clipped(values, -_SAFE, _SAFE)
        if source.assumed and kind.unit == "Gpc" and high > LARGEST_BARE_DISTANCE:
            values = self._without_likely_mpc(source, values)
        return source.field.convert(values) if source.field.convert else values

    def _repaired(self, column: str, kind: Kind, values: Array) -> Array:
        """Reject the impossible rows, and give them a harmless value so that checking can go on."""
        precision = np.finfo(values.dtype)  # JAX's may be float32, which cannot hold the widest limits
        low = max(kind.low, float(precision.tiny if kind.low > 0 else precision.min))
        high = min(kind.high, float(precision.max))
        bad = (values < low - kind.rounding) | (values > high + kind.rounding)
        self.reject(bad, column, lambda row: f"must be {kind.expected}, not {values[row]:g}")
        return self.xp.where(bad, 0.5, clipped(values, low, high))

    def _without_likely_mpc(self, source: Source, values: Array) -> Array:
        far, name = values > LARGEST_BARE_DISTANCE, source.field.quantity
        if not could_be_any(far):
            return values
        sources = self.layout.sources
        if all(other.assumed for quantity in DISTANCES for other in sources.get(quantity, ())):
            message = f"would be read as Gpc. Was Mpc meant? Name it {name}_mpc or {name}_gpc, or set convention"
        elif any(group[0].assumed for quantity, group in sources.items() if "mass" in quantity):
            message = (
                "is too large to be Gpc, so this table is not in the convention pdet, "
                "and the masses' frame is unknown; set convention"
            )
        else:
            self.note("ambiguous_columns_ignored", f"{source.column} was ignored where it is too large to be Gpc.")
            return self.xp.where(far, np.nan, values)
        if namespace_of(far) is np:
            raise InvalidInputError(f"{values[far][0]:g} {message}", field=source.column, row=int(far.argmax()))
        self.masked = self.masked | far.any()  # one such value puts the whole column's unit in doubt
        return values
