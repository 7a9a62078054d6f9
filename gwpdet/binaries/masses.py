"""Read the detector-frame masses and the luminosity distance, from whichever fields give them.

Adding `0 * values` to a result carries over the NaN of each row that lacks a value, on NumPy and JAX alike.
"""

import numpy as np

from gwpdet.arrays import TINY, Array, could_be_any
from gwpdet.binaries.agreement import in_wrong_frame, relative_gap
from gwpdet.binaries.fields import FLOAT32_SLACK
from gwpdet.binaries.names import DISTANCES, MASS_PAIRS, MassPair
from gwpdet.binaries.quantities import STAND_IN, QuantityReader
from gwpdet.binaries.table import chirp_mass
from gwpdet.cosmology import Cosmology

_MASS_QUANTITIES = tuple(dict.fromkeys(quantity for pair in MASS_PAIRS for quantity in (pair.first, pair.second)))

# Another cosmology moves a distance by a few percent, so only a larger factor of 1 + z shows a comoving distance.
_REDSHIFT_THAT_SHOWS_COMOVING = 0.1


def read_distance(reader: QuantityReader, cosmology: Cosmology) -> tuple[Array, Array]:
    """Return each binary's luminosity distance in Gpc, and its redshift.

    Each row takes the first of DISTANCES that it has, and the others must agree with that.

    Args:
        reader: The table's reader, which collects the faults.
        cosmology: Converts between distances and redshifts.
    """
    xp = reader.xp
    preferred, *others = [quantity for quantity in DISTANCES if reader.has(quantity)]
    if not others:
        return _distance_and_redshift(reader, cosmology, preferred, reader.read(preferred))

    distance, z = _read_distance_with_gaps(reader, cosmology, preferred)
    preferred_column = reader.column_name(preferred)
    for quantity in others:
        column = reader.column_name(quantity)
        other_distance, other_z = _read_distance_with_gaps(reader, cosmology, quantity)

        ratio = other_distance / xp.maximum(distance, TINY)
        one_is_comoving = in_wrong_frame(ratio, xp.where(z > _REDSHIFT_THAT_SHOWS_COMOVING, z, 0))
        reader.reject_disagreement(one_is_comoving, column, preferred_column, "by a factor of 1 + z")

        # Compare in the quantity that the user wrote, so that the tolerance means what it says.
        if quantity == "redshift":
            written = other_z
            implied = z
        else:
            written = other_distance / (1 + other_z)
            implied = distance / (1 + z)
        gap = xp.minimum(relative_gap(written, implied), relative_gap(implied, written))
        reader.require_agreement(gap, column, preferred_column, rounded=(column, preferred_column))

        is_missing = xp.isnan(distance)
        distance = xp.where(is_missing, other_distance, distance)
        z = xp.where(is_missing, other_z, z)
    return reader.require(distance, preferred), xp.nan_to_num(z, nan=STAND_IN)


def _read_distance_with_gaps(reader: QuantityReader, cosmology: Cosmology, quantity: str) -> tuple[Array, Array]:
    """Return what `_distance_and_redshift` does for one of DISTANCES, with NaN in the rows that lack it."""
    values = reader.read_optional(quantity)
    without_nan = reader.xp.nan_to_num(values)  # The cosmology's tables cannot be read at NaN.
    distance, z = _distance_and_redshift(reader, cosmology, quantity, without_nan)
    return distance + 0 * values, z + 0 * values


def _distance_and_redshift(
    reader: QuantityReader, cosmology: Cosmology, quantity: str, values: Array
) -> tuple[Array, Array]:
    """Return the luminosity distance in Gpc and the redshift, from the values of one of DISTANCES, without NaN."""
    if quantity == "luminosity_distance":
        return values, cosmology.redshift(values)
    if quantity == "redshift":
        return cosmology.luminosity_distance(values), values

    horizon = cosmology.farthest_comoving_distance
    message = "lies beyond the observable universe; give a comoving distance below {:.1f} Gpc"
    reader.reject(values > horizon, reader.column_name(quantity), lambda _row: message.format(horizon))
    z = cosmology.redshift_at_comoving(values)
    return cosmology.luminosity_distance(z), z


def read_masses(reader: QuantityReader, redshift: Array) -> tuple[Array, Array]:
    """Return both detector-frame masses in solar masses, in the user's order, so that the first may be the lighter.

    Each row takes the first of MASS_PAIRS that it has, and every other column of masses must agree with that.

    Args:
        reader: The table's reader, which collects the faults.
        redshift: Each binary's redshift.
    """
    xp = reader.xp
    quantities = {quantity: reader.read_optional(quantity) for quantity in _MASS_QUANTITIES if reader.has(quantity)}
    preferred, *fallbacks = [pair for pair in MASS_PAIRS if pair.first in quantities and pair.second in quantities]

    m1, m2 = _masses_from_pair(reader, preferred, quantities, redshift, used_rows=np.True_)
    for pair in fallbacks:
        is_missing = xp.isnan(m1 + m2)
        if could_be_any(is_missing):
            other_m1, other_m2 = _masses_from_pair(reader, pair, quantities, redshift, used_rows=is_missing)
            m1 = xp.where(is_missing, other_m1, m1)
            m2 = xp.where(is_missing, other_m2, m2)
    m1 = reader.require(m1, preferred.first)
    m2 = reader.require(m2, preferred.second)

    used_columns = (reader.column_name(preferred.first), reader.column_name(preferred.second))
    used = " and ".join(used_columns)
    for quantity, values in quantities.items():
        if quantity in (preferred.first, preferred.second):
            continue
        column = reader.column_name(quantity)
        if quantity == "mass_ratio":
            # It may follow the user's order of the bodies, or be the lighter over the heavier.
            gap = xp.minimum(relative_gap(values, m2 / m1), relative_gap(values, xp.minimum(m1 / m2, m2 / m1)))
        else:
            implied = _implied_mass(quantity, m1, m2, redshift)
            reader.reject_disagreement(in_wrong_frame(values / implied, redshift), column, used, "by a factor of 1 + z")
            gap = relative_gap(values, implied)
        reader.require_agreement(gap, column, used, rounded=(column, *used_columns))
    return m1, m2


def _masses_from_pair(
    reader: QuantityReader, pair: MassPair, quantities: dict[str, Array], redshift: Array, used_rows: Array
) -> tuple[Array, Array]:
    """Return the detector-frame masses that one pair of quantities gives. Only the rows that use it can be at fault."""
    m1 = quantities[pair.first]
    if pair.second == "mass_ratio":
        q = quantities["mass_ratio"]
        message = "makes the second body the heavier; mass_ratio is m2/m1 and at most 1, pycbc's q is m1/m2"
        reader.reject(used_rows & (q > 1 + FLOAT32_SLACK), reader.column_name("mass_ratio"), message)
        if pair.first.startswith("chirp_mass"):
            # Where q is missing, m1 must stay a number, so that the fault names q and not the chirp mass.
            m1_over_chirp_mass = reader.xp.nan_to_num((1 + q) ** 0.2 / q**0.6, nan=1)
            m1 = quantities[pair.first] * m1_over_chirp_mass
        m2 = m1 * q
    else:
        m2 = quantities[pair.second]

    if pair.frame == "source":
        stretch = 1 + redshift
        return m1 * stretch, m2 * stretch
    return m1, m2


def _implied_mass(quantity: str, m1: Array, m2: Array, redshift: Array) -> Array:
    """Return the value of a quantity such as `chirp_mass_source` that two detector-frame masses imply."""
    which_mass, _, frame = quantity.rpartition("_")
    if which_mass == "mass_1":
        mass = m1
    elif which_mass == "mass_2":
        mass = m2
    else:
        mass = chirp_mass(m1, m2)
    return mass / (1 + redshift) if frame == "source" else mass
