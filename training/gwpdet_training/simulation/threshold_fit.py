"""Fit the simulated search's thresholds to real counts of found injections, by chirp mass and by network.

Counts with a `generated` set both thresholds. Without it, they set only how much higher one detector's is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from gwpdet.arrays import Array, locate
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations import evolving
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.parameters import context_of
from gwpdet_training.evidence_recipe import NetworkCounts
from gwpdet_training.recipe import Recipe, Simulation
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.search import pass_probability, snr_factors, thresholds
from gwpdet_training.simulation.waveforms import inner_products
from gwpdet_training.workspace import Workspace, load_arrays, save_arrays

_WAVEFORMS_A_BIN, _MOMENTS, _REDSHIFTS = 1024, 32, 240
_LOG_SNRS = np.linspace(-4, 8, 241)  # at 1 Gpc
_ALLOWANCE = 0.02  # of each count, for the noise of this small simulation
# Priors on ln threshold: that for several detectors, about the stated one; and the change of one's over that, by knot.
_PRIOR_WIDTH, _PRIOR_STEP = 0.2, 0.1


@dataclass(frozen=True)
class _Trials:
    """Simulated binaries that stand for one table."""

    table: NetworkCounts
    bin: Array
    chirp_mass: Array
    snrs: Array  # at 1 Gpc, by binary and moment
    detectors: Array  # how many the search uses, likewise
    found: Array  # the number expected from all distances: by number of detectors, binary and place in _LOG_SNRS

    def expected(self, settings: Simulation) -> Array:
        """By bin: with one detector, and with several."""
        log_snr = np.log(self.snrs * snr_factors(settings, self.chirp_mass, self.detectors))
        cell, part = locate(np, log_snr, _LOG_SNRS[0], _LOG_SNRS[1] - _LOG_SNRS[0], len(_LOG_SNRS))
        below, above = (self.found[self.detectors, np.arange(len(cell))[:, None], cell + k] for k in (0, 1))
        terms = ((1 - part) * below + part * above) / _MOMENTS
        return np.bincount((2 * self.bin[:, None] + (self.detectors > 1)).ravel(), terms.ravel()).reshape(-1, 2)


def with_fitted_thresholds(network: Network, recipe: Recipe, workspace: Workspace) -> Network:
    """The network as it is, if the recipe has no counts by network."""
    if not recipe.network_counts:
        return network
    settings: list[Any] = [network.fingerprint, recipe.network_counts, recipe.cosmology, recipe.seed]
    if not (path := workspace.folder("thresholds", *settings) / "thresholds.npz").exists():
        # Rounded, so that another machine's arithmetic still finds the same campaign.
        save_arrays(path, {"thresholds": _fit(network, recipe).round(2)})
    return replace(network, settings=_with(network.settings, load_arrays(path)["thresholds"]))


def real_counts(table: NetworkCounts, network: Network) -> Array:
    """By bin: those found while the search used one detector, and while it used several."""
    counts = np.zeros((len(table.edges) - 1, 2))
    for joined, found in table.found.items():
        counts[:, int(network.used(np.isin(network.names, joined.split("+"))).sum() > 1)] += found
    return counts


def _with(settings: Simulation, values: Array) -> Simulation:
    assert settings.search
    update = {"one_detector": values[:, 0].tolist(), "several_detectors": values[:, 1].tolist()}
    return settings.model_copy(update={"search": settings.search.model_copy(update=update)})


def _fit(network: Network, recipe: Recipe) -> Array:
    assert network.settings.search
    stated = thresholds(network.settings, np.array(network.settings.search.chirp_masses))
    trials = [_trials(table, network, cosmology_for(recipe.cosmology), recipe.seed) for table in recipe.network_counts]
    is_absolute = any(table.generated for table in recipe.network_counts)

    def values(logs: Array) -> Array:
        excess, level = logs.reshape(2, -1)
        return stated * np.exp(np.transpose([excess + is_absolute * level, is_absolute * level]))

    def residuals(logs: Array) -> Array:
        excess, level = logs.reshape(2, -1)
        parts, settings = [level / _PRIOR_WIDTH, np.diff(excess) / _PRIOR_STEP], _with(network.settings, values(logs))
        for own in trials:
            real, expected = real_counts(own.table, network), own.expected(settings)
            if own.table.generated is None:
                expected *= real.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
            # The root of a Poisson count has a standard deviation of a half.
            pulls = 2 * (np.sqrt(expected) - np.sqrt(real)) / np.sqrt(1 + _ALLOWANCE**2 * real)
            parts.append(np.delete(pulls, own.table.set_aside, axis=0).ravel())
        return np.concatenate(parts)

    return values(least_squares(residuals, np.zeros(stated.size), ftol=1e-5).x)


def _trials(table: NetworkCounts, network: Network, cosmology: Cosmology, seed: int) -> _Trials:
    """At fixed detector-frame masses one waveform serves every redshift, so the redshifts are summed on a grid."""
    bins, rng = len(table.edges) - 1, np.random.default_rng([seed, 4])
    in_bin = np.repeat(np.arange(bins), _WAVEFORMS_A_BIN)
    binaries, area = _draw(table, in_bin, seed)
    moments = network.draw_moments(len(binaries), _MOMENTS, rng)
    snrs, detectors = network.searched_snrs(binaries, inner_products(network, binaries, rng), moments)

    z = np.geomspace(1e-3, table.population.z_max, 2 * _REDSHIFTS + 1)
    z, shares = z[1::2], np.diff(table.population.redshift.distribution(np, cosmology).cdf(z[::2]))
    mass_1, mass_2 = (mass[:, None] / (1 + z) for mass in (binaries.mass_1_detector, binaries.mass_2_detector))
    inside = (mass_1 >= table.mass_1[0]) & (mass_1 < table.mass_1[1])
    inside &= (mass_2 >= table.mass_2[0]) & (mass_2 < table.mass_2[1])
    if not np.bincount(in_bin, inside.any(axis=1)).all():
        raise InvalidInputError(f"a bin of the counts {table.name!r} holds none of their class; check its edges")
    context = context_of(mass_1[inside], mass_2[inside], np.broadcast_to(z, inside.shape)[inside])
    density = np.zeros(inside.shape)  # in ln m1 and m2
    density[inside] = np.exp(evolving.log_density(np, table.population.mass, table.population.z_max, context))
    injected = (table.generated or 1) * network.ceiling * area[:, None] * density * mass_2 * shares

    log_snr = _LOG_SNRS - np.log(cosmology.luminosity_distance(z))[:, None]
    passing = (pass_probability(network.settings, log_snr, np.array(n)) for n in range(detectors.max() + 1))
    found = np.array([injected @ chance for chance in passing])
    return _Trials(table, in_bin, binaries.chirp_mass_detector, snrs, detectors, found)


def _draw(table: NetworkCounts, in_bin: Array, seed: int) -> tuple[Binaries, Array]:
    """Binaries at 1 Gpc, and the area in ln m1 and ln m2 that each stands for."""
    u = {name: np.tile(column, in_bin[-1] + 1) for name, column in sobol_points(seed, _WAVEFORMS_A_BIN, 1).items()}
    low, high = np.log(table.edges)[in_bin], np.log(table.edges)[in_bin + 1]
    chirp_mass, widest = np.exp(low + (high - low) * u["mass_1"]), np.log(table.mass_1[1] / table.mass_2[0])
    q = np.exp(-widest * u["mass_2"] ** 2)  # most near equal masses, where most are found
    mass_1 = chirp_mass * (1 + q) ** 0.2 / q**0.6
    spins, weights = table.population.spins.draw(np, u, context_of(mass_1, q * mass_1, np.zeros(len(q))))
    angles = {angle: isotropic(angle, u[angle]) for angle in ANGLES if angle not in TILTS}
    binaries = Binaries(mass_1, q * mass_1, np.ones(len(q)), np.zeros(len(q)), **angles | spins)
    return binaries, weights * (high - low) * 2 * widest * u["mass_2"] / _WAVEFORMS_A_BIN
