"""The steps in order: simulate, learn the simulation, fit the average, calibrate."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from gwpdet.binaries.table import Binaries
from gwpdet.console import say
from gwpdet.cosmology import cosmology_for
from gwpdet.network.card import GraphKind
from gwpdet.network.features import FEATURE_SETS, averaged_reach_features, feature_matrix, reach_features
from gwpdet.network.model import Model
from gwpdet_training.export import assemble, to_onnx
from gwpdet_training.fitting import Tensor, anneal
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.reach.average import fit_average
from gwpdet_training.reach.calibration import Calibration
from gwpdet_training.reach.network import EXTRA, ReachNetwork
from gwpdet_training.recipe import ReachMethod, Recipe
from gwpdet_training.simulation.curves import simulate_curves
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.shards import Shard, binaries_of
from gwpdet_training.workspace import Workspace

_ANCHOR = 2e-3  # weight of the term that keeps x = 0 near the threshold, which the cross-entropy leaves free
_STEADYING = 1e-3  # weight of the term that keeps the context from swaying the mixture more than it needs to


def train_reach(
    recipe: Recipe,
    method: ReachMethod,
    detectors: Network,
    sources: list[Source],
    targets: list[Target],
    workspace: Workspace,
) -> tuple[Model, dict[str, Any]]:
    domain, seed = recipe.card.domain, recipe.seed
    campaign = simulate_curves(detectors, domain, method.waveforms, method.skies, seed, workspace)
    network = ReachNetwork(domain, recipe.ceiling or detectors.ceiling, method.width, seed)
    settings = [detectors.fingerprint, domain, seed, method.waveforms, method.skies, method.width, method.steps]

    say("Learning the simulation")
    _learn_simulation(network, campaign, method, seed, workspace.folder("network", *settings))
    say("Fitting the average over angles")
    settings += [method.average_binaries, method.average_steps]
    fit_average(network, domain, method, seed, workspace.folder("average", *settings))

    probes = binaries_of(campaign).replace(luminosity_distance_gpc=np.exp(campaign["log_reach"] - 0.3))[:4096]
    # Where the waveform jumps, at the most unequal masses, float32's own rounding can pass the export's tolerance.
    probes = probes[probes.mass_ratio > 0.05]
    model = _export(network, recipe, probes)
    if not sources and not any(target.trials for target in targets):
        return model, {}
    say("Calibrating on real injections")
    settings += [network.ceiling, recipe.cosmology, recipe.injections, recipe.references, [s.sha256 for s in sources]]
    folder = workspace.folder("calibration", *settings, method.calibration_draws, method.calibration_steps)
    scores = Calibration(network, model, cosmology_for(recipe.cosmology), method, seed).fit(sources, targets, folder)
    return _export(network, recipe, probes), {"validation_log_likelihood_gain_by_weight_decay": scores}


def _learn_simulation(network: ReachNetwork, campaign: Shard, method: ReachMethod, seed: int, folder: Path) -> None:
    features = feature_matrix(np, reach_features, binaries_of(campaign)).T
    arrays = (features, campaign["log_reach"][:, None], campaign["log_offset"], campaign["detected"])
    # A variable, so that the compiler does not fold the whole campaign into its program.
    table = tf.Variable(np.hstack(arrays), trainable=False)

    def loss(rows: Tensor) -> Tensor:
        batch = tf.transpose(tf.gather(table, rows))
        inputs, log_reach, offsets, detected = tf.split(batch, [array.shape[1] for array in arrays])
        x, context = network.simulated(inputs)
        error = x - log_reach
        p = network.mixture("full", context, inputs[EXTRA])((error - offsets)[:, None])
        p = 1e-6 + (1 - 2e-6) * p
        cross_entropy = -tf.reduce_mean(detected * tf.math.log(p) + (1 - detected) * tf.math.log1p(-p))
        sway = tf.reduce_mean(tf.square(network.context_terms(inputs[EXTRA][1:])))
        return cross_entropy + _ANCHOR * tf.reduce_mean(tf.square(error)) + _STEADYING * sway

    anneal(
        "Learning the simulation",
        [*network.trunk.trainable_variables, *network.heads["full"].trainable_variables],
        loss,
        rows=len(features),
        batch_size=512,
        steps=method.steps,
        seed=seed,
        checkpoint=folder / "checkpoint.npz",
    )


def _export(network: ReachNetwork, recipe: Recipe, probes: Binaries) -> Model:
    kinds: tuple[GraphKind, ...] = ("full", "averaged")
    graphs = {
        kind: to_onnx(
            partial(network.probability, kind), feature_matrix(np, getattr(FEATURE_SETS["reach"], kind), probes)
        )
        for kind in kinds
    }
    at_tilts = feature_matrix(np, averaged_reach_features, probes.replace(cos_tilt_1=np.array([[-0.5], [0.7]])))
    graphs["tilts"] = to_onnx(network.at_many_tilts, at_tilts.reshape(len(at_tilts), 2, -1))
    return assemble(recipe.card, "reach", network.ceiling, graphs)
