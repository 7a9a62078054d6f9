"""A model loaded into ONNX Runtime."""

import hashlib
import json
import math
from pathlib import Path

import numpy as np
import onnxruntime

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError, ModelError
from gwpdet.network.card import FORMAT_VERSION, Card, GraphKind
from gwpdet.network.features import FEATURE_SETS, Features, feature_matrix

_CHUNK = 4000  # keeps a layer's activations in cache, and their rows off the same cache lines
_LANES = 16


def open_session(graph: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # callers run blocks of rows on their own threads
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def run_session(session: onnxruntime.InferenceSession, features: Array) -> Array:
    """The last axis is the binaries', and the result lacks the first."""
    *others, rows = features.shape
    result = np.empty(features.shape[1:], dtype=np.float32)
    step = max(_CHUNK // math.prod(others[1:]) // _LANES, 1) * _LANES
    for start in range(0, rows, step):
        size = min(step, rows - start)
        # Whole vectors only: a ragged end takes other kernels, and a row's answer would depend on its place.
        chunk = np.empty((*others, size + -size % _LANES), dtype=np.float32)
        chunk[..., :size], chunk[..., size:] = features[..., start : start + size], 0
        (answer,) = session.run(["pdet"], {"features": chunk})
        result[..., start : start + size] = answer.reshape(chunk.shape[1:])[..., :size]
    return result


class Model:
    def __init__(self, card: Card, graphs: dict[GraphKind, bytes]) -> None:
        self.card, self.graphs = card, graphs
        self.identity = card.identity
        self.has_average = "averaged" in graphs
        self._sessions = {kind: open_session(graph) for kind, graph in graphs.items()}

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

    def features(self, kind: GraphKind) -> Features:
        return getattr(FEATURE_SETS[self.card.feature_set], kind)

    def run(self, kind: GraphKind, binaries: Binaries, nodes: int = 1) -> Array:
        """One graph on binaries that have every angle it needs, perhaps at several nodes each. The result is flat."""
        features = feature_matrix(np, self.features(kind), binaries.map(np.float32))
        if kind == "averaged" and nodes > 1 and "tilts" in self._sessions:
            kind, features = "tilts", features.reshape(len(features), nodes, -1)
        return np.minimum(run_session(self._sessions[kind], features).ravel(), self.card.ceiling, dtype=float)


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
    if "full" not in card.graphs:
        raise ModelError(f"model {name!r} lists no full graph in its card.json")
    return card
