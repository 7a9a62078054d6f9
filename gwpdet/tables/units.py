"""The row of units that journals' tables have under their header."""

import re
from typing import Any

RULE = re.compile(r"[-–—=_:.+\s]*")  # a cell of dashes, or an empty one
_SPELLINGS = {
    "solMass": r"m_?\{?(sun|sol|o|☉|⊙|\\odot)\}?|solar_?mass(es)?|solmass",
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


def as_astropy(name: str) -> Any:
    import astropy.units  # slow to import

    return astropy.units.Unit(name)
