"""Spin magnitudes, tilts and phi_12, from whichever fields give them."""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.reading import TOLERANCE, Reading, periodic_gap


class _Spin(NamedTuple):
    magnitude: Array  # None if no field gives it
    cos_tilt: Array
    azimuth: Array


def first_known(preferred: Array, fallback: Array) -> Array:
    if preferred is None or fallback is None:
        return fallback if preferred is None else preferred
    return np.where(np.isnan(preferred), fallback, preferred)


def read_spins(reading: Reading, mass_1: Array, mass_2: Array) -> dict[str, Array]:
    one, two = _read_body(reading, 1), _read_body(reading, 2)
    chi_eff = reading.get("chi_eff")
    if chi_eff is not None and one.magnitude is None and two.magnitude is None:
        reading.note("equal_aligned_spins_assumed", "chi_eff was read as two equal spins along the orbital axis.")
        aligned = _Spin(np.abs(chi_eff), np.where(chi_eff < 0, -1.0, 1.0), None)
        for n, spin in ((1, one), (2, two)):
            if spin.cos_tilt is not None:
                gap = np.abs(spin.cos_tilt - aligned.cos_tilt) * (chi_eff != 0)
                reading.require_agreement(gap, reading.column(f"cos_tilt_{n}"), "chi_eff, read as aligned spins")
        one = two = aligned

    columns = {"phi_12": _read_phi_12(reading, one, two)}
    for n, spin in ((1, one), (2, two)):
        columns[f"a_{n}"] = np.zeros(reading.rows) if spin.magnitude is None else spin.magnitude
        columns[f"cos_tilt_{n}"] = spin.cos_tilt
    if unset := [f"a_{n}" for n, spin in ((1, one), (2, two)) if spin.magnitude is None]:
        reading.note("zero_spin_assumed", f"Not given, and taken as zero: {', '.join(unset)}.")
    if chi_eff is not None:
        _check_chi_eff(reading, chi_eff, columns, (mass_1, mass_2))
    return columns


def _read_body(reading: Reading, n: int) -> _Spin:
    magnitude, cos_tilt, azimuth = (reading.get(f"{name}_{n}") for name in ("a", "cos_tilt", "azimuth"))
    parts = {axis: reading.get(f"spin_{n}{axis}") for axis in "xyz" if reading.has(f"spin_{n}{axis}")}
    if not parts:
        return _Spin(magnitude, cos_tilt, azimuth)

    column = reading.column(f"spin_{n}{list(parts)[-1]}")
    x, y, z = (parts.get(axis, np.zeros(reading.rows)) for axis in "xyz")
    length = np.sqrt(x * x + y * y + z * z)
    if magnitude is None:
        reading.reject(length > 1 + 1e-6, column, lambda row: f"makes a spin of {length[row]:g}; at most 1 is possible")
        magnitude = np.minimum(length, 1)
        if len(parts) < 3:
            reading.note("spin_components_assumed", "Cartesian spin components that were not given are zero.")
    else:
        # Some of the components may fall short of the magnitude, but all three must make it up.
        gap = np.abs(length - magnitude) if len(parts) == 3 else length - magnitude
        reading.require_agreement(gap, column, reading.column(f"a_{n}"))
        if "z" not in parts:
            return _Spin(magnitude, cos_tilt, azimuth)

    if cos_tilt is not None:
        reading.require_agreement(np.abs(magnitude * cos_tilt - z), column, reading.column(f"cos_tilt_{n}"))
    cos_tilt = first_known(cos_tilt, np.clip(z / np.maximum(magnitude, TINY), -1, 1))
    if "x" in parts or "y" in parts:
        from_parts = np.arctan2(y, x)
        if azimuth is not None:
            gap = periodic_gap(azimuth, from_parts) * (np.hypot(x, y) > TOLERANCE)
            reading.require_agreement(gap, reading.column(f"azimuth_{n}"), "the Cartesian components")
        azimuth = first_known(azimuth, from_parts)
    return _Spin(magnitude, cos_tilt, azimuth)


def _read_phi_12(reading: Reading, one: _Spin, two: _Spin) -> Array:
    phi_12 = reading.get("phi_12")
    if one.azimuth is None or two.azimuth is None:
        return phi_12
    implied = two.azimuth - one.azimuth
    if phi_12 is not None:
        gap = periodic_gap(phi_12, implied)
        for spin in (one, two):  # an azimuth means nothing for a spin along the axis
            if spin.magnitude is not None and spin.cos_tilt is not None:
                gap = gap * (spin.magnitude**2 * (1 - spin.cos_tilt**2) > TOLERANCE**2)
        reading.require_agreement(gap, reading.column("phi_12"), "the two spins' azimuths")
    return first_known(phi_12, implied)


def _check_chi_eff(reading: Reading, chi_eff: Array, spins: dict[str, Array], masses: tuple[Array, Array]) -> None:
    aligned = []
    for n, mass in enumerate(masses, start=1):
        magnitude, cos_tilt = spins[f"a_{n}"], spins[f"cos_tilt_{n}"]
        aligned.append(mass * np.where(magnitude == 0, 0, magnitude * (np.nan if cos_tilt is None else cos_tilt)))
    implied = (aligned[0] + aligned[1]) / (masses[0] + masses[1])
    # Averaging over the tilts would quietly answer for a different chi_eff.
    message = "cannot be used beside spin magnitudes that have no tilts; give the tilts, or leave one of the two out"
    reading.reject(np.isnan(implied) & ~reading.invalid, reading.column("chi_eff"), lambda _: message)
    reading.require_agreement(np.abs(implied - chi_eff), reading.column("chi_eff"), "the component spins")
