"""Train an ensemble on found and missed injections, stop each member early, and keep the best."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.isotropy import draw_missing
from gwpdet.binaries.table import Binaries
from gwpdet.console import say
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Domain
from gwpdet.network.features import feature_matrix, paper_features
from gwpdet.network.model import Model
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.population import Population
from gwpdet.selection.reach import ReachTable, tabulate
from gwpdet.selection.sampling import Sampler
from gwpdet_training.export import assemble, to_onnx
from gwpdet_training.fitting import Descent, Tensor, pack, unpack
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.paper.grading import best, grade
from gwpdet_training.paper.losses import efficiency_mismatch, penalised_cross_entropy
from gwpdet_training.paper.network import PaperNetwork
from gwpdet_training.recipe import PaperMethod, Recipe
from gwpdet_training.report.measures import Measurer
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.shards import binaries_of
from gwpdet_training.simulation.trials import SnrBound, simulate_trials
from gwpdet_training.workspace import Workspace, load_arrays, save_arrays

_VALIDATION_EVERY = 6


@dataclass(frozen=True)
class _Rows:
    features: Array  # one row an injection
    found: Array


@dataclass(frozen=True)
class _References:
    """Importance-weighted draws from each reference population, for the ξ term."""

    features: Array
    weights: Array  # population, draw
    efficiencies: Array
    trials: Array


def train_paper(
    recipe: Recipe,
    method: PaperMethod,
    detectors: Network,
    sources: list[Source],
    targets: list[Target],
    workspace: Workspace,
) -> tuple[Model, dict[str, Any]]:
    cosmology = cosmology_for(recipe.cosmology)
    training, validation, to_grade = _gather(recipe, method, detectors, sources, workspace)
    reach = _approximate_reach(detectors, recipe.card.domain)
    mean, scale = training.features.mean(axis=0), training.features.std(axis=0)
    settings = (recipe.model_dump(exclude={"card": True, "method": {"ensemble"}}), detectors.fingerprint)
    folder = workspace.folder("ensemble", *settings, [source.sha256 for source in sources])

    models, grades, epochs = [], [], []
    for member in range(method.ensemble):
        seed = recipe.seed + member
        network = PaperNetwork(mean, scale, recipe.ceiling or detectors.ceiling, method.width, method.depth, seed)
        references = _references([t for t in targets if t.trials], cosmology, reach, method.reference_draws, seed)
        label = f"Member {member + 1} of {method.ensemble}"
        epochs.append(_fit(label, network, method, training, validation, references, seed, folder / f"{member}.npz"))
        graph = to_onnx(network.probability, validation.features[:: max(1, len(validation.found) // 4096)].T)
        models.append(assemble(recipe.card, "paper", network.ceiling, {"full": graph}))
        grades.append(grade(Measurer(models[-1], recipe.cosmology), to_grade, targets, recipe.seed))
        say(f"{label}: smallest KS p-value {grades[-1][0]:.2g}, largest ξ residual {grades[-1][1]:.2f}")
    chosen = best(grades)
    ensemble = [g._asdict() | {"epochs": count} for g, count in zip(grades, epochs, strict=True)]
    return models[chosen], {"ensemble": ensemble, "chosen_member": chosen}


def _features(binaries: Binaries) -> Array:
    return feature_matrix(np, paper_features, binaries).T.astype(np.float32)


def _gather(
    recipe: Recipe, method: PaperMethod, detectors: Network, sources: list[Source], workspace: Workspace
) -> tuple[_Rows, _Rows, list[tuple[Population, Binaries]]]:
    """Rows to train on, rows to stop on, and found injections to grade by."""
    training, validation, to_grade = [], [], []
    shards = simulate_trials(detectors, recipe, method, workspace) if method.sets else []
    for wanted, shard in zip(method.sets, shards, strict=True):
        binaries, found = binaries_of(shard), shard["found"]
        aside = np.arange(len(found)) % _VALIDATION_EVERY == _VALIDATION_EVERY - 1
        training.append((binaries[~aside], found[~aside]))
        validation.append((binaries[aside], found[aside]))
        if wanted.kind == "pipeline" and (aside & found).any():
            to_grade.append((wanted.population, binaries[aside & found]))
    for source in sources:
        if not source.whole.found.all():  # found rows alone would teach that everything is found
            training.append((draw_missing(source.training.binaries, recipe.seed, 0), source.training.found))
            validation.append((draw_missing(source.validation.binaries, recipe.seed + 1, 0), source.validation.found))
        if source.population:
            to_grade.append((source.population, source.set_aside_detections(cosmology_for(recipe.cosmology))))
    if not any(found.any() for _, found in training) or all(found.all() for _, found in training):
        raise InvalidInputError("the method 'paper' needs found and missed injections", field="method.sets")

    def joined(parts: list[tuple[Binaries, Array]]) -> _Rows:
        return _Rows(
            np.vstack([_features(b) for b, _ in parts]), np.concatenate([f for _, f in parts], dtype=np.float32)
        )

    return joined(training), joined(validation), to_grade


def _approximate_reach(detectors: Network, domain: Domain) -> ReachTable:
    """A stand-in for a model's reach table, as the reference draws' importance proposal before there is a model."""
    bound = SnrBound(detectors)

    def probability(binaries: Binaries) -> Array:
        snr = bound.overhead(binaries.map(np.ravel)).max(axis=1) / detectors.settings.snr_threshold
        return snr**5 / (snr**5 + 1.8**5)

    return tabulate(probability, domain)


def _references(targets: list[Target], cosmology: Cosmology, reach: ReachTable, count: int, seed: int) -> _References:
    sampler = Sampler(cosmology, "importance", "full", reach)
    draws = [sampler.draw(target.population.build(np, cosmology), sobol_points(seed, count, 1)) for target in targets]
    return _References(
        np.vstack([np.empty((0, 15), np.float32), *(_features(binaries) for binaries, _ in draws)]),
        np.array([weights for _, weights in draws], np.float32).reshape(len(targets), count),
        np.array([target.efficiency for target in targets], np.float32),
        np.array([target.trials for target in targets], np.float32),
    )


def _fit(
    label: str,
    network: PaperNetwork,
    method: PaperMethod,
    training: _Rows,
    validation: _Rows,
    references: _References,
    seed: int,
    checkpoint: Path,
) -> int:
    """Leave the network at its best validation loss, and return the number of epochs run."""

    def loss(features: Tensor, found: Tensor) -> Tensor:
        p = network.ceiling * tf.sigmoid(network.logit(references.features))
        estimates = tf.reduce_mean(references.weights * tf.reshape(p, references.weights.shape), axis=1)
        mismatch = efficiency_mismatch(estimates, references.efficiencies, references.trials)
        cross_entropy = penalised_cross_entropy(network.logit(features), found, network.ceiling, method.beta)
        return cross_entropy + method.efficiency_weight * mismatch

    features, found = (tf.Variable(array, trainable=False) for array in (training.features, training.found))
    weights, rows = network.layers.trainable_variables, len(training.found)
    descent = Descent(
        weights, lambda batch: loss(tf.gather(features, batch), tf.gather(found, batch)), method.learning_rate
    )
    state: dict[str, Array] = {"epoch": 0, "best_epoch": 0, "best_loss": np.inf}
    if checkpoint.exists():
        state = load_arrays(checkpoint)
        unpack(descent.state, state)

    batch_size = min(method.batch_size, rows)
    while state["epoch"] < min(method.max_epochs, state["best_epoch"] + method.patience):
        epoch = int(state["epoch"]) + 1
        order = np.random.default_rng([seed, epoch]).permutation(rows)
        descent.run(order[: rows - rows % batch_size].reshape(-1, batch_size))
        score = float(loss(validation.features, validation.found))
        if score < state["best_loss"]:
            state |= pack(weights, "best") | {"best_epoch": epoch, "best_loss": score}
        state |= pack(descent.state) | {"epoch": epoch}
        save_arrays(checkpoint, state)
        say(f"{label}, epoch {epoch}: validation loss {score:.5f}, best {float(state['best_loss']):.5f}")
    unpack(weights, state, "best")
    return int(state["epoch"])
