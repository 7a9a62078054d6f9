"""Read the spins' magnitudes, their tilts and phi_12, from whichever fields give them.

A spin may be given by its magnitude and angles, by Cartesian components with z along the orbital angular momentum, by
pycbc's effective spins, or by several of these at once, which must then agree. A `body` is numbered 1 or 2.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array, clipped, could_be_any, namespace_of
from gwpdet.binaries.agreement import NEGLIGIBLE_GAP, SMALLEST_DIVISOR, periodic_gap
from gwpdet.binaries.fields import FLOAT32_SLACK
from gwpdet.binaries.quantities import QuantityReader
from gwpdet.errors import InvalidInputError


class _Spin(NamedTuple):
    """One body's spin in polar form. Each part is None if no field gives it."""

    magnitude: Array
    cos_tilt: Array
    azimuth: Array


class _Component(NamedTuple):
    """One component of a spin, and the quantity that it came from, which a fault must name."""

    quantity: str
    values: Array


# The keys are "x", "y", "z", and "plane" for the length of the part in the orbital plane.
_Components = dict[str, _Component]


def first_known(preferred: Array, fallback: Array) -> Array:
    """Return the `preferred` column, with the `fallback` in its rows of NaN. Either or both may be None."""
    if preferred is None:
        return fallback
    if fallback is None:
        return preferred
    xp = namespace_of(preferred, fallback)
    return xp.where(xp.isnan(preferred), fallback, preferred)


def read_spins(reader: QuantityReader, mass_1: Array, mass_2: Array) -> dict[str, Array]:
    """Return the columns `a_1`, `a_2`, `cos_tilt_1`, `cos_tilt_2` and `phi_12`.

    A magnitude that is not given is zero. An angle that is not given is None, or NaN in the rows that lack it.

    Args:
        reader: The table's reader, which collects the faults and notes.
        mass_1: The mass of the body that the user calls the first, in solar masses.
        mass_2: The other body's, in the same frame.
    """
    chi_eff = reader.read_optional("chi_eff")
    chi_a = reader.read_optional("chi_a")  # pycbc's (m2 s2z − m1 s1z) / (m1 + m2)
    if chi_a is not None and chi_eff is None:
        raise InvalidInputError("needs chi_eff beside it", field=reader.column_name("chi_a"))
    spin_1 = _read_spin(reader, 1, _components_from_pycbc(reader, 1, chi_eff, chi_a, mass_1, mass_2))
    spin_2 = _read_spin(reader, 2, _components_from_pycbc(reader, 2, chi_eff, chi_a, mass_2, mass_1))

    has_only_chi_eff = chi_eff is not None and spin_1.magnitude is None and spin_2.magnitude is None
    if has_only_chi_eff:
        chi_eff = reader.require(chi_eff, "chi_eff")
        spin_1 = spin_2 = _spin_from_chi_eff(reader, chi_eff, spin_1, spin_2)
    if reader.layout.evolved_in_isolation and chi_eff is None:
        spin_1 = _aligned_unless_tilted(reader, spin_1)
        spin_2 = _aligned_unless_tilted(reader, spin_2)
    if reader.layout.mirrors_retrograde_tilts and chi_eff is not None:
        spin_1, spin_2 = _with_retrograde_orbits(reader, chi_eff, spin_1, spin_2, mass_1, mass_2)

    columns = {"phi_12": _read_phi_12(reader, spin_1, spin_2)}
    assumed_zero = []
    for body, spin in ((1, spin_1), (2, spin_2)):
        columns[f"a_{body}"] = spin.magnitude
        columns[f"cos_tilt_{body}"] = spin.cos_tilt
        if spin.magnitude is None:
            columns[f"a_{body}"] = np.zeros(reader.rows)
            assumed_zero.append(f"a_{body}")
    if assumed_zero:
        reader.note("zero_spin_assumed", f"Not given, and taken as zero: {', '.join(assumed_zero)}.")
    if chi_eff is not None and not has_only_chi_eff:  # Spins that were made from it cannot disagree with it.
        _check_effective_spins(reader, chi_eff, chi_a, columns, mass_1, mass_2)
    return columns


# One body's spin.


def _tilt_quantities(body: int) -> tuple[str, ...]:
    """Return the quantities that can give a body's tilt, best first. POSYDON has one for each supernova."""
    return f"cos_tilt_{body}", f"last_cos_tilt_{body}", f"earlier_cos_tilt_{body}"


def _tilt_column_name(reader: QuantityReader, body: int) -> str:
    """Return the user's name for the best column that gives a body's tilt."""
    quantities = [quantity for quantity in _tilt_quantities(body) if reader.has(quantity)]
    return reader.column_name(quantities[0])


def _components_from_pycbc(
    reader: QuantityReader, body: int, chi_eff: Array, chi_a: Array, mass: Array, other_mass: Array
) -> _Components:
    """Return a body's aligned part from chi_eff and chi_a, and its part in the plane from xi, as far as given."""
    components = {}
    if chi_a is not None:
        sign = -1 if body == 1 else 1
        aligned = (chi_eff + sign * chi_a) * (mass + other_mass) / (2 * mass)
        components["z"] = _Component("chi_a", aligned)
    if reader.has(f"xi_{body}"):
        # xi is the part in the plane, weighted as in χ_p. The weight is 1 for the heavier body.
        xi = reader.read_optional(f"xi_{body}")
        q = reader.xp.minimum(mass / other_mass, 1)
        components["plane"] = _Component(f"xi_{body}", xi * (4 + 3 * q) / (q * (3 + 4 * q)))
    return components


def _read_spin(reader: QuantityReader, body: int, pycbc_components: _Components) -> _Spin:
    """Return one body's spin. A component that has a column of its own replaces the one from pycbc's fields."""
    cos_tilt = None
    for quantity in _tilt_quantities(body):
        cos_tilt = first_known(cos_tilt, reader.read(quantity))
    azimuth = reader.read(f"azimuth_{body}")

    components = dict(pycbc_components)
    quantities = {"x": f"spin_{body}x", "y": f"spin_{body}y", "z": f"spin_{body}z", "plane": f"in_plane_{body}"}
    for axis, quantity in quantities.items():
        if reader.has(quantity):
            components[axis] = _Component(quantity, reader.read_optional(quantity))
    if "plane" in pycbc_components and reader.has(quantities["plane"]):
        gap = abs(pycbc_components["plane"].values - components["plane"].values)
        reader.require_agreement(gap, reader.column_name(f"xi_{body}"), reader.column_name(quantities["plane"]))

    spin = _Spin(reader.read(f"a_{body}"), cos_tilt, azimuth)
    if not components:
        return spin
    return _combine_with_components(reader, body, spin, components)


def _combine_with_components(reader: QuantityReader, body: int, spin: _Spin, components: _Components) -> _Spin:
    """Fill in what a spin's polar form lacks from its components, and check the two where both are given."""
    last_component = list(components.values())[-1]
    column = reader.column_name(last_component.quantity)  # A fault of the components as a whole names this one.
    has_azimuth = "x" in components or "y" in components

    vector = _cartesian_vector(reader, components, are_required=spin.magnitude is None)
    is_complete = len(vector) == 3
    x, y, z = (vector.get(axis, np.zeros(reader.rows)) for axis in "xyz")
    if vector.keys() == {"z"}:
        aligned = _along_the_axis(z)
        length = aligned.magnitude
        implied_cos_tilt = aligned.cos_tilt + 0 * z  # NaN stays NaN.
    else:
        length = _sqrt_with_gradient(x * x + y * y + z * z)
        implied_cos_tilt = z / reader.xp.maximum(length, TINY)

    if spin.magnitude is None:
        is_too_long = length > 1 + FLOAT32_SLACK
        reader.reject(is_too_long, column, lambda row: f"makes a spin of {length[row]:g}; at most 1 is possible")
        magnitude = clipped(length, 0, 1)
        if not is_complete:
            reader.note("spin_components_assumed", "Cartesian spin components that were not given are zero.")
    else:
        magnitude = spin.magnitude
        # Some of the components may fall short of the magnitude, but all three must make it up.
        gap = abs(length - magnitude) if is_complete else length - magnitude
        reader.require_agreement(gap, column, reader.column_name(f"a_{body}"))
        if "z" not in vector:
            return spin
        implied_cos_tilt = z / reader.xp.maximum(magnitude, SMALLEST_DIVISOR)

    if spin.cos_tilt is not None:
        reader.require_agreement(abs(magnitude * spin.cos_tilt - z), column, _tilt_column_name(reader, body))
    cos_tilt = first_known(spin.cos_tilt, clipped(implied_cos_tilt, -1, 1))
    azimuth = _combine_azimuths(reader, body, spin.azimuth, x, y) if has_azimuth else spin.azimuth
    return _Spin(magnitude, cos_tilt, azimuth)


def _cartesian_vector(reader: QuantityReader, components: _Components, are_required: bool) -> dict[str, Array]:
    """Return those of x, y and z that the components fix. If they are required, a row that lacks one is invalid."""
    if "plane" in components and ("x" in components or "y" in components):
        components = _resolve_in_plane_part(reader, components)

    vector = {}
    for axis, (quantity, values) in components.items():
        vector[axis] = reader.require(values, quantity) if are_required else values
    if "plane" in vector:  # Its azimuth is unknown, and any will do for the magnitude and the tilt.
        vector["x"] = vector.pop("plane")
        vector["y"] = np.zeros(reader.rows)
    return vector


def _resolve_in_plane_part(reader: QuantityReader, components: _Components) -> _Components:
    """Return the components without the part in the plane. It gives whichever of x and y is missing, or checks both."""
    cartesian = dict(components)
    in_plane = cartesian.pop("plane")
    if "x" in cartesian and "y" in cartesian:
        gap = abs(reader.xp.hypot(cartesian["x"].values, cartesian["y"].values) - in_plane.values)
        reader.require_agreement(gap, reader.column_name(in_plane.quantity), "the Cartesian components")
        return cartesian
    known_axis, missing_axis = ("x", "y") if "x" in cartesian else ("y", "x")
    remainder = _sqrt_with_gradient(in_plane.values**2 - cartesian[known_axis].values ** 2)
    cartesian[missing_axis] = _Component(in_plane.quantity, remainder)
    return cartesian


def _combine_azimuths(reader: QuantityReader, body: int, azimuth: Array, x: Array, y: Array) -> Array:
    """Return a spin's azimuth from its own column where there is one, and else from its x and y. They must agree."""
    xp = reader.xp
    is_on_axis = x * x + y * y == 0
    implied = xp.arctan2(y, xp.where(is_on_axis, 1.0, x))  # At (0, 0) the derivative would be NaN.
    if azimuth is not None:
        is_meaningful = xp.hypot(x, y) > NEGLIGIBLE_GAP
        gap = periodic_gap(azimuth, implied) * is_meaningful
        reader.require_agreement(gap, reader.column_name(f"azimuth_{body}"), "the Cartesian components")
    return first_known(azimuth, implied)


def _along_the_axis(signed_spin: Array) -> _Spin:
    """Return a spin along the orbital axis. Its magnitude is a product and not `abs`, for the right derivative at 0."""
    sign = 1.0 - 2.0 * (signed_spin < 0)  # `where` takes several times as long, as the signs are in no order.
    return _Spin(magnitude=sign * signed_spin, cos_tilt=sign, azimuth=None)


def _sqrt_with_gradient(square: Array) -> Array:
    """Return a square root that for JAX is never quite zero, so that a direction, and a derivative, exist there."""
    xp = namespace_of(square)
    floor = 0 if xp is np else TINY
    return xp.sqrt(xp.maximum(square, floor))


# The two spins together.


def _spin_from_chi_eff(reader: QuantityReader, chi_eff: Array, spin_1: _Spin, spin_2: _Spin) -> _Spin:
    """Return the aligned spin that both bodies take when χ_eff is all that gives its size. Any tilts must agree."""
    reader.note("equal_aligned_spins_assumed", "chi_eff was read as two equal spins along the orbital axis.")
    aligned = _along_the_axis(chi_eff)
    for body, spin in ((1, spin_1), (2, spin_2)):
        if spin.cos_tilt is not None:
            gap = abs(spin.cos_tilt - aligned.cos_tilt) * (chi_eff != 0)
            reader.require_agreement(gap, _tilt_column_name(reader, body), "chi_eff, read as aligned spins")
    return aligned


def _aligned_unless_tilted(reader: QuantityReader, spin: _Spin) -> _Spin:
    """Return a spin along the orbital axis wherever it has no tilt, as that of a star that grew up in its binary."""
    if spin.magnitude is None:
        return spin
    lacks_tilt = True if spin.cos_tilt is None else reader.xp.isnan(spin.cos_tilt)
    if could_be_any(lacks_tilt & (spin.magnitude > 0) & reader.answered_rows):
        reader.note("aligned_spins_assumed", "These binaries evolved in isolation, so spins with no tilt are aligned.")
    return spin._replace(cos_tilt=first_known(spin.cos_tilt, np.ones(reader.rows)))


def _with_retrograde_orbits(
    reader: QuantityReader, chi_eff: Array, spin_1: _Spin, spin_2: _Spin, mass_1: Array, mass_2: Array
) -> tuple[_Spin, _Spin]:
    """Return both spins turned over in the rows whose orbit is retrograde, which the sign of χ_eff shows."""
    if any(spin.magnitude is None or spin.cos_tilt is None for spin in (spin_1, spin_2)):
        return spin_1, spin_2
    aligned_as_written = mass_1 * spin_1.magnitude * spin_1.cos_tilt + mass_2 * spin_2.magnitude * spin_2.cos_tilt
    sign = reader.xp.where(aligned_as_written * chi_eff < 0, -1.0, 1.0)
    return spin_1._replace(cos_tilt=sign * spin_1.cos_tilt), spin_2._replace(cos_tilt=sign * spin_2.cos_tilt)


def _read_phi_12(reader: QuantityReader, spin_1: _Spin, spin_2: _Spin) -> Array:
    """Return phi_12 from its own column, or else from pycbc's phi_a, or else from the two spins' azimuths."""
    phi_12 = reader.read("phi_12")
    phi_a = reader.read("phi_a")
    if phi_a is not None and phi_12 is not None:
        gap = periodic_gap(-phi_a, phi_12)
        reader.require_agreement(gap, reader.column_name("phi_a"), reader.column_name("phi_12"))
    if phi_a is not None:
        phi_12 = first_known(phi_12, -phi_a)
    if spin_1.azimuth is None or spin_2.azimuth is None:
        return phi_12

    implied = spin_2.azimuth - spin_1.azimuth
    if phi_12 is not None:
        gap = periodic_gap(phi_12, implied)
        for spin in (spin_1, spin_2):
            if spin.magnitude is not None and spin.cos_tilt is not None:
                # An azimuth means nothing for a spin along the axis.
                in_plane_squared = spin.magnitude**2 * (1 - spin.cos_tilt**2)
                gap = gap * (in_plane_squared > NEGLIGIBLE_GAP**2)
        column = reader.column_name("phi_12" if reader.has("phi_12") else "phi_a")
        reader.require_agreement(gap, column, "the two spins' azimuths")
    return first_known(phi_12, implied)


def _check_effective_spins(
    reader: QuantityReader, chi_eff: Array, chi_a: Array, spins: dict[str, Array], mass_1: Array, mass_2: Array
) -> None:
    """Reject the rows whose χ_eff, or χ_a if it is given, does not follow from the spins that the answer will use."""
    xp = reader.xp
    aligned_1 = _aligned_part(reader, spins["a_1"], spins["cos_tilt_1"])
    aligned_2 = _aligned_part(reader, spins["a_2"], spins["cos_tilt_2"])
    implied = (mass_1 * aligned_1 + mass_2 * aligned_2) / (mass_1 + mass_2)
    column = reader.column_name("chi_eff")

    # Averaging over the tilts would quietly answer for a different chi_eff.
    lacks_tilts = xp.isnan(implied) & ~xp.isnan(chi_eff)
    message = "cannot be used beside spin magnitudes that have no tilts; give the tilts, or leave one of the two out"
    reader.reject(lacks_tilts & ~reader.invalid, column, message)
    reader.require_agreement(abs(implied - chi_eff), column, "the component spins")

    if chi_a is not None:
        implied_chi_a = (mass_2 * aligned_2 - mass_1 * aligned_1) / (mass_1 + mass_2)
        reader.require_agreement(abs(implied_chi_a - chi_a), reader.column_name("chi_a"), "the component spins")


def _aligned_part(reader: QuantityReader, magnitude: Array, cos_tilt: Array) -> Array:
    """Return a spin's part along the orbital axis. It is NaN where a spin that is not zero has no tilt."""
    if cos_tilt is None:
        cos_tilt = np.nan
    return reader.xp.where(magnitude == 0, 0, magnitude * cos_tilt)
