"""What other codes call things, and what their tables say of a binary's past. Each code is one entry of CODES.

Columns are named as `names.normalise` gives them. Times are in Myr once their units have been converted. The functions
here take whole columns, which may be NumPy's or JAX's.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.inspiral import inspiral_myr

REPEATS = "repeats_previous_row"  # We add this column, so that a table can be split anywhere afterwards.
IN_SOLAR_UNITS = "metallicity_zsun"  # A metallicity is renamed to this if its file says that it is in solar units.

# Types of star, in the numbering of Hurley and others (2000).
_NEUTRON_STAR = 13
_BLACK_HOLE = 14
_REMNANTS = (_NEUTRON_STAR, _BLACK_HOLE)
_SEVN_REMNANTS = (4, 5, 6)  # SEVN numbers two kinds of neutron star, and then the black hole.

# The numbers that stand for two of POSYDON's words, in its columns `state` and `event`.
_CONTACT = 2.0
_END = 3.0

_POSYDON_SOLAR_METALLICITY = 0.0142
_LONGEST_DELAY_MYR = 1e6
_SAME_MASSES = 0.02  # Two rows are of one pair of remnants if their masses' fractional changes add up to less.


class Rule(NamedTuple):
    """A test that marks some rows of a code's table. It applies if the table has all of its `columns`.

    Attributes:
        note: The code of the note that is given if any row is marked.
        columns: The columns that it needs. Notes and faults name the first.
        marks: Takes the values of `columns` and then of `optional`, and returns whether each row is marked.
        optional: Further columns, which are NaN if the table lacks them.
    """

    note: str
    columns: tuple[str, ...]
    marks: Callable[..., Array]
    optional: tuple[str, ...] = ()


class Delay(NamedTuple):
    """One way to find the time from the stars' birth to the merger.

    Attributes:
        columns: The columns that it needs.
        myr: Takes both source-frame masses in solar masses and then the values of `columns`, and returns Myr.
    """

    columns: tuple[str, ...]
    myr: Callable[..., Array]


class Words(NamedTuple):
    """The numbers that a column's words stand for, so that it can travel as floats, as other columns do.

    Attributes:
        known: The number for each word, in lower case.
        other: The number for any other word.
    """

    known: Mapping[str, float]
    other: float


@dataclass(frozen=True)
class Code:
    """How to read the tables of one code.

    Attributes:
        title: The code's name, for messages.
        convention: The value of the option `convention` that says that a table is this code's.
        signatures: Sets of columns. A table that has all of any one set is taken to be this code's.
        aliases: Our name for each of its names that means the same in any table.
        own_names: Our name for each of its names that means this only in its own tables.
        history_needs_recognising: True if other codes use the names of its columns of history differently, so that
            they are read only in a table that is recognised as this code's.
        units: The unit in which each column of history is read, as astropy spells it.
        words: The meaning of each column that may hold words.
        delays: The ways to find a delay time, best first.
        metallicities: The columns of metallicity, best first, each with the factor that makes it a mass fraction.
        rules: They mark the rows that are no merger of compact objects.
        repeats: It marks the rows that give the previous row's merger again.
        unusable: It marks the rows of a merger that no longer hold its masses. Its `note` is the error's message.
        evolves_in_isolation: True if its binaries are isolated. Their spins are then aligned, unless it gives tilts.
        mirrors_retrograde_tilts: True if, for a retrograde orbit, it writes a tilt θ where its own χ_eff has π − θ.
    """

    title: str
    convention: str | None = None
    signatures: tuple[tuple[str, ...], ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    own_names: Mapping[str, str] = field(default_factory=dict)
    history_needs_recognising: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    words: Mapping[str, Words] = field(default_factory=dict)
    delays: tuple[Delay, ...] = ()
    metallicities: Mapping[str, float] = field(default_factory=dict)
    rules: tuple[Rule, ...] = ()
    repeats: Rule | None = None
    unusable: Rule | None = None
    evolves_in_isolation: bool = False
    mirrors_retrograde_tilts: bool = False


def _for_both_bodies(**names: str) -> dict[str, str]:
    """Return our name for each of a code's names, once with N as 1 and once with N as 2."""
    return {theirs.replace("N", n): ours.replace("N", n) for theirs, ours in names.items() for n in "12"}


def _sum_of_times(_mass_1: Array, _mass_2: Array, *times: Array) -> Array:
    """Return a delay that is the sum of some times. It is NaN where any of them is negative."""
    return sum(namespace_of(time).where(time >= 0, time, np.nan) for time in times)


def _delay_from_gyr(mass_1: Array, mass_2: Array, delay_gyr: Array) -> Array:
    return 1000 * _sum_of_times(mass_1, mass_2, delay_gyr)


def _previous(values: Array) -> Array:
    """Return the value in the row before each row. It is NaN for the first."""
    shifted = namespace_of(values).append(np.nan, values[:-1])
    return shifted[: len(values)]  # A table with no rows has no first row either.


def _masses_as_before(*masses: Array) -> Array:
    """Return whether each row has nearly the masses of the row before it."""
    return sum(abs(mass / _previous(mass) - 1) for mass in masses) < _SAME_MASSES


def _is_remnant(star_type: Array, remnants: tuple[int, ...] = _REMNANTS) -> Array:
    return namespace_of(star_type).isin(star_type, np.array(remnants))


def _is_blank(values: Array) -> Array:
    return values != values  # Only NaN is unequal to itself.


def _not_compact_rules(*columns: str, remnants: tuple[int, ...] = _REMNANTS) -> tuple[Rule, ...]:
    """Return a rule for each column of stellar types, which marks the stars that are known to be no remnant."""

    def is_not_compact(star_type: Array) -> Array:
        return ~_is_blank(star_type) & ~_is_remnant(star_type, remnants)

    return tuple(Rule("not_compact", (column,), is_not_compact) for column in columns)


_STAR_TYPES = Words(
    {"ns": _NEUTRON_STAR, "neutron_star": _NEUTRON_STAR, "bh": _BLACK_HOLE, "black_hole": _BLACK_HOLE}, other=0
)

# Our own columns of history, which any table may have.
ANY_CODE = Code(
    "gwpdet",
    units={"delay_time_myr": "Myr", "delay_time_gyr": "Gyr"},
    delays=(Delay(("delay_time_myr",), _sum_of_times), Delay(("delay_time_gyr",), _delay_from_gyr)),
    metallicities={"metallicity": 1, "Z": 1},
    rules=(Rule("repeated_rows", (REPEATS,), lambda repeats: repeats > 0),),
)

COMPAS = Code(
    "COMPAS",
    signatures=(("mass(1)",),),
    evolves_in_isolation=True,
    aliases={"mass(1)": "mass_1_source", "mass(2)": "mass_2_source"},
    units={"time": "Myr", "coalescence_time": "Myr"},
    words={"stellar_type(1)": _STAR_TYPES, "stellar_type(2)": _STAR_TYPES},
    delays=(Delay(("time", "coalescence_time"), _sum_of_times),),
    metallicities={"metallicity@zams(1)": 1},
    rules=(
        *_not_compact_rules("stellar_type(1)", "stellar_type(2)"),
        Rule("never_merges", ("merges_hubble_time",), lambda merges: merges == 0),
    ),
)
# COMPAS's own rates leave out the binaries that have either flag: they are taken to merge as stars.
COMPAS_CUTS = (
    Rule("compas_cuts", ("optimistic_ce",), lambda flag: flag > 0),
    Rule("compas_cuts", ("immediate_rlof>ce",), lambda flag: flag > 0),
)


def _cosmic_delay(mass_1: Array, mass_2: Array, age: Array, separation: Array, eccentricity: Array) -> Array:
    """Return the binary's age in this row, plus the time that its orbit then takes to decay."""
    return _sum_of_times(mass_1, mass_2, age, inspiral_myr(mass_1, mass_2, separation, eccentricity))


def _cosmic_repeats(binary_id: Array, age: Array, type_1: Array, type_2: Array, mass_1: Array, mass_2: Array) -> Array:
    """Mark a remnant pair's later rows. COSMIC's bpp has one at its birth, and more at contact or the run's end."""
    is_same_binary = binary_id == _previous(binary_id)
    were_remnants = _is_remnant(_previous(type_1)) & _is_remnant(_previous(type_2))
    is_later = age > _previous(age)
    return is_same_binary & were_remnants & is_later & _masses_as_before(mass_1, mass_2)


COSMIC = Code(
    "COSMIC",
    signatures=(("kstar_1",), ("tphys",), ("bhspin_1",)),
    evolves_in_isolation=True,
    aliases=_for_both_bodies(bhspin_N="a_N"),
    history_needs_recognising=True,
    units={"tphys": "Myr", "sep": "solRad", "ecc": ""},
    delays=(Delay(("tphys", "sep", "ecc"), _cosmic_delay),),
    rules=(
        *_not_compact_rules("kstar_1", "kstar_2"),
        Rule("never_merges", ("sep",), lambda separation: separation < 0),
    ),
    repeats=Rule("repeated_rows", ("bin_num", "tphys", "kstar_1", "kstar_2", "mass_1", "mass_2"), _cosmic_repeats),
    unusable=Rule(
        "marks a pair that has merged, and COSMIC's bcm no longer has its masses; read conv or bpp (--group)",
        ("bin_state",),
        lambda state: state == 1,
    ),
)


def _posydon_delay(_mass_1: Array, _mass_2: Array, time: Array) -> Array:
    """Return POSYDON's time in Myr. Its transients are in Myr and its histories in years.

    The two can be told apart, because no binary merges within a million years.
    """
    is_in_years = time > _LONGEST_DELAY_MYR
    return namespace_of(time).where(is_in_years, time / 1e6, time)


def _posydon_is_no_merger(event: Array, state: Array) -> Array:
    """Mark every row but that in which the remnants touch, and a last row in which they are in contact."""
    ends_in_contact = (event == _END) & (state == _CONTACT)
    return (event != _CONTACT) & ~ends_in_contact


def _posydon_repeats(event: Array, mass_1: Array, mass_2: Array) -> Array:
    """Mark a binary's last row, if it follows the row in which the remnants touch."""
    return (event == _END) & (_previous(event) == _CONTACT) & _masses_as_before(mass_1, mass_2)


POSYDON = Code(
    "POSYDON",
    signatures=(("s1_mass",), ("s1_state",)),
    evolves_in_isolation=True,
    aliases=_for_both_bodies(
        sN_mass="mass_N_source", sN_spin="a_N", sN_spin_orbit_tilt_merger="sN_spin_orbit_tilt_at_merger"
    ),
    history_needs_recognising=True,
    units={"time": "Myr"},
    words={
        "s1_state": _STAR_TYPES,
        "s2_state": _STAR_TYPES,
        "state": Words({"disrupted": 0, "merged": 0, "initial_rlof": 0, "err": 0, "contact": _CONTACT}, other=1),
        "event": Words({"co_contact": _CONTACT, "end": _END}, other=0),
    },
    delays=(Delay(("time",), _posydon_delay),),
    metallicities={"metallicity": _POSYDON_SOLAR_METALLICITY, IN_SOLAR_UNITS: _POSYDON_SOLAR_METALLICITY},
    rules=(
        *_not_compact_rules("s1_state", "s2_state"),
        Rule("never_merges", ("state",), lambda state: state == 0),
        Rule("never_merges", ("event",), _posydon_is_no_merger, optional=("state",)),
    ),
    repeats=Rule("repeated_rows", ("event", "s1_mass", "s2_mass"), _posydon_repeats),
)


def _sevn_repeats(binary_id: Array, type_1: Array, type_2: Array, mass_1: Array, mass_2: Array) -> Array:
    """Mark a remnant pair's later rows. SEVN goes on writing them while the pair spirals in."""
    is_same_binary = binary_id == _previous(binary_id)
    were_remnants = _is_remnant(_previous(type_1), _SEVN_REMNANTS) & _is_remnant(_previous(type_2), _SEVN_REMNANTS)
    return is_same_binary & were_remnants & _masses_as_before(mass_1, mass_2)


# SEVN counts its stars from zero.
SEVN = Code(
    "SEVN",
    signatures=(("mass_0",),),
    evolves_in_isolation=True,
    own_names={"mass_0": "mass_1_source", "mass_1": "mass_2_source"},
    units={"bworldtime": "Myr", "gwtime": "Myr", "semimajor": "solRad"},
    delays=(Delay(("bworldtime", "gwtime"), _sum_of_times),),
    metallicities={"zmet_0": 1, "z_0": 1},
    rules=(
        *_not_compact_rules("remnanttype_0", "remnanttype_1", remnants=_SEVN_REMNANTS),
        # A disrupted binary has no semi-major axis. The second column only shows that the table is SEVN's.
        Rule("never_merges", ("semimajor", "remnanttype_0"), lambda semimajor, _: _is_blank(semimajor)),
    ),
    repeats=Rule("repeated_rows", ("id", "remnanttype_0", "remnanttype_1", "mass_0", "mass_1"), _sevn_repeats),
)

RAPSTER = Code(
    "Rapster",
    convention="rapster",
    signatures=(("chi1", "theta1", "zform"),),
    own_names=_for_both_bodies(mN="mass_N_source", chiN="a_N", thetaN="tilt_N") | {"q": "mass_ratio", "dphi": "phi_12"},
    history_needs_recognising=True,
    units={"t": "Myr"},
    delays=(Delay(("t",), _sum_of_times),),
)

# McFACTS's own χ_eff takes each spin's magnitude, whatever the sign, times the cosine of its angle.
MCFACTS = Code(
    "McFACTS",
    signatures=(("spin_angle_1", "spin_1"),),
    own_names=_for_both_bodies(spin_N="signed_a_N", spin_angle_N="tilt_N"),
    mirrors_retrograde_tilts=True,
)

# CMC's times are in each cluster's N-body units, so they give no delay.
CMC = Code(
    "CMC",
    convention="cmc",
    signatures=(("id1", "m1", "m_final"),),
    own_names=_for_both_bodies(mN="mass_N_source", spinN="a_N"),
)

LALINFERENCE = Code(
    "LALInference",
    convention="lalinference",
    signatures=(("m1_source",), ("mc", "logl")),
    aliases=_for_both_bodies(mN_source="mass_N_source") | {"mc_source": "chirp_mass_source"},
    own_names=_for_both_bodies(mN="mass_N_detector", aN="a_N")
    | {"mc": "chirp_mass_detector", "q": "mass_ratio"}
    | dict.fromkeys(("dist", "distance"), "luminosity_distance_mpc")
    | {"comoving_distance": "comoving_distance_mpc"},
)

CODES = (COMPAS, COSMIC, POSYDON, SEVN, RAPSTER, MCFACTS, CMC, LALINFERENCE)


def recognised(names: Collection[str], convention: str | None) -> list[Code]:
    """Return the codes that a table is from.

    Args:
        names: The normalised names of its columns.
        convention: The option of that name. If it is given, it alone decides among the codes that have a convention.
    """
    codes = []
    for code in CODES:
        if convention and code.convention:
            is_match = convention == code.convention
        else:
            is_match = any(all(name in names for name in signature) for signature in code.signatures)
        if is_match:
            codes.append(code)
    return codes
