"""The one place where binaries are checked."""

from dataclasses import dataclass

import numpy as np

from gwpdet.answers import Note
from gwpdet.arrays import Array, could_be_any, lazy_namespace
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import Histories, Mark
from gwpdet.binaries.masses import read_distance, read_masses
from gwpdet.binaries.names import Layout
from gwpdet.binaries.quantities import QuantityReader
from gwpdet.binaries.spins import first_known, read_spins
from gwpdet.binaries.table import EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import Fault

# The message of each note that a code's rule can give. The user's name for the rule's column fills the braces.
_WHY_ZERO = {
    "never_merges": "Rows that {} marks as never merging count as zero.",
    "not_compact": "Rows that {} marks as no neutron star or black hole count as zero.",
    "repeated_rows": "The table has several rows for one merger. The first counts, and the rest are zero.",
    "compas_cuts": "Rows that {} marks count as zero, as in COMPAS's own rates.",
}
_REDSHIFT_BEFORE_STARS = np.array(100.0)  # No delay can be longer than the time since then.


@dataclass(frozen=True)
class Validated:
    """A table that has been checked.

    Attributes:
        binaries: Every row. Those that are invalid hold harmless stand-ins.
        invalid: Whether each row failed a test on NumPy's columns.
        faults: What is wrong with the first invalid rows, in the order of the rows.
        notes: What was assumed in reading the values.
        absent: Whether each row is marked by its code as no merger of compact objects. None if no column could mark it.
        masked: Whether each row failed a test on JAX's columns, which cannot give a fault.
    """

    binaries: Binaries
    invalid: Array
    faults: list[Fault]
    notes: list[Note]
    absent: Array = None
    masked: Array = np.False_


def validate(columns: Columns, layout: Layout, cosmology: Cosmology, histories: Histories | None = None) -> Validated:
    """Check a table's values, and convert them to `Binaries`.

    A fault of one row is returned, for the caller to raise or to skip. A fault of the whole table is raised.

    Args:
        columns: The user's columns, which may be NumPy's or JAX's.
        layout: What each of them means, from `names.resolve`.
        cosmology: Converts between distances and redshifts. It may be traced.
        histories: The columns that tell of the binaries' past, if there are any.
    """
    no_mergers = histories.marks() if histories else []
    unusable = histories.unusable() if histories else []
    absent = _absent_rows(no_mergers, unusable)

    # One of the cosmology's numbers stands for them all, to show whether it is traced.
    xp = lazy_namespace(*columns.values.values(), cosmology.farthest_comoving_distance)
    reader = QuantityReader(columns, layout, xp, excused=absent)
    _report_marks(reader, no_mergers, unusable)

    distance, redshift = read_distance(reader, cosmology)
    mass_1, mass_2 = read_masses(reader, redshift)
    magnification = reader.read("magnification")
    if magnification is not None:
        distance = distance / magnification**0.5

    if histories:
        too_slow = _rows_too_slow(reader, histories, cosmology, mass_1 / (1 + redshift), mass_2 / (1 + redshift))
        absent = _either(absent, too_slow)

    spins = read_spins(reader, mass_1, mass_2)
    angles = _read_extrinsic_angles(reader)
    binaries = Binaries(mass_1, mass_2, distance, redshift, **spins, **angles, magnification=magnification)
    binaries = _put_heavier_first(reader, binaries)

    faults = sorted(reader.faults, key=lambda fault: fault.row or 0)
    return Validated(binaries, reader.invalid, faults, reader.notes, absent, reader.masked)


def _either(rows: Array, other_rows: Array) -> Array:
    """Return the union of two masks, where None stands for no rows."""
    if rows is None:
        return other_rows
    if other_rows is None:
        return rows
    return rows | other_rows


def _absent_rows(no_mergers: list[Mark], unusable: list[Mark]) -> Array:
    """Return the rows that count as zero because they are no merger, or None if no rule applies."""
    if not no_mergers:
        return None
    absent = None
    for mark in no_mergers:
        absent = _either(absent, mark.rows)
    for mark in unusable:  # These are mergers, though they look like none, and they must give an error.
        absent = absent & ~mark.rows
    return absent


def _report_marks(reader: QuantityReader, no_mergers: list[Mark], unusable: list[Mark]) -> None:
    """Record the faults and notes that follow from the codes' rules."""
    for mark in unusable:
        reader.reject(mark.rows, mark.column, mark.note)
    for mark in no_mergers:
        reader.reject(mark.unreadable, mark.column, "must be a number")
        if could_be_any(mark.rows):
            reader.note(mark.note, _WHY_ZERO[mark.note].format(mark.column))


def _rows_too_slow(
    reader: QuantityReader, histories: Histories, cosmology: Cosmology, mass_1_source: Array, mass_2_source: Array
) -> Array:
    """Return the rows whose delay is longer than the universe's age, or None if there are none."""
    delay = histories.delay_gyr(mass_1_source, mass_2_source)
    if delay is None:
        return None
    is_too_slow = (delay.values > cosmology.lookback(_REDSHIFT_BEFORE_STARS)) & ~reader.invalid
    if not could_be_any(is_too_slow):
        return None
    names = " and ".join(delay.names)
    reader.note("never_merges", f"Rows whose delay, from {names}, is longer than the universe's age count as zero.")
    return is_too_slow


def _read_extrinsic_angles(reader: QuantityReader) -> dict[str, Array]:
    """Return the columns of EXTRINSIC_ANGLES, each of which may be None. theta_jn fills in for the inclination."""
    angles = {name: reader.read(name) for name in EXTRINSIC_ANGLES}
    cos_theta_jn = reader.read("cos_theta_jn")
    if cos_theta_jn is None:
        return angles
    cos_inclination = angles["cos_inclination"]
    if cos_inclination is None or could_be_any(reader.xp.isnan(cos_inclination)):
        message = "theta_jn stood in for the inclination, from which it differs when the orbit precesses."
        reader.note("theta_jn_as_inclination", message)
        angles["cos_inclination"] = first_known(cos_inclination, cos_theta_jn)
    return angles


def _put_heavier_first(reader: QuantityReader, binaries: Binaries) -> Binaries:
    """Return the binaries with the bodies exchanged wherever the second is the heavier, and give a note if so."""
    second_is_heavier = binaries.mass_2_detector > binaries.mass_1_detector
    if not could_be_any(second_is_heavier):
        return binaries
    missing_tilts = [tilt for tilt in TILTS if getattr(binaries, tilt) is None]
    if len(missing_tilts) == 1:  # The other body's tilt needs a column to move into.
        binaries = binaries.replace(**{missing_tilts[0]: np.full(reader.rows, np.nan)})
    if could_be_any(second_is_heavier & ~reader.invalid):
        reader.note("bodies_swapped", "Where the second body was the heavier, the two were swapped, spins too.")
    return binaries.heavier_first(reader.xp)
