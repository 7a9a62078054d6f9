"""How far heavy binaries are seen, on average over every angle but the tilts.

A heavy binary's waveform depends on its total mass M only through M f. So one set of waveforms serves every mass and
every network, and a few minutes give far more binaries near the edge of the band than a campaign has.
"""

from dataclasses import dataclass
from functools import partial

import lal
import numpy as np
from scipy.stats import qmc

from gwpdet.arrays import Array
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import Domain
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.simulation.detectors import Network, frequency_edges
from gwpdet_training.simulation.search import pass_probability, snr_factors
from gwpdet_training.simulation.shards import Shard, binaries_of, run_shards
from gwpdet_training.simulation.waveforms import power_spectra
from gwpdet_training.workspace import Workspace

_TOTAL_MASS = 1000.0  # solar masses, of the waveforms that are stored
# Edges of the bins in M f. They are closer over the ringdown, where a spectrum falls steeply.
_EDGES = np.concatenate([np.geomspace(0.012, 0.05, 30)[:-1], np.geomspace(0.05, 0.3, 110)])
_POWER_UNIT = 1e-44  # squared strain per Hz², which is too small for float32 as it stands
# Each binary's waveforms lie on a lattice in inclination, the spins' azimuth about the line of sight, phase and phi_12.
_VIEWS, _LATTICE = 13, np.array([1, 5, 3, 2])
# At exactly equal masses, and nowhere near them, IMRPhenomXPHM gives a spinning binary the wrong ringdown.
_LARGEST_RATIO = 1 - 1e-6
_SKIES = 128
_BINARIES_AT_ONCE = 50
_MASS_STRIDE = 4  # each binary is put at every fourth mass, because neighbours say nearly the same
_LOG_SNRS = np.linspace(-3, 6, 1801)  # over the threshold


@dataclass(frozen=True)
class MeanDistances:
    """Binaries at 1 Gpc, and the mean distance at which each would just be detected.

    Attributes:
        binaries: Their masses, spin magnitudes and tilts.
        distances: In Gpc. Each is the integral over luminosity distance of P over its ceiling.
    """

    binaries: Binaries
    distances: Array


def simulate_spectra(approximant: str, domain: Domain, count: int, workspace: Workspace) -> Shard:
    """Return binaries of one total mass, with their `spectra` by binary, view, product and bin of M f.

    They depend on no detector and on no recipe's seed, so recipes with the same domain share them in the cache.

    Args:
        approximant: The name of the waveform model.
        domain: Gives the range of mass ratios and spins.
        count: The number of binaries.
        workspace: Where the shards are kept.
    """
    folder = workspace.folder("spectra", approximant, domain, _EDGES.round(8), _VIEWS)
    simulate = partial(_simulate, approximant, domain)
    return run_shards("Simulating heavy binaries", simulate, count, folder, workspace.scheduler)


def _simulate(approximant: str, domain: Domain, number: int, count: int) -> Shard:
    rng = np.random.default_rng([number, count])
    frequencies = np.sqrt(_EDGES[1:] * _EDGES[:-1]) / (_TOTAL_MASS * lal.MTSUN_SI)
    binaries = _with_total_mass(Coverage(domain, frequencies[0]).draw(count, rng), _TOTAL_MASS)
    offsets = rng.random((count, len(_LATTICE)))
    spectra = []
    for view in range(_VIEWS):
        inclination, *turns = ((offsets + view * _LATTICE / _VIEWS) % 1).T
        azimuth, phase, phi_12 = 2 * np.pi * np.array(turns)
        seen = binaries.replace(cos_inclination=2 * inclination - 1, phi_12=phi_12)
        spectra.append(power_spectra(approximant, frequencies, seen, phase, azimuth - phase) / _POWER_UNIT)
    return binaries.columns() | {"spectra": np.stack(spectra, axis=1, dtype=np.float32)}


def _with_total_mass(binaries: Binaries, total_mass: Array | float) -> Binaries:
    mass_ratio = np.minimum(binaries.mass_ratio, _LARGEST_RATIO)
    mass_1 = total_mass / (1 + mass_ratio)
    return binaries.replace(mass_1_detector=mass_1, mass_2_detector=mass_1 * mass_ratio)


def mean_distances(network: Network, spectra: Shard, total_masses: tuple[float, float], seed: int) -> MeanDistances:
    """Put each simulated binary at many total masses, and find how far the network sees it at each.

    Args:
        network: The detectors and their search, finely resolved in frequency.
        spectra: From `simulate_spectra`.
        total_masses: The lightest and the heaviest, in solar masses in the detector frame.
        seed: Chooses the sky positions and times.
    """
    # At these masses the band begins on the edge of a bin, so no steep spectrum is cut in the middle of one.
    masses = _EDGES / (network.settings.lowest_frequency * lal.MTSUN_SI)
    masses = masses[(masses >= total_masses[0]) & (masses <= total_masses[1])]
    weights = _noise_weights(network, masses)
    simulated = binaries_of(spectra)
    rng = np.random.default_rng(seed)

    rows, row_masses, distances = [], [], []
    for number, start in enumerate(range(0, len(simulated), _BINARIES_AT_ONCE)):
        chosen = np.arange(start, min(start + _BINARIES_AT_ONCE, len(simulated)))
        some_masses = slice(number % _MASS_STRIDE, None, _MASS_STRIDE)
        rows.append(np.repeat(chosen, len(masses[some_masses])))
        row_masses.append(np.tile(masses[some_masses], len(chosen)))

        patterns, detectors = _skies(network, simulated[:_SKIES], rng)
        products = np.einsum("bvpf,medf->bvmedp", spectra["spectra"][chosen], weights[some_masses], optimize=True)
        squared_snrs = np.tensordot(products, patterns, axes=3)
        snrs = np.sqrt(np.maximum(squared_snrs, 0)).mean(axis=1).reshape(-1, _SKIES)
        chirp_masses = _with_total_mass(simulated[rows[-1]], row_masses[-1]).chirp_mass_detector
        snrs = snrs * snr_factors(network.settings, chirp_masses, detectors[None])
        distances.append(snrs @ _distance_per_snr(network, detectors) / _SKIES)

    binaries = _with_total_mass(simulated[np.concatenate(rows)], np.concatenate(row_masses))
    return MeanDistances(binaries.replace(phi_12=None), np.concatenate(distances))


def _noise_weights(network: Network, masses: Array) -> Array:
    """Return what turns the stored spectra into squared SNRs at 1 Gpc, by mass, epoch, detector and bin of M f."""
    cumulative = np.cumsum(np.pad(network.noise_weights, [(0, 0), (0, 0), (1, 0)]), axis=-1)
    frequencies = _EDGES / (masses[:, None] * lal.MTSUN_SI)
    at_edges = np.apply_along_axis(partial(np.interp, frequencies, frequency_edges(network.settings)), -1, cumulative)
    # At one M f, the strain grows as the square of the mass.
    weights = np.diff(at_edges) * _POWER_UNIT * (masses[:, None] / _TOTAL_MASS) ** 4
    return np.moveaxis(weights, 2, 0).astype(np.float32)


def _skies(network: Network, binaries: Binaries, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw sky positions and times. Return F+², F×² and 2 F+ F× by epoch, detector, product and sky, and each sky's
    number of detectors. A pattern is zero in the other epochs, and where the search does not use the detector.
    """
    names = ("sin_declination", "polarization_angle", "right_ascension")
    points = qmc.Sobol(len(names), rng=rng).random(_SKIES).T
    sky = {name: isotropic(name, u) for name, u in zip(names, points, strict=True)}
    moments = network.draw_moments(1, _SKIES, rng)[0]
    plus, cross = network.antenna_patterns(binaries.replace(**sky), moments[:, None])
    used = network.used(network.observing[moments])
    products = np.array([plus**2, cross**2, 2 * plus * cross])[:, :, 0] * used
    in_epoch = network.epoch[moments] == np.arange(len(network.noise_weights))[:, None]
    return np.einsum("es,psd->edps", in_epoch, products).astype(np.float32), used.sum(axis=1)


def _distance_per_snr(network: Network, detectors: Array) -> Array:
    """Return the mean distance in Gpc at which an optimal SNR of 1 at 1 Gpc passes, for these numbers of detectors."""
    log_snrs = _LOG_SNRS + np.log(network.settings.snr_threshold)
    passing = pass_probability(network.settings, log_snrs, detectors[:, None])
    return np.trapezoid(passing * np.exp(-log_snrs), log_snrs)
