"""Detector-frame masses and luminosity distance, from whichever fields give them."""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.names import DISTANCES, MASS_PAIRS
from gwpdet.binaries.reading import Reading, relative_gap
from gwpdet.cosmology import Cosmology

_MASS_QUANTITIES = tuple(dict.fromkeys(quantity for _, *pair in MASS_PAIRS for quantity in pair))


def read_distance(reading: Reading, cosmology: Cosmology) -> tuple[Array, Array]:
    """Luminosity distance in Gpc, and redshift."""
    given = [quantity for quantity in DISTANCES if reading.has(quantity)]
    distance, redshift = _distance_from(given[0], reading, cosmology)
    for quantity in given[1:]:
        other_distance, other_redshift = _distance_from(quantity, reading, cosmology)
        # Compare in the quantity that the user wrote, so that 2% means what it says.
        if quantity == "redshift":
            gap = relative_gap(other_redshift, redshift)
        else:
            gap = relative_gap(other_distance / (1 + other_redshift), distance / (1 + redshift))
        reading.require_agreement(gap, reading.column(quantity), reading.column(given[0]))
        unset = np.isnan(distance)
        distance, redshift = np.where(unset, other_distance, distance), np.where(unset, other_redshift, redshift)
    return distance, redshift


def _distance_from(quantity: str, reading: Reading, cosmology: Cosmology) -> tuple[Array, Array]:
    values = reading.get(quantity)
    if quantity == "luminosity_distance":
        # NaN is left only where a bare distance gave way to another column.
        return values, cosmology.redshift(np.fmax(values, 0)) + 0 * values
    if quantity == "redshift":
        return cosmology.luminosity_distance(values), values
    edge = cosmology.farthest_comoving_distance
    message = f"lies beyond the observable universe; give a comoving distance below {edge:.1f} Gpc"
    reading.reject(values > edge, reading.column(quantity), lambda _: message)
    redshift = cosmology.redshift_at_comoving(values)
    return values * (1 + redshift), redshift


def read_masses(reading: Reading, redshift: Array) -> tuple[Array, Array]:
    """Detector-frame masses, in the user's order."""
    given = {quantity: reading.get(quantity) for quantity in _MASS_QUANTITIES if reading.has(quantity)}
    frame, first, second = next(pair for pair in MASS_PAIRS if pair[1] in given and pair[2] in given)
    one, two = given.pop(first), given.pop(second)
    if second == "mass_ratio":
        ratio = two
        message = "makes the second body the heavier; mass_ratio is m2/m1 and at most 1, pycbc's q is m1/m2"
        reading.reject(ratio > 1 + 1e-6, reading.column(second), lambda _: message)
        if first.startswith("chirp"):
            one = one * (1 + ratio) ** 0.2 / ratio**0.6
        two = one * ratio
    if frame == "source":
        one, two = one * (1 + redshift), two * (1 + redshift)

    winners = f"{reading.column(first)} and {reading.column(second)}"
    for quantity, values in given.items():
        if quantity == "mass_ratio":
            gap = np.minimum(relative_gap(values, two / one), relative_gap(values, np.minimum(one / two, two / one)))
        else:
            body = quantity.rpartition("_")[0]
            implied = one if body == "mass_1" else two if body == "mass_2" else (one * two) ** 0.6 / (one + two) ** 0.2
            gap = relative_gap(values, implied / (1 + redshift) if quantity.endswith("source") else implied)
        reading.require_agreement(gap, reading.column(quantity), winners)
    return one, two
