"""Spin magnitudes, tilts and phi_12, from whichever fields give them."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array, clipped, could_be_any, namespace_of
from gwpdet.binaries.quantities import TOLERANCE, Reading
from gwpdet.binaries.repeats import periodic_gap
from gwpdet.errors import InvalidInputError


class _Spin(NamedTuple):
    magnitude: Array  # None if no field gives it
    cos_tilt: Array
    azimuth: Array


def first_known(preferred: Array, fallback: Array) -> Array:
    if preferred is None or fallback is None:
        return fallback if preferred is None else preferred
    xp = namespace_of(preferred, fallback)
    return xp.where(xp.isnan(preferred), fallback, preferred)


def _along_the_axis(spin: Array) -> _Spin:
    """Its magnitude is the spin times a sign, so that the derivative at zero is right."""
    sign = namespace_of(spin).where(spin < 0, -1.0, 1.0)
    return _Spin(sign * spin, sign, None)


def _root(square: Array) -> Array:
    """For JAX it is never quite zero, so that a direction, and so a derivative, exists there."""
    xp = namespace_of(square)
    return xp.sqrt(xp.maximum(square, 0 if xp is np else TINY))


def read_spins(reading: Reading, mass_1: Array, mass_2: Array) -> dict[str, Array]:
    chi_eff = reading.optional("chi_eff")
    one, two = (_read_body(reading, n, _from_pycbc(reading, n, chi_eff, mass_1, mass_2)) for n in (1, 2))
    if chi_eff is not None and one.magnitude is None and two.magnitude is None:
        chi_eff = reading.require(chi_eff, "chi_eff")
        reading.note("equal_aligned_spins_assumed", "chi_eff was read as two equal spins along the orbital axis.")
        aligned = _along_the_axis(chi_eff)
        for n, spin in ((1, one), (2, two)):
            if spin.cos_tilt is not None:
                gap = abs(spin.cos_tilt - aligned.cos_tilt) * (chi_eff != 0)
                reading.require_agreement(gap, _tilt_column(reading, n), "chi_eff, read as aligned spins")
        one = two = aligned

    if reading.layout.evolved_in_isolation and chi_eff is None:
        one, two = (_aligned_unless_tilted(reading, spin) for spin in (one, two))
    if reading.layout.mirrors_retrograde_tilts and chi_eff is not None:
        one, two = _with_retrograde_orbits(reading, chi_eff, (one, two), (mass_1, mass_2))

    columns = {"phi_12": _read_phi_12(reading, one, two)}
    for n, spin in ((1, one), (2, two)):
        columns[f"a_{n}"] = np.zeros(reading.rows) if spin.magnitude is None else spin.magnitude
        columns[f"cos_tilt_{n}"] = spin.cos_tilt
    if unset := [f"a_{n}" for n, spin in ((1, one), (2, two)) if spin.magnitude is None]:
        reading.note("zero_spin_assumed", f"Not given, and taken as zero: {', '.join(unset)}.")
    if chi_eff is not None:
        _check_chi_eff(reading, chi_eff, columns, (mass_1, mass_2))
    return columns


def _aligned_unless_tilted(reading: Reading, spin: _Spin) -> _Spin:
    """Return a spin along the orbital axis wherever it has no tilt, as that of a star that grew up in its binary."""
    if spin.magnitude is None:
        return spin
    is_untilted = True if spin.cos_tilt is None else reading.xp.isnan(spin.cos_tilt)
    if could_be_any(is_untilted & (spin.magnitude > 0) & reading.counted):
        reading.note("aligned_spins_assumed", "These binaries evolved in isolation, so spins with no tilt are aligned.")
    return spin._replace(cos_tilt=first_known(spin.cos_tilt, np.ones(reading.rows)))


def _with_retrograde_orbits(
    reading: Reading, chi_eff: Array, spins: tuple[_Spin, _Spin], masses: tuple[Array, Array]
) -> tuple[_Spin, _Spin]:
    """Return both spins turned over in the rows whose orbit is retrograde, which the sign of χ_eff shows."""
    one, two = spins
    if any(part is None for spin in spins for part in (spin.magnitude, spin.cos_tilt)):
        return spins
    as_written = sum(mass * spin.magnitude * spin.cos_tilt for mass, spin in zip(masses, spins, strict=True))
    sign = reading.xp.where(as_written * chi_eff < 0, -1.0, 1.0)
    return one._replace(cos_tilt=sign * one.cos_tilt), two._replace(cos_tilt=sign * two.cos_tilt)


def _from_pycbc(reading: Reading, n: int, chi_eff: Array, mass_1: Array, mass_2: Array) -> dict[str, tuple[str, Array]]:
    """A body's aligned part from chi_eff and chi_a, and its part in the plane from xi, each with its quantity."""
    parts, own, other = {}, *((mass_1, mass_2) if n == 1 else (mass_2, mass_1))
    if reading.has("chi_a"):
        if chi_eff is None:
            raise InvalidInputError("needs chi_eff beside it", field=reading.column("chi_a"))
        parts["z"] = "chi_a", (chi_eff + (-1) ** n * reading.optional("chi_a")) * (own + other) / (2 * own)
    if reading.has(f"xi_{n}"):
        q = reading.xp.minimum(own / other, 1)
        parts["plane"] = f"xi_{n}", reading.optional(f"xi_{n}") * (4 + 3 * q) / (q * (3 + 4 * q))
    return parts


def _tilts(n: int) -> tuple[str, ...]:
    """The quantities that can give a body's tilt, best first. POSYDON has one for each supernova."""
    return f"cos_tilt_{n}", f"last_cos_tilt_{n}", f"earlier_cos_tilt_{n}"


def _tilt_column(reading: Reading, n: int) -> str:
    return reading.column(next(filter(reading.has, _tilts(n))))


def _read_body(reading: Reading, n: int, converted: dict[str, tuple[str, Array]]) -> _Spin:
    xp = reading.xp
    cos_tilt, azimuth = reduce(first_known, map(reading.get, _tilts(n))), reading.get(f"azimuth_{n}")
    quantities = {axis: f"spin_{n}{axis}" for axis in "xyz"} | {"plane": f"in_plane_{n}"}
    given = converted | {part: (name, reading.optional(name)) for part, name in quantities.items() if reading.has(name)}
    magnitude = reading.get(f"a_{n}")
    if not given:
        return _Spin(magnitude, cos_tilt, azimuth)

    column = reading.column(list(given.values())[-1][0])
    has_azimuth = "x" in given or "y" in given
    if has_azimuth and "plane" in given:
        name, in_plane = given.pop("plane")
        if "x" in given and "y" in given:
            gap = abs(xp.hypot(given["x"][1], given["y"][1]) - in_plane)
            reading.require_agreement(gap, reading.column(name), "the Cartesian components")
        else:
            given["y" if "x" in given else "x"] = (
                name,
                _root(in_plane**2 - given["x" if "x" in given else "y"][1] ** 2),
            )
    parts = {
        part: values if magnitude is not None else reading.require(values, name)
        for part, (name, values) in given.items()
    }
    if "plane" in parts:
        parts["x"], parts["y"] = parts.pop("plane"), np.zeros(reading.rows)
    x, y, z = (parts.get(axis, np.zeros(reading.rows)) for axis in "xyz")
    if parts.keys() == {"z"}:
        length, direction, _ = _along_the_axis(z)
        direction = direction + 0 * z  # NaN stays NaN
    else:
        length = _root(x * x + y * y + z * z)
        direction = z / xp.maximum(length, TINY)
    if magnitude is None:
        reading.reject(length > 1 + 1e-6, column, lambda row: f"makes a spin of {length[row]:g}; at most 1 is possible")
        magnitude = clipped(length, 0, 1)
        if len(parts) < 3:
            reading.note("spin_components_assumed", "Cartesian spin components that were not given are zero.")
    else:
        # Some of the components may fall short of the magnitude, but all three must make it up.
        gap = abs(length - magnitude) if len(parts) == 3 else length - magnitude
        reading.require_agreement(gap, column, reading.column(f"a_{n}"))
        if "z" not in parts:
            return _Spin(magnitude, cos_tilt, azimuth)
        direction = z / xp.maximum(magnitude, 1e-15)

    if cos_tilt is not None:
        reading.require_agreement(abs(magnitude * cos_tilt - z), column, _tilt_column(reading, n))
    cos_tilt = first_known(cos_tilt, clipped(direction, -1, 1))
    if has_azimuth:
        from_parts = xp.arctan2(y, xp.where(x * x + y * y == 0, 1.0, x))
        if azimuth is not None:
            gap = periodic_gap(azimuth, from_parts) * (xp.hypot(x, y) > TOLERANCE)
            reading.require_agreement(gap, reading.column(f"azimuth_{n}"), "the Cartesian components")
        azimuth = first_known(azimuth, from_parts)
    return _Spin(magnitude, cos_tilt, azimuth)


def _read_phi_12(reading: Reading, one: _Spin, two: _Spin) -> Array:
    phi_12, from_pycbc = reading.get("phi_12"), reading.get("phi_a")
    phi_12 = first_known(phi_12, None if from_pycbc is None else -from_pycbc)
    if one.azimuth is None or two.azimuth is None:
        return phi_12
    implied = two.azimuth - one.azimuth
    if phi_12 is not None:
        gap = periodic_gap(phi_12, implied)
        for spin in (one, two):  # an azimuth means nothing for a spin along the axis
            if spin.magnitude is not None and spin.cos_tilt is not None:
                gap = gap * (spin.magnitude**2 * (1 - spin.cos_tilt**2) > TOLERANCE**2)
        reading.require_agreement(
            gap, reading.column("phi_12" if reading.has("phi_12") else "phi_a"), "the two spins' azimuths"
        )
    return first_known(phi_12, implied)


def _check_chi_eff(reading: Reading, chi_eff: Array, spins: dict[str, Array], masses: tuple[Array, Array]) -> None:
    xp, aligned = reading.xp, []
    for n, mass in enumerate(masses, start=1):
        magnitude, cos_tilt = spins[f"a_{n}"], spins[f"cos_tilt_{n}"]
        aligned.append(mass * xp.where(magnitude == 0, 0, magnitude * (np.nan if cos_tilt is None else cos_tilt)))
    implied = (aligned[0] + aligned[1]) / (masses[0] + masses[1])
    # Averaging over the tilts would quietly answer for a different chi_eff.
    message = "cannot be used beside spin magnitudes that have no tilts; give the tilts, or leave one of the two out"
    reading.reject(
        xp.isnan(implied) & ~xp.isnan(chi_eff) & ~reading.invalid, reading.column("chi_eff"), lambda _: message
    )
    reading.require_agreement(abs(implied - chi_eff), reading.column("chi_eff"), "the component spins")
