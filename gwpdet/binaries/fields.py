"""Every field that we understand: which quantity it gives, in what unit, and which values are possible.

Our own names are the keys of FIELDS. ALIASES, BARE_NAMES and OWN_NAMES each map other tools' names to ours. In the
functions that build these tables, `n` is the body's number, 1 or 2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.codes import CODES

Convention = Literal["pdet", "bilby", "pycbc", "lvk", "rapster", "cmc", "lalinference"]


@dataclass(frozen=True)
class Kind:
    """A family of values, such as masses or cosines.

    Attributes:
        unit: Their unit as astropy spells it, or "" for a pure number.
        expected: What a value must be, in words for an error.
        low: The lowest possible value.
        high: The highest possible value.
        rounding: A value that is past a limit by no more than this is moved onto it.
        is_angle: Whether a row may leave the value out, for it to be averaged over or drawn.
    """

    unit: str
    expected: str
    low: float
    high: float
    rounding: float = 0.0
    is_angle: bool = False


FLOAT32_SLACK = 1e-6  # A number that is at most 1 may be this far above it after arithmetic in float32.
_ANGLE_SLACK = 5e-4  # It lets π be written as 3.142.
_LARGEST = float(np.finfo(float).max)
_SMALLEST = float(np.finfo(float).tiny)

MASS = Kind("solMass", "a positive mass in solar masses", _SMALLEST, _LARGEST)
RATIO = Kind("", "a positive ratio", _SMALLEST, _LARGEST)
MAGNIFICATION = Kind("", "a positive magnification of the flux", _SMALLEST, _LARGEST)
REDSHIFT = Kind("", "a redshift of 0 or more", 0, _LARGEST)
MPC = Kind("Mpc", "a distance in Mpc, 0 or more", 0, _LARGEST)
GPC = Kind("Gpc", "a distance in Gpc, 0 or more", 0, _LARGEST)
SPIN = Kind("", "a dimensionless spin from 0 to 1", 0, 1, FLOAT32_SLACK)
SIGNED_SPIN = Kind("", "a dimensionless spin from -1 to 1", -1, 1, FLOAT32_SLACK)
COSINE = Kind("", "a sine or cosine, from -1 to 1", -1, 1, FLOAT32_SLACK, is_angle=True)
POLAR = Kind("rad", "an angle in radians from 0 to pi", 0, math.pi, _ANGLE_SLACK, is_angle=True)
SIGNED_POLAR = Kind("rad", "an angle in radians from -pi to pi", -math.pi, math.pi, _ANGLE_SLACK, is_angle=True)
LATITUDE = Kind("rad", "an angle in radians from -pi/2 to pi/2", -math.pi / 2, math.pi / 2, _ANGLE_SLACK, is_angle=True)
PERIODIC = Kind("rad", "a finite angle in radians", -_LARGEST, _LARGEST, is_angle=True)


@dataclass(frozen=True)
class Field:
    """One way of giving a quantity.

    Attributes:
        quantity: What it gives. Several fields may give one quantity, as `inclination` and `cos_inclination` do.
        kind: The unit and the range of its values, as the user writes them.
        convert: Turns those values into the quantity. None means that they are the quantity already.
    """

    quantity: str
    kind: Kind
    convert: Callable[[Array], Array] | None = None


def _mpc_to_gpc(distance: Array) -> Array:
    return distance / 1000


def _cos(angle: Array) -> Array:
    return namespace_of(angle).cos(angle)


def _sin(angle: Array) -> Array:
    return namespace_of(angle).sin(angle)


def _reciprocal(ratio: Array) -> Array:
    return 1 / ratio


def _cos_or_aligned(tilt: Array) -> Array:
    """Return the cosine of a tilt, or 1 where it is NaN. POSYDON leaves it so where nothing tilted the orbit."""
    xp = namespace_of(tilt)
    return xp.cos(xp.nan_to_num(tilt))


def _zero_if_blank(spin: Array) -> Array:
    """Return a spin, or 0 where it is NaN. SEVN leaves it so for a neutron star, and if spins are turned off."""
    return namespace_of(spin).nan_to_num(spin)


def _body_fields(n: int) -> dict[str, Field]:
    """Return the fields of one body's mass and spin."""
    return {
        f"mass_{n}_source": Field(f"mass_{n}_source", MASS),
        f"mass_{n}_detector": Field(f"mass_{n}_detector", MASS),
        f"a_{n}": Field(f"a_{n}", SPIN),
        f"signed_a_{n}": Field(f"a_{n}", SIGNED_SPIN, abs),
        f"xspin_{n - 1}": Field(f"a_{n}", SPIN, _zero_if_blank),  # SEVN counts its stars from zero
        **{f"spin_{n}{axis}": Field(f"spin_{n}{axis}", SIGNED_SPIN) for axis in "xyz"},
        f"cos_tilt_{n}": Field(f"cos_tilt_{n}", COSINE),
        f"tilt_{n}": Field(f"cos_tilt_{n}", POLAR, _cos),
        f"spin{n}_azimuthal": Field(f"azimuth_{n}", PERIODIC),
        f"chi_{n}_in_plane": Field(f"in_plane_{n}", SPIN),
        f"xi{n}": Field(f"xi_{n}", SPIN),  # pycbc's weighted part in the plane
        # POSYDON gives a tilt at the merger, and one at the second supernova.
        f"s{n}_spin_orbit_tilt_at_merger": Field(f"last_cos_tilt_{n}", SIGNED_POLAR, _cos_or_aligned),
        f"s{n}_spin_orbit_tilt_second_sn": Field(f"earlier_cos_tilt_{n}", SIGNED_POLAR, _cos_or_aligned),
    }


# If a table has two fields for one quantity, the earlier here is used, and the later is checked against it.
FIELDS: dict[str, Field] = {
    **_body_fields(1),
    **_body_fields(2),
    "chirp_mass_source": Field("chirp_mass_source", MASS),
    "chirp_mass_detector": Field("chirp_mass_detector", MASS),
    "mass_ratio": Field("mass_ratio", RATIO),
    "inverse_mass_ratio": Field("mass_ratio", RATIO, _reciprocal),
    "redshift": Field("redshift", REDSHIFT),
    "luminosity_distance_mpc": Field("luminosity_distance", MPC, _mpc_to_gpc),
    "luminosity_distance_gpc": Field("luminosity_distance", GPC),
    "comoving_distance_mpc": Field("comoving_distance", MPC, _mpc_to_gpc),
    "comoving_distance_gpc": Field("comoving_distance", GPC),
    "magnification": Field("magnification", MAGNIFICATION),
    "chi_eff": Field("chi_eff", SIGNED_SPIN),
    "chi_a": Field("chi_a", SIGNED_SPIN),  # pycbc's antisymmetric partner of chi_eff
    "phi_a": Field("phi_a", PERIODIC),  # pycbc's name for −phi_12
    "phi_12": Field("phi_12", PERIODIC),
    "cos_inclination": Field("cos_inclination", COSINE),
    "inclination": Field("cos_inclination", POLAR, _cos),
    "cos_theta_jn": Field("cos_theta_jn", COSINE),
    "theta_jn": Field("cos_theta_jn", POLAR, _cos),
    "polarization_angle": Field("polarization_angle", PERIODIC),
    "right_ascension": Field("right_ascension", PERIODIC),
    "sin_declination": Field("sin_declination", COSINE),
    "declination": Field("sin_declination", LATITUDE, _sin),
}


def _component_names(n: int, axis: str) -> tuple[str, ...]:
    """Return the other spellings of one Cartesian component of a body's spin."""
    run_together = [f"{symbol}{n}{axis}" for symbol in ("spin", "s", "chi", "a")]
    return *run_together, f"spin{n}_{axis}", f"s_{n}{axis}", f"chi_{n}{axis}"


def _body_aliases(n: int) -> dict[str, str]:
    """Return our name for each of other tools' names for one body's mass and spin."""
    aliases_by_field = {
        f"mass_{n}_source": (f"srcmass{n}", f"mass{n}_source"),
        f"mass_{n}_detector": (f"mass{n}_detector",),
        f"a_{n}": (f"spin{n}_a", f"spin{n}_magnitude"),
        f"spin_{n}x": _component_names(n, "x"),
        f"spin_{n}y": _component_names(n, "y"),
        f"spin_{n}z": (*_component_names(n, "z"), f"chi_{n}"),
        f"cos_tilt_{n}": (f"cos_theta_{n}", f"cos_tilt{n}", f"costilt{n}"),
        f"tilt_{n}": (f"tilt{n}", f"spin{n}_polar", f"spin{n}_polar_angle"),
        f"spin{n}_azimuthal": (f"spin{n}_azimuthal_angle", f"phi_{n}"),
    }
    return {alias: field for field, aliases in aliases_by_field.items() for alias in aliases}


# Other tools' names that mean the same wherever they appear.
ALIASES: dict[str, str] = {
    **_body_aliases(1),
    **_body_aliases(2),
    **{alias: field for code in CODES for alias, field in code.aliases.items()},
    **dict.fromkeys(("chieff", "xeff", "x_eff", "chi_effective", "effective_spin"), "chi_eff"),
    "phi12": "phi_12",
    "cosiota": "cos_inclination",
    "costheta_jn": "cos_theta_jn",
    "z": "redshift",
    "z_merger": "redshift",
    "z_merge": "redshift",
    "iota": "inclination",
    "cos_iota": "cos_inclination",
    "psi": "polarization_angle",
    "polarization": "polarization_angle",
    "ra": "right_ascension",
    "dec": "declination",
}

# Names whose frame or unit depends on the tool that wrote them, by the value of the option `convention`.
BARE_NAMES: dict[str, dict[str, str]] = {
    "pdet": {
        "mass_1": "mass_1_source",
        "mass_2": "mass_2_source",
        "luminosity_distance": "luminosity_distance_gpc",
        "comoving_distance": "comoving_distance_gpc",
    },
    "bilby": {
        "mass_1": "mass_1_detector",
        "mass_2": "mass_2_detector",
        "chirp_mass": "chirp_mass_detector",
        "luminosity_distance": "luminosity_distance_mpc",
        "comoving_distance": "comoving_distance_mpc",
    },
    "pycbc": {
        "mass1": "mass_1_detector",
        "mass2": "mass_2_detector",
        "mchirp": "chirp_mass_detector",
        "q": "inverse_mass_ratio",
        "distance": "luminosity_distance_mpc",
    },
    "lvk": {
        "mass1": "mass_1_detector",
        "mass2": "mass_2_detector",
        "distance": "luminosity_distance_mpc",
        "luminosity_distance": "luminosity_distance_mpc",
        "longitude": "right_ascension",
        "latitude": "declination",
    },
}

# Names that mean something only in one code's tables, by the code's title.
CODE_SPECIFIC_NAMES = {code.title: dict(code.own_names) for code in CODES if code.own_names}

_NAMES_OF_SOME_TOOLS = [name for names in (BARE_NAMES | CODE_SPECIFIC_NAMES).values() for name in names]
KNOWN_NAMES = tuple(dict.fromkeys([*FIELDS, *ALIASES, *_NAMES_OF_SOME_TOOLS]))

# Quantities of a binary that users may have, each with the reason that it changes no answer.
NOT_MODELLED = {
    **dict.fromkeys(("eccentricity", "e", "mean_anomaly"), "the orbit is taken to be circular"),
    **dict.fromkeys(
        ("lambda_1", "lambda_2", "lambda1", "lambda2", "lambda_tilde", "delta_lambda_tilde"), "tides are left out"
    ),
    **dict.fromkeys(("geocent_time", "tc", "time_geocenter", "gps_time"), "the answer is a mean over the whole run"),
    **dict.fromkeys(("phase", "coa_phase", "phi_jl"), "the answer is a mean over it"),
}


def unit_of(name: str) -> str:
    """Return the unit of a column whose `name` is one of KNOWN_NAMES, as astropy spells it.

    Apart from a bare distance, a name has one unit in every tool that uses it, so no convention is needed.
    """
    for meanings in (ALIASES, *BARE_NAMES.values(), *CODE_SPECIFIC_NAMES.values()):
        if name in meanings:
            return FIELDS[meanings[name]].kind.unit
    return FIELDS[name].kind.unit
