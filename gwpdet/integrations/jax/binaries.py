"""Binaries whose numbers may be traced, under the names that `Emulator` takes."""

from collections.abc import Mapping

import jax.numpy as jnp

from gwpdet.arrays import TINY, Array, safe_sqrt
from gwpdet.binaries.fields import Convention
from gwpdet.binaries.names import DISTANCES, MASS_PAIRS, Layout, is_history, refuse_unknown, resolve
from gwpdet.binaries.quantities import LARGEST_BARE_DISTANCE
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.interface import warn_of


class _Quantities:
    """Each quantity in our units. Traced columns that repeat one could not be compared, so all must be used."""

    def __init__(self, columns: Mapping[str, Array], layout: Layout) -> None:
        self._layout, self._unused = layout, {*layout.columns, *filter(is_history, columns)}
        self._columns, self.possible = columns, jnp.array(True)

    def has(self, *quantities: str) -> bool:
        return all(quantity in self._layout.sources for quantity in quantities)

    def take(self, quantity: str) -> Array:
        if not self.has(quantity):
            return None
        source = self._layout.sources[quantity][0]
        self._unused.discard(source.column)
        kind, convert, column = source.field.kind, source.field.convert, self._columns[source.column]
        self.possible &= jnp.isfinite(column) & (column > 0 if kind.low > 0 else True)
        if kind.rounding or kind.low == 0:
            highest = LARGEST_BARE_DISTANCE if source.assumed and kind.unit == "Gpc" else min(kind.high, 1e30)
            self.possible &= (column >= kind.low - kind.rounding) & (column <= highest + kind.rounding)
        return getattr(jnp, convert.__name__, convert)(column) if convert else column

    def require_all_used(self) -> None:
        for column in sorted(self._unused):
            raise InvalidInputError(
                "repeats what other columns give, or is read only by Emulator; leave it out", field=column
            )


def as_binaries(
    given: Mapping[str, Array], cosmology: Cosmology, convention: Convention | None = None
) -> tuple[Binaries, Array]:
    """Flat columns, and which of them are possible, in the shape that the inputs broadcast to."""
    refuse_unknown(given)
    layout = resolve(tuple(given), convention)
    warn_of(layout.notes)
    arrays = jnp.broadcast_arrays(*(jnp.asarray(value, dtype=float) for value in given.values()))
    quantities = _Quantities({name: array.ravel() for name, array in zip(given, arrays, strict=True)}, layout)
    distance, redshift = _distance(quantities, cosmology)
    angles = {name: quantities.take(name) for name in EXTRINSIC_ANGLES}
    if angles["cos_inclination"] is None:
        angles["cos_inclination"] = quantities.take("cos_theta_jn")
    mass_1, mass_2 = _masses(quantities, redshift)
    binaries = Binaries(mass_1, mass_2, distance, redshift, **_spins(quantities, redshift), **angles)
    quantities.require_all_used()
    return binaries, quantities.possible.reshape(arrays[0].shape)


def _distance(quantities: _Quantities, cosmology: Cosmology) -> tuple[Array, Array]:
    name = next(name for name in DISTANCES if quantities.has(name))
    values = quantities.take(name)
    if name == "luminosity_distance":
        return values, cosmology.redshift(values, jnp)
    redshift = values if name == "redshift" else cosmology.redshift_at_comoving(values, jnp)
    return cosmology.luminosity_distance(redshift, jnp), redshift


def _masses(quantities: _Quantities, redshift: Array) -> tuple[Array, Array]:
    frame, first, second = next(pair for pair in MASS_PAIRS if quantities.has(*pair[1:]))
    one, two = quantities.take(first), quantities.take(second)
    if second == "mass_ratio":
        quantities.possible &= two <= 1 + 1e-6
        one = one * (1 + two) ** 0.2 / two**0.6 if first.startswith("chirp") else one
        two = one * two
    return (one * (1 + redshift), two * (1 + redshift)) if frame == "source" else (one, two)


def _spins(quantities: _Quantities, like: Array) -> dict[str, Array]:
    """A spin that is not given is zero, and its angles then have values that do not matter."""
    zeros, columns, azimuths = jnp.zeros_like(like), {}, []
    has_any = any(
        quantities.has(name)
        for n in "12"
        for name in (f"a_{n}", f"in_plane_{n}", *(f"spin_{n}{axis}" for axis in "xyz"))
    )
    chi_eff = None if has_any else quantities.take("chi_eff")
    for n in (1, 2):
        magnitude, azimuth = quantities.take(f"a_{n}"), quantities.take(f"azimuth_{n}")
        if magnitude is not None:
            cos_tilt = quantities.take(
                next(filter(quantities.has, (f"{kind}cos_tilt_{n}" for kind in ("", "last_", "earlier_"))), "")
            )
            if cos_tilt is None and quantities.has(f"spin_{n}z"):
                cos_tilt = quantities.take(f"spin_{n}z") / jnp.maximum(magnitude, TINY)
                quantities.possible &= jnp.abs(cos_tilt) <= 1 + 1e-6
        else:
            x, y, z = (quantities.take(f"spin_{n}{axis}") for axis in "xyz")
            in_plane = quantities.take(f"in_plane_{n}") if x is None and y is None else None
            z = chi_eff if chi_eff is not None else zeros if z is None else z
            if in_plane is not None:
                magnitude = safe_sqrt(jnp, in_plane**2 + z * z)
                cos_tilt = z / magnitude
                quantities.possible &= magnitude <= 1 + 1e-6
            elif x is None and y is None:
                # Signed, which the features allow, so that the derivative at zero is right.
                magnitude, cos_tilt = z, zeros + 1
                columns["phi_12"] = zeros
                if chi_eff is None and not quantities.has(f"spin_{n}z"):
                    quantities.take(f"cos_tilt_{n}")
            else:
                x, y = (zeros if part is None else part for part in (x, y))
                magnitude = safe_sqrt(jnp, x * x + y * y + z * z)
                cos_tilt, azimuth = z / magnitude, jnp.arctan2(y, jnp.where(x * x + y * y > 0, x, 1.0))
                quantities.possible &= magnitude <= 1 + 1e-6
        columns |= {f"a_{n}": magnitude, f"cos_tilt_{n}": cos_tilt}
        azimuths.append(azimuth)
    if all(azimuth is not None for azimuth in azimuths):
        return columns | {"phi_12": azimuths[1] - azimuths[0]}
    return columns | ({"phi_12": quantities.take("phi_12")} if quantities.has("phi_12") else {})
