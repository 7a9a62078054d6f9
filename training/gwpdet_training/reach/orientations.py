"""Which of an injection's angles the correction is fitted at.

The correction cannot change the pattern on the sky. If the real one differs from the simulated one, a fit at each row's
own sky position bends the fall with distance to make up for that, which moves the volume by a few percent. So a row is
fitted with the mean over the angles that the file drew isotropically.
"""

import numpy as np
from scipy.stats import kstest

from gwpdet.arrays import Array
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.network.card import GraphKind

_SKY_ANGLES = ("sin_declination", "polarization_angle", "right_ascension")
_SMALLEST_P_VALUE = 1e-4  # of an angle that still counts as isotropic


def without_orientation(binaries: Binaries) -> Binaries:
    """Return the `binaries` without the angles that the graph "averaged" is a mean over."""
    return binaries.replace(**dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12")))


def with_angles_to_fit(binaries: Binaries) -> tuple[GraphKind, Binaries]:
    """Return the graph to fit a complete file with, and its rows with only the angles that this graph takes.

    Args:
        binaries: Every injection that was generated, found or not.
    """
    given = {name: column for name, column in binaries.columns().items() if not np.isnan(column).any()}
    amplitudes = binaries.chirp_mass_detector ** (5 / 6) / binaries.luminosity_distance_gpc
    is_loud = amplitudes > np.median(amplitudes)
    anisotropic = {name for name in EXTRINSIC_ANGLES if name in given and not _is_isotropic(name, given[name], is_loud)}
    has_every_angle = given.keys() >= {*EXTRINSIC_ANGLES, "phi_12"}
    if has_every_angle and anisotropic & set(_SKY_ANGLES):
        return "full", binaries
    if "cos_inclination" in anisotropic:
        return "inclined", without_orientation(binaries).replace(cos_inclination=binaries.cos_inclination)
    return "averaged", without_orientation(binaries)


def _is_isotropic(name: str, values: Array, is_loud: Array) -> bool:
    """Return whether an angle is uniform, once the values that no detector tells apart are folded together.

    A campaign may have placed the better oriented binaries farther away, so each half is tested by itself.
    """
    periods = {"polarization_angle": np.pi / 2, "right_ascension": 2 * np.pi}
    shares = values / periods[name] % 1 if name in periods else np.abs(values)
    return all(kstest(half, "uniform").pvalue > _SMALLEST_P_VALUE for half in (shares[is_loud], shares[~is_loud]))
