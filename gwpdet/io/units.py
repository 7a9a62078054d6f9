"""The units that a file states: in a row under its header, beside a name, or as an attribute."""

import re
from typing import Any

from gwpdet.errors import InvalidInputError, excerpt

RULE = re.compile(r"[-–—=_:.+\s]*")  # a cell of dashes, or an empty one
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


def unit_named(cell: str) -> str | None:
    """Astropy's name for it, or None if it is no unit that a table of binaries would have."""
    text = re.sub(r"[\[\]()$\s]", "", cell).lower()
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, text)), None)


def as_astropy(name: str, column: str) -> Any:
    """Solar metallicity is no unit of astropy's, and stays as text."""
    import astropy.units  # slow to import

    if name == "Zsun":
        return name
    try:
        return astropy.units.Unit(name)
    except ValueError:
        raise InvalidInputError(f"is in {excerpt(name)}, which is no unit that we know", field=column) from None
