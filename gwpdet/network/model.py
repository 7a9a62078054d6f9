"""The model of one observing run, which is a card and its ONNX graphs."""

import copy
import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError, ModelError
from gwpdet.network.card import FORMAT_VERSION, Card, GraphKind
from gwpdet.network.engine import ONNX_RUNTIME, Engine, Head, LoadedGraph, Tensors, count_nodes
from gwpdet.network.features import FEATURE_SETS, Features, feature_blocks, stack_features
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.snr_law import loudness_at
from gwpdet.network.variants import check_variant, threshold_for, varied_identity

_AVERAGING_GRAPHS = ("averaged", "inclined", "isotropic")


class Model(Observation):
    """The detection probability in one observing run.

    Args:
        card: The model's card.
        graphs: The content of each ONNX file.
        weights: The content of weights.npz, which holds the numbers as they were trained. Only the training package
            gives it or reads it.
    """

    def __init__(self, card: Card, graphs: dict[GraphKind, bytes], weights: bytes | None = None) -> None:
        self.card = card
        self.graphs = graphs
        self.weights = weights
        self.identity = card.identity
        self.means = frozenset(kind for kind in graphs if kind in _AVERAGING_GRAPHS)
        # A variant is a shallow copy, so it shares these two with the model as it is stored.
        self._loaded = {kind: LoadedGraph(graph) for kind, graph in graphs.items()}
        self._stored = self
        # A variant has its own values of these.
        self._variant_inputs = variant_inputs(log_threshold=0.0, draw=0)
        self._min_snr: float | None = None

    @classmethod
    def load(cls, folder: Path) -> "Model":
        """Read a model, and check each of its graphs against the checksum in its card.

        Args:
            folder: The folder that holds card.json and the graphs. Its name becomes the model's.
        """
        card = _read_card(folder)
        graphs = {}
        for kind, graph in card.graphs.items():
            path = folder / graph.file
            if not path.is_file():
                raise ModelError(f"model {card.name!r} lacks its file {graph.file}; copy or train it again")
            content = path.read_bytes()
            if hashlib.sha256(content).hexdigest() != graph.sha256:
                raise ModelError(
                    f"model {card.name!r}: the checksum of {graph.file} is not its card's; copy or train it again"
                )
            graphs[kind] = content
        return cls(card, graphs)

    @property
    def runs(self) -> Sequence["Model"]:
        """This run alone."""
        return (self,)

    @property
    def families(self) -> Sequence["Model"]:
        """This run alone."""
        return (self,)

    @property
    def stored(self) -> "Model":
        """This run with its own threshold, range and time, and with no draw."""
        return self._stored

    @property
    def trunk_checksum(self) -> str | None:
        """The checksum by which runs know that they share a trunk. It is None if this model has no trunk."""
        return self.card.graphs["trunk"].sha256 if "trunk" in self.graphs else None

    def variant(self, wanted: Variant) -> "Model":
        """Return this run with the `wanted` options, or raise an error if it cannot honour one of them."""
        if wanted == Variant():
            return self
        notes = check_variant(self.name, [self.card], wanted)
        varied = self.with_applicable_options(wanted)
        varied.notes = notes
        return varied

    def with_applicable_options(self, wanted: Variant) -> "Model":
        """Return this run with those of the options that apply to it.

        A run that is cut on false-alarm rate keeps its own threshold if only an SNR is asked for, and the reverse.

        Args:
            wanted: Options that `check_variant` has accepted, for this run or for a sum that includes it.
        """
        threshold = threshold_for(self.card, wanted)
        threshold_range = self.card.threshold_range
        log_threshold = math.log(threshold / threshold_range.own) if threshold_range and threshold else 0

        varied = copy.copy(self)
        varied.identity = varied_identity(self._stored.identity, wanted)
        varied._variant_inputs = variant_inputs(log_threshold, wanted.model_draw)
        varied._min_snr = wanted.min_snr
        if wanted.model_draw:  # a draw has its own dependence on the spins, which the isotropic graph lacks
            varied.means = self.means - {"isotropic"}
        return varied

    def features(self, kind: GraphKind) -> Features:
        """Return the function that makes a graph's inputs.

        Args:
            kind: The graph. The graph "draws" takes the same features as "averaged".
        """
        feature_set = FEATURE_SETS[self.card.feature_set]
        return getattr(feature_set, "averaged" if kind == "draws" else kind)

    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        """Return one graph's P, of shape (1, nodes, binaries). `Observation.by_run` describes the arguments."""
        return run_together(self.runs, kind, binaries, engine)


def variant_inputs(log_threshold: float, draw: int | None) -> Tensors:
    """Return the inputs of a head that choose its threshold and its draw.

    Args:
        log_threshold: ln of the wanted threshold over the model's own.
        draw: The number of a plausible version of the model. The best fit is 0 or None.
    """
    return {"threshold": np.array(log_threshold, dtype=np.float32), "draw": np.array(draw or 0, dtype=np.int32)}


def run_together(models: Sequence[Model], kind: GraphKind, binaries: Binaries, engine: Engine) -> Array:
    """Return one graph's P in each of some runs, of shape (runs, nodes, binaries).

    Args:
        models: One run, or several that have the same trunk and were given the same options.
        kind: The graph.
        binaries: The binaries, as `Observation.by_run` takes them.
        engine: What runs the graphs.
    """
    if models[0]._min_snr is None:
        return _run_graphs(models, kind, binaries, engine)
    # Each run moves the binaries to its own distances, so the runs cannot share the trunk's work.
    by_run = [_found_above_min_snr(model, kind, binaries, engine) for model in models]
    return engine.xp.concatenate(by_run)


def _found_above_min_snr(model: Model, kind: GraphKind, binaries: Binaries, engine: Engine) -> Array:
    """Return the probability that each binary is both found and louder than the model's min_snr.

    Let P0 be the probability at the run's own threshold, and y the loudness of a signal whose SNR is min_snr. A binary
    is louder than that if it would still be found y times farther away. The answer is therefore the smaller of P(D) and
    P0(y D).
    """
    assert model._min_snr is not None
    xp = engine.xp
    distance = binaries.luminosity_distance_gpc
    scaled_distance = distance * loudness_at(xp, model, model._min_snr, binaries.chirp_mass_detector)

    is_at_own_threshold = model._variant_inputs["threshold"] == 0
    if is_at_own_threshold:
        # P is P0, and falls with distance, so one evaluation at the larger of the two distances serves.
        moved = binaries.replace(luminosity_distance_gpc=xp.maximum(distance, scaled_distance))
        return _run_graphs([model], kind, moved, engine)

    at_own_threshold = copy.copy(model)
    at_own_threshold._variant_inputs = variant_inputs(log_threshold=0.0, draw=int(model._variant_inputs["draw"]))
    moved = binaries.replace(luminosity_distance_gpc=scaled_distance)
    probability_loud = _run_graphs([at_own_threshold], kind, moved, engine)
    probability_found = _run_graphs([model], kind, binaries, engine)
    return xp.minimum(probability_loud, probability_found)


def _run_graphs(models: Sequence[Model], kind: GraphKind, binaries: Binaries, engine: Engine) -> Array:
    """Return P with no regard to min_snr, of shape (runs, nodes, binaries). The trunk runs once for all the models."""
    first = models[0]
    if first.range_scale != 1:
        # Less noise has the same effect as a shorter distance. The detector-frame masses stay as they are.
        binaries = binaries.replace(luminosity_distance_gpc=binaries.luminosity_distance_gpc / first.range_scale)
    features = first.features(kind)(engine.xp, binaries.map(engine.prepare))

    if first.trunk_checksum:
        heads = [Head(model._loaded[kind], model._variant_inputs) for model in models]

        def trunk_and_heads(blocks: Tensors) -> Sequence[Array]:
            trunk_outputs = engine.call(first._loaded["trunk"], blocks)
            return engine.call_heads(heads, blocks | trunk_outputs)

        draws = 1 + first.card.draws if kind == "draws" else 1  # the best fit comes before the draws
        probability = engine.on_blocks(trunk_and_heads, feature_blocks(features), len(binaries), draws)
    else:
        flat_probability = engine.on_matrix(first._loaded[kind], stack_features(engine.xp, features))
        probability = flat_probability.reshape(1, count_nodes(features), len(binaries))

    ceilings = np.array([[[model.ceiling]] for model in models])
    return engine.xp.minimum(probability, ceilings)  # float32 may round past a ceiling


def _read_card(folder: Path) -> Card:
    """Return the card in a model's folder, or raise an error if this release cannot use the model."""
    name = folder.name
    try:
        content = json.loads((folder / "card.json").read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"model {name!r} has format version {content['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade gwpdet"
            )
        card = Card.parse(content | {"name": name})  # so that renaming the folder renames the model
    except (InvalidInputError, ValueError, KeyError, TypeError, OSError) as error:
        raise ModelError(f"model {name!r} has a card.json that cannot be read: {error}") from None

    if card.feature_set not in FEATURE_SETS:
        raise ModelError(f"model {name!r} needs the feature set {card.feature_set!r}; upgrade gwpdet")
    for kind in _required_graphs(card):
        if kind not in card.graphs:
            raise ModelError(f"model {name!r} lists no {kind} graph in its card.json")
    return card


def _required_graphs(card: Card) -> list[GraphKind]:
    """Return the graphs that a model needs in order to do what its card offers."""
    required: list[GraphKind] = ["full"]
    threshold_range = card.threshold_range
    threshold_can_move = threshold_range is not None and threshold_range.lowest < threshold_range.highest
    if card.draws or threshold_can_move:  # only the heads of a trunk take a threshold or a draw
        required.append("trunk")
    if card.draws:
        required.append("draws")
    return required
