"""The noise in a detection's measured parameters.

It is normal and independent in four coordinates, each of which covers the whole real line:

    g(x) = ln x − 1 / (2 x²),     ± ln q,     artanh χ_eff,     ln D

Here x is the detector-frame chirp mass over the card's transition mass. Since dg / d ln x = (1 + x²) / x², a constant
error in g is an error in ln x that grows as x² for light binaries, and levels off for heavy ones. Exchanging the two
bodies changes the sign of ln q, so either sign stands for the same mass ratio, and no observed one exceeds 1.

The widths depend only on data: the loudness, and the observed chirp mass.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, special
from gwpdet.binaries.table import Binaries
from gwpdet.network.measurement import REFERENCE_SNR, MeasurementErrors

_LARGEST_CHI_EFF = 1 - 1e-9
_NEAREST_GPC = 1e-9


class Parameters(NamedTuple):
    """The four that are measured."""

    chirp_mass_detector: Array  # solar masses
    mass_ratio: Array
    chi_eff: Array
    luminosity_distance_gpc: Array


def measure(binaries: Binaries, errors: MeasurementErrors, snr: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The observed coordinates and the widths of their noise, each by coordinate and binary.

    Args:
        binaries: The true ones.
        errors: The widths at an SNR of 10.
        snr: What sets each one's widths. It must be known from the data alone.
        rng: Draws the noise.
    """
    x = binaries.chirp_mass_detector / errors.transition_mass
    true = [
        np.log(x) - 1 / (2 * x**2),
        np.log(binaries.mass_ratio),
        np.arctanh(np.clip(binaries.chi_eff, -_LARGEST_CHI_EFF, _LARGEST_CHI_EFF)),
        np.log(np.maximum(binaries.luminosity_distance_gpc, _NEAREST_GPC)),
    ]
    noise, scale = rng.standard_normal((4, len(x))), REFERENCE_SNR / snr
    observed_x = _scaled_chirp_mass(true[0] + scale * errors.log_chirp_mass * noise[0])
    heaviness = observed_x**2 / (1 + observed_x**2)
    others = (errors.log_mass_ratio, errors.chi_eff, errors.log_distance)
    widths = scale * np.array(
        [np.full(len(x), errors.log_chirp_mass), *(light + (heavy - light) * heaviness for light, heavy in others)]
    )
    return true + widths * noise, widths


def _scaled_chirp_mass(g: Array) -> Array:
    """The inverse of g. With w = 1 / x², it is w + ln w = −2 g, which defines Wright's omega function."""
    return special(np).wrightomega(-2 * g) ** -0.5


def parameters_at(coordinates: Array, errors: MeasurementErrors) -> Parameters:
    """The parameters that the four `coordinates` stand for, under the transition mass of these `errors`."""
    g, log_ratio, stretched_spin, log_distance = coordinates
    chirp_mass = errors.transition_mass * _scaled_chirp_mass(g)
    return Parameters(chirp_mass, np.exp(-np.abs(log_ratio)), np.tanh(stretched_spin), np.exp(log_distance))


def jacobian(at: Parameters, errors: MeasurementErrors) -> Array:
    """|∂(ln chirp mass, ln q, χ_eff, ln D) / ∂ coordinates|, `at` some parameters and under these `errors`."""
    x_squared = (at.chirp_mass_detector / errors.transition_mass) ** 2
    return x_squared / (1 + x_squared) * (1 - at.chi_eff**2)
