"""The one place where binaries are checked."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

import numpy as np

from gwpdet.answers import Note
from gwpdet.arrays import Array, could_be_any, lazy_namespace
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import Histories
from gwpdet.binaries.masses import read_distance, read_masses
from gwpdet.binaries.names import Layout
from gwpdet.binaries.quantities import Reading
from gwpdet.binaries.spins import first_known, read_spins
from gwpdet.binaries.table import EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import Fault

_WHY_ZERO = {
    "never_merges": "Rows that {} marks as never merging count as zero.",
    "not_compact": "Rows that {} marks as no neutron star or black hole count as zero.",
    "repeated_rows": "The table has several rows for one merger. The first counts, and the rest are zero.",
    "compas_cuts": "Rows that {} marks count as zero, as in COMPAS's own rates.",
}
_FIRST_STARS = np.array(100.0)  # a redshift; no delay can be longer than the time since


@dataclass(frozen=True)
class Validated:
    """Binaries whose `invalid` rows hold harmless stand-ins, with the first faults in row order."""

    binaries: Binaries
    invalid: Array
    faults: list[Fault]
    notes: list[Note]
    absent: Array = None  # rows that their code marks as no merger of ours; None if no column could
    masked: Array = np.False_  # rows that fail a test on JAX's columns, which cannot give a fault


def validate(columns: Columns, layout: Layout, cosmology: Cosmology, histories: Histories | None = None) -> Validated:
    marks = histories.marks() if histories else []
    absent = reduce(or_, (mark.rows.values for mark in marks)) if marks else None
    unusable = histories.unusable() if histories else []
    for rows, _ in unusable:  # they would otherwise pass for rows that are no merger
        absent = None if absent is None else absent & ~rows.values
    xp = lazy_namespace(*columns.values.values(), cosmology.farthest_comoving_distance)
    reading = Reading(columns, layout, xp, absent)
    for rows, reason in unusable:
        reading.reject(rows.values, rows.names[0], partial(_the_same_for_each_row, reason))
    for code, marked, unreadable in marks:
        reading.reject(unreadable, marked.names[0], lambda _: "must be a number")
        if could_be_any(marked.values):
            reading.note(code, _WHY_ZERO[code].format(marked.names[0]))
    distance, redshift = read_distance(reading, cosmology)
    mass_1, mass_2 = read_masses(reading, redshift)
    magnification = reading.get("magnification")
    if magnification is not None:
        distance = distance / magnification**0.5
    if histories and (delay := histories.delay_gyr(mass_1 / (1 + redshift), mass_2 / (1 + redshift))):
        too_long = (delay.values > cosmology.lookback(_FIRST_STARS)) & ~reading.invalid
        if could_be_any(too_long):
            absent, source = too_long if absent is None else absent | too_long, " and ".join(delay.names)
            reading.note(
                "never_merges", f"Rows whose delay, from {source}, is longer than the universe's age count as zero."
            )
    spins = read_spins(reading, mass_1, mass_2)
    angles = _read_extrinsic_angles(reading)
    binaries = Binaries(mass_1, mass_2, distance, redshift, **spins, **angles, magnification=magnification)

    swapped = mass_2 > mass_1
    if could_be_any(swapped):
        unset = {tilt: np.full(columns.rows, np.nan) for tilt in TILTS if spins[tilt] is None}
        binaries = binaries.replace(**unset if len(unset) == 1 else {}).heavier_first(reading.xp)
        if could_be_any(swapped & ~reading.invalid):
            reading.note("bodies_swapped", "Where the second body was the heavier, the two were swapped, spins too.")
    faults = sorted(reading.faults, key=lambda f: f.row or 0)
    return Validated(binaries, reading.invalid, faults, reading.notes, absent, reading.masked)


def _the_same_for_each_row(message: str, _row: int) -> str:
    return message


def _read_extrinsic_angles(reading: Reading) -> dict[str, Array]:
    angles = {name: reading.get(name) for name in EXTRINSIC_ANGLES}
    inclination, stand_in = angles["cos_inclination"], reading.get("cos_theta_jn")
    if stand_in is not None and (inclination is None or could_be_any(reading.xp.isnan(inclination))):
        message = "theta_jn stood in for the inclination, from which it differs when the orbit precesses."
        reading.note("theta_jn_as_inclination", message)
        angles["cos_inclination"] = first_known(inclination, stand_in)
    return angles
