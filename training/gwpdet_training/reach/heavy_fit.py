"""Fit the network of heavy binaries, so that the averaged head's P falls with distance as the simulation's does.

At a few levels of P, the head gives the x that it needs and the simulation gives the distance. The network learns the
reach and the reshaping that take each distance to its x.
"""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.features import averaged_reach_features, feature_blocks, feature_matrix
from gwpdet_training.fitting import Tensor, anneal
from gwpdet_training.reach.heavy_reach import HeavyReach
from gwpdet_training.reach.isotropic import isotropic_region
from gwpdet_training.reach.layers import Mixture
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.reach.reshaping import before_reshaping, reshaping_from
from gwpdet_training.reach.simulated import SimulatedRun
from gwpdet_training.reach.trunk import CONTEXT
from gwpdet_training.recipe import HeavyBinaries
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.simulation.detectors import finely_resolved
from gwpdet_training.simulation.heavy import LEAST_DISTANCE, LEVELS, Curves, curves_at_many_masses, simulate_spectra
from gwpdet_training.simulation.waveforms import SCALES_WITH_MASS_FROM
from gwpdet_training.workspace import Workspace

# A binary that is seen only nearby has little volume, so it counts for less: ln of two distances in Gpc, and weights.
_LOG_DISTANCES, _WEIGHTS = (-2, 0), (0.1, 1)
_FOR_ALIGNED_SPINS = 10.0  # few binaries have a large chi_eff, where the ringdown changes fastest, so they count more
# A miss in distance moves P most in the middle of its fall. The far end counts too, as it holds much of the volume.
_LEVEL_WEIGHTS = np.sqrt(LEVELS * (1 - LEVELS), dtype=np.float32)[:, None]
_HALFWAY = list(LEVELS).index(0.5)
_CENTRING_WEIGHT = 0.1
_X_RANGE, _HALVINGS = (-6.0, 6.0), 12
_ROWS_AT_ONCE = 20_000
_DRAWS_A_ROW, _BATCH = 8, 512


class _Rows(NamedTuple):
    """What the fit needs of some binaries. Each field is of shape (its rows, binaries)."""

    share: Tensor
    log_total: Tensor
    inputs: Tensor
    context: Tensor
    polynomial: Tensor  # the trunk's own ln reach, less ln amplitude
    log_amplitudes: Tensor  # at the distance of each of the LEVELS
    wanted_x: Tensor  # at which the averaged head gives each of them


def new_heavy_reach(coverage: Coverage, seed: int) -> HeavyReach:
    """Return the network before any fit. It starts where the isotropic head ends, so that head is free of it.

    Args:
        coverage: The trunk's, which must end with the band.
        seed: For the first weights.
    """
    region = isotropic_region(coverage)
    heavy_from = max(region.total_mass[1], SCALES_WITH_MASS_FROM)
    return HeavyReach(coverage, heavy_from, region.mass_ratio_min, CONTEXT, np.random.default_rng([seed, 4]))


def fit_heavy_reach(run: SimulatedRun, method: HeavyBinaries, settings: list[Any], workspace: Workspace) -> None:
    """Give the run's trunk a fitted network for heavy or very unequal binaries.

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
    curves = curves_at_many_masses(detectors, spectra, heavy.answers_for, recipe.seed)
    rows = _rows_to_fit(heavy, run.network, curves)
    shapes = [tuple(variable.shape) for variable in heavy.trainable_variables]
    folder = workspace.folder("heavy", *settings, recipe.method, shapes)
    _fit(heavy, rows, _importance(curves), method.steps, recipe.seed, folder / "checkpoint.npz")
    run.network.trunk.heavy = heavy


def _rows_to_fit(heavy: HeavyReach, network: ReachNetwork, curves: Curves) -> _Rows:
    def of_some(binaries: Binaries, log_distances: Array) -> _Rows:
        features = tf.constant(feature_matrix(np, averaged_reach_features, binaries), tf.float32)
        blocks = feature_blocks(features)
        shared = network.shared(features)
        return _Rows(
            heavy.share(blocks["masses"]),
            np.log(binaries.mass_1_detector + binaries.mass_2_detector)[None],
            heavy.inputs(blocks["masses"], blocks["spins"]),
            shared.context,
            network.uncorrected_x(shared) - shared.log_amplitude,
            shared.log_amplitude - log_distances,
            _x_at_levels(network.mixture("averaged", shared, blocks["angles"])),
        )

    chunks = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(curves.binaries), _ROWS_AT_ONCE)]
    parts = [of_some(curves.binaries[chunk], curves.log_distances[:, chunk]) for chunk in chunks]
    return _Rows._make(np.hstack(field, dtype=np.float32) for field in zip(*parts, strict=True))


@partial(tf.function, jit_compile=True)
def _x_at_levels(mixture: Mixture) -> Tensor:
    """Return the x at which each binary's curve has each of the LEVELS, by level and binary."""
    lowest, highest = _X_RANGE
    levels = LEVELS.astype(np.float32)[:, None, None]
    x = tf.fill((len(LEVELS), 1, mixture.weights.shape[-1]), (lowest + highest) / 2)
    for halving in tf.range(_HALVINGS, dtype=tf.float32):
        step = (highest - lowest) / 4 * 0.5**halving
        x += step * tf.sign(levels - mixture.as_row(x))
    return x[:, 0]


def _importance(curves: Curves) -> Array:
    """Return how much each row counts."""
    typical = np.median(curves.log_distances, axis=0)
    by_distance = np.interp(typical, _LOG_DISTANCES, _WEIGHTS) * (curves.log_distances[0] > np.log(2 * LEAST_DISTANCE))
    return by_distance * (1 + _FOR_ALIGNED_SPINS * curves.binaries.chi_eff**2)


def _fit(heavy: HeavyReach, rows: _Rows, importance: Array, steps: int, seed: int, checkpoint: Path) -> None:
    # Variables, so that the compiler does not fold the whole table into its program.
    table = tf.Variable(np.vstack(rows).T, trainable=False)
    rng = np.random.default_rng([seed, 5])
    by_importance = rng.choice(len(importance), _DRAWS_A_ROW * len(importance), p=importance / importance.sum())
    row_numbers = tf.Variable(by_importance, trainable=False)

    def loss(places: Tensor) -> Tensor:
        columns = tf.transpose(tf.gather(table, tf.gather(row_numbers, places)))
        batch = _Rows._make(tf.split(columns, [len(field) for field in rows]))
        fitted = heavy(batch.log_total, batch.inputs, batch.context)
        x = batch.log_amplitudes + batch.share * fitted.log_reach + (1 - batch.share) * batch.polynomial
        reshaping = reshaping_from(batch.share * fitted.reshaping)
        # The miss is in the distances, as those are what is noisy. After the map, a flatter one would hide that noise.
        misses = x - before_reshaping(batch.wanted_x[:, None], reshaping)[:, 0]
        squared_miss = tf.reduce_sum(_LEVEL_WEIGHTS * tf.square(misses), axis=0) / _LEVEL_WEIGHTS.sum()
        # The reach is to mean the same for every binary, because the correction and its draws act about it.
        squared_miss += _CENTRING_WEIGHT * tf.square(batch.share[0] * x[_HALFWAY])
        # It is a square for small misses. The few large ones, where the waveform is irregular, count for less.
        return tf.reduce_mean(tf.sqrt(1 + squared_miss))

    anneal(
        "Learning the heavy binaries",
        heavy.layers,
        loss,
        rows=len(by_importance),
        batch_size=_BATCH,
        steps=steps,
        seed=seed,
        checkpoint=checkpoint,
    )
