"""Every field that we understand: which quantity it gives, in what unit, and which values are possible."""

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
    """A family of values. Those past an end by no more than `rounding` are moved onto it."""

    unit: str
    expected: str
    low: float
    high: float
    rounding: float = 0.0
    is_angle: bool = False


_LARGEST = float(np.finfo(float).max)
_SMALLEST = float(np.finfo(float).tiny)
MASS = Kind("solMass", "a positive mass in solar masses", _SMALLEST, _LARGEST)
RATIO = Kind("", "a positive ratio", _SMALLEST, _LARGEST)
MAGNIFICATION = Kind("", "a positive magnification of the flux", _SMALLEST, _LARGEST)
REDSHIFT = Kind("", "a redshift of 0 or more", 0, _LARGEST)
MPC = Kind("Mpc", "a distance in Mpc, 0 or more", 0, _LARGEST)
GPC = Kind("Gpc", "a distance in Gpc, 0 or more", 0, _LARGEST)
SPIN = Kind("", "a dimensionless spin from 0 to 1", 0, 1, 1e-6)
SIGNED_SPIN = Kind("", "a dimensionless spin from -1 to 1", -1, 1, 1e-6)
COSINE = Kind("", "a sine or cosine, from -1 to 1", -1, 1, 1e-6, is_angle=True)
POLAR = Kind("rad", "an angle in radians from 0 to pi", 0, math.pi, 5e-4, is_angle=True)
SIGNED_POLAR = Kind("rad", "an angle in radians from -pi to pi", -math.pi, math.pi, 5e-4, is_angle=True)
LATITUDE = Kind("rad", "an angle in radians from -pi/2 to pi/2", -math.pi / 2, math.pi / 2, 5e-4, is_angle=True)
PERIODIC = Kind("rad", "a finite angle in radians", -_LARGEST, _LARGEST, is_angle=True)


@dataclass(frozen=True)
class Field:
    quantity: str
    kind: Kind
    convert: Callable[[Array], Array] | None = None


def _from_mpc(distance: Array) -> Array:
    return distance / 1000


def _cos(angle: Array) -> Array:
    return namespace_of(angle).cos(angle)


def _sin(angle: Array) -> Array:
    return namespace_of(angle).sin(angle)


def _reciprocal(ratio: Array) -> Array:
    return 1 / ratio


def _cos_or_aligned(tilt: Array) -> Array:
    """POSYDON leaves a tilt as NaN where nothing tilted the orbit."""
    xp = namespace_of(tilt)
    return xp.cos(xp.nan_to_num(tilt))


def _zero_if_blank(spin: Array) -> Array:
    """SEVN leaves a spin as NaN for a neutron star, and for every star if spins are turned off."""
    return namespace_of(spin).nan_to_num(spin)


def _body_fields(n: int) -> dict[str, Field]:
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
        f"xi{n}": Field(f"xi_{n}", SPIN),
        f"s{n}_spin_orbit_tilt_at_merger": Field(f"last_cos_tilt_{n}", SIGNED_POLAR, _cos_or_aligned),
        f"s{n}_spin_orbit_tilt_second_sn": Field(f"earlier_cos_tilt_{n}", SIGNED_POLAR, _cos_or_aligned),
    }


# Of two fields for one quantity, the earlier wins.
FIELDS: dict[str, Field] = {
    **_body_fields(1),
    **_body_fields(2),
    "chirp_mass_source": Field("chirp_mass_source", MASS),
    "chirp_mass_detector": Field("chirp_mass_detector", MASS),
    "mass_ratio": Field("mass_ratio", RATIO),
    "inverse_mass_ratio": Field("mass_ratio", RATIO, _reciprocal),
    "redshift": Field("redshift", REDSHIFT),
    "luminosity_distance_mpc": Field("luminosity_distance", MPC, _from_mpc),
    "luminosity_distance_gpc": Field("luminosity_distance", GPC),
    "comoving_distance_mpc": Field("comoving_distance", MPC, _from_mpc),
    "comoving_distance_gpc": Field("comoving_distance", GPC),
    "magnification": Field("magnification", MAGNIFICATION),
    "chi_eff": Field("chi_eff", SIGNED_SPIN),
    "chi_a": Field("chi_a", SIGNED_SPIN),
    "phi_a": Field("phi_a", PERIODIC),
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
    run_together = (f"{symbol}{n}{axis}" for symbol in ("spin", "s", "chi", "a"))
    return *run_together, f"spin{n}_{axis}", f"s_{n}{axis}", f"chi_{n}{axis}"


def _body_aliases(n: int) -> dict[str, str]:
    others = {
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
    return {alias: ours for ours, aliases in others.items() for alias in aliases}


# Other tools' names that mean the same wherever they appear.
ALIASES: dict[str, str] = {
    **_body_aliases(1),
    **_body_aliases(2),
    **{alias: ours for code in CODES for alias, ours in code.aliases.items()},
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

# Names whose frame or unit depends on the tool that wrote them.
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
# Names that mean something only in one code's tables.
OWN_NAMES = {code.title: dict(code.own_names) for code in CODES if code.own_names}

_BARE = [name for names in (BARE_NAMES | OWN_NAMES).values() for name in names]
KNOWN_NAMES = tuple(dict.fromkeys([*FIELDS, *ALIASES, *_BARE]))

# Quantities of a binary that users may have, with why they change no answer.
NOT_MODELLED = {
    **dict.fromkeys(("eccentricity", "e", "mean_anomaly"), "the orbit is taken to be circular"),
    **dict.fromkeys(
        ("lambda_1", "lambda_2", "lambda1", "lambda2", "lambda_tilde", "delta_lambda_tilde"), "tides are left out"
    ),
    **dict.fromkeys(("geocent_time", "tc", "time_geocenter", "gps_time"), "the answer is a mean over the whole run"),
    **dict.fromkeys(("phase", "coa_phase", "phi_jl"), "the answer is a mean over it"),
}
