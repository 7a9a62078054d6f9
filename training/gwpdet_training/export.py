"""From Keras to checked ONNX graphs, and from those to a model in a store."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import tf2onnx

from gwpdet.arrays import Array
from gwpdet.errors import ModelError
from gwpdet.files import written_whole
from gwpdet.network.card import Card, Description, Graph, GraphKind
from gwpdet.network.model import Model, open_session, run_session

_OPSET = 17
TOLERANCE = 1e-5


def to_onnx(function: Callable[[Any], Any], features: Array) -> bytes:
    """Convert a function of (features, ..., binaries) arrays, and check the graph against it on `features`."""
    signature = [tf.TensorSpec((len(features), *[None] * (features.ndim - 1)), tf.float32, name="features")]
    traced = tf.function(lambda features: {"pdet": function(features)}, input_signature=signature, autograph=False)
    proto, _ = tf2onnx.convert.from_function(traced, input_signature=signature, opset=_OPSET)
    graph = proto.SerializeToString()
    features = features.astype(np.float32)
    try:
        # tf2onnx says nothing of an operator that it cannot convert.
        served = run_session(open_session(graph), features).ravel()
    except Exception as error:
        raise ModelError(f"the exported graph does not run: {error}") from None
    gap = np.abs(served - function(tf.constant(features)).numpy()).max()
    if not gap <= TOLERANCE:
        raise ModelError(f"the exported graph differs from Keras by {gap:.2g}, and {TOLERANCE} is allowed")
    return graph


def assemble(description: Description, feature_set: str, ceiling: float, graphs: dict[GraphKind, bytes]) -> Model:
    files = {kind: Graph(file=f"{kind}.onnx", sha256=hashlib.sha256(g).hexdigest()) for kind, g in graphs.items()}
    return Model(Card(**dict(description), feature_set=feature_set, ceiling=ceiling, graphs=files), graphs)


def save(model: Model, store: Path, provenance: dict[str, Any], accuracy: dict[str, Any]) -> Path:
    card = model.card.model_copy(update={"provenance": provenance, "accuracy": accuracy})
    store.mkdir(parents=True, exist_ok=True)
    with written_whole(store / card.name) as draft:
        draft.mkdir()
        for kind, graph in card.graphs.items():
            (draft / graph.file).write_bytes(model.graphs[kind])
        (draft / "card.json").write_text(card.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return store / card.name
