"""Fit the reach of heavy binaries, so that the averaged head sees each as far, on average, as the simulation does."""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import gamma

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.features import MASS_FEATURES, averaged_reach_features, feature_blocks, feature_matrix
from gwpdet_training.fitting import Tensor, anneal
from gwpdet_training.reach.heavy_reach import HeavyReach
from gwpdet_training.reach.isotropic import isotropic_region
from gwpdet_training.reach.layers import Mixture
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.reach.simulated import SimulatedRun
from gwpdet_training.reach.trunk import BAND_EDGE_INPUTS
from gwpdet_training.recipe import HeavyBinaries
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.simulation.detectors import finely_resolved
from gwpdet_training.simulation.heavy import MeanDistances, mean_distances, simulate_spectra
from gwpdet_training.simulation.waveforms import SCALES_WITH_MASS_FROM
from gwpdet_training.workspace import Workspace

_LEAST_DISTANCE = 1e-5  # Gpc; a signal that ends below the band has no reach
_COMPARABLE = 0.3  # below this mass ratio, binaries count for less: their irregular waveforms would distort the rest
# A binary that is seen only nearby has little volume, so it counts for less: ln of two distances in Gpc, and weights.
_LOG_DISTANCES, _WEIGHTS = (-2, 0), (0.03, 1)
_FOR_ALIGNED_SPINS = 10.0  # few binaries have a large chi_eff, where the ringdown changes fastest, so they count more
_DRAWS_A_ROW, _BATCH = 8, 512


def new_heavy_reach(coverage: Coverage, seed: int) -> HeavyReach:
    """Return the network before any fit. It starts where the isotropic head ends, so that head is free of it.

    Args:
        coverage: The trunk's, which must end with the band.
        seed: For the first weights.
    """
    lightest = max(isotropic_region(coverage).total_mass[1], SCALES_WITH_MASS_FROM)
    return HeavyReach((lightest, coverage.total_masses[1]), BAND_EDGE_INPUTS, np.random.default_rng([seed, 4]))


def fit_heavy_reach(run: SimulatedRun, method: HeavyBinaries, settings: list[Any], workspace: Workspace) -> None:
    """Give the run's trunk a fitted network for heavy binaries.

    Args:
        run: Its averaged head must have been fitted.
        method: The recipe's settings for this step.
        settings: All that the run's network depends on, for the cache's key.
        workspace: Where the noise curves are, and unfinished work is kept.
    """
    recipe = run.recipe
    heavy = new_heavy_reach(run.network.trunk.coverage, recipe.seed)
    spectra = simulate_spectra(recipe.simulation.approximant, recipe.card.domain, method.binaries, workspace)
    detectors = finely_resolved(run.detectors.settings, workspace)
    simulated = mean_distances(detectors, spectra, heavy.total_masses, recipe.seed)
    folder = workspace.folder("heavy", *settings, recipe.method)
    _fit(heavy, run.network, simulated, method.steps, recipe.seed, folder / "checkpoint.npz")
    run.network.trunk.heavy = heavy


def _fit(
    heavy: HeavyReach, network: ReachNetwork, simulated: MeanDistances, steps: int, seed: int, checkpoint: Path
) -> None:
    features = tf.constant(feature_matrix(np, averaged_reach_features, simulated.binaries), tf.float32)
    blocks = feature_blocks(features)
    shared = network.shared(features)
    log_distances = np.log(np.maximum(simulated.distances, _LEAST_DISTANCE))
    wanted = log_distances - _log_mean_over_reach(network.mixture("averaged", shared, blocks["angles"]))
    arrays = (
        blocks["masses"][MASS_FEATURES.index("log_total")][None],
        network.trunk.inputs(blocks["masses"], blocks["spins"]),
        blocks["spins"],
        network.uncorrected_x(shared) - shared.log_amplitude,
        wanted - shared.log_amplitude,
    )
    # A variable, so that the compiler does not fold the whole table into its program.
    table = tf.Variable(np.vstack(arrays, dtype=np.float32).T, trainable=False)
    rows = tf.Variable(_rows_by_importance(simulated.binaries, log_distances, seed), trainable=False)

    def loss(numbers: Tensor) -> Tensor:
        batch = tf.transpose(tf.gather(table, tf.gather(rows, numbers)))
        log_total, inputs, spins, polynomial, wanted = tf.split(batch, [len(array) for array in arrays])
        share = heavy.share(log_total)
        fitted = share * heavy(log_total, inputs, spins) + (1 - share) * polynomial
        # It is a square for small misses. The few large ones, where the waveform jumps, count for less than that.
        return tf.reduce_mean(tf.sqrt(1 + tf.square(fitted - wanted)))

    anneal(
        "Learning the heavy binaries",
        heavy.layers,
        loss,
        rows=rows.shape[0],
        batch_size=_BATCH,
        steps=steps,
        seed=seed,
        checkpoint=checkpoint,
    )


def _rows_by_importance(binaries: Binaries, log_distances: Array, seed: int) -> Array:
    """Return row numbers, among which each row comes up in proportion to how much it counts."""
    weights = np.minimum(binaries.mass_ratio / _COMPARABLE, 1)
    weights *= np.interp(log_distances, _LOG_DISTANCES, _WEIGHTS)
    weights *= 1 + _FOR_ALIGNED_SPINS * binaries.chi_eff**2
    count = _DRAWS_A_ROW * len(weights)
    return np.random.default_rng([seed, 5]).choice(len(weights), count, p=weights / weights.sum())


def _log_mean_over_reach(mixture: Mixture) -> Array:
    """Return ln of the mean distance at which each binary is just detected, in units of its reach.

    In distance, a component is Weibull's distribution with the scale exp(o) and the shape s.
    """
    weights, offsets, negative_slopes = (part.numpy() for part in mixture)
    means = np.exp(offsets) * gamma(1 - 1 / negative_slopes)
    return np.log(np.average(means, weights=weights, axis=0))
