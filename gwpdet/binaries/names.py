"""Decide what each of a user's columns means, before any value is read.

A column's `name` is as the user spelt it, and its `key` is that name as `normalise` gives it. A "bare" name, such as
`mass_1` or `distance`, does not say its frame or unit, so its meaning depends on the option `convention`.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, get_args

from gwpdet.answers import Note, note
from gwpdet.binaries import histories
from gwpdet.binaries.codes import Code, recognised
from gwpdet.binaries.fields import (
    ALIASES,
    BARE_NAMES,
    CODE_SPECIFIC_NAMES,
    FIELDS,
    KNOWN_NAMES,
    NOT_MODELLED,
    SIGNED_SPIN,
    SPIN,
    Convention,
    Field,
)
from gwpdet.errors import LONGEST_NAME, MAX_FAULTS, Fault, InvalidInputError, excerpt, suggestion


class MassPair(NamedTuple):
    """Two quantities that together fix both masses, in the "source" or the "detector" `frame`."""

    frame: str
    first: str
    second: str


# Both of these are in order of precedence.
DISTANCES = ("luminosity_distance", "redshift", "comoving_distance")
MASS_PAIRS = (
    MassPair("detector", "mass_1_detector", "mass_2_detector"),
    MassPair("detector", "chirp_mass_detector", "mass_ratio"),
    MassPair("detector", "mass_1_detector", "mass_ratio"),
    MassPair("source", "mass_1_source", "mass_2_source"),
    MassPair("source", "chirp_mass_source", "mass_ratio"),
    MassPair("source", "mass_1_source", "mass_ratio"),
)

_KNOWN_KEYS = frozenset(KNOWN_NAMES)
_FIELD_PRECEDENCE = {name: rank for rank, name in enumerate(FIELDS)}
_MOST_IGNORED_TO_LIST = 100

# A table with one of these is likely bilby's, whose bare names have other frames and units than our default.
_BILBY_KEYS = ("theta_jn", "cos_theta_jn", "iota", "cos_iota", "psi")

# One code's names, such as `dist` or `mc`, may be labels in other tables. Masses and bare names are always numbers.
_CODES_KEYS = {key for keys in CODE_SPECIFIC_NAMES.values() for key in keys if not key.startswith(("m1", "m2", "mass"))}
_BARE_KEYS = {key for keys in BARE_NAMES.values() for key in keys}
_KEYS_THAT_MAY_HOLD_TEXT = frozenset(histories.HISTORY_NAMES) | (_CODES_KEYS - _BARE_KEYS)

# Names for a body's spin or for the two together. A remnant's spin and a star's rotation are neither.
_LIKE_A_SPIN = re.compile(
    r"spin"
    r"|(^|_)(chi(?!rp|sq|_sq|ld)|x_?eff)"  # chi_p and xeff, but not chirp, chisq or child
    r"|^[as]_?\(?[12]\)?(_?[xyz])?$"  # a1, s_2z and a(1)
)
_NO_SPIN_OF_A_BODY = re.compile(r"final|rem|omega|ospin|pulsar|period|freq|tilt|angle")
# Names for how far away a merger is. A metallicity, a redshift of birth and a distance within a cluster are not that.
_LIKE_A_DISTANCE = re.compile(
    r"redshift|distance"
    r"|^z_?(at_)?(m|mrg|merg.*|coal.*|obs.*|cosmo.*|gw)$"
    r"|(^|_)(dist|lum_?dist|d_?l|d_?lum)(_?[kmg]?pc)?$"
)
_NO_DISTANCE_OF_A_MERGER = re.compile(r"form|birth|zams|init|horizon|max|peri|apo|cent|orbit")


@dataclass(frozen=True)
class Source:
    """One of the user's columns, and its meaning.

    Attributes:
        column: The column's name, as the user spelt it.
        field: The field that it is read as.
        assumed: True for a bare name with no convention, which is read as Callister, Essick & Holz (2024) would.
    """

    column: str
    field: Field
    assumed: bool = False


@dataclass(frozen=True)
class Layout:
    """The meaning of a table's columns.

    Attributes:
        sources: For each quantity, the columns that give it. The first is used, and the rest are checked against it.
        notes: What was assumed about the names.
        evolved_in_isolation: Whether the code that wrote the table evolves isolated binaries; see `codes.Code`.
        mirrors_retrograde_tilts: Whether that code mirrors the tilts of retrograde orbits; see `codes.Code`.
    """

    sources: dict[str, list[Source]]
    notes: tuple[Note, ...]
    evolved_in_isolation: bool = False
    mirrors_retrograde_tilts: bool = False

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that give some quantity."""
        return [source.column for sources in self.sources.values() for source in sources]


# One name at a time.


def normalise(name: str) -> str:
    """Return a column's `name` without the capitals, spaces, hyphens and leading marks that editors add."""
    if name in _KNOWN_KEYS:
        return name
    name = name.strip().lstrip("\ufeff#").strip()
    if name == "Z":
        return name  # It is the metallicity in population synthesis, where z is the redshift.
    return re.sub(r"[\s\-]+", "_", name.lower())


def is_known(name: str) -> bool:
    """Return whether a column of this `name` can give a mass, distance, spin or angle, in some convention or code."""
    return normalise(name) in _KNOWN_KEYS


def is_history(name: str) -> bool:
    """Return whether a column of this `name` tells of a binary's past, or gives its weight."""
    return normalise(name) in histories.HISTORY_NAMES


def is_read(name: str) -> bool:
    """Return whether a column of this `name` can bear on an answer."""
    return is_known(name) or is_history(name)


def may_hold_text(name: str) -> bool:
    """Return whether, in a column of this `name`, a cell that is no number is a fault only once an answer needs it."""
    return normalise(name) in _KEYS_THAT_MAY_HOLD_TEXT


def is_distance(name: str) -> bool:
    """Return whether a column of this `name` gives a distance or a redshift."""
    key = normalise(name)
    return "distance" in key or key == "dist" or ALIASES.get(key, key) == "redshift"


def looks_like_a_distance(name: str) -> bool:
    """Return whether a column of this `name`, known to us or not, seems to give a merger's distance or redshift."""
    key = normalise(name)
    return bool(_LIKE_A_DISTANCE.search(key)) and not _NO_DISTANCE_OF_A_MERGER.search(key)


def _looks_like_a_spin(name: str) -> bool:
    """Return whether a name, known to us or not, seems to give the size of a spin or of a component of one."""
    key = normalise(name)
    field_name = ALIASES.get(key, key)
    if field_name in FIELDS:
        return FIELDS[field_name].kind in (SPIN, SIGNED_SPIN)
    return bool(_LIKE_A_SPIN.search(key)) and not _NO_SPIN_OF_A_BODY.search(key)


# Columns that we do not read.


def refuse_unknown(names: Iterable[str]) -> None:
    """Raise an error if any of these `names` is none that we read."""
    unknown = [name for name in names if not is_read(name)]
    if unknown:
        faults = [Fault(name[:LONGEST_NAME], None, _why_unknown(name)) for name in unknown[:MAX_FAULTS]]
        raise InvalidInputError.from_faults(faults)


def _why_unknown(name: str) -> str:
    reason = NOT_MODELLED.get(normalise(name))
    if reason:
        return f"is a quantity that we know and do not model: {reason}. Leave it out"
    return f"unknown field{suggestion(name, (*KNOWN_NAMES, *histories.HISTORY_NAMES))}"


def account_for_unread(names: list[str]) -> list[Note]:
    """Return the note that lists those of a table's columns, by their `names`, that are none of ours.

    If they hold the table's only spins, it is an error, because the binaries would be answered for as if they had none.
    """
    spin_names = [name for name in names if _looks_like_a_spin(name)]
    if spin_names and not any(is_read(name) for name in spin_names):
        raise InvalidInputError.from_faults(_unread_spin_fault(name) for name in spin_names)
    return ignored_columns_note([name for name in names if not is_read(name)])


def _unread_spin_fault(name: str) -> Fault:
    message = (
        "looks like a spin, but tools mean different things by it, and the spin would be taken as zero. Name it a_1 "
        "or a_2 for a magnitude, spin_1z or spin_2z for an aligned part, or chi_eff (--column ours=theirs renames), "
        "or leave it out (--drop COLUMN)"
    )
    return Fault(name[:LONGEST_NAME], None, message, "unknown_field")


def ignored_columns_note(names: list[str]) -> list[Note]:
    """Return one note that the columns of these `names` were ignored, or no note if there are none."""
    if not names:
        return []
    listed = ", ".join(excerpt(name) for name in names[:_MOST_IGNORED_TO_LIST])
    if len(names) > _MOST_IGNORED_TO_LIST:
        listed += f" and {len(names) - _MOST_IGNORED_TO_LIST} more"
    return [note("columns_ignored", f"Ignored: {listed}.")]


# A table's names together.


def names_by_key(names: tuple[str, ...]) -> dict[str, str]:
    """Return a table's `names` by their normalised keys, or raise an error if two of them clash."""
    by_key: dict[str, str] = {}
    for name in names:
        key = normalise(name)
        if key in by_key:
            raise InvalidInputError(f"repeats the column {excerpt(by_key[key])}; keep one of the two", field=name)
        by_key[key] = name
    if "mass_0" in by_key and "mass_2" in by_key:
        message = "counts bodies from zero, as SEVN does, but there is also a mass_2; use mass_1_source, mass_2_source"
        raise InvalidInputError(message, field=by_key["mass_0"])
    return by_key


@lru_cache(maxsize=256)
def resolve_names(columns: tuple[str, ...], convention: Convention | None) -> Layout:
    """Give each column its meaning, or raise an error that says why masses or a distance cannot be had from them.

    Args:
        columns: The names of a table's columns, each of which passes `is_read`.
        convention: Whose bare names they are. With None they are read in the convention "pdet", with a note, unless
            the table looks like bilby's.
    """
    all_names = names_by_key(columns)
    codes = recognised(all_names, convention)
    names = {key: name for key, name in all_names.items() if key not in histories.HISTORY_NAMES}
    bilby_names = [names[key] for key in _BILBY_KEYS if key in names]

    if convention:
        bare_meanings = BARE_NAMES.get(convention, {})
    elif bilby_names:
        bare_meanings = {}
    else:
        bare_meanings = BARE_NAMES["pdet"]
    sources, ambiguous = _assign_meanings(names, codes, bare_meanings, is_assumed=convention is None)

    faults = _missing_mass_or_distance(sources, ambiguous, bilby_names, convention)
    if not faults:
        faults = _spins_left_out(sources, ambiguous)
    if faults:
        raise InvalidInputError.from_faults(faults)

    # Some codes have a convention of their own. If the user named none, we guessed it from the columns.
    guessed_codes = []
    if not convention:
        guessed_codes = [code for code in codes if code.convention and names.keys() & code.own_names]
    return Layout(
        sources,
        notes=tuple(_notes_on_names(sources, ambiguous, guessed_codes)),
        evolved_in_isolation=any(code.evolves_in_isolation for code in codes),
        mirrors_retrograde_tilts=any(code.mirrors_retrograde_tilts for code in codes),
    )


class _Precedence(NamedTuple):
    """Sorts the columns that give one quantity. The least is used."""

    is_assumed: bool
    field_rank: int
    is_alias: bool


def _assign_meanings(
    names: dict[str, str], codes: list[Code], bare_meanings: Mapping[str, str], is_assumed: bool
) -> tuple[dict[str, list[Source]], list[str]]:
    """Return the columns that give each quantity, best first, and the names that mean nothing in this table."""
    aliases = dict(ALIASES)
    for code in codes:
        aliases.update(code.own_names)

    precedences: dict[Source, _Precedence] = {}
    ambiguous = []
    for key, name in names.items():
        if key in FIELDS or key in aliases:
            field_name = aliases.get(key, key)
            source = Source(name, FIELDS[field_name])
        elif key in bare_meanings:
            field_name = bare_meanings[key]
            source = Source(name, FIELDS[field_name], assumed=is_assumed)
        else:
            ambiguous.append(name)
            continue
        precedences[source] = _Precedence(source.assumed, _FIELD_PRECEDENCE[field_name], is_alias=key not in FIELDS)

    sources: dict[str, list[Source]] = {}
    for source in sorted(precedences, key=lambda source: precedences[source]):
        sources.setdefault(source.field.quantity, []).append(source)
    return sources, ambiguous


def _missing_mass_or_distance(
    sources: dict[str, list[Source]], ambiguous: list[str], bilby_names: list[str], convention: Convention | None
) -> list[Fault]:
    """Return the faults of a table that lacks masses or a distance. They blame any ambiguous name that may be one."""
    faults = []
    has_masses = any(pair.first in sources and pair.second in sources for pair in MASS_PAIRS)
    if not has_masses:
        wanted = (
            "mass_1_source and mass_2_source, or mass_1_detector and mass_2_detector, "
            "or chirp_mass_source or chirp_mass_detector with mass_ratio"
        )
        if suspects := _names_like_masses(ambiguous):
            faults += _ambiguity_faults(suspects, wanted, bilby_names, convention)
        else:
            field = "mass_2_source" if "mass_1_source" in sources else "mass_1_source"
            faults.append(Fault(field, None, f"missing; give {wanted}"))

    has_distance = any(quantity in sources for quantity in DISTANCES)
    if not has_distance:
        wanted = (
            "a distance as redshift, luminosity_distance_mpc, luminosity_distance_gpc, "
            "comoving_distance_mpc or comoving_distance_gpc"
        )
        if suspects := [name for name in ambiguous if is_distance(name)]:
            faults += _ambiguity_faults(suspects, wanted, bilby_names, convention)
        else:
            faults.append(Fault("redshift", None, f"missing; give {wanted}"))
    return faults


def _names_like_masses(names: list[str]) -> list[str]:
    """Return the names that may be masses, shortest first. If there are none, return any that may be their ratio."""
    masses = [name for name in names if normalise(name).startswith(("m", "chirp"))]
    if masses:
        return sorted(masses, key=len)
    return [name for name in names if normalise(name) == "q"]


def _ambiguity_faults(
    names: list[str], wanted: str, bilby_names: list[str], convention: Convention | None
) -> list[Fault]:
    """Return a fault for each of some ambiguous names, which says why it is so and what is `wanted` in its place."""
    if convention:
        cause = f"is not a name of the {convention} convention"
    elif bilby_names and normalise(names[0]) in BARE_NAMES["pdet"]:
        cause = f"is ambiguous beside {bilby_names[0]}, a name from bilby, which gives it other frames or units"
    else:
        cause = "is ambiguous: its frame or unit is unknown, as tools differ"
    conventions = ", ".join(get_args(Convention))
    advice = f"set convention to one of {conventions}, or give {wanted} (--column ours=theirs renames)"
    return [Fault(name, None, f"{cause}; {advice}") for name in names]


def _spins_left_out(sources: dict[str, list[Source]], ambiguous: list[str]) -> list[Fault]:
    """Return a fault for each ambiguous name of a body's spin, such as a1, if no other column gives that spin."""
    if "chi_eff" in sources:
        return []
    spin_quantities = [quantity for quantity in sources if sources[quantity][0].field.kind in (SPIN, SIGNED_SPIN)]
    faults = []
    for name in ambiguous:
        body_digit = normalise(name)[-1]
        if _looks_like_a_spin(name) and not any(body_digit in quantity for quantity in spin_quantities):
            faults.append(_unread_spin_fault(name))
    return faults


def _notes_on_names(sources: dict[str, list[Source]], ambiguous: list[str], guessed_codes: list[Code]) -> list[Note]:
    """Return a note for each thing that was assumed about the names, or ignored."""
    notes = []
    for code in guessed_codes:
        message = f"The table has {code.title}'s columns, so its names were read as {code.title} means them."
        notes.append(note("code_recognised", message))

    assumed_units = [source.field.kind.unit for group in sources.values() for source in group if source.assumed]
    if "solMass" in assumed_units:
        notes.append(note("source_frame_assumed", "mass_1 and mass_2 were read as source-frame masses."))
    if "Gpc" in assumed_units:
        notes.append(note("gpc_assumed", "A distance with no unit in its name was read in Gpc."))
    if ambiguous:
        listed = ", ".join(excerpt(name) for name in ambiguous)
        notes.append(note("ambiguous_columns_ignored", f"Ignored, as their meaning needs a convention: {listed}."))
    return notes
