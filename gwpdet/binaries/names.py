"""Deciding what each of a user's columns means, before any value is read."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

from gwpdet.answers import Note, note
from gwpdet.binaries import histories
from gwpdet.binaries.codes import recognised
from gwpdet.binaries.fields import (
    ALIASES,
    BARE_NAMES,
    FIELDS,
    KNOWN_NAMES,
    NOT_MODELLED,
    OWN_NAMES,
    SIGNED_SPIN,
    SPIN,
    Convention,
    Field,
)
from gwpdet.errors import MAX_FAULTS, Fault, InvalidInputError, excerpt, suggestion

_BILBY_SIGNALS = ("theta_jn", "cos_theta_jn", "iota", "cos_iota", "psi")
_KNOWN = frozenset(KNOWN_NAMES)
# Other tables may use such names as `dist` or `mc` for labels.
_MAY_HOLD_TEXT = frozenset(histories.NAMES) | (
    {name for names in OWN_NAMES.values() for name in names if not name.startswith(("m1", "m2", "mass"))}
    - {name for names in BARE_NAMES.values() for name in names}
)
# Names for a body's spin or for the two together. A remnant's spin and a star's rotation are neither.
_LIKE_A_SPIN = re.compile(r"spin|(^|_)(chi(?!rp|sq|_sq|ld)|x_?eff)|^[as]_?\(?[12]\)?(_?[xyz])?$")
_NO_SPIN_OF_A_BODY = re.compile(r"final|rem|omega|ospin|pulsar|period|freq|tilt|angle")
_RANK = {name: rank for rank, name in enumerate(FIELDS)}
DISTANCES = ("luminosity_distance", "redshift", "comoving_distance")

# The pairs that fix both masses, in order of precedence.
MASS_PAIRS = tuple(
    (frame, first.format(frame), second.format(frame))
    for frame in ("detector", "source")
    for first, second in (("mass_1_{}", "mass_2_{}"), ("chirp_mass_{}", "mass_ratio"), ("mass_1_{}", "mass_ratio"))
)


@dataclass(frozen=True)
class Source:
    """A user's column and its meaning. `assumed` marks a bare name read as Callister, Essick & Holz would."""

    column: str
    field: Field
    assumed: bool = False


@dataclass(frozen=True)
class Layout:
    """For each quantity, the columns that give it, the winner first."""

    sources: dict[str, list[Source]]
    notes: tuple[Note, ...]
    evolved_in_isolation: bool = False  # as the code that wrote the table says of its binaries
    mirrors_retrograde_tilts: bool = False

    @property
    def columns(self) -> list[str]:
        return [source.column for sources in self.sources.values() for source in sources]


def normalise(name: str) -> str:
    """The name without the case, spaces and marks that editors add."""
    if name in _KNOWN:
        return name
    name = name.strip().lstrip("\ufeff#").strip()
    if name == "Z":
        return name  # metallicity in population synthesis, where z is redshift
    return re.sub(r"[\s\-]+", "_", name.lower())


def is_known(name: str) -> bool:
    return normalise(name) in _KNOWN


def is_history(name: str) -> bool:
    return normalise(name) in histories.NAMES


def may_hold_text(name: str) -> bool:
    """Whether a cell that is no number is a fault only once an answer needs it."""
    return normalise(name) in _MAY_HOLD_TEXT


def is_read(name: str) -> bool:
    """Whether it can bear on an answer."""
    return is_known(name) or is_history(name)


def is_distance(name: str) -> bool:
    key = normalise(name)
    return "distance" in key or key == "dist" or ALIASES.get(key, key) == "redshift"


def refuse_unknown(names: Iterable[str]) -> None:
    unknown = [name for name in names if not is_read(name)][:MAX_FAULTS]
    if unknown:
        raise InvalidInputError.from_faults(Fault(name[:80], None, _why_unknown(name)) for name in unknown)


def _why_unknown(name: str) -> str:
    if reason := NOT_MODELLED.get(normalise(name)):
        return f"is a quantity that we know and do not model: {reason}. Leave it out"
    return f"unknown field{suggestion(name, (*KNOWN_NAMES, *histories.NAMES))}"


def account_for_unread(names: list[str]) -> list[Note]:
    """Return the note that lists those of a table's columns, by their `names`, that are none of ours.

    If they hold the table's only spins, it is an error, because the binaries would be answered for as if they had none.
    """
    spins = list(filter(_looks_like_a_spin, names))
    if spins and not any(map(is_read, spins)):
        raise InvalidInputError.from_faults(map(_unread_spin, spins))
    return ignored_columns_note([name for name in names if not is_read(name)])


def _looks_like_a_spin(name: str) -> bool:
    key = normalise(name)
    if (ours := ALIASES.get(key, key)) in FIELDS:
        return FIELDS[ours].kind in (SPIN, SIGNED_SPIN)
    return bool(_LIKE_A_SPIN.search(key)) and not _NO_SPIN_OF_A_BODY.search(key)


def _unread_spin(column: str) -> Fault:
    message = (
        "looks like a spin, but tools mean different things by it, and the spin would be taken as zero. Name it a_1 "
        "or a_2 for a magnitude, spin_1z or spin_2z for an aligned part, or chi_eff (--column ours=theirs renames), "
        "or leave it out (--drop COLUMN)"
    )
    return Fault(column[:80], None, message, "unknown_field")


def ignored_columns_note(names: list[str]) -> list[Note]:
    others = list(map(excerpt, names))
    more = f" and {len(others) - 100} more" if len(others) > 100 else ""
    return [note("columns_ignored", f"Ignored: {', '.join(others[:100])}{more}.")] if others else []


@lru_cache(maxsize=256)
def resolve(columns: tuple[str, ...], convention: Convention | None) -> Layout:
    """Give each known column its meaning, or explain why masses or a distance cannot be had from them."""
    names = {name: column for name, column in normalised(columns).items() if name not in histories.NAMES}
    codes = recognised(normalised(columns), convention)
    aliases = ALIASES | {name: ours for code in codes for name, ours in code.own_names.items()}
    signals = [names[name] for name in _BILBY_SIGNALS if name in names]
    bare = BARE_NAMES.get(convention, {}) if convention else {} if signals else BARE_NAMES["pdet"]

    meanings, ambiguous = [], []
    for name, column in names.items():
        if name in FIELDS or name in aliases:
            meanings.append((aliases.get(name, name), name not in FIELDS, column, False))
        elif name in bare:
            meanings.append((bare[name], True, column, convention is None))
        else:
            ambiguous.append(column)

    sources: dict[str, list[Source]] = {}
    for ours, _, column, assumed in sorted(meanings, key=lambda m: (m[3], _RANK[m[0]], m[1])):
        sources.setdefault(FIELDS[ours].quantity, []).append(Source(column, FIELDS[ours], assumed))

    if faults := _what_is_lacking(sources, ambiguous, signals, convention) or _spins_left_out(sources, ambiguous):
        raise InvalidInputError.from_faults(faults)
    guessed = [code.title for code in codes if code.convention and not convention and names.keys() & code.own_names]
    return Layout(
        sources,
        tuple(_notes(sources, ambiguous, guessed)),
        evolved_in_isolation=any(code.evolves_in_isolation for code in codes),
        mirrors_retrograde_tilts=any(code.mirrors_retrograde_tilts for code in codes),
    )


def _spins_left_out(sources: dict[str, list[Source]], ambiguous: list[str]) -> list[Fault]:
    """Return a fault for each ambiguous name of a body's spin, such as a1, if no other column gives that spin."""
    given = {quantity for quantity, (source, *_) in sources.items() if source.field.kind in (SPIN, SIGNED_SPIN)}

    def is_given(column: str) -> bool:
        body = normalise(column)[-1]
        return "chi_eff" in given or any(body in quantity for quantity in given)

    return [_unread_spin(column) for column in ambiguous if _looks_like_a_spin(column) and not is_given(column)]


def normalised(columns: tuple[str, ...]) -> dict[str, str]:
    names: dict[str, str] = {}
    for column in columns:
        name = normalise(column)
        if name in names:
            raise InvalidInputError(f"repeats the column {excerpt(names[name])}; keep one of the two", field=column)
        names[name] = column
    if "mass_0" in names and "mass_2" in names:
        message = "counts bodies from zero, as SEVN does, but there is also a mass_2; use mass_1_source, mass_2_source"
        raise InvalidInputError(message, field=names["mass_0"])
    return names


def _what_is_lacking(
    sources: dict[str, list[Source]], ambiguous: list[str], signals: list[str], convention: Convention | None
) -> list[Fault]:
    def explain(unclear: list[str], field: str, wanted: str) -> list[Fault]:
        if not unclear:
            return [Fault(field, None, f"missing; give {wanted}")]
        if convention:
            cause = f"is not a name of the {convention} convention"
        elif signals and normalise(unclear[0]) in BARE_NAMES["pdet"]:
            cause = f"is ambiguous beside {signals[0]}, a name from bilby, which gives it other frames or units"
        else:
            cause = "is ambiguous: its frame or unit is unknown, as tools differ"
        conventions = ", ".join(get_args(Convention))
        advice = f"set convention to one of {conventions}, or give {wanted} (--column ours=theirs renames)"
        return [Fault(column, None, f"{cause}; {advice}") for column in unclear]

    faults = []
    unclear_distances = [column for column in ambiguous if is_distance(column)]
    if not any(first in sources and second in sources for _, first, second in MASS_PAIRS):
        faults += explain(
            sorted((c for c in ambiguous if normalise(c).startswith(("m", "chirp"))), key=len)
            or [c for c in ambiguous if normalise(c) == "q"],
            "mass_2_source" if "mass_1_source" in sources else "mass_1_source",
            "mass_1_source and mass_2_source, or mass_1_detector and mass_2_detector, "
            "or chirp_mass_source or chirp_mass_detector with mass_ratio",
        )
    if not any(quantity in sources for quantity in DISTANCES):
        faults += explain(
            unclear_distances,
            "redshift",
            "a distance as redshift, luminosity_distance_mpc, luminosity_distance_gpc, "
            "comoving_distance_mpc or comoving_distance_gpc",
        )
    return faults


def _notes(sources: dict[str, list[Source]], ambiguous: list[str], codes: list[str]) -> Iterable[Note]:
    for title in codes:
        yield note("code_recognised", f"The table has {title}'s columns, so its names were read as {title} means them.")
    assumed = [source.field.kind.unit for group in sources.values() for source in group if source.assumed]
    if "solMass" in assumed:
        yield note("source_frame_assumed", "mass_1 and mass_2 were read as source-frame masses.")
    if "Gpc" in assumed:
        yield note("gpc_assumed", "A distance with no unit in its name was read in Gpc.")
    if ambiguous:
        listed = ", ".join(map(excerpt, ambiguous))
        yield note("ambiguous_columns_ignored", f"Ignored, as their meaning needs a convention: {listed}.")
