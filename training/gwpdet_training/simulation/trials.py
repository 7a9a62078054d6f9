"""Injections from a population, each at one moment and found or missed, sorted by SNR into the three training sets."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations.drawing.points import random_points
from gwpdet.selection.sampling import Sampler
from gwpdet_training.recipe import PaperMethod, Recipe, SimulatedSet
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.search import observed_snr, snr_factors
from gwpdet_training.simulation.shards import Shard, run_shards
from gwpdet_training.simulation.waveforms import inner_products
from gwpdet_training.workspace import Workspace

_MARGIN = 1.3
_MOST_DRAWS = 10**9


class SnrBound:
    """A cheap upper bound on each detector's SNR, which spares the waveforms of most hopeless draws."""

    _AXES: tuple[Array, ...] = (
        np.linspace(np.log(1), np.log(2400), 28),
        np.log([0.005, 0.02, 0.06, 0.15, 0.4, 1]),
        (-1, -0.4, 0.2, 0.6, 1),
    )

    def __init__(self, network: Network) -> None:
        log_total, log_ratio, spin, cos_inclination = (
            a.ravel() for a in np.meshgrid(*self._AXES, (1, 0.5), indexing="ij")
        )
        mass_1, ones = np.exp(log_total) / (1 + np.exp(log_ratio)), np.ones_like(spin)
        aligned = (np.abs(spin), np.abs(spin), np.sign(spin), np.sign(spin), ones)
        binaries = Binaries(mass_1, mass_1 * np.exp(log_ratio), ones, 0 * ones, *aligned, cos_inclination)
        loudest = inner_products(network, binaries, np.random.default_rng(0))[..., 0].max(axis=1)
        shape = (*map(len, self._AXES), 2, -1)
        table = np.log(np.maximum(loudest.reshape(shape).max(axis=3), TINY)) / 2
        self._network = network
        self._by_mass = table.max(axis=(1, 2, 3))
        self._log_snr = RegularGridInterpolator(self._AXES, table, bounds_error=False, fill_value=None)

    def by_mass(self, total_mass: Array, distance: Array) -> Array:
        """For any one detector, from the total mass alone."""
        return _MARGIN * np.exp(np.interp(np.log(total_mass), self._AXES[0], self._by_mass)) / distance

    def overhead(self, binaries: Binaries) -> Array:
        """The SNR at the best position and orientation, by binary and detector."""
        q = binaries.mass_ratio
        log_snr = self._log_snr((np.log(binaries.mass_1_detector * (1 + q)), np.log(q), binaries.chi_eff))
        return np.exp(log_snr) / binaries.luminosity_distance_gpc[:, None]

    def __call__(self, binaries: Binaries, moments: Array) -> Array:
        """By binary and detector."""
        plus, cross = self._network.antenna_patterns(binaries, moments[:, None])
        # Precession and higher modes fill in the edge-on minimum as the spins grow and the masses part.
        depth = binaries.mass_ratio * (1 - np.maximum(binaries.a_1, binaries.a_2) / 2)
        orientation = 1 - depth * (1 - binaries.cos_inclination**2) / 2
        return _MARGIN * self.overhead(binaries) * np.hypot(plus, cross)[:, 0] * orientation[:, None]


@dataclass(frozen=True)
class _Sorter:
    """Draws from one population, and keeps those of one kind."""

    network: Network
    bound: SnrBound
    cosmology: Cosmology
    wanted: SimulatedSet
    cut_detectors: list[int]
    cut: float
    ceiling: float

    def _loudness(self, snrs: Array) -> Array:
        chosen = snrs[:, self.cut_detectors]
        return chosen.max(axis=1) if self.wanted.kind == "certain" else np.linalg.norm(chosen, axis=1)

    def batch(self, rng: np.random.Generator, draws: int) -> Shard:
        hopeless, sampler = self.wanted.kind == "hopeless", Sampler(self.cosmology)
        points, place = random_points(rng, draws), np.arange(draws)
        population = self.wanted.population.build(np, self.cosmology)
        if not hopeless:
            drawn, _ = population.draw(points)
            mass_1, mass_2, z = drawn["mass_1_source"], drawn["mass_2_source"], drawn["redshift"]
            most = self.bound.by_mass((mass_1 + mass_2) * (1 + z), self.cosmology.luminosity_distance(z))
            place = place[self._loudness(np.repeat(most[:, None], len(self.network.names), axis=1)) > self.cut]
        binaries, _ = sampler.draw(population, {name: u[place] for name, u in points.items()})
        moments = rng.integers(len(self.network.epoch), size=len(place))

        snrs = self.bound(binaries, moments)
        unsure = self._loudness(snrs) > self.cut
        close = binaries[unsure]
        squared = self.network.squared_snrs(close, inner_products(self.network, close, rng), moments[unsure, None])
        snrs[unsure] = np.sqrt(squared[:, 0]) / close.luminosity_distance_gpc[:, None]
        kept = (self._loudness(snrs) > self.cut) != hopeless
        outcomes = self._outcomes(rng, snrs[kept], moments[kept], binaries.chirp_mass_detector[kept])
        return binaries[kept].columns() | outcomes | {"place": place[kept]}

    def _outcomes(self, rng: np.random.Generator, snrs: Array, moments: Array, chirp_mass: Array) -> Shard:
        settings, observing = self.network.settings, self.network.used(self.network.observing[moments])
        optimal, detectors = np.linalg.norm(snrs * observing, axis=1), observing.sum(axis=1)
        if self.wanted.kind == "pipeline":
            drifted = optimal * np.exp(settings.snr_scatter * rng.standard_normal(len(optimal)))
            drifted *= snr_factors(settings, chirp_mass, detectors[:, None])[:, 0]
            snr = observed_snr(rng, drifted, detectors) if settings.snr == "noisy" else drifted
            chance = self.network.searched[moments] * (snr > settings.snr_threshold)
        else:
            chance = self.ceiling if self.wanted.kind == "certain" else 0.0
        found = rng.random(len(optimal)) < chance
        return {"found": found, "optimal_snr": optimal, "observed_snr": observed_snr(rng, optimal, detectors)}


def _simulate(sorter: _Sorter, seed: list[int], number: int, size: int) -> Shard:
    rng = np.random.default_rng([*seed, number])
    batches: list[Shard] = []
    generated, kept = 0, 0
    while kept < size:
        if generated > _MOST_DRAWS or (not kept and generated > _MOST_DRAWS / 100):
            raise InvalidInputError(f"a population gives almost no {sorter.wanted.kind} injections; lower its z_max")
        draws = int(np.clip((size - kept) * (generated + 1) / (kept + 1), 256, 2**18))
        batches.append(sorter.batch(rng, draws))
        batches[-1]["place"] += generated
        generated, kept = generated + draws, kept + len(batches[-1]["place"])
    shard = {name: np.concatenate([batch[name] for batch in batches])[:size] for name in batches[0]}
    shard["generated"] = shard.pop("place")[-1:] + 1
    return shard


def simulate_trials(network: Network, recipe: Recipe, method: PaperMethod, workspace: Workspace) -> list[Shard]:
    """One shard for each of the method's sets. The sum of `generated` is the number drawn to fill it."""
    if absent := sorted(set(method.cut_detectors) - set(network.names)):
        raise InvalidInputError(f"{absent[0]} is not in the simulation", field="method.cut_detectors")
    bound, ceiling, shards = SnrBound(network), recipe.ceiling or network.ceiling, []
    detectors = [network.names.index(name) for name in method.cut_detectors]
    for index, wanted in enumerate(method.sets):
        cut = method.certain_snr if wanted.kind == "certain" else method.hopeless_snr
        sorter = _Sorter(network, bound, cosmology_for(recipe.cosmology), wanted, detectors, cut, ceiling)
        seed = [recipe.seed, index]
        settings = (
            network.fingerprint,
            recipe.cosmology,
            wanted.kind,
            wanted.population,
            detectors,
            cut,
            ceiling,
            seed,
        )
        label = f"Simulating set {index + 1} of {len(method.sets)} ({wanted.kind})"
        count = max(1, round(wanted.count * method.scale))
        folder = workspace.folder(wanted.kind, *settings)
        shards.append(run_shards(label, partial(_simulate, sorter, seed), count, folder, workspace.scheduler))
    return shards
