"""Read quantities from a block of columns, while collecting what is wrong with which rows.

A "quantity" is something that several fields may give, as `tilt_1` and `cos_tilt_1` both give `cos_tilt_1`.

The columns may be NumPy's or JAX's, and both pass the same tests. A test on NumPy's gives faults, which the caller
raises. One on JAX's may be traced, so it adds to a mask instead.
"""

from collections.abc import Callable

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace, clipped, could_be_any, namespace_of
from gwpdet.binaries.agreement import GAP_OF_MEDIANS, NEGLIGIBLE_GAP, periodic_gap, relative_gap, relative_rounding
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.fields import PERIODIC, Kind
from gwpdet.binaries.names import DISTANCES, Layout, Source
from gwpdet.errors import MAX_FAULTS, Fault, InvalidInputError

LARGEST_BARE_DISTANCE = 30.0  # A larger distance with no unit in its name is more likely in Mpc than in Gpc.
STAND_IN = 0.5  # It is possible in every field. It replaces a bad value, so that checking can go on.
_TWO_TURNS = 4 * np.pi + 1e-3  # A larger angle is more likely in degrees than in radians.
_LARGEST_VALUE = 1e15  # It keeps later arithmetic inside float32, and is far past where any answer still changes.


class QuantityReader:
    """Reads a table's quantities in our units, and records the faults and notes that arise.

    Args:
        columns: The table.
        layout: What each of its columns means.
        xp: The namespace to work in, from `lazy_namespace`.
        excused: The rows whose values will not be used, and so cannot be at fault. None means no rows.

    Attributes:
        invalid: The rows that have failed a test on NumPy's columns so far.
        masked: The rows that have failed a test on JAX's columns so far.
        faults: What is wrong with the first invalid rows of each test.
        notes: What has been assumed so far.
    """

    def __init__(self, columns: Columns, layout: Layout, xp: Namespace, excused: Array = None) -> None:
        self._columns = columns
        self._excused = excused
        # Until some column fails the test of its extremes, nothing holds a NaN. JAX's numbers cannot be tested.
        self._could_lack_values = xp is not np
        self.layout = layout
        self.rows = columns.rows
        self.xp = xp
        self.invalid = np.zeros(self.rows, dtype=bool)
        self.masked: Array = np.False_
        self.faults: list[Fault] = []
        self.notes: list[Note] = []

    @property
    def answered_rows(self) -> Array:
        """Whether each row will be answered for, as far as is known yet."""
        if self._excused is None:
            return ~self.invalid
        return ~(self.invalid | self._excused)

    def has(self, quantity: str) -> bool:
        """Return whether some column gives this `quantity`."""
        return quantity in self.layout.sources

    def column_name(self, quantity: str) -> str:
        """Return the user's name for the column that a `quantity` is read from first."""
        return self.layout.sources[quantity][0].column

    def note(self, code: str, message: str) -> None:
        """Record a note with this `code` and `message`."""
        self.notes.append(note(code, message))

    def read(self, quantity: str) -> Array:
        """Return a `quantity`, or None if no column gives it. A row that lacks it is invalid, unless it is an angle."""
        if quantity not in self.layout.sources:
            return None
        values = self.read_optional(quantity)
        if self.layout.sources[quantity][0].field.kind.is_angle:
            return values
        return self.require(values, quantity)

    def read_optional(self, quantity: str) -> Array:
        """Return a `quantity`, with NaN in the rows that lack it, or None if no column gives it.

        If several columns give it, they must agree, and each row takes the first that it has.
        """
        values = None
        for source in self.layout.sources.get(quantity, ()):
            column_values = self._read_column(source)
            if values is None:
                values = column_values
                continue
            gap = _gap_between(column_values, values, quantity, source.field.kind)
            self.require_agreement(gap, source.column, self.column_name(quantity))
            values = self.xp.where(self.xp.isnan(values), column_values, values)
        return values

    def require(self, values: Array, quantity: str) -> Array:
        """Reject the rows in which a `quantity`'s `values` are NaN, and return the values with stand-ins there."""
        if not self._could_lack_values:
            return values
        is_missing = self.xp.isnan(values)
        if not could_be_any(is_missing):
            return values
        source = self.layout.sources[quantity][0]
        message = f"is missing; give {source.field.kind.expected}, or set on_invalid to null to skip such rows"
        self.reject(is_missing & ~self.invalid, source.column, message)
        return self.xp.where(is_missing, STAND_IN, values)

    def reject(self, is_bad: Array, column: str, message: str | Callable[[int], str]) -> None:
        """Record that some rows cannot be answered for.

        Args:
            is_bad: Whether each row fails the test.
            column: The user's name for the column at fault.
            message: What is wrong. If it quotes a value, which may be traced, it is a function of the row's number.
        """
        if self._excused is not None:
            is_bad = is_bad & ~self._excused
        if namespace_of(is_bad) is not np:
            self.masked = self.masked | is_bad
            return
        if not np.count_nonzero(is_bad):
            return
        for row in np.flatnonzero(is_bad)[:MAX_FAULTS]:
            text = message if isinstance(message, str) else message(row)
            self.faults.append(Fault(column, int(row), text))
        self.invalid |= is_bad

    def require_agreement(self, gap: Array, column: str, used: str, *, rounded: tuple[str, ...] = ()) -> None:
        """Reject the rows in which a column is far from what the answer uses, and give a note if it is a little off.

        Args:
            gap: How far apart the two are in each row; see `agreement.py`.
            column: The user's name for the column that is only checked.
            used: What the answer uses instead, in words for a message.
            rounded: The user's names for columns whose rounding may widen the gap.
        """
        differs = (gap > NEGLIGIBLE_GAP) & ~self.invalid
        if not could_be_any(differs):
            return
        rounding = sum(relative_rounding(self._columns.values[name]) for name in rounded)
        largest_gap = self.xp.maximum(GAP_OF_MEDIANS, NEGLIGIBLE_GAP + rounding)
        self.reject_disagreement(differs & (gap > largest_gap), column, used, "by more than medians or rounding would")
        if could_be_any(differs & ~self.invalid):
            message = f"{column} differs from {used}, as medians or rounded numbers do. The answer uses {used}."
            self.note("columns_differ", message)

    def reject_disagreement(self, disagrees: Array, column: str, used: str, how: str) -> None:
        """Reject the rows in which a column contradicts what the answer uses, unless they are invalid already.

        Args:
            disagrees: Whether each row does.
            column: The user's name for the column that is only checked.
            used: What the answer uses instead, in words for a message.
            how: By how much they disagree, in words for a message.
        """

        def message(row: int) -> str:
            return (
                f"{self._columns.values[column][row]:g} disagrees with {used} {how}; "
                "check frames, units, convention and cosmology, or leave one out (--drop COLUMN)"
            )

        self.reject(disagrees & ~self.invalid, column, message)

    def _read_column(self, source: Source) -> Array:
        """Return one column, checked against its field's range and converted to its quantity."""
        kind = source.field.kind
        values = self._columns.values[source.column]

        # The extremes clear a good column of every test below, without another pass over it.
        lowest, highest = self._extremes(values)
        is_surely_in_range = kind.low <= lowest and highest <= kind.high
        if not is_surely_in_range:
            self._could_lack_values = True
            values = self._reject_out_of_range(values, source.column, kind)
            lowest = -np.inf
            highest = np.inf

        is_positive_kind = kind.low > 0
        if kind is PERIODIC and max(-lowest, highest) > _TWO_TURNS:
            values = self._reject_likely_degrees(values, source.column)
        elif is_positive_kind and (lowest < 1 / _LARGEST_VALUE or highest > _LARGEST_VALUE):
            values = clipped(values, 1 / _LARGEST_VALUE, _LARGEST_VALUE)
        elif highest > _LARGEST_VALUE:
            values = clipped(values, -_LARGEST_VALUE, _LARGEST_VALUE)

        if source.assumed and kind.unit == "Gpc" and highest > LARGEST_BARE_DISTANCE:
            values = self._without_likely_mpc(values, source)
        return source.field.convert(values) if source.field.convert else values

    def _extremes(self, values: Array) -> tuple[float, float]:
        """Return a column's lowest and highest values. Both are NaN if it holds a NaN, or is JAX's and so unseen."""
        if namespace_of(values) is not np:
            return np.nan, np.nan
        if self.rows == 1:  # For one binary, min and max would be a large part of the cost.
            value = values.item()
            return value, value
        return float(values.min()), float(values.max())

    def _reject_out_of_range(self, values: Array, column: str, kind: Kind) -> Array:
        """Reject the impossible rows. Return the values with stand-ins there, and near misses moved onto the limit."""
        precision = np.finfo(values.dtype)  # JAX's may be float32, which cannot hold the widest limits.
        lowest_float = precision.tiny if kind.low > 0 else precision.min
        low = max(kind.low, float(lowest_float))
        high = min(kind.high, float(precision.max))
        is_impossible = (values < low - kind.rounding) | (values > high + kind.rounding)
        self.reject(is_impossible, column, lambda row: f"must be {kind.expected}, not {values[row]:g}")
        return self.xp.where(is_impossible, STAND_IN, clipped(values, low, high))

    def _reject_likely_degrees(self, angles: Array, column: str) -> Array:
        """Reject the angles that are too large to be in radians, and return the angles with stand-ins there."""
        is_too_large = abs(angles) > _TWO_TURNS
        message = "must be an angle in radians, within two turns of zero, not {:g}. Is it in degrees?"
        self.reject(is_too_large, column, lambda row: message.format(angles[row]))
        return self.xp.where(is_too_large, STAND_IN, angles)

    def _without_likely_mpc(self, distances: Array, source: Source) -> Array:
        """Ignore or refuse the distances that are too large for Gpc, in a column whose name gives no unit."""
        is_too_far = distances > LARGEST_BARE_DISTANCE
        if not could_be_any(is_too_far):
            return distances

        reason = self._why_mpc_cannot_be_ignored(source.field.quantity)
        if reason is None:
            self.note("ambiguous_columns_ignored", f"{source.column} was ignored where it is too large to be Gpc.")
            self._could_lack_values = True
            return self.xp.where(is_too_far, np.nan, distances)

        # One such value puts the whole column's unit in doubt, so no row is answered for.
        if namespace_of(is_too_far) is np:
            row = int(is_too_far.argmax())
            raise InvalidInputError(f"{distances[row]:g} {reason}", field=source.column, row=row)
        self.masked = self.masked | is_too_far.any()
        return distances

    def _why_mpc_cannot_be_ignored(self, name: str) -> str | None:
        """Return the error for a bare distance of this name that looks like Mpc, or None if no answer depends on it."""
        sources = self.layout.sources
        distance_sources = [source for quantity in DISTANCES for source in sources.get(quantity, ())]
        if all(source.assumed for source in distance_sources):
            return f"would be read as Gpc. Was Mpc meant? Name it {name}_mpc or {name}_gpc, or set convention"
        mass_sources = [sources[quantity][0] for quantity in sources if "mass" in quantity]
        if any(source.assumed for source in mass_sources):
            return (
                "is too large to be Gpc, so this table is not in the convention pdet, "
                "and the masses' frame is unknown; set convention"
            )
        return None


def _gap_between(values: Array, reference: Array, quantity: str, kind: Kind) -> Array:
    """Return how far apart two columns of one quantity are, in the measure that suits it."""
    if quantity in DISTANCES or "mass" in quantity:
        return relative_gap(values, reference)
    if kind is PERIODIC:
        period = np.pi if quantity == "polarization_angle" else 2 * np.pi
        return periodic_gap(values, reference, period)
    return abs(values - reference)
