"""The three inner products of a waveform that give its SNR from any direction: ⟨h+|h+⟩, ⟨h×|h×⟩ and ⟨h+|h×⟩."""

import lal
import lalsimulation
import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError
from gwpdet_training.simulation.detectors import Network

_REFERENCE_FREQUENCY = 10.0  # where the LVK's black hole injections define their spins
_LATEST_REFERENCE = 0.015  # M f, so that the heaviest binaries' spins are still defined before merger
_EARLIEST_END, _LATEST_END = 0.1, 0.3  # M f at which models of the ringdown end; the second is IMRPhenomX's
_LARGEST_SPIN = 0.999
# From this total mass up, the spins are defined at one M f, so mass only stretches a waveform in frequency.
SCALES_WITH_MASS_FROM = _LATEST_REFERENCE / (_REFERENCE_FREQUENCY * lal.MTSUN_SI)


def inner_products(network: Network, binaries: Binaries, rng: np.random.Generator) -> Array:
    """As `at_phases`, with the orbital phase and the spins' common azimuth drawn."""
    return at_phases(network, binaries, *rng.uniform(0, 2 * np.pi, (2, len(binaries))))


def at_phases(network: Network, binaries: Binaries, phase: Array, azimuth: Array) -> Array:
    """At 1 Gpc, by binary, epoch, detector and product. They are zero for a signal that ends below the band.

    `phase` is the orbital phase and `azimuth` the primary spin's, in radians at the reference frequency.
    """
    spectra = power_spectra(network.settings.approximant, network.frequencies, binaries, phase, azimuth)
    return np.einsum("npf,edf->nedp", spectra, network.noise_weights)


def power_spectra(waveform: str, frequencies: Array, binaries: Binaries, phase: Array, azimuth: Array) -> Array:
    """Return |h+|², |h×|² and Re h+ h×* at 1 Gpc, by binary, product and frequency.

    Args:
        waveform: The name of one of lalsimulation's approximants.
        frequencies: In Hz, rising.
        binaries: Each with its inclination, tilts and phi_12.
        phase: The orbital phase, in radians at the reference frequency.
        azimuth: The primary spin's azimuth, likewise.
    """
    try:
        approximant = lalsimulation.SimInspiralGetApproximantFromString(waveform)
    except RuntimeError:
        raise InvalidInputError(f"lalsimulation has no approximant {waveform!r}") from None
    sequence = lal.CreateREAL8Vector(len(frequencies))
    sequence.data = frequencies

    total_seconds = (binaries.mass_1_detector + binaries.mass_2_detector) * lal.MTSUN_SI
    arguments = np.column_stack(
        [
            phase,
            binaries.mass_1_detector * lal.MSUN_SI,
            binaries.mass_2_detector * lal.MSUN_SI,
            *_cartesian(binaries.a_1, binaries.cos_tilt_1, azimuth),
            *_cartesian(binaries.a_2, binaries.cos_tilt_2, azimuth + binaries.phi_12),
            np.minimum(_REFERENCE_FREQUENCY, _LATEST_REFERENCE / total_seconds),
            np.full(len(binaries), 1e9 * lal.PC_SI),
            np.arccos(binaries.cos_inclination),
        ]
    )
    spectra = np.zeros((len(binaries), 3, len(frequencies)))
    starts = total_seconds * frequencies[0]
    for row, values in enumerate(arguments.tolist()):
        if starts[row] > _LATEST_END:
            continue
        try:
            series = lalsimulation.SimInspiralChooseFDWaveformSequence(*values, lal.CreateDict(), approximant, sequence)
        except RuntimeError:
            if starts[row] > _EARLIEST_END:
                continue  # this model's signal ends below the band
            mass = total_seconds[row] / lal.MTSUN_SI
            message = f"{waveform} has no waveform for {mass:.3g} solar masses in the detector frame"
            raise InvalidInputError(f"{message} at a mass ratio of {binaries.mass_ratio[row]:.3g}") from None
        plus, cross = series[0].data.data, series[1].data.data
        spectra[row] = np.abs(plus) ** 2, np.abs(cross) ** 2, (plus * cross.conj()).real
    return spectra


def _cartesian(magnitude: Array, cos_tilt: Array, azimuth: Array) -> tuple[Array, Array, Array]:
    magnitude = np.minimum(magnitude, _LARGEST_SPIN)
    in_plane = magnitude * np.sqrt(1 - cos_tilt**2)
    return in_plane * np.cos(azimuth), in_plane * np.sin(azimuth), magnitude * cos_tilt
