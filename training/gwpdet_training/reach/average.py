"""Fit the averaged head to the full head's mean over orientation and sky."""

from pathlib import Path

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.isotropy import product_rule
from gwpdet.binaries.table import EXTRINSIC_ANGLES
from gwpdet.network.card import Domain
from gwpdet.network.features import averaged_reach_features, feature_matrix, reach_features
from gwpdet_training.fitting import Tensor, anneal, converge
from gwpdet_training.reach.network import EXTRA, Mixture, ReachNetwork
from gwpdet_training.recipe import ReachMethod
from gwpdet_training.simulation.curves import draw_across_domain

_X = np.concatenate([np.linspace(-1.6, 1.2, 36), np.linspace(1.4, 5, 12)]).astype(np.float32)[:, None, None]
_ORDERS = (10, 12, 5, 5)
_PHI_12 = np.cos(np.pi * (np.arange(3) + 0.5) / 3)  # exact for polynomials in cos phi_12 up to the fifth degree


def fit_average(network: ReachNetwork, domain: Domain, method: ReachMethod, seed: int, folder: Path) -> None:
    inputs = _covering_inputs(network, domain, method.average_binaries, np.random.default_rng([seed, 1]))
    target = tf.constant(_mean_curves(network, domain, inputs))

    def misfit(rows: Tensor) -> Tensor:
        mixture = Mixture.from_parameters(network.heads["averaged"](tf.gather(inputs, rows, axis=1)))
        wanted = tf.gather(target, rows, axis=1)
        # Fourth powers, because the promise is about the worst case.
        return tf.reduce_mean(tf.square(tf.square(100 * (mixture(_X) - wanted) / (wanted + 0.03))))

    variables, count, steps = network.heads["averaged"].trainable_variables, inputs.shape[1], method.average_steps
    anneal(
        "Fitting the average",
        variables,
        lambda rows: misfit(rows) ** 0.25,
        rows=count,
        batch_size=64,
        steps=steps,
        seed=seed,
        checkpoint=folder / "average.npz",
    )
    everything = tf.range(count)
    converge("Polishing it", variables, lambda: misfit(everything) ** 0.25, steps // 200, folder / "polished.npz")


def _covering_inputs(network: ReachNetwork, domain: Domain, count: int, rng: np.random.Generator) -> Array:
    """Inputs of the averaged head, spread evenly over all that binaries give it, in the domain or out of it."""
    wider = domain.model_copy(update={"mass_min": domain.mass_min / 30, "mass_max": domain.mass_max * 2, "spin_max": 1})
    binaries = draw_across_domain(wider, 100 * count, rng)
    half = len(binaries) // 2
    halves = (binaries[:half], binaries[half:].replace(phi_12=None))
    features = np.hstack([feature_matrix(np, averaged_reach_features, part) for part in halves]).astype(np.float32)
    candidates = network.averaged_inputs(network.simulated(tf.constant(features))[1], features[EXTRA]).numpy()
    scaled = candidates / np.ptp(candidates, axis=1, keepdims=True)
    scaled[-2:] /= 3  # the overlap matters less than the context
    chosen, gap = [0], np.full(scaled.shape[1], np.inf, dtype=np.float32)
    while len(chosen) < count:
        gap = np.minimum(gap, np.square(scaled - scaled[:, chosen[-1:]]).sum(axis=0))
        chosen.append(int(gap.argmax()))
    return candidates[:, chosen]


def _mean_curves(network: ReachNetwork, domain: Domain, inputs: Array) -> Array:
    rule = product_rule(EXTRINSIC_ANGLES, _ORDERS)
    any_binary = draw_across_domain(domain, 1, np.random.default_rng(0)).replace(**rule.nodes)
    angles = tf.constant(feature_matrix(np, reach_features, any_binary)[EXTRA][1:], tf.float32)
    weights = tf.constant(rule.weights, tf.float32)

    @tf.function(jit_compile=True)
    def mean(coefficients: Tensor) -> Tensor:
        mixture = Mixture.from_parameters(network.full_parameters(tf.unstack(coefficients), angles))
        return tf.linalg.matvec(mixture(_X), weights)

    curves = []
    for *context, centre, variance in inputs.T:
        overlaps = centre + np.sqrt(2 * variance) * _PHI_12 if variance else [centre]
        curves.append(np.mean([mean(np.array([*context, overlap], np.float32)) for overlap in overlaps], axis=0))
    return np.transpose(curves)
