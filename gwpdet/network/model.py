"""One run: a card and its graphs."""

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
from gwpdet.network.engine import ONNX_RUNTIME, Engine, LoadedGraph, Tensors, nodes_of
from gwpdet.network.features import FEATURE_SETS, Features, feature_blocks, stack_features
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.variants import check_variant, threshold_for, varied_identity


class Model(Observation):
    def __init__(self, card: Card, graphs: dict[GraphKind, bytes], weights: bytes | None = None) -> None:
        self.card, self.graphs, self.identity = card, graphs, card.identity
        self.weights = weights  # as trained; only the training package has them, and reads them
        self.means = frozenset(kind for kind in graphs if kind in ("averaged", "inclined", "isotropic"))
        self._loaded = {kind: LoadedGraph(graph) for kind, graph in graphs.items()}
        self._stored, self._variant_inputs = self, variant_inputs(0.0, 0)
        self._min_snr: float | None = None

    @classmethod
    def load(cls, folder: Path) -> "Model":
        card = read_card(folder)
        graphs = {}
        for kind, graph in card.graphs.items():
            if not (folder / graph.file).is_file():
                raise ModelError(f"model {card.name!r} lacks its file {graph.file}; copy or train it again")
            graphs[kind] = (folder / graph.file).read_bytes()
            if hashlib.sha256(graphs[kind]).hexdigest() != graph.sha256:
                raise ModelError(
                    f"model {card.name!r}: the checksum of {graph.file} is not its card's; copy or train it again"
                )
        return cls(card, graphs)

    @property
    def runs(self) -> Sequence["Model"]:
        return (self,)

    @property
    def families(self) -> Sequence["Model"]:
        return (self,)

    @property
    def stored(self) -> "Model":
        return self._stored

    @property
    def trunk_checksum(self) -> str | None:
        return self.card.graphs["trunk"].sha256 if "trunk" in self.graphs else None

    def variant(self, wanted: Variant) -> "Model":
        if wanted == Variant():
            return self
        check_variant(self.name, [self.card], wanted)
        return self.as_far_as_possible(wanted)

    def as_far_as_possible(self, wanted: Variant) -> "Model":
        """With its own threshold, if the one wanted is of the other kind."""
        value, span = threshold_for(self.card, wanted), self.card.threshold_range
        varied = copy.copy(self)
        varied.identity = varied_identity(self._stored.identity, wanted)
        varied._variant_inputs = variant_inputs(math.log(value / span.own) if span and value else 0, wanted.model_draw)
        varied._min_snr = wanted.min_snr
        if wanted.model_draw:  # a draw has its own dependence on the spins, which the isotropic graph lacks
            varied.means = self.means - {"isotropic"}
        return varied

    def features(self, kind: GraphKind) -> Features:
        return getattr(FEATURE_SETS[self.card.feature_set], "averaged" if kind == "draws" else kind)

    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        return run_together(self.runs, kind, binaries, engine)


def variant_inputs(log_threshold: float, draw: int | None) -> Tensors:
    return {"threshold": np.array(log_threshold, dtype=np.float32), "draw": np.array(draw or 0, dtype=np.int32)}


def run_together(models: Sequence[Model], kind: GraphKind, binaries: Binaries, engine: Engine) -> Array:
    """`Observation.by_run` for one model, or for several variants of one kind that have the same trunk."""
    if models[0]._min_snr is None:
        return _through_the_graphs(models, kind, binaries, engine)
    return engine.xp.concatenate([_above_min_snr(model, kind, binaries, engine) for model in models])


def _above_min_snr(model: Model, kind: GraphKind, binaries: Binaries, engine: Engine) -> Array:
    """The smaller of P(D) and P0(D × min_snr / ρ0), where P0 is for the run's own threshold, whose SNR is ρ0.

    SNR falls as 1 / D, so a binary is louder than min_snr if it would still be found that much farther away.
    """
    assert model.card.snr_scale is not None
    xp, distance = engine.xp, binaries.luminosity_distance_gpc
    farther = distance * model._min_snr / model.card.snr_scale.at(xp, binaries.chirp_mass_detector)
    if not model._variant_inputs["threshold"]:  # P is P0, and falls with distance, so one evaluation serves
        moved = binaries.replace(luminosity_distance_gpc=xp.maximum(distance, farther))
        return _through_the_graphs([model], kind, moved, engine)
    at_own_threshold = copy.copy(model)
    at_own_threshold._variant_inputs = variant_inputs(0.0, int(model._variant_inputs["draw"]))
    is_loud = _through_the_graphs([at_own_threshold], kind, binaries.replace(luminosity_distance_gpc=farther), engine)
    return xp.minimum(is_loud, _through_the_graphs([model], kind, binaries, engine))


def _through_the_graphs(models: Sequence[Model], kind: GraphKind, binaries: Binaries, engine: Engine) -> Array:
    """The trunk runs once for all the models."""
    first, rows = models[0], len(binaries)
    features = first.features(kind)(engine.xp, binaries.map(engine.prepare))

    def stages(blocks: Tensors) -> Sequence[Array]:
        shared = blocks | engine.call(first._loaded["trunk"], blocks)
        return engine.call_heads([(model._loaded[kind], model._variant_inputs) for model in models], shared)

    if first.trunk_checksum:
        answers = engine.on_blocks(stages, feature_blocks(features), rows, 1 + first.card.draws * (kind == "draws"))
    else:
        nodes, matrix = nodes_of(features), stack_features(engine.xp, features)
        answers = engine.on_matrix(first._loaded[kind], matrix).reshape(1, nodes, rows)
    return engine.xp.minimum(answers, np.array([[[model.ceiling]] for model in models]))  # float32 may round past it


def read_card(folder: Path) -> Card:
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
    can_vary = card.threshold_range and card.threshold_range.lowest < card.threshold_range.highest
    for kind in ("full", *["trunk"] * bool(card.draws or can_vary), *["draws"] * bool(card.draws)):
        if kind not in card.graphs:
            raise ModelError(f"model {name!r} lists no {kind} graph in its card.json")
    return card
