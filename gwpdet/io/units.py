"""The units that a file states: in a row under its header, beside a name, or as an attribute."""

import re
from typing import Any

from gwpdet.errors import InvalidInputError, excerpt

_DASHES = re.compile(r"[-–—=_:.+\s]*")
# Astropy's name for each unit, and a pattern for the ways that people spell it, in lower case.
_SPELLINGS = {
    "solMass": r"m_?\{?(sun|sol|o|☉|⊙|\\odot)\}?|solar_?mass(es)?|solmass",
    "solRad": r"r_?\{?(sun|sol|o|☉|⊙|\\odot)\}?|solar_?radi(us|i)|solrad",
    "Zsun": r"z_?\{?(sun|sol|☉|⊙|\\odot)\}?|solar",
    "AU": "au",
    "km": "km",
    "cm": "cm",
    "dex": "dex",
    "d": "days?",
    "kyr": "kyrs?",
    "rad": r"rad(ians?)?",
    "deg": r"deg(rees?)?|°",
    "pc": "pc",
    "kpc": "kpc",
    "Mpc": "mpc",
    "Gpc": "gpc",
    "yr": "yrs?|years?",
    "Myr": "myrs?",
    "Gyr": "gyrs?",
    "kg": "kg",
    "g": "g",
    "s": "s|sec",
}


def is_blank_or_dashes(text: str) -> bool:
    """Return whether some `text` is empty, or only marks such as dashes, which stand for no unit or rule a line."""
    return _DASHES.fullmatch(text) is not None


def unit_named(spelling: str) -> str | None:
    """Return astropy's name for a unit, or None if it is no unit that a table of binaries would have.

    Args:
        spelling: The unit as a file gives it, such as "[Msun]" or "M☉". Brackets, spaces and case do not count.
    """
    bare_spelling = re.sub(r"[\[\]()$\s]", "", spelling).lower()
    for unit, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, bare_spelling):
            return unit
    return None


def as_astropy(unit: str, column_name: str) -> Any:
    """Return astropy's unit of this name. Solar metallicity is no unit of astropy's, and stays as the text "Zsun".

    Args:
        unit: The unit's name, as astropy spells it.
        column_name: The column that the error names, if the unit is unknown.
    """
    import astropy.units  # slow to import

    if unit == "Zsun":
        return unit
    try:
        return astropy.units.Unit(unit)
    except ValueError:
        raise InvalidInputError(f"is in {excerpt(unit)}, which is no unit that we know", field=column_name) from None
