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

from gwpdet.arrays import Array, scipy_special
from gwpdet.binaries.table import Binaries
from gwpdet.network.measurement import REFERENCE_SNR, MeasurementErrors

COORDINATE_COUNT = 4
# These two limits keep the coordinates finite.
_LARGEST_CHI_EFF = 1 - 1e-9
_NEAREST_GPC = 1e-9


class MeasuredParameters(NamedTuple):
    """The four parameters of a binary that are measured.

    Args:
        chirp_mass_detector: The chirp mass in the detector frame, in solar masses.
        mass_ratio: The lighter mass over the heavier.
        chi_eff: The effective aligned spin.
        luminosity_distance_gpc: The luminosity distance, in Gpc.
    """

    chirp_mass_detector: Array
    mass_ratio: Array
    chi_eff: Array
    luminosity_distance_gpc: Array


class Measurement(NamedTuple):
    """Some detections' noisy data. Both arrays are by coordinate and binary.

    Args:
        coordinates: The four observed coordinates.
        widths: The standard deviations of their noise.
    """

    coordinates: Array
    widths: Array


def measure(binaries: Binaries, errors: MeasurementErrors, snr: Array, rng: np.random.Generator) -> Measurement:
    """Return the binaries' coordinates with noise added, and the widths of that noise.

    Args:
        binaries: The true parameters.
        errors: The widths at an SNR of 10.
        snr: The SNR that sets each binary's widths. It must be known from the data alone.
        rng: Draws the noise.
    """
    true_coordinates = _coordinates_of(binaries, errors)
    standard_noise = rng.standard_normal(true_coordinates.shape)
    width_scale = REFERENCE_SNR / snr

    # The chirp mass is observed first, because the other widths depend on its observed value.
    observed_g = true_coordinates[0] + width_scale * errors.log_chirp_mass * standard_noise[0]
    observed_x = _scaled_chirp_mass(observed_g)
    heaviness = observed_x**2 / (1 + observed_x**2)  # from 0 for a light binary to 1 for a heavy one

    reference_widths = [np.full(len(heaviness), errors.log_chirp_mass)]
    for light_width, heavy_width in (errors.log_mass_ratio, errors.chi_eff, errors.log_distance):
        reference_widths.append(light_width + (heavy_width - light_width) * heaviness)
    widths = width_scale * np.array(reference_widths)
    return Measurement(true_coordinates + widths * standard_noise, widths)


def _coordinates_of(binaries: Binaries, errors: MeasurementErrors) -> Array:
    """Return the binaries' four coordinates, with no noise, by coordinate and binary."""
    x = binaries.chirp_mass_detector / errors.transition_mass
    g = np.log(x) - 1 / (2 * x**2)
    log_mass_ratio = np.log(binaries.mass_ratio)
    artanh_chi_eff = np.arctanh(np.clip(binaries.chi_eff, -_LARGEST_CHI_EFF, _LARGEST_CHI_EFF))
    log_distance = np.log(np.maximum(binaries.luminosity_distance_gpc, _NEAREST_GPC))
    return np.array([g, log_mass_ratio, artanh_chi_eff, log_distance])


def _scaled_chirp_mass(g: Array) -> Array:
    """Return x from g(x). With w = 1 / x², the relation is w + ln w = −2 g, which defines Wright's omega function."""
    return scipy_special(np).wrightomega(-2 * g) ** -0.5


def parameters_at(coordinates: Array, errors: MeasurementErrors) -> MeasuredParameters:
    """Return the parameters that some coordinates stand for.

    Args:
        coordinates: The four coordinates, along the first axis.
        errors: The run's measurement errors, whose transition mass defines the first coordinate.
    """
    g, signed_log_mass_ratio, artanh_chi_eff, log_distance = coordinates
    return MeasuredParameters(
        chirp_mass_detector=errors.transition_mass * _scaled_chirp_mass(g),
        mass_ratio=np.exp(-np.abs(signed_log_mass_ratio)),
        chi_eff=np.tanh(artanh_chi_eff),
        luminosity_distance_gpc=np.exp(log_distance),
    )


def jacobian(parameters: MeasuredParameters, errors: MeasurementErrors) -> Array:
    """Return |∂(ln chirp mass, ln q, χ_eff, ln D) / ∂ coordinates|.

    Args:
        parameters: The points at which it is wanted.
        errors: The run's measurement errors, whose transition mass defines the first coordinate.
    """
    x_squared = (parameters.chirp_mass_detector / errors.transition_mass) ** 2
    return x_squared / (1 + x_squared) * (1 - parameters.chi_eff**2)
