"""A campaign across a whole domain, in which each binary has its probability at many distances.

At fixed detector-frame masses one waveform serves every distance, direction and time, so the labels are means
over the run and not single trials.
"""

from functools import partial

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import ANGLES, Binaries
from gwpdet.network.card import Domain
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.search import pass_probability
from gwpdet_training.simulation.shards import Shard, run_shards
from gwpdet_training.simulation.waveforms import inner_products
from gwpdet_training.workspace import Workspace

_MOMENTS = 48
LIGHTEST_BINARIES_RATIO = 0.4  # mass ratios reach this even where the secondary then leaves the domain
# Bins in ln of distance over the distance at which the rms SNR is the threshold; one label is drawn in each.
DISTANCE_BINS = np.array(
    [-4.5, -3, -2.2, -1.6, -1.2, -0.9, -0.65, -0.45, -0.25, -0.1, 0.05, 0.2, 0.35, 0.5, 0.7, 1.0, 1.5]
)


def total_mass_range(domain: Domain) -> tuple[float, float]:
    """In the detector frame."""
    return 2 * domain.mass_min, 2 * domain.mass_max * (1 + domain.redshift_max)


def smallest_mass_ratio(domain: Domain) -> float:
    return domain.mass_min / domain.mass_max


def draw_across_domain(domain: Domain, count: int, rng: np.random.Generator) -> Binaries:
    """Binaries at 1 Gpc: half with comparable masses, and many on the edges of the range of spins."""
    low, high = total_mass_range(domain)
    total = low * (high / low) ** rng.random(count)
    smallest = np.maximum(smallest_mass_ratio(domain), np.minimum(domain.mass_min / total, LIGHTEST_BINARIES_RATIO))
    u = rng.random(count)
    ratio = np.where(rng.random(count) < 0.5, smallest**u, smallest + (1 - smallest) * u)
    angles = {angle: isotropic(angle, rng.random(count)) for angle in ANGLES}
    aligned = rng.random(count) < 0.12
    for tilt in ("cos_tilt_1", "cos_tilt_2"):
        angles[tilt] = np.where(aligned, np.sign(angles[tilt]), angles[tilt])
    a_1, a_2 = domain.spin_max * np.clip(rng.uniform(-0.08, 1.08, (2, count)), 0, 1)
    return Binaries(
        total / (1 + ratio), total * ratio / (1 + ratio), np.ones(count), np.zeros(count), a_1, a_2, **angles
    )


def time_averaged(network: Network, binaries: Binaries, products: Array, rng: np.random.Generator) -> Shard:
    """`detected` is P over the ceiling, at the distances exp(log_reach + log_offset) Gpc."""
    cumulative = np.cumsum(network.searched) / network.searched.sum()
    levels = (np.arange(_MOMENTS) + rng.random((len(binaries), 1))) / _MOMENTS
    moments = np.minimum(np.searchsorted(cumulative, levels), len(cumulative) - 1)
    observing = network.observing[moments]
    squared = np.maximum((network.squared_snrs(binaries, products, moments) * observing).sum(axis=-1), TINY)
    log_reach = np.log(squared.mean(axis=1)) / 2 - np.log(network.settings.snr_threshold)
    offsets = rng.uniform(DISTANCE_BINS[:-1], DISTANCE_BINS[1:], (len(binaries), len(DISTANCE_BINS) - 1))
    log_snr, detectors = np.log(squared) / 2 - log_reach[:, None], observing.sum(axis=-1)
    detected = [pass_probability(network.settings, log_snr - o[:, None], detectors).mean(axis=1) for o in offsets.T]
    return {"log_reach": log_reach, "log_offset": offsets, "detected": np.transpose(detected)}


def _simulate(network: Network, domain: Domain, skies: int, seed: int, number: int, size: int) -> Shard:
    rng = np.random.default_rng([seed, number])
    binaries = draw_across_domain(domain, size, rng)
    products = inner_products(network, binaries, rng)
    views = []
    for _ in range(skies):
        sky = {a: isotropic(a, rng.random(size)) for a in ("sin_declination", "right_ascension", "polarization_angle")}
        seen = binaries.replace(**sky)
        views.append(seen.columns() | time_averaged(network, seen, products, rng))
    return {name: np.concatenate([view[name] for view in views]).astype(np.float32) for name in views[0]}


def simulate_curves(
    network: Network, domain: Domain, waveforms: int, skies: int, seed: int, workspace: Workspace
) -> Shard:
    folder = workspace.folder("campaign", network.fingerprint, domain, skies, seed)
    simulate = partial(_simulate, network, domain, skies, seed)
    return run_shards("Simulating", simulate, waveforms, folder, workspace.scheduler)
