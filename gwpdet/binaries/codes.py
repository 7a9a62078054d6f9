"""What other codes call things, and what their tables say of a binary's past. Each code is one entry of CODES.

Names are as `normalise` gives them. Times are in Myr once their units have been converted.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.inspiral import inspiral_myr

REPEATS = "repeats_previous_row"  # a column that we add, so that a table can be split anywhere afterwards
IN_SOLAR_UNITS = "metallicity_zsun"  # what a metallicity is renamed to, if its file says that it is in such units
_NEUTRON_STAR, _BLACK_HOLE = 13, 14  # in the numbering of Hurley and others 2000
_SEVN_REMNANTS = (4, 5, 6)  # its two kinds of neutron star, and a black hole
_CONTACT, _END = 2.0, 3.0
_LONGEST_MYR = 1e6


class Rule(NamedTuple):
    """`marks` takes the values of `columns`, and then of `optional` ones, which are NaN where a table lacks them."""

    note: str
    columns: tuple[str, ...]
    marks: Callable[..., Array]
    optional: tuple[str, ...] = ()


class Delay(NamedTuple):
    """From the stars' birth to the merger. `myr` takes the source-frame masses, and then the values of `columns`."""

    columns: tuple[str, ...]
    myr: Callable[..., Array]


class Words(NamedTuple):
    """The numbers that a column's words stand for, so that they travel as other columns do."""

    known: Mapping[str, float]
    other: float


@dataclass(frozen=True)
class Code:
    title: str
    convention: str | None = None  # the option that says a table is this code's
    signatures: tuple[tuple[str, ...], ...] = ()  # or else any of these sets of columns shows it
    aliases: Mapping[str, str] = field(default_factory=dict)  # names that mean the same in any table
    own_names: Mapping[str, str] = field(default_factory=dict)  # names that mean this only in its own tables
    history_needs_recognising: bool = False  # true if other codes use the names of the columns below differently
    units: Mapping[str, str] = field(default_factory=dict)
    words: Mapping[str, Words] = field(default_factory=dict)
    delays: tuple[Delay, ...] = ()
    metallicities: Mapping[str, float] = field(default_factory=dict)  # each with its factor to a mass fraction
    rules: tuple[Rule, ...] = ()  # for rows that are no merger of compact objects
    repeats: Rule | None = None  # for rows that give the previous row's merger again
    unusable: Rule | None = None  # for rows of a merger that no longer hold its masses; its `note` is the error
    evolves_in_isolation: bool = False  # its spins are then aligned, unless it gives their tilts
    mirrors_retrograde_tilts: bool = False  # it writes θ where its own χ_eff has π − θ


def _for_both(**names: str) -> dict[str, str]:
    """With N as 1 and as 2."""
    return {theirs.replace("N", n): ours.replace("N", n) for theirs, ours in names.items() for n in "12"}


def _total(_mass_1: Array, _mass_2: Array, *times: Array) -> Array:
    """NaN where any of the times is negative."""
    return sum(namespace_of(time).where(time >= 0, time, np.nan) for time in times)


def _previous(values: Array) -> Array:
    return namespace_of(values).append(np.nan, values[:-1])[: len(values)]


def _as_before(*masses: Array) -> Array:
    return sum(abs(mass / _previous(mass) - 1) for mass in masses) < 0.02


def _is_remnant(kind: Array, remnants: tuple[int, ...] = (_NEUTRON_STAR, _BLACK_HOLE)) -> Array:
    return namespace_of(kind).isin(kind, np.array(remnants))


def _remnants(*columns: str, numbers: tuple[int, ...] = (_NEUTRON_STAR, _BLACK_HOLE)) -> tuple[Rule, ...]:
    return tuple(
        Rule("not_compact", (one,), lambda kind: (kind == kind) & ~_is_remnant(kind, numbers)) for one in columns
    )


_KINDS = Words(
    dict.fromkeys(("ns", "neutron_star"), _NEUTRON_STAR) | dict.fromkeys(("bh", "black_hole"), _BLACK_HOLE), 0
)

ANY_CODE = Code(
    "gwpdet",
    units={"delay_time_myr": "Myr", "delay_time_gyr": "Gyr"},
    delays=(Delay(("delay_time_myr",), _total), Delay(("delay_time_gyr",), lambda *given: 1000 * _total(*given))),
    metallicities={"metallicity": 1, "Z": 1},
    rules=(Rule("repeated_rows", (REPEATS,), lambda repeats: repeats > 0),),
)

COMPAS = Code(
    "COMPAS",
    signatures=(("mass(1)",),),
    evolves_in_isolation=True,
    aliases={"mass(1)": "mass_1_source", "mass(2)": "mass_2_source"},
    units={"time": "Myr", "coalescence_time": "Myr"},
    words={"stellar_type(1)": _KINDS, "stellar_type(2)": _KINDS},
    delays=(Delay(("time", "coalescence_time"), _total),),
    metallicities={"metallicity@zams(1)": 1},
    rules=(
        *_remnants("stellar_type(1)", "stellar_type(2)"),
        Rule("never_merges", ("merges_hubble_time",), lambda merges: merges == 0),
    ),
)
# COMPAS's own rates leave out the binaries that have either flag: they are taken to merge as stars.
COMPAS_CUTS = tuple(Rule("compas_cuts", (flag,), lambda on: on > 0) for flag in ("optimistic_ce", "immediate_rlof>ce"))


def _cosmic_repeats(number: Array, age: Array, kind_1: Array, kind_2: Array, mass_1: Array, mass_2: Array) -> Array:
    """bpp has a row when the pair of remnants forms, and more when they touch or the run ends. The first counts."""
    was_a_pair = _is_remnant(_previous(kind_1)) & _is_remnant(_previous(kind_2))
    return (number == _previous(number)) & was_a_pair & (age > _previous(age)) & _as_before(mass_1, mass_2)


COSMIC = Code(
    "COSMIC",
    signatures=(("kstar_1",), ("tphys",), ("bhspin_1",)),
    evolves_in_isolation=True,
    aliases=_for_both(bhspin_N="a_N"),
    history_needs_recognising=True,
    units={"tphys": "Myr", "sep": "solRad", "ecc": ""},
    delays=(Delay(("tphys", "sep", "ecc"), lambda m1, m2, age, a, e: _total(m1, m2, age, inspiral_myr(m1, m2, a, e))),),
    rules=(
        *_remnants("kstar_1", "kstar_2"),
        Rule("never_merges", ("sep",), lambda separation: separation < 0),
    ),
    repeats=Rule("repeated_rows", ("bin_num", "tphys", "kstar_1", "kstar_2", "mass_1", "mass_2"), _cosmic_repeats),
    unusable=Rule(
        "marks a pair that has merged, and COSMIC's bcm no longer has its masses; read conv or bpp (--group)",
        ("bin_state",),
        lambda state: state == 1,
    ),
)


def _posydon_is_no_merger(event: Array, state: Array) -> Array:
    return (event != _CONTACT) & ~((event == _END) & (state == _CONTACT))


POSYDON = Code(
    "POSYDON",
    signatures=(("s1_mass",), ("s1_state",)),
    evolves_in_isolation=True,
    aliases=_for_both(sN_mass="mass_N_source", sN_spin="a_N", sN_spin_orbit_tilt_merger="sN_spin_orbit_tilt_at_merger"),
    history_needs_recognising=True,
    units={"time": "Myr"},
    words={
        "s1_state": _KINDS,
        "s2_state": _KINDS,
        "state": Words(dict.fromkeys(("disrupted", "merged", "initial_rlof", "err"), 0) | {"contact": _CONTACT}, 1),
        "event": Words({"co_contact": _CONTACT, "end": _END}, 0),
    },
    # Its transients are in Myr and its histories in years, and no binary merges within a million years.
    delays=(Delay(("time",), lambda _1, _2, time: namespace_of(time).where(time > _LONGEST_MYR, time / 1e6, time)),),
    metallicities={"metallicity": 0.0142, IN_SOLAR_UNITS: 0.0142},
    rules=(
        *_remnants("s1_state", "s2_state"),
        Rule("never_merges", ("state",), lambda state: state == 0),
        Rule("never_merges", ("event",), _posydon_is_no_merger, optional=("state",)),
    ),
    repeats=Rule(
        "repeated_rows",
        ("event", "s1_mass", "s2_mass"),
        lambda event, *masses: (event == _END) & (_previous(event) == _CONTACT) & _as_before(*masses),
    ),
)


def _sevn_repeats(number: Array, kind_1: Array, kind_2: Array, mass_1: Array, mass_2: Array) -> Array:
    """SEVN goes on writing rows while a pair of remnants spirals in. The first counts."""
    was_a_pair = _is_remnant(_previous(kind_1), _SEVN_REMNANTS) & _is_remnant(_previous(kind_2), _SEVN_REMNANTS)
    return (number == _previous(number)) & was_a_pair & _as_before(mass_1, mass_2)


SEVN = Code(
    "SEVN",  # it counts its stars from zero
    signatures=(("mass_0",),),
    evolves_in_isolation=True,
    own_names={"mass_0": "mass_1_source", "mass_1": "mass_2_source"},
    units={"bworldtime": "Myr", "gwtime": "Myr", "semimajor": "solRad"},
    delays=(Delay(("bworldtime", "gwtime"), _total),),
    metallicities={"zmet_0": 1, "z_0": 1},
    rules=(
        *_remnants("remnanttype_0", "remnanttype_1", numbers=_SEVN_REMNANTS),
        Rule("never_merges", ("semimajor", "remnanttype_0"), lambda axis, _: axis != axis),  # blank if disrupted
    ),
    repeats=Rule("repeated_rows", ("id", "remnanttype_0", "remnanttype_1", "mass_0", "mass_1"), _sevn_repeats),
)

RAPSTER = Code(
    "Rapster",
    convention="rapster",
    signatures=(("chi1", "theta1", "zform"),),
    own_names=_for_both(mN="mass_N_source", chiN="a_N", thetaN="tilt_N") | {"q": "mass_ratio", "dphi": "phi_12"},
    history_needs_recognising=True,
    units={"t": "Myr"},
    delays=(Delay(("t",), _total),),
)

# Its own χ_eff takes each spin's magnitude, whatever the sign, times the cosine of its angle.
MCFACTS = Code(
    "McFACTS",
    signatures=(("spin_angle_1", "spin_1"),),
    own_names=_for_both(spin_N="signed_a_N", spin_angle_N="tilt_N"),
    mirrors_retrograde_tilts=True,
)

# Its times are in each cluster's N-body units, so they give no delay.
CMC = Code(
    "CMC",
    convention="cmc",
    signatures=(("id1", "m1", "m_final"),),
    own_names=_for_both(mN="mass_N_source", spinN="a_N"),
)

LALINFERENCE = Code(
    "LALInference",
    convention="lalinference",
    signatures=(("m1_source",), ("mc", "logl")),
    aliases=_for_both(mN_source="mass_N_source") | {"mc_source": "chirp_mass_source"},
    own_names=_for_both(mN="mass_N_detector", aN="a_N")
    | {"mc": "chirp_mass_detector", "q": "mass_ratio"}
    | dict.fromkeys(("dist", "distance"), "luminosity_distance_mpc")
    | {"comoving_distance": "comoving_distance_mpc"},
)

CODES = (COMPAS, COSMIC, POSYDON, SEVN, RAPSTER, MCFACTS, CMC, LALINFERENCE)


def recognised(names: Collection[str], convention: str | None) -> list[Code]:
    """The codes that a table with these columns is from. A convention that is stated overrules any other."""

    def is_its(code: Code) -> bool:
        if convention and code.convention:
            return convention == code.convention
        return any(all(name in names for name in signature) for signature in code.signatures)

    return list(filter(is_its, CODES))
