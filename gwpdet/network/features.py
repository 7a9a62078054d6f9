"""The features of a binary that the networks take as input.

A model's card names one of the `FEATURE_SETS`, and its graphs were trained on exactly those numbers in that order. So a
released set never changes. Masses are in solar masses in the detector frame, and distances are in Gpc.

Each function of features returns a list of arrays that broadcast together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gwpdet.arrays import TINY, Array, Namespace, safe_sqrt
from gwpdet.binaries.table import Binaries

Features = Callable[[Namespace, Binaries], list[Array]]

# Every list of the "reach" set opens with these two groups.
MASS_FEATURES = ("log_amplitude", "log_total", "log_eta", "asymmetry_squared")
SPIN_FEATURES = ("chi_eff", "weighted_difference", "difference_squared", "in_plane_squared")

_LEAST_COS_INCLINATION = 0.01  # in the "paper" set; an edge-on binary has no cross polarisation, whose log is a feature


@dataclass(frozen=True)
class FeatureSet:
    """The function that makes the inputs of each kind of graph. It is None if the set has no such graph.

    Args:
        full: For the graph that is given every angle.
        averaged: For the graph that averages over orientation and sky.
        inclined: For the graph that averages over all of those but the inclination.
        isotropic: For the graph that averages over every angle, the tilts too.
    """

    full: Features
    averaged: Features | None = None
    inclined: Features | None = None
    isotropic: Features | None = None


class _Masses(NamedTuple):
    """The MASS_FEATURES, and each body's share of the total mass."""

    features: list[Array]
    share_1: Array
    share_2: Array


def _log_distance(xp: Namespace, binaries: Binaries) -> Array:
    """Return ln of the luminosity distance in Gpc, kept finite at zero."""
    return xp.log(xp.maximum(binaries.luminosity_distance_gpc, TINY))


def _in_plane_squared(magnitude: Array, cos_tilt: Array) -> Array:
    """Return the square of a spin's component in the orbital plane."""
    return magnitude**2 * (1 - cos_tilt**2)


def _masses(xp: Namespace, binaries: Binaries) -> _Masses:
    """Return the features of the masses. The first is the only one in the "reach" set that distance enters."""
    total = binaries.mass_1_detector + binaries.mass_2_detector
    share_1 = binaries.mass_1_detector / total
    share_2 = binaries.mass_2_detector / total
    log_total = xp.log(total)
    log_eta = xp.log(xp.maximum(4 * share_1 * share_2, TINY))  # ln 4η, which is zero for equal masses
    # An inspiral's amplitude goes as (chirp mass)^(5/6) / distance.
    log_amplitude = 5 / 6 * log_total + log_eta / 2 - _log_distance(xp, binaries)
    asymmetry_squared = (share_1 - share_2) ** 2
    return _Masses([log_amplitude, log_total, log_eta, asymmetry_squared], share_1, share_2)


def _intrinsic(xp: Namespace, binaries: Binaries) -> tuple[list[Array], Array]:
    """Return the MASS_FEATURES and SPIN_FEATURES in one list, and the product of the squared in-plane spins.

    All are unchanged when the bodies swap, and are polynomials in the spins. So they are smooth at equal masses and at
    zero spin.
    """
    mass_features, share_1, share_2 = _masses(xp, binaries)

    spin_1z = binaries.a_1 * binaries.cos_tilt_1
    spin_2z = binaries.a_2 * binaries.cos_tilt_2
    chi_eff = share_1 * spin_1z + share_2 * spin_2z
    spin_difference = (spin_1z - spin_2z) / 2
    weighted_difference = (share_1 - share_2) * spin_difference

    # A body's spin angular momentum goes as its mass squared, and so does its weight in the precession.
    weight_1 = share_1**2 / (share_1**2 + share_2**2)
    in_plane_1 = _in_plane_squared(weight_1 * binaries.a_1, binaries.cos_tilt_1)
    in_plane_2 = _in_plane_squared((1 - weight_1) * binaries.a_2, binaries.cos_tilt_2)

    spin_features = [chi_eff, weighted_difference, spin_difference**2, in_plane_1 + in_plane_2]
    return mass_features + spin_features, in_plane_1 * in_plane_2


def _spin_overlap(xp: Namespace, in_plane_product: Array, phi_12: Array) -> Array:
    """Return the dot product of the weighted in-plane spins, scaled to run from −1 to 1."""
    return 4 * safe_sqrt(xp, in_plane_product) * xp.cos(phi_12)


def reach_features(xp: Namespace, binaries: Binaries) -> list[Array]:
    """Return the 17 inputs of the full graph.

    The angles enter through harmonics that share the antenna patterns' symmetries, so the features have no seam where
    an angle wraps around.

    Args:
        xp: `numpy` or `jax.numpy`.
        binaries: The binaries, with every angle.
    """
    intrinsic, in_plane_product = _intrinsic(xp, binaries)
    sin_dec = binaries.sin_declination
    cos_dec_squared = 1 - sin_dec**2
    sin_2_dec = 2 * sin_dec * safe_sqrt(xp, cos_dec_squared)
    cos_ra = xp.cos(binaries.right_ascension)
    sin_ra = xp.sin(binaries.right_ascension)
    return [
        *intrinsic,
        _spin_overlap(xp, in_plane_product, binaries.phi_12),
        2 * binaries.cos_inclination**2 - 1,
        1 - 2 * cos_dec_squared,
        xp.cos(4 * binaries.polarization_angle),
        xp.sin(4 * binaries.polarization_angle) * sin_dec,
        sin_2_dec * cos_ra,
        sin_2_dec * sin_ra,
        cos_dec_squared * (cos_ra**2 - sin_ra**2),
        cos_dec_squared * 2 * cos_ra * sin_ra,
    ]


def averaged_reach_features(xp: Namespace, binaries: Binaries) -> list[Array]:
    """Return the 10 inputs of the graph that averages over orientation and sky.

    The last two are the mean and the variance of the in-plane spins' overlap. So the one graph serves a phi_12 that is
    given, which leaves no variance, and one that is averaged over, which leaves a mean of zero.

    Args:
        xp: `numpy` or `jax.numpy`.
        binaries: The binaries, with both tilts. phi_12 is averaged over where it is None or NaN.
    """
    intrinsic, in_plane_product = _intrinsic(xp, binaries)
    overlap_variance = 8 * in_plane_product
    if binaries.phi_12 is None:
        return [*intrinsic, xp.zeros_like(in_plane_product), overlap_variance]
    lacks_phi_12 = xp.isnan(binaries.phi_12)
    overlap = _spin_overlap(xp, in_plane_product, xp.where(lacks_phi_12, 0, binaries.phi_12))
    return [*intrinsic, overlap * ~lacks_phi_12, overlap_variance * lacks_phi_12]


def inclined_reach_features(xp: Namespace, binaries: Binaries) -> list[Array]:
    """Return the 11 inputs of the graph that averages over sky and polarisation: the averaged graph's, and cos 2ι.

    Args:
        xp: `numpy` or `jax.numpy`.
        binaries: The binaries, with both tilts and the inclination.
    """
    return [*averaged_reach_features(xp, binaries), 2 * binaries.cos_inclination**2 - 1]


def isotropic_reach_features(xp: Namespace, binaries: Binaries) -> list[Array]:
    """Return the 13 inputs of the graph that averages over every angle.

    The SPIN_FEATURES are replaced by their means over isotropic tilts. The five features after them say how widely the
    tilts spread the distance to which a binary is seen.

    Args:
        xp: `numpy` or `jax.numpy`.
        binaries: The binaries. No angle is read.
    """
    mass_features, share_1, share_2 = _masses(xp, binaries)
    _, log_total, _, asymmetry_squared = mass_features
    weighted_squared_1 = (share_1 * binaries.a_1) ** 2
    weighted_squared_2 = (share_2 * binaries.a_2) ** 2
    sum_of_squared_spins = binaries.a_1**2 + binaries.a_2**2

    # Over isotropic tilts, cos θ has a mean of 0, cos² θ of 1/3, and sin² θ of 2/3.
    zeros = xp.zeros_like(sum_of_squared_spins)
    mean_difference_squared = sum_of_squared_spins / 12
    mean_in_plane_squared = (
        2 / 3 * (share_1**2 * weighted_squared_1 + share_2**2 * weighted_squared_2) / (share_1**2 + share_2**2) ** 2
    )
    spin_features = [zeros, zeros, mean_difference_squared, mean_in_plane_squared]

    # Each is shifted and scaled to be of order one.
    spread_features = [
        2 * (weighted_squared_1 + weighted_squared_2) - 1,
        16 * weighted_squared_1 * weighted_squared_2,
        sum_of_squared_spins - 1,
        log_total / 2 - 2,
        4 * asymmetry_squared - 1,
    ]
    return mass_features + spin_features + spread_features


def paper_features(xp: Namespace, binaries: Binaries) -> list[Array]:
    """Return the 15 inputs of Callister, Essick & Holz (2024), in their network's order.

    Unlike theirs, these and their derivatives stay finite for a binary that is edge-on or has no spin.

    Args:
        xp: `numpy` or `jax.numpy`.
        binaries: The binaries, with every angle.
    """
    q = binaries.mass_ratio
    total = binaries.mass_1_detector + binaries.mass_2_detector
    eta = q / (1 + q) ** 2
    chirp_mass = total * eta**0.6

    cos_inclination = xp.maximum(xp.abs(binaries.cos_inclination), _LEAST_COS_INCLINATION)
    log_amplitude = 5 / 6 * xp.log(xp.maximum(chirp_mass, TINY)) - _log_distance(xp, binaries)
    log_plus_squared = 2 * (log_amplitude + xp.log((1 + cos_inclination**2) / 2))
    log_cross_squared = 2 * (log_amplitude + xp.log(cos_inclination))
    polarization = binaries.polarization_angle % math.pi

    spin_difference = (binaries.a_1 * binaries.cos_tilt_1 - binaries.a_2 * binaries.cos_tilt_2) / 2
    in_plane_1 = _in_plane_squared(binaries.a_1, binaries.cos_tilt_1)
    in_plane_2 = _in_plane_squared(q * (3 + 4 * q) / (4 + 3 * q) * binaries.a_2, binaries.cos_tilt_2)
    cross_term = 2 * safe_sqrt(xp, in_plane_1 * in_plane_2) * xp.cos(binaries.phi_12)
    generalised_chi_p = safe_sqrt(xp, in_plane_1 + in_plane_2 + cross_term)
    return [
        log_plus_squared,
        log_cross_squared,
        chirp_mass,
        total,
        eta,
        q,
        binaries.luminosity_distance_gpc,
        binaries.right_ascension % (2 * math.pi),
        binaries.sin_declination,
        cos_inclination,
        xp.sin(polarization),
        xp.cos(polarization),
        binaries.chi_eff,
        spin_difference,
        generalised_chi_p,
    ]


FEATURE_SETS = {
    "reach": FeatureSet(reach_features, averaged_reach_features, inclined_reach_features, isotropic_reach_features),
    "paper": FeatureSet(paper_features),
}


def feature_matrix(xp: Namespace, features: Features, binaries: Binaries) -> Array:
    """Return the features of some binaries as one array, of shape (features, binaries).

    Args:
        xp: `numpy` or `jax.numpy`.
        features: One of the functions of a `FeatureSet`.
        binaries: The binaries, with the angles that the function needs.
    """
    return stack_features(xp, features(xp, binaries))


def stack_features(xp: Namespace, columns: list[Array]) -> Array:
    """Return a list of features as one array, of shape (features, nodes × binaries).

    Args:
        xp: `numpy` or `jax.numpy`.
        columns: The features, which broadcast to (binaries,) or to (nodes, binaries).
    """
    shapes = {getattr(column, "shape", None) for column in columns}
    if len(shapes) > 1:
        columns = xp.broadcast_arrays(*columns)
    return xp.asarray(columns).reshape(len(columns), -1)


def feature_blocks(features: Array) -> dict[str, Array]:
    """Split features into the three inputs of a model that has a trunk.

    They are kept apart because the masses' features are the same at every node of an average, so the work on them is
    done once.

    Args:
        features: Features of the "reach" set, as a list or as an array of shape (features, binaries).
    """
    end_of_masses = len(MASS_FEATURES)
    end_of_spins = end_of_masses + len(SPIN_FEATURES)
    return {
        "masses": features[:end_of_masses],
        "spins": features[end_of_masses:end_of_spins],
        "angles": features[end_of_spins:],
    }
