"""How far heavy or very unequal binaries are seen, on average over every angle but the tilts.

A heavy binary's waveform depends on its total mass M only through M f. So one set of waveforms serves every mass and
every network, and a few minutes give far more binaries near the edge of the band than a campaign has.

A lighter binary's spins are defined at another M f. That does not matter if its masses are very unequal, because the
primary then keeps its tilt throughout the inspiral. So the same waveforms serve those binaries at any mass.
"""

from collections.abc import Callable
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

LEVELS = np.array([0.93, 0.8, 0.65, 0.5, 0.35, 0.2, 0.08, 0.02])  # of P over its ceiling
LEAST_DISTANCE = 1e-5  # Gpc; a signal that ends below the band has no reach

_TOTAL_MASS = 1000.0  # solar masses, of the waveforms that are stored
# Edges of the bins in M f. They are closer over the ringdown, where a spectrum falls steeply.
_EDGES = np.concatenate(
    [np.geomspace(1e-5, 0.012, 72)[:-1], np.geomspace(0.012, 0.05, 30)[:-1], np.geomspace(0.05, 0.3, 110)]
)
_POWER_UNIT = 1e-44  # squared strain per Hz², which is too small for float32 as it stands
# Each binary's waveforms lie on a lattice in inclination, the spins' azimuth about the line of sight, phase and phi_12.
_VIEWS, _LATTICE = 13, np.array([1, 5, 3, 2])
# At exactly equal masses, and nowhere near them, IMRPhenomXPHM gives a spinning binary the wrong ringdown.
_LARGEST_RATIO = 1 - 1e-6
_SHARE_EVEN_IN_LOG_RATIO = 0.5  # the rest are drawn as a campaign's are
_SKIES = 128
_BINARIES_AT_ONCE = 25
_MASS_STRIDE = 5  # each binary is put at every fifth mass, because neighbours say nearly the same
_LOG_SNRS = np.linspace(-3, 3, 1201)  # over the threshold


@dataclass(frozen=True)
class Curves:
    """Binaries at 1 Gpc, and how each one's P falls with distance.

    Attributes:
        binaries: Their masses, spin magnitudes and tilts.
        log_distances: ln of the luminosity distance in Gpc at which P over its ceiling is each of the LEVELS, by level
            and binary.
    """

    binaries: Binaries
    log_distances: Array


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
    coverage = Coverage(domain, frequencies[0])
    drawn = coverage.draw(count, rng)
    even_in_log = coverage.smallest_mass_ratio ** rng.random(count)
    mass_ratio = np.where(rng.random(count) < _SHARE_EVEN_IN_LOG_RATIO, even_in_log, drawn.mass_ratio)
    binaries = _with_masses(drawn, _TOTAL_MASS, np.minimum(mass_ratio, _LARGEST_RATIO))

    offsets = rng.random((count, len(_LATTICE)))
    spectra = []
    for view in range(_VIEWS):
        inclination, *turns = ((offsets + view * _LATTICE / _VIEWS) % 1).T
        azimuth, phase, phi_12 = 2 * np.pi * np.array(turns)
        seen = binaries.replace(cos_inclination=2 * inclination - 1, phi_12=phi_12)
        spectra.append(power_spectra(approximant, frequencies, seen, phase, azimuth - phase) / _POWER_UNIT)
    return binaries.columns() | {"spectra": np.stack(spectra, axis=1, dtype=np.float32)}


def _with_masses(binaries: Binaries, total_mass: Array | float, mass_ratio: Array) -> Binaries:
    mass_1 = total_mass / (1 + mass_ratio)
    return binaries.replace(mass_1_detector=mass_1, mass_2_detector=mass_1 * mass_ratio)


def curves_at_many_masses(
    network: Network, spectra: Shard, is_wanted: Callable[[Binaries], Array], seed: int
) -> Curves:
    """Put each simulated binary at many total masses, and find how far the network sees it at each.

    Args:
        network: The detectors and their search, finely resolved in frequency.
        spectra: From `simulate_spectra`.
        is_wanted: Says which of some binaries to keep.
        seed: Chooses the sky positions, times and noise.
    """
    # At these masses the band begins on the edge of a bin, so no steep spectrum is cut in the middle of one.
    masses = _EDGES / (network.settings.lowest_frequency * lal.MTSUN_SI)
    weights = _noise_weights(network, masses)
    simulated = binaries_of(spectra).replace(phi_12=None)
    rng = np.random.default_rng(seed)

    def at_masses(rows: Array, total_masses: Array) -> Binaries:
        return _with_masses(simulated[rows], total_masses, simulated.mass_ratio[rows])

    kept_rows, kept_masses, log_distances = [], [], []
    for number, start in enumerate(range(0, len(simulated), _BINARIES_AT_ONCE)):
        chosen = np.arange(start, min(start + _BINARIES_AT_ONCE, len(simulated)))
        some_masses = slice(number % _MASS_STRIDE, None, _MASS_STRIDE)
        rows = np.repeat(chosen, len(masses[some_masses]))
        row_masses = np.tile(masses[some_masses], len(chosen))
        binaries = at_masses(rows, row_masses)
        is_kept = is_wanted(binaries)
        kept_rows.append(rows[is_kept])
        kept_masses.append(row_masses[is_kept])

        products = np.einsum("bvpf,medf->bmvedp", spectra["spectra"][chosen], weights[some_masses], optimize=True)
        products = products.reshape(len(rows), *products.shape[2:])
        log_distances.append(_log_distances(network, binaries[is_kept], products[is_kept], rng))
    return Curves(at_masses(np.concatenate(kept_rows), np.concatenate(kept_masses)), np.hstack(log_distances))


def _noise_weights(network: Network, masses: Array) -> Array:
    """Return what turns the stored spectra into squared SNRs at 1 Gpc, by mass, epoch, detector and bin of M f."""
    cumulative = np.cumsum(np.pad(network.noise_weights, [(0, 0), (0, 0), (1, 0)]), axis=-1)
    frequencies = _EDGES / (masses[:, None] * lal.MTSUN_SI)
    at_edges = np.apply_along_axis(partial(np.interp, frequencies, frequency_edges(network.settings)), -1, cumulative)
    # At one M f, the strain grows as the square of the mass.
    weights = np.diff(at_edges) * _POWER_UNIT * (masses[:, None] / _TOTAL_MASS) ** 4
    return np.moveaxis(weights, 2, 0).astype(np.float32)


def _log_distances(network: Network, binaries: Binaries, products: Array, rng: np.random.Generator) -> Array:
    """Return ln of the distance in Gpc at which each of the LEVELS of these binaries' trials pass.

    `products` are their inner products at 1 Gpc, by binary, view, epoch, detector and product.
    """
    patterns, detectors = _skies(network, rng)
    factors = snr_factors(network.settings, binaries.chirp_mass_detector, detectors[None])
    # The distance at which a trial just passes is its SNR at 1 Gpc over the SNR that it needs.
    squared_distances = np.tensordot(products, patterns, axes=3)
    squared_distances *= np.float32(factors[:, None] ** 2)
    squared_distances /= np.float32(_needed_snrs(network, detectors, rng) ** 2)
    trials = _VIEWS * _SKIES
    in_order = np.sort(squared_distances.reshape(len(binaries), trials))
    at_levels = in_order[:, np.round((1 - LEVELS) * trials - 0.5).astype(int)]
    return np.log(np.maximum(at_levels.T, LEAST_DISTANCE**2)) / 2


def _skies(network: Network, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw sky positions and times. Return F+², F×² and 2 F+ F× by epoch, detector, product and sky, and each sky's
    number of detectors. A pattern is zero in the other epochs, and where the search does not use the detector.
    """
    names = ("sin_declination", "polarization_angle", "right_ascension")
    points = qmc.Sobol(len(names), rng=rng).random(_SKIES).T
    sky = {name: isotropic(name, u) for name, u in zip(names, points, strict=True)}
    moments = network.draw_moments(1, _SKIES, rng)[0]
    directions = Binaries(*np.ones((6, _SKIES)), **sky)  # a pattern depends on no mass, distance or spin
    plus, cross = network.antenna_patterns(directions, moments[:, None])
    used = network.used(network.observing[moments])
    products = np.array([plus**2, cross**2, 2 * plus * cross])[:, :, 0] * used
    in_epoch = network.epoch[moments] == np.arange(len(network.noise_weights))[:, None]
    return np.einsum("es,psd->edps", in_epoch, products).astype(np.float32), used.sum(axis=1)


def _needed_snrs(network: Network, detectors: Array, rng: np.random.Generator) -> Array:
    """Draw the optimal SNR at which noise and drift just let a trial pass, by view and sky."""
    log_snrs = _LOG_SNRS + np.log(network.settings.snr_threshold)
    chances = rng.random((_VIEWS, _SKIES))
    needed = np.empty_like(chances)
    for count in np.unique(detectors):
        passing = pass_probability(network.settings, log_snrs, np.array([count]))
        needed[:, detectors == count] = np.interp(chances[:, detectors == count], passing, log_snrs)
    return np.exp(needed)
